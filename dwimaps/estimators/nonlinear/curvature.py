"""What the curvature of a non-linear problem says: deviations, and what is undetermined."""

import numpy as np

from dwimaps.core.arrays import Array, Vector, spiral_directions
from dwimaps.estimators.echo_noise import widened_roots
from dwimaps.estimators.nonlinear.packing import Packed, unpack
from dwimaps.estimators.nonlinear.problem import Problem
from dwimaps.estimators.nonlinear.scales import solver_slope
from dwimaps.estimators.samples import varies_in_echo_time
from dwimaps.estimators.uncertainty import covariance_roots, propagate
from dwimaps.models.model import S0, Values
from dwimaps.numerics.frames import FRAME, frames_along, turned

_STEP = 1e-6
_NO_SENSITIVITY = 1e-9
_IN_NULL_SPACE = 1e-4


def deviations(
    problem: Problem, packed: Packed, values: Values, variance: Array, at_truth: bool = False
) -> Values:
    """The standard deviation of each scalar map, for noise of this `variance` in the image's unit.

    It is NaN where the parameter is fixed, on a limit, or less certain than its whole range; but
    `at_truth`, for a Cramér–Rao bound, any size is reported.
    """
    state = problem.state
    held = np.pad(state.on_limits(values), ((0, 0), (0, len(state.turns))))
    roots = covariance_roots(_hessians(problem, packed, values, are_few=at_truth), held)
    if varies_in_echo_time(problem.acquisition):
        roots = _with_echo_noise(problem, packed, values, roots)
    changes: Values = {}
    for k, parameter in enumerate(state.free):
        unit = 1.0 if parameter.name == S0.name else 1 / packed.scale
        root = roots[:, :, k].T * solver_slope(parameter, values[parameter.name]) * unit
        low, high = state.limits[parameter.name]
        too_wide = np.sum(root**2, axis=0) * variance > (high - low) ** 2
        if not at_truth:
            root = np.where(too_wide, np.nan, root)
        for name, rate in _map_rates(problem, values, parameter.name).items():
            changes[name] = changes.get(name, 0.0) + np.where(rate == 0, 0.0, rate * root)
    along_roots = ({name: x[k] for name, x in changes.items()} for k in range(state.size))
    return propagate(along_roots, variance)


def _hessians(problem: Problem, packed: Packed, values: Values, are_few: bool) -> Array:
    """Packed JᵀWJ. For a few voxels, writing out the cost's kernel would take longer."""
    if problem.priors or not are_few:
        return problem.cost_and_hessian(packed, values)[1]
    weights, gains = unpack(problem.layout, packed)
    jacobian = problem.jacobian(values, packed.scale, packed.gradient_maps) * gains[:, None]
    rows, columns = np.tril_indices(problem.state.size)
    return ((jacobian * weights[:, None]) @ jacobian.mT)[:, rows, columns]


def _with_echo_noise(problem: Problem, packed: Packed, values: Values, roots: Array) -> Array:
    weights, gains = unpack(problem.layout, packed)
    jacobian = problem.jacobian(values, packed.scale, packed.gradient_maps) * gains[:, None]
    signal = problem.signal(values, packed.gradient_maps) * gains
    return widened_roots(roots, jacobian, signal, weights, problem.acquisition)


def _map_rates(problem: Problem, values: Values, name: str) -> Values:
    """The derivative of each scalar map that depends on the parameter `name`."""
    step = _STEP * (np.abs(values[name]) + (name != S0.name))
    before = problem.model.to_scalars(values)
    after = problem.model.to_scalars(values | {name: values[name] + step})
    return {key: (after[key] - x) / step for key, x in before.items() if after[key] is not x}


def undetermined_maps(problem: Problem, direction: Vector | None) -> tuple[str, ...]:
    """The maps that can change, in typical tissue, without changing any volume's signal."""
    state = problem.state
    if not state.size:
        return ()
    values = _generic_tissue(problem, direction)
    ranges = np.minimum(state.space.upper - state.space.lower, 10.0)
    ranges = np.pad(ranges, (0, len(state.turns)), constant_values=1.0)
    sensitivity = problem.jacobian(values, values[S0.name])[0] * ranges[:, None]
    axes, strengths, _ = np.linalg.svd(np.pad(sensitivity, ((0, 0), (0, state.size))), False)
    null_space = axes[:, strengths < _NO_SENSITIVITY * np.sqrt(sensitivity.shape[1])]
    before = problem.model.to_maps(values)
    changed: dict[str, None] = {}
    for k in np.flatnonzero(np.linalg.norm(null_space, axis=1) > _IN_NULL_SPACE).tolist():
        for moved in _displacements(problem, values, k):
            after = problem.model.to_maps(values | moved)
            changed |= {name: None for name in before if not np.allclose(before[name], after[name])}
    return tuple(changed)


def _displacements(problem: Problem, values: Values, k: int) -> list[Values]:
    """Large changes to the solver's k-th number, which show every map that depends on it."""
    free, turns = problem.state.free, problem.state.turns
    if k < len(free):
        return [{free[k].name: values[free[k].name] * factor} for factor in (0.1, 10)]
    return [{FRAME: turned(values[FRAME], turns[k - len(free)], 0.5)}]


def _generic_tissue(problem: Problem, direction: Vector | None) -> Values:
    """One voxel of typical values within the limits, with axes that lie along no gradient."""
    axis, towards = spiral_directions(7)[[2, 5]]
    values = {FRAME: frames_along(np.array([direction or axis]), towards)}
    for parameter in problem.state.parameters:
        low, high = problem.state.limits[parameter.name]
        inside = low < parameter.start < high
        values[parameter.name] = np.array([parameter.start if inside else (low + high) / 2])
    return values
