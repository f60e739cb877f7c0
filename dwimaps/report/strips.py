"""Rows of dots on one scale, a dot for each scan, described once and laid out for SVG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.report.charts import padded_limits, ticks
from dwimaps.report.wording import number, shortened

PLAIN, FAR, SUSPECT = "#0072b2", "#d11507", "#e69f00"

_WIDTH, _RIGHT, _AXIS = 380, 14, 22
_ROW, _LONE_ROW = 24, 44
_LETTER, _LONGEST_NAME = 5.8, 28
# Up to so many scans, each dot is an element of its own that names its scan.
_MOST_NAMED = 40
_GOLDEN = 0.618034


@dataclass(frozen=True, eq=False)
class Strip:
    """One row: (scans,) values, of which NaN is left out, and which of them stand out."""

    name: str
    values: Array
    is_far: Array


@dataclass(frozen=True, eq=False)
class Strips:
    """`scans` names each value of a row, and `is_suspect` (scans,) marks some in every row."""

    title: str
    rows: Sequence[Strip]
    scans: Sequence[str]
    is_suspect: Array


class Dot(NamedTuple):
    """One that has a tooltip."""

    x: float
    y: float
    colour: str
    text: str


class StripDrawing:
    """Strips in the coordinates of an SVG.

    Attributes:
        names: each row's y, its name as drawn, and its whole name.
        crowd, medians: the paths of the dots that have no tooltip, and of the rows' bars.
    """

    def __init__(self, strips: Strips) -> None:
        self._strips = strips
        self._row = _ROW if len(strips.rows) > 1 else _LONE_ROW
        self.names = [
            ((place + 0.5) * self._row, shortened(row.name, _LONGEST_NAME), row.name)
            for place, row in enumerate(strips.rows)
        ]
        longest = max((len(name) for _, name, _ in self.names), default=0)
        self.left, self.right = round(_RIGHT + _LETTER * longest), _WIDTH - _RIGHT
        self.bottom = self._row * len(strips.rows)
        self.width, self.height = _WIDTH, self.bottom + _AXIS
        values = np.concatenate([[], *(row.values for row in strips.rows)])
        self._limits = padded_limits(values[np.isfinite(values)])
        self.ticks = [(self._x(tick), number(tick)) for tick in ticks(*self._limits, most=5)]
        self.dots: list[Dot] = []
        self.crowd = self.medians = ""
        for (y, _, _), row in zip(self.names, strips.rows, strict=True):
            self._add(row, y)
        # The marked are drawn last, on top.
        self.dots.sort(key=lambda dot: (PLAIN, SUSPECT, FAR).index(dot.colour))

    def _x(self, value: Array | float) -> Any:
        return np.interp(value, self._limits, (self.left, self.right)).round(1)

    def _add(self, row: Strip, middle: float) -> None:
        places, strips = np.flatnonzero(np.isfinite(row.values)), self._strips
        if not len(places):
            return
        reach = 0.4 * self._row
        self.medians += (
            f"M{self._x(np.median(row.values[places])):g} {middle - reach:g}v{2 * reach:g}"
        )
        # Spread evenly, and the same for a scan in every row.
        heights = (middle + 1.5 * reach * ((places * _GOLDEN + 0.5) % 1 - 0.5)).round(1)
        for place, x, y in zip(places.tolist(), self._x(row.values[places]), heights, strict=True):
            colour = FAR if row.is_far[place] else SUSPECT if strips.is_suspect[place] else PLAIN
            if colour == PLAIN and len(strips.scans) > _MOST_NAMED:
                self.crowd += f"M{x:g} {y:.0f}h0"
            else:
                text = f"{strips.scans[place]}: {number(row.values[place])}"
                self.dots.append(Dot(x, y, colour, text))
