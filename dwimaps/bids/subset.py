"""Which of a study's participants, sessions and series are wanted."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from dwimaps.bids.layout import Entities, known_entities
from dwimaps.core.errors import InputError, one_of, unknown_name
from dwimaps.core.notice import warning
from dwimaps.core.progress import announce
from dwimaps.io.files import PathLike, as_path, read_errors
from dwimaps.io.text import read_json

Labels = str | Sequence[str] | None
Filters = dict[str, list[Any]]

# As other BIDS apps spell them in a filter file.
_ANY = ("*", "Query.ANY", "<Query.ANY: 2>", "Query.REQUIRED", "<Query.REQUIRED: 2>")
_NONE = (None, "Query.NONE", "<Query.NONE: 1>")
_OPTIONAL = ("Query.OPTIONAL", "<Query.OPTIONAL: 3>")


def choose_subjects(root: Path, labels: Labels) -> list[str]:
    """The folders of these participants, or of all. A label may start with "sub-"."""
    with read_errors(root):
        if root.is_file():
            raise InputError(f"{root} is a file. Give the folder of a BIDS dataset.")
        present = sorted(p.name for p in root.iterdir() if p.name[:4] == "sub-" and p.is_dir())
    if not present:
        raise InputError(f"{root} has no sub-* folder. Give the top folder of a BIDS dataset.")
    return present if labels is None else _chosen(labels, "participant", "sub-", present, root)


def choose_sessions(root: Path, labels: Labels) -> list[str] | None:
    """The folder names of these sessions, each of which some participant must have."""
    if labels is None:
        return None
    present = sorted({path.name for path in root.glob("sub-*/ses-*") if path.is_dir()})
    if not present:
        raise InputError(f"{root} has no ses-* folders. Leave out --session-label.")
    return _chosen(labels, "session", "ses-", present, root)


def _chosen(labels: Any, kind: str, prefix: str, present: Collection[str], root: Path) -> list[str]:
    texts = labels if isinstance(labels, list | tuple) else [labels]
    words = [word for text in texts for word in str(text).replace(",", " ").split()]
    if not words:
        raise InputError(f"--{kind}-label is empty. Give a label, or leave it out.")
    chosen = sorted({prefix + word.removeprefix(prefix) for word in words})
    for name in chosen:
        if name not in present:
            raise unknown_name(f"{kind} in {root}:", name, present)
    return chosen


def read_filters(given: PathLike | Mapping[str, Any] | None) -> Filters:
    """The values allowed for each entity, from the "dwi" part of a filter file or its contents."""
    if given is None:
        return {}
    source = "The BIDS filter" if isinstance(given, Mapping) else as_path(given)
    queries = given if isinstance(given, Mapping) else read_json(given)
    example = '{"dwi": {"acquisition": "b1000"}}'
    if not all(isinstance(query, Mapping) for query in queries.values()):
        raise InputError(f"{source} must hold an object for each kind of scan, such as {example}.")
    if "dwi" not in queries:
        announce(
            warning(
                f'{source} has no "dwi" part, so it leaves out no scan.', f"One is like {example}."
            )
        )
    filters, query = {}, dict(queries.get("dwi", {}))
    regex_search = str(query.pop("regex_search", None) or False).lower()
    is_regex = one_of(f"regex_search in {source}:", regex_search, ["true", "false"]) == "true"
    for name, allowed in query.items():
        if name not in known_entities():
            raise unknown_name(f"entity in {source}:", name, known_entities())
        values = list(allowed) if isinstance(allowed, list | tuple) else [allowed]
        filters[name] = [_pattern(value, source) for value in values] if is_regex else values
    return filters


def _pattern(value: Any, source: object) -> Any:
    """As PyBIDS takes it under regex_search: found anywhere in a label, in any letter case."""
    if value in (*_ANY, *_NONE, *_OPTIONAL):
        return value
    try:
        return re.compile(str(value), re.IGNORECASE)
    except re.error as error:
        raise InputError(
            f"{source}: '{value}' is no regular expression ({error}). Correct it, or leave out "
            "regex_search."
        ) from None


def passes(entities: Entities, filters: Filters) -> bool:
    """Whether a diffusion image with these entities has an allowed value of each that is named."""
    entities = entities | {"datatype": "dwi"}
    return all(
        any(_matches(entities.get(name), value) for value in allowed)
        for name, allowed in filters.items()
    )


def _matches(value: Any, allowed: Any) -> bool:
    if allowed in _OPTIONAL:
        return True
    if value is None:
        return allowed in _NONE
    if isinstance(allowed, re.Pattern):
        return allowed.search(str(value)) is not None
    if isinstance(value, int):  # Such as run-01, which is run 1.
        return allowed in _ANY or (str(allowed).isdecimal() and int(allowed) == value)
    return allowed in _ANY or (
        allowed is not None and str(allowed).lstrip(".") == value.lstrip(".")
    )
