"""The weighted least-squares fit with D(n) > 0 and K(n) ≥ 0 in every direction n.

Both conditions are linear in the coefficients for any one direction, so the problem is a convex
quadratic programme with infinitely many constraints. It is solved by cutting planes: find the
directions in which the fit so far fails, require it to hold there, and repeat. Each cut asks for
a small margin, so that a finite number of them suffices.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array, Vector, spiral_directions
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.estimators.linear.cutting import (
    CONSTRAINED,
    GAVE_UP,
    MOST_ROUNDS,
    cut,
    least_eigenvalue,
)
from dwimaps.models.kurtosis.quartic import lowest_near
from dwimaps.numerics.eigen import decompose_one
from dwimaps.numerics.monomials import exponents, monomials, multiplicities
from dwimaps.numerics.projection import Projection, inner, new_projection
from dwimaps.numerics.vectors import row_of

_SIZE, _FIRST_QUARTIC = 22, 7
_EXPONENTS = np.vstack([np.zeros((1, 3), int), exponents(2), exponents(4)])
_MULTIPLICITIES = np.concatenate([[0.0], multiplicities(2), multiplicities(4)])

_GRID_SIZE, _NEIGHBOURS = 192, 5
# Between the grid's directions a quartic form dips by at most this share of its range.
_DEEPEST_DIP = 0.07
_MARGIN = 0.01  # of the worst violation
_LEAST_MARGIN = 1e-6


class _Grid(NamedTuple):
    directions: Array
    monomials: Array
    neighbours: Array


class _Work(NamedTuple):
    unconstrained: Array
    normal: Array
    powers: Array
    values: Array
    failing: Array
    eigenvalues: Array
    frame: Array


def constrain(coefficients: Array, factors: Array) -> Array:
    """Change, in place, the (voxels, 22) coefficients that need it, and return status bits."""
    shapes = (_SIZE, _SIZE, (3, 5), _GRID_SIZE, (_GRID_SIZE, 3), 3, (3, 3))
    work = _Work(*(np.zeros(shape) for shape in shapes))
    status = np.zeros(len(coefficients), np.int64)
    _constrain_all(coefficients, factors, _grid(), work, new_projection(_SIZE), status)
    return status


@cache
def _grid() -> _Grid:
    directions = spiral_directions(_GRID_SIZE)
    nearest = np.argsort(-np.abs(directions @ directions.T), axis=1)[:, 1 : 1 + _NEIGHBOURS]
    return _Grid(directions, monomials(directions, 4).T.copy(), nearest.copy())


@plain_kernel
def _constrain_all(
    coefficients: Array, factors: Array, grid: _Grid, work: _Work, state: Projection, status: Array
) -> None:
    for voxel in range(len(coefficients)):
        if np.isfinite(inner(coefficients[voxel], coefficients[voxel])):
            status[voxel] = _constrain_one(coefficients[voxel], factors[voxel], grid, work, state)


@helper
def _constrain_one(x: Array, factor: Array, grid: _Grid, work: _Work, state: Projection) -> int:
    floor = least_eigenvalue((x[1] + x[2] + x[3]) / 3)
    for k in range(_SIZE):
        work.unconstrained[k], state.point[k] = x[k], 0.0
    active, margin, target = 0, _LEAST_MARGIN, 1.1 * floor
    for attempt in range(MOST_ROUNDS):
        decompose_one(x[1:_FIRST_QUARTIC], work.eigenvalues, work.frame)
        count, worst = _find_negative_kurtosis(x[_FIRST_QUARTIC:], grid, work)
        too_slow = work.eigenvalues[2] < floor
        if count == 0 and not too_slow:
            return CONSTRAINED if attempt else 0
        margin = max(margin, -_MARGIN * worst)
        target = max(target, floor + _MARGIN * (floor - work.eigenvalues[2]))
        # The least diffusivity is cut first, as candidate -1.
        for k in range(-1 if too_slow else 0, count):
            n = row_of(work.frame, 2) if k < 0 else row_of(work.failing, k)
            _fill_row(n, k < 0, work)
            least, enough = (target, floor) if k < 0 else (margin, 0.0)
            active = cut(
                x, _SIZE, work.unconstrained, factor, work.normal, least, enough, active, state
            )
            if active < 0:
                return GAVE_UP
    return GAVE_UP


@helper
def _fill_row(n: Vector, for_diffusivity: bool, work: _Work) -> None:
    """Make `work.normal` · x the value of D(n), or of MD² W(n)."""
    powers = work.powers
    for axis in range(3):
        powers[axis, 0] = 1.0
        for power in range(4):
            powers[axis, power + 1] = powers[axis, power] * n[axis]
    for k in range(_SIZE):
        product = (
            powers[0, _EXPONENTS[k, 0]] * powers[1, _EXPONENTS[k, 1]] * powers[2, _EXPONENTS[k, 2]]
        )
        work.normal[k] = (
            _MULTIPLICITIES[k] * product if (k < _FIRST_QUARTIC) == for_diffusivity else 0.0
        )


@helper
def _find_negative_kurtosis(quartic: Array, grid: _Grid, work: _Work) -> tuple[int, float]:
    """List the negative local minima in `work.failing`. Returns their count and the lowest."""
    values = work.values
    lowest, highest = _on_grid(quartic, grid.monomials, values)
    suspect, count, worst = _DEEPEST_DIP * (highest - lowest), 0, 0.0
    if lowest >= suspect:
        return count, worst
    for j in range(_GRID_SIZE):
        if values[j] < suspect and _is_lowest(values, j, grid.neighbours[j]):
            n, value = lowest_near(quartic, row_of(grid.directions, j))
            if value < 0:
                work.failing[count, 0], work.failing[count, 1], work.failing[count, 2] = n
                count, worst = count + 1, min(worst, value)
    return count, worst


@helper
def _on_grid(quartic: Array, table: Array, values: Array) -> tuple[float, float]:
    for j in range(len(values)):
        total = 0.0
        for k in range(_SIZE - _FIRST_QUARTIC):
            total += quartic[k] * table[k, j]
        values[j] = total
    lowest, highest = np.inf, -np.inf
    for value in values:
        lowest, highest = min(lowest, value), max(highest, value)
    return lowest, highest


@helper
def _is_lowest(values: Array, j: int, neighbours: Array) -> bool:
    lowest = True
    for k in range(_NEIGHBOURS):
        lowest &= values[j] <= values[neighbours[k]]
    return lowest
