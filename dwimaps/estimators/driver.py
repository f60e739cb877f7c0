"""The one loop over voxels: chunks go to the estimators, and rows of maps come back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from dwimaps.core import progress
from dwimaps.core.acquisition import echo_groups
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.maps import STATUS_MEANINGS, MapInfo, Status
from dwimaps.core.notice import note
from dwimaps.core.parallel import run_tasks
from dwimaps.core.parameter import IMAGE_UNIT
from dwimaps.estimators.estimator import Estimator, Fit
from dwimaps.estimators.outliers import LIMIT
from dwimaps.estimators.samples import Chunk, NoiseLevel, varies_in_echo_time
from dwimaps.models.arrangement import COHERENCE
from dwimaps.models.model import S0, Values

ECHO_GAIN = "echo_gain"
OUTLIERS = "outliers"
SD = "_sd"

_MOST_SAMPLES = 2**19
_MOST_VOXELS = 4096
_MOST_MICROSECONDS = 400_000
_CHEAP_MICROSECONDS = 10
_LEAST_VOXELS = 4
_ROBUST_EFFORT = 4


def output_maps(estimator: Estimator) -> dict[str, MapInfo]:
    """Every map that an estimator's chunks hold."""
    _check_names(estimator)
    outputs = {**estimator.maps, S0.name: MapInfo(S0.unit, S0.meaning)}
    if estimator.settings.uncertainty:
        for name, info in list(outputs.items()):
            if info.components == 1 and name not in estimator.model.diagnostics:
                outputs[name + SD] = replace(info, meaning=f"Standard deviation of {name}")
    if varies_in_echo_time(estimator.acquisition):
        meaning = "Mean baseline at each TE, in rising order, over that at the shortest"
        outputs[ECHO_GAIN] = MapInfo("", meaning, int(echo_groups(estimator.acquisition).max()) + 1)
    if estimator.settings.robust:
        outputs[OUTLIERS] = MapInfo("", "Number of samples left out as outliers")
    bits = ", ".join(f"{bit.value} {meaning}" for bit, meaning in STATUS_MEANINGS.items())
    return outputs | {
        "rmse": MapInfo(IMAGE_UNIT, "Root mean square residual of the samples used"),
        "BIC": MapInfo("", "Bayesian information criterion; lower is better"),
        "status": MapInfo("", f"Sum of bits: {bits}"),
    }


def _check_names(estimator: Estimator) -> None:
    """A user's parameter must not be overwritten by a map that the settings add."""
    model, settings, added = estimator.model, estimator.settings, []
    if settings.uncertainty:
        added += [name + SD for name in (S0.name, *estimator.maps)]
    if settings.robust:
        added.append(OUTLIERS)
    if estimator.method == "posterior" and model.has_any_fibres:
        added.append(COHERENCE)
    for parameter in model.parameters:
        if parameter.name.lower() in map(str.lower, added):
            raise InputError(
                f"With these options, {model.name} would have two maps called {parameter.name}, "
                "letter case aside. Rename that parameter of the compartment."
            )


def empty_rows(estimator: Estimator, voxels: int) -> Values:
    """Room for an estimator's maps."""
    return {
        name: np.empty(
            (voxels, info.components) if info.components > 1 else voxels,
            np.uint8 if name == "status" else np.float32,
        )
        for name, info in output_maps(estimator).items()
    }


def split_into_chunks(voxels: int, estimators: Sequence[Estimator]) -> list[slice]:
    """Chunks that take well under a second. They do not depend on the number of jobs."""
    effort = max(e.effort * (_ROBUST_EFFORT if e.settings.robust else 1) for e in estimators)
    roomy = 4 if effort <= _CHEAP_MICROSECONDS else 1
    size = min(
        roomy * _MOST_SAMPLES / len(estimators[0].acquisition),
        roomy * _MOST_VOXELS,
        _MOST_MICROSECONDS / effort,
    )
    count = int(np.ceil(voxels / max(size, _LEAST_VOXELS)))
    # An even count keeps the last chunk from running alone on two cores.
    edges = np.linspace(0, voxels, count + 1 + (count > 1) * (count % 2)).astype(int).tolist()
    return [slice(*ends) for ends in pairwise(edges)]


class SavedChunks(Protocol):
    """Where one estimator's finished chunks are kept, so that a run can resume."""

    def save(self, rows: slice, maps: Values) -> None: ...

    def restore(self, rows: slice, maps: Values) -> bool: ...


def fit_table(
    estimators: Sequence[Estimator],
    table: Array,
    noise: NoiseLevel | None,
    jobs: int | None,
    saved: Mapping[Estimator, SavedChunks] | None = None,
    chunks: Sequence[slice] | None = None,
    gradient_maps: Array | None = None,
) -> list[Values]:
    """Each estimator's maps, one row for each of the table's. They share each chunk's work.

    `gradient_maps` are (voxels, 3, 3) matrices I + L in the acquisition's frame, for estimators
    whose settings have "grad_dev".
    """
    chunks, saved = chunks or split_into_chunks(len(table), estimators), saved or {}
    outputs = {estimator: empty_rows(estimator, len(table)) for estimator in estimators}
    work = []
    for rows in chunks:
        missing = [e for e in estimators if not (e in saved and saved[e].restore(rows, outputs[e]))]
        if missing:
            work.append((rows, missing))
    if done := len(chunks) - len(work):
        progress.announce(
            note(f"Resuming: {done} of {len(chunks)} chunks were saved by an earlier run.")
        )
    tasks = (
        partial(
            fit_chunk,
            missing,
            table[rows],
            noise and noise.of_rows(rows),
            None if gradient_maps is None else gradient_maps[rows],
        )
        for rows, missing in work
    )
    what = estimators[0].model.name if len(estimators) == 1 else f"{len(estimators)} models"
    with progress.task(f"Fitting {what}", sum(r.stop - r.start for r, _ in work)) as advance:
        for found, (rows, missing) in zip(run_tasks(tasks, jobs), work, strict=True):
            for estimator, maps in zip(missing, found, strict=True):
                for name, values in maps.items():
                    outputs[estimator][name][rows] = values
                if estimator in saved:
                    saved[estimator].save(rows, maps)
            advance(rows.stop - rows.start)
    return list(outputs.values())


def fit_chunk(
    estimators: Sequence[Estimator],
    signal: Array,
    noise: NoiseLevel | None,
    gradient_maps: Array | None = None,
) -> list[Values]:
    """Fit (voxels, N) samples with estimators that share one acquisition and one noise model."""
    # Hopeless voxels divide by zero on their way to being flagged.
    with np.errstate(all="ignore"):
        chunk = estimators[0].chunk_of(signal, noise, gradient_maps)
        fitted = [_fit_rows(estimator, chunk) for estimator in estimators]
    if noise is not None and chunk.samples.sigma is not noise.scatter:
        # Deviations are in proportion to the σ that the fit was told, which was the floor's.
        for estimator, rows in zip(estimators, fitted, strict=True):
            for name in {own + SD for own in (S0.name, *estimator.maps)} & rows.keys():
                rows[name] *= noise.scatter / chunk.samples.sigma
    return fitted


def _fit_rows(estimator: Estimator, chunk: Chunk) -> Values:
    if not estimator.settings.robust:
        return _rows(estimator, estimator.fit(estimator.as_fitted(chunk)), chunk)
    outliers = estimator.find_outliers(estimator.as_fitted(chunk))
    chunk, count = chunk.without(outliers), outliers.sum(axis=1)
    fit = estimator.fit(estimator.as_fitted(chunk))
    fit.maps = fit.maps | {OUTLIERS: count}
    # Models leave out different samples. For their BICs to compare, each outlier costs what a
    # sample at the limit would, and the deviance already holds 1 of that for every sample.
    fit.deviance = _deviance(fit) * (1 + count / fit.count) + (LIMIT**2 - 1) * count
    return _rows(estimator, fit, chunk)


def _deviance(fit: Fit) -> Array:
    if fit.deviance is not None:
        return fit.deviance
    return fit.count * np.log(np.maximum(fit.squares / fit.count, np.finfo(float).tiny))


def _rows(estimator: Estimator, fit: Fit, chunk: Chunk) -> Values:
    size = estimator.n_parameters if fit.n_parameters is None else fit.n_parameters
    found = {
        **fit.maps,
        **{
            name + SD: x for name, x in fit.deviations.items() if name not in estimator.undetermined
        },
        ECHO_GAIN: chunk.echo_gain,
        "rmse": np.sqrt(fit.squares / fit.count),
        "BIC": _deviance(fit) + size * np.log(fit.count),
    }
    offered = estimator.volumes.sum() if fit.offered is None else fit.offered
    left_out = Status.SAMPLES_LEFT_OUT * (fit.count < offered)
    failed = (fit.status & Status.NOT_FITTED > 0) | ~np.isfinite(
        fit.maps[S0.name].astype(np.float32)
    )
    rows = empty_rows(estimator, len(chunk))
    for name, values in rows.items():
        if name == "status":
            values[:] = np.where(failed, Status.NOT_FITTED, fit.status) | left_out
        else:
            values[:] = found.get(name, np.nan) if name.endswith(SD) else found[name]
            values[failed] = np.nan
    return rows
