"""The signal that maps predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    encoding_shapes,
    from_record,
    has_timing,
    trace_images,
)
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import rounded_shapes
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo
from dwimaps.core.protocol import is_same_b, is_same_time
from dwimaps.estimators.driver import ECHO_GAIN
from dwimaps.estimators.linear.gradient_maps import substitutions
from dwimaps.models.log_linear import LogLinearModel
from dwimaps.models.model import ANY_SHAPES, S0, SHELL_MEANS, Model
from dwimaps.models.registry import find_model
from dwimaps.results.orientation import to_world_frame
from dwimaps.results.record import ARBITRARY, ModelOutput
from dwimaps.results.units import to_own_unit

# A fit with --grad-dev keeps this map, since its signal cannot be predicted without.
DEVIATION = "gradient_deviation"
DEVIATION_INFO = MapInfo("", "L of --grad-dev in world coordinates, column by column", 9)

_MOST_SAMPLES = 2**20
_MOST_VOXELS = 2**14


def deviation_rows(gradient_maps: Array) -> Array:
    """(voxels, 9) the `DEVIATION` map of (voxels, 3, 3) matrices I + L."""
    return (gradient_maps - np.eye(3)).transpose(0, 2, 1).reshape(-1, 9).astype(np.float32)


def fitted_signal(
    output: ModelOutput, voxels: Any, acquisition: Acquisition | None = None
) -> Array:
    """(voxels, N) for some rows of the maps; by default for all the scan's volumes."""
    maps, record = output.maps, output.record
    model = find_model(record["model"], record["options"].get("fibres"))
    rows = {}
    for name in (S0.name, ECHO_GAIN, SHELL_MEANS, DEVIATION, *model.predictors):
        stored = ARBITRARY + name if name in record["undetermined"] else name
        if stored in maps.rows:
            values = to_own_unit(maps.rows[stored][voxels], maps.info[stored])
            rows[name] = to_world_frame(name, values, record)
    whole = from_record(record["inputs"]["acquisition"])
    fitted = whole[record["inputs"]["volumes_used"]]
    acquisition = whole if acquisition is None else acquisition
    return signal_of_fit(
        model, rows, record["constants"], record["echo_times"], acquisition, np.float32, fitted
    )


def predict_rows(
    model: Model, acquisition: Acquisition, rows: Mapping[str, Array], dtype: Any = np.float64
) -> Array:
    """(voxels, N) from S0 and the predictors. NaN for a voxel with a NaN, and for a trace image."""
    if model.requirements.tensor_rank and acquisition.bvecs is None:
        raise InputError(f"{model.name} needs gradient directions, and this acquisition has none.")
    if model.requirements.diffusion_times and not has_timing(acquisition):
        raise InputError(f"{model.name} needs the pulse timing: give small_delta and big_delta.")
    count = len(rows[S0.name])
    known = np.ones(count, bool)
    for values in rows.values():
        known &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    signal = np.full((count, len(acquisition)), np.nan, dtype)
    voxels, step = (
        np.flatnonzero(known),
        min(max(1, _MOST_SAMPLES // len(acquisition)), _MOST_VOXELS),
    )
    for part in (voxels[start : start + step] for start in range(0, len(voxels), step)):
        maps = {name: values[part].astype(np.float64) for name, values in rows.items()}
        with np.errstate(over="ignore"):
            if DEVIATION in maps:
                signal[part] = _with_true_gradients(model, acquisition, maps)
            else:
                signal[part] = model.predict(acquisition, maps)
    if model.requirements.tensor_rank:
        signal[:, trace_images(acquisition)] = np.nan
    return signal


def _with_true_gradients(
    model: Model, acquisition: Acquisition, maps: Mapping[str, Array]
) -> Array:
    """(voxels, N) the signal where the table says g and each voxel feels (I + L) g."""
    gradient_maps = np.eye(3) + maps[DEVIATION].reshape(-1, 3, 3).transpose(0, 2, 1)
    if not (isinstance(model, LogLinearModel) and model.ranks):
        return model.predict_felt(acquisition, maps, gradient_maps)
    to_nominal = substitutions(gradient_maps, model.ranks)[:, 1:, 1:]
    nominal = np.einsum("vij,vj->vi", to_nominal, model.coefficients(maps))
    return maps[S0.name][:, None] * np.exp(nominal @ model.design(acquisition)[:, 1:].T)


def signal_of_fit(
    model: Model,
    maps: Mapping[str, Array],
    constants: Mapping[str, float],
    fitted_echo_times: Any,
    acquisition: Acquisition,
    dtype: Any = np.float64,
    fitted: Acquisition | None = None,
) -> Array:
    """(voxels, N) from rows of a fit's maps. NaN at an echo time that the fit did not see, and for
    a shape of b-tensor that it does not describe.

    A model with no formula predicts only the shells of the `fitted` acquisition, and NaN elsewhere.
    """
    count, rows = len(maps[S0.name]), {}
    for name, default in {S0.name: None, **model.predictors}.items():
        held: Any = constants.get(name, default)
        rows[name] = maps[name] if name in maps else np.broadcast_to(held, (count, *np.shape(held)))
    if DEVIATION in maps:
        rows[DEVIATION] = maps[DEVIATION]
    if not model.predictors and fitted is not None:
        shells = _matching_shells(fitted, acquisition)
        signal = np.where(shells >= 0, maps[SHELL_MEANS][:, shells], np.nan).astype(dtype)
        signal *= maps[S0.name][:, None]
    else:
        signal = predict_rows(model, acquisition, rows, dtype)
    if model.takes_shapes != ANY_SHAPES and fitted is not None:
        shapes = rounded_shapes(acquisition.b_delta)
        signal[:, ~acquisition.baselines & ~np.isin(shapes, encoding_shapes(fitted))] = np.nan
    if ECHO_GAIN in maps and acquisition.echo_time is not None:
        same = (
            np.abs(acquisition.echo_time[:, None] - np.unique(np.round(fitted_echo_times, 4)))
            < 1e-3
        )
        signal *= np.where(same.any(axis=1), maps[ECHO_GAIN][:, same.argmax(axis=1)], np.nan)
    return signal


def _matching_shells(fitted: Acquisition, acquisition: Acquisition) -> Array:
    """(N,) each volume's fitted shell of that b and timing; −1 where there is none."""
    found, distance = np.full(len(acquisition), -1), np.full(len(acquisition), np.inf)
    for index, shell in enumerate(fitted.shells):
        offset, own = np.abs(acquisition.bvals - shell.b), fitted.bvals[shell.volumes]
        same = is_same_b(shell.b, shell.b + np.maximum(offset - np.ptp(own), 0))
        same = acquisition.baselines if shell.is_baseline else same & ~acquisition.baselines
        for name in (
            ("echo_time",) if shell.is_baseline else ("small_delta", "big_delta", "echo_time")
        ):
            if getattr(shell, name) is not None and getattr(acquisition, name) is not None:
                same = same & is_same_time(getattr(shell, name), getattr(acquisition, name))
        nearer = same & (offset < distance)
        found[nearer], distance[nearer] = index, offset[nearer]
    return found
