"""A record's notices as they are stored: plain texts, and beside them their levels and remedies."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dwimaps.core.bare_notices import as_notice
from dwimaps.core.notice import Level, Notice

LEVELS = "notice_levels"


def with_plain_notices(record: Mapping[str, Any]) -> dict[str, Any]:
    """The record as it is written, and as Python users get it."""
    notices = [as_notice(text) for text in record["notices"]]
    levels = [{"level": x.level.name.lower(), "remedy": x.remedy} for x in notices]
    return {**record, "notices": list(map(str, notices)), LEVELS: levels}


def restore_notices(record: dict[str, Any]) -> None:
    """Undo `with_plain_notices`. Texts stay bare where their levels are missing or do not match."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        record["notices"] = [
            Notice(text, Level[entry["level"].upper()], str(entry["remedy"]))
            for text, entry in zip(record["notices"], record.pop(LEVELS), strict=True)
        ]
