"""Gradient non-linearity for the fits that average over directions.

Where the table says g, a voxel feels A g. The part of A that scales all gradients alike scales b,
which a fit allows for exactly. The rest makes each shell an ellipsoid, whose mean depends on how
the fibres lie. So each sample is first moved onto the sphere, along a smooth function of the
gradient through all the voxel's samples: a ridge regression on the signals of many tensors.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, b_factors
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.estimators.initial_tensor import InitialTensorFit
from dwimaps.estimators.samples import Chunk
from dwimaps.models.requirements import spans

_ZEPPELINS, _BALLS = 900, 600
_ALONG, _ISOTROPIC = (0.1, 3.5), (0.01, 100.0)  # µm²/ms; flowing blood is the fastest
_SQUASH = 0.15  # the sd of the gradients' errors under which the balls are seen
_RIDGE = 0.002  # small, since the moves are short and so carry little of the noise
_FILLING_ROUNDS = 3
_LEAST_KEPT = 0.25  # of a positive sample, which logarithms and Rician noise need to stay so
_PAIRS = tuple(combinations_with_replacement(range(3), 2))


class _Regression(NamedTuple):
    """(N, R) from samples to R components; (R, N) back; and (9, R, N) their Taylor terms."""

    to_components: Array
    to_samples: Array
    terms: Array


class NonLinearityCorrection:
    """Turns the samples of one acquisition into those of gradients that err alike on all axes."""

    def __init__(self, model_name: str, acquisition: Acquisition) -> None:
        if acquisition.bvecs is None:
            raise InputError(
                f"{model_name} cannot take --grad-dev on this scan: the error of b depends on each "
                "gradient's direction, and the scan has none. Give the volumes of the single "
                "directions with their vectors, or leave out --grad-dev."
            )
        self._acquisition = acquisition
        self._q = acquisition.bvecs * np.sqrt(acquisition.bvals / 1000)[:, None]
        self.notices: list[str] = []
        if not spans(acquisition, 2):
            self.notices.append(
                warning(
                    "--grad-dev is only partly corrected in anisotropic tissue, as the scan has "
                    "too few directions to show how the fibres lie.",
                    reason="In isotropic tissue the correction is whole.",
                )
            )

    def __call__(self, chunk: Chunk) -> Chunk:
        """The same voxels, whose `gradient_maps` are multiples of the identity."""
        return chunk.shared(("corrected by", type(self).__name__), lambda: self._corrected(chunk))

    def _corrected(self, chunk: Chunk) -> Chunk:
        assert chunk.gradient_maps is not None
        acquisition = self._acquisition
        factors = b_factors(acquisition, chunk.gradient_maps)
        scales = np.sqrt(factors @ acquisition.bvals / acquisition.bvals.sum())[:, None, None]
        moved = self._moved(chunk, scales)
        return Chunk(moved, chunk.samples.sigma, acquisition, False, scales * np.eye(3))

    def _moved(self, chunk: Chunk, scales: Array) -> Array:
        """(voxels, N) the samples at the table's gradients times the (voxels, 1, 1) scales."""
        assert chunk.gradient_maps is not None
        measured = chunk.samples.measured
        moves = scales * np.linalg.inv(chunk.gradient_maps) - np.eye(3)
        steps = (moves.transpose(1, 0, 2) @ self._q.T).astype(np.float32)
        powers = [*steps, *(steps[j] * steps[k] for j, k in _PAIRS)]
        components = self._components(measured / chunk.samples.gain)
        terms = zip(powers, self._regression.terms, strict=True)
        change = sum(power * (components @ term) for power, term in terms)
        moved = measured + change * chunk.samples.gain * (measured != 0)
        return np.where(measured > 0, np.maximum(moved, _LEAST_KEPT * measured), moved)

    def _components(self, signal: Array) -> Array:
        """(voxels, R). A missing sample is filled with its shell's mean, and then with its fit."""
        to_components, to_samples, _ = self._regression
        present = np.isfinite(signal)
        if present.all():
            return signal @ to_components
        filled = np.where(present, signal, np.float32(0))
        for volumes in (shell.volumes for shell in self._acquisition.shells):
            means = filled[:, volumes].sum(axis=1) / np.maximum(present[:, volumes].sum(axis=1), 1)
            filled[:, volumes] = np.where(present[:, volumes], signal[:, volumes], means[:, None])
        for _ in range(_FILLING_ROUNDS):
            filled = np.where(present, signal, filled @ to_components @ to_samples)
        return filled @ to_components

    @cached_property
    def _regression(self) -> _Regression:
        tensors = _tensors()
        pulls = tensors @ self._q.T
        signals = np.exp(-np.einsum("kjn,nj->kn", pulls, self._q))
        mixes, strengths, patterns = np.linalg.svd(signals, full_matrices=False)
        kept = strengths**2 > _RIDGE / 100
        mixes, strengths, patterns = mixes[:, kept].T, strengths[kept], patterns[kept]
        terms = [mixes @ (-2 * pulls[:, j] * signals) for j in range(3)]
        for j, k in _PAIRS:
            curvature = 4 * pulls[:, j] * pulls[:, k] - 2 * tensors[:, j, k, None]
            terms.append(mixes @ (curvature * signals) / (1 + (j == k)))
        parts = (
            patterns.T * strengths / (strengths**2 + _RIDGE),
            strengths[:, None] * patterns,
            np.array(terms) * ~self._acquisition.baselines,
        )
        return _Regression(*(part.astype(np.float32) for part in parts))


class TensorCorrection(NonLinearityCorrection):
    """Moves the samples along the voxel's tensor, which is exact wherever ln S is linear in b."""

    def _moved(self, chunk: Chunk, scales: Array) -> Array:
        assert chunk.gradient_maps is not None
        tensor = self._fit_tensor(chunk.samples, chunk.gradient_maps)
        felt, even = (
            (tensor.frames @ x @ self._q.T) ** 2 for x in (chunk.gradient_maps, scales * np.eye(3))
        )
        excess = np.einsum("vk,vkn->vn", np.maximum(tensor.eigenvalues, 0), felt - even)
        return chunk.samples.measured * np.exp(excess)

    @cached_property
    def _fit_tensor(self) -> InitialTensorFit:
        return InitialTensorFit(self._acquisition)


def _tensors() -> Array:
    """(K, 3, 3) in µm²/ms: zeppelins from sticks to balls in all directions, and further balls."""
    random, axes = np.random.default_rng(0), spiral_directions(_ZEPPELINS)
    along = random.uniform(*_ALONG, (_ZEPPELINS, 1, 1))
    across = along * random.random((_ZEPPELINS, 1, 1)) ** 2
    zeppelins = across * np.eye(3) + (along - across) * axes[:, :, None] * axes[:, None]
    # Against the table's gradients, a ball of diffusivity D looks like the tensor D AᵀA.
    errors = np.eye(3) + random.normal(0, _SQUASH, (_BALLS, 3, 3))
    balls = np.geomspace(*_ISOTROPIC, _BALLS)[:, None, None] * (errors.transpose(0, 2, 1) @ errors)
    return np.concatenate([zeppelins, balls])


def common_b_factor(chunk: Chunk) -> Array:
    """(voxels,) by which every b of a corrected chunk exceeds the table's."""
    assert chunk.gradient_maps is not None
    return chunk.gradient_maps[:, 0, 0] ** 2
