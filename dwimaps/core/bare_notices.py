"""The level and remedy of a notice that is bare text, as releases 0.1.0 and 0.2.0 stored them.

Those texts can no longer change, so their wording tells. A new notice must not rely on it.
"""

import re

from dwimaps.core.notice import Level, Notice, sentences_of

_INSTRUCTION = re.compile(
    r"(?:^|[.;:] |, so )(?:add|calibrate|check|choose|convert|correct|fit|give|hold|leave|look"
    r"|make|move|narrow|raise|register|remove|run|set|supply|try|use|widen) |\bif you\b",
    re.IGNORECASE,
)
# "--sigma sets it" and its like only tell where a routine choice can be changed.
_OPTION = re.compile(
    r"(?<![\w-])(?<!Under )--[a-z][a-z-]*+"
    r"(?!(?: \w+)? (?:sets it|chooses others|gives others|overrides that|leaves them as))"
)


def as_notice(text: str) -> Notice:
    """A `Notice` as it is. Bare text is a warning if it gives an instruction or names an option."""
    if isinstance(text, Notice):
        return text
    advice = [
        part for part in sentences_of(text) if _INSTRUCTION.search(part) or _OPTION.search(part)
    ]
    return Notice(text, Level.WARNING if advice else Level.NOTE, " ".join(advice))
