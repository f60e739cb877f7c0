"""Standard deviations of maps, from the curvature of the cost at its minimum.

The covariance of the parameters is σ² (JᵀJ)⁻¹, and derived maps follow by the delta method.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.models.model import Values
from dwimaps.numerics.cholesky import factorize, packed, solve_upper

# Fewer spare samples than this say too little about the noise.
LEAST_RESIDUALS = 5
# Keeps a singular matrix invertible; what depends on it gets a vast deviation.
_RIDGE = 1e-13
_NO_CURVATURE = 1e-60


def noise_variance(squares: Array, degrees_of_freedom: Array) -> Array:
    """σ² from residuals; NaN where they are too few.

    Dividing by ν − 2 rather than ν gives the variance of Student's t, which allows for σ being
    uncertain itself.
    """
    return squares / np.where(degrees_of_freedom > 2, degrees_of_freedom - 2, np.nan)


def covariance_roots(hessians: Array, held: Array) -> Array:
    """(voxels, P, P) rows r_k with Σ r_k r_kᵀ = H⁻¹, from packed H. `held` parameters stay put."""
    return roots_of_factors(factors_of(hessians, held), held.shape[1]) * ~held[:, None, :]


def factors_of(hessians: Array, held: Array) -> Array:
    """Packed matrices as `cholesky.factorize` leaves them, with `held` parameters uncoupled."""
    factors = np.array(hessians, order="C")
    _factorize_all(factors, np.ascontiguousarray(held))
    return factors


def roots_of_factors(factors: Array, size: int) -> Array:
    """`covariance_roots`, from matrices that `cholesky.factorize` has been through."""
    roots = np.tile(np.eye(size), (len(factors), 1, 1))
    _invert_all(factors, roots)
    return roots


def propagate(changes: Iterable[Mapping[str, Array]], variance: Array) -> Values:
    """Each map's deviation, from its change along each covariance root. NaN where it has none."""
    totals: Values = {}
    for change in changes:
        for name, rate in change.items():
            totals[name] = totals.get(name, 0.0) + rate**2
    return {name: np.sqrt(np.where(t > 0, t, np.nan) * variance) for name, t in totals.items()}


def rates_of_change(
    scalars: Callable[[Array], Values], point: Array, directions: Iterable[Array], step: Array
) -> Iterable[Values]:
    """Finite differences of scalar maps at (voxels, P) points, along (voxels, P) directions."""
    centre = scalars(point)
    for direction in directions:
        moved = scalars(point + step[:, None] * direction)
        yield {name: (moved[name] - value) / step for name, value in centre.items()}


@plain_kernel
def _factorize_all(matrices: Array, held: Array) -> None:
    for voxel in range(len(matrices)):
        _isolate(matrices[voxel], held[voxel])
        if not factorize(matrices[voxel], held.shape[1]):
            matrices[voxel, 0] = np.nan


@helper
def _isolate(matrix: Array, held: Array) -> None:
    for row in range(len(held)):
        for column in range(row):
            if held[row] or held[column]:
                matrix[packed(row, column)] = 0.0
        matrix[packed(row, row)] = matrix[packed(row, row)] * (1 + _RIDGE) + _NO_CURVATURE


@plain_kernel
def _invert_all(factors: Array, roots: Array) -> None:
    for voxel in range(len(factors)):
        for row in range(roots.shape[1]):
            solve_upper(factors[voxel], roots[voxel, row], row + 1)
            if np.isnan(factors[voxel, 0]):
                roots[voxel, row, row] = np.nan
