"""Grouping volumes by b and timing. Groups describe and average; fits use the exact b."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dwimaps.core.arrays import Array

LOW_B = 50.0
_ZERO_B = 1.0
_BASELINE_JITTER = 10.0
_WRITTEN_BASELINE = 15.0  # Scanners write a baseline as up to this, for its crusher gradients.
# Counting the imaging gradients too, a baseline comes to 55 to 80 at 7 T. 100 is a planned shell.
HIGHEST_BASELINE = 90.0
_BASELINE_SPREAD = 1.6  # the highest b of such baselines over the lowest
_PERFUSION_B = 200.0
_SHELL_GAP = 0.03
_SHELL_WIDTH = 0.15
_ISOLATION = 2.5
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes of nearly one b (s/mm², their mean), shape, δ, Δ and TE (ms, or None if unknown)."""

    b: float
    volumes: Array
    is_baseline: bool
    small_delta: float | None
    big_delta: float | None
    echo_time: float | None
    b_delta: float = 1.0


def find_baselines(
    bvals: Array, lacks_vector: Array | None, baseline_b: float | None = None
) -> Array:
    """(N,) which volumes count as unweighted, by their (N,) b in s/mm².

    Those with b ≤ 1, or up to the user's `baseline_b`; those with b ≤ 50 that lack a vector; and
    the lowest group of b, where the next is at least ten times higher and the group is at most 90
    or lacks vectors. In a trace series, whose `lacks_vector` is None, the group is at most 50.
    """
    highest = LOW_B if lacks_vector is None else HIGHEST_BASELINE
    lacks_vector = np.zeros(len(bvals), bool) if lacks_vector is None else lacks_vector
    baselines = (bvals <= max(_ZERO_B, baseline_b or 0)) | ((bvals <= LOW_B) & lacks_vector)
    values = np.unique(bvals)
    ends_group = (values[:-1] <= _top_of_group(values[0])) & (values[1:] >= 10 * values[:-1])
    if values[0] <= _ZERO_B:
        # In 0 10 100 200 the low b is there to measure perfusion; in 0 10 1000 it is a baseline.
        ends_group &= values[1:] > _PERFUSION_B
    lowest = bvals <= values[:-1][ends_group].max(initial=0.0)
    return baselines | (lowest & ((bvals <= highest) | lacks_vector))


def is_one_low_group(bvals: Array) -> bool:
    """Whether all volumes of these (N,) b in s/mm² would be baselines beside a weighted shell."""
    return bool(bvals.max() <= min(_top_of_group(bvals.min()), HIGHEST_BASELINE))


def _top_of_group(lowest: float) -> float:
    spread = min(_BASELINE_SPREAD * lowest, HIGHEST_BASELINE)
    return max(lowest + _BASELINE_JITTER, _WRITTEN_BASELINE, spread)


def cluster_b(bvals: Array) -> Array:
    """(N,) a label for each of (N,) b in s/mm², rising with b.

    Jittered values share one if each is within 3% of the next, all are within 15%, and they stand
    well apart from the rest. That last keeps the steps of a fine ramp of b from being merged.
    Values that differ only by rounding share one too, unless they chain into such a ramp.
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
        width = b - values[first]
        is_rounding = widest <= _ROUNDING * b and width <= _SHELL_GAP * b
        if not (is_rounding or (apart and width <= _SHELL_WIDTH * b)):
            begins[first:end] |= gaps[first:end] > widest / 2
            pending += pairwise(first + np.flatnonzero(begins[first : end + 1]))
    return np.cumsum(begins)[inverse] - 1


def label_rows(*columns: Array) -> Array:
    """(N,) a label for each distinct row of (N,) columns, rising with the first column."""
    rows = np.round(np.column_stack(columns), 4)
    return np.unique(rows, axis=0, return_inverse=True)[1].reshape(-1)
