"""From gradient tables, a sidecar and options to an Acquisition in world coordinates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import (
    Acquisition,
    of_series,
    read_in_frame,
    with_doubtful_times,
    with_notices,
    without_time,
)
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import baselines_only
from dwimaps.core.notice import note
from dwimaps.core.option import flag
from dwimaps.core.shells import is_one_low_group
from dwimaps.io.files import PathLike, as_path
from dwimaps.io.formats import NO_VECTORS, GradientFile
from dwimaps.io.shapes import read_shapes
from dwimaps.io.sidecar import (
    TIME_KEYS,
    Sidecar,
    name_times,
    read_sidecar,
    same_times,
    sidecar_time,
    timing_warnings,
)
from dwimaps.io.table_choice import TableChoice, to_acquisition


class TableReading(NamedTuple):
    """An acquisition, the files that it came from, and its sidecar."""

    acquisition: Acquisition
    files: tuple[Path, ...]
    sidecar: Sidecar


def read_acquisition(
    image: PathLike | None = None,
    affine: Array | None = None,
    *,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    bshape: PathLike | ArrayLike | None = None,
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
) -> TableReading:
    """Read one series' tables. `load` describes the keywords.

    Files that are not given are looked for beside `image`, or without one beside the given table.
    With a (4, 4) affine the vectors are in world coordinates; without one they stay as given.
    A series of baselines only is refused, unless it `may_be_baselines`, as one of several may.
    """
    beside, *given = (None if p is None else as_path(p) for p in (image, bval, bvec, scheme, grad))
    table = TableChoice(beside, affine, bvec_frame, bvec_length, baseline_b, volume_count).choose(
        *given
    )
    stated = read_sidecar(sidecar, beside or table.files[0])
    options = {"small_delta": small_delta, "big_delta": big_delta}
    notices = list(table.notices)
    firm = _firm_times(options, table, notices)
    times = {name: values for name, (_, values) in firm.items()}
    shapes = read_shapes(bshape, beside, table, notices)
    acquisition = to_acquisition(table, times, affine, bvec_length, baseline_b, shapes.values)
    if not shapes.values.any():  # Spherical volumes have no directions to lack.
        notices = [notice for notice in notices if NO_VECTORS not in notice]
    is_unweighted = acquisition.baselines.all() or (beside and is_one_low_group(acquisition.bvals))
    if is_unweighted and not may_be_baselines:
        raise baselines_only(acquisition.bvals, f" in {table.files[0]}", baseline_b)
    acquisition = _with_sidecar_times(acquisition, stated, firm, notices, affine is not None)
    acquisition = with_notices(acquisition, [*notices, *stated.notices], timing_warnings(stated))
    files = (*table.files, *shapes.files, *stated.files)
    return TableReading(read_in_frame(acquisition, table.frame), files, stated)


def read_as_baselines(
    image: Path | None, count: int, sidecar: PathLike | Mapping[str, Any] | None
) -> TableReading:
    """For a series of so many volumes that has no table."""
    stated, notices = read_sidecar(sidecar, image), list[str]()
    acquisition = of_series(np.zeros(count), None, {}, None)
    acquisition = _with_sidecar_times(acquisition, stated, {}, notices, is_scan=True)
    return TableReading(
        with_notices(acquisition, [*notices, *stated.notices]), stated.files, stated
    )


class _Time(NamedTuple):
    origin: str
    values: Array


def _firm_times(
    options: dict[str, Any], table: GradientFile, notices: list[str]
) -> dict[str, _Time]:
    """Each time in ms from the options, or else the scheme. A bad one of these is refused."""
    times = {name: _Time(table.files[0].name, values) for name, values in table.times.items()}
    for name, option in options.items():
        if option is not None:
            given = _Time(flag(name), as_floats(option, flag(name)).reshape(-1))
            if name in times:
                notices += _overruled(name, times[name], given)
            times[name] = given
    return times


def _with_sidecar_times(
    acquisition: Acquisition,
    sidecar: Sidecar,
    firm: dict[str, _Time],
    notices: list[str],
    is_scan: bool,
) -> Acquisition:
    """Those that are still missing. A bad one stops only the models that need it."""
    doubtful = {}
    for name in TIME_KEYS:
        try:
            values = sidecar_time(sidecar, name, [] if name in firm else notices)
        except InputError as error:
            if name not in firm:
                _refuse_if_echo_time_varies(name, sidecar, error)
                acquisition = without_time(acquisition, name, str(error))
            continue
        if values is not None and name in firm:
            notices += _overruled(name, _Time(sidecar.name, values), firm[name])
        elif values is not None:
            doubtful[name] = values
    return with_doubtful_times(acquisition, doubtful, sidecar.name, is_scan)


def _refuse_if_echo_time_varies(name: str, sidecar: Sidecar, error: InputError) -> None:
    """Every model needs a TE that varies."""
    stated = sidecar.fields.get("EchoTime")
    if name == "echo_time" and isinstance(stated, list) and len(set(map(str, stated))) > 1:
        raise error


def _overruled(name: str, loser: _Time, winner: _Time) -> list[str]:
    if same_times(loser.values, winner.values):
        return []
    return [
        note(
            f"{loser.origin} has {name} = {name_times(loser.values)}, but "
            f"{name_times(winner.values)} from {winner.origin} was used."
        )
    ]
