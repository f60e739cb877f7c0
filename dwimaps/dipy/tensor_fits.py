"""Fits of the tensor models under DIPY's names.

They are DIPY's own classes, so that whatever those offer works. What scripts use most comes
straight from the maps instead, which is faster.
"""

from functools import cached_property
from typing import Any

import numpy as np
from dipy.reconst import dki, dti
from numpy.typing import ArrayLike

from dwimaps.core.arrays import Array
from dwimaps.dipy.fit import Fit
from dwimaps.numerics.eigen import decompose
from dwimaps.numerics.monomials import ELEMENTS

_DIPY_ELEMENTS = (
    *("xxxx", "yyyy", "zzzz", "xxxy", "xxxz", "xyyy", "yyyz", "xzzz", "yzzz"),
    *("xxyy", "xxzz", "yyzz", "xxyz", "xyyz", "xyzz"),
)
_DIPY_ORDER = [ELEMENTS[4].index(element) for element in _DIPY_ELEMENTS]
# DIPY keeps b × each eigenvalue at least this, and its formulas divide by the eigenvalues.
_LEAST_DECAY = 1e-6
_LEAST_KURTOSIS = -3 / 7
_MOST_KURTOSIS = 10.0


def _alias(name: str) -> Any:
    return property(lambda fit: getattr(fit, name), doc=f"DIPY's name for the map {name}.")


class TensorFit(Fit, dti.TensorFit):
    """The fit of dti or tensor."""

    fa, md, ad, rd = _alias("FA"), _alias("MD"), _alias("AD"), _alias("RD")
    color_fa, model_S0 = _alias("color_FA"), _alias("S0")

    @cached_property
    def model_params(self) -> Array:
        """(…, 12) the falling eigenvalues in mm²/s, then a matrix with their axes as columns."""
        return self._image(self._parameter_rows())

    def _parameter_rows(self) -> Array:
        eigenvalues, frames = self._eigensystem
        return np.hstack([eigenvalues, frames.transpose(0, 2, 1).reshape(-1, 9)])

    @cached_property
    def _eigensystem(self) -> tuple[Array, Array]:
        """(voxels, 3) in mm²/s, and (voxels, 3, 3) with an axis in each row."""
        eigenvalues, frames = decompose(self._rows["tensor"])
        least = _LEAST_DECAY / self._engine.acquisition.bvals.max()
        eigenvalues = np.maximum(eigenvalues / self._engine.divisors["tensor"], least)
        frames[np.isnan(eigenvalues[:, 0])] = np.nan
        return eigenvalues, frames

    def odf(self, sphere: Any) -> Array:
        """(…, vertices) the ODF, (uᵀ D⁻¹ u)^(−3/2) / (4π √det D) (Aganj et al. 2010).

        It is 0 where the voxel was not fitted, since DIPY's search for peaks stops at a NaN.
        """
        eigenvalues, frames = self._eigensystem
        scaled = frames / np.sqrt(eigenvalues)[:, :, None]
        forms = sum((scaled[:, k] @ sphere.vertices.T) ** 2 for k in range(3))
        sizes = 4 * np.pi * np.sqrt(eigenvalues.prod(axis=1, keepdims=True))
        odf = 1 / (forms * np.sqrt(forms) * sizes)
        odf[np.isnan(sizes[:, 0])] = 0
        return self._image(odf)


class FreeWaterFit(TensorFit):
    """The fit of fwdti. Its `model_params`, and all that follows from them, are the tissue's."""

    f = _alias("f_csf")


class KurtosisFit(TensorFit, dki.DiffusionKurtosisFit):
    """The fit of dki.

    As in DIPY, `mk`, `ak`, `rk` and `mkt` clip to a range, whose ends may be None. The maps MK, AK,
    RK and MKT are not clipped. DIPY's choices of algorithm are accepted; the values are exact.
    """

    @property
    def kfa(self) -> Array:
        """(…) the map KFA, but as in DIPY 0 where the kurtosis tensor's mean is not positive."""
        return np.where(self.MKT <= 0, 0.0, self.KFA)[()]

    def _parameter_rows(self) -> Array:
        return np.hstack([super()._parameter_rows(), self._rows["kurtosis_tensor"][:, _DIPY_ORDER]])

    def predict(self, gtab: Any = None, S0: ArrayLike | None = 1.0, *, step: Any = None) -> Array:
        """As `Fit.predict`, but S0 is always 1 by default, as in DIPY's kurtosis fit."""
        return super().predict(gtab, S0)

    @staticmethod
    def _clipped(name: str) -> Any:
        def kurtosis(
            self: Fit,
            min_kurtosis: float | None = _LEAST_KURTOSIS,
            max_kurtosis: float | None = _MOST_KURTOSIS,
            analytical: bool = True,
            fast: bool = True,
        ) -> Array:
            low = -np.inf if min_kurtosis is None else min_kurtosis
            high = np.inf if max_kurtosis is None else max_kurtosis
            return self._image(self._rows[name].astype(np.float64).clip(low, high))

        kurtosis.__doc__ = f"(…) the map {name}, clipped to this range."
        return kurtosis

    mk, ak, rk, mkt = _clipped("MK"), _clipped("AK"), _clipped("RK"), _clipped("MKT")
