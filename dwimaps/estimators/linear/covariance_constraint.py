"""The weighted least-squares fit of qti that some set of diffusion tensors could give.

D is positive, the variances C:E_bulk and C:E_shear are not negative, and µFA is at most 1. The
last is 2 (bulk + MD²) ≥ shear + |D − MD·I|² / 3, and is cut by its tangent at the fit so far.
"""

from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.estimators.linear.cutting import (
    CONSTRAINED,
    GAVE_UP,
    MOST_ROUNDS,
    cut,
    least_eigenvalue,
)
from dwimaps.numerics.eigen import decompose_one
from dwimaps.numerics.projection import Projection, inner, new_projection

_BULK, _SHEAR = 6, 7  # among the readouts, after D's elements
_MARGIN = 1e-5  # of MD², so that a finite number of cuts suffices and rounding undoes none
_ROWS, _COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)


class _Work(NamedTuple):
    """`values` are the readouts of the fit so far, and `slopes` a constraint's weights on them."""

    unconstrained: Array
    normal: Array
    values: Array
    slopes: Array
    eigenvalues: Array
    frame: Array


def constrain_covariance(coefficients: Array, factors: Array, readouts: Array) -> Array:
    """Change, in place, the (voxels, P) coefficients that need it, and return status bits.

    `factors` are those of a `LinearFit`, and the (8, P) `readouts` are `Qti.readouts`.
    """
    size, status = coefficients.shape[1], np.zeros(len(coefficients), np.int64)
    work = _Work(*(np.zeros(shape) for shape in (size, size, 8, 8, 3, (3, 3))))
    _constrain_all(coefficients, factors, readouts, work, new_projection(size), status)
    return status


@plain_kernel
def _constrain_all(
    coefficients: Array,
    factors: Array,
    readouts: Array,
    work: _Work,
    state: Projection,
    status: Array,
) -> None:
    for voxel in range(len(coefficients)):
        if np.isfinite(inner(coefficients[voxel], coefficients[voxel])):
            status[voxel] = _constrain_one(
                coefficients[voxel], factors[voxel], readouts, work, state
            )


@helper
def _constrain_one(x: Array, factor: Array, readouts: Array, work: _Work, state: Projection) -> int:
    for k in range(len(x)):
        work.unconstrained[k], state.point[k] = x[k], 0.0
    mean = (inner(readouts[0], x) + inner(readouts[1], x) + inner(readouts[2], x)) / 3
    active, floor = 0, least_eigenvalue(mean)
    for attempt in range(MOST_ROUNDS):
        for row in range(len(readouts)):
            work.values[row], work.slopes[row] = inner(readouts[row], x), 0.0
        # A margin that grows gets a slow approach over with.
        margin = _MARGIN * (1 + attempt**2) * max(mean * mean, 0.01)
        enough, least = _first_failure(work, floor, margin)
        if np.isnan(least):
            return CONSTRAINED if attempt else 0
        for k in range(len(x)):
            work.normal[k] = 0.0
            for row in range(len(readouts)):
                work.normal[k] += work.slopes[row] * readouts[row, k]
        active = cut(
            x, len(x), work.unconstrained, factor, work.normal, least, enough, active, state
        )
        if active < 0:
            break
    return GAVE_UP


@helper
def _first_failure(work: _Work, floor: float, margin: float) -> tuple[float, float]:
    """Set `work.slopes` to a constraint that fails. Returns its bound, and that with a margin."""
    values, slopes = work.values, work.slopes
    decompose_one(values[:_BULK], work.eigenvalues, work.frame)
    if work.eigenvalues[2] < floor:
        for k in range(_BULK):
            slopes[k] = work.frame[2, _ROWS[k]] * work.frame[2, _COLUMNS[k]] * (1 + (k > 2))
        return floor, 1.1 * floor + 0.02 * (floor - work.eigenvalues[2])
    for row in (_BULK, _SHEAR):
        if values[row] < 0:
            slopes[row] = 1.0
            return 0.0, margin
    mean, quadratic = (values[0] + values[1] + values[2]) / 3, 0.0
    for k in range(_BULK):
        slopes[k] = 2 * mean - 2 / 3 * values[k] if k < 3 else -4 / 3 * values[k]
        quadratic += slopes[k] * values[k] / 2
    slopes[_BULK], slopes[_SHEAR] = 2.0, -1.0
    if quadratic + 2 * values[_BULK] < values[_SHEAR]:
        return quadratic, quadratic + margin
    return np.nan, np.nan
