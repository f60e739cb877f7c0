"""Paths that name each scan's own file, by {subject} and {session}."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from dwimaps.bids.scans import StudyScan
from dwimaps.core.errors import InputError, unknown_name
from dwimaps.core.option import flag
from dwimaps.io.files import as_path
from dwimaps.io.tracts import tract_stem
from dwimaps.regions.tract_files import matching

_PLACEHOLDER = re.compile(r"\{[^{}]*\}")
_SUBJECT, _SESSION = _KNOWN = "{subject}", "{session}"


@dataclass(frozen=True)
class PathPattern:
    """An option's path with placeholders, which stand for labels without "sub-" and "ses-".

    Attributes:
        folder: the start of the path that exists as it is written, braces and all.
        rest: the remainder, which holds the placeholders.
    """

    option: str
    folder: Path
    rest: str

    @classmethod
    def of(cls, option: str, given: Any) -> "PathPattern | None":
        """None for a path that has no placeholder. A misspelt one is refused."""
        path = as_path(given)
        folder = next((x for x in (path, *path.parents) if os.path.lexists(x)), Path(path.anchor))
        rest = str(path.relative_to(folder))
        found = _PLACEHOLDER.findall(rest)
        for placeholder in found:
            if placeholder not in _KNOWN:
                raise unknown_name(f"placeholder in {flag(option)}:", placeholder, _KNOWN)
        if found and "*" in rest and option != "tracts":
            raise InputError(
                f"{flag(option)} takes one file for each scan, and * is only for --tracts. Write "
                f"the name in full, with {_SUBJECT} and {_SESSION}."
            )
        return cls(option, folder, rest) if found else None

    def check_study(self, scans: Iterable[StudyScan]) -> None:
        """Refuse a pattern that none of these scans could fill."""
        if _SESSION in self.rest and all(scan.session is None for scan in scans):
            raise InputError(
                f"{flag(self.option)} has {_SESSION} in its path, but these scans are in no "
                "session's folder. Take it out of the path."
            )

    def path_for(self, scan: StudyScan) -> Path:
        """With the scan's labels filled in."""
        rest = self.rest.replace(_SUBJECT, scan.subject.removeprefix("sub-"))
        if scan.session is not None:
            rest = rest.replace(_SESSION, scan.session.removeprefix("ses-"))
        elif _SESSION in rest:
            raise InputError(
                f"{flag(self.option)} has {_SESSION} in its path, but this scan is in no session's "
                "folder. Give this participant a run of its own."
            )
        return self.folder / rest

    def file_for(self, scan: StudyScan) -> Path:
        """The scan's own file, which must exist."""
        if not os.path.lexists(path := self.path_for(scan)):
            raise self._missing(path)
        return path

    def tracts_for(self, scan: StudyScan) -> list[tuple[str, Path]]:
        """The scan's own tracts, of which * may match several, each with its name."""
        wanted = self.path_for(scan)
        found = [x for x in matching(wanted) if os.path.lexists(x) and self._match(x, scan)]
        if not found:
            raise self._missing(wanted)
        return [(self.name_of(path, scan, tract_stem), path) for path in found]

    def name_of(self, path: Path, scan: StudyScan, stem: Callable[[str], str]) -> str:
        """What one of the scan's files is called in every scan: its `stem`, less the labels.

        Folders that * matched are part of it. A file that has only the labels for a name takes
        its folder's.
        """
        wild = iter(found.groups() if (found := self._match(path, scan)) else ())
        parts = Path(self.rest).parts
        names = [re.sub(r"\*", lambda _: next(wild, "*"), part) for part in parts]
        names[-1] = stem(names[-1])
        labels = "|".join(re.escape(label) for label in (scan.subject, scan.session) if label)
        own = rf"(?:sub-|ses-)?\{{\w+\}}|(?<![^\W_])(?:{labels})(?![^\W_])"
        names = [re.sub(rf"(?:{own})[_-]?", "", name).strip("_-.") for name in names]
        matched = [name for name, part in zip(names[:-1], parts, strict=False) if "*" in part]
        name = "_".join(filter(None, [*matched, names[-1]]))
        return name or next(filter(None, reversed(names)), self.folder.name)

    def _match(self, path: Path, scan: StudyScan) -> re.Match[str] | None:
        """With a group for each *. None may lengthen a label, or sub-1* would match sub-10."""
        labels = {_SUBJECT: scan.subject, _SESSION: scan.session or ""}
        pieces = re.split(rf"(\*|{_PLACEHOLDER.pattern})", Path(self.rest).as_posix())
        expression = ""
        for before, piece in pairwise(["", *filter(None, pieces)]):
            if piece == "*":
                expression += r"(?![^\W_])" * (before in labels) + "([^/]*)"
            else:
                expression += re.escape(labels[piece][len("sub-") :] if piece in labels else piece)
        return re.fullmatch(expression, path.relative_to(self.folder).as_posix())

    def _missing(self, path: Path) -> InputError:
        return InputError(
            f"This scan's {flag(self.option)} file is missing: {path}. Add it, or correct the "
            f"path, in which {_SUBJECT} and {_SESSION} are labels without sub- and ses-."
        )
