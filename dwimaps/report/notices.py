"""Notices as a reader meets them: each once, and warnings apart from the rest.

It imports nothing heavy, so that a terminal can sort notices as the page does.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from dwimaps.core.bare_notices import as_notice
from dwimaps.core.notice import Level, sentences_of


@dataclass
class MergedNotice:
    """The notices that open with one sentence.

    Attributes:
        reasons: the distinct texts that follow that sentence.
        models: those that it concerns.
        warns: whether any of them is a warning.
    """

    headline: str
    reasons: list[str] = field(default_factory=list)
    models: list[str] = field(default_factory=list)
    warns: bool = False


def split_notice(text: str) -> tuple[str, str]:
    """A notice's first sentence, and the rest."""
    first, *rest = sentences_of(text)
    return first, " ".join(rest)


def in_brief(text: str) -> str:
    """A notice's first sentence and its remedy, without its reasons."""
    first = split_notice(text)[0]
    remedy = [part for part in sentences_of(as_notice(text).remedy) if part not in first]
    return " ".join([first, *remedy])


def is_actionable(text: str) -> bool:
    """Whether a notice is a warning, which calls for the user's action or caution."""
    return as_notice(text).level >= Level.WARNING


def merge_notices(notices: Iterable[tuple[str, str]]) -> list[MergedNotice]:
    """From pairs of a model and a notice, in the order in which each first appears."""
    merged: dict[str, MergedNotice] = {}
    for model, text in notices:
        headline, reason = split_notice(text)
        notice = merged.setdefault(headline, MergedNotice(headline))
        notice.warns |= is_actionable(text)
        if reason and reason not in notice.reasons:
            notice.reasons.append(reason)
        if model not in notice.models:
            notice.models.append(model)
    return list(merged.values())
