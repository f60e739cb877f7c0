"""The formats of gradient tables: FSL's, Camino's and MRtrix's."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import GYROMAGNETIC_RATIO, SI_B, name_volumes
from dwimaps.core.notice import note
from dwimaps.io.numbers import parse_numbers
from dwimaps.io.sidecar import shift_decimal
from dwimaps.io.text import read_numbers, read_text

_VERSION = re.compile(r"^[^\w#%\n]*VERSION[^\w\n]+(\w+).*$", re.IGNORECASE | re.MULTILINE)
_CAMINO_COLUMNS = {"STEJSKALTANNER": "gx gy gz G Δ δ TE", "BVECTOR": "gx gy gz b"}
_LONGEST_SECONDS = 5.0


NO_VECTORS = "the series is trace-weighted"


@dataclass(frozen=True, eq=False)
class GradientFile:
    """A table's numbers, unchecked. Times are in ms, under the names that Acquisition uses."""

    files: tuple[Path, ...]
    frame: str
    bvals: Array
    bvecs: Array | None
    notices: list[str]
    times: dict[str, Array] = field(default_factory=dict)


def read_fsl(bval: Path, bvec: Path | None) -> GradientFile:
    """b as a row or a column, and vectors as three rows or three columns."""
    table = read_b_values(bval, bvec)
    if bvec is not None:
        return with_vectors(table, bvec)
    table.notices.append(note(f"No bvec file goes with {bval.name}, so {NO_VECTORS}."))
    return table


def read_b_values(bval: Path, bvec: Path | None = None) -> GradientFile:
    """A table that lacks its vectors as yet. `bvec` serves to tell if the two are swapped."""
    notices: list[str] = []
    bvals = parse_numbers(read_text(bval), bval, notices)
    if 1 not in bvals.shape:
        raise InputError(
            f"{bval} holds {_name_shape(bvals)} numbers, but b-values are one row or one column. "
            + _likely_mistake(bvals, bvec)
        )
    return GradientFile((bval,), "fsl", bvals.ravel(), None, notices)


def with_vectors(table: GradientFile, bvec: Path) -> GradientFile:
    """The table's b and timing, with the vectors of this FSL file in place of its own."""
    notices = list(table.notices)
    numbers = parse_numbers(read_text(bvec), bvec, notices)
    vectors = _one_row_a_volume(numbers, len(table.bvals), table.files[0], bvec)
    return GradientFile((table.files[0], bvec), "fsl", table.bvals, vectors, notices, table.times)


def _one_row_a_volume(vectors: Array, count: int, bval: Path, bvec: Path) -> Array:
    if vectors.shape not in ((3, count), (count, 3)):
        raise InputError(
            f"{bval} has {count} b-values, but {bvec} holds {_name_shape(vectors)} numbers, not "
            f"3 × {count} or {count} × 3. Use the two files that belong to this image."
        )
    if len(vectors) == 3 and not (count == 3 and _only_rows_are_vectors(vectors)):
        return vectors.T
    return vectors


def _likely_mistake(bvals: Array, bvec: Path | None) -> str:
    if 3 in bvals.shape and bvec is not None and 1 in (vectors := read_numbers(bvec)).shape:
        return f"{bvec} holds {_name_shape(vectors)}, so the two are swapped: exchange them."
    if 3 in bvals.shape:
        return "If these are the vectors, give them with --bvec."
    return "Give an MRtrix table with --grad, and a Camino scheme with --scheme."


def _only_rows_are_vectors(square: Array) -> bool:
    """Three volumes fit either layout. FSL's holds, unless only the other gives unit vectors."""
    lengths = [np.linalg.norm(np.nan_to_num(square).clip(-9, 9), axis=axis) for axis in (0, 1)]
    columns, rows = (np.all((size == 0) | (np.abs(size - 1) < 0.05)) for size in lengths)
    return bool(rows and not columns)


def read_mrtrix(path: Path) -> GradientFile:
    """One line `x y z b` a volume, in world coordinates."""
    notices: list[str] = []
    text = read_text(path)
    if _VERSION.search(text):
        raise InputError(f"{path} has a VERSION line, so it is a Camino scheme. Use --scheme.")
    rows = parse_numbers(text, path, notices)
    if rows.shape[1] != 4:
        raise InputError(
            f"{path} has {rows.shape[1]} columns, but an MRtrix table has 4 (x y z b). "
            "Give FSL's files with --bval and --bvec, and a Camino scheme with --scheme."
        )
    return GradientFile((path,), "world", rows[:, 3], rows[:, :3], notices)


def read_camino(path: Path) -> GradientFile:
    """A STEJSKALTANNER or BVECTOR scheme. Without a VERSION line, the columns tell which."""
    notices: list[str] = []
    text = read_text(path)
    stated = _VERSION.search(text)
    layouts = _CAMINO_COLUMNS
    if stated:
        version = stated[1].upper()
        if version not in layouts:
            raise InputError(
                f"{path} is a Camino scheme of version {stated[1]}, which cannot be read. "
                f"Convert it to {_name_layouts(layouts)}."
            )
        layouts = {version: layouts[version]}
    rows = parse_numbers(_VERSION.sub("", text, count=1), path, notices)
    if rows.shape[1] not in [len(columns.split()) for columns in layouts.values()]:
        raise InputError(
            f"{path} has {rows.shape[1]} columns, which does not fit {_name_layouts(layouts)}. "
            "Write one such line for each volume."
        )
    if rows.shape[1] == 4:
        return GradientFile((path,), "fsl", rows[:, 3], rows[:, :3], notices)
    bvals = _stejskal_tanner_b(rows[:, 3:], path)
    times = {"big_delta": rows[:, 4], "small_delta": rows[:, 5]}
    if rows[:, 6].any():  # Simulators write a TE of 0 where they have none.
        times["echo_time"] = rows[:, 6]
    in_ms = {name: shift_decimal(seconds, 3) for name, seconds in times.items()}
    return GradientFile((path,), "fsl", bvals, rows[:, :3], notices, in_ms)


def _stejskal_tanner_b(pulses: Array, path: Path) -> Array:
    """(N,) b = (γδG)²(Δ − δ/3) in s/mm², from (N, 4) G, Δ, δ and TE in T/m and s."""
    invalid = np.asarray(~np.isfinite(pulses).all(axis=1) | (pulses[:, 1:] < 0).any(axis=1))
    if invalid.any():
        raise InputError(
            f"{path}: G or a time is negative or not a number in {name_volumes(invalid)}. "
            "Correct it."
        )
    strength, big, small, _ = pulses.T
    longest = pulses[:, 1:].max()
    if longest >= _LONGEST_SECONDS:
        raise InputError(
            f"{path} has a time of {longest:g}, which looks like ms. A scheme's times are in "
            f"seconds: probably {longest / 1000:g}."
        )
    if (small > big).any():
        raise InputError(
            f"{path}: δ = {small[small > big][0]:g} s exceeds Δ = {big[small > big][0]:g} s. They "
            f"are probably swapped: the columns are {_CAMINO_COLUMNS['STEJSKALTANNER']}."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        bvals = (GYROMAGNETIC_RATIO * small * strength) ** 2 * (big - small / 3) / SI_B
    if bvals.max() >= SI_B:
        raise InputError(
            f"{path} has G up to {strength.max():g}, which gives b = {bvals.max():.3g} s/mm². "
            f"A scheme's G is in T/m: if this is mT/m, write {strength.max() / 1000:g}."
        )
    return bvals


def _name_shape(numbers: Array) -> str:
    return " × ".join(map(str, numbers.shape))


def _name_layouts(layouts: dict[str, str]) -> str:
    return " or ".join(f"{version} ({columns})" for version, columns in layouts.items())
