"""The names of an atlas's labels, from the tables that its makers ship."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.io.discovery import dataset_root, find_named, stem_of
from dwimaps.io.files import read_errors
from dwimaps.io.text import read_json, read_text

_ENDINGS = (
    *(".tsv", ".json", ".csv", ".txt", ".label", ".lut", ".ctab", ".xml"),
    *(".nii.txt", "_lut.txt", "_labels.txt"),
)
# Column titles, in lower case and letters only, the likeliest first. "label" may be either.
_INDEX_TITLES = (
    *("index", "id", "idx", "labelid", "roiid", "labelindex", "labelvalue", "labelnumber"),
    *("value", "intensity", "number", "no", "label"),
)
_NAME_TITLES = (
    *("name", "labelname", "roiname", "regionname", "structname", "structurename", "label"),
    *("region", "structure", "roi", "description", "abbreviation"),
)
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_COMMENT = re.compile(r'("[^"]*")|(?:^|\s)#.*')  # What is quoted is matched only to be kept.
_COLOUR_CELLS = 3  # red, green and blue, at least

_Pairs = list[tuple[object, object]]


def find_label_names(image: Path, notices: list[str]) -> tuple[dict[int, str], Path | None]:
    """The names in the first table that belongs to a label image and is understood, and its file.

    If tables are found and none is understood, each gets a notice.
    """
    faults: list[str] = []
    for table in _tables_of(image):
        try:
            return read_label_names(table, notices), table
        except InputError as error:
            faults.append(warning("The labels were left without names.", str(error)))
    notices += faults
    return {}, None


def _tables_of(image: Path) -> Iterator[Path]:
    """Those of the image's own name, and then those that BIDS lets a dseg inherit."""
    stem = stem_of(image)
    for ending in _ENDINGS:
        yield from find_named(image.parent, [stem + ending])
    *entities, suffix = stem.split("_")
    if suffix != "dseg":
        return
    root = dataset_root(image)
    for folder in image.absolute().parents:
        with read_errors(folder):
            tables = {table: table.stem.split("_") for table in sorted(folder.glob("*dseg.tsv"))}
        for table in sorted(tables, key=lambda table: -len(tables[table])):
            is_own = table == image.absolute().with_name(f"{stem}.tsv")
            if set(tables[table]) <= {*entities, suffix} and not is_own:
                yield table
        if root is None or folder.samefile(root):
            return


def read_label_names(path: Path, notices: list[str]) -> dict[int, str]:
    """Each label's name, from JSON, FSL's XML, or a table of text. A label may have several."""
    text = read_text(path, notices).strip()
    if text.startswith("{"):
        pairs = _json_pairs(path)
    elif text.startswith("<"):
        pairs = _xml_pairs(text, path)
    else:
        pairs = _table_pairs(text)
    names: dict[int, dict[str, None]] = {}
    for index, name in pairs:
        label = _whole_number(index)
        if label is not None and isinstance(name, str) and name.strip() not in ("", "n/a"):
            names.setdefault(label, {})[name.strip()] = None
    if not names:
        raise InputError(
            f"{path} is not understood as a table of label names. Write a number and a name on "
            "each line, or give another table with --lut."
        )
    return {label: " / ".join(found) for label, found in names.items()}


def _whole_number(cell: object) -> int | None:
    text = str(cell).strip()
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else 0.5
    return int(number) if number.is_integer() else None


def _json_pairs(path: Path) -> _Pairs:
    """From label: name, or name: label. A BIDS sidecar has them under "Levels"."""
    table = read_json(path)
    if isinstance(table.get("Levels"), dict):
        table = table["Levels"]
    return [(a, b) if isinstance(b, str) else (b, a) for a, b in table.items()]


def _xml_pairs(text: str, path: Path) -> _Pairs:
    try:
        atlas = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}. Correct it there.") from None
    # A probabilistic atlas numbers its volumes from 0, and its label image adds 1 to that.
    shift = int(atlas.findtext("header/type", "").strip().lower().startswith("probab"))
    indices = [(_whole_number(label.get("index")), label.text) for label in atlas.iter("label")]
    return [(index + shift, name) for index, name in indices if index is not None]


def _table_pairs(text: str) -> _Pairs:
    """By the column titles, where a line above the rows has them; otherwise by each row's form."""
    lines = [line for line in text.split("\n") if line.strip()]
    for number, line in enumerate(lines):
        separator = _separator(line)
        titles = [re.sub("[^a-z]", "", cell.lower()) for cell in _cells(line, separator)]
        index = next((title for title in _INDEX_TITLES if title in titles), None)
        name = next((t for t in _NAME_TITLES if t in titles and t != index), None)
        # FreeSurfer's and ITK-SNAP's titles are comments, which do not line up with their rows.
        if index and name and not (line.lstrip().startswith("#") and separator in " \t"):
            columns = titles.index(index), titles.index(name), len(titles)
            return _titled_pairs(lines[number + 1 :], separator, *columns)
        if _untitled_pair(line):
            break
    return [pair for line in lines if (pair := _untitled_pair(line))]


def _titled_pairs(lines: list[str], separator: str, index: int, name: int, width: int) -> _Pairs:
    pairs: _Pairs = []
    for line in lines:
        cells = _cells(line, separator)
        if separator == " " and len(cells) > width:  # The name has spaces of its own.
            end = name + 1 + len(cells) - width
            cells[name:end] = [" ".join(cells[name:end])]
        if len(cells) > max(index, name):
            pairs.append((cells[index], cells[name]))
    return pairs


def _untitled_pair(line: str) -> tuple[object, object] | None:
    """A label and a name, with any colour between them (ITK-SNAP) or after them (FreeSurfer)."""
    line = _COMMENT.sub(lambda match: match[1] or "", line).strip()
    # What follows the label parts the cells, but tabs and spaces are often mixed.
    after_label = re.match(r'"?[\d.]+"?\s*([,;])', line)
    separator = after_label[1] if after_label else " "
    label, *cells = [cell for cell in _cells(line, separator) if cell] or [""]
    words = [k for k, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)]
    if _whole_number(label) is None or not words:
        return None
    if after_label:
        return label, cells[words[0]]
    start = words[0] if words[0] >= _COLOUR_CELLS else 0
    numbers_after = len(cells) - 1 - words[-1]
    if start == 0 and numbers_after >= _COLOUR_CELLS:
        cells = cells[: -min(numbers_after, _COLOUR_CELLS + 1)]
    return label, " ".join(cells[start:])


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
