"""Whether the series of a scan belong together: those that are joined, and those merged before."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from nibabel.orientations import aff2axcodes

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import Notice, note, warning
from dwimaps.core.scan import Source
from dwimaps.io.discovery import is_from_qsiprep
from dwimaps.io.frames import is_usable
from dwimaps.io.sidecar import TIME_KEYS, Sidecar, name_times, sidecar_time

_SAME = 0.01  # relative; sidecars round differently
_XYZ_TO_IJK = str.maketrans("xyz", "ijk")
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
_TIME_NAMES = {"small_delta": "pulse length δ", "big_delta": "diffusion time Δ"}


class SeriesFacts(NamedTuple):
    """One series of a scan."""

    source: Source
    acquisition: Acquisition
    sidecar: Sidecar


def agreement_notices(parts: Sequence[SeriesFacts]) -> list[str]:
    """On differences in TE, pulse timing and phase encoding, within each part and between them."""
    notices: list[str] = [notice for part in parts for notice in _merged_notices(part)]
    if len(parts) == 1:
        return notices
    for name in TIME_KEYS:
        if spread := _spread([_time_of(part.acquisition, name) for part in parts]):
            notices.append(_joined_time_notice(name, spread))
    encodings = [_encoding(part.sidecar.fields, part.source.grid.affine) for part in parts]
    are_corrected = all(map(_is_corrected, parts))
    return notices + _encoding_notices("The joined series", encodings, are_corrected)


def _joined_time_notice(name: str, spread: str) -> Notice:
    if name != "echo_time":
        return note(f"The joined series differ in {_TIME_NAMES[name]}, from {spread}.")
    return warning(
        f"The joined series differ in echo time, from {spread}. Each TE is scaled by its own "
        "baselines, but pools of unlike T2 still weigh differently in each.",
        "Fit the series apart if that matters.",
    )


def _merged_notices(part: SeriesFacts) -> list[Notice]:
    """QSIPrep keeps each source's sidecar, but not which volumes came from which."""
    listed = part.sidecar.fields.get("SourceMetadata")
    entries = list(listed.values()) if isinstance(listed, Mapping) else listed
    if not isinstance(entries, list):
        return []
    sources = [Sidecar(entry) for entry in entries if isinstance(entry, Mapping)]
    image = part.source.path.name if part.source.path else "the image"
    subject = f"The series that were merged into {image}"
    notices = []
    for name, keys in TIME_KEYS.items():
        own = _time_of(part.acquisition, name)
        is_told_apart = own is not None and np.ptp(own) > 0
        if not is_told_apart and (spread := _spread([_stated(x, name) for x in sources])):
            notices.append(
                warning(
                    f"{subject} differ in {_TIME_NAMES.get(name, 'echo time')}, from {spread}. The "
                    "fit takes it to be the same in every volume, which biases the maps.",
                    f"Give the sidecar a list with each volume's {keys[0]}, or process the series "
                    "apart.",
                )
            )
    encodings = [_encoding(source.fields, None) for source in sources]
    return notices + _encoding_notices(subject, encodings, _is_corrected(part))


def _time_of(acquisition: Acquisition, name: str) -> Array | None:
    times = getattr(acquisition, name)
    if times is None or name == "echo_time":
        return times
    return None if acquisition.baselines.all() else times[~acquisition.baselines]


def _stated(sidecar: Sidecar, name: str) -> Array | None:
    with suppress(InputError):
        return sidecar_time(sidecar, name, [])
    return None


def _spread(times: Sequence[Array | None]) -> str:
    """The range of a time, if the series that state it differ in it."""
    known = [values for values in times if values is not None and np.isfinite(values).all()]
    ends = np.array([(values.min(), values.max()) for values in known])
    if len(known) < 2 or np.allclose(ends, ends[0], rtol=_SAME):
        return ""
    return name_times(np.concatenate(known))


class _Encoding(NamedTuple):
    direction: str | None
    readout_time: float | None


def _encoding(fields: Mapping[str, Any], affine: Array | None) -> _Encoding:
    """With an affine the direction is anatomical, since series may be stored with other axes."""
    stated, readout = fields.get("PhaseEncodingDirection"), fields.get("TotalReadoutTime")
    direction = None
    if found := re.fullmatch(r"([ijk])([+-]?)", str(stated).strip().lower().translate(_XYZ_TO_IJK)):
        usable = affine if affine is not None and is_usable(affine) else np.eye(4)
        direction = aff2axcodes(usable)["ijk".index(found[1])]
        direction = _OPPOSITE[direction] if found[2] == "-" else direction
    return _Encoding(direction, readout if isinstance(readout, int | float) else None)


def _encoding_notices(subject: str, encodings: list[_Encoding], is_corrected: bool) -> list[Notice]:
    directions = {x.direction for x in encodings} - {None}
    readouts = [None if x.readout_time is None else np.array([x.readout_time]) for x in encodings]
    if len(directions) < 2 and not _spread(readouts):
        return []
    aspect = "directions" if len(directions) > 1 else "readout times"
    finding = f"{subject} have different phase-encoding {aspect}"
    if is_corrected:
        return [note(f"{finding}. They are preprocessed, so their distortions count as corrected.")]
    return [
        warning(
            f"{finding}, so their distortions differ.",
            "Correct those first, as with topup and eddy or QSIPrep, unless that has been done.",
        )
    ]


def _is_corrected(part: SeriesFacts) -> bool:
    """Whether a pipeline that corrects distortion has left its mark."""
    path = part.source.path
    if any("eddy_rotated" in table.name.lower() for table in part.source.tables):
        return True
    with suppress(InputError):
        return path is not None and ("desc-preproc" in path.name or is_from_qsiprep(path))
    return False
