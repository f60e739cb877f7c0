"""A quick log-linear tensor for each voxel, from which non-linear searches start."""

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.estimators.linear.gradient_maps import for_true_gradients, substitutions
from dwimaps.estimators.linear.log_linear import LogLinear
from dwimaps.estimators.samples import Samples
from dwimaps.models.adc import isotropic_design
from dwimaps.models.dti import tensor_design
from dwimaps.models.requirements import spans
from dwimaps.models.starting import InitialTensor
from dwimaps.numerics.eigen import decompose

_FALLBACK_DIFFUSIVITY = 1.0
_CLEAR_AXIS = 0.85  # the second eigenvalue over the first


class InitialTensorFit:
    """The weighted linear tensor, or one isotropic diffusivity where directions are too few."""

    def __init__(self, acquisition: Acquisition) -> None:
        self._isotropic = not spans(acquisition, 2)
        design = isotropic_design if self._isotropic else tensor_design
        self._fit = LogLinear(design(acquisition))

    def __call__(self, samples: Samples, gradient_maps: Array | None = None) -> InitialTensor:
        """`gradient_maps` are (voxels, 3, 3) matrices I + L, where the gradients are not linear."""
        fit = self._fit.fit(samples)
        if gradient_maps is not None and not self._isotropic:
            fit = for_true_gradients(fit, substitutions(gradient_maps, (2,)))
        coefficients = fit.coefficients
        tensors = coefficients[:, 1:]
        identity = np.array([1.0, 1, 1, 0, 0, 0])
        if self._isotropic:
            tensors = tensors * identity
        found = np.isfinite(coefficients.sum(axis=1))
        tensors = np.where(found[:, None], tensors, _FALLBACK_DIFFUSIVITY * identity)
        eigenvalues, frames = decompose(tensors)
        clear = eigenvalues[:, 1] < _CLEAR_AXIS * eigenvalues[:, 0]
        with np.errstate(over="ignore"):
            s0 = np.exp(coefficients[:, 0])
        return InitialTensor(s0, eigenvalues, frames, found, frames[:, 0] * clear[:, None])
