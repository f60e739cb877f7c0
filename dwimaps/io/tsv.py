"""Tab-separated tables that programs and spreadsheets both read safely."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dwimaps.io.files import PathLike, write_text

_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")
# A leading quote would open a quoted cell, which can swallow rows or hide a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", '"')


def format_tsv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """The table as text. Floats read back exactly, NaN is `nan`, and None is an empty cell."""
    return "".join("\t".join(map(_cell, row)) + "\n" for row in (header, *rows))


def write_tsv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write the table atomically, in UTF-8."""
    write_text(path, format_tsv(header, rows))


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float | np.number):
        return str(value)
    text = _BREAKS.sub(" ", str(value))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
