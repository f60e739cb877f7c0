"""Notices of a step in gain, a drift, and volumes and slices that look dropped."""

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.notice import warning
from dwimaps.numerics.quantiles import t_threshold
from dwimaps.preprocess.baselines import Baselines, measure_baselines
from dwimaps.preprocess.drift import Drift, fit_drift
from dwimaps.preprocess.gain import as_ranges, name_span
from dwimaps.preprocess.steps import Step, find_steps, split_series
from dwimaps.quality.dropout import Dropout, find_dropout

_SMALLEST_DRIFT = 0.025
_DRIFT_CHANCE = 1e-3
_SURE = 6.0  # standard errors
_LISTED = 6


def volume_notices(
    table: Array,
    acquisition: Acquisition,
    numbers: Array,
    series: Array,
    slices: Array,
    *,
    gain: str = "auto",
    drift: bool = False,
    robust: bool = False,
) -> list[str]:
    """What is amiss with whole volumes or slices, and the option that mends it.

    Args:
        table: (voxels, N) samples, before or after any correction of gain and drift.
        acquisition: of its N volumes.
        numbers: (N,) each volume's number in the whole scan, rising.
        series: (N,) a label for the file that each volume came from.
        slices: (voxels,) the slice of each row.
        gain, drift, robust: the options in force; nothing is advised that they have settled.
    """
    numbers, series = np.asarray(numbers), np.asarray(series)
    baselines = measure_baselines(table, acquisition)
    steps = find_steps(table, acquisition, numbers, series, baselines)
    runs = split_series(series, steps)
    notices: list[str] = []
    if steps and gain == "auto":
        notices.append(_step_notice(steps, numbers))
    found = None if drift else fit_drift(baselines, numbers, runs)
    if found is not None and _is_real(found, baselines):
        notices.append(
            warning(
                f"The signal drifts by {found.change:+.1%} over {name_span(numbers)};",
                "--drift corrects that.",
                f"{found.baseline_count} baselines show it, and a fit takes it for diffusion.",
            )
        )
    if not robust:
        dropout = find_dropout(table, acquisition, runs, np.asarray(slices))
        notices += _dropout_notices(dropout, numbers)
    return notices


def _is_real(drift: Drift, baselines: Baselines) -> bool:
    """Whether the baselines show enough of it, beyond their noise and their scatter."""
    if drift.observed < np.fmax(_SMALLEST_DRIFT, _SURE * baselines.error):
        return False
    return abs(drift.change) > drift.error * t_threshold(drift.freedom, _DRIFT_CHANCE)


def _step_notice(steps: list[Step], numbers: Array) -> str:
    places = [f"to {step.ratio:.2f} times in {name_span(numbers[step.volumes])}" for step in steps]
    return warning(
        f"The gain steps {_some(places)};",
        "--gain level mends that.",
        "The baselines jump there, as when runs are joined in one file, and a fit takes the "
        "step for diffusion.",
    )


def _dropout_notices(dropout: Dropout, numbers: Array) -> list[str]:
    notices: list[str] = []
    reason = "The signal there is far below what the rest of the scan predicts; counting is from 0."
    if len(dropout.volumes):
        listed = as_ranges(numbers[dropout.volumes])
        subject = f"Volumes {listed} look" if len(dropout.volumes) > 1 else f"Volume {listed} looks"
        notices.append(
            warning(f"{subject} dropped;", f"use --exclude {listed} or --robust.", reason)
        )
    if dropout.slices:
        volumes, slices = np.transpose(dropout.slices)
        places = [
            f"volume {numbers[volume]} ({_name_slices(slices[volumes == volume])})"
            for volume in np.unique(volumes)
        ]
        notices.append(
            warning(
                f"Slices look dropped in {_some(places)}; use --robust. {reason}",
                f"To leave those volumes out whole, use --exclude {as_ranges(numbers[volumes])}.",
            )
        )
    return notices


def _name_slices(slices: Array) -> str:
    return f"slices {as_ranges(slices)}" if len(slices) > 1 else f"slice {slices[0]}"


def _some(items: list[str]) -> str:
    listed = ", ".join(items[:_LISTED])
    return listed if len(items) <= _LISTED else f"{listed} and {len(items) - _LISTED} more"
