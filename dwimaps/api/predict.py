"""The signal that a model predicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition, as_acquisition, timing_fault
from dwimaps.core.arrays import Array, as_direction, as_floats
from dwimaps.core.errors import InputError, one_of, unknown_name
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.registry import find_model
from dwimaps.models.settings import DIRECTION
from dwimaps.results.signal import predict_rows


def predict(model: str, acquisition: Acquisition | Any, /, **parameters: Any) -> Array:
    """The noise-free signal of a model.

    Args:
        model: its name.
        acquisition: the N volumes to predict, as an Acquisition or a DIPY GradientTable.
        parameters: named as the model's maps are; `list_models` lists them under "predictors".
            Lengths are in µm, times in ms, and diffusivities in µm²/ms.
            Each is one value or an array, and they broadcast. A direction or a tensor has its
            components on the last axis. S0 is 1 unless given. With `fibres="any"`, the
            default of some models, the signal is the spherical mean and has no direction.

    Returns:
        (…, N) float64, in the unit of S0.
    """
    fibres = parameters.pop("fibres") if isinstance(parameters.get("fibres"), str) else None
    if fibres is None and DIRECTION in parameters:
        fibres = "one"
    found = find_model(model, fibres and one_of("fibres", fibres, ["one", "any"]))
    if fibres == "any" and not found.has_any_fibres:
        raise InputError(f"{model} cannot take any fibres. Leave `fibres` out.")
    acquisition = as_acquisition(acquisition)
    if not found.own_volumes(acquisition).all():
        raise InputError(
            f"{model} does not describe all the shapes of these b-tensors. Keep the linear volumes."
        )
    if found.requirements.diffusion_times and (fault := timing_fault(acquisition)):
        raise InputError(fault)
    wanted, parameters = {S0.name: 1.0, **found.predictors}, found.to_predictors(parameters)
    for name in parameters:
        if name not in wanted:
            raise unknown_name(f"parameter of {model}:", name, wanted)
    given = {name: parameters.get(name, default) for name, default in wanted.items()}
    if missing := [name for name, value in given.items() if value is None]:
        raise InputError(f"To predict {model}, give also {', '.join(missing)}.")
    shape, rows = _as_rows(found, given)
    return predict_rows(found, acquisition, rows).reshape(*shape, len(acquisition))


def _as_rows(model: Model, given: Mapping[str, Any]) -> tuple[tuple[int, ...], Values]:
    arrays, leading, trailing = {}, {}, {}
    for name, value in given.items():
        is_axis = name.startswith(DIRECTION)
        array = (
            as_direction(value, name)
            if is_axis and isinstance(value, str)
            else as_floats(value, name)
        )
        components = model.maps[name].components if name in model.maps else 1
        trailing[name] = (components,) if components > 1 else ()
        if trailing[name] and array.shape[-1:] != trailing[name]:
            raise InputError(
                f"{name} needs {components} values on its last axis, not {array.shape}."
            )
        if is_axis and not array.any(axis=-1).all():
            raise InputError(f"{name} has a vector of zero length. Give a direction.")
        arrays[name], leading[name] = array, array.shape[: array.ndim - len(trailing[name])]
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise InputError(f"The parameters' shapes do not broadcast: {leading}.") from None
    return shape, {
        name: np.broadcast_to(array, shape + trailing[name]).reshape(-1, *trailing[name])
        for name, array in arrays.items()
    }
