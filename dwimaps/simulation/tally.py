"""Walking one batch of walkers, and the sums over them that are all a simulation keeps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import kernel
from dwimaps.simulation.config import Settings
from dwimaps.simulation.draws import cos_sin, random_stream
from dwimaps.simulation.sequence import Sequence
from dwimaps.simulation.space import Sizes, Space
from dwimaps.simulation.stepping import DECAY, LOG_ROWS, MEAN, MEDIUM, POSITION, Stretches
from dwimaps.simulation.substrate import COMPARTMENTS
from dwimaps.simulation.walkers import read_field

_STRETCHES_A_CALL = 32


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that a batch of walkers needs."""

    settings: Settings
    space: Space
    sizes: Sizes
    sequence: Sequence
    stretches: Stretches


class Tally(NamedTuple):
    """Sums over walkers that started in one compartment.

    Attributes:
        baseline: (3,) of 1, w and w², where w is the T2 weight at the shortest echo time.
        echoes: (M, 3) of e, e² and e·w, where e is a walker's T2-weighted cosine of its phase.
        displacements: (D, 2, 5) at each Δ, along and across, of a, b, a², ab and b², where a and
            b are the second and fourth powers of the displacement along one direction.
        populations: (D + 1, 4) the walkers in each compartment at each Δ, then at the end.
    """

    baseline: Array
    echoes: Array
    displacements: Array
    populations: Array

    def plus(self, other: "Tally") -> "Tally":
        """The sums over both sets of walkers."""
        return Tally(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def tally_batch(experiment: Experiment, medium: int, batch: int, count: int) -> Tally:
    """Walk `count` walkers from one compartment. The seed and the arguments fix the outcome."""
    sequence = experiment.sequence
    random = random_stream(experiment.settings.seed, "walkers", medium, batch)
    echo_times, echo_of = np.unique(sequence.echo_times, return_inverse=True)
    watched = np.concatenate([sequence.diffusion_times, sequence.edges[-1:], echo_times])
    blocks = experiment.space.start(medium, count, random)
    moments, log = _follow(experiment, blocks, count, sequence.stretch_ending_at(watched))

    first_echo = len(sequence.diffusion_times) + 1
    weights = np.exp(-log[first_echo:, DECAY])
    ends = log[:first_echo, MEDIUM, None] == np.arange(len(COMPARTMENTS))[:, None]
    moments = experiment.space.to_fibres(moments, random)
    moved = experiment.space.to_fibres(log[: first_echo - 1, POSITION : POSITION + 3], random)
    return Tally(
        baseline=np.array([count, weights[0].sum(), np.sum(weights[0] ** 2)]),
        echoes=_echo_sums(experiment, moments, weights, echo_of, random),
        displacements=_displacement_sums(moved),
        populations=ends.sum(axis=2),
    )


def _follow(
    experiment: Experiment, blocks: Array, count: int, watched: Array
) -> tuple[Array, Array]:
    """(B, 3, walkers) moments, and the log of the watched stretches, relative to the start."""
    settings, profiles = experiment.settings, experiment.sequence.profiles
    origin = np.array([read_field(blocks, axis, count) for axis in "xyz"])
    moments = np.zeros((len(profiles), 3 * count))
    kept = np.empty((len(watched), LOG_ROWS, count))
    for start in range(0, profiles.shape[1], _STRETCHES_A_CALL):
        stop = start + _STRETCHES_A_CALL
        part = experiment.stretches.part(start, stop)
        log = experiment.space.walk(blocks, part, settings.gaussian)
        means = log[:, MEAN : MEAN + 3, :count] - origin
        moments += profiles[:, start:stop] @ means.reshape(len(log), -1)
        due = (watched >= start) & (watched < stop)
        kept[due] = log[watched[due] - start, :, :count]
    kept[:, POSITION : POSITION + 3] -= origin
    return moments.reshape(-1, 3, count), kept


def _displacement_sums(displacements: Array) -> Array:
    x, y, z = displacements.swapaxes(0, 1) ** 2
    # Across the fibres, the means of cos² and cos⁴ over all directions in the plane.
    a = np.stack([z, (x + y) / 2], axis=1)
    b = np.stack([z * z, 3 / 8 * (x + y) ** 2], axis=1)
    return np.stack([term.sum(axis=2) for term in (a, b, a * a, a * b, b * b)], axis=2)


def _echo_sums(
    experiment: Experiment,
    moments: Array,
    weights: Array,
    echo_of: Array,
    random: np.random.Generator,
) -> Array:
    in_world = experiment.settings.tissue.orientations.to_world(moments, random)
    at_random = np.linalg.norm(moments, axis=1) * random.uniform(-1, 1, moments.shape[2])
    components = np.concatenate([in_world, at_random[:, None]], axis=1)
    sequence = experiment.sequence
    sums, turns = np.empty((len(echo_of), 3)), np.empty(moments.shape[2])
    _sum_cosines(components, sequence.terms, sequence.wave_vectors, weights, echo_of, turns, sums)
    return sums


@kernel
def _sum_cosines(
    components: Array,
    terms: Array,
    wave_vectors: Array,
    weights: Array,
    echo_of: Array,
    turns: Array,
    sums: Array,
) -> None:
    for measurement in range(len(terms)):
        for walker in range(len(turns)):
            turns[walker] = 0.0
        for term in range(terms.shape[1]):
            moment = terms[measurement, term]
            for axis in range(4):
                q = wave_vectors[measurement, term, axis] / math.tau
                if q == 0:
                    continue
                for walker in range(len(turns)):
                    turns[walker] += q * components[moment, axis, walker]
        echo, total, squares, products = echo_of[measurement], 0.0, 0.0, 0.0
        for walker in range(len(turns)):
            value = weights[echo, walker] * cos_sin(turns[walker] - np.rint(turns[walker]))[0]
            total += value
            squares += value * value
            products += value * weights[0, walker]
        sums[measurement, 0], sums[measurement, 1], sums[measurement, 2] = total, squares, products
