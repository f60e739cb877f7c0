"""One damped Gauss–Newton step that respects the bounds.

`sums` is what a kernel wrote: the cost, half its gradient, and half its packed Hessian.
"""

from typing import NamedTuple

import numpy as np

from dwimaps.compiler.calling import call_kernel
from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper
from dwimaps.estimators.nonlinear.normal_equations import step_kernel
from dwimaps.numerics.cholesky import packed, solve

_FULL = 1 - 1e-12


class Space(NamedTuple):
    """What the solver may move: some slots of the state, then some turns of its frame.

    Attributes:
        slots: (scalars,) the free slots.
        lower, upper: (scalars,) their bounds.
        shares: (scalars,) 1 for the fractions whose sum may not exceed `room`, else 0.
        turns: (turns,) the frame's axes about which it may turn.
        frame_slot: where the frame's nine numbers begin in the state.
    """

    slots: Array
    lower: Array
    upper: Array
    shares: Array
    room: float
    turns: Array
    frame_slot: int


class Scratch(NamedTuple):
    """The address of a `step_kernel`, what it reads and writes, and (size,) working arrays.

    `damping`, `held` and `free` are parts of `inputs`; `step` and `matrix` are parts of `outputs`.
    """

    address: int
    inputs: Array
    damping: Array
    held: Array
    free: Array
    outputs: Array
    step: Array
    matrix: Array
    scales: Array
    normal: Array


def new_scratch(size: int) -> Scratch:
    """For so many unknowns."""
    sums = 1 + size + size * (size + 1) // 2
    inputs, outputs = np.empty(sums + 3 * size), np.empty(sums)
    damping, held, free = inputs[sums:].reshape(3, size)
    step, matrix = np.split(outputs[1:], [size])
    address, (scales, normal) = step_kernel(size).address, np.empty((2, size))
    return Scratch(address, inputs, damping, held, free, outputs, step, matrix, scales, normal)


@helper
def propose(space: Space, state: Array, sums: Array, damping: float, work: Scratch) -> float:
    """Fill `work.step`, and return the fall in cost that it promises, or NaN if there is none."""
    for k in range(len(sums)):
        work.inputs[k] = sums[k]
    for k in range(len(work.step)):
        work.damping[k], work.held[k], work.free[k] = damping * work.scales[k], 0.0, 1.0
    slack = _slack(space, state)
    _pin_pressed(space, state, sums, slack, work)
    while True:
        call_kernel(work.address, work.inputs, work.inputs, work.inputs, work.outputs)
        if np.isnan(work.outputs[0]):
            return np.nan
        is_shortened = _keep_within_room(space, slack, work)
        if not _pin_first_overshoot(space, state, work):
            return _promised_fall(sums, work.step) if is_shortened else work.outputs[0]


@helper
def _slack(space: Space, state: Array) -> float:
    slack = space.room
    for k in range(len(space.slots)):
        if space.shares[k]:
            slack -= state[space.slots[k]]
    return slack


@helper
def _pin_pressed(space: Space, state: Array, sums: Array, slack: float, work: Scratch) -> None:
    """Hold what lies on a bound while the gradient points beyond it."""
    for k in range(len(space.slots)):
        # Shares that fill their room can trade with each other, whatever their gradients' signs.
        if not space.shares[k] or slack > 1 - _FULL:
            value, gradient = state[space.slots[k]], sums[1 + k]
            low = value <= space.lower[k] and gradient > 0
            work.free[k] = not (low or (value >= space.upper[k] and gradient < 0))


@helper
def _keep_within_room(space: Space, slack: float, work: Scratch) -> bool:
    """Whether the shares would overfill their room. If so, take the best step that fills it."""
    scalars, size = len(space.slots), len(work.step)
    excess = -slack
    for k in range(scalars):
        excess += space.shares[k] * work.step[k]
    if excess <= 0:
        return False
    for k in range(size):
        work.normal[k] = space.shares[k] if k < scalars and work.free[k] else 0.0
    solve(work.matrix, work.normal, size)
    reach = 0.0
    for k in range(scalars):
        reach += space.shares[k] * work.normal[k]
    if reach > 0:
        for k in range(size):
            work.step[k] -= work.normal[k] * excess / reach
    return True


@helper
def _pin_first_overshoot(space: Space, state: Array, work: Scratch) -> bool:
    """Pin, on its bound, the parameter that the step takes beyond one soonest."""
    first, soonest, allowed = -1, 1.0, 0.0
    for k in range(len(space.slots)):
        step = work.step[k]
        if step != 0 and work.free[k]:
            distance = (space.upper[k] if step > 0 else space.lower[k]) - state[space.slots[k]]
            if abs(distance) < soonest * abs(step):
                first, soonest, allowed = k, distance / step, distance
    if first >= 0:
        work.free[first], work.held[first] = 0.0, allowed
    return first >= 0


@helper
def _promised_fall(sums: Array, step: Array) -> float:
    size = len(step)
    fall = 0.0
    for row in range(size):
        start = 1 + size + packed(row, 0)
        total = sums[1 + row] + 0.5 * sums[start + row] * step[row]
        for column in range(row):
            total += sums[start + column] * step[column]
        fall -= 2 * total * step[row]
    return fall
