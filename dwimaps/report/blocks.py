"""The pieces of a page. All their text is escaped when the page is made."""

from collections.abc import Sequence
from dataclasses import dataclass

from dwimaps.report.charts import Chart
from dwimaps.report.strips import Strips


@dataclass(frozen=True)
class Link:
    """A table cell that leads to a web address, or to a file by its path from the page."""

    text: str
    href: str


Cell = str | float | bool | Link | None


@dataclass(frozen=True)
class Table:
    """Numbers get four significant digits, a bool a yes/no badge, and None a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


@dataclass(frozen=True)
class Picture:
    """A PNG, whose caption is also its alternative text."""

    png: bytes
    caption: str


@dataclass(frozen=True)
class Notice:
    """Something to beware of."""

    text: str


@dataclass(frozen=True)
class Plots:
    """Small plots side by side, under one key of colours and their meanings."""

    plots: Sequence[Chart | Strips]
    key: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Folded:
    """What a click on its title shows or hides."""

    title: str
    blocks: Sequence[Table | Plots]
    is_open: bool = False


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. A str is a paragraph."""

    title: str
    blocks: Sequence[str | Table | Picture | Notice | Plots | Folded]
