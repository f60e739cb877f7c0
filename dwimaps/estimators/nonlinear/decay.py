"""Models of the signal against b alone, fitted to the shells' means."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.estimators.estimator import Fit
from dwimaps.estimators.linear.log_linear import LogLinear
from dwimaps.estimators.linear.reweighting import linear_outliers, shells_design
from dwimaps.estimators.nonlinear.least_squares import LeastSquares
from dwimaps.estimators.nonlinear.packing import Packed
from dwimaps.estimators.nonlinear.problem import Problem
from dwimaps.estimators.nonlinear.reweighting import ReweightedFormula
from dwimaps.estimators.outliers import find_outliers
from dwimaps.estimators.samples import Chunk, Samples
from dwimaps.estimators.shell_means import ShellMeans, is_short_of_residuals
from dwimaps.estimators.uncertainty import noise_variance
from dwimaps.models.formula import DecayModel, FormulaModel
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.numerics.rician import without_floor


class DecayLeastSquares(LeastSquares):
    """Least squares on means weighted by their counts, which is least squares on the samples.

    A mean of magnitudes is not Rician, so that likelihood is summed over the single samples.
    """

    fitted_to: str | None = "shell means"

    def __init__(self, model: FormulaModel, acquisition: Acquisition, settings: Settings) -> None:
        self.means = ShellMeans(acquisition, settings.along, model.has_any_fibres)
        self.singly = settings.is_rician
        fitted = self.means.singly if self.singly else self.means.averaged
        super().__init__(model, acquisition, settings, fitted)
        self.volumes = self.means.volumes
        self.notices += self.means.notices
        self.correct_non_linearity()

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, DecayModel)

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        size = len(model.parameters)
        return settings.uncertainty and is_short_of_residuals(acquisition, settings.along, size)

    def screen(self, chunk: Chunk) -> None:
        self.means.screen(chunk, self.model.requirements.b_values)

    def samples_of(self, chunk: Chunk) -> Samples:
        means = self.means(chunk)
        return means.volumes if self.singly else means.shells

    def fit(self, chunk: Chunk) -> Fit:
        fit, means = super().fit(chunk), self.means(chunk)
        if not self.singly:
            fit.squares = fit.squares + means.scatter.sum(axis=1)
        fit.count, fit.offered = means.used, means.offered
        return fit

    def find_outliers(self, chunk: Chunk) -> Array:
        """The model knows nothing of anisotropy, so where a scan shows that, it is not asked."""
        singly, samples = self.means.singly, self.means(chunk).volumes
        found = np.zeros(chunk.samples.measured.shape, bool)
        if isinstance(self._of_samples, LogLinear):
            found[:, self.volumes] = linear_outliers(self._of_samples, samples, singly)
        else:
            values = self.solve(chunk, self.samples_of(chunk)).values
            fit = ReweightedFormula(self._of_samples, samples, values, chunk.gradient_maps)
            found[:, self.volumes] = find_outliers(fit, samples.sigma, singly)
        return found

    @cached_property
    def _of_samples(self) -> LogLinear | Problem:
        """What describes the single samples."""
        if (design := shells_design(self.means.singly)) is not None:
            return LogLinear(design)
        return Problem(
            self.model, self.means.singly, self.search.limits, (), deviates=self.settings.deviates
        )

    def variance(self, chunk: Chunk, packed: Packed, squares: Array) -> Array:
        if packed.sigma is not None:
            return packed.sigma**2
        extra_squares, extra_count = self.means.repeats(chunk)
        return noise_variance(
            squares + extra_squares, packed.used - self.n_parameters + extra_count
        )


class FloorCorrectedLeastSquares(DecayLeastSquares):
    """Allows for Rician noise by taking its floor out of the shells' means.

    That suits a cost that is no likelihood, and shells whose samples differ by their anisotropy.
    """

    def __init__(
        self,
        model: FormulaModel,
        acquisition: Acquisition,
        settings: Settings,
        held: dict[str, float] | None = None,
    ) -> None:
        """`held` are parameters to fix besides the user's."""
        inner = replace(settings, noise="gaussian", fix={**(held or {}), **settings.fix})
        super().__init__(model, acquisition, inner)
        self.settings = settings

    def samples_of(self, chunk: Chunk) -> Samples:
        shells = self.means(chunk).shells
        if not self.settings.is_rician or shells.sigma is None:
            return shells
        corrected = without_floor(shells.measured, shells.sigma[:, None]).astype(np.float32)
        return chunk.shared((shells, "floor"), lambda: replace(shells, measured=corrected))
