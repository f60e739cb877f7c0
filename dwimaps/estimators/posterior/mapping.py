"""From samples to posterior means and deviations, by a finished training."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, one_volume_a_shell
from dwimaps.core.arrays import Array
from dwimaps.core.maps import Status
from dwimaps.estimators.initial_tensor import InitialTensorFit
from dwimaps.estimators.posterior.features import Features, VoxelFeatures
from dwimaps.estimators.posterior.network import last_hidden, mean_and_spread
from dwimaps.estimators.posterior.novelty import is_novel
from dwimaps.estimators.posterior.store import Training
from dwimaps.estimators.posterior.voxels import constants_in
from dwimaps.estimators.samples import Chunk
from dwimaps.models.compiled import CompiledFormula
from dwimaps.models.model import S0, SHELL_MEANS, Model, Values
from dwimaps.numerics.frames import FRAME, frames_along
from dwimaps.numerics.rician import RAYLEIGH_MEAN

# Over the baseline. Beyond these, a voxel has nothing more to gain or to lose.
_SCATTERS, _HIGHEST_FLOOR = (1 / 600, 1 / 3), 0.45
_SCATTER, _FLOOR = 0, 1  # columns of the inputs


class Estimate(NamedTuple):
    """One row a voxel.

    Attributes:
        means, deviations: of each scalar. The means also hold the fibre's frame, if there is one,
            and the shells' means, if no formula gives those.
        squares: the sum of squared residuals, in the image's unit. Without an axis they are those
            of the shells' means, each counted once for every volume of its shell.
        misfit: the root mean square of those residuals, over the baseline.
        status: the bits for voxels that are unlike the prior, or that lack a pool.
        floor_effect: (voxels, targets) how far the highest floor would move each mean, over its sd.
    """

    means: Values
    deviations: Values
    squares: Array
    misfit: Array
    status: Array
    floor_effect: Array | None


def inputs_of(seen: VoxelFeatures, chunk: Chunk) -> Array:
    """(voxels, F) all that the networks are told."""
    assert chunk.samples.sigma is not None and chunk.floor is not None
    columns = [
        np.log(np.clip(chunk.samples.sigma / seen.level, *_SCATTERS)),
        np.minimum(chunk.floor / seen.level, _HIGHEST_FLOOR),
        seen.isotropic,
        *seen.along_axes,
        *seen.power,
    ]
    if chunk.echo_gain is not None:
        gains = np.clip(chunk.echo_gain[:, 1:], 1e-2, 1.5)
        columns.append(np.log(gains[:, np.unique([gains.shape[1] // 2, gains.shape[1] - 1])]))
    return np.column_stack(columns).astype(np.float32)


def noise_in(inputs: Array) -> Array:
    """(voxels,) the scatter, or the σ of the floor if that is larger, over the baseline."""
    return np.maximum(np.exp(inputs[:, _SCATTER]), inputs[:, _FLOOR] / RAYLEIGH_MEAN)


def scatter_in(inputs: Array) -> Array:
    """(voxels,) the scatter over the baseline."""
    return np.exp(inputs[:, _SCATTER])


def shell_averaging(acquisition: Acquisition) -> Array:
    """(N, shells) the matrix that takes samples to each shell's mean."""
    averaging = np.zeros((len(acquisition), len(acquisition.shells)), np.float32)
    for column, shell in zip(averaging.T, acquisition.shells, strict=True):
        column[shell.volumes] = 1 / len(shell.volumes)
    return averaging


def _widened_for_gaps(spreads: Array, chunk: Chunk, of_guessing: Array) -> Array:
    """The networks take every sample as measured, though those that are missing were filled in.

    So (voxels, targets) deviations grow as a mean's does, up to the (targets,) error of guessing.
    """
    share = np.isfinite(chunk.samples.measured).mean(axis=1, keepdims=True, dtype=np.float32)
    return np.maximum(spreads, np.minimum(spreads / np.sqrt(share), of_guessing.astype("f4")))


class Inference:
    """A training, applied to a scan's own table. It can be pickled.

    Args:
        places: (N,) which of the training's volumes stands for each of the scan's.
    """

    def __init__(
        self, model: Model, training: Training, acquisition: Acquisition, places: Array
    ) -> None:
        self._model, self._training = model, training
        tissue = model.tissue(acquisition)
        assert tissue is not None
        self._scarce_pools, basis = tissue.scarce_pools, training.basis.of_volumes(places)
        self.features = Features(acquisition, basis, training.nominal[places])
        self._averaging = shell_averaging(acquisition)
        self._counts = np.count_nonzero(self._averaging, axis=0).astype(np.float32)
        if model.predictors:
            predicted = acquisition if model.has_axis else one_volume_a_shell(acquisition)
            self._formula = CompiledFormula(model, predicted, constants_in(model, training.priors))  # type: ignore[arg-type]
        if training.direction is not None and tissue.formula.has_roll:
            self._initial_tensor = InitialTensorFit(acquisition)

    def __call__(self, chunk: Chunk) -> Estimate:
        seen, training = self.features(chunk), self._training
        inputs = inputs_of(seen, chunk)
        raw, spreads, hidden = self._evaluate(inputs)
        means = self._within_ranges(raw)
        if self._model.has_axis:
            means[FRAME] = self._frames(chunk, seen)
        squares = self._squared_residuals(means, seen, chunk, hidden)
        misfit = np.sqrt(squares / len(self._averaging))
        floor_effect = None
        if chunk.highest_floor is not None:
            # The floor may lie anywhere up to the highest.
            shifts = self._shifts(inputs, raw, chunk.highest_floor / seen.level)
            floor_effect, spreads = shifts / spreads, np.sqrt(spreads**2 + shifts**2 / 3)
        status = np.zeros(len(chunk), int)
        if (held_out := training.held_out) is not None:
            spreads = _widened_for_gaps(spreads, chunk, held_out.rmse_of_guessing)
            unlike = held_out.is_misfit(misfit, noise_in(inputs))
            unlike |= is_novel(training.clusters, inputs, scatter_in(inputs))
            # What the networks say of such a voxel is no better than a guess.
            spreads[unlike] = np.maximum(spreads[unlike], held_out.rmse_of_guessing)
            status += Status.UNLIKE_PRIOR * unlike
        for scarce in self._scarce_pools:
            status += scarce.status * scarce.is_absent(means)
        deviations, level = (
            dict(zip(training.ranges, spreads.T, strict=True)),
            seen.level.astype("f8"),
        )
        deviations |= {name: 0 * level for name in training.priors if name not in deviations}
        means[S0.name], deviations[S0.name] = means[S0.name] * level, deviations[S0.name] * level
        return Estimate(means, deviations, squares * level**2, misfit, status, floor_effect)

    def _evaluate(self, inputs: Array) -> tuple[Array, Array, Array]:
        """(voxels, targets) means and deviations, and the first network's last hidden layer.

        Where the networks disagree, as they do far from their training, the deviation grows.
        """
        networks = self._training.networks
        hidden = [last_hidden(network, inputs) for network in networks]
        means, spreads = zip(*map(mean_and_spread, networks, hidden), strict=True)
        mean = np.mean(means, axis=0)
        variance = sum(s**2 + 2 * (m - mean) ** 2 for m, s in zip(means, spreads, strict=True))
        spread = np.sqrt(variance / len(networks)) * self._training.spread_scale.astype("f4")
        widths = np.ptp(list(self._training.ranges.values()), axis=1).astype("f4")
        return mean, np.minimum(spread, np.maximum(widths, 1e-9)), hidden[0]

    def _shifts(self, inputs: Array, raw: Array, floor: Array) -> Array:
        other = inputs.copy()
        other[:, _FLOOR] = np.minimum(floor, _HIGHEST_FLOOR)
        return np.abs(self._evaluate(other)[0] - raw)

    def _within_ranges(self, raw: Array) -> Values:
        """A true posterior mean lies within the prior, so this only lessens the error."""
        priors, ranges = self._training.priors, self._training.ranges
        held = {name: prior.low for name, prior in priors.items() if prior.low == prior.high}
        means = {name: np.full(len(raw), value) for name, value in held.items()}
        for (name, (low, high)), values in zip(ranges.items(), raw.T, strict=True):
            means[name] = np.clip(values.astype(np.float64), low, high)
        if shares := [name for name in self._model.shares if name in means]:
            lowest = sum(priors[name].low for name in shares)
            above = sum(means[name] for name in shares) - lowest
            shrink = np.minimum((1 - lowest) / np.maximum(above, 1e-12), 1)
            for name in shares:
                means[name] = priors[name].low + (means[name] - priors[name].low) * shrink
            if self._model.remainder in means:
                means[self._model.remainder] = np.maximum(1 - lowest - above * shrink, 0)
        return means

    def _frames(self, chunk: Chunk, seen: VoxelFeatures) -> Array:
        if seen.frames is not None:
            return seen.frames
        axes = np.tile(np.array(self._training.direction), (len(chunk), 1))
        if not hasattr(self, "_initial_tensor"):
            return frames_along(axes)
        return frames_along(axes, self._initial_tensor(chunk.samples).frames[:, 1])

    def _squared_residuals(
        self, means: Values, seen: VoxelFeatures, chunk: Chunk, hidden: Array
    ) -> Array:
        """In units of the baseline."""
        gain, scale = chunk.samples.gain, means[S0.name][:, None].astype(np.float32)
        if self._model.has_axis:
            residuals = (self._formula(means).astype(np.float32) * scale - seen.signal) * gain
            return np.einsum("vn,vn->v", residuals, residuals)
        measured, gain = seen.signal @ self._averaging, gain @ self._averaging
        if self._model.predictors:
            predicted = self._formula(means)
        else:
            readout, features = self._training.readout, self.features
            curves = features.design[:, : readout.shape[1]].T @ self._averaging
            predicted = (hidden @ readout[:-1] + readout[-1]) @ curves
            predicted = means[SHELL_MEANS] = np.maximum(
                predicted + features.mean @ self._averaging, 0
            )
        return ((predicted * scale - measured) * gain) ** 2 @ self._counts
