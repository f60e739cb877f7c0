"""What every walk shares: stretches of time, random steps, and the log that the walkers keep."""

from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.draws import fixed_step, gaussian_step
from dwimaps.simulation.jit import helper
from dwimaps.simulation.walkers import LANES

# The rows of a log: the mean position during a stretch, then the state at its end.
MEAN, POSITION, MEDIUM, DECAY, LOG_ROWS = 0, 3, 6, 7, 8


class Stretches(NamedTuple):
    """Consecutive stretches of time, each cut into equal steps.

    Attributes:
        first_steps: (S + 1,) the number of steps before each stretch, and after the last.
        time_steps: (S,) in ms.
        passing: (S, 4, 4) the chance to pass a wall from one medium into another.
    """

    first_steps: Array
    time_steps: Array
    passing: Array

    def part(self, start: int, stop: int) -> "Stretches":
        """The stretches from `start` to before `stop`."""
        chosen = slice(start, stop)
        return Stretches(
            self.first_steps[start : stop + 1], self.time_steps[chosen], self.passing[chosen]
        )


def empty_log(blocks: Array, stretches: Stretches) -> Array:
    """(S, LOG_ROWS, lanes)."""
    return np.empty((len(stretches.time_steps), LOG_ROWS, len(blocks) * LANES))


@helper
def draw_steps(block: Any, step: int, gaussian: bool) -> None:
    """Give each walker its step of this number, for unit diffusivity and time."""
    key, x, y, z = block.key, block.step_x, block.step_y, block.step_z
    if gaussian:
        for lane in range(LANES):
            x[lane], y[lane], z[lane] = gaussian_step(key[lane], step)
    else:
        for lane in range(LANES):
            x[lane], y[lane], z[lane] = fixed_step(key[lane], step)


@helper
def accumulate(block: Any, lane: int, dt: float) -> None:
    """Count a walker's position, and its T2 decay, for the step that it is about to take."""
    block.sum_x[lane] += block.x[lane]
    block.sum_y[lane] += block.y[lane]
    block.sum_z[lane] += block.z[lane]
    block.decay[lane] += dt * block.rate[lane]


@helper
def open_stretch(block: Any) -> None:
    """Begin the sums of positions. By the trapezoid rule, the first and the last count half."""
    for lane in range(LANES):
        block.sum_x[lane] = -block.x[lane] / 2
        block.sum_y[lane] = -block.y[lane] / 2
        block.sum_z[lane] = -block.z[lane] / 2


@helper
def close_stretch(block: Any, steps: int, log: Array, first_lane: int) -> None:
    """Write a block's part of one stretch's (LOG_ROWS, lanes) log."""
    for lane in range(LANES):
        at = first_lane + lane
        x, y, z = block.x[lane], block.y[lane], block.z[lane]
        log[MEAN, at] = (block.sum_x[lane] + x / 2) / steps
        log[MEAN + 1, at] = (block.sum_y[lane] + y / 2) / steps
        log[MEAN + 2, at] = (block.sum_z[lane] + z / 2) / steps
        log[POSITION, at], log[POSITION + 1, at], log[POSITION + 2, at] = x, y, z
        log[MEDIUM, at], log[DECAY, at] = block.medium[lane], block.decay[lane]
