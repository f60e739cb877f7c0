"""Bounded Levenberg–Marquardt, compiled once for every model.

A model reaches it as the address of a kernel that sums the cost, gradient and Hessian of a voxel.
Far from the minimum a rough kernel in single precision stands in; the exact one has the last word.
"""

from typing import NamedTuple

import numpy as np

from dwimaps.compiler.calling import call_kernel
from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.estimators.nonlinear.step import Scratch, Space, new_scratch, propose
from dwimaps.numerics.cholesky import packed
from dwimaps.numerics.frames import turn

# A fall of this share of the cost moves a parameter by under a hundredth of its uncertainty.
_TOLERANCE = 1e-7
_LOOSEST_TOLERANCE = 1e-5
_PATIENCE = 16
_EXACT_FIT = 1e-24
# A search is given up when this many more steps like the next would not beat its rival.
_STEPS_TO_CATCH_UP = 100
_POOR_GAIN = 0.5
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e14
_LEAST_SCALE = 1e-14
_SCALE_MEMORY = 0.5
_SNAP = 1e-14
_SINGLE_PRECISION = 2e-7
_MOST_ROUGH_DAMPING = 1e3
_NEAR_THE_END = 4.0  # tolerances
_LEAST_ROUGH_COST = 1e-5  # of S0²


class Kernels(NamedTuple):
    """The addresses of the exact and the rough kernel, which may be the same, and their table."""

    exact: int
    rough: int
    table: Array


class Searches(NamedTuple):
    """M searches, one row each.

    Attributes:
        voxels: the row of the samples that each is fitted to.
        states: (M, slots) the starts, which the solver moves to the minima.
        costs_to_beat: the cost to beat. A search that clearly will not beat it is given up.
        costs, converged: filled by the solver.
    """

    voxels: Array
    states: Array
    costs_to_beat: Array
    costs: Array
    converged: Array


def minimize(
    kernels: Kernels, space: Space, samples: Array, searches: Searches, iterations: int
) -> None:
    """Carry out the searches, each for at most this many iterations."""
    work = new_scratch(len(space.slots) + len(space.turns))
    sums, trial = np.empty((2, len(work.outputs))), np.empty(searches.states.shape[1])
    _descend_all(kernels, space, samples, searches, iterations, trial, sums, work)


@plain_kernel
def _descend_all(
    kernels: Kernels,
    space: Space,
    samples: Array,
    searches: Searches,
    iterations: int,
    trial: Array,
    sums: Array,
    work: Scratch,
) -> None:
    exact, table = kernels.exact, kernels.table
    for row in range(len(searches.states)):
        state, voxel = searches.states[row], samples[searches.voxels[row]]
        current, attempt = sums[0], sums[1]
        source = kernels.rough if iterations else exact  # of `current`
        call_kernel(source, state, voxel, table, current)
        _forget_scales(work.scales)
        # The first slot is the signal's amplitude, which sets the scale of all that is tiny.
        unit = state[0] ** 2 if state[0] > 0 else 1.0
        damping, growth, done = _FIRST_DAMPING, 4.0, False
        for iteration in range(iterations):
            _raise_scales(work.scales, current, _LEAST_SCALE * unit)
            promised = propose(space, state, current, damping, work)
            tolerance = _tolerance(iteration) * abs(current[0]) + _EXACT_FIT * unit
            is_trusted = promised > tolerance and current[0] > _LEAST_ROUGH_COST * unit
            if source != exact and not (is_trusted and damping < _MOST_ROUGH_DAMPING):
                source = exact
                call_kernel(source, state, voxel, table, current)
                _mend_scales(work.scales, current, _LEAST_SCALE * unit)
                promised = propose(space, state, current, damping, work)
                tolerance = _tolerance(iteration) * abs(current[0]) + _EXACT_FIT * unit
            done = 0 <= promised <= tolerance
            hopeless = 0 < _STEPS_TO_CATCH_UP * promised < current[0] - searches.costs_to_beat[row]
            if done or hopeless or damping > _MOST_DAMPING:
                break
            address = source if promised > _NEAR_THE_END * tolerance else exact
            error = _rounding(current[0], unit) if source != exact else 0.0
            gain = -1.0
            if promised > 0:
                _take_step(space, state, work.step, trial)
                call_kernel(address, trial, voxel, table, attempt)
                fall = _fall(current, attempt, work.step, error)
                # In a curved valley a long step climbs the wall, and one more comes back down.
                if fall < _POOR_GAIN * promised:
                    correction = propose(space, trial, attempt, damping, work)
                    if fall + correction > _POOR_GAIN * promised:
                        _take_step(space, trial, work.step, trial)
                        call_kernel(address, trial, voxel, table, attempt)
                        fall = current[0] - attempt[0]
                gain = fall / promised
            if gain > 0:
                _copy(trial, state)
                current, attempt, source = attempt, current, address
            damping, growth = _adapt(damping, growth, gain)
        is_beaten = current[0] - _rounding(current[0], unit) > searches.costs_to_beat[row]
        if source != exact and not is_beaten:
            call_kernel(exact, state, voxel, table, current)
        searches.costs[row], searches.converged[row] = current[0], done


@helper
def _tolerance(iteration: int) -> float:
    """A search that is still going after many steps is crawling along a valley, all of which fits
    about equally well, so ever less is asked of it."""
    return min(_TOLERANCE * (1 + (iteration / _PATIENCE) ** 6), _LOOSEST_TOLERANCE)


@helper
def _rounding(cost: float, unit: float) -> float:
    """About the error of a rough cost: from its sum, and from each of its residuals."""
    return _SINGLE_PRECISION * (abs(cost) + np.sqrt(abs(cost) * unit))


@helper
def _fall(before: Array, after: Array, step: Array, error: float) -> float:
    """The fall in cost over a step. Within the costs' `error`, the gradients tell it better."""
    by_costs, by_gradients = before[0] - after[0], 0.0
    for k in range(len(step)):
        by_gradients -= (before[1 + k] + after[1 + k]) * step[k]
    return by_gradients if abs(by_gradients - by_costs) < error else by_costs


@helper
def _mend_scales(scales: Array, sums: Array, least: float) -> None:
    """Replace those that overflowed in single precision."""
    for k in range(len(scales)):
        if not scales[k] < np.inf:
            scales[k] = max(sums[1 + len(scales) + packed(k, k)], least)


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
        scales[k] = 0.0


@helper
def _raise_scales(scales: Array, sums: Array, least: float) -> None:
    """Damp each parameter by the largest curvature it has lately had (after Moré 1978)."""
    for k in range(len(scales)):
        scales[k] = max(_SCALE_MEMORY * scales[k], sums[1 + len(scales) + packed(k, k)], least)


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
