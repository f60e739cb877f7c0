"""The record of a fit, which becomes fit.json: all that is needed to read, trust and repeat it."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import to_record
from dwimaps.core.arrays import Array
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.maps import STATUS_MEANINGS, MapInfo, Maps, Status
from dwimaps.core.notice import warning
from dwimaps.core.option import AUTO
from dwimaps.core.privacy import public_path
from dwimaps.core.progress import typed_command
from dwimaps.core.version import __version__
from dwimaps.estimators.driver import output_maps
from dwimaps.estimators.estimator import Estimator
from dwimaps.io.sidecar import used_fields
from dwimaps.models.model import Values
from dwimaps.models.settings import DIRECTION, Settings
from dwimaps.options.declared import RECORDED, Options, given
from dwimaps.pipeline.selection import Selection
from dwimaps.results.model_files import FORMAT, MASK
from dwimaps.results.orientation import mark_as_fsl, rank_of, to_stored_frame
from dwimaps.results.record import (
    ARBITRARY,
    FitRecord,
    ModelOutput,
    ScanRecord,
    SignalRecord,
    map_info,
    map_record,
)
from dwimaps.results.signal import DEVIATION, DEVIATION_INFO, deviation_rows, fitted_signal
from dwimaps.results.units import to_chosen_unit

_SUMMARY_SAMPLES = 100_000
_LEAST_SUMMARY_VOXELS = 100
_EXAMPLES = {"median": 0.5, "poor": 0.95}


def data_fingerprint(selection: Selection) -> str:
    """A digest of the samples, their acquisition and their places."""
    acquisition = to_record(selection.acquisition)
    whole = selection.whole or selection
    parts = [whole.table, selection.region, selection.scan.affine, acquisition]
    if selection is not whole:
        parts.append(selection.volumes.indices)
    if selection.gradient_maps is not None:
        parts.append(selection.gradient_maps)
    return fingerprint(*parts)


def describe_inputs(selection: Selection) -> ScanRecord:
    """The scan, for a record."""
    source = selection.scan._source
    inputs: ScanRecord = {
        "dwi": _plain(source.path),
        "samples": selection.digest,
        "tables": [public_path(path) for path in source.tables],
        "shape": list(source.grid.shape),
        "has_affine": source.grid.affine is not None,
        "voxels": len(selection.table),
        "sigma": None if selection.sigma is None else float(np.median(selection.sigma)),
        "acquisition": to_record(selection.scan.acquisition),
    }
    if len(source.series) > 1:
        inputs["series"] = [
            {"dwi": _plain(path), "first": volumes[0], "last": volumes[-1]}
            for path, volumes in source.series
        ]
    return inputs


def describe_options(options: Options, estimator: Estimator, is_joined: bool) -> dict[str, Any]:
    """The options that shaped this model's maps, as keywords of `dwimaps.fit`."""
    used = given(options, *RECORDED)
    if used["gain"] == AUTO and not is_joined:
        del used["gain"]
    settings = {field.name: getattr(estimator.settings, field.name) for field in fields(Settings)}
    if (direction := settings.pop(DIRECTION)) is not None:
        settings["fix"] = {**settings["fix"], DIRECTION: direction}
    for name, value in settings.items():
        if name in options and value is not None and value is not False and not _is_empty(value):
            used[name] = value
    return {name: _plain(value, name) for name, value in used.items()}


def _is_empty(value: Any) -> bool:
    return isinstance(value, Mapping) and not value


def _plain(value: Any, name: str = "") -> Any:
    """An option's value as JSON can hold it, without what could name a person."""
    if isinstance(value, str | os.PathLike):
        return public_path(value)
    if isinstance(value, Mapping):
        entries = used_fields(value) if name == "sidecar" else value
        return {key: _plain(item) for key, item in entries.items()}
    if name == "exclude":
        return list(value)
    if isinstance(value, list | tuple) and any(
        isinstance(x, str | os.PathLike | Mapping | None) for x in value
    ):
        return [_plain(item, name) for item in value]
    if isinstance(value, np.ndarray | np.generic | list | tuple):
        array = np.asarray(value)
        return array.tolist() if array.size <= 3 else f"an array of shape {array.shape}"
    if value is None or isinstance(value, int | float):
        return value
    return f"a {type(value).__name__}"  # Such as an image in memory, whose text has its header.


def new_record(
    estimator: Estimator, selection: Selection, options: Options, data: str
) -> FitRecord:
    """All of the record that is known before the fit. `data` is the `data_fingerprint`."""
    model, settings, acquisition = estimator.model, estimator.settings, selection.acquisition
    used = describe_options(options, estimator, len(selection.scan._source.series) > 1)
    if model.has_any_fibres or model.default_fibres == "any":
        used["fibres"] = "any" if model.has_any_fibres else "one"
    is_fsl = options["orientation"] == "fsl" and any(map(rank_of, estimator.maps))
    if is_fsl:
        used["orientation"] = "fsl"
    noise = selection.noise_for(estimator)
    likelihood = [settings.noise, selection.sigma if settings.noise == "rician" else None]
    if settings.noise == "rician" and selection.floor is not None:
        likelihood.append(selection.floor)
    comparable = fingerprint(
        data, estimator.fitted_to, estimator.volumes, settings.along, *likelihood
    )
    identity = (
        __version__,
        model.name,
        model.has_any_fibres,
        settings,
        options["units"],
        is_fsl,
        data,
        *(noise if noise is not None and settings.knows_sigma else ()),
        *estimator.identity,
    )
    call = ", ".join([repr(model.name), *(f"{name}={value!r}" for name, value in used.items())])
    record: FitRecord = {
        "format": FORMAT,
        "version": __version__,
        "model": model.name,
        "summary": model.summary,
        "equation": model.equation,
        "citation": model.citation,
        "command": typed_command() or f"dwimaps.fit(scan, {call})",
        "options": used,
        "notices": [*selection.notices, *estimator.notices],
        "maps": {
            name: map_record(info)
            for name, info in _described_maps(estimator, options["units"]).items()
        },
        "constants": estimator.constants,
        "undetermined": list(estimator.undetermined),
        "n_parameters": estimator.n_parameters,
        "comparable": comparable if estimator.fitted_to else None,
        "echo_times": None
        if acquisition.echo_time is None
        else np.unique(acquisition.echo_time.round(4)).tolist(),
        "inputs": {
            "fingerprint": fingerprint(*identity),
            "volumes_used": selection.volumes.indices[estimator.volumes].tolist(),
            **describe_inputs(selection),
            "floor": None if noise is None else float(np.median(noise.floor)),
            "scatter": None if noise is None else float(np.median(noise.scatter)),
        },
        "status": {},
        "signal": None,
    }
    if is_fsl:
        mark_as_fsl(record, selection.scan.affine)
    return record


def _described_maps(estimator: Estimator, units: str) -> dict[str, MapInfo]:
    maps = {
        name: to_chosen_unit(np.zeros(0), info, units)[1]
        for name, info in output_maps(estimator).items()
    }
    for name in set(estimator.undetermined) & {"S0", *estimator.model.predictors}:
        meaning = f"Not a measurement: one of the many values of {name} that fit equally well"
        maps[ARBITRARY + name] = replace(maps[name], meaning=meaning)
    if estimator.settings.grad_dev is not None:
        maps[DEVIATION] = DEVIATION_INFO
    return maps | {MASK: MapInfo("", "1 in the voxels that were selected")}


def map_notices(estimator: Estimator, rows: Values) -> list[str]:
    """What only the finished maps show."""
    failed = np.mean(rows["status"] & Status.NOT_FITTED.value > 0)
    notices = estimator.map_notices(rows)
    if failed > 0.5:
        notices.append(
            warning(
                f"{failed:.0%} of the voxels could not be fitted and are NaN: they have too few "
                "usable samples, or no signal above the noise.",
                "Check the mask, and any --sigma.",
            )
        )
    return notices


def complete(
    record: FitRecord, estimator: Estimator, rows: Values, selection: Selection, units: str
) -> ModelOutput:
    """The maps as the user gets them, and the record with what the fit showed."""
    record["notices"] += map_notices(estimator, rows)
    training = estimator.describe_training(rows)
    rows = {
        name: to_stored_frame(name, to_chosen_unit(rows[name], info, units)[0], record)
        for name, info in output_maps(estimator).items()
    }
    if selection.gradient_maps is not None:
        rows[DEVIATION] = deviation_rows(selection.gradient_maps)
    for name in estimator.undetermined:
        if ARBITRARY + name in record["maps"]:
            rows[ARBITRARY + name] = rows[name]
        rows[name] = np.full_like(rows[name], np.nan)
    info = {name: map_info(record["maps"][name]) for name in rows}
    output = ModelOutput(Maps(selection.scan._source.grid, selection.region, rows, info), record)
    record["status"] = {
        meaning: int(np.count_nonzero(rows["status"] & bit.value))
        for bit, meaning in STATUS_MEANINGS.items()
    }
    if training is not None:
        record["training"] = training
        record["options"]["noise"] = estimator.settings.noise  # It may follow from the samples.
    record["signal"] = _signal_summary(output, estimator, selection)
    return output


def _signal_summary(
    output: ModelOutput, estimator: Estimator, selection: Selection
) -> SignalRecord | None:
    """Measured against fitted signal for each volume used, over an even sample of the voxels."""
    voxels = selection.sample(
        max(_LEAST_SUMMARY_VOXELS, _SUMMARY_SAMPLES // len(estimator.volumes))
    )
    voxels = voxels[output.maps.rows["status"][voxels] & Status.NOT_FITTED.value == 0]
    if not len(voxels):
        return None
    measured = selection.table[voxels][:, estimator.volumes].astype(np.float64)
    fitted = fitted_signal(output, voxels, selection.acquisition)[:, estimator.volumes].astype(
        np.float64
    )
    # A log-linear fit can run wild at the noise floor, and a few such voxels would swamp the rest.
    finite = np.isfinite(measured) & (fitted <= 1.2 * np.fmax.reduce(measured, 1, keepdims=True))

    def mean(values: Array) -> Array:
        return np.where(finite, values, 0.0).sum(axis=0) / finite.sum(axis=0)

    ranked = np.argsort(output.maps.rows["rmse"][voxels])
    examples = {name: ranked[round(place * (len(ranked) - 1))] for name, place in _EXAMPLES.items()}
    with np.errstate(invalid="ignore", over="ignore"):
        return {
            "voxels": len(voxels),
            "mean_measured": _rounded(mean(measured)),
            "mean_fitted": _rounded(mean(fitted)),
            "rms_residual": _rounded(np.sqrt(mean((measured - fitted) ** 2))),
            "examples": {
                name: {
                    "row": int(voxels[k]),
                    "measured": _rounded(measured[k]),
                    "fitted": _rounded(fitted[k]),
                }
                for name, k in examples.items()
            },
        }


def _rounded(values: Array) -> list[float | None]:
    return [float(f"{value:.5g}") if abs(value) < np.inf else None for value in values.tolist()]
