"""The ground truth of a simulation, as plain data for truth.json."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.version import __version__
from dwimaps.simulation import estimates
from dwimaps.simulation.config import FORMAT
from dwimaps.simulation.estimates import Stratum
from dwimaps.simulation.orientations import Orientations
from dwimaps.simulation.space import Space
from dwimaps.simulation.substrate import COMPARTMENTS, INTRA, Tissue
from dwimaps.simulation.tally import Experiment


def describe(experiment: Experiment, strata: Mapping[int, Stratum]) -> dict[str, Any]:
    """The truth, from the strata of the compartments that walkers started in."""
    settings, stretches = experiment.settings, experiment.stretches
    tissue = settings.tissue
    started, magnetisation = np.zeros(len(COMPARTMENTS), int), np.zeros(len(COMPARTMENTS))
    for medium, (share, tally) in strata.items():
        started[medium] = tally.baseline[0]
        magnetisation[medium] = share * estimates.relaxation([(share, tally)])
    ended = np.sum([tally.populations[-1] for _, tally in strata.values()], axis=0)
    return {
        "format": FORMAT,
        "version": __version__,
        "seed": settings.seed,
        "steps": settings.steps,
        "start": settings.start,
        "snr": _number(settings.snr),
        "repeats": settings.repeats,
        "time_step": float(stretches.time_steps.max()),
        "step_count": int(stretches.first_steps[-1]),
        "duration": float(experiment.sequence.edges[-1]),
        "substrate": _substrate(tissue, experiment.space),
        "coherence": tissue.orientations.coherence if tissue.has_fibres else None,
        "volume_fraction": _by_compartment(tissue, tissue.volume_fractions),
        "signal_fraction": _by_compartment(tissue, magnetisation / magnetisation.sum()),
        "relaxation": estimates.relaxation(list(strata.values())),
        "walkers": {
            "start": _by_compartment(tissue, started),
            "end": _by_compartment(tissue, ended),
        },
        "times": _times(experiment.sequence.diffusion_times, strata),
    }


def _number(value: Any) -> float | str | None:
    """JSON has neither NaN nor infinity."""
    if value is None or np.isnan(value):
        return None
    return "inf" if value == np.inf else float(value)


def _by_compartment(tissue: Tissue, values: Array) -> dict[str, Any]:
    rows = zip(COMPARTMENTS, tissue.all_media, values.tolist(), strict=True)
    return {name: value for name, medium, value in rows if medium}


def _substrate(tissue: Tissue, space: Space) -> dict[str, Any]:
    record: dict[str, Any] = {"kind": tissue.kind, "axis": list(tissue.axis)}
    if tissue.has_fibres or not tissue.orientations.parallel:
        record |= _orientations(tissue.orientations)
    record |= space.describe()
    if tissue.walls:
        record["permeability"] = _number(tissue.permeability)
    if tissue.kind == "packed":
        record |= {"distribution": tissue.distribution, "gap": tissue.gap}
    for name, medium in zip(COMPARTMENTS, tissue.all_media, strict=True):
        if medium:
            record[name] = {key: _number(value) for key, value in asdict(medium).items()}
    if tissue.cell:
        record["cell"]["permeability"] = _number(tissue.cell_permeability)
    return record


def _orientations(orientations: Orientations) -> dict[str, Any]:
    axes = [list(axis) for axis in orientations.axes]
    return {
        "axis": axes if len(axes) > 1 else axes[0],
        "shares": list(orientations.shares),
        "dispersion": orientations.dispersion,
        "kappa": _number(orientations.kappa),
    }


def _times(times: Array, strata: Mapping[int, Stratum]) -> list[dict[str, Any]]:
    overall = estimates.diffusion(list(strata.values()), times)
    parts = {COMPARTMENTS[m]: estimates.diffusion([part], times) for m, part in strata.items()}
    return [
        {
            "big_delta": float(time),
            **_exchange(strata, index),
            **_directions(overall, index),
            "compartments": {name: _directions(part, index) for name, part in parts.items()},
        }
        for index, time in enumerate(times)
    ]


def _directions(diffusion: Mapping[str, Array], time: int) -> dict[str, Any]:
    return {
        direction: {name: _number(values[time, column]) for name, values in diffusion.items()}
        for column, direction in enumerate(("parallel", "perpendicular"))
    }


def _exchange(strata: Mapping[int, Stratum], time: int) -> dict[str, float | None]:
    """The share of the walkers that started in an axon and are now in none."""
    if INTRA not in strata:
        return {"WXR": None, "WXR_se": None}
    populations = strata[INTRA][1].populations[time]
    ratio = 1 - populations[INTRA] / populations.sum()
    return {"WXR": float(ratio), "WXR_se": float(np.sqrt(ratio * (1 - ratio) / populations.sum()))}
