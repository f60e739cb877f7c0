"""Models in which the logarithm of the signal is linear: ln S = design · coefficients."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Self

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.settings import Settings

# In µm²/ms: what is left of 0 after rounding, in a voxel of constant signal.
NO_DIFFUSION = 1e-9


class LogLinearModel(Model):
    """Coefficients are (voxels, P): ln S0, then the elements of a symmetric tensor of each rank.

    Attributes:
        ranks: those of its tensors; none if it does not describe directions.
    """

    ranks: tuple[int, ...] = ()

    @abstractmethod
    def design(self, acquisition: Acquisition) -> Array:
        """(N, P) the design matrix."""

    @abstractmethod
    def coefficients(self, maps: Mapping[str, Array]) -> Array:
        """(voxels, P − 1) all but ln S0, from the `predictors`."""

    @abstractmethod
    def to_scalars(self, coefficients: Array, settings: Settings) -> Values:
        """(voxels,) S0 and the scalar maps, from (voxels, P) coefficients."""

    @abstractmethod
    def to_maps(self, coefficients: Array, settings: Settings) -> tuple[Values, Array]:
        """(voxels, …) S0 and all maps, and the indices of the voxels with a negative diffusivity.

        Only noise can make one, so it is first set to 0 in the (voxels, P) coefficients.
        """

    def adapted_to(self, acquisition: Acquisition) -> Self:
        """The model that is fitted to this acquisition, where that differs between them."""
        return self

    def maps_for(self, settings: Settings) -> dict[str, MapInfo]:
        """`maps`, unless their meanings depend on the settings."""
        return self.maps

    def acquisition_notices(self, acquisition: Acquisition) -> list[str]:
        """What the user should know about its maps of this acquisition."""
        return []

    def predict(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> Array:
        exponent = self.coefficients(maps) @ self.design(acquisition)[:, 1:].T
        with np.errstate(over="ignore"):
            return maps[S0.name][:, None] * np.exp(exponent)
