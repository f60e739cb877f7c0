"""The walk among axons and cells: exact reflection or passage, a slab at a time.

As among cylinders, a walker's compartment changes only when it is let through a wall, and is never
inferred from its position.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.collisions import MOST_COLLISIONS
from dwimaps.simulation.draws import wall_draw
from dwimaps.simulation.jit import helper
from dwimaps.simulation.stepping import (
    Stretches,
    accumulate,
    close_stretch,
    draw_steps,
    open_stretch,
)
from dwimaps.simulation.substrate import CELL, EXTRA, INTRA, MYELIN
from dwimaps.simulation.tubes.slabs import (
    Q1,
    Q2,
    SLOPE_X,
    SLOPE_Y,
    Slabs,
    members_near,
    offset_from,
)
from dwimaps.simulation.walkers import LANES, block_type

BLOCK = block_type(
    ("slab", "i8"),
    ("height", "f8"),  # above that slab's floor
    ("object", "i8"),  # the axon or cell that it is in, if any
)
_NEVER = math.inf
_OUTWARDS, _INWARDS = 1.0, -1.0


class Wall(NamedTuple):
    """One of an object's walls, and when a walker meets it.

    Attributes:
        time: the multiple of its step.
        scale: the wall's radius squared, over the outer wall's.
        beyond: the compartment on its other side.
    """

    time: float
    member: int
    scale: float
    beyond: int


@helper
def _time_until(
    block: Any, lane: int, slabs: Slabs, member: int, scale: float, sense: float
) -> float:
    """The multiple of its step at which it crosses a wall in this sense, were the slab endless.

    Along the path the quadric is a t² + 2 b t + c, which is negative inside.
    """
    slab, h, dz = block.slab[lane], block.height[lane], block.step_z[lane]
    own = slabs.quadrics[np.uint64(slab), np.uint64(member)]
    x, y, square = offset_from(slabs, slab, member, block.x[lane], block.y[lane], h)
    dx, dy = block.step_x[lane] - dz * own[SLOPE_X], block.step_y[lane] - dz * own[SLOPE_Y]
    a = sense * (dx * dx + dy * dy - scale * own[Q2] * dz * dz)
    b = sense * (x * dx + y * dy - scale * dz * (own[Q1] / 2 + own[Q2] * h))
    c = sense * (x * x + y * y - scale * square)
    discriminant = b * b - a * c
    if b > 0:
        if c >= 0:  # Rounding has taken it just past the wall.
            return 0.0
        return -c / (b + math.sqrt(discriminant)) if discriminant > 0 else _NEVER
    return (math.sqrt(max(discriminant, 0.0)) - b) / a if a > 0 else _NEVER


@helper
def _wall_from_outside(block: Any, lane: int, slabs: Slabs) -> Wall:
    soonest, met = _NEVER, 0
    first, last = members_near(slabs, block.slab[lane], block.x[lane], block.y[lane])
    for entry in range(first, last):
        member = int(slabs.members[np.uint64(entry)])
        time = _time_until(block, lane, slabs, member, 1.0, _INWARDS)
        soonest, met = min(time, soonest), member if time < soonest else met
    return Wall(
        soonest, met, 1.0, CELL if met >= slabs.axons else MYELIN if slabs.core < 1 else INTRA
    )


@helper
def _next_wall(block: Any, lane: int, slabs: Slabs) -> Wall:
    medium, own = block.medium[lane], block.object[lane]
    if medium == EXTRA:
        return _wall_from_outside(block, lane, slabs)
    is_in_core = medium == INTRA and slabs.core < 1
    scale = slabs.core if is_in_core else 1.0
    time = _time_until(block, lane, slabs, own, scale, _OUTWARDS)
    if medium == MYELIN:
        inwards = _time_until(block, lane, slabs, own, slabs.core, _INWARDS)
        if inwards < time:
            return Wall(inwards, own, slabs.core, INTRA)
    return Wall(time, own, scale, MYELIN if is_in_core else EXTRA)


@helper
def _reflect(block: Any, lane: int, slabs: Slabs, wall: Wall) -> None:
    slab, h = block.slab[lane], block.height[lane]
    own = slabs.quadrics[np.uint64(slab), np.uint64(wall.member)]
    x, y, _ = offset_from(slabs, slab, wall.member, block.x[lane], block.y[lane], h)
    z = -x * own[SLOPE_X] - y * own[SLOPE_Y] - wall.scale * (own[Q1] / 2 + own[Q2] * h)
    outwards = block.step_x[lane] * x + block.step_y[lane] * y + block.step_z[lane] * z
    twice = 2 * outwards / (x * x + y * y + z * z)
    block.step_x[lane] -= twice * x
    block.step_y[lane] -= twice * y
    block.step_z[lane] -= twice * z


@helper
def _time_in_slab(block: Any, lane: int, rise: float) -> float:
    dz, h = block.step_z[lane], block.height[lane]
    return max(rise - h if dz > 0 else h, 0.0) / abs(dz) if dz else _NEVER


@helper
def _change_slab(block: Any, lane: int, slabs: Slabs) -> None:
    count, slab = len(slabs.quadrics), block.slab[lane]
    if block.step_z[lane] > 0:
        block.slab[lane], block.height[lane] = slab + 1 if slab + 1 < count else 0, 0.0
    else:
        block.slab[lane], block.height[lane] = slab - 1 if slab else count - 1, slabs.rise


@helper
def _advance(block: Any, lane: int, time: float) -> None:
    block.x[lane] += time * block.step_x[lane]
    block.y[lane] += time * block.step_y[lane]
    block.z[lane] += time * block.step_z[lane]
    block.height[lane] += time * block.step_z[lane]


@helper
def _step(
    block: Any, lane: int, step: int, root_dt: float, slabs: Slabs, media: Array, passing: Array
) -> None:
    """`media` has a row each for the compartments' √D and 1/T2."""
    remaining, collisions = root_dt * block.root_d[lane], 0
    length = math.sqrt(block.step_x[lane] ** 2 + block.step_y[lane] ** 2 + block.step_z[lane] ** 2)
    within_reach = slabs.reach / length
    while remaining > 0 and collisions < MOST_COLLISIONS:
        wall, in_slab = _next_wall(block, lane, slabs), _time_in_slab(block, lane, slabs.rise)
        time = min(wall.time, in_slab, within_reach, remaining)
        _advance(block, lane, time)
        remaining -= time
        if time == wall.time:
            collisions += 1
            chance = passing[block.medium[lane], wall.beyond]
            if chance == 0 or wall_draw(block.key[lane], step, collisions) >= chance:
                _reflect(block, lane, slabs, wall)
                continue
            remaining *= media[0, wall.beyond] / block.root_d[lane]
            block.medium[lane], block.object[lane] = wall.beyond, wall.member
            block.root_d[lane], block.rate[lane] = media[0, wall.beyond], media[1, wall.beyond]
        elif time == in_slab:
            _change_slab(block, lane, slabs)


@kernel
def walk_among_tubes(
    blocks: Array, stretches: Stretches, slabs: Slabs, media: Array, gaussian: bool, log: Array
) -> None:
    """Move the walkers through the stretches, and fill their (S, LOG_ROWS, lanes) log."""
    for index in range(len(blocks)):
        block = blocks[index]
        for stretch in range(len(stretches.time_steps)):
            first, last = stretches.first_steps[stretch], stretches.first_steps[stretch + 1]
            dt, passing = stretches.time_steps[stretch], stretches.passing[stretch]
            open_stretch(block)
            for step in range(first, last):
                draw_steps(block, step, gaussian)
                for lane in range(LANES):
                    accumulate(block, lane, dt)
                    _step(block, lane, step, math.sqrt(dt), slabs, media, passing)
            close_stretch(block, last - first, log[stretch], index * LANES)
