"""The axes along which a gradient table's vectors lie."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError, one_of

FRAMES = ("fsl", "voxel", "world")


def table_to_world(affine: Array | None, frame: str) -> Array:
    """(3, 3) the orthogonal matrix that takes a table's vector to world coordinates (RAS).

    "voxel" vectors lie along the image's axes. So do "fsl" vectors, with x negated where the
    affine's determinant is positive. A sheared affine gives its nearest orthogonal matrix, and
    without an affine the vectors stay as they are.
    """
    one_of("--bvec-frame", frame, FRAMES)
    if affine is None or frame == "world":
        return np.eye(3)
    if not is_usable(affine):
        raise InputError("The affine is singular, so it gives no orientation. Correct it.")
    axes = _unit_axes(affine)
    left, _, right = np.linalg.svd(axes)
    matrix = left @ right
    if frame == "fsl" and np.linalg.det(axes) > 0:
        matrix[:, 0] *= -1
    return matrix


def is_usable(affine: Array) -> bool:
    """Whether the (4, 4) affine is finite and its axes span space."""
    affine = np.asarray(affine)
    if not np.isfinite(affine).all() or not affine[:3, :3].any(axis=0).all():
        return False
    return bool(abs(np.linalg.det(_unit_axes(affine))) > 1e-3)


def _unit_axes(affine: Array) -> Array:
    axes = np.asarray(affine, dtype=np.float64)[:3, :3]
    return axes / np.linalg.norm(axes, axis=0)
