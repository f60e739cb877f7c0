"""The names of an atlas's labels, from the tables that its makers ship."""

from collections.abc import Iterator, Set
from pathlib import Path
from xml.etree import ElementTree

from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.io.discovery import find_named, inherited_files, stem_of
from dwimaps.io.label_rows import Numbering, table_numberings, whole_number
from dwimaps.io.text import read_json, read_text

_ENDINGS = (
    *(".tsv", ".json", ".csv", ".txt", ".label", ".lut", ".ctab", ".xml"),
    *(".nii.txt", "_lut.txt", "_labels.txt"),
)


def find_label_names(
    image: Path, notices: list[str], present: Set[int] = frozenset()
) -> tuple[dict[int, str], Path | None]:
    """The names in the first table that belongs to a label image and is understood, and its file.

    If tables are found and none is understood, each gets a notice.
    """
    faults: list[str] = []
    for table in tables_beside(image):
        try:
            return read_label_names(table, notices, present), table
        except InputError as error:
            faults.append(warning("The labels were left without names.", str(error)))
    notices += faults
    return {}, None


def tables_beside(image: Path) -> Iterator[Path]:
    """Those of the image's own name, and then those that BIDS lets a dseg inherit."""
    stem = stem_of(image)
    for ending in _ENDINGS:
        yield from find_named(image.parent, [stem + ending])
    if stem.split("_")[-1] == "dseg":
        yield from inherited_files(image, ".tsv")


def read_label_names(
    path: Path, notices: list[str], present: Set[int] = frozenset()
) -> dict[int, str]:
    """Each label's name, from JSON, XML, or a table of text. A label may have several.

    Where the table numbers its regions in several ways, the labels that are `present` choose one.
    """
    text = read_text(path, notices).strip()
    if text.startswith("{"):
        numberings = [_json_pairs(path)]
    elif text.startswith("<"):
        numberings = [_xml_pairs(text, path)]
    else:
        numberings = table_numberings(text)
    choices = list(filter(None, map(_names_by_label, numberings)))
    if not choices:
        raise InputError(
            f"{path} is not understood as a table of label names. Write a number and a name on "
            "each line, or give another table with --lut."
        )
    most = max(len(present & names.keys()) for names in choices)
    best, *rivals = (names for names in choices if len(present & names.keys()) == most)
    if any(rival.get(label) != best.get(label) for rival in rivals for label in present):
        notices.append(
            warning(
                f"Several columns of {path.name} could hold the labels, and give them other names.",
                "Check the names, and delete the column that does not number this image.",
            )
        )
    return best


def _names_by_label(pairs: Numbering) -> dict[int, str]:
    names: dict[int, dict[str, None]] = {}
    for index, name in pairs:
        label = whole_number(index)
        if label is not None and isinstance(name, str) and name.strip() not in ("", "n/a"):
            names.setdefault(label, {})[name.strip()] = None
    return {label: " / ".join(found) for label, found in names.items()}


def _json_pairs(path: Path) -> Numbering:
    """From label: name, or name: label. A BIDS sidecar has them under "Levels"."""
    table = read_json(path)
    if isinstance(table.get("Levels"), dict):
        table = table["Levels"]
    return [(a, b) if isinstance(b, str) else (b, a) for a, b in table.items()]


def _xml_pairs(text: str, path: Path) -> Numbering:
    """FSL's <label index="1">Name</label>, or AAL's, in which index and name are elements."""
    try:
        atlas = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}. Correct it there.") from None
    for element in atlas.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {key.lower(): value for key, value in element.items()}
    # FSL's atlases of any other type number their volumes from 0, and the label image adds 1.
    shift = int(atlas.findtext("header/type", "").strip().lower() not in ("label", ""))
    pairs: Numbering = []
    for label in atlas.iter("label"):
        if (index := whole_number(label.get("index"))) is not None:
            pairs.append((index + shift, label.text))
        else:
            pairs.append((label.findtext("index"), label.findtext("name")))
    return pairs
