"""Outliers from the linear model of a scan that the posterior's features rest on."""

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.estimators.outliers import LIMIT, find_outliers
from dwimaps.estimators.posterior.features import Features
from dwimaps.estimators.samples import Chunk

_ROUNDS = 3
_BRIGHT = 8.0  # times the scatter, from which a drop to half is nearly always found
_FEWEST_BRIGHT = 10
_MOST_DROPS = 0.25  # of a voxel's samples


def outliers_of(features: Features, chunk: Chunk, acquisition: Acquisition) -> tuple[Array, Array]:
    """(voxels, N) which samples lie far from any signal that the prior could give, and how much
    each of the others is expected to have lost to dropouts that are too faint to be found."""
    assert chunk.samples.sigma is not None and chunk.floor is not None
    fit = _ImputedFit(features, chunk)
    outliers = find_outliers(fit, chunk.samples.sigma, acquisition)
    scatter, floor = (x[:, None].astype(np.float32) for x in (chunk.samples.sigma, chunk.floor))
    return outliers, _hidden_loss(fit.measured, fit.predicted, outliers, scatter, floor)


def _hidden_loss(
    measured: Array, predicted: Array, outliers: Array, scatter: Array, floor: Array
) -> Array:
    """Leaving out only the bright dropouts would lower the faint shells against the others.

    A voxel's bright samples show how often and how deeply its signal drops. A drop of d times the
    scatter then hides with a mean loss of d Φ(limit − d) − φ(limit − d).
    """
    from scipy.special import ndtr

    is_bright = (predicted > _BRIGHT * scatter) & np.isfinite(measured)
    losses = np.where(outliers & is_bright, 1 - measured / predicted, 0)
    drops, rises = np.sum(losses > 0, axis=1), np.sum(losses < 0, axis=1)
    bright, loss = is_bright.sum(axis=1), np.zeros_like(predicted)
    # Noise alone makes as many rises as drops.
    rows = np.flatnonzero((drops != rises) & (bright >= _FEWEST_BRIGHT))
    rate = ((drops - rises)[rows] / bright[rows])[:, None]
    depth = np.minimum(np.abs(losses[rows]).sum(axis=1) / (drops + rises)[rows], 1)[:, None]
    level = np.maximum(predicted[rows], floor[rows])
    dropped = np.sqrt((level**2 - floor[rows] ** 2) * (1 - depth) ** 2 + floor[rows] ** 2)
    size = (level - dropped) / scatter[rows]
    hidden = size * ndtr(LIMIT - size) - np.exp(-((LIMIT - size) ** 2) / 2) / np.sqrt(2 * np.pi)
    loss[rows] = np.clip(rate, -_MOST_DROPS, _MOST_DROPS) * scatter[rows] * np.maximum(hidden, 0)
    return loss


class _ImputedFit:
    """A weighted fit by filling in: a sample of weight w is replaced by w of itself and 1 − w of
    its fitted value. That converges on the weighted fit, and one matrix serves all voxels."""

    def __init__(self, features: Features, chunk: Chunk) -> None:
        self.measured, gain = chunk.samples.measured, chunk.samples.gain
        self._filter, self._design = features.filter.astype("f4"), features.design.T.astype("f4")
        self._leverage = np.sum(features.filter * features.design, axis=1).astype("f4")
        self.size = round(float(self._leverage.sum()))
        reference = np.sort(self.measured[:, features.reference], axis=1)
        middle = np.isfinite(reference).sum(axis=1, keepdims=True) // 2
        self._scale = np.take_along_axis(reference, middle, axis=1) * gain
        self._mean = features.mean
        self._departures = np.nan_to_num(
            self.measured / self._scale - self._mean, posinf=0, neginf=0
        )
        self._fitted = self._departures @ self._filter @ self._design

    def refit(self, weights: Array) -> Array:
        self._weights = weights.astype(np.float32)
        for _ in range(_ROUNDS):
            filled = self._fitted + self._weights * (self._departures - self._fitted)
            self._fitted = filled @ self._filter @ self._design
        return self.predicted

    @property
    def predicted(self) -> Array:
        return (self._mean + self._fitted) * self._scale

    def prediction_variances(self) -> Array:
        return self._leverage / (1 - (1 - self._weights) * np.minimum(self._leverage, 0.9))
