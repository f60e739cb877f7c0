"""The labels and names in a table of text, by its column titles or else by the form of its rows.

A table may number its regions in two ways, as AAL's does, so each way is returned.
"""

import csv
import re
from itertools import takewhile
from statistics import median_low

Numbering = list[tuple[object, object]]

# Column titles, in lower case and letters only, the likeliest first. "label" may be either.
_INDEX_TITLES = (
    *("index", "id", "idx", "labelid", "roiid", "labelindex", "labelvalue", "labelnumber"),
    *("value", "intensity", "number", "no", "label", "code"),
)
_NAME_TITLES = (
    *("name", "labelname", "roiname", "regionname", "structname", "structurename", "label"),
    *("region", "structure", "roi", "description", "abbreviation"),
)
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_DELIMITED = re.compile(r'\s*"?\d[\d.eE+]*"?\s*([,;])')
_COLOUR_THEN_COMMENT = re.compile(r"((?:\s[\d.]+\s*){3})\s#.*")
# "Lesion #1" is a name, unless a colour comes before the sign. What is quoted is only passed over.
_COMMENT = re.compile(rf'("[^"]*")|{_COLOUR_THEN_COMMENT.pattern}|\s#(?!\s?\d{{1,5}}\b).*')
_RGB, _RGBA, _ITK_SNAP_CELLS = 3, 4, 6
_TISSUE_TYPES = range(-1, 20)
_LEAST_AAL_CODE = 1000


def whole_number(cell: object) -> int | None:
    """The integer that a cell holds, however a spreadsheet wrote it; None if it holds none."""
    text = str(cell).strip()
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else 0.5
    return int(number) if number.is_integer() else None


def table_numberings(text: str) -> list[Numbering]:
    """Each way in which the table pairs labels with names, the likeliest first."""
    lines = [line for line in text.split("\n") if line.strip()]
    for number, line in enumerate(lines):
        if numberings := _under_titles(line, lines[number + 1 :]):
            return numberings
        if _has_label_and_word(_row(line)):
            break
    lines = [line for line in lines if not line.lstrip().startswith("#")]
    rows = _labelled_rows(lines)
    has_quoted_name = any(line.rstrip().endswith('"') for line in lines)
    if not rows or not (has_quoted_name or any(map(_has_label_and_word, rows))):
        return [_label_last(lines)]
    if 2 * sum(bool(_DELIMITED.match(line)) for line in lines) > len(rows):
        return _delimited(lines)
    bare = _spaced([_COMMENT.sub(lambda found: found[1] or found[2] or "", x) for x in lines])
    if any(_COLOUR_THEN_COMMENT.search(line) for line in lines):
        return bare
    # What follows a number sign is part of the name wherever it tells two labels apart.
    return max(bare, _spaced(lines), key=lambda found: len({name for _, name in found[0]}))


def _under_titles(header: str, lines: list[str]) -> list[Numbering]:
    separator = _separator(header)
    titles = [re.sub("[^a-z]", "", cell.lower()) for cell in _cells(header, separator)]
    indices, names = (
        [titles.index(t) for t in x if t in titles] for x in (_INDEX_TITLES, _NAME_TITLES)
    )
    names = [column for column in names if column not in indices[:1]]
    # FreeSurfer's and ITK-SNAP's titles are comments, which do not line up with their rows.
    if not (indices and names) or (header.lstrip().startswith("#") and separator in " \t"):
        return []
    for name in names:
        rows = [_titled_row(line, separator, name, len(titles)) for line in lines]
        rows = [row for row in rows if len(row) > max(indices[0], name)]
        if name == names[-1] or not all(_NUMBER.fullmatch(row[name]) for row in rows):
            break
    return [
        [(row[index], row[name]) for row in rows if len(row) > index]
        for index in indices
        if index != name
    ]


def _titled_row(line: str, separator: str, name: int, width: int) -> list[str]:
    cells = _cells(line, separator)
    if separator == " " and len(cells) > width:  # The name has spaces of its own.
        end = name + 1 + len(cells) - width
        cells[name:end] = [" ".join(cells[name:end])]
    return cells


def _row(line: str) -> list[str]:
    """What follows the label parts the cells, but tabs and spaces are often mixed."""
    separator = found[1] if (found := _DELIMITED.match(line)) else " "
    return [cell for cell in _cells(line, separator) if cell]


def _labelled_rows(lines: list[str]) -> list[list[str]]:
    return [row for row in map(_row, lines) if len(row) > 1 and whole_number(row[0]) is not None]


def _has_label_and_word(row: list[str]) -> bool:
    return bool(row) and whole_number(row[0]) is not None and _count_numbers(row) < len(row)


def _count_numbers(cells: list[str]) -> int:
    """How many numbers the cells begin with."""
    return len(list(takewhile(_NUMBER.fullmatch, cells)))


def _delimited(lines: list[str]) -> list[Numbering]:
    """A CSV, which has no comments. The name is where most rows have their first word."""
    rows = _labelled_rows([line for line in lines if _DELIMITED.match(line)])
    usual = median_low([_count_numbers(row) for row in rows if _has_label_and_word(row)] or [1])
    names = [row[min(_count_numbers(row), usual, len(row) - 1)] for row in rows]
    # Of two numbers before the name, the first may only count the rows.
    columns = (0, 1) if usual == 2 else (0,)
    return [[(row[k], name) for row, name in zip(rows, names, strict=True)] for k in columns]


def _spaced(lines: list[str]) -> list[Numbering]:
    """Any colour lies before the name (ITK-SNAP, FSLeyes) or after it (FreeSurfer)."""
    rows = _labelled_rows(lines)
    if not rows:
        return [[]]
    leading = [_count_numbers(row[1:-1]) for row in rows]
    trailing = [_count_numbers(row[:1:-1]) for row in rows]
    # A row of numbers alone fits either form, so the rows that have a word decide.
    worded = [k for k, row in enumerate(rows) if _has_label_and_word(row)] or range(len(rows))
    if max(leading[k] for k in worded) >= _RGB:
        before = min(leading[k] for k in worded if leading[k] >= _RGB)
        colours = [min(before, _ITK_SNAP_CELLS) if count >= _RGB else 0 for count in leading]
        names = [row[1 + count :] for row, count in zip(rows, colours, strict=True)]
    elif max(trailing) >= _RGB:
        colours, names = trailing, _without_colours([row[1:] for row in rows], trailing)
    else:
        return _plain(rows)
    pairs: Numbering = [(row[0], " ".join(x)) for row, x in zip(rows, names, strict=True)]
    is_title = colours[0] < _RGB <= min(colours[1:], default=0) and rows[0][0] in dict(pairs[1:])
    return [pairs[is_title:]]


def _without_colours(rows: list[list[str]], numbers: list[int]) -> list[list[str]]:
    """The words of each name, whose row ends in so many `numbers`: a colour and any tissue type."""
    colour = min(min(count for count in numbers if count >= _RGB), _RGBA)
    names = [row[:-colour] if n >= _RGB else row for row, n in zip(rows, numbers, strict=True)]
    if colour < _RGBA:
        return names
    are_all_typed = min(n for n in numbers if n >= _RGB) > _RGBA
    shorter = [
        name[:-1] if count > _RGBA and _ends_in_tissue_type(row, are_all_typed) else name
        for row, name, count in zip(rows, names, numbers, strict=True)
    ]
    # In "Area 17 0 0 255 0" and "Area 18 0 255 0 0", the fifth number from the end is the name's.
    return shorter if len(set(map(tuple, shorter))) == len(set(map(tuple, names))) else names


def _ends_in_tissue_type(row: list[str], may_be_zero: bool) -> bool:
    alpha, last = map(whole_number, row[-2:])
    return alpha in (0, 255) and last in _TISSUE_TYPES and (may_be_zero or last != 0)


def _plain(rows: list[list[str]]) -> list[Numbering]:
    """A label and a name. AAL's lists add a code, by which some of its images number the region."""
    coded = [row for row in rows if _is_coded(row)]
    if 2 * len(coded) > len(rows) and len({row[1] for row in coded}) == len(coded):
        names = [row[1] if _is_coded(row) else " ".join(row[1:]) for row in rows]
        by_index: Numbering = [(row[0], name) for row, name in zip(rows, names, strict=True)]
        return [by_index, [(row[2], row[1]) for row in coded]]
    return [[(row[0], " ".join(row[1:])) for row in rows]]


def _is_coded(row: list[str]) -> bool:
    code = whole_number(row[2]) if len(row) == 3 else None
    return code is not None and (code >= _LEAST_AAL_CODE or code == whole_number(row[0]))


def _label_last(lines: list[str]) -> Numbering:
    """AAL's list for SPM: an abbreviation, the name and the code."""
    rows = [line.split() for line in lines]
    is_such = all(_is_coded(row) and _count_numbers(row) == 0 for row in rows)
    return [(row[2], row[1]) for row in rows] if is_such else []


def _separator(line: str) -> str:
    return next((mark for mark in "\t;," if mark in line.strip()), " ")


def _cells(line: str, separator: str) -> list[str]:
    """One line at a time, so that a quote that is never closed cannot swallow the rows below."""
    if separator == " ":
        line = " ".join(line.split())
    reader = csv.reader(
        [line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True
    )
    return [cell.strip() for cell in next(reader, [])]
