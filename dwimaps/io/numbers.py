"""The one parser for tables of numbers."""

import re

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.io.files import short_name

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
# A spreadsheet's #N/A or #VALUE! stands for a number, so it starts no comment; nor does 5%.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|(?<!\d)%.*")
_SEPARATORS = re.compile(r"[\s,;|]+")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "|": ";"})

# Each line's number in the file, and its text or its cells.
_Lines = dict[int, str]
_Rows = dict[int, list[str]]


def parse_numbers(text: str, source: object, notices: list[str]) -> Array:
    """(rows, columns) the numbers in `text`. Messages call it `source`.

    Cells are parted by spaces, tabs, commas or semicolons, and may be quoted. Blank lines, comments
    after # or %, and titles above the table are skipped. Decimal commas are read where they
    cannot mean anything else.
    """
    lines = _unquote(_drop_titles(_content_lines(text), source, notices))
    if not lines:
        raise InputError(f"{source} holds no numbers. Check that it is the right file.")
    decimal_commas = _has_decimal_commas(lines, source)
    rows = {number: _cells(line, decimal_commas) for number, line in lines.items()}
    _refuse_thousands(rows, source)
    if decimal_commas:
        notices.append(note(f"The commas in {short_name(source)} were read as decimal commas."))
    return _to_array(rows, source)


def _content_lines(text: str) -> _Lines:
    lines = {}
    for number, raw in enumerate(text.translate(_LOOKALIKES).split("\n"), start=1):
        line = _COMMENT.sub("", raw).strip()
        if _SEPARATORS.sub("", line.replace('"', "")):
            lines[number] = line
    return lines


def _unquote(lines: _Lines) -> _Lines:
    """The lines without quotes. Where commas part quoted cells, they become semicolons."""
    text = "\n".join(line.rstrip(";") for line in lines.values())
    if '"' in text and ";" not in text and "," in re.sub(r'"[^"\n]*"', "", text):
        lines = {number: _replace_unquoted_commas(line) for number, line in lines.items()}
    return {number: line.replace('"', "") for number, line in lines.items()}


def _replace_unquoted_commas(line: str) -> str:
    return re.sub(r'("[^"]*")|,', lambda match: match[1] or ";", line)


def _drop_titles(lines: _Lines, source: object, notices: list[str]) -> _Lines:
    """The lines from the first that is mostly numbers, so that one typo does not make a title."""
    kept = dict(lines)
    for number, line in lines.items():
        words = [word for word in _SEPARATORS.split(line.replace('"', "")) if word]
        numeric = sum(bool(_NUMBER.fullmatch(word)) for word in words)
        if 2 * numeric > len(words) or not any(map(_is_text, words)):
            break
        del kept[number]
    if len(kept) < len(lines):
        # A title may name the patient, so it is not quoted.
        last = max(lines.keys() - kept.keys())
        notices.append(
            note(f"The text in {short_name(source)} up to line {last} was skipped as a title.")
        )
    return kept


def _is_text(word: str) -> bool:
    return word[0].isalpha() or not any(map(str.isdigit, word))


def _has_decimal_commas(lines: _Lines, source: object) -> bool:
    text = "\n".join(line.strip(",;") for line in lines.values())
    if "," not in text:
        return False
    if re.search(r",\s|,-|,[^\s;]*,", text) and ";" not in text:
        return False
    if re.search(r"[^\S\n]|;", text):  # Something else parts the cells.
        return True
    if "." in text:
        return False
    # At most one comma a line: one column, or the two that only a scan of two volumes has.
    if text.count(",") == len(lines) == 3:
        raise InputError(
            f"The commas in {source} may part two columns or mark decimals. "
            "Write decimal points, and part the columns with spaces."
        )
    return len(lines) > 1


def _cells(line: str, decimal_commas: bool) -> list[str]:
    """A line's cells. An empty one within the line is kept, so that it is refused."""
    marks = ";" if decimal_commas else ",;"
    return re.split(rf"\s*[{marks}]\s*|\s+", re.sub(r"^[\s,;]+|(?<![\s,;])[\s,;]+$", "", line))


def _refuse_thousands(rows: _Rows, source: object) -> None:
    """Among whole numbers, 1,000 or 1.000 may be a thousand, and b = 1 would pass unnoticed."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    whole = [float(cell) for _, cell in cells if cell.isascii() and cell.isdigit()]
    largest = max(whole, default=0)
    for mark in ",.":
        marked = [(number, cell) for number, cell in cells if mark in cell]
        grouped = re.compile(rf"[1-9]\d?[{mark}]\d{{3}}" + (r"(\.\d+)?" if mark == "," else ""))
        possible = largest < 1000 and (mark == "," or largest >= 100)
        if marked and possible and all(grouped.fullmatch(cell) for _, cell in marked):
            number, cell = marked[0]
            raise InputError(
                f"{source}, line {number}: '{mark}' in {cell} may mark thousands or decimals. "
                "Write thousands without a mark, and decimals with a point and four digits."
            )


def _to_array(rows: _Rows, source: object) -> Array:
    first_number, first_row = next(iter(rows.items()))
    values = []
    for number, row in rows.items():
        values.append([_to_float(cell, number, source) for cell in row])
        if len(row) != len(first_row):
            raise InputError(
                f"{source}, line {number}: {len(row)} numbers, where line {first_number} has "
                f"{len(first_row)}. Every line must have as many; is the file cut off?"
            )
    return np.array(values, dtype=np.float64)


def _to_float(cell: str, line_number: int, source: object) -> float:
    spelling = cell.replace(",", ".")
    if not _NUMBER.fullmatch(spelling):
        what = f"{cell[:30]!r} is not a number" if cell else "a cell is empty"
        raise InputError(
            f"{source}, line {line_number}: {what}. Correct it, or start a comment with #."
        )
    return float(spelling)
