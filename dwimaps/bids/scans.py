"""The scans of a study: each is one series, or several that are fitted together."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dwimaps.bids.layout import Series
from dwimaps.bids.names import PREPROCESSED, Names
from dwimaps.bids.subset import Filters, passes
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.notice import note
from dwimaps.core.progress import announce

# Series that differ in one of these are versions of the same data, and not parts of one scan.
_VERSIONS = ("space", "res", "desc", "reconstruction")
_DIGEST_DIGITS = 6


@dataclass(frozen=True, eq=False)
class StudyScan:
    """Series of one folder, and the entities that name them, such as ("sub-01", "acq-a")."""

    parts: tuple[Series, ...]
    entities: tuple[str, ...]

    @classmethod
    def of(cls, parts: Sequence[Series]) -> "StudyScan":
        """Named for the entities that all the parts share."""
        first, *others = (part.stem.split("_")[:-1] for part in parts)
        return cls(tuple(parts), tuple(x for x in first if all(x in other for other in others)))

    @property
    def root(self) -> Path:
        return self.parts[0].root

    @property
    def folder(self) -> Path:
        """Within the study, such as sub-01/ses-a/dwi."""
        return self.parts[0].image.parent.relative_to(self.root)

    @property
    def subject(self) -> str:
        return self.folder.parts[0]

    @property
    def session(self) -> str | None:
        return self.folder.parts[1] if len(self.folder.parts) > 2 else None

    @property
    def is_preprocessed(self) -> bool:
        return PREPROCESSED in self.entities

    @property
    def images(self) -> list[str]:
        """Their paths within the study."""
        return [self.relative(part.image) for part in self.parts]

    def relative(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def sources(self) -> dict[str, Path]:
        """The images and their gradient tables, by their paths within the study."""
        files = [path for part in self.parts for path in (part.image, *part.tables())]
        return {self.relative(path): path for path in files}

    def mask(self) -> Path | None:
        """The dataset's, of the first part that has one."""
        return next(filter(None, (part.mask() for part in self.parts)), None)

    def with_own_files(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options of `fit`, and the dataset's files where no option stands in for them."""
        each = [part.own_files(options) for part in self.parts]
        own = each[0] if len(each) == 1 else {k: [files[k] for files in each] for k in each[0]}
        return {"mask": self.mask() or "auto", **own, **options}


def join_series(series: Sequence[Series], join_runs: bool) -> list[StudyScan]:
    """Those that a MultipartID ties together as one scan; with `join_runs`, all of a session's."""
    groups: dict[Any, list[Series]] = {}
    for each in series:
        # A lone series of baselines is for distortion correction, and is distorted otherwise.
        is_run = join_runs and not each.holds_only_baselines({})
        tie = "" if is_run else _multipart_id(each)
        versions = tuple(each.entities.get(name) for name in _VERSIONS)
        groups.setdefault(each if tie is None else (each.image.parent, versions, tie), []).append(
            each
        )
    scans = [StudyScan.of(parts) for parts in groups.values()]
    claims = Counter(scan.entities for scan in scans)
    return [
        _set_apart(scan) if len(scan.parts) > 1 and claims[scan.entities] > 1 else scan
        for scan in scans
    ]


def _multipart_id(series: Series) -> str | None:
    with suppress(InputError):  # The series fails on its own, when it is fitted.
        if tie := series.fields().get("MultipartID"):
            return str(tie)
    return None


def _set_apart(scan: StudyScan) -> StudyScan:
    """Add the MultipartID to the acq label of a joined scan whose name another has too."""
    tie = _multipart_id(scan.parts[0]) or "joined"
    label = re.sub("[^a-zA-Z0-9]", "", tie) or fingerprint(tie)[:_DIGEST_DIGITS]
    head = [x for x in scan.entities if x.startswith(("sub-", "ses-"))]
    acquisition = next((x for x in scan.entities if x.startswith("acq-")), "acq-")
    tail = [x for x in scan.entities if x not in (*head, acquisition)]
    return StudyScan(scan.parts, (*head, acquisition + label, *tail))


def choose_scans(series: Sequence[Series], filters: Filters, join_runs: bool) -> list[StudyScan]:
    """Those that pass the filters; where a folder then has preprocessed ones, only those."""
    scans = []
    # Joined first, so that a whole scan's name does not depend on the filters.
    for scan in join_series(series, join_runs):
        parts = [part for part in scan.parts if passes(part.entities, filters)]
        if len(parts) == len(scan.parts):
            scans.append(scan)
        elif parts:
            scans.append(StudyScan.of(parts))
    corrected = {scan.folder for scan in scans if scan.is_preprocessed}
    left_out = [scan for scan in scans if scan.folder in corrected and not scan.is_preprocessed]
    for part in (part for scan in left_out for part in scan.parts):
        announce(note(f"{part.image.name} is left out: preprocessed scans lie beside it."))
    return [scan for scan in scans if scan not in left_out]


def names_of(scans: Sequence[StudyScan], output: Path) -> dict[StudyScan, Names]:
    """Where the derivatives of each scan go."""
    return {scan: Names.of(output, scan.folder, scan.entities) for scan in scans}
