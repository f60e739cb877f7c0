"""From gradient tables, a sidecar and options to an Acquisition in world coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import Acquisition, read_in_frame, with_notices
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.gradients import baselines_only
from dwimaps.core.notice import note
from dwimaps.core.shells import is_one_low_group
from dwimaps.io.discovery import find_beside
from dwimaps.io.files import PathLike, as_path, short_name
from dwimaps.io.formats import GradientFile
from dwimaps.io.sidecar import TIME_KEYS, same_times, sidecar_time, timing_warnings
from dwimaps.io.table_choice import TableChoice, to_acquisition
from dwimaps.io.text import read_json


def read_acquisition(
    image: PathLike | None = None,
    affine: Array | None = None,
    *,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    scheme: PathLike | None = None,
    grad: PathLike | None = None,
    sidecar: PathLike | Mapping[str, Any] | None = None,
    bvec_frame: str | None = None,
    bvec_length: str | None = None,
    small_delta: ArrayLike | None = None,
    big_delta: ArrayLike | None = None,
    baseline_b: float | None = None,
    may_be_baselines: bool = False,
    volume_count: int | None = None,
) -> tuple[Acquisition, tuple[Path, ...]]:
    """The acquisition, and the files that it came from. `load` describes the keywords.

    Files that are not given are looked for beside `image`, or without one beside the given table.
    With an affine the vectors are in world coordinates; without one they stay as given.
    A series of baselines only is refused, unless it `may_be_baselines`, as one of several may.
    """
    beside, *given = (None if p is None else as_path(p) for p in (image, bval, bvec, scheme, grad))
    table = TableChoice(beside, affine, bvec_frame, bvec_length, baseline_b, volume_count).choose(
        *given
    )
    if sidecar is None:
        sidecar = find_beside(beside or table.files[0], "sidecar")
    source: Path | str = "The sidecar"
    if sidecar is None or isinstance(sidecar, Mapping):
        fields = sidecar or {}
    else:
        source = as_path(sidecar)
        fields = read_json(source)
        table = replace(table, files=(*table.files, source))
    options = {"small_delta": small_delta, "big_delta": big_delta}
    times, notices = _merge_times(options, table, fields, source)
    acquisition = read_in_frame(
        to_acquisition(table, times, affine, bvec_length, baseline_b), table.frame
    )
    is_unweighted = acquisition.baselines.all() or (beside and is_one_low_group(acquisition.bvals))
    if is_unweighted and not may_be_baselines:
        raise baselines_only(acquisition.bvals, f" in {table.files[0]}", baseline_b)
    about_timing = timing_warnings(fields, source)
    return with_notices(acquisition, table.notices + notices, about_timing), table.files


def _merge_times(
    options: dict[str, Any], table: GradientFile, fields: Mapping[str, Any], source: Path | str
) -> tuple[dict[str, Array], list[str]]:
    """Each time in ms from the options, else the scheme, else the sidecar; and notices."""
    times, notices = {}, list[str]()
    for name in TIME_KEYS:
        flag, option = "--" + name.replace("_", "-"), options.get(name)
        offers = {
            flag: None if option is None else as_floats(option, flag).reshape(-1),
            table.files[0].name: table.times.get(name),
            short_name(source): sidecar_time(fields, name, source),
        }
        present = [(origin, value) for origin, value in offers.items() if value is not None]
        if present:
            winner, times[name] = present[0]
            notices += [
                note(
                    f"{origin} has {name} = {_name_times(value)}, but {_name_times(times[name])} "
                    f"from {winner} was used."
                )
                for origin, value in present[1:]
                if not same_times(value, times[name])
            ]
    return times, notices


def _name_times(times: Array) -> str:
    pulsed = np.unique(times[times != 0]) if times.any() else np.zeros(1)
    return f"{pulsed[0]:g} ms" if len(pulsed) == 1 else f"{pulsed[0]:g} to {pulsed[-1]:g} ms"
