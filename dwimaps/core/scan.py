"""An image together with its acquisition."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import looks_like_seconds
from dwimaps.core.grid import Grid, to_rows

_SHORTEST_PULSE = 0.1  # ms


class Source(ABC):
    """Where a scan's samples are kept. A file is read as needed, never held whole.

    Attributes:
        path: the image file, if there is one.
        tables: the files that the acquisition was read from.
    """

    grid: Grid
    volume_count: int
    path: Path | None = None
    tables: tuple[Path, ...] = ()
    notices: tuple[str, ...] = ()

    @abstractmethod
    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        """The volumes at these rising indices, one at a time, as float32 on the grid."""

    @abstractmethod
    def table(self, mask: Array, indices: Array) -> Array:
        """(voxels, volumes) C-ordered float32, with rows in the order of `grid.flat_indices`."""

    def array(self) -> Array:
        """All samples, with the volumes last."""
        whole = np.empty((*self.grid.shape, self.volume_count), np.float32, order="F")
        for index, volume in enumerate(self.volumes(np.arange(self.volume_count))):
            whole[..., index] = volume
        return whole


class ArraySource(Source):
    """Samples in memory. The array is never changed."""

    def __init__(self, samples: Array, grid: Grid) -> None:
        self._samples = samples
        self.grid = grid
        self.volume_count = samples.shape[-1]

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        for index in indices:
            yield self._samples[..., index].astype(np.float32)

    def table(self, mask: Array, indices: Array) -> Array:
        is_table = mask.size == max(mask.shape, default=1) and mask.all()
        rows = self._samples.reshape(mask.size, -1) if is_table else to_rows(self._samples, mask)
        if len(indices) < self.volume_count:
            rows = rows[:, indices]
        with np.errstate(over="ignore"):  # Samples beyond float32 become infinite and are flagged.
            return np.ascontiguousarray(rows, dtype=np.float32)

    def array(self) -> Array:
        return self._samples


class Scan:
    """Diffusion-weighted samples and how they were acquired.

    Args:
        data: (…, N) samples with any leading shape; (N,) is one voxel. Complex data gives its
            magnitude.
        acquisition: the N volumes' protocol. With an affine, its vectors are in world coordinates.
        affine: (4, 4) from voxel indices to RAS in mm.
    """

    def __init__(
        self, data: ArrayLike | Source, acquisition: Acquisition, affine: ArrayLike | None = None
    ) -> None:
        if not isinstance(acquisition, Acquisition):
            raise InputError("A Scan needs a dwimaps.Acquisition as its second argument.")
        self._source = data if isinstance(data, Source) else _array_source(data, affine)
        self.acquisition = acquisition
        _check_match(self._source, acquisition)

    def __repr__(self) -> str:
        return f"<Scan of {self.shape} voxels and {len(self.acquisition)} volumes>"

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape."""
        return self._source.grid.shape

    @property
    def affine(self) -> Array | None:
        """(4, 4) from voxel indices to RAS in mm, if known."""
        return self._source.grid.affine

    @property
    def data(self) -> Array:
        """(…, N) all samples. For a file this reads the whole image, which fitting never does."""
        return self._source.array()

    @property
    def notices(self) -> tuple[str, ...]:
        """What was interpreted while reading."""
        return self._source.notices + self.acquisition.notices


def _array_source(data: ArrayLike, affine: ArrayLike | None) -> ArraySource:
    try:
        # What a masked array hides is left out, as NaN is.
        samples = (
            np.ma.filled(data * np.float32(1), np.nan)
            if isinstance(data, np.ma.MaskedArray)
            else np.asarray(data)
        )
    except ValueError:
        samples = np.zeros(0)
    if samples.dtype.kind not in "iufc" or samples.ndim == 0 or samples.size == 0:
        raise InputError(
            "A Scan needs a numeric array with the volumes on its last axis. "
            "To read a file, use dwimaps.load."
        )
    matrix = None if affine is None else as_floats(affine, "The affine")
    if matrix is not None and (matrix.shape != (4, 4) or not np.isfinite(matrix).all()):
        raise InputError(f"The affine must be 4 × 4 finite numbers; its shape is {matrix.shape}.")
    is_complex = samples.dtype.kind == "c"
    source = ArraySource(
        np.abs(samples) if is_complex else samples, Grid(samples.shape[:-1], matrix)
    )
    if is_complex:
        source.notices = ("The samples are complex; their magnitude is used.",)
    return source


def _check_match(source: Source, acquisition: Acquisition) -> None:
    image = source.path or "The array"
    tables = ", ".join(map(str, source.tables)) or "the acquisition"
    if source.volume_count != len(acquisition):
        raise InputError(
            f"{image} has {source.volume_count} volumes, but there are {len(acquisition)} entries "
            f"in {tables}. Use the gradient table that belongs to this image."
        )
    if acquisition.baselines.all():
        raise InputError(
            f"All {len(acquisition)} b-values in {tables} are zero, so nothing is "
            "diffusion-weighted. Use the gradient table that belongs to this image."
        )
    if acquisition.small_delta is not None:
        shortest = acquisition.small_delta[~acquisition.baselines].min()
        if shortest < _SHORTEST_PULSE:
            raise looks_like_seconds("small_delta", shortest)
