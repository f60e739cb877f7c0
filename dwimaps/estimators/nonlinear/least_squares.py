"""From a non-linear model's best minimum to its maps, status and deviations."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.maps import Status
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.nonlinear.curvature import deviations, undetermined_maps
from dwimaps.estimators.nonlinear.packing import Packed
from dwimaps.estimators.nonlinear.problem import Problem
from dwimaps.estimators.nonlinear.reweighting import ReweightedFormula
from dwimaps.estimators.nonlinear.search import Search
from dwimaps.estimators.outliers import find_outliers, too_few_notices
from dwimaps.estimators.samples import Chunk, Samples
from dwimaps.estimators.uncertainty import LEAST_RESIDUALS, noise_variance
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.settings import Settings
from dwimaps.models.starting import Solution


class LeastSquares(Estimator):
    """Least squares, or Rician maximum likelihood, on the signal itself.

    Args:
        fitted: the acquisition of the samples that `samples_of` returns, if not the scan's.
    """

    model: FormulaModel
    method = "least-squares"
    fitted_to: str | None = "signal"

    def __init__(
        self,
        model: FormulaModel,
        acquisition: Acquisition,
        settings: Settings,
        fitted: Acquisition | None = None,
    ) -> None:
        super().__init__(model, acquisition, settings)
        self.search = Search(model, acquisition if fitted is None else fitted, settings)
        self.problem = self.least_squares = self.search.problem
        if settings.is_rician:
            turns = self.problem.state.turns
            self.least_squares = Problem(
                model,
                self.problem.acquisition,
                self.search.limits,
                turns,
                deviates=settings.deviates,
            )
        self.n_parameters = self.problem.state.size
        self.undetermined = undetermined_maps(self.problem, settings.direction)
        if settings.robust:
            self.notices += too_few_notices(len(acquisition), self.n_parameters)

    # These two need the cost kernel, which is slow to write out and which `check` never calls.
    @cached_property
    def effort(self) -> float:  # type: ignore[override]
        return self.search.effort

    @cached_property
    def identity(self) -> tuple[Any, ...]:  # type: ignore[override]
        """A user's compartment can change while its name stays."""
        kernel = self.problem.cost_kernel
        return self.model.parameters, kernel.source, kernel.table

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, FormulaModel)

    @classmethod
    def options(cls, model: Model) -> frozenset[str]:
        return model.options | {"starts", "robust"}

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        return settings.uncertainty and len(acquisition) - model.size(settings) < LEAST_RESIDUALS

    def samples_of(self, chunk: Chunk) -> Samples:
        """What the model is fitted to."""
        return chunk.samples

    def solve(self, chunk: Chunk, samples: Samples) -> Solution:
        """The parameters of each voxel."""
        return self.search.run(chunk, samples)

    def fit(self, chunk: Chunk) -> Fit:
        samples = self.samples_of(chunk)
        packed, solution = self.search.pack(chunk, samples), self.solve(chunk, samples)
        fit = Fit(
            self.model.to_maps(solution.values), solution.cost, packed.used, self._status(solution)
        )
        if self.problem is not self.least_squares:
            fit.squares = self.least_squares.cost_and_hessian(packed, solution.values)[0]
        if self.settings.is_rician and packed.sigma is not None:
            fit.deviance = solution.cost / packed.sigma**2
        if self.settings.uncertainty:
            fit.deviations = self.deviations(chunk, packed, solution.values, fit.squares)
        return fit

    def find_outliers(self, chunk: Chunk) -> Array:
        values = self.solve(chunk, chunk.samples).values
        fit = ReweightedFormula(self.least_squares, chunk.samples, values, chunk.gradient_maps)
        return find_outliers(fit, chunk.samples.sigma, self.acquisition)

    def deviations(self, chunk: Chunk, packed: Packed, values: Values, squares: Array) -> Values:
        """The standard deviation of each scalar map."""
        return deviations(self.problem, packed, values, self.variance(chunk, packed, squares))

    def variance(self, chunk: Chunk, packed: Packed, squares: Array) -> Array:
        """The noise's variance: as given, or else from each voxel's residuals."""
        if packed.sigma is not None:
            return packed.sigma**2
        return noise_variance(squares, packed.used - self.n_parameters)

    def typical_maps(self, truth: Mapping[str, Any], chunk: Chunk) -> Values:
        return self.model.to_maps(self.model.from_maps(truth))

    def precision(self, truth: Mapping[str, Any], chunk: Chunk) -> Values:
        packed = self.search.pack(chunk, self.samples_of(chunk))
        assert packed.sigma is not None
        values = self.model.from_maps(truth)
        return deviations(self.least_squares, packed, values, packed.sigma**2, at_truth=True)

    def _status(self, solution: Solution) -> Array:
        # Without signal, the other parameters mean nothing.
        fitted = np.isfinite(solution.cost) & (solution.values[S0.name] > 0)
        return (
            Status.NOT_CONVERGED * ~solution.converged
            + Status.AT_BOUND * self.problem.state.on_limits(solution.values).any(axis=1)
            + Status.CONSTRAINED * solution.held_back
            + Status.NOT_FITTED * ~fitted
        )
