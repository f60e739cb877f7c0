"""One factor for each volume, which undoes differences of gain and the signal's drift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.notice import note, warning
from dwimaps.preprocess.baselines import Baselines, measure_baselines
from dwimaps.preprocess.drift import LINE_BASELINES, fit_drift
from dwimaps.preprocess.steps import find_steps, split_series

GAINS = ("auto", "level", "keep")


class Correction(NamedTuple):
    """(N,) float32 factors by which to multiply the table's columns, and what they do."""

    factors: Array
    notices: list[str]


def gain_correction(
    table: Array,
    acquisition: Acquisition,
    numbers: Array,
    series: Array,
    *,
    gain: str = "auto",
    drift: bool = False,
) -> Correction:
    """The factors that bring every volume to the gain of the first, judged by the baselines.

    Args:
        table: (voxels, N) samples, which are not changed.
        acquisition: of its N volumes.
        numbers: (N,) each volume's number in the whole scan, rising.
        series: (N,) a label for the file that each volume came from.
        gain: "auto" levels the series, "level" also the steps within them, and "keep" neither.
        drift: whether to divide by a curve through the baselines.
    """
    one_of("--gain", gain, GAINS)
    numbers, series = np.asarray(numbers), np.asarray(series)
    factors, notices = np.ones(len(acquisition)), list[str]()
    if not drift and (gain == "keep" or (gain == "auto" and len(np.unique(series)) == 1)):
        return Correction(factors.astype(np.float32), [])
    baselines = measure_baselines(table, acquisition)
    steps = find_steps(table, acquisition, numbers, series, baselines)
    runs = split_series(series, steps)
    if drift:
        factors, notice = _undo_drift(baselines, numbers, runs)
        notices.append(notice)
    if gain == "level" and not steps:
        notices.append(
            note("The baselines show no step in gain within a file for --gain level to mend.")
        )
    if gain != "keep":
        levelled = runs if gain == "level" else series
        gains, unmatched = _level(baselines.scaled(factors), levelled)
        factors = factors * gains
        notices += _level_notices(gains, unmatched, numbers, levelled, baselines)
    return Correction(factors.astype(np.float32), notices)


def as_ranges(numbers: Sequence[int] | Array) -> str:
    """Numbers as `--exclude` takes them: "3,17-20"."""
    rising = np.unique(numbers)
    stretches = np.split(rising, np.flatnonzero(np.diff(rising) > 1) + 1)
    return ",".join(f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in stretches)


def name_span(numbers: Array) -> str:
    """A run's first and last volume, for a notice."""
    if len(numbers) == 1:
        return f"volume {numbers[0]}"
    return f"volumes {numbers[0]}-{numbers[-1]}"


def _undo_drift(baselines: Baselines, numbers: Array, runs: Array) -> tuple[Array, str]:
    found = fit_drift(baselines, numbers, runs)
    if found is None:
        places = numbers[baselines.volumes]
        has = f"has them only at volumes {as_ranges(places)}" if len(places) else "has none"
        raise InputError(
            f"--drift needs {LINE_BASELINES} baselines spread through the scan, and one more for "
            f"each further run or TE, but this scan {has}. Leave out --drift."
        )
    shape = "line" if found.degree == 1 else "parabola"
    return 1 / found.curve, (
        note(
            f"Corrected a drift of {found.change:+.1%} in the signal. Each volume was divided by "
            f"a {shape} through {found.baseline_count} baselines."
        )
    )


def _level(baselines: Baselines, runs: Array) -> tuple[Array, list[Array]]:
    """(N,) factors, and which volumes form each run that could not be matched to the first."""
    pending = [runs == run for run in dict.fromkeys(runs.tolist())]
    factors, unmatched = np.ones(len(runs)), []
    targets: dict[int, float] = {}
    while pending:
        # A run of two TEs can tie in a run that shares none with the first.
        levels = [_levels_by_echo(baselines, run) for run in pending]
        index = next((i for i, own in enumerate(levels) if own.keys() & targets.keys()), 0)
        run, own = pending.pop(index), levels[index]
        ratios = [targets[echo] / level for echo, level in own.items() if echo in targets]
        factor = float(np.mean(ratios)) if ratios else 1.0
        if not ratios and (targets or not own):
            unmatched.append(run)
        factors[run] = factor
        targets = {echo: factor * level for echo, level in own.items()} | targets
    return factors, unmatched


def _levels_by_echo(baselines: Baselines, run: Array) -> dict[int, float]:
    """The run's typical baseline at each TE; a median, which one dropped baseline cannot move."""
    inside = run[baselines.volumes]
    means, echoes = baselines.means[inside], baselines.echoes[inside]
    return {int(echo): float(np.median(means[echoes == echo])) for echo in np.unique(echoes)}


def _level_notices(
    factors: Array, unmatched: list[Array], numbers: Array, runs: Array, baselines: Baselines
) -> list[str]:
    parts = [runs == run for run in dict.fromkeys(runs.tolist())]
    if len(parts) == 1:
        return []
    notices: list[str] = []
    changes = [
        f"{name_span(numbers[run])} by {factors[run][0]:.3f}"
        for run in parts
        if factors[run][0] != 1
    ]
    if changes:
        notices.append(
            note(
                f"Levelled the gain by multiplying {', '.join(changes)}. Their baselines now "
                "match the earlier ones; --gain keep leaves them as they are."
            )
        )
    for run in unmatched:
        lack = "shares no TE with another's baselines"
        if not run[baselines.volumes].any():
            lack = "has no baseline"
        notices.append(
            warning(
                f"The gain of {name_span(numbers[run])} was kept as it is, since that series "
                f"{lack}. If the scanner changed its gain between the series, the maps are biased."
            )
        )
    return notices
