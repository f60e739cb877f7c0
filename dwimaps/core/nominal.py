"""The nominal protocol of a scan: what is left of its gradient table once the subject is taken out.

Scans of one study differ by a turn of the head, and by jitter in b and in the vectors. They have
one nominal protocol, and so share whatever is trained on it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups, from_record
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.core.b_tensors import LINEAR, SPHERICAL, rounded_shapes

# In each decade, b takes the round value whose upper edge it is below. No edge is near a common b.
_EDGE_OF = {
    **{1.0: 1.075, 1.1: 1.175, 1.25: 1.325, 1.4: 1.425, 1.5: 1.575, 1.65: 1.725, 1.8: 1.925},
    **{2.0: 2.15, 2.25: 2.35, 2.5: 2.65, 2.75: 2.925, 3.0: 3.15, 3.25: 3.35, 3.5: 3.65, 3.75: 3.85},
    **{b / 2: b / 2 + 0.375 for b in range(8, 19)},
    10.0: np.inf,
}
# A few scanners' baselines have a b of 55 to 80 s/mm².
_HIGH_BASELINE, _HIGH_BASELINE_EDGE = 60.0, 27.5
_SAME_DIRECTION = np.cos(np.radians(4.0))
_AMPLE_DIRECTIONS = 28  # These determine all harmonics to degree 6.
_DENSE_DIRECTIONS = 110  # So many alias nothing, and lie near those of any other shell.
# Of `_unevenness` times the number of directions: 0 for an even set, and 1 for a random one.
_EVEN, _SCATTERED, _ROUNDING = 0.45, 3.5, 0.01
_RELAXATION_STEPS = 60


class NominalShell(NamedTuple):
    """b in s/mm²; δ, Δ and the TE beyond the shortest in ms; its shape; and its volumes."""

    is_weighted: bool
    b: float
    small_delta: float
    big_delta: float
    echo_time: float
    b_delta: float
    volumes: int


@dataclass(frozen=True)
class NominalProtocol:
    """Plain values, which are equal for all scans of the protocol.

    Attributes:
        spread: of each shell's directions: "even", "scattered" as random ones are, "own" for any
            other, or "none" for a trace series.
        repeats: how often each shell measures each of its directions.
        shares_directions: whether all shells have the same directions.
        vectors: the scan's own in the order of the shells, where the spread is its "own".
    """

    shells: tuple[NominalShell, ...]
    spread: str
    repeats: tuple[int, ...] = ()
    shares_directions: bool = False
    vectors: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def acquisition(self) -> Acquisition:
        """Its volumes, shell after shell."""
        counts = [shell.volumes for shell in self.shells]
        weighted, b, small, big, echo, shape, _ = np.repeat(np.array(self.shells), counts, axis=0).T
        return from_record(
            {
                "bvals": b,
                "bvecs": self._directions(),
                "small_delta": small if big.any() else None,
                "big_delta": big if big.any() else None,
                "echo_time": echo if echo.any() else None,
                "baselines": weighted == 0,
                "b_delta": shape,
            }
        )

    def _directions(self) -> Array | None:
        if self.spread == "none":
            return None
        if self.spread == "own":
            lengths = np.linalg.norm(self.vectors, axis=1, keepdims=True)
            return np.array(self.vectors) / np.where(lengths > 0, lengths, 1)
        random, sets = np.random.default_rng(0), []
        for shell, repeats in zip(self.shells, self.repeats, strict=True):
            if self.shares_directions:
                random = np.random.default_rng(0)
            count = -(-shell.volumes // repeats)
            turn = np.linalg.qr(random.standard_normal((3, 3)))[0]
            vectors = _even_directions(count) @ turn
            if self.spread == "scattered":
                vectors = _unit(vectors + random.normal(0, 1.2 / np.sqrt(count), (count, 3)))
            sets.append(
                np.resize(vectors, (shell.volumes, 3))
                * (shell.b > 0 and shell.b_delta != SPHERICAL)
            )
        return np.vstack(sets)


def nominal_protocol(
    acquisition: Acquisition, keep_directions: bool = False
) -> tuple[NominalProtocol, Array]:
    """The scan's nominal protocol, and (N,) which of its volumes stands for each of the scan's.

    `keep_directions` is for fibres of a known axis, whose angle to each vector then matters.
    """
    rows, shell_of, counts = np.unique(
        _rounded_table(acquisition), axis=0, return_inverse=True, return_counts=True
    )
    shells = tuple(
        NominalShell(bool(row[0]), *row[1:], count)  # type: ignore[call-arg]
        for row, count in zip(rows.tolist(), counts.tolist(), strict=True)
    )
    order = np.argsort(shell_of.reshape(-1), kind="stable")
    places = np.argsort(order)
    if acquisition.bvecs is None:
        return NominalProtocol(shells, "none"), places
    vectors = acquisition.bvecs[order] * ~acquisition.baselines[order, None]
    sets = np.split(vectors, np.cumsum(counts)[:-1])
    distinct = [_distinct(own) for own in sets]
    spread = "own" if keep_directions else _spread([own for own in distinct if len(own)])
    if spread == "own":
        vectors = acquisition.bvecs[order] * np.repeat(rows[:, 1] > 0, counts)[:, None]
        rounded = tuple(map(tuple, (vectors.round(2) + 0).tolist()))
        return NominalProtocol(shells, spread, vectors=rounded), places
    repeats = tuple(
        round(count / len(own)) if 0 < len(own) < _AMPLE_DIRECTIONS else 1
        for count, own in zip(counts.tolist(), distinct, strict=True)
    )
    sizes = [len(own) for own in distinct]
    is_shared = max(sizes) < _DENSE_DIRECTIONS and (
        len(_distinct(vectors)) <= 1.25 * max(sizes) < sum(sizes) / 1.25
    )
    return NominalProtocol(shells, spread, repeats, is_shared), places


def _rounded_table(acquisition: Acquisition) -> Array:
    """(N, 6) the fields of each volume's `NominalShell`, but for its count."""
    weighted, b = ~acquisition.baselines, acquisition.bvals.copy()
    for shell in acquisition.shells:
        b[shell.volumes] = shell.b
    b[weighted] = round_b(b[weighted])
    if not weighted.all():
        b[~weighted] = _HIGH_BASELINE * (b[~weighted].mean() > _HIGH_BASELINE_EDGE)
    small, big, echo = np.zeros((3, len(b)))
    if acquisition.small_delta is not None and acquisition.big_delta is not None:
        small, big = acquisition.small_delta.round(1), acquisition.big_delta.round(1)
        small = np.where(small > 0, small, acquisition.small_delta)
        # A baseline has no pulses, but a formula asks it for some.
        small, big = (np.where(weighted, x, x[weighted].min()) for x in (small, big))
    if acquisition.echo_time is not None and echo_groups(acquisition).any():
        echo = (acquisition.echo_time - acquisition.echo_time.min()).round(1)
    shapes = np.where(weighted, rounded_shapes(acquisition.b_delta), LINEAR)
    return np.column_stack([weighted, b, small, big, echo, shapes]) + 0


def round_b(bvals: Array) -> Array:
    """Each positive b as a round number, which is within 9% of it."""
    decades = 10 ** np.floor(np.log10(np.maximum(bvals, 1e-3)))
    rounded = np.array(list(_EDGE_OF))[np.searchsorted(list(_EDGE_OF.values()), bvals / decades)]
    return (rounded * decades).round(6)


def _distinct(vectors: Array) -> Array:
    """Without zero vectors, and those that repeat an earlier direction."""
    vectors = vectors[vectors.any(axis=1)]
    return vectors[~np.tril(np.abs(vectors @ vectors.T) > _SAME_DIRECTION, -1).any(axis=1)]


def _unevenness(vectors: Array) -> float:
    """The mean of P₂ over all pairs of vectors, less what so few cannot avoid."""
    moments = vectors.T @ vectors / len(vectors)
    return 1.5 * float(np.sum(moments**2) - 1 / min(len(vectors), 3)) - _ROUNDING


def _spread(sets: list[Array]) -> str:
    """Of the distinct directions of the weighted shells."""
    pooled = _distinct(np.vstack(sets))
    scores = [len(own) * _unevenness(own) for own in sets]
    is_flat = len(pooled) > 2 and np.linalg.svd(pooled, compute_uv=False)[-1] < 0.1
    if is_flat or len(pooled) < 3 or max(*scores, len(pooled) * _unevenness(pooled)) > _SCATTERED:
        return "own"
    return "even" if np.average(scores, weights=list(map(len, sets))) < _EVEN else "scattered"


def _even_directions(count: int) -> Array:
    """(count, 3) a spiral, which is even only for many, relaxed towards a tight frame."""
    vectors = spiral_directions(count)
    for _ in range(_RELAXATION_STEPS if 1 < count < _AMPLE_DIRECTIONS else 0):
        cosines = vectors @ vectors.T - np.eye(count)
        vectors = _unit(vectors - (cosines + cosines**3) @ vectors / count)
    return vectors


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
