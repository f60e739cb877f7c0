"""Eigenvalues and axes of many symmetric 3 × 3 tensors, in closed form.

The eigenvalue that lies furthest from the others comes from Smith's (1961) cosine formula, and
its axis from a cross product. The other two come from the 2 × 2 problem across that axis, which
stays accurate when they are equal.
"""

import numpy as np

from dwimaps.core.arrays import Array, Vector
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.numerics.vectors import combine, cross, dot, perpendicular, unit


def decompose(tensors: Array) -> tuple[Array, Array]:
    """(voxels, 3) falling eigenvalues and (voxels, 3, 3) frames, from (voxels, 6) tensors."""
    values, frames = np.empty((len(tensors), 3)), np.empty((len(tensors), 3, 3))
    _decompose_all(np.array(tensors, np.float64, order="C"), values, frames)
    return values, frames


def compose(values: Array, frames: Array) -> Array:
    """(voxels, 6) from (voxels, 3) eigenvalues and (voxels, 3, 3) frames."""
    products = frames[:, :, [0, 1, 2, 0, 0, 1]] * frames[:, :, [0, 1, 2, 1, 2, 2]]
    return np.einsum("vk,vke->ve", values, products)


@plain_kernel
def _decompose_all(tensors: Array, values: Array, frames: Array) -> None:
    for voxel in range(len(tensors)):
        decompose_one(tensors[voxel], values[voxel], frames[voxel])


@helper
def decompose_one(tensor: Array, values: Array, frame: Array) -> None:
    """`decompose` for one (6,) tensor, within a kernel."""
    lone, is_largest = _lone_axis(tensor)
    first = perpendicular(lone)
    second = cross(lone, first)
    p, q, r = (
        _form(tensor, first, first),
        _form(tensor, second, second),
        _form(tensor, first, second),
    )
    half = (p - q) / 2
    gap = np.sqrt(half * half + r * r)
    x, y = (half + gap, r) if half >= 0 else (r, gap - half)
    major = unit(combine(x, first, y, second)) if gap > 0 else first
    offset = 1 if is_largest else 0
    _store(values, frame, 0 if is_largest else 2, _form(tensor, lone, lone), lone)
    _store(values, frame, offset, (p + q) / 2 + gap, major)
    _store(values, frame, offset + 1, (p + q) / 2 - gap, cross(lone, major))


@helper
def _lone_axis(tensor: Array) -> tuple[Vector, bool]:
    mean = (tensor[0] + tensor[1] + tensor[2]) / 3
    xx, yy, zz = tensor[0] - mean, tensor[1] - mean, tensor[2] - mean
    xy, xz, yz = tensor[3], tensor[4], tensor[5]
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if not spread > 1e-14 * abs(mean) + 1e-70:
        return (1.0, 0.0, 0.0), True
    skew = dot((xx, xy, xz), cross((xy, yy, yz), (xz, yz, zz))) / (2 * spread**3)
    shift = 2 * spread * np.cos(np.arccos(min(abs(skew), 1.0)) / 3) * (1 if skew >= 0 else -1)
    top, middle, bottom = (xx - shift, xy, xz), (xy, yy - shift, yz), (xz, yz, zz - shift)
    axis = _longer(_longer(cross(top, middle), cross(top, bottom)), cross(middle, bottom))
    return unit(axis), skew >= 0


@helper
def _form(tensor: Array, a: Vector, b: Vector) -> float:
    diagonal = tensor[0] * a[0] * b[0] + tensor[1] * a[1] * b[1] + tensor[2] * a[2] * b[2]
    xy, xz = a[0] * b[1] + a[1] * b[0], a[0] * b[2] + a[2] * b[0]
    return diagonal + tensor[3] * xy + tensor[4] * xz + tensor[5] * (a[1] * b[2] + a[2] * b[1])


@helper
def _store(values: Array, frame: Array, rank: int, value: float, axis: Vector) -> None:
    values[rank] = value
    frame[rank, 0], frame[rank, 1], frame[rank, 2] = axis


@helper
def _longer(a: Vector, b: Vector) -> Vector:
    return a if dot(a, a) > dot(b, b) else b
