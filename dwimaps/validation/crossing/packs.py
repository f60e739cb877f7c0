"""Leaky packs in one to three bundles, straight from the simulator."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.validation.study import Runner, spread_over, with_rician_noise

SNR = 50
ARRANGEMENTS = ("1 parallel", "1 fanning", "2 crossing", "3 crossing")
RANGES = {
    "density": (0.4, 0.8),
    "radius": (1.0, 6.0),
    "permeability": (0.0, 0.05),
    "D_in": (1.2, 3.0),
    "D_ex": (1.2, 3.0),
    "spread": (0.0, 0.2),  # of the radii, over their mean
    "dispersion": (5.0, 25.0),
}
LEAST_ANGLE = 45  # degrees between two bundles
_CYLINDERS = 300


class Voxels(NamedTuple):
    """Every pack in every arrangement.

    Attributes:
        signal: (packs, arrangements, repeats, N) in noise.
        truth: f, the effective R, WXR at the longest Δ and the permeability, each
            (packs, arrangements, 1).
    """

    signal: Array
    truth: dict[str, Array]


def simulate_voxels(
    runner: Runner, acquisition: Acquisition, packs: int, walkers: int, repeats: int
) -> Voxels:
    """Two walks a pack: one for parallel fibres, and one for all that fan."""
    random, signals, truths = np.random.default_rng(1), [], []
    for seed, tissue in enumerate(spread_over(RANGES, packs)):
        frames, weights = crossing_frames(random), random.uniform(1, 2, 3)
        pack, settings = _substrate(tissue), {"walkers": walkers, "seed": seed}
        parallel = runner.simulate(pack | {"axis": frames[0, 2].tolist()}, acquisition, **settings)
        fanning = runner.simulate(
            pack | {"dispersion": tissue["dispersion"]}, turned(acquisition, frames), **settings
        )
        signals.append([parallel.signal, *first_bundles(fanning.signal, weights)])
        truths.append([_truth(walk.truth) for walk in (parallel, fanning, fanning, fanning)])
    copies = np.repeat(np.array(signals)[:, :, None], repeats, axis=2)
    truth = {
        name: np.array([[[x[name]] for x in pack] for pack in truths]) for name in truths[0][0]
    }
    return Voxels(with_rician_noise(copies, SNR, random), truth)


def _substrate(tissue: Mapping[str, float]) -> dict[str, Any]:
    return {
        "kind": "packed",
        "count": _CYLINDERS,
        **{name: tissue[name] for name in ("density", "radius", "permeability")},
        "radius_sd": tissue["spread"] * tissue["radius"],
        "intra": {"diffusivity": tissue["D_in"]},
        "extra": {"diffusivity": tissue["D_ex"]},
    }


def _truth(truth: Mapping[str, Any]) -> dict[str, float]:
    return {
        "f": truth["signal_fraction"]["intra"],
        "R": truth["substrate"]["R_effective"],
        "WXR": truth["times"][-1]["WXR"],
        "permeability": truth["substrate"]["permeability"],
    }


def crossing_frames(random: np.random.Generator) -> Array:
    """(3, 3, 3) random orthogonal matrices, whose last rows are the axes of three bundles."""
    while True:
        frames = np.linalg.qr(random.standard_normal((3, 3, 3)))[0]
        cosines = [abs(one @ other) for one, other in combinations(frames[:, 2], 2)]
        if max(cosines) <= np.cos(np.radians(LEAST_ANGLE)):
            return frames


def turned(acquisition: Acquisition, frames: Array) -> Acquisition:
    """The protocol once in each frame, so that one bundle along z stands for all of them."""
    copies = acquisition[np.tile(np.arange(len(acquisition)), len(frames))]
    copies.bvecs = np.vstack([acquisition.bvecs @ frame.T for frame in frames])
    return copies


def first_bundles(signal: Array, weights: Array) -> Array:
    """(bundles, N) the first bundle, the first two and so on, from a `turned` protocol's signal."""
    weighted = weights[:, None] * signal.reshape(len(weights), -1)
    return np.cumsum(weighted, axis=0) / np.cumsum(weights)[:, None]
