"""The cumulant expansion ln S = ln S0 + C₁b + … + C_N b^N (Fieremans et al. 2008).

D_app = −C₁ and K_app = 6 C₂ / D_app².
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition, b_factors
from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.models.biexponential import FIEREMANS
from dwimaps.models.model import ONE_SHAPE, S0, Model, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.shell_choice import shortfall

HIGHEST_ORDER = 10
AUTO = "auto"
_USUAL_ORDER = 2
HIGHER = "higher_cumulants"
_HIGHEST_B: dict[int | str, float] = {1: 1500.0, 2: 3000.0}


class Cumulant(Model):
    name = "cumulant"
    summary = "Apparent diffusivity and kurtosis from a polynomial of any order in b"
    equation = "ln S = ln S0 + C₁b + … + C_N b^N, with D_app = −C₁ and K_app = 6 C₂/D_app²"
    citation = FIEREMANS
    requirements = Requirements(_USUAL_ORDER + 1)
    parameters = (S0,)
    options = frozenset({"order", "along"})
    takes_shapes = ONE_SHAPE
    diagnostics = ("order",)

    @property
    def maps(self) -> dict[str, MapInfo]:
        return cumulant_maps("the signal averaged over directions", HIGHEST_ORDER)

    @property
    def predictors(self) -> dict[str, Any]:
        return {"D_app": None, "K_app": 0.0, HIGHER: (0.0,) * (HIGHEST_ORDER - 2)}

    def typical(self, frames: Array) -> Values:
        count = len(frames)
        higher = np.zeros((count, HIGHEST_ORDER - 2))
        return {"D_app": np.full(count, 0.85), "K_app": np.full(count, 0.9), HIGHER: higher}

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        order = least_order(settings)
        missing = shortfall(acquisition, settings.along, order + 1)
        return missing and f"of order {order} {missing}"

    def highest_b(self, settings: Settings) -> float:
        return _HIGHEST_B.get(settings.order or _USUAL_ORDER, np.inf)

    def predict(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> Array:
        powers = (acquisition.bvals / 1000) ** np.arange(1, HIGHEST_ORDER + 1)[:, None]
        with np.errstate(over="ignore"):
            return maps[S0.name][:, None] * np.exp(_cumulants(maps) @ powers)

    def predict_felt(
        self, acquisition: Acquisition, maps: Mapping[str, Array], gradient_maps: Array
    ) -> Array:
        b = acquisition.bvals / 1000 * b_factors(acquisition, gradient_maps)
        slopes = np.polynomial.polynomial.polyval(b, _cumulants(maps).T[:, :, None], tensor=False)
        return maps[S0.name][:, None] * np.exp(b * slopes)


def _cumulants(maps: Mapping[str, Array]) -> Array:
    """(voxels, 10) C₁ to C₁₀."""
    second = maps["K_app"] * maps["D_app"] ** 2 / 6
    return np.column_stack([-maps["D_app"], second, maps[HIGHER]])


def least_order(settings: Settings) -> int:
    return settings.order if isinstance(settings.order, int) else _USUAL_ORDER


def cumulant_maps(signal: str, order: int) -> dict[str, MapInfo]:
    maps = {"D_app": MapInfo(DIFFUSIVITY, f"Apparent diffusivity of {signal}")}
    if order > 1:
        maps["K_app"] = MapInfo("", f"Apparent kurtosis of {signal}; not the mean kurtosis MK")
    maps["order"] = MapInfo("", "The order N of the polynomial")
    if order > 2:
        maps[HIGHER] = MapInfo("", "C₃ to C₁₀, for b in ms/µm²", HIGHEST_ORDER - 2)
    return maps
