"""An image together with its acquisition."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import Acquisition, as_acquisition, check_pulse_length, check_weighted
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, to_rows
from dwimaps.core.notice import note


class Series(NamedTuple):
    """One image of a scan: its file, if it has one, and which of the scan's volumes it holds."""

    path: Path | None
    volumes: range


class Source(ABC):
    """Where a scan's samples are kept. A file is read as needed, never held whole.

    Attributes:
        path: the image file, if there is one; the first, where several were joined.
        tables: the files that the acquisition was read from.
    """

    grid: Grid
    volume_count: int
    path: Path | None = None
    tables: tuple[Path, ...] = ()
    notices: tuple[str, ...] = ()
    _joined: tuple[Series, ...] = ()

    @property
    def series(self) -> tuple[Series, ...]:
        """The images that the volumes came from, in order."""
        return self._joined or (Series(self.path, range(self.volume_count)),)

    def inherit(self, origin: "Source", notices: Sequence[str] = ()) -> None:
        """Take over the files and notices of the source that these samples were computed from."""
        self.path, self.tables, self._joined = origin.path, origin.tables, origin._joined
        self.notices = (*origin.notices, *notices)

    @abstractmethod
    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        """The volumes at these rising indices, one at a time, as (X, Y, Z) float32."""

    @abstractmethod
    def table(self, mask: Array, indices: Array) -> Array:
        """(voxels, volumes) C-ordered float32, with rows in the order of `grid.flat_indices`."""

    def fill(self, columns: Array, mask: Array, indices: Array) -> None:
        """Write the `table` into (voxels, volumes) `columns`, which may be part of a wider one."""
        columns[:] = self.table(mask, indices)

    def array(self) -> Array:
        """(X, Y, Z, N) all samples, as float32."""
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


class _ScaledSource(Source):
    """Another source's samples, each volume multiplied by its factor as it is read."""

    def __init__(self, origin: Source, factors: Array) -> None:
        self._origin, self._factors = origin, factors.astype(np.float32)
        self.grid, self.volume_count = origin.grid, origin.volume_count

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        for index, volume in zip(indices, self._origin.volumes(indices), strict=True):
            with np.errstate(over="ignore"):
                product = volume * self._factors[index]
            yield product

    def table(self, mask: Array, indices: Array) -> Array:
        table = self._origin.table(mask, indices)
        if not table.flags.owndata:  # It may be a view of the user's array.
            table = table.copy()
        with np.errstate(over="ignore"):
            table *= self._factors[indices]
        return table


class Scan:
    """Diffusion-weighted samples and how they were acquired.

    Args:
        data: (…, N) samples with any leading shape; (N,) is one voxel. Complex data gives its
            magnitude.
        acquisition: the N volumes' protocol, as an Acquisition or a DIPY GradientTable. With an
            affine, its vectors are in world coordinates.
        affine: (4, 4) from voxel indices to RAS in mm.
    """

    def __init__(
        self,
        data: ArrayLike | Source,
        acquisition: Acquisition | Any,
        affine: ArrayLike | None = None,
    ) -> None:
        self._source = data if isinstance(data, Source) else _array_source(data, affine)
        self.acquisition = acquisition

    def __repr__(self) -> str:
        return f"<Scan of {self.shape} voxels and {len(self.acquisition)} volumes>"

    @property
    def acquisition(self) -> Acquisition:
        """The volumes' protocol. One that is assigned is checked against the samples."""
        return self._acquisition

    @acquisition.setter
    def acquisition(self, given: Any) -> None:
        acquisition = as_acquisition(given)
        _check_match(self._source, acquisition)
        self._acquisition = acquisition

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


def scaled(scan: Scan, factors: Array, notices: Sequence[str] = ()) -> Scan:
    """The scan with each volume multiplied by its one of (N,) `factors`. Nothing is read yet."""
    if np.shape(factors) != (len(scan.acquisition),):
        raise ValueError(f"{np.shape(factors)} factors do not suit {scan}")
    source = _ScaledSource(scan._source, np.asarray(factors))
    source.inherit(scan._source, notices)
    return Scan(source, scan.acquisition)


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
            "To read a file or a nibabel image, use dwimaps.load."
        )
    matrix = None if affine is None else as_floats(affine, "The affine")
    if matrix is not None and (matrix.shape != (4, 4) or not np.isfinite(matrix).all()):
        raise InputError(f"The affine must be 4 × 4 finite numbers; its shape is {matrix.shape}.")
    is_complex = samples.dtype.kind == "c"
    source = ArraySource(
        np.abs(samples) if is_complex else samples, Grid(samples.shape[:-1], matrix)
    )
    if is_complex:
        source.notices = (note("The samples are complex; their magnitude is used."),)
    return source


class VolumeCountError(InputError):
    """A table of another length than its image."""


def check_volume_count(source: Source, acquisition: Acquisition) -> None:
    """Refuse a table that has more or fewer entries than there are volumes."""
    if source.volume_count != len(acquisition):
        raise VolumeCountError(
            f"{source.path or 'The array'} has {source.volume_count} volumes, but there are "
            f"{len(acquisition)} entries in {_name_tables(source)}. Use the gradient table that "
            "belongs to this image."
        )


def _name_tables(source: Source) -> str:
    return ", ".join(map(str, source.tables)) or "the acquisition"


def _check_match(source: Source, acquisition: Acquisition) -> None:
    check_volume_count(source, acquisition)
    check_weighted(acquisition, f" in {_name_tables(source)}")
    check_pulse_length(acquisition)
