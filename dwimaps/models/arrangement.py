"""The signal of crossing and fanning bundles, from the Legendre series of one straight bundle.

With K_l the series' coefficients, bundles j of shares w_j about axes n_j, each spread with the
moments p_l, give

    S(g) = Σ_l K_l p_l Σ_j w_j P_l(g·n_j),   coherence = p_2 √(Σ_ij w_i w_j P_2(n_i·n_j))
"""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups, shape_groups, timing_groups
from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.core.maps import MapInfo
from dwimaps.core.shells import label_rows
from dwimaps.models.tissue import Fibres

COHERENCE = "coherence"
COHERENCE_MAP = MapInfo("", "Coherence of the fibres: 0 for an even spread, 1 for parallel ones")
_MOST_BUNDLES = 3
_NEARLY_PARALLEL = (-0.1, 0.35)  # of √ODI. Below 0 they are quite parallel, as in a phantom.
# Between b-values this close, a straight line is within 0.001 of any decay.
_NEAR_B = 1.12


class Arrangement(NamedTuple):
    """The fibres of some voxels.

    Attributes:
        shares: (voxels, bundles), which sum to 1.
        axes: (voxels, bundles, 3) unit vectors.
        moments: (voxels, terms) the mean of P₀, P₂, P₄ … of the angle to a bundle's axis.
    """

    shares: Array
    axes: Array
    moments: Array

    @property
    def coherence(self) -> Array:
        """(voxels,) the field's p₂."""
        alignment = 1.5 * (self.axes @ self.axes.transpose(0, 2, 1)) ** 2 - 0.5
        total = np.einsum("vi,vij,vj->v", self.shares, alignment, self.shares)
        return self.moments[:, 1] * np.sqrt(np.maximum(total, 0))


def draw_arrangement(
    fibres: Fibres, count: int, terms: int, random: np.random.Generator
) -> Arrangement:
    """One to three Watson bundles about random axes, and now and then a nearly parallel one."""
    from dwimaps.models.watson import moments_at

    parallel = random.random(count) < fibres.parallel_share
    bundles = np.where(parallel, 1, random.integers(1, _MOST_BUNDLES + 1, count))
    shares = random.exponential(size=(count, _MOST_BUNDLES))
    shares *= np.arange(_MOST_BUNDLES) < bundles[:, None]
    axes = random.standard_normal((count, _MOST_BUNDLES, 3))
    spread = np.where(
        parallel, random.uniform(*_NEARLY_PARALLEL, count), random.uniform(*fibres.fanning, count)
    )
    return Arrangement(
        shares / shares.sum(axis=1, keepdims=True),
        axes / np.linalg.norm(axes, axis=2, keepdims=True),
        moments_at(np.maximum(spread, 0) ** 2, terms),
    )


class BValueNodes:
    """A few of an acquisition's volumes, between whose b the others' signals are interpolated.

    Attributes:
        volumes: (M,) their indices.
        below, above, place: (N,) each volume's two neighbours among them, and where it lies
            between those, from 0 to 1.
    """

    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition, bvals = acquisition, acquisition.bvals
        timings = np.where(acquisition.baselines, -1, timing_groups(acquisition))
        groups = label_rows(timings, echo_groups(acquisition), shape_groups(acquisition))
        places, chosen = np.empty(len(bvals)), list[int]()
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            distinct, first = np.unique(bvals[members], return_index=True)
            kept = _thinned(distinct)
            places[members] = len(chosen) + np.interp(
                bvals[members], distinct[kept], range(len(kept))
            )
            chosen += members[first[kept]].tolist()
        self.volumes = np.array(chosen)
        self.below, self.above = np.floor(places).astype(int), np.ceil(places).astype(int)
        self.place = places - self.below
        self._runs = np.flatnonzero(np.diff(places, prepend=-1, append=-1))

    def to_volumes(self, values: Array, volumes: Array | slice = slice(None)) -> Array:
        """(…, N) from (…, M); or only for some volumes."""
        below, above, place = self.below[volumes], self.above[volumes], self.place[volumes]
        return values[..., below] * (1 - place) + values[..., above] * place

    def signal(self, series: Array, fibres: Arrangement) -> Array:
        """(voxels, N) from (voxels, M, terms) series. A volume with no vector gets the mean."""
        vectors = self.acquisition.bvecs
        if vectors is None:
            return self.to_volumes(series[:, :, 0])
        blurred = np.ascontiguousarray((series * fibres.moments[:, None, :]).transpose(0, 2, 1))
        signal = np.empty((len(series), len(vectors)))
        neighbours = (self.below, self.above, self.place, self._runs)
        room = np.empty((series.shape[2], len(vectors))), np.empty((3, len(vectors)))
        _mix_all(blurred, fibres.shares, fibres.axes, vectors.T.copy(), neighbours, room, signal)
        if len(undirected := np.flatnonzero(~vectors.any(axis=1))):
            signal[:, undirected] = self.to_volumes(series[:, :, 0], undirected)
        return signal


def _thinned(rising: Array) -> list[int]:
    """The indices of enough of these b-values to interpolate the rest, both ends included."""
    kept = [0]
    while kept[-1] < len(rising) - 1:
        farthest = int(np.searchsorted(rising, _NEAR_B * rising[kept[-1]], "right")) - 1
        kept.append(max(farthest, kept[-1] + 1))
    return kept


@plain_kernel
def _mix_all(
    series: Array,
    shares: Array,
    axes: Array,
    vectors: Array,
    neighbours: tuple,
    room: tuple,
    signal: Array,
) -> None:
    angular, work = room
    below, above, place, runs = neighbours
    for voxel in range(len(series)):
        angular[:] = 0
        for bundle in range(shares.shape[1]):
            if shares[voxel, bundle] > 0:
                _add_bundle(shares[voxel, bundle], axes[voxel, bundle], vectors, work, angular)
        signal[voxel] = 0
        for run in range(len(runs) - 1):  # Volumes in a row that have one weighting.
            first, end = runs[run], runs[run + 1]
            for term in range(len(angular)):
                low, high = series[voxel, term, below[first]], series[voxel, term, above[first]]
                coefficient = low + place[first] * (high - low)
                _add_multiple(coefficient, angular[term, first:end], signal[voxel, first:end])


@helper
def _add_multiple(factor: float, values: Array, total: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * values[k]


@helper
def _add_bundle(share: float, axis: Array, vectors: Array, work: Array, angular: Array) -> None:
    """Add share · P_l(g·axis) for each even l and each volume, by Bonnet's recursion."""
    cosines, odd, even = work[0], work[1], work[2]
    for k in range(len(cosines)):
        cosines[k] = axis[0] * vectors[0, k] + axis[1] * vectors[1, k] + axis[2] * vectors[2, k]
        odd[k], even[k] = 0.0, share
    for term in range(len(angular)):
        n, total = 2.0 * term, angular[term]
        for k in range(len(cosines)):
            total[k] += even[k]
            odd[k] = ((2 * n + 1) * cosines[k] * even[k] - n * odd[k]) * (1 / (n + 1))
            even[k] = ((2 * n + 3) * cosines[k] * odd[k] - (n + 1) * even[k]) * (1 / (n + 2))
