"""Diffusion and kurtosis tensors: ln S = ln S0 − b D(g) + b² MD² W(g)/6 (Jensen et al. 2005)."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dwimaps.core.acquisition import Acquisition, is_linear
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.core.b_tensors import LINEAR
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.models.dti import TENSOR, Dti, tensor_design
from dwimaps.models.kurtosis.maps import kurtosis_scalars
from dwimaps.models.model import ONE_SHAPE, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.shell_choice import ALONG_NEEDS_LINEAR
from dwimaps.models.tensor_maps import TENSOR_MAPS, tensor_scalars
from dwimaps.numerics.monomials import ELEMENTS, monomials

QUARTIC = slice(7, 22)
ALONG = {"mean": ("MD", "MK"), "parallel": ("AD", "AK"), "perpendicular": ("RD", "RK")}
_TYPICAL_KURTOSIS = 0.8
_RANK_TOLERANCE = 1e-5


class Dki(Dti):
    """Under the one `shape` s of b-tensor, the apparent diffusivity along g is s D(g) + (1 − s) MD.

    The kurtoses are relative to that. The tensor's maps are those of D itself, for any shape.
    """

    name = "dki"
    summary = "The diffusion and kurtosis tensors"
    equation = "ln S = ln S0 − b D(g) + b² MD² W(g) / 6"
    citation = "Jensen JH, Helpern JA, Ramani A, Lu H, Kaczynski K. Magn Reson Med 53:1432 (2005)."
    requirements = Requirements(3, tensor_rank=4)
    options = frozenset({"along"})
    ranks = (2, 4)
    b_limit = 3000.0
    takes_shapes = ONE_SHAPE
    corrects_any_shape = False

    def __init__(self, shape: float = LINEAR) -> None:
        self.shape = shape

    def adapted_to(self, acquisition: Acquisition) -> Self:
        return type(self)(float(acquisition.b_delta[~acquisition.baselines].mean()))

    @property
    def maps(self) -> dict[str, MapInfo]:
        return TENSOR_MAPS | {
            "MK": MapInfo("", "Mean kurtosis: the apparent kurtosis averaged over directions"),
            "AK": MapInfo("", "Axial kurtosis, along V1"),
            "RK": MapInfo("", "Radial kurtosis: the mean over the directions across V1"),
            "MKT": MapInfo("", "Mean of the kurtosis tensor"),
            "KFA": MapInfo("", "Kurtosis fractional anisotropy"),
            "kurtosis_tensor": MapInfo("", f"W in world coordinates: {' '.join(ELEMENTS[4])}", 15),
            **apparent_maps("mean"),
        }

    @property
    def predictors(self) -> dict[str, Any]:
        return {"tensor": None, "kurtosis_tensor": None}

    def typical(self, frames: Array) -> Values:
        tensors, directions = super().typical(frames)["tensor"], spiral_directions(30)
        relative = monomials(directions, 2) @ tensors.T / tensors[:, :3].mean(axis=1)
        # W(n) in proportion to D(n): the kurtosis is highest across the fibres, as in tissue.
        kurtosis = np.linalg.lstsq(monomials(directions, 4), _TYPICAL_KURTOSIS * relative)[0]
        return {"tensor": tensors, "kurtosis_tensor": kurtosis.T}

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        if missing := super().lacks(acquisition, settings):
            return missing
        if settings.along not in (None, "mean") and not is_linear(acquisition):
            return ALONG_NEEDS_LINEAR
        design = self.design(acquisition)
        strengths = np.linalg.svd(design / np.linalg.norm(design, axis=0), compute_uv=False)
        if len(design) < design.shape[1] or strengths[-1] < _RANK_TOLERANCE * strengths[0]:
            return "needs 22 independent volumes, with six or more directions in each of two shells"
        return None

    def design(self, acquisition: Acquisition) -> Array:
        assert acquisition.bvecs is not None
        b = acquisition.bvals[:, None] / 1000
        return np.hstack([tensor_design(acquisition), b**2 / 6 * monomials(acquisition.bvecs, 4)])

    def coefficients(self, maps: Mapping[str, Array]) -> Array:
        mean = maps["tensor"][:, :3].mean(axis=1, keepdims=True)
        return np.hstack([maps["tensor"], mean**2 * maps["kurtosis_tensor"]])

    def maps_for(self, settings: Settings) -> dict[str, MapInfo]:
        return self.maps | apparent_maps(settings.along or "mean")

    def to_maps(self, coefficients: Array, settings: Settings) -> tuple[Values, Array]:
        maps, negative = super().to_maps(coefficients, settings)
        mean = np.where(maps["MD"] > 0, maps["MD"], np.nan)
        return maps | {"kurtosis_tensor": coefficients[:, QUARTIC] / mean[:, None] ** 2}, negative

    def further_scalars(
        self, coefficients: Array, eigenvalues: Array, frames: Array, settings: Settings
    ) -> Values:
        apparent = eigenvalues
        if self.shape != LINEAR:
            apparent = self.shape * eigenvalues + (1 - self.shape) * eigenvalues.mean(1)[:, None]
        maps = kurtosis_scalars(coefficients[:, QUARTIC], apparent, frames)
        along = settings.along or "mean"
        if isinstance(along, str):
            known = maps | tensor_scalars(eigenvalues)
            diffusivity, kurtosis = (known[name] for name in ALONG[along])
        else:
            direction = np.array(along)
            diffusivity = coefficients[:, TENSOR] @ monomials(direction, 2)
            kurtosis = coefficients[:, QUARTIC] @ monomials(direction, 4) / diffusivity**2
        return maps | {"D_app": diffusivity, "K_app": kurtosis}


def apparent_maps(along: Any) -> dict[str, MapInfo]:
    if isinstance(along, str):
        diffusivity, kurtosis = (f"equal to {name}" for name in ALONG[along])
    else:
        diffusivity = kurtosis = f"along ({', '.join(f'{x:.3g}' for x in along)})"
    return {
        "D_app": MapInfo(DIFFUSIVITY, f"Apparent diffusivity, {diffusivity}"),
        "K_app": MapInfo(
            "", f"Apparent kurtosis from the tensor, {kurtosis}; not that of the mean signal"
        ),
    }
