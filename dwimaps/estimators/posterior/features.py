"""What the regressor sees of a voxel: a few dozen numbers that do not turn with the fibres.

They come from the signal's coefficients in a `Basis`. Those are the best linear estimates under the
prior (Wiener's), which keeps sparse or uneven directions from mixing the degrees. Each degree's
part of the signal is then read along the axes of the voxel's own tensor.

Saved trainings depend on all of this, so a change here needs a new format in `file.py`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.estimators.posterior.basis import Basis
from dwimaps.estimators.samples import Chunk
from dwimaps.numerics.eigen import decompose
from dwimaps.numerics.legendre import harmonics
from dwimaps.numerics.monomials import monomials

_LEAST_SHARE = 0.5  # of a voxel's samples
_STEP = 1e-3  # in an element of the gradients' deviation
_MOST_ELEMENTS = 2**22


class VoxelFeatures(NamedTuple):
    """One row a voxel. It is NaN where too little of the voxel is left.

    Attributes:
        isotropic: (voxels, radial functions) the coefficients of degree 0.
        along_axes: for each higher degree, its part of the signal along the tensor's axes.
        power: for each higher degree, the root sum of squares of its first function's coefficients.
        level: the mean baseline, which the signal was divided by.
        frames: (voxels, 3, 3) the tensor's axes, if fibres may turn.
        signal: (voxels, N) over the level and the echo times' gains, with any gaps filled, and as
            it would be without any deviation of the gradients.
    """

    isotropic: Array
    along_axes: list[Array]
    power: list[Array]
    level: Array
    frames: Array | None
    signal: Array


class Features:
    """For one scan's own gradient table. They take up its difference from the training's.

    Args:
        basis: with one value for each of the scan's volumes.
        nominal: the table that the basis was made for, likewise. Without it, the scan's b-values
            are taken to be those.
    """

    def __init__(
        self, acquisition: Acquisition, basis: Basis, nominal: Acquisition | None = None
    ) -> None:
        self.reference, self._vectors = reference_volumes(nominal or acquisition), acquisition.bvecs
        self._others = np.setdiff1d(np.flatnonzero(~acquisition.baselines), self.reference)
        self._next_shell, self._reference_excess = self._others[:0], 0.0
        if nominal is not None:
            basis = self._for_true_b(basis, acquisition.bvals, nominal.bvals)
        self._basis, self.mean = basis, basis.curves.mean.astype(np.float32)
        self.design = basis.curves.design(self._vectors)
        sizes = [len(own) * (4 * term + 1) for term, own in enumerate(basis.curves.radial)]
        self._edges = np.cumsum(sizes)[:-1]
        weighted = self.design / basis.noise[:, None] ** 2
        normal = weighted.T @ self.design + np.eye(self.design.shape[1])
        self.filter = np.linalg.solve(normal, weighted.T).T
        self._single_filter = self.filter.astype(np.float32, order="C")
        directions = spiral_directions(20)
        self._to_tensor = np.linalg.lstsq(monomials(directions, 2), harmonics(directions, 2))[0].T

    def _for_true_b(self, basis: Basis, bvals: Array, nominal: Array) -> Basis:
        """The reference's own b is allowed for in each voxel, by the decay to the next shell."""
        others, lowest = self._others, bvals[self.reference].mean()
        if len(others):
            self._next_shell = others[nominal[others] == nominal[others].min()]
            reach = max(bvals[self._next_shell].mean() - lowest, 1.0)
            self._reference_excess = float((lowest - nominal[self.reference].mean()) / reach)
        log_ratios = np.zeros(len(bvals))
        log_ratios[others] = np.log(bvals[others] / nominal[others])
        return basis.shifted(log_ratios)

    def __call__(self, chunk: Chunk) -> VoxelFeatures:
        level, signal = self._over_baseline(chunk)
        coefficients = (signal - self.mean) @ self._single_filter
        if chunk.gradient_maps is not None:
            change = self._undo_deviation(coefficients, chunk.gradient_maps)
            coefficients += change
            signal += change @ self.design.T.astype(np.float32)
        isotropic, *parts = np.split(coefficients, self._edges, axis=1)
        if not parts:
            return VoxelFeatures(isotropic, [], [], level, None, signal)
        frames = decompose(np.nan_to_num(parts[0][:, :5]) @ self._to_tensor)[1]
        power = [np.linalg.norm(x[:, : 4 * k + 1], axis=1) for k, x in enumerate(parts, 1)]
        along_axes = _along_axes(parts, frames.astype(np.float32))
        return VoxelFeatures(isotropic, along_axes, power, level, frames, signal)

    def _over_baseline(self, chunk: Chunk) -> tuple[Array, Array]:
        samples = chunk.samples
        baselines = samples.measured[:, self.reference]
        known = np.isfinite(baselines)
        level = np.where(known, baselines, 0).sum(axis=1) / known.sum(axis=1, dtype=np.float32)
        level[~(level > 0)] = np.nan
        signal = samples.measured / level[:, None]
        if chunk.echo_gain is not None:
            signal /= samples.gain
        self._fill_gaps(signal, np.isfinite(level))
        if self._reference_excess:
            decay = np.clip(signal[:, self._next_shell].mean(axis=1), 0.02, 1)
            factor = decay**self._reference_excess
            unchanged = np.setdiff1d(np.arange(signal.shape[1]), self._others)
            signal *= factor[:, None]
            signal[:, unchanged] /= factor[:, None]
            level /= factor
        return level, signal

    def _fill_gaps(self, signal: Array, has_level: Array) -> None:
        """Put the prior's best guess in place of each sample that is not finite.

        That is the value which the fit to all samples then reproduces.
        """
        voxels = np.flatnonzero(~np.isfinite(signal.sum(axis=1)) & has_level)
        missing = ~np.isfinite(signal[voxels])
        counts, size = missing.sum(axis=1), self.design.shape[1]
        for count in np.unique(counts).tolist():
            alike = np.flatnonzero(counts == count)
            if count > (1 - _LEAST_SHARE) * signal.shape[1] or not count:
                signal[voxels[alike]] = np.nan
                continue
            parts = 1 + len(alike) * count * max(count, size) // _MOST_ELEMENTS
            for some in np.array_split(alike, min(parts, len(alike))):
                rows, gaps = voxels[some], missing[some].nonzero()[1].reshape(-1, count)
                departures = np.where(missing[some], 0, signal[rows] - self.mean)
                design = self.design[gaps]
                fitted = design @ (departures @ self.filter)[:, :, None]
                leverage = design @ self.filter[gaps].transpose(0, 2, 1)
                guess = np.linalg.solve(np.eye(count) - leverage, fitted)[:, :, 0]
                signal[rows[:, None], gaps] = self.mean[gaps] + guess

    def _undo_deviation(self, coefficients: Array, gradient_maps: Array) -> Array:
        """The change that takes coefficients to those of the gradients as the table has them.

        A map exp(G) acts on the coefficients as exp(Σ Gᵢⱼ Mᵢⱼ), which is undone to second order.
        """
        deviation = gradient_maps - np.eye(3)
        square = deviation @ deviation
        logarithm = (deviation - square / 2 + square @ deviation / 3).reshape(-1, 9).astype("f4")
        of_mean, of_coefficients = self._generators

        def acted_on(values: Array) -> Array:
            changes = (values @ of_coefficients).reshape(len(values), 9, -1)
            return np.einsum("ve,vec->vc", logarithm, changes)

        first = acted_on(coefficients) + logarithm @ of_mean
        return acted_on(first) / 2 - first

    @cached_property
    def _generators(self) -> tuple[Array, Array]:
        """(9, C) and (C, 9·C): how each element of G moves the mean's and each function's share."""
        assert self._vectors is not None
        changes = []
        for element in np.eye(9).reshape(9, 3, 3):
            lower, higher = (self._felt(np.eye(3) + step * element) for step in (-_STEP, _STEP))
            changes.append((higher - lower).T @ self.filter / (2 * _STEP))
        stacked = np.stack(changes, axis=1).astype(np.float32)
        return stacked[0], stacked[1:].reshape(len(stacked) - 1, -1)

    def _felt(self, gradient_map: Array) -> Array:
        """(N, 1 + C) the mean and the design, where the table's g is felt as `gradient_map` g."""
        assert self._vectors is not None
        vectors = self._vectors @ gradient_map.T
        lengths = np.linalg.norm(vectors, axis=1)
        lengths[lengths == 0] = 1
        curves = self._basis.shifted(2 * np.log(lengths)).curves
        return np.column_stack([curves.mean, curves.design(vectors / lengths[:, None])])


def _along_axes(parts: list[Array], frames: Array) -> list[Array]:
    """Each radial function's angular part along the axes. Of degree 2, two determine the third."""
    columns = []
    for term, part in enumerate(parts, 1):
        axes = frames[:, ::2] if term == 1 else frames
        angular = harmonics(axes.reshape(-1, 3), 2 * term).reshape(len(axes), axes.shape[1], -1)
        values = np.einsum("vrm,vam->vra", part.reshape(len(part), -1, 4 * term + 1), angular)
        columns.append(values.reshape(len(part), -1))
    return columns


def reference_volumes(acquisition: Acquisition) -> Array:
    """The indices of the baselines at the shortest TE, or else of the lowest shell."""
    if acquisition.baselines.any():
        return np.flatnonzero(acquisition.baselines & (echo_groups(acquisition) == 0))
    return acquisition.shells[0].volumes
