"""Outlying samples, by iteratively reweighted least squares (Collier et al., MRM 2015).

A robust loss first draws the fit away from the outliers. A fit without the suspects then judges
every sample by its residual over the deviation that noise would give it, allowing for leverage.
"""

from typing import Protocol

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.notice import warning
from dwimaps.estimators.uncertainty import LEAST_RESIDUALS

LIMIT = 3.0  # standard deviations

_ROUNDS = 4
_LOSS_WIDTH = 2.0  # standard deviations
# Motion destroys signal, so of two samples that disagree, the lower is the suspect.
_DROPOUT_BIAS = 1.3
_MAD_TO_DEVIATION = 1.4826
_MAD_EFFICIENCY = 0.37
_LEAST_FREEDOM = 0.05  # 1 − leverage
_ROUNDING = 1e-4  # of the signal


class ReweightedFit(Protocol):
    """A least-squares fit of `size` parameters to (voxels, N) samples, which can be repeated."""

    measured: Array
    size: int

    def refit(self, weights: Array) -> Array:
        """(voxels, N) the predicted signal, after moving towards the minimum for these weights."""

    def prediction_variances(self) -> Array:
        """(voxels, N) those of the last `refit`, over the variance of one sample."""


def find_outliers(fit: ReweightedFit, sigma: Array | None, acquisition: Acquisition) -> Array:
    """(voxels, N) which samples to leave out.

    Their scale is the residuals' median absolute deviation. With few volumes that is noisy, so it
    may not fall below the (voxels,) `sigma`, or without one, below the kept residuals' own.
    """
    present = np.isfinite(fit.measured)
    measured = np.where(present, fit.measured, np.float32(np.nan))
    count = present.sum(axis=1, keepdims=True)
    spare = np.where(count - fit.size >= LEAST_RESIDUALS, count - fit.size, np.nan)
    predicted = fit.refit(present)
    least = _ROUNDING * predicted.max(axis=1, keepdims=True)
    if sigma is not None:
        least = np.maximum(least, sigma[:, None])
    # Fitting shrinks residuals, and without sigma nothing guards against a median that is low.
    inflation = np.sqrt(count / spare) * (
        _widening(_MAD_EFFICIENCY * spare) if sigma is None else 1
    )

    for round_number in range(_ROUNDS + 1):
        residuals = measured - predicted
        scale = np.maximum(_robust_deviation(residuals, count) * inflation, least)
        if round_number < _ROUNDS:
            predicted = fit.refit(_weights(residuals, scale))
    kept = np.abs(residuals) < LIMIT * scale
    residuals = measured - fit.refit(kept)
    # A sample draws the fit towards itself if it is kept, and meets the fit's own error if not.
    errors = fit.prediction_variances()
    variances = np.where(kept, np.maximum(1 - errors, _LEAST_FREEDOM), 1 + errors)
    scores = residuals / np.sqrt(variances)
    if sigma is None:
        freedom = kept.sum(axis=1, keepdims=True) - fit.size
        squares = np.sum(np.where(kept, residuals, 0.0) ** 2, axis=1, keepdims=True)
        least = np.maximum(least, np.sqrt(squares / freedom) * _widening(freedom))
    scale = np.maximum(_robust_deviation(scores, count), least)
    return _without_whole_shells(np.abs(scores) > LIMIT * scale, acquisition)


def too_few_notices(volumes: int, size: int) -> list[str]:
    """A notice where a fit of `size` parameters leaves too few samples to tell outliers by."""
    if volumes - size >= LEAST_RESIDUALS:
        return []
    return [
        warning(
            f"--robust can find no outliers in only {volumes} volumes. This model needs "
            f"{size + LEAST_RESIDUALS} for that."
        )
    ]


def _robust_deviation(residuals: Array, count: Array) -> Array:
    """(voxels, 1) from the median size of the `count` residuals that are not NaN."""
    sizes = np.abs(residuals, dtype=np.float32)
    sizes.sort(axis=1)
    return _MAD_TO_DEVIATION * np.take_along_axis(sizes, count // 2, axis=1)


def _weights(residuals: Array, scale: Array) -> Array:
    """Those of Geman and McClure's loss; 0 where the residual is NaN."""
    sizes = residuals * (1 / (_LOSS_WIDTH * scale)).astype(np.float32)
    sizes = np.minimum(sizes, _DROPOUT_BIAS * sizes)
    return np.fmax(1 / (1 + sizes**2), 0.0) ** 2


def _widening(freedom: Array) -> Array:
    """Student's t over the normal deviate of the same probability, at the limit."""
    return 1 + (LIMIT**2 + 1) / (4 * freedom)


def _without_whole_shells(outliers: Array, acquisition: Acquisition) -> Array:
    """Where most of a shell or of the baselines is off, the model is at fault, not the samples."""
    for shell in acquisition.shells:
        if shell.is_baseline or len(shell.volumes) > 1:
            most = 2 * outliers[:, shell.volumes].sum(axis=1) > len(shell.volumes)
            outliers[np.ix_(most, shell.volumes)] = False
    return outliers
