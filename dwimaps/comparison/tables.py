"""What `compare` shows: the table of parameters, and the signal along and across the fibres."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dwimaps.core.acquisition import gradient_strengths
from dwimaps.core.arrays import Array
from dwimaps.estimators.driver import SD
from dwimaps.estimators.samples import Chunk
from dwimaps.models.registry import find_model
from dwimaps.models.shell_choice import ACROSS_ANGLE, NEAR_ANGLE
from dwimaps.models.tensor import Tensor
from dwimaps.models.tensor_maps import TENSOR_MAPS
from dwimaps.numerics.monomials import as_matrices
from dwimaps.pipeline.selection import Selection, fit_tensor
from dwimaps.results.record import ARBITRARY, ModelOutput
from dwimaps.results.signal import fitted_signal

_NOT_PARAMETERS = ("rmse", "BIC", "status")


def table_of(outputs: Sequence[ModelOutput]) -> list[dict[str, Any]]:
    """One row for each model of one voxel, all with the same columns."""
    found = [_parameters(output) for output in outputs]
    columns = list(
        dict.fromkeys(name for row in sorted(found, key=len, reverse=True) for name in row)
    )
    return [
        {
            "model": output.record["model"],
            "n_parameters": output.record["n_parameters"],
            "MSE": _short(output.maps.rows["rmse"][0] ** 2),
            "BIC": _short(output.maps.rows["BIC"][0]),
            **{name: parameters.get(name) for name in columns},
        }
        for output, parameters in zip(outputs, found, strict=True)
    ]


def _parameters(output: ModelOutput) -> dict[str, float]:
    """The scalar maps and the axis. A tensor appears as in the paper: by its eigenvalues."""
    maps = output.maps
    rows = {
        ("direction" if name == "V1" else name): values[0] for name, values in maps.rows.items()
    }
    if isinstance(find_model(output.record["model"], "one"), Tensor):
        eigenvalues = np.linalg.eigvalsh(as_matrices(np.nan_to_num(rows["tensor"])))[::-1]
        known = np.where(np.isnan(rows["tensor"]).any(), np.nan, eigenvalues)
        rows = {k: v for k, v in rows.items() if k.removesuffix(SD) not in TENSOR_MAPS}
        rows |= dict(zip(("d_par", "d_perp1", "d_perp2"), known, strict=True))
    axis = {f"direction_{k}": x for k, x in zip("xyz", rows.get("direction", ()), strict=False)}
    scalars = {
        name: value
        for name, value in rows.items()
        if np.ndim(value) == 0 and name not in _NOT_PARAMETERS and not name.startswith(ARBITRARY)
    }
    return {name: _short(value) for name, value in (scalars | axis).items()}


def _short(value: Any) -> float:
    return float(f"{value:.7g}")


def curves_of(outputs: Sequence[ModelOutput], mean: Selection) -> dict[str, list[dict[str, Any]]]:
    """Each shell's measured and fitted S/S0, "parallel" and "perpendicular" to the fibres'
    axis; or over all directions, as "mean", where no model has an axis."""
    acquisition, strengths = mean.acquisition, gradient_strengths(mean.acquisition)
    measured = mean.table[0].astype(np.float64)
    gain = Chunk(mean.table, None, acquisition).samples.gain[0]
    baseline = gain * float(
        outputs[0].maps.rows.get(ARBITRARY + "S0", outputs[0].maps.rows["S0"])[0]
    )
    fitted = {x.record["model"]: fitted_signal(x, [0], acquisition)[0] / baseline for x in outputs}
    curves: dict[str, list[dict[str, Any]]] = {}
    for name, near in _directions(outputs, mean).items():
        curves[name] = []
        for shell in acquisition.shells:
            chosen = shell.volumes[near[shell.volumes] & np.isfinite(measured[shell.volumes])]
            if len(chosen) and not shell.is_baseline:
                point = {
                    "b": shell.b,
                    "small_delta": shell.small_delta,
                    "big_delta": shell.big_delta,
                }
                point["gradient"] = None if strengths is None else _short(strengths[chosen].mean())
                point["measured"] = _short((measured / baseline)[chosen].mean())
                by_model = {
                    model: _short(signal[chosen].mean()) for model, signal in fitted.items()
                }
                curves[name].append({**point, "volumes": len(chosen), "fitted": by_model})
    return curves


def _directions(outputs: Sequence[ModelOutput], mean: Selection) -> dict[str, Array]:
    """The tensor's axis comes first, since a model's may lie across the fibres."""
    acquisition = mean.acquisition
    axes = [x.maps.rows[k][0] for x in outputs for k in ("direction", "V1") if k in x.maps.rows]
    is_fixed = any("direction" in x.record["options"].get("fix", {}) for x in outputs)
    if axes and not is_fixed:
        axes.insert(0, fit_tensor(mean.table, acquisition, 1)["V1"][0])
    axes = [axis for axis in axes if np.isfinite(axis).all()]
    if acquisition.bvecs is None or not axes:
        return {"mean": np.ones(len(acquisition), bool)}
    cosines = np.abs(acquisition.bvecs @ axes[0])
    return {
        "parallel": cosines >= np.cos(np.radians(NEAR_ANGLE)),
        "perpendicular": cosines <= np.sin(np.radians(ACROSS_ANGLE)),
    }
