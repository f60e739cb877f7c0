"""Where voxels lie, and the one order in which tables list them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """A scan's spatial shape and, if known, its voxel-to-RAS affine in mm and its NIfTI header."""

    shape: tuple[int, ...]
    affine: Array | None = None
    header: Any = None

    @property
    def voxel_size(self) -> Array:
        """(3,) in mm; ones without an affine."""
        return np.ones(3) if self.affine is None else np.linalg.norm(self.affine[:3, :3], axis=0)


def padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape with at least three axes, as an image file has."""
    return tuple(shape) + (1,) * (3 - len(shape))


def flat_indices(mask: Array) -> Array:
    """(voxels,) those of the mask in table order, which is NIfTI's: the first axis runs fastest."""
    return np.flatnonzero(mask.ravel(order="F"))


def to_rows(image: Array, mask: Array) -> Array:
    """(voxels, …) the masked part of an image that has the mask's shape and any further axes."""
    if mask.ndim == 0:
        return image[None][mask[None]]
    return image[np.nonzero(mask.T)[::-1]]


def to_image(rows: Array, mask: Array, outside: float = 0) -> Array:
    """(X, Y, Z, …) from (voxels, …): the inverse of `to_rows`."""
    columns = rows.reshape(len(rows), int(np.prod(rows.shape[1:])), order="F")
    planes = np.zeros((columns.shape[1], mask.size), rows.dtype)
    if outside != 0:
        planes[:] = outside
    planes[:, slice(None) if len(rows) == mask.size else flat_indices(mask)] = columns.T
    return planes.T.reshape(mask.shape + rows.shape[1:], order="F")
