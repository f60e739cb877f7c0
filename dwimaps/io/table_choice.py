"""Which gradient table belongs to an image, and the frame that its vectors lie in."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dwimaps.core.acquisition import Acquisition, of_series, rotated
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note, warning
from dwimaps.io.discovery import find_bare, find_beside, is_from_qsiprep, stem_of
from dwimaps.io.eddy import find_rotated, with_rotated
from dwimaps.io.formats import (
    GradientFile,
    read_b_values,
    read_camino,
    read_fsl,
    read_mrtrix,
)
from dwimaps.io.frames import table_to_world

_SAME_DIRECTION = np.cos(np.radians(1.0))


class NoTableError(InputError):
    """An image for which no gradient table was given or found."""


@dataclass(frozen=True, eq=False)
class TableChoice:
    """An image, its affine and volumes, and the user's options. Each may be None."""

    image: Path | None
    affine: Array | None
    frame: str | None
    bvec_length: str | None
    baseline_b: float | None = None
    volume_count: int | None = None

    def choose(
        self, bval: Path | None, bvec: Path | None, scheme: Path | None, grad: Path | None
    ) -> GradientFile:
        """The table that was given, or else the one beside the image, with its frame settled."""
        if sum(map(bool, (bval or bvec, scheme, grad))) > 1:
            raise InputError("Give one gradient table: --bval with --bvec, or --scheme, or --grad.")
        if scheme:
            table = read_camino(scheme)
        elif grad:
            table = read_mrtrix(grad)
        elif bval or bvec:
            table = self._settle_frame(self._read_pair(bval, bvec))
        else:
            table = self._read_found()
        table = self._prefer_eddy(table, vectors_given=any((bvec, scheme, grad)))
        return table if self.frame is None else replace(table, frame=self.frame)

    def _beside(self, kind: str) -> Path | None:
        return self.image and find_beside(self.image, kind)

    @cached_property
    def _rotated(self) -> Path | None:
        return self.image and find_rotated(self.image, self.volume_count)

    def _read_pair(self, bval: Path | None, bvec: Path | None) -> GradientFile:
        bval = bval or self._partner("bval", bvec)
        if bval is None:
            raise InputError(f"No b-values were found to go with {bvec}. Give them with --bval.")
        if bvec is None and self._rotated:
            return with_rotated(read_b_values(bval), self._rotated, self.volume_count)
        return read_fsl(bval, bvec or self._partner("bvec", bval))

    def _partner(self, kind: str, other_half: Path | None) -> Path | None:
        """The half of an FSL pair that was not given: the image's own, or the other half's."""
        found = self._beside(kind) or (other_half and find_beside(other_half, kind))
        return found or (self.image and find_bare(self.image.parent, kind))

    def _read_found(self) -> GradientFile:
        """The table beside the image. Where there are several, they must say the same."""
        first, *others = tables = self._tables_beside()
        names = [" with ".join(file.name for file in table.files) for table in tables]
        if not all(self._agree_in_some_frame(first, other) for other in others):
            raise InputError(
                f"Several gradient tables lie beside {self.image}, and they differ: "
                f"{'; '.join(names)}. Choose one with --bval and --bvec, --scheme or --grad."
            )
        chosen = self._settle_frame(first)
        if others and chosen.files == first.files:
            chosen.notices.append(
                note(f"{names[0]} was used; it agrees with {' and '.join(names[1:])}.")
            )
        return chosen

    def _tables_beside(self) -> list[GradientFile]:
        """Every table beside the image. A scheme comes first, because it may hold timing too."""
        if self.image is None:
            raise NoTableError(
                "Give the gradient table with --bval, --scheme or --grad: there is no image file "
                "to find it beside."
            )
        scheme, bval, grad = map(self._beside, ("scheme", "bval", "grad"))
        tables = [read_camino(scheme)] if scheme else []
        if bval and (bvec := self._beside("bvec")):
            tables.append(read_fsl(bval, bvec))
        elif bval and not self._rotated:
            tables.append(read_fsl(bval, None))
        if grad:
            tables.append(read_mrtrix(grad))
        if tables:
            return tables
        if bval := bval or find_bare(self.image.parent, "bval"):
            return [self._read_pair(bval, None)]
        stem = stem_of(self.image)
        raise NoTableError(
            f"No gradient table lies beside {self.image}: there is no {stem}.bval, {stem}.scheme, "
            f"{stem}.b or bvals. Give one with --bval and --bvec, --scheme or --grad."
        )

    def _settle_frame(self, table: GradientFile) -> GradientFile:
        """QSIPrep writes a bvec along the voxel axes, which FSL's rule would mirror."""
        as_fsl, as_voxel = (table_to_world(self.affine, frame) for frame in ("fsl", "voxel"))
        in_doubt = table.frame == "fsl" and table.bvecs is not None and self.frame is None
        if not in_doubt or np.array_equal(as_fsl, as_voxel):
            return table
        vectors = table.files[-1]
        # A table that the user gave must not be refused for a damaged one beside it.
        with suppress(InputError):
            if grad := self._beside("grad"):
                world = read_mrtrix(grad)
                if self._agree(table, world):
                    return table
                if self._agree(replace(table, frame="voxel"), world):
                    world.notices.append(
                        note(
                            f"{grad.name} was used for the directions. {vectors.name} holds the "
                            "same ones along the voxel axes, as QSIPrep writes them, not in "
                            "FSL's frame."
                        )
                    )
                    return replace(world, times=table.times)
        return self._in_frame_of_dataset(table)

    def _in_frame_of_dataset(self, table: GradientFile) -> GradientFile:
        vectors = table.files[-1]
        try:
            if not is_from_qsiprep(vectors):
                return table
        except InputError:
            table.notices.append(
                warning(
                    f"{vectors.name} was read in FSL's frame, though its dataset's description is "
                    "unreadable.",
                    "If QSIPrep made it, use --bvec-frame voxel.",
                )
            )
            return table
        table.notices.append(
            note(
                f"{vectors.name} was read along the voxel axes, as QSIPrep writes it. "
                "--bvec-frame fsl overrides that."
            )
        )
        return replace(table, frame="voxel")

    def _prefer_eddy(self, table: GradientFile, vectors_given: bool) -> GradientFile:
        eddy = self._rotated
        if eddy is None:
            return table
        is_used = eddy.samefile(table.files[-1])
        if not vectors_given:
            table = table if is_used else with_rotated(table, eddy, self.volume_count)
            table.notices.append(
                note(
                    f"The vectors are those that eddy rotated, from {eddy.name}. --bvec gives "
                    "others."
                )
            )
        elif not is_used:
            table.notices.append(
                warning(
                    f"{eddy.name} was not used, since {table.files[-1].name} was given.",
                    "After eddy, only vectors that were rotated with the head are right.",
                )
            )
        return table

    def _agree_in_some_frame(self, first: GradientFile, second: GradientFile) -> bool:
        return any(
            self._agree(one, other)
            for one in self._readings(first)
            for other in self._readings(second)
        )

    def _readings(self, table: GradientFile) -> list[GradientFile]:
        """The table in each frame that it may lie in."""
        frames = {table.frame, self.frame or table.frame}
        if table.frame == "fsl" and self._beside("grad"):
            frames.add("voxel")
        return [replace(table, frame=frame) for frame in frames]

    def _agree(self, one: GradientFile, other: GradientFile) -> bool:
        first, second = (
            to_acquisition(table, {}, self.affine, self.bvec_length, self.baseline_b)
            for table in (one, other)
        )
        if len(first) != len(second) or not np.allclose(first.bvals, second.bvals, 0.01, 1.0):
            return False
        if first.bvecs is None or second.bvecs is None:
            return first.bvecs is second.bvecs
        cosines = np.abs((first.bvecs * second.bvecs).sum(axis=1))
        has_vector = first.bvecs.any(axis=1) | second.bvecs.any(axis=1)
        return bool((cosines[has_vector & ~first.baselines] > _SAME_DIRECTION).all())


def to_acquisition(
    table: GradientFile,
    times: dict[str, Array],
    affine: Array | None,
    bvec_length: str | None,
    baseline_b: float | None,
    shapes: Array | None = None,
) -> Acquisition:
    """The table checked, with these shapes and times in ms, and its vectors in the world."""
    to_world = table_to_world(affine, table.frame)
    try:
        return rotated(
            of_series(table.bvals, table.bvecs, times, bvec_length, baseline_b, shapes), to_world
        )
    except InputError as error:
        raise InputError(f"{', '.join(map(str, table.files))}: {error}") from None
