"""What became of each scan of a study."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from dwimaps.bids.names import Names
from dwimaps.bids.record import StudyRecord
from dwimaps.core.errors import InputError
from dwimaps.regions.tables import Tables
from dwimaps.report.privacy import without_private_text


class Outcome(TypedDict):
    """One of the rows that `run_bids` returns. Only the group level has the optional keys."""

    participant_id: str
    scan: str
    status: str
    models: list[str]
    error: str | None
    snr: NotRequired[float | None]
    rejected: NotRequired[float | None]
    incomplete: NotRequired[float | None]
    overlap: NotRequired[float | None]
    stands_out: NotRequired[list[str]]


@dataclass(frozen=True, eq=False)
class Gathered:
    """One scan's share of the group: its records by model, and its rows of group.tsv.

    Attributes:
        tables: what it has by region and tract, but for the rows, which are on disk.
        protocol: a description, which the scans of one protocol share.
    """

    names: Names
    session: str | None
    outcome: Outcome
    records: dict[str, StudyRecord] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    tables: Tables | None = None
    protocol: str | None = None


def outcome(
    subject: str, scan: str, status: str, models: Sequence[str] = (), error: str | None = None
) -> Outcome:
    """By default with no models and no error."""
    return Outcome(participant_id=subject, scan=scan, status=status, models=[*models], error=error)


def table_notices(scans: Sequence[Gathered]) -> dict[str, list[str]]:
    """Each notice about the tables by region and tract, and the scans that it concerns."""
    concerned: dict[str, list[str]] = {}
    for scan in scans:
        for text in (*scan.tables.doubts, *scan.tables.notices) if scan.tables else ():
            concerned.setdefault(text, []).append(scan.names.scan)
    return concerned


def explain(error: Exception) -> str:
    """Why a scan failed."""
    if isinstance(error, MemoryError):
        return "Out of memory. Use a tighter mask, or fewer models at once."
    return str(error) if isinstance(error, InputError) else f"Unexpected {error!r}"


def within_datasets(text: str, *roots: Path) -> str:
    """A message to be stored, whose paths start at the top of their dataset."""
    for root in sorted((str(root.absolute()) for root in roots), key=len, reverse=True):
        text = text.replace(root + os.sep, "")
    return without_private_text(text)
