"""The file of a training or a calibration: JSON of plain numbers, under a checksum."""

import base64
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.version import __version__
from dwimaps.io.files import write_text
from dwimaps.io.text import read_text

FORMAT = 3  # Format 1 is the calibration of exchange, and format 2 that of axons without cells.
KIND = "dwimaps calibration"
_NUMBERS = ("recipe", "training")
_REMEDY = "Copy it again from its source, or make it anew with `dwimaps calibrate`."

Contents = TypeVar("Contents")


def write_numbers(
    path: Path, about: dict[str, Any], recipe: dict[str, Any], training: dict[str, Any]
) -> None:
    """One line for each key, so that `about` can be read above the weights."""
    numbers = _encoded(dict(zip(_NUMBERS, (recipe, training), strict=True)))
    header = {"format": FORMAT, "kind": KIND, "version": __version__}
    record = header | about | {"checksum": _checksum(numbers)} | numbers
    lines = (f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in record.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_numbers(path: Path, build: Callable[[Any, Any], Contents]) -> Contents:
    """What `build` makes of the stored recipe and training, once they are known to be whole."""
    record = read_record(path)
    try:
        if _checksum({key: record[key] for key in _NUMBERS}) != record["checksum"]:
            raise ValueError("its numbers do not match its checksum")
        return build(*(_decoded(record[key]) for key in _NUMBERS))
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from None


def read_record(path: Path) -> dict[str, Any]:
    """The JSON of a calibration in any format that this version knows."""
    text = read_text(path)
    if f'"{KIND}"' not in text:
        raise InputError(f"{path} is not a calibration. Give a file from `dwimaps calibrate`.")
    try:
        record: dict[str, Any] = json.loads(text)
        _check_heading(record)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} is a calibration in format {record['format']}, from dwimaps "
            f"{record.get('version', '?')}; this version reads up to format {FORMAT}. "
            "Upgrade dwimaps."
        )
    return record


def _check_heading(record: Any) -> None:
    """What says how to read the numbers, and which their checksum does not cover."""
    if not isinstance(record, dict):
        raise ValueError("it is not one JSON object")
    if not isinstance(number := record["format"], int | float) or number < 1 or number % 1:
        raise ValueError("its format is not a whole number from 1")
    for key in ("model", "fibres"):
        if record["format"] <= FORMAT and not isinstance(record.get(key, ""), str):
            raise ValueError(f"its '{key}' is not a name")


def read_summary(path: Path) -> dict[str, Any]:
    """All of a training's file but its numbers."""
    record = read_record(path)
    return {key: x for key, x in record.items() if key not in ("checksum", *_NUMBERS)}


def calibrated_model(path: Path) -> tuple[str, str]:
    """The names of the model and the method that a calibration serves. Format 1 names neither."""
    record = read_record(path)
    if "model" not in record and record["format"] > 1:
        raise damaged(path, KeyError("model"))
    return (
        (str(record["model"]), "posterior") if "model" in record else ("exchange", "least-squares")
    )


def damaged(path: Path, error: Exception) -> InputError:
    """The error for a calibration that cannot be read whole."""
    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
    return InputError(f"{path} is damaged: {cause}. {_REMEDY}")


def _encoded(value: Any) -> Any:
    """With each array as the Base64 of its little-endian bytes, which is exact and compact."""
    if isinstance(value, np.ndarray):
        kind = "<f4" if value.dtype == np.float32 else "<f8"
        data = base64.b64encode(value.astype(kind).tobytes()).decode()
        return {"dtype": kind, "shape": list(value.shape), "base64": data}
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    return [_encoded(item) for item in value] if isinstance(value, list | tuple) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, dict) and "base64" in value:
        kind = {"<f4": "<f4", "<f8": "<f8"}[value["dtype"]]
        return np.frombuffer(base64.b64decode(value["base64"]), kind).reshape(value["shape"]).copy()
    if isinstance(value, dict):
        return {key: _decoded(item) for key, item in value.items()}
    return [_decoded(item) for item in value] if isinstance(value, list) else value


def _checksum(contents: dict[str, Any]) -> str:
    """Of the values, however the file has been laid out, and whether or not 2.0 is written as 2."""
    return fingerprint(json.dumps(json.loads(json.dumps(contents), parse_int=float)))
