"""Finding where the gain jumps inside one file, as it does where runs were joined."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array
from dwimaps.core.shells import label_rows
from dwimaps.preprocess.baselines import Baselines
from dwimaps.preprocess.regression import bands, mean_log_signal, sound_rows, spread_evenly

_SMALLEST_STEP, _LARGEST_DRIFT = 0.045, 0.1  # in ln S, between one baseline and the next
_SURE = 6.0  # standard errors
_SCATTER_BASELINES = 6
_SD_PER_MAD = 1.4826
_VOXELS = 1000


class Step(NamedTuple):
    """The table's columns from one step to the next, and their gain over that of those before."""

    volumes: Array
    ratio: float


def find_steps(
    table: Array, acquisition: Acquisition, numbers: Array, series: Array, baselines: Baselines
) -> list[Step]:
    """The steps within each series and TE. The baselines give each one's size.

    A run is taken to begin at a baseline, unless the weighted volumes show another place.
    `table` is (voxels, N), `numbers` the (N,) places in the scan, and `series` (N,) labels.
    """
    groups = label_rows(series, echo_groups(acquisition))
    steps = []
    for group in np.unique(groups[baselines.volumes]):
        members, own = np.flatnonzero(groups == group), groups[baselines.volumes] == group
        places = np.searchsorted(members, baselines.volumes[own])
        levels = np.log(baselines.means[own])
        jumps = _jumps(levels, numbers[members[places]], baselines.error)
        if not jumps:
            continue
        samples = table[np.ix_(spread_evenly(np.arange(len(table)), _VOXELS), members)]
        signal = mean_log_signal(samples[sound_rows(samples)], acquisition[members])
        starts = _starts(signal, acquisition[members], places, levels, jumps)
        steps += [Step(members[run], ratio) for run, ratio in _runs(starts, places, levels)]
    return steps


def split_series(series: Array, steps: list[Step]) -> Array:
    """(N,) a label for each run: the series, divided at its steps."""
    runs = np.unique(series, return_inverse=True)[1]
    for step in steps:
        runs[step.volumes] = runs.max() + 1
    return runs


def _jumps(levels: Array, numbers: Array, error: float) -> list[int]:
    """Which baselines differ from the one before by more than noise and drift explain."""
    changes, gaps = np.diff(levels), np.diff(numbers)
    noise = error * np.sqrt(2)
    if len(levels) >= _SCATTER_BASELINES:
        # The lower quartile, since half of the changes may be steps.
        scatter = 2 * _SD_PER_MAD * np.quantile(np.abs(changes - np.median(changes)), 0.25)
        noise = np.maximum(noise, scatter)
    least = np.maximum(_SMALLEST_STEP, _SURE * noise)  # NaN, which nothing exceeds, if unknown
    return [
        int(gap) + 1
        for gap in np.flatnonzero(np.abs(changes) > least)
        if abs(changes[gap] - _drift_across(int(gap), changes, gaps)) > least
    ]


def _drift_across(gap: int, changes: Array, gaps: Array) -> float:
    """How much of this change the nearest gaps of some length would have shown too."""
    others = np.flatnonzero((4 * gaps >= gaps[gap]) & (np.arange(len(gaps)) != gap))
    nearest = others[np.argsort(np.abs(others - gap), kind="stable")[:2]]
    if not len(nearest):
        return 0.0
    expected = np.mean(changes[nearest] / gaps[nearest]) * gaps[gap]
    most = np.clip(changes[gap], -_LARGEST_DRIFT, _LARGEST_DRIFT)
    return float(np.clip(expected, min(most, 0), max(most, 0)))


def _starts(
    signal: Array, acquisition: Acquisition, places: Array, levels: Array, jumps: list[int]
) -> list[int]:
    """Where each run begins, from 0, and then the number of volumes."""
    starts = [0]
    for jump, end in zip(jumps, [*places[jumps[1:]], len(signal)], strict=True):
        first = starts[-1]
        choices = np.arange(places[jump - 1], places[jump]) + 1 - first
        size = levels[jump] - levels[jump - 1]
        start = _locate(signal[first:end], acquisition[first:end], choices, size)
        if start is None:
            continue
        # A run has weighted volumes; baselines alone are odd ones, or the ends of a drift.
        sides = np.split(acquisition.baselines[first:end], [start])
        if not any(side.all() for side in sides):
            starts.append(first + start)
    return [*starts, len(signal)]


def _locate(signal: Array, acquisition: Acquisition, choices: Array, size: float) -> int | None:
    """The last choice, unless the weighted volumes far prefer another, or no step (None)."""
    after = np.arange(len(signal)) >= np.append(choices, len(signal))[:, None]
    levelled = signal - size * after
    squares, freedom = np.zeros(len(after)), 0.0
    for band in bands(acquisition, np.zeros(len(signal))):
        squares += ((levelled[:, band.volumes] @ band.residual_maker) ** 2).sum(axis=1)
        freedom += np.trace(band.residual_maker)
    best = int(squares.argmin())
    # Half of one misplaced volume's share is the least that is more than a misfit.
    margin = max(_SURE**2 * squares[best] / max(freedom, 1), size**2 / 4)
    if squares[-2] - squares[best] <= margin:
        return int(choices[-1])
    return int(choices[best]) if best < len(choices) else None


def _runs(starts: list[int], places: Array, levels: Array) -> list[tuple[slice, float]]:
    """Each later run and its gain over the last, less those that a single odd baseline made."""
    while True:
        runs = [slice(start, end) for start, end in pairwise(starts)]
        sizes = np.diff([np.median(levels[(places >= r.start) & (places < r.stop)]) for r in runs])
        if (np.abs(sizes) > _SMALLEST_STEP).all():
            return list(zip(runs[1:], np.exp(sizes).tolist(), strict=True))
        starts = np.delete(starts, np.abs(sizes).argmin() + 1).tolist()
