"""The cumulant expansion by least squares on the logs of the shells' means, weighted by count."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.maps import Status
from dwimaps.estimators.echo_noise import through_baselines
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.linear.cumulant_order import OrderChooser
from dwimaps.estimators.non_linearity import common_b_factor
from dwimaps.estimators.samples import Chunk
from dwimaps.estimators.shell_means import ShellMeans, is_short_of_residuals
from dwimaps.estimators.uncertainty import LEAST_RESIDUALS, noise_variance
from dwimaps.models.cumulant import (
    AUTO,
    HIGHER,
    HIGHEST_ORDER,
    Cumulant,
    cumulant_maps,
    least_order,
)
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.requirements import b_value_count
from dwimaps.models.settings import Settings
from dwimaps.numerics.polynomials import PolynomialBasis
from dwimaps.numerics.rician import without_floor

_NOISE_ORDER = 7


class WeightedPolynomial(Estimator):
    """Linear in the logs of the means. A shell whose mean is not positive is left out."""

    method = "wls"

    def __init__(self, model: Cumulant, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, settings)
        if settings.bounds or settings.fix.get(S0.name, 1.0) <= 0:
            raise InputError("cumulant is linear: S0 can be fixed above 0, but cannot be bounded.")
        self.means = ShellMeans(acquisition, settings.along)
        self.volumes, self.notices = self.means.volumes, list(self.means.notices)
        self.correct_non_linearity()
        self.fixed_s0 = settings.fix.get(S0.name)
        self.least = least_order(settings)
        possible = min(HIGHEST_ORDER, b_value_count(self.means.averaged) - 1)
        self.most = possible if settings.order == AUTO else self.least
        b = self.means.averaged.bvals / 1000
        self.basis = PolynomialBasis(b, self.most, through_zero=self.fixed_s0 is not None)
        self.noise_basis = PolynomialBasis(b, max(self.least, min(possible, _NOISE_ORDER)))
        self.choose_order = OrderChooser(self.means.averaged) if self.most > self.least else None
        self.maps = cumulant_maps(self.means.description, self.most)
        self.n_parameters = self.least + (self.fixed_s0 is None)
        self.effort = 5 + len(b) * self.most / 10 + 50 * (self.most > self.least)

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, Cumulant)

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        wanted = settings.uncertainty or settings.order == AUTO
        size = 1 + least_order(settings) + (settings.order == AUTO)
        return wanted and is_short_of_residuals(acquisition, settings.along, size)

    def screen(self, chunk: Chunk) -> None:
        self.means.screen(chunk, self.least + 1)

    def fit(self, chunk: Chunk) -> Fit:
        means = self.means(chunk)
        shells = means.shells
        signal = shells.measured.astype(np.float64)
        if self.settings.is_rician and shells.sigma is not None:
            signal = without_floor(signal, shells.sigma[:, None])
        counts = np.where(signal > 0, shells.weight, 0.0)
        signal = np.where(counts > 0, signal, 1.0)
        logs = np.where(counts > 0, np.log(signal / shells.gain / (self.fixed_s0 or 1.0)), 0.0)
        fits = self.basis.fit(logs, counts)
        order = np.full(len(chunk), self.least)
        if self.choose_order or self.settings.uncertainty:
            variance = self._variance(chunk, logs, signal, counts)
        if self.choose_order:
            usable = replace(
                shells, measured=signal.astype(np.float32), weight=counts.astype(np.float32)
            )
            order = self.choose_order(chunk, usable, fits, variance)
        predicted = np.exp(fits.curves(order)) * shells.gain * (self.fixed_s0 or 1.0)
        misfit = counts * (predicted - shells.measured) ** 2 + means.scatter
        fit = Fit(
            self._to_maps(fits.coefficients(order), order),
            np.where(counts > 0, misfit, 0).sum(axis=1),
            counts.sum(axis=1),
            Status.NOT_FITTED * (fits.highest_order < self.least),
            n_parameters=order + (self.fixed_s0 is None),
            offered=means.offered,
        )
        if self.settings.uncertainty:
            variances = np.where(counts > 0, variance[:, None] / (counts * signal**2), 0.0)
            rates = [
                through_baselines(x, counts, self.means.averaged)
                for x in fits.influences(order).transpose(1, 0, 2)
            ]
            fit.deviations = _deviations(fit.maps, np.stack(rates, axis=1), variances)
        if chunk.gradient_maps is not None:
            _for_true_b(fit, common_b_factor(chunk))
        return fit

    def _variance(self, chunk: Chunk, logs: Array, signal: Array, counts: Array) -> Array:
        """(voxels,) of one sample: as given, or from the scatter about a flexible curve."""
        if chunk.samples.sigma is not None:
            return chunk.samples.sigma**2
        precisions = counts * signal**2
        fits, (scatter, repeats) = self.noise_basis.fit(logs, precisions), self.means.repeats(chunk)
        spare = (counts > 0).sum(axis=1) - 1 + repeats.astype(int)
        order = np.clip(np.minimum(spare - LEAST_RESIDUALS, fits.highest_order), self.least, None)
        squares = (precisions * (fits.curves(order) - logs) ** 2).sum(axis=1)
        return noise_variance(squares + scatter, spare - order)

    def _to_maps(self, coefficients: Array, order: Array) -> Values:
        padded = np.pad(coefficients, ((0, 0), (0, HIGHEST_ORDER - self.most)))
        return {
            S0.name: np.exp(padded[:, 0]) * (self.fixed_s0 or 1.0),
            "D_app": -padded[:, 1],
            "K_app": 6 * padded[:, 2] / padded[:, 1] ** 2,
            "order": order,
            HIGHER: padded[:, 3:],
        }


def _for_true_b(fit: Fit, factors: Array) -> None:
    """Convert a fit in place to b-values that are (voxels,) factors higher. K_app stays."""
    fit.maps["D_app"] /= factors
    fit.maps[HIGHER] /= factors[:, None] ** np.arange(3, HIGHEST_ORDER + 1)
    if fit.deviations:
        fit.deviations["D_app"] /= factors


def _deviations(maps: Values, influences: Array, variances: Array) -> Values:
    diffusivity, kurtosis = maps["D_app"][:, None], maps["K_app"][:, None]
    rates = {
        S0.name: maps[S0.name][:, None] * influences[:, 0],
        "D_app": influences[:, 1],
        "K_app": 6 * influences[:, 2] / diffusivity**2
        + 2 * kurtosis / diffusivity * influences[:, 1],
    }
    spreads = {name: np.sqrt((rate**2 * variances).sum(axis=1)) for name, rate in rates.items()}
    return {name: np.where(spread > 0, spread, np.nan) for name, spread in spreads.items()}
