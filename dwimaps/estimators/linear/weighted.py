"""Weighted linear least squares on the log of the signal, with or without constraints."""

from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.arrays import Array
from dwimaps.core.maps import Status
from dwimaps.core.notice import warning
from dwimaps.estimators.echo_noise import widened_roots
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.linear.gradient_maps import for_true_gradients, substitutions
from dwimaps.estimators.linear.kurtosis_constraint import constrain
from dwimaps.estimators.linear.log_linear import LinearFit, LogLinear
from dwimaps.estimators.linear.reweighting import linear_outliers
from dwimaps.estimators.non_linearity import TensorCorrection, common_b_factor
from dwimaps.estimators.outliers import too_few_notices
from dwimaps.estimators.samples import Chunk, varies_in_echo_time
from dwimaps.estimators.uncertainty import (
    LEAST_RESIDUALS,
    noise_variance,
    propagate,
    rates_of_change,
    roots_of_factors,
)
from dwimaps.models.log_linear import LogLinearModel
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.settings import Settings

_RELATIVE_STEP = 1e-6


class WeightedLinear(Estimator):
    """A negative diffusivity, which only noise can make, is set to 0 and flagged."""

    model: LogLinearModel
    method = "wls"
    wants_factors = False

    def __init__(self, model: LogLinearModel, acquisition: Acquisition, settings: Settings) -> None:
        model = model.adapted_to(acquisition)
        super().__init__(model, acquisition, settings)
        self.maps = dict(model.maps_for(settings))
        self.linear = LogLinear(model.design(acquisition))
        self.n_parameters = self.linear.design.shape[1]
        self.effort = self.linear.design.size / 500 * (1 + 4 * settings.uncertainty)
        self.notices += model.acquisition_notices(acquisition)
        if not model.ranks:
            self.correct_non_linearity(TensorCorrection)
        if settings.robust:
            self.notices += too_few_notices(len(acquisition), self.n_parameters)
        if len(times := np.unique(pulse_timings(acquisition)[:, 1])) > 1:
            self.notices.append(
                warning(
                    f"Volumes of {len(times)} diffusion times (Δ from {times[0]:g} to "
                    f"{times[-1]:g} ms) are pooled in one {'tensor' if model.ranks else 'fit'}.",
                    "--diffusion-time chooses one.",
                )
            )

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, LogLinearModel)

    @classmethod
    def options(cls, model: Any) -> frozenset[str]:
        # Without a tensor, the samples along a fibre would pass for outliers.
        return model.options | {"robust"} if model.ranks else model.options

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        spare = len(acquisition) - model.design(acquisition).shape[1]
        leaves_anisotropy = acquisition.bvecs is not None and not model.ranks
        return settings.uncertainty and (spare < LEAST_RESIDUALS or leaves_anisotropy)

    @property
    def allows_for_floor(self) -> bool:
        """Whether the samples that it fits are Rician."""
        return self.settings.is_rician

    def fit(self, chunk: Chunk) -> Fit:
        floor, uncertainty = self.allows_for_floor, self.settings.uncertainty
        linear = self.linear.fit(chunk.samples, floor, uncertainty or self.wants_factors)
        to_nominal = None
        if chunk.gradient_maps is not None:
            to_nominal = self._to_nominal(chunk)
            linear = for_true_gradients(linear, to_nominal)
        status = Status.NOT_FITTED * ~np.isfinite(linear.coefficients.sum(axis=1))
        status |= self.constrain(linear)
        maps, clipped = self.model.to_maps(linear.coefficients, self.settings)
        status[clipped] |= Status.CONSTRAINED
        nominal = linear.coefficients
        if to_nominal is not None:
            nominal = np.einsum("vij,vj->vi", to_nominal, nominal)
        changed = np.flatnonzero(status & Status.CONSTRAINED)
        linear.squares[changed] = self.linear.squares(chunk.samples, changed, nominal[changed])
        # Weights from a first fit can leave the noisiest volumes free to be missed by far.
        status |= Status.NOT_CONVERGED * (linear.squares > linear.used * maps[S0.name] ** 2)
        fit = Fit(maps, linear.squares, linear.used, status)
        if uncertainty:
            roots = roots_of_factors(linear.factors, self.n_parameters)
            if varies_in_echo_time(self.acquisition):
                roots = self._with_echo_noise(chunk, roots, nominal, to_nominal)
            fit.deviations = self._deviations(chunk, linear, roots, clipped)
        return fit

    def _to_nominal(self, chunk: Chunk) -> Array:
        """(voxels, P, P) matrices that turn true coefficients into those of the nominal table."""
        assert chunk.gradient_maps is not None
        if self.model.ranks:
            return substitutions(chunk.gradient_maps, self.model.ranks)
        return np.eye(2) * common_b_factor(chunk)[:, None, None] ** np.arange(2)

    def find_outliers(self, chunk: Chunk) -> Array:
        return linear_outliers(self.linear, chunk.samples, self.acquisition)

    def constrain(self, linear: LinearFit) -> Array | int:
        """Change the coefficients in place, and return status bits."""
        return 0

    def _with_echo_noise(
        self, chunk: Chunk, roots: Array, nominal: Array, to_nominal: Array | None
    ) -> Array:
        design, samples = self.linear.design, chunk.samples
        predicted = np.exp(nominal @ design.T) * samples.gain
        rates = design.T if to_nominal is None else (design @ to_nominal).transpose(0, 2, 1)
        used = 1.0 * ((samples.measured > 0) & np.isfinite(samples.measured))
        return widened_roots(roots, predicted[:, None] * rates, predicted, used, self.acquisition)

    def _deviations(self, chunk: Chunk, linear: LinearFit, roots: Array, clipped: Array) -> Values:
        if chunk.samples.sigma is None:
            variance = noise_variance(linear.squares, linear.used - self.n_parameters)
        else:
            variance = chunk.samples.sigma**2
        variance[clipped] = np.nan
        rates = rates_of_change(
            lambda point: self.model.to_scalars(point, self.settings),
            linear.coefficients,
            roots.transpose(1, 0, 2),
            _RELATIVE_STEP / np.abs(roots).max(axis=(1, 2)),
        )
        return propagate(rates, variance)


class ConstrainedKurtosis(WeightedLinear):
    """Diffusivity stays positive, and kurtosis not negative, in every direction."""

    method = "constrained"
    wants_factors = True

    def __init__(self, model: LogLinearModel, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, settings)
        self.effort += 20

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, LogLinearModel) and model.ranks == (2, 4)

    def constrain(self, linear: LinearFit) -> Array | int:
        return constrain(linear.coefficients, linear.factors)
