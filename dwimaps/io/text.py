"""Reading text, JSON and TOML, however an editor or a spreadsheet saved them."""

import codecs
import json
import re
import tomllib
from typing import Any

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.io.files import PathLike, as_path, name_size, read_errors
from dwimaps.io.numbers import parse_numbers

LARGEST_TEXT = 100_000_000  # bytes

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, notices: list[str] | None = None) -> str:
    """A file's text with LF line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252.

    The last is a guess, which matters only to names. A reader of names passes `notices` for it.
    """
    file = as_path(path)
    with read_errors(file), file.open("rb") as stream:
        content = stream.read(LARGEST_TEXT + 1)
    if len(content) > LARGEST_TEXT:
        raise InputError(
            f"{file} is larger than {name_size(LARGEST_TEXT)}, the limit for a text file. "
            "Is it the right file?"
        )
    encoding = _encoding(content)
    text: str | None
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every legacy code page, so a wrong one changes no value.
        text = content.decode("cp1252", "replace") if encoding == "utf-8" else None
        if notices is not None:
            notices.append(
                warning(
                    f"{file.name} is not in UTF-8, so it was read as Windows-1252.",
                    "If its names look wrong, save it as UTF-8.",
                )
            )
    if text is None or "\0" in text:
        raise InputError(f"{file} is not plain text. Check the path, or save it as UTF-8 text.")
    # Joined files carry a mark in the middle, and DOS ends a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"


def read_numbers(path: PathLike) -> Array:
    """(rows, columns) the numbers of a text table; `parse_numbers` lists the forms."""
    return parse_numbers(read_text(path), path, [])


def read_json(path: PathLike) -> dict[str, Any]:
    """The object in a JSON file."""
    text = read_text(path)
    try:
        record = json.loads(text, strict=False)  # Scanners leave raw tabs inside strings.
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it there.") from None
    if not isinstance(record, dict):
        raise InputError(f'{path} must hold a JSON object, such as {{"name": 1}}.')
    return record


def read_toml(path: PathLike) -> dict[str, Any]:
    """The tables in a TOML file."""
    # Text pasted from a page brings no-break spaces, which TOML allows only within quotes.
    text = re.sub(r"""(".*?"|'.*?')|\xa0""", lambda match: match[1] or " ", read_text(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it there.") from None
