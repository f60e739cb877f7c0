"""A small perceptron that learns each target's mean and standard deviation, given the inputs.

It is trained here and not by scikit-learn, which can neither leave out single targets nor weight
them, and whose Adam needs many times as long to settle. The optimiser is SOAP (Vyas et al., arXiv
2409.11321): Adam, along the principal axes of each layer's gradients.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import plain_kernel
from dwimaps.estimators.posterior.perceptron import Layer, Network

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_AN_AXIS_LASTS = 40
_WARM_UP = 0.02  # of all steps
# In a target's own standard deviations. Errors below it count no more for being smaller.
_LEAST_SPREAD = 0.1
_SPREAD_WEIGHT = 0.3
_LOG_SPREADS = (-6.0, 1.0)
_WORST_SQUARE = 50.0


class Schedule(NamedTuple):
    """How a perceptron is trained. The learning rate falls from `rate` to 0 in a straight line.

    Attributes:
        hidden: the sizes of its hidden layers.
        decay: of the weights in each step, over the learning rate.
    """

    hidden: tuple[int, ...]
    steps: int
    batch: int
    rate: float
    decay: float


def last_hidden(network: Network, inputs: Array) -> Array:
    """(voxels, H) the activities of the last hidden layer, from (voxels, F) float32 inputs."""
    for layer in network[:-1]:
        inputs = inputs @ layer.weights
        _activate(inputs, layer.biases, np.empty((1, len(layer.biases)), np.float32))
    return inputs


def mean_and_spread(network: Network, hidden: Array) -> tuple[Array, Array]:
    """(voxels, T) each target's mean and standard deviation, from `last_hidden`."""
    means, log_spreads = np.hsplit(hidden @ network[-1].weights + network[-1].biases, 2)
    return means, np.exp(np.minimum(log_spreads, 30))


@plain_kernel
def _activate(values: Array, biases: Array, slopes: Array) -> None:
    """Add the biases and rectify smoothly, in place: x (1 + x/√(1 + x²)) / 2.

    A kink would leave each training with its own. `slopes` gets the derivatives, if it has room.
    """
    half, one = np.float32(0.5), np.float32(1)
    for row in range(len(values)):
        own, slope = values[row], slopes[min(row, len(slopes) - 1)]
        for k in range(len(own)):
            x = own[k] + biases[k]
            inverse = one / np.sqrt(one + x * x)
            gate = half + half * x * inverse
            own[k], slope[k] = x * gate, gate + half * x * inverse * inverse * inverse


def learn(
    inputs: Array,
    targets: Array,
    schedule: Schedule,
    seed: list[int],
    advance: Callable[[int], None] = lambda steps: None,
) -> Network:
    """From (voxels, F) inputs and (voxels, T) targets, both float32. A NaN target is left out."""
    random = np.random.default_rng(seed)
    some = slice(None, None, 1 + len(inputs) // 50_000)
    (centre, scale), (level, size) = _moments(inputs[some]), _moments(targets[some])
    sizes = (inputs.shape[1], *schedule.hidden, 2 * targets.shape[1])
    layers = [_Optimised(*shape, random) for shape in pairwise(sizes)]
    layers[-1].values *= 0.1
    # Shuffled once, and then read in stretches, which is far quicker than gathering each batch.
    order, batch = random.permutation(len(inputs)), min(schedule.batch, len(inputs))
    inputs, targets = (inputs[order] - centre) / scale, (targets[order] - level) / size
    work = [np.empty((3, batch, width), np.float32) for width in schedule.hidden]
    for step, first in enumerate(_batch_starts(len(inputs), batch, schedule.steps, random)):
        rows, progress = slice(first, first + batch), (step + 0.5) / schedule.steps
        rate = schedule.rate * min(progress / _WARM_UP, 1 - progress)
        gradients = _gradients(layers, inputs[rows], targets[rows], work)
        for layer, gradient in zip(layers, gradients, strict=True):
            layer.descend(gradient, rate, schedule.decay)
        advance(1)
    return _in_own_units(
        [layer.values.astype("f8") for layer in layers], centre, scale, level, size
    )


def _batch_starts(count: int, batch: int, steps: int, random: np.random.Generator) -> list[int]:
    """Each pass through the voxels has its own cuts and its own order."""
    starts: list[int] = []
    while len(starts) < steps:
        offset = random.integers(min(batch, count - batch + 1))
        starts += random.permutation(np.arange(offset, count - batch + 1, batch)).tolist()
    return starts[:steps]


def _moments(values: Array) -> tuple[Array, Array]:
    """A column with no value at all gets 0 and the least scale."""
    known = np.ma.masked_invalid(values.astype(np.float64))
    mean, deviation = known.mean(axis=0).filled(0), known.std(axis=0).filled(0)
    return mean.astype("f4"), np.maximum(deviation, 1e-4 * np.abs(mean) + 1e-6).astype("f4")


def _gradients(
    layers: list["_Optimised"], inputs: Array, targets: Array, work: list[Array]
) -> list[Array]:
    """Of the loss by each layer's values, by back-propagation.

    `work` has room for each hidden layer's activities, their slopes and their errors.
    """
    activities = [inputs]
    for layer, (activity, slopes, _) in zip(layers, work, strict=False):
        np.matmul(activities[-1], layer.values[:-1], out=activity)
        _activate(activity, layer.values[-1], slopes)
        activities.append(activity)
    errors = _output_errors(
        activities[-1] @ layers[-1].values[:-1] + layers[-1].values[-1], targets
    )
    gradients, ones = [], np.ones(len(inputs), np.float32)
    for index, layer in reversed(list(enumerate(layers))):
        gradients.append(np.vstack([activities[index].T @ errors, ones @ errors]))
        if index:
            _, slopes, room = work[index - 1]
            errors = np.matmul(errors, layer.values[:-1].T, out=room)
            errors *= slopes
    return gradients[::-1]


def _output_errors(outputs: Array, targets: Array) -> Array:
    """The gradient of a Gaussian's negative log-likelihood, times its standard deviation.

    That weight (Seitzer et al., ICLR 2022) depends on the inputs alone, so the minimum is still at
    the true mean, and voxels that say little do not drown those that say much.
    """
    means, log_spreads = np.hsplit(outputs, 2)
    bounded = np.clip(log_spreads, *_LOG_SPREADS)
    spreads, residuals = np.exp(bounded), means - targets
    of_means = residuals / (np.minimum(spreads, 1) + _LEAST_SPREAD)
    of_spreads = np.sqrt(spreads) * (1 - np.minimum((residuals / spreads) ** 2, _WORST_SQUARE))
    of_spreads = _SPREAD_WEIGHT * of_spreads + (log_spreads - bounded)
    errors = np.hstack([of_means, of_spreads]) / len(targets)
    errors[np.isnan(errors)] = 0
    return errors


class _Optimised:
    """One layer's (inputs + 1, outputs) weights and biases, and what SOAP keeps of their past."""

    def __init__(self, inputs: int, outputs: int, random: np.random.Generator) -> None:
        self.values = random.normal(0, inputs**-0.5, (inputs + 1, outputs)).astype(np.float32)
        self._momentum, self._variance = np.zeros((2, *self.values.shape), np.float32)
        self._left, self._right = (np.eye(size, dtype=np.float32) for size in self.values.shape)
        self._of_rows, self._of_columns = 0 * self._left, 0 * self._right
        self._steps = 0

    def descend(self, gradient: Array, rate: float, decay: float) -> None:
        """One step down the gradient."""
        self._steps += 1
        if self._steps % 4 == 1:
            self._of_rows += 0.04 * (gradient @ gradient.T - self._of_rows)
            self._of_columns += 0.04 * (gradient.T @ gradient - self._of_columns)
        if self._steps % _STEPS_AN_AXIS_LASTS == 1:
            self._turn_axes()
        turned = self._left.T @ gradient @ self._right
        self._momentum += (1 - _MOMENTUM) * (turned - self._momentum)
        self._variance += (1 - _MEMORY) * (turned * turned - self._variance)
        unbiased = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        step = rate * np.clip(self._momentum * unbiased / (np.sqrt(self._variance) + 1e-8), -1, 1)
        self.values *= 1 - rate * decay
        self.values -= self._left @ step @ self._right.T

    def _turn_axes(self) -> None:
        """The momentum and its variance are carried along."""
        left, right = (np.linalg.eigh(moments)[1] for moments in (self._of_rows, self._of_columns))
        rows, columns = left.T @ self._left, self._right.T @ right
        self._momentum = rows @ self._momentum @ columns
        self._variance = rows**2 @ self._variance @ columns**2
        self._left, self._right = left, right


def _in_own_units(
    layers: list[Array], centre: Array, scale: Array, level: Array, size: Array
) -> Network:
    """With the standardising of inputs and targets folded into the first and the last layer."""
    first, last, count = layers[0], layers[-1], len(level)
    first[:-1] /= scale[:, None]
    first[-1] -= centre @ first[:-1]
    last[:, :count] *= size
    last[-1] += np.concatenate([level, np.log(size)])
    return [Layer(values[:-1].astype("f4"), values[-1].astype("f4")) for values in layers]
