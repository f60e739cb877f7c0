"""Tab-separated tables that programs and spreadsheets both read safely."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from dwimaps.io.files import PathLike, write_lines

_NUMBER = int | float | np.number
_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")
# A leading quote would open a quoted cell, which can swallow rows or hide a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", '"')


def format_tsv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """The table as text. Floats read back exactly, NaN is `nan`, and None is an empty cell."""
    return "".join(_lines(header, rows))


def write_tsv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write the table atomically, in UTF-8, a row at a time."""
    write_lines(path, _lines(header, rows))


def _lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    return ("\t".join(map(_cell, row)) + "\n" for row in chain([header], rows))


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, _NUMBER):
        return str(value)
    return _as_text(str(value))


# A long table repeats a few names in millions of rows.
@lru_cache(maxsize=4096)
def _as_text(value: str) -> str:
    text = _BREAKS.sub(" ", value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
