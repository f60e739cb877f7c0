"""The user's choices for a fit, and the range that they leave each parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dwimaps.core.arrays import Vector
from dwimaps.core.errors import InputError
from dwimaps.core.parameter import DIFFUSIVITY, Parameter, widest_range

DIRECTION = "direction"

# The settings that every estimator takes.
COMMON = frozenset(
    {"method", "tissue", "fix", "bounds", "noise", "uncertainty", "knows_sigma", "averaged"}
) | {"grad_dev"}
Limits = dict[str, tuple[float, float]]

# A diffusivity in mm²/s is always below this.
_LEAST_PLAUSIBLE_DIFFUSIVITY = 0.005


@dataclass(frozen=True)
class Settings:
    """Checked options. None leaves the choice to the model.

    Attributes:
        direction: the fibre axis, where the user has fixed it.
        knows_sigma: whether chunks will carry the noise's sigma.
        averaged: whether smoothing or denoising has averaged the noise of several samples.
    """

    method: str | None = None
    tissue: str | None = None
    fix: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    direction: Vector | None = None
    starts: int | None = None
    order: int | str | None = None
    along: str | Vector | None = None
    calibration: Any = field(default=None, repr=False)  # Its contents count, not its path.
    grad_dev: Any = field(default=None, repr=False)  # Likewise.
    robust: bool = False
    noise: str = "gaussian"
    uncertainty: bool = False
    knows_sigma: bool = False
    averaged: bool = False

    @property
    def is_rician(self) -> bool:
        """Whether the samples as fitted are Rician."""
        return self.noise == "rician" and not self.averaged

    @property
    def deviates(self) -> bool:
        """Whether each voxel has gradients of its own."""
        return self.grad_dev is not None

    @property
    def removes_floor(self) -> bool:
        """Whether the samples are means of Rician ones: nearly Gaussian, but too high."""
        return self.noise == "rician" and self.averaged

    def restricted_to(self, parameters: Sequence[Parameter]) -> "Settings":
        """Without other parameters' values and bounds, and with these constants for the tissue."""
        names = {parameter.name for parameter in parameters}
        constants = {
            p.name: p.fixed_value
            for p in parameters
            if self.tissue == "fixed" and p.fixed_value is not None and p.name not in self.bounds
        }
        return replace(
            self,
            fix=constants | {name: value for name, value in self.fix.items() if name in names},
            bounds={name: value for name, value in self.bounds.items() if name in names},
        )


def parameter_limits(
    parameters: Sequence[Parameter],
    settings: Settings,
    ordered: Sequence[tuple[str, str]] = (),
    shares: Sequence[str] = (),
) -> Limits:
    """Each parameter's (lowest, highest) value, which are equal where it is fixed.

    `ordered` lists (smaller, larger) pairs of names, and `shares` the names that sum to at most 1.
    """
    limits = {parameter.name: _limits_of(parameter, settings) for parameter in parameters}
    for smaller, larger in ordered:
        (small_low, small_high), (large_low, large_high) = limits[smaller], limits[larger]
        if small_low > large_high:
            raise InputError(
                f"{smaller} is by definition at most {larger}, but --fix and --bounds put it at "
                f"{small_low:g} or more and {larger} at {large_high:g} or less. Swap the two."
            )
        limits[smaller] = (small_low, min(small_high, large_high))
        limits[larger] = (max(large_low, small_low), large_high)
    if sum(limits[name][0] for name in shares) > 1:
        raise InputError(
            f"{' + '.join(shares)} cannot exceed 1. Lower the values in --fix or --bounds."
        )
    return limits


def _limits_of(parameter: Parameter, settings: Settings) -> tuple[float, float]:
    name = parameter.name
    if name in settings.fix:
        low = high = settings.fix[name]
    elif name in settings.bounds:
        if parameter.constant:
            raise InputError(f"{name} is a constant and is not fitted. Set it with --fix {name}=…")
        low, high = settings.bounds[name]
    else:
        return (parameter.start, parameter.start) if parameter.constant else parameter.bounds
    check_range(parameter, low, high)
    if name == "S0" and high <= 0:
        raise InputError("S0 must be positive. Give the signal at b = 0, in the image's unit.")
    if parameter.unit == DIFFUSIVITY and 0 < high < _LEAST_PLAUSIBLE_DIFFUSIVITY:
        raise InputError(
            f"{name} is given as {high:g}, which looks like mm²/s. Options take µm²/ms: "
            f"probably {1000 * high:g}."
        )
    return low, high


def check_range(parameter: Parameter, low: float, high: float) -> None:
    """Refuse values that make no physical sense."""
    least, most = widest_range(parameter)
    if low < least or high > most:
        allowed = f"at least {least:g}" if most == float("inf") else f"from {least:g} to {most:g}"
        raise InputError(
            f"{parameter.name} must be {allowed}, not {low if low < least else high:g}."
        )
