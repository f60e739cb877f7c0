"""An image's objects, numbered compactly, and a census of their volumes and walls."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.jit import kernel
from dwimaps.simulation.substrate import COMPARTMENTS, EXTRA

_SLAB_VOXELS = 2**22


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Its repr tells it from any other.

    Attributes:
        voxel_size: along x, y and z, in µm.
        objects: (Z, Y, X) the number of each voxel's object. All that is outside is object 0.
        media: the compartment of each object.
        before_rows: (4, Z·Y + 1) how many voxels of each compartment come before each row.
        areas: (4, 4) in µm², of the voxels' faces between objects of each two compartments.
    """

    digest: str
    voxel_size: tuple[float, ...]
    is_periodic: bool
    objects: Array = field(repr=False)
    media: Array = field(repr=False)
    before_rows: Array = field(repr=False)
    areas: Array = field(repr=False)

    @property
    def volume_fractions(self) -> Array:
        """(4,)."""
        return self.before_rows[:, -1] / self.objects.size

    @property
    def walls(self) -> tuple[tuple[int, int], ...]:
        """The pairs of compartments that touch."""
        return tuple((i, j) for i, j in np.argwhere(np.triu(self.areas)).tolist())

    @property
    def widths(self) -> Array:
        """(4,) in µm: twice each compartment's volume over its surface, and at least a voxel."""
        volumes, surfaces = self.before_rows[:, -1] * np.prod(self.voxel_size), self.areas.sum(1)
        widths = np.divide(2 * volumes, surfaces, out=np.full(4, np.inf), where=surfaces > 0)
        return np.maximum(widths, min(self.voxel_size))


def _runs(labels: Array) -> Iterator[tuple[slice, Array, Array]]:
    """For some planes of z at a time, the values and lengths of the runs of one label along x.

    There are far fewer runs than voxels, and a slab needs little memory.
    """
    planes = max(1, _SLAB_VOXELS // (labels.shape[0] * labels.shape[1]))
    for first in range(0, labels.shape[2], planes):
        slab = slice(first, first + planes)
        # In two steps, since one would read a row-major image a byte to a cache line.
        flat = np.array(labels[:, :, slab], order="K").ravel("F")
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        yield slab, flat[starts], np.diff(starts, append=len(flat))


def distinct_values(labels: Array, name: str) -> Array:
    """The sorted whole numbers that an (X, Y, Z) image holds."""
    values = np.empty(0, np.int64)
    for _, own, _ in _runs(labels):
        own = np.unique(own)
        if own.dtype.kind == "f" and (odd := ~(np.abs(own) < 2**53) | (own != np.rint(own))).any():
            raise InputError(
                f"{name} holds {own[odd][0]:g}, which is no label. Give a segmentation of whole "
                "numbers, and resample it only by the nearest neighbour."
            )
        values = np.union1d(values, own.astype(np.int64))
    return values


def segment(
    labels: Array, values: Array, media: Array, voxel_size: tuple[float, ...], is_periodic: bool
) -> Segmentation:
    """From an (X, Y, Z) image, its `distinct_values`, and the compartment of each."""
    is_object = media != EXTRA
    numbers = np.cumsum(is_object) * is_object
    numbers = numbers.astype(np.min_scalar_type(max(numbers.max(), 2**8 - 1)))
    objects = np.empty(labels.shape[::-1], numbers.dtype)
    for slab, own, lengths in _runs(labels):
        run_numbers = numbers[np.searchsorted(values, own.astype(np.int64))]
        objects[slab] = np.repeat(run_numbers, lengths).reshape(objects[slab].shape)
    media = np.append(EXTRA, media[is_object]).astype(np.uint8)
    count = len(COMPARTMENTS)
    in_rows = np.zeros((count, objects[..., 0].size + 1), np.int64)
    faces = np.zeros((3, count, count), np.int64)
    _take_census(objects, media, is_periodic, in_rows, faces)
    areas = np.tensordot(np.prod(voxel_size) / np.array(voxel_size), faces + faces.mT, 1)
    digest = fingerprint(objects, media)
    return Segmentation(digest, voxel_size, is_periodic, objects, media, in_rows.cumsum(1), areas)


@kernel
def _take_census(
    objects: Array, media: Array, is_periodic: bool, in_rows: Array, faces: Array
) -> None:
    """Count each row's voxels by compartment, and each axis's faces between unlike objects."""
    depth, height, width = objects.shape
    for z in range(depth):
        for y in range(height):
            row = objects[z, y]
            behind = objects[z, y - 1] if y or is_periodic else row
            below = objects[z - 1, y] if z or is_periodic else row
            left, run = row[-1] if is_periodic else row[0], 0
            for x in range(width):
                own = row[x]
                if own != left:
                    faces[0, media[own], media[left]] += 1
                    in_rows[media[left], z * height + y + 1] += run
                    left, run = own, 0
                run += 1
                if own != behind[x]:
                    faces[1, media[own], media[behind[x]]] += 1
                if own != below[x]:
                    faces[2, media[own], media[below[x]]] += 1
            in_rows[media[left], z * height + y + 1] += run
