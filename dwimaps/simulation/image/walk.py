"""The walk among voxels: exact reflection or passage at each face between two objects.

A walker's voxel is a whole number that changes only when it is let through a face, one face at a
time. So neither rounding nor a corner can make a wall leak. Beyond a mirrored edge it goes on in
the image's mirror image: within the image it turns back, and in the world it does not.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.collisions import MOST_COLLISIONS
from dwimaps.simulation.draws import wall_draw
from dwimaps.simulation.image.staircase import smooth_share
from dwimaps.simulation.image.voxels import Voxels, folded, object_at
from dwimaps.simulation.jit import helper
from dwimaps.simulation.stepping import (
    Stretches,
    accumulate,
    close_stretch,
    draw_steps,
    open_stretch,
)
from dwimaps.simulation.walkers import LANES, block_type

BLOCK = block_type(
    ("voxel", "i8", 3),  # its indices along x, y and z
    ("within", "f8", 3),  # its place in that voxel, from 0 to 1
    ("sense", "f8", 3),  # −1 along an axis where it is in a mirror image, and else 1
    ("heading", "f8", 3),  # its present step in the image, in voxels
    ("object", "i8"),
)


class Compartments(NamedTuple):
    """(4,) each one's √D in µm/√ms and 1/T2 in 1/ms, and (4, 4) each membrane's resistance.

    That is in units of 1/a for a time step of 1 ms; see membranes.py.
    """

    root_d: Array
    rate: Array
    resistance: Array


@helper
def _aim(block: Any, voxels: Voxels, root_dt: float, dt: float) -> None:
    """Turn each walker's step into its heading."""
    per_x, per_y, per_z = 1 / voxels.sizes[0], 1 / voxels.sizes[1], 1 / voxels.sizes[2]
    for lane in range(LANES):
        accumulate(block, lane, dt)
        scale = root_dt * block.root_d[lane]
        block.heading[0, lane] = scale * per_x * block.step_x[lane] * block.sense[0, lane]
        block.heading[1, lane] = scale * per_y * block.step_y[lane] * block.sense[1, lane]
        block.heading[2, lane] = scale * per_z * block.step_z[lane] * block.sense[2, lane]


@helper
def _shift(block: Any, lane: int, axis: int) -> int:
    """By how many voxels a free step would move it."""
    return math.floor(block.within[axis, lane] + block.heading[axis, lane])


@helper
def _is_near(index: int, shift: int, count: int) -> Any:
    return (np.uint64(shift + 1) <= np.uint64(2)) & (np.uint64(index + shift) < np.uint64(count))


@helper
def _steps_in_the_clear(block: Any, lane: int, voxels: Voxels) -> bool:
    """Take the step if all the voxels that it could touch, eight at most, are of its object."""
    i, j, k = block.voxel[0, lane], block.voxel[1, lane], block.voxel[2, lane]
    di, dj, dk = _shift(block, lane, 0), _shift(block, lane, 1), _shift(block, lane, 2)
    width, height, depth = voxels.shape
    if not _is_near(i, di, width) & _is_near(j, dj, height) & _is_near(k, dk, depth):
        return False
    here, own, unlike = (k * height + j) * width + i, block.object[lane], 0
    for corner in range(1, 8):
        offset = (corner & 1) * di + ((corner >> 1 & 1) * dj + (corner >> 2) * dk * height) * width
        unlike |= voxels.objects[np.uint64(here + offset)] ^ own
    if unlike:
        return False
    for axis, shift in ((0, di), (1, dj), (2, dk)):
        block.voxel[axis, lane] += shift
        block.within[axis, lane] -= shift
    _advance(block, lane, voxels, 1.0)
    return True


@helper
def _advance(block: Any, lane: int, voxels: Voxels, share: float) -> None:
    """By this share of its heading, in the image and in the world."""
    x, y, z = block.heading[0, lane], block.heading[1, lane], block.heading[2, lane]
    block.within[0, lane] += share * x
    block.within[1, lane] += share * y
    block.within[2, lane] += share * z
    block.x[lane] += share * x * block.sense[0, lane] * voxels.sizes[0]
    block.y[lane] += share * y * block.sense[1, lane] * voxels.sizes[1]
    block.z[lane] += share * z * block.sense[2, lane] * voxels.sizes[2]


@helper
def _share_until_face(block: Any, lane: int, axis: int) -> float:
    heading, within = block.heading[axis, lane], block.within[axis, lane]
    distance = 1 - within if heading > 0 else within
    return max(distance, 0.0) / max(abs(heading), 1e-300) if heading else math.inf


@helper
def _next_face(block: Any, lane: int) -> tuple[float, int]:
    """The share of its heading at which it meets a face, and the axis that crosses that face."""
    x, y, z = (
        _share_until_face(block, lane, 0),
        _share_until_face(block, lane, 1),
        _share_until_face(block, lane, 2),
    )
    nearer, axis = min(x, y), 0 if x <= y else 1
    return min(nearer, z), axis if nearer <= z else 2


@helper
def _cross_face(block: Any, lane: int, voxels: Voxels, axis: int, side: int) -> None:
    index, count = block.voxel[axis, lane] + side, voxels.shape[axis]
    if 0 <= index < count or voxels.is_periodic:
        block.voxel[axis, lane] = folded(index, count, True)
        block.within[axis, lane] -= side
    else:
        block.sense[axis, lane] *= -1
        block.heading[axis, lane] *= -1


@helper
def _enter(block: Any, lane: int, beyond: int, voxels: Voxels, compartments: Compartments) -> None:
    """The rest of the step keeps its direction, and takes the new medium's √D."""
    medium = voxels.media[beyond]
    for axis in range(3):
        block.heading[axis, lane] *= compartments.root_d[medium] / block.root_d[lane]
    block.object[lane], block.medium[lane] = beyond, medium
    block.root_d[lane], block.rate[lane] = compartments.root_d[medium], compartments.rate[medium]


@helper
def _step_among_faces(
    block: Any,
    lane: int,
    step: int,
    root_dt: float,
    voxels: Voxels,
    compartments: Compartments,
    passing: Array,
) -> None:
    remaining, collisions = 1.0, 0
    while collisions < MOST_COLLISIONS:
        share, axis = _next_face(block, lane)
        _advance(block, lane, voxels, min(share, remaining))
        if share >= remaining:
            return
        remaining -= share
        side, own = 1 if block.heading[axis, lane] > 0 else -1, block.object[lane]
        i, j, k = block.voxel[0, lane], block.voxel[1, lane], block.voxel[2, lane]
        beyond = object_at(
            voxels, i + side * (axis == 0), j + side * (axis == 1), k + side * (axis == 2)
        )
        if beyond != own:
            collisions += 1
            media = block.medium[lane], np.int64(voxels.media[beyond])
            chance, resistance = passing[media], compartments.resistance[media] / root_dt
            draw = wall_draw(block.key[lane], step, collisions) if chance else 1.0
            # The staircase only lowers the chance, so it is looked at only for those that pass.
            if draw < chance and resistance:
                smooth = smooth_share(voxels, (i, j, k), axis, side, own, beyond)
                chance = 1 / (1 / chance + resistance * (1 / smooth - 1))
            if draw >= chance:
                block.heading[axis, lane] *= -1
                continue
            _enter(block, lane, beyond, voxels, compartments)
        _cross_face(block, lane, voxels, axis, side)


@kernel
def walk_among_voxels(
    blocks: Array,
    stretches: Stretches,
    voxels: Voxels,
    compartments: Compartments,
    gaussian: bool,
    log: Array,
) -> None:
    """Move the walkers through the stretches, and fill their (S, LOG_ROWS, lanes) log."""
    for index in range(len(blocks)):
        block = blocks[index]
        for stretch in range(len(stretches.time_steps)):
            first, last = stretches.first_steps[stretch], stretches.first_steps[stretch + 1]
            dt, passing = stretches.time_steps[stretch], stretches.passing[stretch]
            root_dt = math.sqrt(dt)
            open_stretch(block)
            for step in range(first, last):
                draw_steps(block, step, gaussian)
                _aim(block, voxels, root_dt, dt)
                for lane in range(LANES):
                    if block.root_d[lane] and not _steps_in_the_clear(block, lane, voxels):
                        _step_among_faces(block, lane, step, root_dt, voxels, compartments, passing)
            close_stretch(block, last - first, log[stretch], index * LANES)
