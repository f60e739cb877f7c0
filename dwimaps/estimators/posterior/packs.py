"""Simulated packs of axons, each as a Legendre series that gives voxels of any arrangement."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core import progress
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.parallel import run_tasks
from dwimaps.models.model import Values
from dwimaps.models.tissue import Packs
from dwimaps.numerics.kernel_ridge import KernelRidge
from dwimaps.numerics.legendre import series_matrix, terms_to_resolve, upper_nodes

_MOST_AZIMUTHS = 6
_AFFORDABLE_MEASUREMENTS = 6000
_LEAST_STEPS = 100  # in the shortest Δ
# Thin axons take many steps. Past this many, a pack gets fewer walkers, down to a quarter.
_AFFORDABLE_STEPS = 1500
_LEAST_SHARE = 0.25
_HELD_OUT_SHARE = 1 / 6
_TISSUE_DIFFUSIVITY = 0.9  # µm²/ms, for the slight weighting of a baseline


class Pack(NamedTuple):
    """One walk.

    Attributes:
        truth: as truth.json has it.
        compartments: for the water that starts in each, (weightings, terms) coefficients of
            P₀, P₂, P₄ … (cos θ) in its signal.
    """

    truth: dict[str, Any]
    compartments: dict[str, Array]

    @property
    def series(self) -> Array:
        """That of all the water, by the true shares rather than the walkers' chance ones."""
        shares = self.truth["signal_fraction"]
        return np.sum([shares[name] * own for name, own in self.compartments.items()], axis=0)


def simulate_pack(tissue: Mapping[str, Any], weightings: Array, walkers: int, seed: int) -> Pack:
    """Walk through a [substrate] along z, and measure it at Gauss–Legendre nodes of cos θ.

    `weightings` are (W, 3) rows of b in s/mm², δ and Δ in ms.
    """
    fastest = max(tissue[name]["diffusivity"] for name in ("intra", "extra"))
    counts = [terms_to_resolve(b / 1000 * fastest) for b in weightings[:, 0]]
    azimuths = int(np.clip(_AFFORDABLE_MEASUREMENTS // sum(counts), 1, _MOST_AZIMUTHS))
    time_step = min(_longest_step(tissue) ** 2 / 6 / fastest, weightings[:, 2].min() / _LEAST_STEPS)
    share = _AFFORDABLE_STEPS * time_step / weightings[:, 1:].sum(axis=1).max()
    simulation = _simulate(
        {
            "seed": seed,
            "walkers": round(walkers * np.clip(share, _LEAST_SHARE, 1)),
            "time_step": time_step,
            "substrate": tissue,
            "acquisition": _rings(weightings, counts, azimuths),
        }
    )
    compartments = {
        name: _series_of(signal.reshape(-1, azimuths).mean(axis=1), counts)
        for name, signal in simulation.compartments.items()
    }
    return Pack(simulation.truth, compartments)


def _series_of(signal: Array, counts: list[int]) -> Array:
    """(weightings, terms) from the signal at each weighting's nodes in turn."""
    series = np.zeros((len(counts), max(counts)))
    for row, values in zip(series, np.split(signal, np.cumsum(counts)[:-1]), strict=True):
        row[: len(values)] = values @ series_matrix(len(values))
    return series


def simulate_packs(
    tissues: Sequence[Mapping[str, Any]],
    weightings: Sequence[Array],
    walkers: int,
    random: np.random.Generator,
    jobs: int | None,
) -> list[Pack]:
    """`simulate_pack` for each substrate with its (W, 3) weightings, in parallel."""
    tasks = [
        partial(simulate_pack, tissue, own, walkers, int(random.integers(2**63)))
        for tissue, own in zip(tissues, weightings, strict=True)
    ]
    packs = []
    with progress.task("Simulating packs", len(tasks)) as advance:
        for pack in run_tasks(tasks, jobs):
            packs.append(pack)
            advance(1)
    return packs


def _simulate(config: Mapping[str, Any]) -> Any:
    """In this thread, since each pack is one of many tasks."""
    from dwimaps.simulation import engine
    from dwimaps.simulation.config import read_settings
    from dwimaps.simulation.sequence import pulsed

    notices: list[str] = []
    settings, sequence = read_settings(config, notices), pulsed(config["acquisition"], False, [])
    experiment = engine.Plan(settings, sequence, notices).build()
    outcomes = (task(experiment) for task in engine.batches(experiment))
    return engine.gather(experiment, outcomes, notices)


def _longest_step(tissue: Mapping[str, Any]) -> float:
    """In µm: twice the simulator's own, which is about where it starts to warn.

    WXR is counted on the same walk as the signal, so an error in the rate does it no harm.
    """
    density = tissue["density"]
    return float(tissue["radius"] * min(0.5, (1 - density) / density))


def _rings(weightings: Array, counts: list[int], azimuths: int) -> Acquisition:
    """For each weighting and each angle to z, a ring of directions, whose mean is steadier."""
    z = np.concatenate([upper_nodes(count)[0] for count in counts])[:, None]
    sines, turns = np.sqrt(1 - z**2), np.pi * np.arange(azimuths) / azimuths
    vectors = np.stack(np.broadcast_arrays(sines * np.cos(turns), sines * np.sin(turns), z), -1)
    b, small, big = np.repeat(weightings, azimuths * np.array(counts), axis=0).T
    return Acquisition(b, vectors.reshape(-1, 3), small_delta=small, big_delta=big)


def timed_rows(weightings: Acquisition) -> Array:
    """Rows of b, δ and Δ for all but the baselines, as `simulate_pack` takes them."""
    columns = [weightings.bvals, weightings.small_delta, weightings.big_delta]
    return np.array(columns).T[~weightings.baselines]


class PackBank:
    """Packs spread over a prior, and a smooth interpolation between them. It can be pickled.

    The interpolation fills the gaps, averages out the noise of the walks, and leaves a regressor no
    single pack to recognise. The last sixth of the packs is held out of it.

    Args:
        values: (packs,) of each parameter.
        weightings: those to measure each pack at.
        terms: of each series.

    Attributes:
        values: as given, but as the packs were built.
    """

    def __init__(
        self,
        declared: Packs,
        values: Values,
        weightings: Acquisition,
        terms: int,
        walkers: int,
        random: np.random.Generator,
        jobs: int | None,
    ) -> None:
        self._declared, rows = declared, timed_rows(weightings)
        self._longest_time, count = float(rows[:, 2].max()), len(next(iter(values.values())))
        substrates = [
            declared.substrate({name: float(x[k]) for name, x in values.items()})
            for k in range(count)
        ]
        packs = simulate_packs(substrates, [rows] * count, walkers, random, jobs)
        built = [declared.built(pack.truth) for pack in packs]
        self.values = values | {name: np.array([x[name] for x in built]) for name in built[0]}
        self._series = np.stack(
            [_padded(packs, name, weightings, terms) for name in declared.pools], axis=1
        )
        self._maps = {
            name: np.array([read(pack.truth) for pack in packs])
            for name, read in declared.corrected.items()
        }
        seen = self._seen = round((1 - _HELD_OUT_SHARE) * count)
        places = declared.coordinates(self.values, self._longest_time)[:seen]
        self._smooth_series = KernelRidge(places, self._series[:seen].reshape(seen, -1))
        self._smooth_ratios = {
            name: KernelRidge(places, _log_ratio(walked, values[name])[:seen, None])
            for name, walked in self._maps.items()
        }

    def held_out(self, count: int, random: np.random.Generator) -> tuple[Values, Array]:
        """The true values of some held-out packs, and their (count, pools, weightings, terms)."""
        packs = random.integers(self._seen, len(self._series), count)
        return {name: x[packs] for name, x in (self.values | self._maps).items()}, self._series[
            packs
        ]

    def interpolated(self, values: Values, random: np.random.Generator) -> tuple[Values, Array]:
        """The same for packs of any values, with the maps that the walks correct.

        Each departs from the smooth signal as real packs do, so that the regressor does not come
        to rely on details finer than the simulation can vouch for.
        """
        places = self._declared.coordinates(values, self._longest_time)
        residuals = self._smooth_series.residuals
        chosen = residuals[random.integers(len(residuals), size=len(places))]
        series = self._smooth_series(places) + random.standard_normal((len(places), 1)) * chosen
        maps = {
            name: np.minimum(values[name] * np.exp(ratio(places)[:, 0]), self._maps[name].max())
            for name, ratio in self._smooth_ratios.items()
        }
        return values | maps, series.reshape(len(places), *self._series.shape[1:])


def _log_ratio(walked: Array, formula: Array) -> Array:
    """0 where both are too small to be told from the noise of a walk."""
    least = 0.05 * formula.max() + 1e-12
    return np.log((walked + least) / (formula + least))


def _padded(packs: Sequence[Pack], compartment: str, weightings: Acquisition, terms: int) -> Array:
    """(packs, weightings, terms) one compartment's series, with those of the baselines put in."""
    series, baselines = np.zeros((len(packs), len(weightings), terms)), weightings.baselines
    series[:, baselines, 0] = np.exp(-weightings.bvals[baselines] / 1000 * _TISSUE_DIFFUSIVITY)
    for own, pack in zip(series, packs, strict=True):
        walked = pack.compartments[compartment][:, :terms]
        own[~baselines, : walked.shape[1]] = walked
    return series
