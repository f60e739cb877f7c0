"""Weighted least squares for qti, on the single samples or on the shells' means."""

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import Notice, note, warning
from dwimaps.estimators.estimator import Fit
from dwimaps.estimators.linear.covariance_constraint import constrain_covariance
from dwimaps.estimators.linear.log_linear import LinearFit
from dwimaps.estimators.linear.weighted import WeightedLinear
from dwimaps.estimators.samples import Chunk
from dwimaps.models.model import Model
from dwimaps.models.qti import COVARIANCES, Qti
from dwimaps.models.requirements import spans
from dwimaps.models.settings import Settings
from dwimaps.models.tensor_maps import TENSOR_MAPS
from dwimaps.numerics.rician import unbiased_signal


class WeightedCovariance(WeightedLinear):
    """It fits as many of the covariance's elements as the scan determines."""

    model: Qti

    def __init__(self, model: Qti, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, settings)
        if not self.model.is_powder:
            return
        if settings.robust:
            raise InputError(
                "This scan has too few directions for qti to tell an outlier from anisotropy. "
                "Leave out --robust, and give bad volumes to --exclude."
            )
        self.undetermined = (*(name for name in TENSOR_MAPS if name != "MD"), *COVARIANCES)
        self.notices.append(_powder_notice(acquisition))

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, Qti)

    @classmethod
    def needs_sigma(cls, model: Qti, acquisition: Acquisition, settings: Settings) -> bool:
        own = model.adapted_to(acquisition)
        is_short = super().needs_sigma(own, acquisition, settings)
        return is_short or (settings.uncertainty and own.is_powder)

    def fit(self, chunk: Chunk) -> Fit:
        return super().fit(self._averaged(chunk) if self.model.is_powder else chunk)

    @property
    def allows_for_floor(self) -> bool:
        return super().allows_for_floor and not self.model.is_powder

    def _averaged(self, chunk: Chunk) -> Chunk:
        """With each sample replaced by its shell's mean, which so counts once for each of them."""
        samples = chunk.samples.measured.copy()
        if self.settings.is_rician and chunk.samples.sigma is not None:
            samples = unbiased_signal(samples, chunk.samples.sigma[:, None])
        for shell in self.acquisition.shells:
            own = samples[:, shell.volumes]
            known = np.isfinite(own)
            means = np.where(known, own, 0).sum(axis=1) / known.sum(axis=1)
            samples[:, shell.volumes] = np.where(known, means[:, None], np.nan)
        return Chunk(samples, chunk.samples.sigma, self.acquisition)


def _powder_notice(acquisition: Acquisition) -> Notice:
    shells = (acquisition[shell.volumes] for shell in acquisition.shells if not shell.is_baseline)
    if acquisition.bvecs is not None and not any(spans(shell, 2) for shell in shells):
        return warning(
            "qti is fitted to the shells' means, which depend on how the fibres lie, since each "
            "shell has too few directions to cover the sphere.",
            "Read its maps only in tissue whose fibres point every way.",
        )
    return note(
        "The scan has too few directions for the whole covariance, so qti is fitted to the "
        "shells' means. Those give MD, uFA and the kurtoses"
        + ("." if acquisition.bvecs is None else "; for FA, add -m dti.")
    )


class ConstrainedCovariance(WeightedCovariance):
    """µFA stays between FA and 1, and neither kurtosis is negative."""

    method = "constrained"
    wants_factors = True

    def constrain(self, linear: LinearFit) -> Array | int:
        return constrain_covariance(linear.coefficients, linear.factors, self.model.readouts)
