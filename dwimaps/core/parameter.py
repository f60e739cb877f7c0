"""A model's parameter: its bounds and start, declared once."""

import math
from dataclasses import KW_ONLY, dataclass

from dwimaps.core.errors import InputError
from dwimaps.core.prior import TISSUES, Prior

DIFFUSIVITY = "µm²/ms"
LENGTH = "µm"
TIME = "ms"
IMAGE_UNIT = "image unit"
WATER_AT_ROOM_TEMPERATURE = 2.0  # µm²/ms, against 3 in the body
# Fixed tissue at room temperature has about a fifth to a third of the diffusivity of living tissue.
_FIXED_SLOWEST, _FIXED_FASTEST = 0.15, 0.4


@dataclass(frozen=True)
class Parameter:
    """One number that a model fits in each voxel, and the map that it becomes.

    Args:
        name: the formula's argument and the map's name.
        bounds: the default (lowest, highest) value of a fit.
        start: a typical value. Fits start from it, and `check` judges precision at it.
        unit: such as "µm²/ms"; empty for a pure number.
        meaning: a few words for the manual and the map's description.
        domain: the widest bounds that a user may set. By default, any value of the bounds' sign.
        power: the solver moves this power of the value. Choose the power that the signal is
            nearest to linear in: 4 for a small radius, or -1 for a time that acts as a rate.
        knee: above about this value the solver moves the plain value rather than the power.
        constant: held at `start`, or at what the user fixes, and never fitted.
        prior: the (lowest, highest) value that the posterior assumes in living tissue. By default,
            the bounds.
        fixed_prior: the same in fixed tissue. By default that of living tissue, but for a
            diffusivity 15% of its lowest value to 40% of its highest.
        fixed_value: what a constant is in fixed tissue, if that is not `start`.
    """

    name: str
    bounds: tuple[float, float]
    start: float
    unit: str = ""
    meaning: str = ""
    _: KW_ONLY
    domain: tuple[float, float] | None = None
    power: int = 1
    knee: float | None = None
    constant: bool = False
    prior: tuple[float, float] | Prior | None = None
    fixed_prior: tuple[float, float] | Prior | None = None
    fixed_value: float | None = None

    def __post_init__(self) -> None:
        low, high = self.bounds
        if not self.name.isidentifier():
            raise InputError(f"A parameter's name must be a Python name, not '{self.name}'.")
        if not (low <= self.start <= high and low < high):
            raise InputError(
                f"Parameter {self.name} needs bounds (low, high) with low < high and its start "
                f"between them; it has {self.bounds} and {self.start}."
            )
        if self.knee is not None and not (self.knee > 0 and self.power > 1):
            raise InputError(f"Parameter {self.name} needs a power above 1 for its positive knee.")
        if self.power == 0 or (self.power != 1 and low < 0) or (self.power < 0 and low == 0):
            raise InputError(f"Parameter {self.name} cannot take power {self.power} from {low}.")
        least, most = widest_range(self)
        if self.fixed_value is not None and not (self.constant and low <= self.fixed_value <= high):
            raise InputError(
                f"Parameter {self.name} can have a fixed_value only as a constant, and within its "
                "bounds."
            )
        for prior in (prior_of(self, tissue) for tissue in TISSUES):
            if (self.prior or self.fixed_prior) and not least <= prior.low < prior.high <= most:
                raise InputError(
                    f"Parameter {self.name} needs a prior (low, high) with low < high, from "
                    f"{least:g} to {most:g}; it has {prior}."
                )


def prior_of(parameter: Parameter, tissue: str) -> Prior:
    """Its prior in "living" or in "fixed" tissue."""
    own = parameter.fixed_prior if tissue == "fixed" else None
    declared = own or parameter.prior or parameter.bounds
    prior = declared if isinstance(declared, Prior) else Prior(*declared)
    if tissue == "fixed" and own is None and parameter.unit == DIFFUSIVITY:
        low, high = round(_FIXED_SLOWEST * prior.low, 6), round(_FIXED_FASTEST * prior.high, 6)
        return prior.within(max(low, widest_range(parameter)[0]), high)
    return prior


def widest_range(parameter: Parameter) -> tuple[float, float]:
    """The values that make physical sense."""
    return parameter.domain or (0.0 if parameter.bounds[0] >= 0 else -math.inf, math.inf)


def fraction(
    name: str, start: float, meaning: str, prior: tuple[float, float] | Prior | None = None
) -> Parameter:
    """A share of the signal, from 0 to 1."""
    return Parameter(name, (0.0, 1.0), start, "", meaning, domain=(0.0, 1.0), prior=prior)
