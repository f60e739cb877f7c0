"""The apparent diffusion coefficient: ln S = ln S0 − b ADC.

Directions are averaged in the logarithm, so three orthogonal ones give the mean diffusivity.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition, b_factors
from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.core.notice import warning
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.models.log_linear import NO_DIFFUSION, LogLinearModel
from dwimaps.models.model import ANY_SHAPES, S0, Values
from dwimaps.models.settings import Settings
from dwimaps.numerics.monomials import as_matrices, multiplicities, tensor_weights

_TYPICAL = 0.8  # µm²/ms
# How far an axis's share of the weighting may be from a third. In white matter, that moves ADC
# by about a tenth.
_UNEVEN = 0.07


def isotropic_design(acquisition: Acquisition) -> Array:
    """(N, 2) for ln S0 and one diffusivity in µm²/ms."""
    return np.column_stack([np.ones(len(acquisition)), -acquisition.bvals / 1000])


class Adc(LogLinearModel):
    name = "adc"
    summary = "The apparent diffusion coefficient, by weighted linear least squares"
    equation = "ln S = ln S0 − b ADC"
    citation = (
        "Le Bihan D, Breton E, Lallemand D, Grenier P, Cabanis E, Laval-Jeantet M. "
        "Radiology 161:401 (1986)."
    )
    b_limit = 1500.0
    takes_shapes = ANY_SHAPES

    @property
    def maps(self) -> dict[str, MapInfo]:
        return {"ADC": MapInfo(DIFFUSIVITY, "Apparent diffusion coefficient, over all directions")}

    @property
    def predictors(self) -> dict[str, Any]:
        return {"ADC": None}

    def typical(self, frames: Array) -> Values:
        return {"ADC": np.full(len(frames), _TYPICAL)}

    def design(self, acquisition: Acquisition) -> Array:
        return isotropic_design(acquisition)

    def coefficients(self, maps: Mapping[str, Array]) -> Array:
        return maps["ADC"][:, None]

    def predict_felt(
        self, acquisition: Acquisition, maps: Mapping[str, Array], gradient_maps: Array
    ) -> Array:
        b = acquisition.bvals / 1000 * b_factors(acquisition, gradient_maps)
        return maps[S0.name][:, None] * np.exp(-b * maps["ADC"][:, None])

    def to_scalars(self, coefficients: Array, settings: Settings) -> Values:
        return {S0.name: np.exp(coefficients[:, 0]), "ADC": coefficients[:, 1].copy()}

    def to_maps(self, coefficients: Array, settings: Settings) -> tuple[Values, Array]:
        negative = np.flatnonzero(coefficients[:, 1] < NO_DIFFUSION)
        coefficients[negative, 1] = 0.0
        return self.to_scalars(coefficients, settings), negative

    def acquisition_notices(self, acquisition: Acquisition) -> list[str]:
        if acquisition.bvecs is None:
            return []
        weighting = as_matrices(acquisition.bvals @ tensor_weights(acquisition) / multiplicities(2))
        shares = np.linalg.eigvalsh(weighting) / np.trace(weighting)
        if np.abs(shares - 1 / 3).max() <= _UNEVEN:
            return []
        return [
            warning(
                "ADC is not the mean diffusivity here, and depends on how fibres lie. The "
                "gradients do not weight three orthogonal axes equally."
            )
        ]
