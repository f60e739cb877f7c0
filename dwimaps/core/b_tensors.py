"""The shape of a volume's b-tensor: B = b [(1 − s) I / 3 + s u uᵀ] for the shape s and the axis u.

s is 1 for linear encoding, 0 for spherical and −½ for planar, where u is the plane's normal
(Eriksson et al., J Chem Phys 2015).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import name_volumes

LINEAR, SPHERICAL, PLANAR = 1.0, 0.0, -0.5
_NAMES = {LINEAR: "linear", SPHERICAL: "spherical", PLANAR: "planar"}
# Imaging gradients take a tensor about this far from its intended shape, as a share of b.
_SAME = 0.02
_ROUNDING = 1e-3
_GROUP_WIDTH = 0.05


def clean_shapes(values: ArrayLike | None, count: int) -> Array:
    """(count,) from one value or one a volume. One within 0.02 of a named shape becomes that."""
    shapes = as_floats(LINEAR if values is None else values, "The b-tensor shapes").reshape(-1)
    if shapes.size not in (1, count):
        raise InputError(
            f"There are {shapes.size} b-tensor shapes for {count} volumes. Give one, or one each."
        )
    shapes = np.broadcast_to(shapes, count).copy()
    if (invalid := ~((shapes >= PLANAR - _ROUNDING) & (shapes <= LINEAR + _ROUNDING))).any():
        raise InputError(
            f"The b-tensor shape of {name_volumes(invalid)} is {shapes[invalid][0]:g}, outside "
            "−0.5 to 1. Give 1 for linear, 0 for spherical and −0.5 for planar encoding."
        )
    for named in _NAMES:
        shapes[np.abs(shapes - named) <= _SAME] = named
    return shapes


def rounded_shapes(shapes: Array) -> Array:
    """Equal for the volumes that count as having one shape."""
    return (_GROUP_WIDTH * np.rint(shapes / _GROUP_WIDTH)).round(2) + 0


def name_shape(shape: float) -> str:
    """A word that goes before "encoding" or "volumes"."""
    return _NAMES.get(shape) or f"shape {shape:.2g}"


def shaped(cos2: Any, shapes: Array) -> Any:
    """(…, N) aᵀBa / b for a unit vector a, from its (…, N) squared cosine to each tensor's axis.

    In a Gaussian compartment that stands wherever linear encoding has cos²θ.
    """
    return cos2 if (shapes == LINEAR).all() else shapes * cos2 + (1 - shapes) / 3


def shapes_and_axes(tensors: Array) -> tuple[Array, Array]:
    """(N,) shapes and (N, 3) axes of (N, 3, 3) b-tensors of positive trace.

    A tensor has an axis where two eigenvalues are within 2% of b. Otherwise its shape is NaN.
    """
    values, vectors = np.linalg.eigh(tensors / np.trace(tensors, axis1=1, axis2=2)[:, None, None])
    gaps = np.diff(values, axis=1)
    unique, rows = np.where(gaps[:, 0] <= gaps[:, 1], 2, 0), np.arange(len(tensors))
    shapes = (3 * values[rows, unique] - 1) / 2
    # The other two eigenvalues of a nearly linear tensor may be as large as they may differ.
    shapes[values[:, 1] <= _SAME / 2] = LINEAR
    return np.where(gaps.min(axis=1) <= _SAME, shapes, np.nan), vectors[rows, :, unique]
