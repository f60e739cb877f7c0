"""The walk among straight cylinders, or about one sphere.

A block of walkers steps at once; only those near a wall are then taken one by one.
"""

import math
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.cells import Cells
from dwimaps.simulation.collisions import Media, is_clear, step_among_walls
from dwimaps.simulation.jit import helper
from dwimaps.simulation.sphere import step_about_sphere
from dwimaps.simulation.stepping import (
    Stretches,
    accumulate,
    close_stretch,
    draw_steps,
    empty_log,
    open_stretch,
)
from dwimaps.simulation.substrate import CELL, Tissue
from dwimaps.simulation.walkers import LANES


def walk(
    blocks: Array, stretches: Stretches, cells: Cells, tissue: Tissue, gaussian: bool
) -> Array:
    """Move the walkers through the stretches. Returns their log, (S, LOG_ROWS, lanes)."""
    root_d, rate = np.sqrt(tissue.column("diffusivity")), 1 / tissue.column("t2")
    media = Media(tuple(root_d[:CELL].tolist()), tuple(rate[:CELL].tolist()), float(tissue.g_ratio))
    log = empty_log(blocks, stretches)
    if tissue.kind == "sphere":
        _walk_about_sphere(blocks, stretches, media, gaussian, log)
    else:
        _walk_among_cylinders(blocks, stretches, cells, media, gaussian, log)
    return log


@helper
def _step_in_the_clear(block: Any, root_dt: float, dt: float) -> int:
    """Move the walkers whose step meets nothing. Returns a mask with a bit for each other one."""
    blocked = 0
    for lane in range(LANES):
        x, y, z = block.x[lane], block.y[lane], block.z[lane]
        accumulate(block, lane, dt)
        scale = root_dt * block.root_d[lane]
        dx, dy = scale * block.step_x[lane], scale * block.step_y[lane]
        clear = is_clear(block, lane, dx, dy)
        moves = 1.0 if clear else 0.0
        block.x[lane], block.y[lane] = x + moves * dx, y + moves * dy
        block.z[lane] = z + moves * scale * block.step_z[lane]
        blocked |= (0 if clear else 1) << lane
    return blocked


@helper
def _lowest_bit(mask: int) -> Any:
    """The place of the lowest set bit, read from the exponent of that bit as a float."""
    exponent = np.float64(mask & -mask).view(np.int64) >> 52
    return np.uint64((exponent - 1023) & (LANES - 1))


@kernel
def _walk_among_cylinders(
    blocks: Array, stretches: Stretches, cells: Cells, media: Media, gaussian: bool, log: Array
) -> None:
    for index in range(len(blocks)):
        block = blocks[index]
        for stretch in range(len(stretches.time_steps)):
            first, last = stretches.first_steps[stretch], stretches.first_steps[stretch + 1]
            dt, passing = stretches.time_steps[stretch], stretches.passing[stretch]
            root_dt = math.sqrt(dt)
            open_stretch(block)
            for step in range(first, last):
                draw_steps(block, step, gaussian)
                blocked = _step_in_the_clear(block, root_dt, dt)
                while blocked:
                    lane = _lowest_bit(blocked)
                    step_among_walls(block, lane, step, root_dt, cells, media, passing)
                    blocked &= blocked - 1
            close_stretch(block, last - first, log[stretch], index * LANES)


@kernel
def _walk_about_sphere(
    blocks: Array, stretches: Stretches, media: Media, gaussian: bool, log: Array
) -> None:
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
                    step_about_sphere(block, lane, step, math.sqrt(dt), media, passing)
            close_stretch(block, last - first, log[stretch], index * LANES)
