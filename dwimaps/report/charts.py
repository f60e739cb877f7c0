"""Small plots, described once and laid out for SVG.

That costs a hundredth of a Matplotlib figure, and a report may hold fifty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.report.scales import round_step
from dwimaps.report.wording import number

_HEIGHT = 230
_RIGHT, _TOP, _BOTTOM = 14, 8, 38
_Y_LABEL, _DIGIT = 23, 7
_PADDING = 0.04
_FLAT = 2e-3  # Values that differ by less would get ticks that all read the same.
_CROWDED = 500


@dataclass(frozen=True, eq=False)
class Series:
    """Points of one colour. Those that are not finite are left out. Stems join them in pairs.

    A band is the area that they enclose.
    """

    x: Array
    y: Array
    colour: str
    style: Literal["dots", "rings", "line", "stems", "band"]


@dataclass(frozen=True, eq=False)
class Chart:
    """Axes include the points of `reach`, by which charts share them.

    Linear ones include zero too, but for the y of a chart that is not `from_zero`.
    """

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    key: Sequence[tuple[str, str]] = ()
    notes: Sequence[tuple[float, float, str]] = ()
    reach: Sequence[tuple[float, float]] = ()
    log_x: bool = False
    from_zero: bool = True

    def limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Of x and of y."""
        x, y = np.vstack([np.empty((0, 2)), *self.reach, *map(_points, self.series)]).T
        bottom, top = padded_limits(np.append(y, 0))
        y_limits = (bottom if (y < 0).any() else 0.0, top) if self.from_zero else padded_limits(y)
        if self.log_x:
            low, high = padded_limits(np.log10(x))
            return (10**low, 10**high), y_limits
        return padded_limits(np.append(x, 0)), y_limits


class Drawing:
    """A chart in the coordinates of an SVG that is `width` wide."""

    def __init__(self, chart: Chart, width: int = 340) -> None:
        self._x_limits, self._y_limits = chart.limits()
        self._scale = np.log10 if chart.log_x else np.positive
        self.width, self.height = width, _HEIGHT
        self.right, self.top, self.bottom = width - _RIGHT, _TOP, _HEIGHT - _BOTTOM
        self.y_ticks = [(self._y(tick), number(tick)) for tick in ticks(*self._y_limits)]
        self.left = _Y_LABEL + _DIGIT * max(len(label) for _, label in self.y_ticks)
        x_ticks = (_decades if chart.log_x else ticks)(*self._x_limits)
        self.x_ticks = [(self._x(tick), number(tick)) for tick in x_ticks]
        self.notes = [(self._x(x), self._y(y), text) for x, y, text in chart.notes]
        self.crowded = sum(len(series.x) for series in chart.series) > _CROWDED
        self.paths = [(series, self._path(series)) for series in chart.series]

    def _x(self, x: Array | float) -> Any:
        ends = self._scale(self._x_limits)
        return np.interp(self._scale(x), ends, (self.left, self.right)).round(1)

    def _y(self, y: Array | float) -> Any:
        return np.interp(y, self._y_limits, (self.bottom, self.top)).round(1)

    def _path(self, series: Series) -> str:
        x, y = _points(series).T
        places = np.column_stack([self._x(x), self._y(y)])
        if self.crowded and series.style not in ("line", "band"):
            places = places.round()
        if series.style == "stems":
            return "".join(f"M{x:g} {y:g}V{end:g}" for x, y, _, end in places.reshape(-1, 4))
        points = list(dict.fromkeys(f"{x:g} {y:g}" for x, y in places.tolist()))
        if series.style in ("line", "band") and len(points) > 1:
            return "M" + "L".join(points)
        if series.style == "rings":
            radius = 1.5 if self.crowded else 3.5
            ring = f"m0-{radius}a{radius} {radius} 0 1 0 .01 0"
            return "".join(f"M{point}{ring}" for point in points)
        # A stroke of no length is drawn as a dot, by its round cap.
        return "".join(f"M{point}h0" for point in points)


def padded_limits(values: Array) -> tuple[float, float]:
    """The ends of an axis that shows these finite values, with a little room."""
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if high - low <= _FLAT * abs(low):
        low, high = (low - 0.05 * abs(low), high + 0.05 * abs(high)) if low else (0.0, 1.0)
    return low - _PADDING * (high - low), high + _PADDING * (high - low)


def _decades(low: float, high: float) -> list[float]:
    return [10.0**k for k in range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)]


def _points(series: Series) -> Array:
    points = np.column_stack([series.x, series.y]).astype(np.float64)
    return points[np.isfinite(points).all(axis=1)]


def ticks(low: float, high: float, most: int = 6) -> list[float]:
    """Round values between the two, with about `most` steps at most."""
    step = round_step((high - low) / most)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
