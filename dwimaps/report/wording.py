"""Numbers and lists as a reader wants them."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral


def number(value: float, digits: int = 4) -> str:
    """To so many significant digits, but with every digit before the point."""
    if isinstance(value, Integral) or (math.isfinite(value) and 10**digits <= abs(value) < 1e12):
        text = f"{round(value):,}"
    else:
        text = "NaN" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"
    return "−" + text[1:] if text.startswith("-") else text


def counted(count: int, noun: str) -> str:
    """Such as "1 voxel" and "8,963 voxels"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def listed_briefly(items: Sequence[str], most: int) -> str:
    """Such as "a, b and 7 more"."""
    return listed(items if len(items) <= most else [*items[:most], f"{len(items) - most} more"])


def shortened(name: str, length: int = 36) -> str:
    """A user's name on one line, without its middle if it is too long for a plot."""
    name = " ".join(name.split())
    half = (length - 1) // 2
    return name if len(name) <= length else f"{name[:half]}…{name[-half:]}"


def with_unit(name: str, unit: str) -> str:
    """Such as "MD (µm²/ms)", and "FA"."""
    return f"{name} ({unit})" if unit else name


def share(part: float, whole: float) -> str:
    """A percentage that never rounds a few to none, or most to all."""
    percent = 100 * part / whole if whole else 0
    if 0 < percent < 0.1:
        return "<0.1%"
    return ">99.9%" if 99.9 < percent < 100 else f"{percent:.1f}".removesuffix(".0") + "%"
