"""Grouping volumes by b and timing. Groups describe and average; fits use the exact b."""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.arrays import Array

LOW_B = 50.0
_ZERO_B = 1.0
_BASELINE_JITTER = 10.0
_SHELL_GAP = 0.03
_SHELL_WIDTH = 0.08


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
    """A label for each b, rising with b. Neighbours within 3% share one, up to a width of 8%."""
    labels = np.zeros(len(bvals), dtype=np.intp)
    label, first, previous = -1, -np.inf, -np.inf
    for index in np.argsort(bvals, kind="stable"):
        b = bvals[index]
        if b - previous > max(_SHELL_GAP * b, _ZERO_B) or b - first > max(
            _SHELL_WIDTH * b, _ZERO_B
        ):
            label, first = label + 1, b
        labels[index], previous = label, b
    return labels


def label_rows(*columns: Array) -> Array:
    """A label for each distinct row of times in ms, rising with the first column."""
    rows = np.round(np.column_stack(columns), 4)
    return np.unique(rows, axis=0, return_inverse=True)[1].reshape(-1)
