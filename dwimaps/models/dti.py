"""The diffusion tensor: ln S = ln S0 − b gᵀ D g."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.models.log_linear import NO_DIFFUSION, LogLinearModel
from dwimaps.models.model import ANY_SHAPES, S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.tensor_maps import TENSOR_MAPS, TYPICAL_EIGENVALUES, tensor_maps, tensor_scalars
from dwimaps.numerics.eigen import compose, decompose
from dwimaps.numerics.monomials import tensor_weights

TENSOR = slice(1, 7)


def tensor_design(acquisition: Acquisition) -> Array:
    """(N, 7) for ln S0 and the tensor's six elements in µm²/ms."""
    b = acquisition.bvals[:, None] / 1000
    return np.column_stack([np.ones(len(b)), -b * tensor_weights(acquisition)])


class Dti(LogLinearModel):
    name = "dti"
    summary = "The diffusion tensor, by weighted linear least squares"
    equation = "ln S = ln S0 − b gᵀ D g"
    citation = "Basser PJ, Mattiello J, LeBihan D. Biophys J 66:259 (1994)."
    requirements = Requirements(2, tensor_rank=2)
    ranks: tuple[int, ...] = (2,)
    b_limit = 1500.0
    takes_shapes = ANY_SHAPES
    corrects_any_shape = True

    @property
    def maps(self) -> dict[str, MapInfo]:
        return TENSOR_MAPS

    @property
    def predictors(self) -> dict[str, Any]:
        return {"tensor": None}

    def typical(self, frames: Array) -> Values:
        return {"tensor": compose(np.tile(TYPICAL_EIGENVALUES, (len(frames), 1)), frames)}

    def design(self, acquisition: Acquisition) -> Array:
        return tensor_design(acquisition)

    def coefficients(self, maps: Mapping[str, Array]) -> Array:
        return maps["tensor"]

    def to_scalars(self, coefficients: Array, settings: Settings) -> Values:
        eigenvalues, frames = decompose(coefficients[:, TENSOR])
        maps = {S0.name: np.exp(coefficients[:, 0]), **tensor_scalars(eigenvalues)}
        return maps | self.further_scalars(coefficients, eigenvalues, frames, settings)

    def to_maps(self, coefficients: Array, settings: Settings) -> tuple[Values, Array]:
        eigenvalues, frames = decompose(coefficients[:, TENSOR])
        negative = np.flatnonzero(eigenvalues[:, 2] < NO_DIFFUSION)
        eigenvalues[negative] *= eigenvalues[negative] >= NO_DIFFUSION
        coefficients[negative, TENSOR] = compose(eigenvalues[negative], frames[negative])
        maps = tensor_maps(coefficients[:, TENSOR], eigenvalues, frames[:, 0])
        maps[S0.name] = np.exp(coefficients[:, 0])
        return maps | self.further_scalars(coefficients, eigenvalues, frames, settings), negative

    def further_scalars(
        self, coefficients: Array, eigenvalues: Array, frames: Array, settings: Settings
    ) -> Values:
        """The scalar maps of any higher tensor, given the diffusion tensor's eigensystem."""
        return {}
