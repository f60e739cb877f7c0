"""From settings and a sequence to a result, by way of independent batches of walkers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.simulation import estimates, truth
from dwimaps.simulation.config import Settings
from dwimaps.simulation.draws import random_stream
from dwimaps.simulation.image.space import ImageSpace
from dwimaps.simulation.result import Simulation
from dwimaps.simulation.sequence import Sequence as GradientSequence
from dwimaps.simulation.space import Draft
from dwimaps.simulation.straight import StraightDraft
from dwimaps.simulation.substrate import COMPARTMENTS, draw_outer_radii
from dwimaps.simulation.tally import Experiment, Tally, tally_batch
from dwimaps.simulation.time_step import collisions_a_step, plan_steps
from dwimaps.simulation.tubes.draft import draft_tubes
from dwimaps.simulation.walkers import LANES

MOST_SAMPLES = 10**8

# Work is counted in steps that meet no wall. A batch takes about a twentieth of a second, and
# in the longest walks under one, so that an interrupt is answered soon.
_WORK_A_BATCH, _MOST_WORK = 1e7, 1.5e8
_WORK_A_COLLISION = 12
_MOST_BLOCKS = 32


class Plan:
    """A simulation whose size has been checked, before any costly work."""

    def __init__(self, settings: Settings, sequence: GradientSequence, notices: list[str]) -> None:
        if settings.repeats * len(sequence.acquisition) > MOST_SAMPLES:
            raise InputError(
                f"{settings.repeats:,} repeats of {len(sequence.acquisition):,} measurements are "
                f"past the limit of {MOST_SAMPLES:,} samples. Use fewer repeats."
            )
        self.settings, self.sequence = settings, sequence
        self.draft = _draft(settings)
        self.stretches = plan_steps(settings, self.draft.sizes, sequence, notices)
        self.notices = tuple(notices)

    def build(self) -> Experiment:
        """Build the substrate."""
        space = self.draft.build(random_stream(self.settings.seed, "centres"))
        return Experiment(self.settings, space, self.draft.sizes, self.sequence, self.stretches)


def _draft(settings: Settings) -> Draft:
    tissue = settings.tissue
    if tissue.segmentation:
        return ImageSpace(tissue, tissue.segmentation)
    radii = draw_outer_radii(tissue, random_stream(settings.seed, "radii"))
    if tissue.morphology:
        return draft_tubes(tissue, radii, random_stream(settings.seed, "morphology"))
    return StraightDraft(tissue, radii)


def walkers_by_compartment(settings: Settings) -> Array:
    """(4,) walkers in proportion to the water, with two at least wherever there is any."""
    quotas = settings.walkers * settings.water / settings.water.sum()
    counts = np.where(quotas > 0, np.maximum(np.rint(quotas), 2), 0).astype(np.int64)
    counts[counts.argmax()] += settings.walkers - counts.sum()
    return counts


def batches(experiment: Experiment) -> Iterator[Callable[[Experiment], tuple[int, Tally]]]:
    """Tasks that take the experiment. They depend on it alone, and not on how many run at once."""
    sizes = _batch_sizes(experiment)
    for medium, total in enumerate(walkers_by_compartment(experiment.settings).tolist()):
        for batch, first in enumerate(range(0, total, sizes[medium])):
            count = min(sizes[medium], total - first)
            yield partial(_labelled_tally, medium, batch, count)


def _labelled_tally(
    medium: int, batch: int, count: int, experiment: Experiment
) -> tuple[int, Tally]:
    return medium, tally_batch(experiment, medium, batch, count)


def _batch_sizes(experiment: Experiment) -> list[int]:
    stretches, sequence = experiment.stretches, experiment.sequence
    collisions = collisions_a_step(
        experiment.settings, experiment.sizes, stretches.time_steps.max()
    )
    work = stretches.first_steps[-1] * (1 + _WORK_A_COLLISION * collisions)
    # The measurements count only when they are very many, so that adding a few keeps the walk.
    work = np.maximum(work, (sequence.terms.size + sequence.profiles.size) / 10)
    whole_blocks = LANES * np.clip(_WORK_A_BATCH // (work * LANES), 1, _MOST_BLOCKS)
    return [int(size) for size in np.clip(_MOST_WORK // work, 1, whole_blocks)]


def gather(
    experiment: Experiment,
    outcomes: Iterable[tuple[int, Tally]],
    notices: Sequence[str],
    advance: Callable[[int], None] = lambda walkers: None,
) -> Simulation:
    """Add up the batches' outcomes, in their order, so that the bits are always the same."""
    totals: dict[int, Tally] = {}
    for medium, tally in outcomes:
        totals[medium] = totals[medium].plus(tally) if medium in totals else tally
        advance(int(tally.baseline[0]))
    water = experiment.settings.water
    strata = {medium: (water[medium] / water.sum(), tally) for medium, tally in totals.items()}
    if estimates.relaxation(list(strata.values())) < 1e-100:
        raise InputError("T2 leaves no signal at the echo time. Give t2 and echo_time in ms.")
    signal, error = estimates.signal(list(strata.values()))
    parts = {COMPARTMENTS[medium]: estimates.signal([part]) for medium, part in strata.items()}
    return Simulation(
        acquisition=experiment.sequence.acquisition,
        signal=signal,
        standard_error=error,
        compartments={name: part[0] for name, part in parts.items()},
        compartment_errors={name: part[1] for name, part in parts.items()},
        truth=truth.describe(experiment, strata) | {"notices": list(map(str, notices))},
        cylinders=experiment.space.cylinders(),
        notices=tuple(map(str, notices)),
        sections=experiment.space.sections(),
    )
