"""The noise in one voxel's decay curve, estimated so that a corrupted volume does not sway it."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.estimators.samples import Samples
from dwimaps.numerics.quantiles import row_medians

_MEDIAN_TO_SIGMA = 1.4826
_OUTLIER = 3.5
_LEAST_SPARE = 6


def roughness(b: Array, samples: Samples) -> Array:
    """(voxels,) sigma without a fit, from how far each shell lies off its neighbours' line."""
    signal = samples.measured.astype(np.float64) / samples.gain
    left = (b[2:] - b[1:-1]) / np.maximum(b[2:] - b[:-2], 1e-12)
    shares = (left, -1.0, 1 - left)
    parts = (slice(None, -2), slice(1, -1), slice(2, None))
    offsets = sum(share * signal[:, part] for share, part in zip(shares, parts, strict=True))
    variances = 1 / (samples.weight * samples.gain**2)
    spreads = sum(share**2 * variances[:, part] for share, part in zip(shares, parts, strict=True))
    return _MEDIAN_TO_SIGMA * row_medians(np.abs(offsets) / np.sqrt(spreads))


def scatter_about_fit(scores: Array, parameters: int, scatter: Array, repeats: Array) -> Array:
    """(voxels,) sigma from (voxels, shells) residuals in units of one sample's noise.

    `scatter` and `repeats` are the repeated baselines' sum of squares and degrees of freedom.
    Outliers are set aside only where enough shells are to spare to know them.
    """
    finite = np.isfinite(scores)
    count = finite.sum(axis=1)
    spare = np.maximum(count - parameters, 1)
    rough = _MEDIAN_TO_SIGMA * row_medians(np.abs(scores)) * np.sqrt(count / spare)
    kept = finite & (
        (np.abs(scores) <= _OUTLIER * rough[:, None]) | (spare < _LEAST_SPARE)[:, None]
    )
    squares = np.where(kept, scores**2, 0.0).sum(axis=1)
    # Bounds and priors hold about one parameter back, so it uses up no residual.
    freedom = np.maximum(kept.sum(axis=1) - parameters + 1, 1)
    return np.sqrt((squares + scatter) / (freedom + repeats))
