"""Each shell's mean signal, over all directions or over those near one."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    one_volume_a_shell,
)
from dwimaps.core.arrays import Array, Vector
from dwimaps.core.errors import InputError
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.core.notice import warning
from dwimaps.estimators.initial_tensor import InitialTensorFit
from dwimaps.estimators.samples import Chunk, Samples, varies_in_echo_time
from dwimaps.estimators.uncertainty import LEAST_RESIDUALS
from dwimaps.models.requirements import b_value_count, spans
from dwimaps.models.shell_choice import (
    ACROSS_ANGLE,
    BY_TENSOR,
    NEAR_ANGLE,
    averaged_volumes,
    timing_choice_notices,
)


class Means(NamedTuple):
    """One row a voxel.

    Attributes:
        shells: the means, each weighted by its count.
        volumes: the samples that went into them, for a likelihood that needs them singly.
        offered, used: how many samples were chosen, and how many of those were finite.
        scatter: (voxels, shells) the sum of squared differences from the mean.
    """

    shells: Samples
    volumes: Samples
    offered: Array
    used: Array
    scatter: Array


class ShellMeans:
    """The averaging for one acquisition: of one pulse timing, or with `every_timing` of each.

    Attributes:
        volumes: (N,) which of the scan's volumes may be used.
        singly, averaged: the acquisitions of those volumes and of their shells.
    """

    def __init__(
        self, acquisition: Acquisition, along: str | Vector | None, every_timing: bool = False
    ) -> None:
        self.along = along or "mean"
        self.volumes = (
            np.ones(len(acquisition), bool)
            if every_timing
            else averaged_volumes(acquisition, along)
        )
        self.singly = acquisition[self.volumes]
        self.averaged = one_volume_a_shell(self.singly)
        self._shell_of = np.empty(len(self.singly), np.int64)
        for index, shell in enumerate(self.singly.shells):
            self._shell_of[shell.volumes] = index
        self._initial_tensor = (
            InitialTensorFit(acquisition)
            if self.along != "mean" and spans(acquisition, 2)
            else None
        )
        self.notices: list[str] = []
        if self.along != "mean":
            self.notices.append(
                warning(
                    f"This fits {self.description}. Few volumes of each shell lie there, so the "
                    "maps are noisy and only approximate that direction;",
                    "-m dki --along uses all volumes.",
                )
            )
        self.notices += timing_choice_notices(acquisition, self.volumes)

    @property
    def description(self) -> str:
        """What the averaged signal is, to end a map's meaning with."""
        if isinstance(self.along, tuple):
            return "the signal within {:g}° of ({:.3g}, {:.3g}, {:.3g})".format(
                NEAR_ANGLE, *self.along
            )
        return {
            "mean": "the signal averaged over directions",
            "parallel": f"the signal within {NEAR_ANGLE:g}° of the tensor's axis",
            "perpendicular": f"the signal within {ACROSS_ANGLE:g}° of the plane across the fibres",
        }[self.along]

    def __call__(self, chunk: Chunk) -> Means:
        return chunk.shared(("shell means", self.along), lambda: self._average(chunk))

    def repeats(self, chunk: Chunk) -> tuple[Array, Array]:
        """(voxels,) the scatter of the repeated baselines, and its degrees of freedom.

        In other shells the scatter is anisotropy as well as noise.
        """
        means, baselines = self(chunk), self.averaged.baselines
        repeats = np.maximum(means.shells.weight[:, baselines] - 1, 0)
        return means.scatter[:, baselines].sum(axis=1), repeats.sum(axis=1)

    def screen(self, chunk: Chunk, b_values: int) -> None:
        """Refuse a run in which most voxels lack the b-values near their own direction."""
        if self.along not in BY_TENSOR:
            return
        means = self(chunk)
        offered = (means.shells.weight > 0).sum(axis=1)[means.used > 0]
        if len(offered) and np.mean(offered >= b_values) < 0.5:
            raise InputError(
                f"--along {self.along} uses {self.description}. The fit needs {b_values} b-values "
                f"there, counting the baseline, and most voxels have {np.median(offered):.0f}: "
                "the scan has too few directions. Use --along mean, or -m dki, which fits all "
                "directions at once."
            )

    def _average(self, chunk: Chunk) -> Means:
        whole = chunk.samples
        measured, gain = (
            np.ascontiguousarray(x[:, self.volumes]) for x in (whole.measured, whole.gain)
        )
        chosen, offsets = self._near_direction(chunk)
        gain = np.ascontiguousarray(gain * offsets, np.float32)
        means, counts, scatter = self._averaged(measured, chosen)
        if len(gain) == 1 and self._initial_tensor is None:
            shell_gain = gain[:, np.unique(self._shell_of, return_index=True)[1]].copy()
        else:
            present = np.where(np.isfinite(measured), gain, np.float32(np.nan))
            shell_gain = self._averaged(present, chosen)[0].astype(np.float32)
        return Means(
            Samples(means.astype(np.float32), counts.astype(np.float32), shell_gain, whole.sigma),
            Samples(measured, chosen, gain, whole.sigma),
            np.broadcast_to(chosen.sum(axis=1), len(measured)),
            counts.sum(axis=1),
            scatter,
        )

    def _averaged(self, values: Array, chosen: Array) -> tuple[Array, Array, Array]:
        means, counts, scatter = (np.zeros((len(values), len(self.averaged))) for _ in range(3))
        _average_all(values, chosen, self._shell_of, means, counts, scatter)
        return means, counts, scatter

    def _near_direction(self, chunk: Chunk) -> tuple[Array, Array]:
        """Which volumes to average, and each one's signal relative to that along the direction.

        Each shell has other directions nearby. Unless the tensor allows for that, the anisotropy
        between them is read as curvature in b.
        """
        everything = np.ones((1, len(self.singly)), np.float32)
        if self._initial_tensor is None or self.singly.bvecs is None:
            return everything, everything
        tensor = self._initial_tensor(chunk.samples)
        cos2 = np.einsum("vkj,nj->vkn", tensor.frames, self.singly.bvecs) ** 2
        eigenvalues = np.maximum(tensor.eigenvalues, 0)
        if self.along == "parallel":
            near, wanted = cos2[:, 0] >= np.cos(np.radians(NEAR_ANGLE)) ** 2, eigenvalues[:, 0]
        elif self.along == "perpendicular":
            near = cos2[:, 0] <= np.sin(np.radians(ACROSS_ANGLE)) ** 2
            wanted = eigenvalues[:, 1:].mean(axis=1)
        else:
            near = np.ones(cos2[:, 0].shape, bool)
            wanted = np.sum(eigenvalues * (tensor.frames @ np.array(self.along)) ** 2, axis=1)
        excess = np.einsum("vk,vkn->vn", eigenvalues, cos2) - wanted[:, None]
        offsets = np.exp(-excess * (self.singly.bvals / 1000 * ~self.singly.baselines))
        chosen = (near & tensor.found[:, None]) | self.singly.baselines
        return np.ascontiguousarray(chosen, np.float32), offsets


def is_short_of_residuals(acquisition: Acquisition, along: str | Vector | None, size: int) -> bool:
    """Whether a curve of `size` parameters leaves too few residuals to estimate the noise from."""
    chosen = acquisition[averaged_volumes(acquisition, along)]
    if varies_in_echo_time(chosen):
        return True  # The gains' own noise is then mixed into the residuals.
    return bool(b_value_count(chosen) + max(chosen.baselines.sum() - 1, 0) - size < LEAST_RESIDUALS)


@plain_kernel
def _average_all(
    measured: Array, chosen: Array, shell_of: Array, means: Array, counts: Array, scatter: Array
) -> None:
    for voxel in range(len(measured)):
        row = chosen[min(voxel, len(chosen) - 1)]
        _average_one(measured[voxel], row, shell_of, means[voxel], counts[voxel], scatter[voxel])


@helper
def _average_one(
    samples: Array, chosen: Array, shell_of: Array, means: Array, counts: Array, scatter: Array
) -> None:
    for k in range(len(samples)):
        if chosen[k] and abs(samples[k]) < np.inf:
            means[shell_of[k]] += samples[k]
            counts[shell_of[k]] += 1
    for shell in range(len(means)):
        means[shell] = means[shell] / counts[shell] if counts[shell] else np.nan
    for k in range(len(samples)):
        if chosen[k] and abs(samples[k]) < np.inf:
            scatter[shell_of[k]] += (samples[k] - means[shell_of[k]]) ** 2
