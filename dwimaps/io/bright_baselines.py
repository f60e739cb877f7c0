"""Baselines that a table lists with a nominal b and no vector, told from traces by brightness."""

import numpy as np

from dwimaps.core.acquisition import Acquisition, as_baselines, trace_images, with_notices
from dwimaps.core.arrays import Array
from dwimaps.core.gradients import name_volumes
from dwimaps.core.notice import note
from dwimaps.core.scan import Source

REFERENCES = 6  # volumes of each kind to compare with
_MOST_VOXELS = 50_000
_ALIKE = np.log(1.25)  # Repeats differ by less, for all their noise and drift.
FREE_WATER = 3.5e-3  # mm²/s; nothing decays faster


def find_bright_baselines(source: Source, acquisition: Acquisition) -> Acquisition:
    """The acquisition with b = 0 wherever a supposed trace image is as bright as a baseline."""
    candidates = trace_images(acquisition)
    directed = ~candidates & ~acquisition.baselines
    if not candidates.any() or not directed.any():
        return acquisition
    lowest_b, weakest = acquisition.bvals[directed].min(), weakest_volumes(acquisition)
    baselines = np.flatnonzero(acquisition.baselines)[:REFERENCES]
    logs = log_samples(source, np.concatenate([weakest, baselines, np.flatnonzero(candidates)]))
    weighted = np.mean([logs[k] for k in weakest], axis=0)
    if not len(weighted):
        return acquisition
    bright = np.zeros(len(acquisition), bool)
    for k in np.flatnonzero(candidates).tolist():
        b = acquisition.bvals[k]
        if len(baselines):
            baseline = np.mean([logs[j] for j in baselines], axis=0)
            trace = baseline + (weighted - baseline) * b / lowest_b
            to_baseline, to_trace = (np.median(np.abs(logs[k] - x)) for x in (baseline, trace))
            bright[k] = to_baseline < min(_ALIKE, to_trace / 2)
        else:
            # A trace image is the directions' geometric mean, so no brighter than a weaker shell.
            excess = np.median(logs[k] - weighted)
            bright[k] = b > 0.9 * lowest_b and _ALIKE < excess < _ALIKE + lowest_b * FREE_WATER
    if not bright.any():
        return acquisition
    notice = note(
        f"Took {name_volumes(bright)} for baselines with b = 0, not trace images. The table "
        "gives them a higher b and no vector, but they are as bright as a baseline."
    )
    return with_notices(as_baselines(acquisition, bright), [notice])


def weakest_volumes(acquisition: Acquisition) -> Array:
    """The indices of the first few volumes of the lowest weighted shell."""
    weighted = ~trace_images(acquisition) & ~acquisition.baselines
    is_weakest = acquisition.bvals <= 1.1 * acquisition.bvals[weighted].min()
    return np.flatnonzero(weighted & is_weakest)[:REFERENCES]


def log_samples(source: Source, indices: Array) -> dict[int, Array]:
    """By volume, ln of the signal in an even sample of the voxels that hold tissue."""
    indices = np.sort(indices)
    rows = []
    for volume in source.volumes(indices):
        rows.append(volume.ravel(order="F")[:: volume.size // _MOST_VOXELS + 1].astype(np.float64))
    samples = np.array(rows)
    samples = samples[:, (np.isfinite(samples) & (samples > 0)).all(axis=0)]
    if samples.size:
        level = np.median(samples, axis=0)
        samples = samples[:, level > np.percentile(level, 98) / 3]
    return dict(zip(indices.tolist(), np.log(samples), strict=True))
