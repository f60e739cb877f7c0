"""Least squares on the shells' spherical means, over all pulse timings."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.b_tensors import SPHERICAL
from dwimaps.core.notice import warning
from dwimaps.estimators.estimator import Fit
from dwimaps.estimators.nonlinear.decay import FloorCorrectedLeastSquares
from dwimaps.estimators.samples import Chunk, Samples
from dwimaps.models.any_fibres import AnyFibres
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.numerics.rician import unbiased_signal

_LEAST_DIRECTIONS = 6


class SphericalMeanLeastSquares(FloorCorrectedLeastSquares):
    """The residuals are those of the means, since the scatter in a shell is its anisotropy."""

    def __init__(self, model: FormulaModel, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, settings)
        sparse = [
            shell
            for shell in acquisition.shells
            if shell.b > 500
            and shell.b_delta != SPHERICAL
            and len(shell.volumes) < _LEAST_DIRECTIONS
        ]
        if sparse and acquisition.bvecs is not None:
            self.notices.append(
                warning(
                    f"Use --method posterior: {len(sparse)} of this scan's shells have under "
                    f"{_LEAST_DIRECTIONS} directions. Their means depend on how the fibres lie, "
                    "which least squares does not allow for."
                )
            )

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, AnyFibres)

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        return settings.uncertainty

    def samples_of(self, chunk: Chunk) -> Samples:
        """Along the fibres samples may lie on the floor, while their shell's mean is above it."""
        shells = self.means(chunk).shells
        if not self.settings.is_rician or shells.sigma is None:
            return shells
        return chunk.shared((shells, "floor of samples"), lambda: self._without_floor(chunk))

    def _without_floor(self, chunk: Chunk) -> Samples:
        shells = self.means(chunk).shells
        assert shells.sigma is not None
        samples = unbiased_signal(chunk.samples.measured, shells.sigma[:, None])
        corrected = Chunk(samples, shells.sigma, self.acquisition)
        return replace(shells, measured=self.means(corrected).shells.measured)

    def fit(self, chunk: Chunk) -> Fit:
        fit = super().fit(chunk)
        # The BIC stays that of the single samples, like other models' of the shells' means.
        deviance = fit.count * np.log(np.maximum(fit.squares / fit.count, np.finfo(float).tiny))
        squares = np.maximum(fit.squares - self.means(chunk).scatter.sum(axis=1), 0)
        return replace(fit, squares=squares, deviance=deviance)
