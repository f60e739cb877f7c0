"""How much of a voxel's face stands for a smooth wall.

A staircase has |nx| + |ny| + |nz| times the area of a wall whose normal is n, however fine it is.
So each face's permeability is divided by that.

n follows from the areas of the faces nearby, by axis, between the same two objects. So it is the
same from both sides, which keeps the concentrations, and a sheet one voxel thick does not upset it.
"""

import math

from dwimaps.simulation.image.voxels import Voxels, object_at
from dwimaps.simulation.jit import helper

_REACH = 2.0  # voxels
_SPAN = 2


@helper
def _weight(x: float, y: float, z: float) -> float:
    """Of a face at this offset in voxels. Tents of a whole width weigh every lattice alike."""
    return max(_REACH - abs(x), 0.0) * max(_REACH - abs(y), 0.0) * max(_REACH - abs(z), 0.0)


@helper
def smooth_share(
    voxels: Voxels, place: tuple[int, int, int], axis: int, side: int, one: int, other: int
) -> float:
    """Of the face between two objects on the `side` (±1) of the voxel at `place`."""
    centre_x, centre_y, centre_z = (
        place[0] + side * (axis == 0) / 2,
        place[1] + side * (axis == 1) / 2,
        place[2] + side * (axis == 2) / 2,
    )
    across_x = across_y = across_z = 0.0
    for k in range(place[2] - _SPAN, place[2] + _SPAN + 1):
        for j in range(place[1] - _SPAN, place[1] + _SPAN + 1):
            for i in range(place[0] - _SPAN, place[0] + _SPAN + 1):
                own = object_at(voxels, i, j, k)
                if own != one and own != other:
                    continue
                partner = other if own == one else one
                x, y, z = i - centre_x, j - centre_y, k - centre_z
                if object_at(voxels, i + 1, j, k) == partner:
                    across_x += _weight(x + 0.5, y, z)
                if object_at(voxels, i, j + 1, k) == partner:
                    across_y += _weight(x, y + 0.5, z)
                if object_at(voxels, i, j, k + 1) == partner:
                    across_z += _weight(x, y, z + 0.5)
    x, y, z = across_x / voxels.sizes[0], across_y / voxels.sizes[1], across_z / voxels.sizes[2]
    return math.sqrt(x * x + y * y + z * z) / (x + y + z)
