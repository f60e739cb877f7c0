"""What the user is told: a text, with the level and the remedy that it was given when made."""

import logging
import re
from enum import IntEnum

_SENTENCE_END = re.compile(r"(?<=[.!?])(?<!\bal\.)(?<!e\.g\.)(?<!i\.e\.)\s+")


class Level(IntEnum):
    """How much a notice matters. The values are those of `logging`."""

    NOTE = logging.INFO
    WARNING = logging.WARNING


class Notice(str):
    """A notice's whole text. Make one with `note` or `warning`.

    Attributes:
        remedy: the part of the text that says what to do; empty if there is none.
    """

    level: Level
    remedy: str

    def __new__(cls, text: str, level: Level = Level.NOTE, remedy: str = "") -> "Notice":
        notice = super().__new__(cls, text)
        notice.level, notice.remedy = level, remedy
        return notice

    def reworded(self, text: str) -> "Notice":
        """Another text of the same level and remedy, since string operations lose both."""
        return Notice(text, self.level, self.remedy)


def note(text: str) -> Notice:
    """What was done or interpreted, and calls for no action."""
    return Notice(text)


def warning(finding: str, remedy: str = "", reason: str = "") -> Notice:
    """What may make a result wrong. The text is the three parts in turn.

    Its first sentence must stand alone: a terminal shows only that and the remedy.
    """
    return Notice(" ".join(filter(None, (finding, remedy, reason))), Level.WARNING, remedy)


def sentences_of(text: str) -> list[str]:
    """A notice's sentences."""
    return _SENTENCE_END.split(text.strip())
