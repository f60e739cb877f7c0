"""Paths that name each scan's own file, by {subject} and {session}."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dwimaps.bids.scans import StudyScan
from dwimaps.core.errors import InputError, unknown_name
from dwimaps.core.option import flag
from dwimaps.io.files import as_path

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
                "folder. Fit this participant in a run of its own."
            )
        return self.folder / rest

    def file_for(self, scan: StudyScan) -> Path:
        """The scan's own file, which must exist."""
        if not os.path.lexists(path := self.path_for(scan)):
            raise InputError(
                f"This scan's {flag(self.option)} file is missing: {path}. Add it, or correct the "
                f"path, in which {_SUBJECT} and {_SESSION} are labels without sub- and ses-."
            )
        return path
