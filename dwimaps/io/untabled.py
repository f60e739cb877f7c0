"""A series of baselines that has no gradient table, as dcm2niix leaves one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.notice import Notice, note
from dwimaps.io.agreement import SeriesFacts
from dwimaps.io.bright_baselines import FREE_WATER, REFERENCES, log_samples, weakest_volumes
from dwimaps.io.joining import JoinedSource, on_grid_of

_SAYS_BASELINE = re.compile(r"(?<![a-z0-9])b[ _=-]?(0+|zero)s?(?![0-9a-z])", re.IGNORECASE)
_EVEN = np.log(1.25)  # Repeats differ by less.
_NEAR = np.log(1.5)  # The scanner may have set the gain anew for the series.


def confirm_baselines(series: SeriesFacts, weighted: SeriesFacts) -> Notice:
    """The notice that takes a series for baselines, if its brightness or sidecar bears that out."""
    own, baseline, shell, b = _levels(series, weighted)
    name = series.source.path.name if series.source.path else "An image"
    joined = f"{name} has no gradient table, and was joined as baselines"
    if np.ptp(own) > _EVEN:
        fault = "its volumes differ in brightness"
    elif _is_as_bright(float(np.median(own)), baseline, shell, b):
        return note(f"{joined}, since it is as bright as those are.")
    elif _states_baselines(series.sidecar.fields):
        return note(f"{joined}, since its sidecar describes it so.")
    else:
        fault = "neither its brightness nor a sidecar shows that it is unweighted"
    raise InputError(
        f"No gradient table belongs to {series.source.path or 'one of the images'}, and {fault}. "
        "Give each series its own with --bval and --bvec; for baselines, write zeros."
    )


def _levels(series: SeriesFacts, weighted: SeriesFacts) -> tuple[list[float], float, float, float]:
    """The typical ln S of its volumes, and of the other's baselines and weakest shell; then b."""
    acquisition, count = weighted.acquisition, len(weighted.acquisition)
    shell = weakest_volumes(acquisition)
    baselines = np.flatnonzero(acquisition.baselines)[:REFERENCES]
    own = count + np.arange(series.source.volume_count)
    both = JoinedSource([weighted.source, on_grid_of(weighted.source, series.source)])
    logs = log_samples(both, np.concatenate([shell, baselines, own]))
    level = {k: float(np.median(x)) if len(x) else np.nan for k, x in logs.items()}
    baseline = np.median([level[k] for k in baselines]) if len(baselines) else np.nan
    weakest = np.mean([level[k] for k in shell])
    return (
        [level[int(k)] for k in own],
        float(baseline),
        float(weakest),
        acquisition.bvals[shell].mean(),
    )


def _is_as_bright(level: float, baseline: float, shell: float, b: float) -> bool:
    if np.isnan(baseline):
        return bool(_EVEN < level - shell < _EVEN + b * FREE_WATER)
    return abs(level - baseline) < min(_NEAR, abs(level - shell) / 2)


def _states_baselines(fields: Mapping[str, Any]) -> bool:
    """By the series' name, or by its purpose of correcting others."""
    names = f"{fields.get('SeriesDescription', '')} {fields.get('ProtocolName', '')}"
    return bool(_SAYS_BASELINE.search(names) or fields.get("IntendedFor"))
