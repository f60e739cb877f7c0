"""Grouping volumes by b and timing. Groups describe and average; fits use the exact b."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dwimaps.core.arrays import Array

LOW_B = 50.0
_ZERO_B = 1.0
_BASELINE_JITTER = 10.0
_SHELL_GAP = 0.03
_SHELL_WIDTH = 0.15
_ISOLATION = 2.5
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes of nearly one b (s/mm², their mean) and one δ, Δ and TE (ms, or None if unknown)."""

    b: float
    volumes: Array
    is_baseline: bool
    small_delta: float | None
    big_delta: float | None
    echo_time: float | None


def find_baselines(bvals: Array, lacks_vector: Array) -> Array:
    """Which volumes count as unweighted.

    Those with b ≤ 1 s/mm²; those with b ≤ 50 that lack a vector; and the lowest group of b, where
    it is at most 50 and the next is at least ten times higher.
    """
    baselines = (bvals <= _ZERO_B) | ((bvals <= LOW_B) & lacks_vector)
    if bvals.min() > _ZERO_B:
        lowest = bvals <= min(bvals.min() + _BASELINE_JITTER, LOW_B)
        if lowest.any() and not lowest.all() and bvals[~lowest].min() >= 10 * bvals[lowest].max():
            baselines |= lowest
    return baselines


def cluster_b(bvals: Array) -> Array:
    """A label for each b, rising with b.

    Jittered values share one if each is within 3% of the next, all are within 15%, and they stand
    well apart from the rest. That last keeps the steps of a fine ramp of b from being merged.
    """
    if not len(bvals):
        return np.zeros(0, np.intp)
    values, inverse = np.unique(bvals, return_inverse=True)
    gaps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
    begins = gaps > _SHELL_GAP * np.append(values, 0.0)
    pending = list(pairwise(np.flatnonzero(begins)))
    while pending:
        first, end = pending.pop()
        widest, b = gaps[first + 1 : end].max(initial=0.0), values[end - 1]
        apart = _ISOLATION * widest <= min(gaps[first], gaps[end])
        if widest > _ROUNDING * b and not (apart and b - values[first] <= _SHELL_WIDTH * b):
            begins[first:end] |= gaps[first:end] > widest / 2
            pending += pairwise(first + np.flatnonzero(begins[first : end + 1]))
    return np.cumsum(begins)[inverse] - 1


def label_rows(*columns: Array) -> Array:
    """A label for each distinct row of times in ms, rising with the first column."""
    rows = np.round(np.column_stack(columns), 4)
    return np.unique(rows, axis=0, return_inverse=True)[1].reshape(-1)
