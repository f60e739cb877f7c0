"""Healthy white matter and five changes to it, in three dimensions. No estimator trains on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dwimaps.api.demo import sample_folder
from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.io.load import load
from dwimaps.simulation import Simulation
from dwimaps.validation.study import Runner

HEALTHY = {
    "kind": "packed",
    "count": 500,
    "distribution": "gamma",
    "radius": 1.0,
    "radius_sd": 0.3,
    "density": 0.52,
    "dispersion": 15,
    "beading": 0.1,
    "bead_spacing": 6,
    "undulation": 1.0,
    "wavelength": 30,
    "cell_density": 0.03,
    "cell_radius": 4.5,
    "intra": {"diffusivity": 2.4},
    "extra": {"diffusivity": 2.0},
    "cell": {"diffusivity": 2.5, "permeability": 0.0},
}
# Each change's steps, as the keys that differ from HEALTHY.
CHANGES: dict[str, list[dict[str, Any]]] = {
    "axon loss": [{"density": x} for x in (0.4, 0.28, 0.16)],
    "oedema": [
        {"density": 0.52 / swelling, "extra": {"diffusivity": x}}
        for swelling, x in ((1.15, 2.3), (1.3, 2.6), (1.5, 2.9))
    ],
    "beading": [{"beading": x} for x in (0.22, 0.34, 0.46)],
    "cell infiltration": [{"cell_density": x, "density": 0.52 - x} for x in (0.1, 0.2, 0.3)],
    "leaky walls": [{"permeability": x} for x in (0.002, 0.006, 0.018)],
}
METHOD = (
    "Healthy tissue has 500 sealed axons at a density of 0.52, with gamma-distributed radii of "
    "1.0 ± 0.3 µm, a beading of 0.1, waves of 1 µm and a dispersion of 15°, among 3% of cells of "
    "4.5 µm. Diffusivities are 2.4 in axons, 2.5 in cells and 2.0 µm²/ms outside. Each change has "
    "three steps. Axon loss lowers the density to 0.16. Oedema swells the tissue by half, and "
    "raises the outer diffusivity to 2.9. Beading rises to 0.46. Cells infiltrate to 0.3, in place "
    "of axons. Leaky walls reach 0.018 µm/ms. The clinical protocol has 50 directions each at "
    "b = 1000 and 2000 s/mm², δ/Δ = 21/43 ms and an SNR of 30. The strong one is the sample "
    "scan's, with three Δ, gradients to 275 mT/m and an SNR of 50."
)
QUICK_AXONS = 120
_QUICK_TIME_STEP = 0.025  # ms


class Protocol(NamedTuple):
    """A gradient table, and the SNR that it is measured at."""

    acquisition: Acquisition
    snr: float


class SimulatedTissues(NamedTuple):
    """Every tissue on one protocol. Each change's first step is the healthy tissue.

    Attributes:
        signal: (changes, steps, N) without noise.
        truth: (changes, steps) of f, f_cells, D_in and WXR.
    """

    signal: Array
    truth: dict[str, Array]


def protocols() -> dict[str, Protocol]:
    """By name."""
    directions = spiral_directions(50)
    vectors = np.vstack([np.zeros((5, 3)), directions, np.roll(directions, 1, axis=1)])
    b = np.repeat([0, 1000, 2000], [5, 50, 50])
    return {
        "clinical": Protocol(Acquisition(b, vectors, small_delta=21, big_delta=43), 30),
        "strong": Protocol(load(sample_folder() / "dwi.nii.gz").acquisition, 50),
    }


def simulate_all(
    runner: Runner, scans: Mapping[str, Protocol], walkers: int
) -> dict[str, SimulatedTissues]:
    """By the protocols' names."""
    tables = [scan.acquisition for scan in scans.values()]
    b, vectors, small, big = (
        np.concatenate([getattr(table, column) for table in tables])
        for column in ("bvals", "bvecs", "small_delta", "big_delta")
    )
    both = Acquisition(b, vectors, small_delta=small, big_delta=big)
    settings = {"walkers": walkers} | runner.size({}, {"time_step": _QUICK_TIME_STEP})
    base = HEALTHY | runner.size({}, {"count": QUICK_AXONS})

    def walk(keys: Mapping[str, Any]) -> Simulation:
        return runner.simulate({**base, **keys}, both, **settings)

    healthy = walk({})
    walks = [[healthy, *map(walk, steps[runner.size(0, -1) :])] for steps in CHANGES.values()]
    signal = np.array([[step.signal for step in change] for change in walks])
    parts = np.split(signal, np.cumsum(list(map(len, tables)))[:-1], axis=2)
    simulated = {}
    for name, table, part in zip(scans, tables, parts, strict=True):
        truths = [[_truth(step.truth, table) for step in change] for change in walks]
        simulated[name] = SimulatedTissues(
            part, {key: np.array([[x[key] for x in row] for row in truths]) for key in truths[0][0]}
        )
    return simulated


def _truth(truth: Mapping[str, Any], acquisition: Acquisition) -> dict[str, float]:
    at = {time["big_delta"]: time for time in truth["times"]}
    times = pulse_timings(acquisition)[:, 1]
    return {
        "f": truth["signal_fraction"]["intra"],
        "f_cells": truth["signal_fraction"]["cell"],
        "D_in": at[times.min()]["compartments"]["intra"]["parallel"]["D_app"],
        "WXR": at[times.max()]["WXR"],
    }
