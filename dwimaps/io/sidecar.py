"""A scan's JSON sidecar, and the timing in it, which BIDS gives in seconds."""

import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note, warning
from dwimaps.io.discovery import dataset_root, find_beside, inherited_files, stem_of
from dwimaps.io.files import PathLike, as_path
from dwimaps.io.text import read_json

# Acquisition's name for each time, and its keys; the first is the one that dwimaps writes.
TIME_KEYS = {
    "small_delta": ("SmallDelta",),
    "big_delta": ("BigDelta", "LargeDelta"),
    "echo_time": ("EchoTime",),
}
# A value above these is in ms. A stimulated echo can take seconds, though its pulses cannot.
_LONGEST_PULSE, _LONGEST_ECHO = 1.0, 5.0
_SURELY_SECONDS = 0.1


class Sidecar(NamedTuple):
    """A sidecar's fields, what messages call it, the files that were read, and notices of those."""

    fields: Mapping[str, Any]
    name: str = "The sidecar"
    files: tuple[Path, ...] = ()
    notices: tuple[str, ...] = ()


def read_sidecar(given: PathLike | Mapping[str, Any] | None, beside: Path | None) -> Sidecar:
    """The one that was given; or else the one beside this file, with all that it inherits."""
    if isinstance(given, Mapping):
        return Sidecar(given)
    path = as_path(given) if given is not None else beside and find_beside(beside, "sidecar")
    sidecar = Sidecar(read_json(path), path.name, (path,)) if path else Sidecar({})
    if given is None and beside and stem_of(beside).endswith("_dwi") and dataset_root(beside):
        for general in inherited_files(beside, ".json"):
            sidecar = _inheriting(sidecar, general)
    return sidecar


def _inheriting(sidecar: Sidecar, general: Path) -> Sidecar:
    try:
        fields = {**read_json(general), **sidecar.fields}
    except InputError:
        unread = warning(f"{general.name} applies to this scan, but is unreadable.", "Correct it.")
        return sidecar._replace(notices=(*sidecar.notices, unread))
    name = "The sidecar" if sidecar.files else general.name
    return Sidecar(fields, name, (*sidecar.files, general), sidecar.notices)


def used_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that shape the maps. Only these may be stored: the rest can name the patient."""
    keys = ("DiffusionScheme", *(key for keys in TIME_KEYS.values() for key in keys))
    return {key: fields[key] for key in keys if key in fields}


def sidecar_time(sidecar: Sidecar, name: str, notices: list[str]) -> Array | None:
    """One time in ms, as one value or one a volume; None where the sidecar lacks it."""
    keys = [key for key in TIME_KEYS[name] if _is_given(sidecar.fields.get(key))]
    times = []
    for key in keys:
        values = _numbers(sidecar, key)
        if is_in_ms := (values > _most_seconds(sidecar, name)).any():
            notices.append(
                note(f"{sidecar.name} has {key} = {values.max():g}, which was read as ms, not s.")
            )
        times.append(values if is_in_ms else shift_decimal(values, 3))
    if len(times) > 1 and not same_times(*times):
        raise InputError(
            f"{sidecar.name}: {' and '.join(keys)} name one time but differ. Keep one."
        )
    return times[0] if times else None


def _most_seconds(sidecar: Sidecar, name: str) -> float:
    if name == "big_delta":
        with suppress(InputError):
            if 0 < _numbers(sidecar, "SmallDelta").max() < _SURELY_SECONDS:
                return _LONGEST_ECHO
    return _LONGEST_ECHO if name == "echo_time" else _LONGEST_PULSE


def _is_given(value: Any) -> bool:
    return value is not None and not (isinstance(value, str) and value == "n/a")


def _numbers(sidecar: Sidecar, key: str) -> Array:
    value: Any = sidecar.fields.get(key)
    with suppress(TypeError, ValueError, OverflowError):
        if np.asarray(value).dtype.kind != "b" and np.ndim(value) <= 1 and np.size(value):
            return np.atleast_1d(np.array(value, dtype=np.float64))
    raise InputError(
        f"{sidecar.name}: {key} must be a number of seconds, or a list with one for each volume, "
        f"not {value!r:.60}."
    )


def timing_warnings(sidecar: Sidecar) -> list[str]:
    """What a model that uses δ and Δ should say about this sequence."""
    scheme = unicodedata.normalize("NFKC", str(sidecar.fields.get("DiffusionScheme")))
    if "bipolar" not in scheme.lower():
        return []
    return [
        warning(
            f"{sidecar.name} says DiffusionScheme: Bipolar (twice-refocused). This model assumes "
            "one pair of pulses, so whatever it draws from δ and Δ, such as a radius, is biased."
        )
    ]


def name_times(times: Array) -> str:
    """Such as "20 to 40 ms", for a message. A baseline's time of 0 is passed over."""
    pulsed = np.unique(times[times != 0]) if times.any() else np.zeros(1)
    return f"{pulsed[0]:g} ms" if len(pulsed) == 1 else f"{pulsed[0]:g} to {pulsed[-1]:g} ms"


def same_times(first: Array, second: Array) -> bool:
    """Whether two times, each one value or one a volume, agree wherever both have pulses."""
    if first.size != second.size and 1 not in (first.size, second.size):
        return False
    return bool(np.all(np.isclose(first, second, rtol=1e-4, atol=0) | (first == 0) | (second == 0)))


def shift_decimal(values: Array, places: int) -> Array:
    """`values` × 10^places, done on the digits so that 0.0431 s is exactly 43.1 ms."""
    return np.array([float(Decimal(repr(value)).scaleb(places)) for value in values.tolist()])
