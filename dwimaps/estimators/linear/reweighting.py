"""Outliers from a log-linear model of the single samples."""

from dataclasses import replace

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.jit import plain_kernel
from dwimaps.estimators.linear.log_linear import LogLinear
from dwimaps.estimators.outliers import find_outliers
from dwimaps.estimators.samples import Samples
from dwimaps.numerics.block_cholesky import factorize, solve
from dwimaps.numerics.monomials import monomials

_SAMPLES_IN_CACHE = 2**15
_LONGEST_STEP = 2.0  # in ln S
_RANK_TOLERANCE = 1e-3
_VOLUMES_A_COEFFICIENT = 2


def linear_outliers(linear: LogLinear, samples: Samples, acquisition: Acquisition) -> Array:
    """(voxels, N) which samples lie far from the fit of this design."""
    starts, found = linear.fit(samples).coefficients, np.empty(samples.measured.shape, bool)
    size = max(_SAMPLES_IN_CACHE // len(acquisition), 1)
    for first in range(0, len(samples), size):
        rows = slice(first, first + size)
        gain = samples.gain[rows] if len(samples.gain) > 1 else samples.gain
        fit = _ExponentialFit(
            linear, replace(samples, measured=samples.measured[rows], gain=gain), starts[rows]
        )
        sigma = None if samples.sigma is None else samples.sigma[rows]
        found[rows] = find_outliers(fit, sigma, acquisition)
    return found


def shells_design(acquisition: Acquisition) -> Array | None:
    """(N, P) a level for each shell, and anisotropy that grows with b, for any kind of tissue.

    None where the scan has no anisotropy to describe, or too few volumes in its shells.
    """
    if acquisition.bvecs is None:
        return None
    columns, design = np.zeros((len(acquisition), len(acquisition.shells))), None
    for index, shell in enumerate(acquisition.shells):
        columns[shell.volumes, index] = 1.0
    b = np.where(acquisition.baselines, 0.0, acquisition.bvals / acquisition.bvals.max())[:, None]
    b *= acquisition.b_delta[:, None]  # Only this part of a b-tensor has a direction.
    for rank in (2, 4):
        columns = np.hstack([columns, b ** (rank // 2) * monomials(acquisition.bvecs, rank)])
        axes, strengths, _ = np.linalg.svd(columns, full_matrices=False)
        size = np.sum(strengths > _RANK_TOLERANCE * strengths[0])
        if len(acquisition.shells) < size <= len(acquisition) / _VOLUMES_A_COEFFICIENT:
            design = axes[:, :size]
    return design


class _ExponentialFit:
    """Gauss–Newton steps on the signal itself, since a dropout's logarithm is unbounded."""

    def __init__(self, linear: LogLinear, samples: Samples, coefficients: Array) -> None:
        self.measured, self.size = samples.measured, linear.design.shape[1]
        self._linear, self._gain, self._coefficients = linear, samples.gain, coefficients
        self._filled = np.where(np.isfinite(self.measured), self.measured, np.float32(0))
        self._predicted = self._predict()

    def _predict(self) -> Array:
        return np.exp(self._coefficients @ self._linear.design.T, dtype=np.float32) * self._gain

    def refit(self, weights: Array) -> Array:
        weights = weights * self._predicted**2
        changes = np.minimum(self._filled / self._predicted - 1, _LONGEST_STEP)
        self._normal = self._linear.pairs.T @ weights.T
        steps = self._linear.design.T @ (weights * changes).T
        _solve_all(self._normal.copy(), np.empty_like(steps), steps[None])
        self._coefficients = self._coefficients + steps.T
        self._predicted = self._predict()
        return self._predicted

    def prediction_variances(self) -> Array:
        inverse = np.repeat(np.eye(self.size)[:, :, None], len(self.measured), axis=2)
        _solve_all(self._normal.copy(), np.empty(inverse.shape[1:]), inverse)
        rows, columns = np.tril_indices(self.size)
        elements = inverse[rows, columns].T * np.where(rows == columns, 1, 2)
        return (elements @ self._linear.pairs.T).astype(np.float32) * self._predicted**2


@plain_kernel
def _solve_all(normal: Array, pivots: Array, vectors: Array) -> None:
    """Solve, in place, for each of the (count, P, voxels) right-hand sides."""
    factorize(normal, pivots)
    for k in range(len(vectors)):
        solve(normal, vectors[k])
