"""q-space trajectory imaging (Westin et al., NeuroImage 2016): ln S = ln S0 − B:D + ½ (B⊗B):C.

D is the mean of a voxel's microscopic tensors, and C their covariance. For a b-tensor of the shape
s and the axis u,

    (B⊗B):C = b² [s² Q(u) + ⅔ s (1 − s) A(u) + (1 − s)² tr A / 9]

where Q(u) is the variance of the diffusivity along u, and A the covariance of a tensor with its
trace. Their 15 and 6 elements are the 21 of C.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dwimaps.core.acquisition import Acquisition, encoding_shapes
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import name_shape
from dwimaps.core.maps import MapInfo
from dwimaps.models.dti import TENSOR, Dti, tensor_design
from dwimaps.models.model import Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.tensor_maps import TENSOR_MAPS
from dwimaps.numerics.monomials import ELEMENTS, monomials

ALONG, WITH_TRACE, SIZE = slice(7, 22), slice(22, 28), 28
COVARIANCES = ("covariance_along", "covariance_trace")
_UNIT = "µm⁴/ms²"
_RANK_TOLERANCE = 1e-3
_TYPICAL_VARIANCES = (0.08, 0.25)  # of the tensors' sizes and of their shapes, in µm⁴/ms²
# The isotropic tensors of ranks 2 and 4 that are 1 along any direction, and a quartic's mean.
_ROUND = np.array([1.0, 1, 1, 0, 0, 0])
_ROUND_QUARTIC = np.repeat([1.0, 0, 1 / 3, 0], [3, 6, 3, 3])
_MEAN_OF_QUARTIC = np.repeat([0.2, 0, 0.4, 0], [3, 6, 3, 3])


def _full_design(acquisition: Acquisition) -> Array:
    """(N, 28) for ln S0, D, Q and A. A scan without directions holds the shells' means."""
    b, s = acquisition.bvals[:, None] / 1000, acquisition.b_delta[:, None]
    if acquisition.bvecs is None:
        first = np.hstack([np.ones_like(b), -b * _ROUND / 3])
        quartic, quadratic = _MEAN_OF_QUARTIC, _ROUND / 3
    else:
        first = tensor_design(acquisition)
        quartic, quadratic = (monomials(acquisition.bvecs, rank) for rank in (4, 2))
    with_trace = 2 / 3 * s * (1 - s) * quadratic + (1 - s) ** 2 / 9 * _ROUND
    return np.hstack([first, b**2 / 2 * s**2 * quartic, b**2 / 2 * with_trace])


def _expansions() -> tuple[Array, ...]:
    """(28, P) to all the unknowns: from themselves, from those with a round A, and a powder's."""
    whole, powder = np.eye(SIZE), np.zeros((SIZE, 4))
    powder[0, 0], powder[TENSOR, 1] = 1, _ROUND
    powder[ALONG, 2], powder[WITH_TRACE, 3] = _ROUND_QUARTIC, _ROUND
    return whole, np.hstack([whole[:, : ALONG.stop], powder[:, 3:]]), powder


def _variance_readouts() -> Array:
    """(2, 28) from the coefficients to C:E_bulk and C:E_shear."""
    bulk, along = np.zeros((2, SIZE))
    bulk[WITH_TRACE], along[ALONG] = _ROUND / 9, _MEAN_OF_QUARTIC
    return np.array([bulk, 2.5 * (along - bulk)])


_WHOLE, _ROUND_TRACE, _POWDER = _expansions()
_VARIANCES = _variance_readouts()


def _is_determined(design: Array) -> bool:
    lengths = np.linalg.norm(design, axis=0)
    if len(design) < design.shape[1] or not lengths.all():
        return False
    strengths = np.linalg.svd(design / lengths, compute_uv=False)
    return bool(strengths[-1] > _RANK_TOLERANCE * strengths[0])


class Qti(Dti):
    """Its coefficients are those of `expansion`, the (28, P) matrix that turns them into all 28."""

    name = "qti"
    summary = "Microscopic anisotropy and two kinds of kurtosis, from b-tensors of several shapes"
    equation = "ln S = ln S0 − B:D + ½ (B⊗B):C"
    citation = "Westin CF, Knutsson H, Pasternak O, et al. NeuroImage 135:345 (2016)."
    requirements = Requirements(3, shapes=2)
    ranks = (2, 4, 2)
    b_limit = 3000.0
    corrects_any_shape = False

    def __init__(self, expansion: Array = _WHOLE) -> None:
        self.expansion = expansion

    def adapted_to(self, acquisition: Acquisition) -> Self:
        """With as many coefficients as the acquisition determines. Every scalar map needs 23."""
        design = _full_design(acquisition)
        determined = (x for x in (_WHOLE, _ROUND_TRACE) if _is_determined(design @ x))
        return type(self)(next(determined, _POWDER))

    @property
    def is_powder(self) -> bool:
        """Whether it describes only the shells' means."""
        return self.expansion.shape == _POWDER.shape

    @property
    def readouts(self) -> Array:
        """(8, P) from its coefficients to D's six elements, C:E_bulk and C:E_shear."""
        return np.vstack([self.expansion[TENSOR], _VARIANCES @ self.expansion])

    @property
    def maps(self) -> dict[str, MapInfo]:
        along, trace = (f"in world coordinates: {' '.join(ELEMENTS[rank])}" for rank in (4, 2))
        return {
            "uFA": MapInfo("", "Microscopic fractional anisotropy, however the fibres lie"),
            "MK_iso": MapInfo("", "Isotropic kurtosis, from the spread of mean diffusivities"),
            "MK_aniso": MapInfo("", "Anisotropic kurtosis, from microscopic anisotropy"),
            **TENSOR_MAPS,
            COVARIANCES[0]: MapInfo(
                _UNIT, f"Variance of the diffusivity by direction, {along}", 15
            ),
            COVARIANCES[1]: MapInfo(_UNIT, f"Covariance of a tensor with its trace, {trace}", 6),
        }

    @property
    def predictors(self) -> dict[str, Any]:
        return dict.fromkeys(("tensor", *COVARIANCES))

    def typical(self, frames: Array) -> Values:
        bulk, shear = _TYPICAL_VARIANCES
        covariances = (bulk + 0.4 * shear) * _ROUND_QUARTIC, 3 * bulk * _ROUND
        tiled = (np.tile(values, (len(frames), 1)) for values in covariances)
        return super().typical(frames) | dict(zip(COVARIANCES, tiled, strict=True))

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        if missing := super().lacks(acquisition, settings):
            return missing
        if not _is_determined(_full_design(acquisition) @ _POWDER):
            names = " and ".join(map(name_shape, encoding_shapes(acquisition)))
            return f"needs more b-values to tell its two kurtoses apart by {names} volumes"
        return None

    def design(self, acquisition: Acquisition) -> Array:
        return _full_design(acquisition) @ self.expansion

    def predict(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> Array:
        # The maps hold all the elements, however few were fitted.
        return Dti.predict(Qti(), acquisition, maps)

    def coefficients(self, maps: Mapping[str, Array]) -> Array:
        return np.hstack([maps[name] for name in self.predictors])

    def to_scalars(self, coefficients: Array, settings: Settings) -> Values:
        return super().to_scalars(coefficients @ self.expansion.T, settings)

    def to_maps(self, coefficients: Array, settings: Settings) -> tuple[Values, Array]:
        whole = coefficients @ self.expansion.T
        maps, negative = super().to_maps(whole, settings)
        coefficients[negative] = whole[negative] @ np.linalg.pinv(self.expansion).T
        return maps | {
            COVARIANCES[0]: whole[:, ALONG],
            COVARIANCES[1]: whole[:, WITH_TRACE],
        }, negative

    def further_scalars(
        self, coefficients: Array, eigenvalues: Array, frames: Array, settings: Settings
    ) -> Values:
        """Where noise makes the anisotropic kurtosis negative, µFA is 0."""
        bulk, shear = _VARIANCES @ coefficients.T
        square, shear = eigenvalues.mean(axis=1) ** 2, shear + eigenvalues.var(axis=1)
        whole = shear + bulk + square
        anisotropy = np.where((shear > 0) & (whole > 0), 1.5 * shear / whole, 0 * shear)
        square[square == 0] = np.nan
        return {
            "uFA": np.sqrt(anisotropy),
            "MK_iso": 3 * bulk / square,
            "MK_aniso": 1.2 * shear / square,
        }
