"""What is assumed of a parameter before the scan is seen."""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.arrays import Array

TISSUES = ("living", "fixed")
_USUAL_SHARE = 0.8
_LOWEST_SHARE = 0.15


@dataclass(frozen=True)
class Prior:
    """A distribution from `low` to `high`.

    Attributes:
        shape: "even"; "log", which is even in the logarithm; or "skewed" towards `low`, where
            15% of draws lie, with the rest spread as the square of an even draw.
        usual: a narrower range that four draws in five come from. The fifth is then even.
    """

    low: float
    high: float
    shape: str = "even"
    usual: tuple[float, float] | None = None

    def __str__(self) -> str:
        if self.low == self.high:
            return f"held at {self.low:g}"
        words = {"even": "", "log": ", even in its log", "skewed": ", skewed low"}[self.shape]
        usual = ", mostly {:g} to {:g}".format(*self.usual) if self.usual else ""
        return f"{self.low:g} to {self.high:g}{words}{usual}"

    def within(self, low: float, high: float) -> "Prior":
        """The same shape over another range."""
        return Prior(low, high, "even" if self.shape == "log" and low <= 0 else self.shape)

    def part_of(self, old: "Prior", new: "Prior") -> "Prior":
        """What becomes of this part of an `old` range, when that is changed to a `new` one.

        It is cut to the new range, and follows any end that it shares with the old. Where nothing
        of it would be left, it becomes the new range.
        """
        low = new.low if self.low <= old.low else max(self.low, new.low)
        high = new.high if self.high >= old.high else min(self.high, new.high)
        return self.within(low, high) if low < high else self.within(new.low, new.high)

    def value(self, draws: Array) -> Array:
        """Draws from this distribution, from draws that are even between 0 and 1."""
        if self.usual is not None:
            usual = self.within(*self.usual).value(draws / _USUAL_SHARE)
            anywhere = Prior(self.low, self.high).value((1 - draws) / (1 - _USUAL_SHARE))
            return np.where(draws < _USUAL_SHARE, usual, anywhere)
        if self.shape == "log":
            return self.low * (self.high / self.low) ** draws
        if self.shape == "skewed":
            draws = (np.maximum(draws - _LOWEST_SHARE, 0) / (1 - _LOWEST_SHARE)) ** 2
        return self.low + (self.high - self.low) * draws
