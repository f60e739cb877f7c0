"""Voxels drawn from a model's tissue, with their true maps and their signal before any noise."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, from_record, pulse_timings, to_record
from dwimaps.core.arrays import Array
from dwimaps.core.prior import Prior
from dwimaps.estimators.posterior.packs import PackBank
from dwimaps.estimators.posterior.recipe import Recipe
from dwimaps.estimators.posterior.scanner import further_echo_time
from dwimaps.models.arrangement import COHERENCE, Arrangement, BValueNodes, draw_arrangement
from dwimaps.models.compiled import CompiledFormula
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.priors import draw_parameters
from dwimaps.models.tissue import Kind
from dwimaps.numerics.frames import FRAME, frames_along
from dwimaps.numerics.legendre import series_matrix, terms_to_resolve, upper_nodes

_FASTEST = 3.0  # µm²/ms
_MOST_TERMS = 48
_DEGREES = 4
_DRAWS_A_PACK = 20
_FEWEST_PACKS = 20
_PROBE = from_record(
    {
        "bvals": [100.0, 1000.0, 2500.0, 5000.0],
        "bvecs": [[0.6, 0.8, 0.0], [0.0, 0.6, 0.8], [0.8, 0.0, 0.6], [0.28, 0.96, 0.0]],
        "small_delta": [8.0] * 4,
        "big_delta": [20.0, 20.0, 50.0, 50.0],
        "echo_time": None,
        "baselines": [False] * 4,
    }
)


class Voxels(NamedTuple):
    """One row a voxel.

    Attributes:
        truth: each parameter and scalar map.
        signal: (voxels, N) over the baseline of the same TE.
        gain: (voxels, N or 1) that baseline over the one at the shortest TE.
    """

    truth: Values
    signal: Array
    gain: Array


class _Echo(NamedTuple):
    """The points of one TE, its time beyond the shortest in ms, and the formula on them."""

    points: Array
    time: float
    formula: CompiledFormula


class VoxelSource:
    """The voxels of a recipe, on its nominal protocol or another. It can be pickled.

    Until `walk` has been called, the formula stands in for any simulated packs.
    """

    def __init__(self, recipe: Recipe, acquisition: Acquisition | None = None) -> None:
        self._recipe, self._tissue = recipe, recipe.tissue
        self.acquisition = acquisition = acquisition or recipe.protocol.acquisition
        self._longest_time = float(pulse_timings(acquisition)[:, 1].max(initial=0))
        self._b_nodes, self._terms = BValueNodes(acquisition), _series_terms(acquisition)
        self._bank: PackBank | None = None
        has_vectors = acquisition.bvecs is not None
        self._turns = self._tissue.formula.has_axis and recipe.direction is None and has_vectors
        if self._turns or recipe.model.has_any_fibres:
            nodes = _at_nodes(acquisition[self._b_nodes.volumes], self._terms)
            self._on_nodes = self._echoes(nodes)
        if not recipe.model.has_any_fibres:
            self._on_volumes = self._echoes(acquisition)

    def _echoes(self, points: Acquisition) -> list[_Echo]:
        formula, times = self._tissue.formula, further_echo_time(points)
        constants = constants_in(self._recipe.model, self._recipe.priors)
        return [
            _Echo(times == time, time, CompiledFormula(formula, points[times == time], constants))
            for time in np.unique(times).tolist()
        ]

    def walk(self, random: np.random.Generator, jobs: int | None) -> int:
        """Simulate the tissue's packs, if the priors reach any. Returns their number."""
        walked, packs = [k for k in self._tissue.kinds if k.is_walked], self._tissue.packs
        if packs is None or not walked:
            return 0
        count, walkers = self._recipe.bank
        candidates = self._draw_truth(walked, _DRAWS_A_PACK * count, random)[0]
        chosen = random.permutation(np.flatnonzero(packs.reach(candidates)))
        if len(chosen) < _FEWEST_PACKS:
            return 0
        places = packs.coordinates(_rows(candidates, chosen), self._longest_time)
        values = _rows(candidates, chosen[_spread_out(places, count, random)])
        weightings = self.acquisition[self._b_nodes.volumes]
        self._bank = PackBank(packs, values, weightings, self._terms, walkers, random, jobs)
        return min(count, len(chosen))

    def draw(self, count: int, random: np.random.Generator, held_out: bool = False) -> Voxels:
        """With `held_out`, their packs have nothing in common with those drawn without it."""
        truth, kind_of = self._draw_truth(self._tissue.kinds, count, random)
        rates = self._draw_relaxation_rates(count, random)
        if self._recipe.model.has_any_fibres:
            series = self._with_packs(truth, kind_of, rates, random, held_out)
            fibres = self._draw_fibres(kind_of, random)
            truth[COHERENCE] = fibres.coherence
            signal = self._b_nodes.signal(series, fibres)
        else:
            axes, towards = random.standard_normal((2, count, 3))
            if self._recipe.direction is not None:
                axes[:] = self._recipe.direction
            frames = {FRAME: frames_along(axes, towards)}
            signal = self._signal(self._on_volumes, truth | frames, rates)
        times, time_of = np.unique(further_echo_time(self.acquisition), return_inverse=True)
        gains = np.column_stack([sum(self._relaxed(truth, rates, t).values()) for t in times])
        return Voxels(truth, signal, gains[:, time_of] if len(times) > 1 else gains)

    def series(self, count: int, random: np.random.Generator) -> Array:
        """(count, N, degrees) the coefficients of P₀ to P₆ in the signals of straight bundles.

        Where fibres cannot turn, it is the signal itself, as a single degree.
        """
        if not self._turns:
            return self.draw(count, random).signal[:, :, None]
        truth = self._draw_truth(self._tissue.kinds, count, random)[0]
        series = self._series(truth, self._draw_relaxation_rates(count, random))[:, :, :_DEGREES]
        return self._b_nodes.to_volumes(series.transpose(0, 2, 1)).transpose(0, 2, 1)

    def _draw_truth(
        self, kinds: tuple[Kind, ...] | list[Kind], count: int, random: np.random.Generator
    ) -> tuple[Values, Array]:
        """The true values of voxels of these kinds, kind after kind, and which kind each is."""
        shares = np.array([kind.share for kind in kinds])
        counts = random.multinomial(count, shares / shares.sum())
        parts = [
            draw_parameters(self._recipe.model, kind.priors, own, random)
            for kind, own in zip(kinds, counts.tolist(), strict=True)
        ]
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        truth = self._tissue.derived(values | {S0.name: np.ones(count)}, self._longest_time)
        return truth, np.repeat(np.arange(len(kinds)), counts)

    def _draw_fibres(self, kind_of: Array, random: np.random.Generator) -> Arrangement:
        parts = [
            draw_arrangement(kind.fibres, int(np.sum(kind_of == index)), self._terms, random)
            for index, kind in enumerate(self._tissue.kinds)
        ]
        return Arrangement(*map(np.concatenate, zip(*parts, strict=True)))

    def _draw_relaxation_rates(self, count: int, random: np.random.Generator) -> Values:
        """Each pool's 1/T2, in 1/ms."""
        pools, scanner = self._tissue.pools, self._recipe.scanner
        priors = dict.fromkeys(pools.names, scanner.t2)
        if pools.free_water in priors:
            priors[pools.free_water] = scanner.free_water_t2
        return {name: 1 / prior.value(random.random(count)) for name, prior in priors.items()}

    def _relaxed(self, truth: Values, rates: Values, time: float) -> Values:
        """Each pool's signal over S0, this long after the shortest TE."""
        shares = self._tissue.pools.of_whole(truth)
        return {name: x * np.exp(-time * rates[name]) if time else x for name, x in shares.items()}

    def _signal(
        self, echoes: list[_Echo], truth: Values, rates: Values, without: tuple[str, ...] = ()
    ) -> Array:
        """(voxels, points) the formula's, over the baseline of each TE, less some pools'."""
        signal = np.empty((len(truth[S0.name]), len(echoes[0].points)))
        for echo in echoes:
            pools = self._relaxed(truth, rates, echo.time)
            kept = pools | {name: 0 * pools[name] for name in without}
            own = echo.formula(truth | self._tissue.pools.to_parameters(kept))
            if without:
                own *= np.divide(sum(kept.values()), sum(pools.values()))[:, None]
            signal[:, echo.points] = own
        return signal

    def _series(self, truth: Values, rates: Values, without: tuple[str, ...] = ()) -> Array:
        """(voxels, weightings, terms) the same, as the Legendre series of a straight bundle."""
        count = len(truth[S0.name])
        frames = {FRAME: np.broadcast_to(np.eye(3), (count, 3, 3))}
        at_nodes = self._signal(self._on_nodes, truth | frames, rates, without)
        series = at_nodes.reshape(-1, self._terms) @ series_matrix(self._terms)
        return series.reshape(count, -1, self._terms)

    def _with_packs(
        self,
        truth: Values,
        kind_of: Array,
        rates: Values,
        random: np.random.Generator,
        held_out: bool,
    ) -> Array:
        """`_series`, with packs for the fibres of the walked kinds. Their truth is put right."""
        series, packs = self._series(truth, rates), self._tissue.packs
        if self._bank is None or packs is None:
            return series
        is_walked = np.array([kind.is_walked for kind in self._tissue.kinds])[kind_of]
        walked = np.flatnonzero(is_walked & packs.reach(truth))
        if not len(walked):
            return series
        own, of_pools = (
            self._bank.held_out(len(walked), random)
            if held_out
            else self._bank.interpolated(_rows(truth, walked), random)
        )
        for name, values in own.items():
            truth[name][walked] = values
        rates, names = _rows(rates, walked), tuple(packs.pools.values())
        mixed = self._series(own, rates, without=names)
        times = further_echo_time(self.acquisition)[self._b_nodes.volumes]
        for time in np.unique(times).tolist():
            pools = self._relaxed(own, rates, time)
            shares = np.array([pools[name] for name in names]) / sum(pools.values())
            at = times == time
            mixed[:, at] += np.einsum("pv,vpwt->vwt", shares, of_pools[:, :, at])
        series[walked] = mixed
        return series


def _rows(values: Values, rows: Array) -> Values:
    return {name: x[rows] for name, x in values.items()}


def _spread_out(places: Array, count: int, random: np.random.Generator) -> Array:
    """The indices, in a random order, of `count` of the (P, K) places that lie far apart."""
    chosen, distances = [0], np.full(len(places), np.inf)
    while len(chosen) < min(count, len(places)):
        distances = np.minimum(distances, np.sum((places - places[chosen[-1]]) ** 2, axis=1))
        # The farthest of a few, since the farthest of all would leave the middle empty.
        few = random.integers(len(places), size=8)
        chosen.append(int(few[distances[few].argmax()]))
    return random.permutation(chosen)


def probe_signal(recipe: Recipe) -> list[float]:
    """The formula at one place in the prior and on a few volumes, rounded alike on any machine."""
    middle = {name: prior.value(np.array([0.4])) for name, prior in recipe.priors.items()}
    truth = recipe.tissue.derived(middle | {S0.name: np.ones(1)}, 50.0)
    formula = CompiledFormula(
        recipe.tissue.formula, _PROBE, constants_in(recipe.model, recipe.priors)
    )
    return list(formula(truth | {FRAME: np.eye(3)[None]})[0].round(7).tolist())


def constants_in(model: Model, priors: Mapping[str, Prior]) -> dict[str, float]:
    """The values of a model's constants."""
    return {p.name: priors[p.name].low for p in model.parameters if p.constant}


def _series_terms(acquisition: Acquisition) -> int:
    """How many Legendre terms a bundle's signal needs at the highest b."""
    return min(terms_to_resolve(acquisition.bvals.max() / 1000 * _FASTEST), _MOST_TERMS)


def _at_nodes(weightings: Acquisition, terms: int) -> Acquisition:
    """Each weighting at the quadrature's angles to x, halfway between y and z."""
    cosines = upper_nodes(terms)[0]
    across = np.sqrt((1 - cosines**2) / 2)
    vectors = np.tile(np.column_stack([cosines, across, across]), (len(weightings), 1))
    repeated = weightings[np.repeat(np.arange(len(weightings)), terms)]
    return from_record(to_record(repeated) | {"bvecs": vectors})
