"""Bounded Levenberg–Marquardt, compiled once for every model.

A model reaches it as the address of a kernel that sums the cost, gradient and Hessian of a voxel.
"""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, kernel
from dwimaps.fitting.cholesky import packed
from dwimaps.fitting.formula.machine import call_kernel
from dwimaps.fitting.frames import turn
from dwimaps.fitting.step import Scratch, Space, propose

# A fall of this share of the cost moves a parameter by about a thousandth of its uncertainty.
_TOLERANCE = 1e-8
_EXACT_FIT = 1e-24
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e14
_LEAST_SCALE = 1e-14
_SNAP = 1e-14


@kernel
def minimize(
    address: int,
    table: Array,
    space: Space,
    samples: Array,
    voxels: Array,
    states: Array,
    iterations: int,
) -> tuple[Array, Array]:
    """Move each of `states` (M, slots) to a minimum for its voxel of `samples`, in place.

    Returns the (M,) costs, and whether each search converged.
    """
    size = len(space.slots) + len(space.turns)
    triangle = size * (size + 1) // 2
    work = Scratch(
        np.empty(size), np.empty(size), np.empty(size, np.bool_), np.empty(size), np.empty(triangle)
    )
    sums = np.empty((2, 1 + size + triangle))
    trial = np.empty(states.shape[1])
    costs = np.empty(len(states))
    converged = np.empty(len(states), np.bool_)
    _descend_all(
        address,
        table,
        space,
        samples,
        voxels,
        states,
        iterations,
        trial,
        sums,
        work,
        costs,
        converged,
    )
    return costs, converged


@kernel
def evaluate(address: int, table: Array, samples: Array, states: Array, out: Array) -> None:
    """Call a kernel for each state, into the rows of `out`. One voxel's samples may serve all."""
    for row in range(len(states)):
        call_kernel(address, states[row], samples[min(row, len(samples) - 1)], table, out[row])


@helper
def _descend_all(
    address: int,
    table: Array,
    space: Space,
    samples: Array,
    voxels: Array,
    states: Array,
    iterations: int,
    trial: Array,
    sums: Array,
    work: Scratch,
    costs: Array,
    converged: Array,
) -> None:
    for row in range(len(states)):
        state, voxel = states[row], samples[voxels[row]]
        current, attempt = sums[0], sums[1]
        call_kernel(address, state, voxel, table, current)
        _forget_scales(work.scales)
        damping, growth, done = _FIRST_DAMPING, 4.0, False
        for _ in range(iterations):
            _raise_scales(work.scales, current)
            promised = propose(space, state, current, damping, work)
            done = 0 <= promised <= _TOLERANCE * abs(current[0]) + _EXACT_FIT
            if done or damping > _MOST_DAMPING:
                break
            gain = -1.0
            if promised > 0:
                _take_step(space, state, work.step, trial)
                call_kernel(address, trial, voxel, table, attempt)
                gain = (current[0] - attempt[0]) / promised
            if gain > 0:
                _copy(trial, state)
                current, attempt = attempt, current
            damping, growth = _adapt(damping, growth, gain)
        costs[row], converged[row] = current[0], done


@helper
def _adapt(damping: float, growth: float, gain: float) -> tuple[float, float]:
    """Less damping after a step that kept its promise, and ever more after each that failed."""
    if gain > 0:
        factor = max(0.1, 1 - (2 * gain - 1) ** 3)
        return max(damping * factor, _LEAST_DAMPING), 4.0
    return damping * growth, 2 * growth


@helper
def _forget_scales(scales: Array) -> None:
    for k in range(len(scales)):
        scales[k] = _LEAST_SCALE


@helper
def _raise_scales(scales: Array, sums: Array) -> None:
    """Damp each parameter by the largest curvature it has had (Moré 1978)."""
    for k in range(len(scales)):
        scales[k] = max(scales[k], sums[1 + len(scales) + packed(k, k)])


@helper
def _take_step(space: Space, state: Array, step: Array, trial: Array) -> None:
    _copy(state, trial)
    scalars = len(space.slots)
    for k in range(scalars):
        value = state[space.slots[k]] + step[k]
        # A step onto a bound must land on it exactly, whatever the rounding.
        margin = _SNAP * abs(step[k])
        value = space.lower[k] if value <= space.lower[k] + margin else value
        trial[space.slots[k]] = space.upper[k] if value >= space.upper[k] - margin else value
    for k in range(len(space.turns)):
        turn(trial[space.frame_slot :], space.turns[k], step[scalars + k])


@helper
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]
