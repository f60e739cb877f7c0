"""An image as the kernels see it: a lattice of objects that is mirrored or repeated without end."""

from typing import Any, NamedTuple

from dwimaps.core.arrays import Array
from dwimaps.simulation.jit import helper


class Voxels(NamedTuple):
    """Each triple is along x, y and z.

    Attributes:
        objects: the number of each voxel's object, with x running fastest.
        media: the compartment of each object.
        sizes: of a voxel, in µm.
    """

    objects: Array
    media: Array
    shape: tuple[int, int, int]
    sizes: tuple[float, float, float]
    is_periodic: bool


@helper
def folded(index: int, count: int, is_periodic: bool) -> int:
    """The index within the image that stands for one which may lie beyond its edges."""
    if 0 <= index < count:
        return index
    if is_periodic:
        return index % count
    index %= 2 * count
    return min(index, 2 * count - 1 - index)


@helper
def object_at(voxels: Voxels, i: int, j: int, k: int) -> Any:
    """Of a voxel within the image or beyond it."""
    (width, height, depth), wraps = voxels.shape, voxels.is_periodic
    row = folded(k, depth, wraps) * height + folded(j, height, wraps)
    return voxels.objects[row * width + folded(i, width, wraps)]
