"""A compartment: one pool of water, declared by its parameters and a plain formula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError, one_of, unknown_name
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import DIFFUSIVITY, Parameter, fraction
from dwimaps.core.prior import Prior
from dwimaps.models.quantities import MEANINGS, apply, arguments_of

ROLES = ("intra", "extra", "added")
# b in ms/µm², cos2 and cos2_perp1.
_PROBES = np.array(
    [[0.3, 1, 2.5, 4, 0.7, 2], [0.1, 0.9, 0.4, 0.05, 0.6, 0.3], [0.5, 0.05, 0.1, 0.8, 0.3, 0.2]]
)
_SHIFT = 0.1

D_PAR = Parameter(
    "d_par", (0.01, 3.5), 1.7, DIFFUSIVITY, "Diffusivity along the fibres", prior=(1.0, 3.0)
)
D_PERP = Parameter(
    "d_perp",
    (0.0, 3.5),
    0.6,
    DIFFUSIVITY,
    "Diffusivity across the fibres, outside",
    prior=(0.1, 1.2),
)
D_IN = Parameter(
    "D_in", (0.01, 3.5), 1.9, DIFFUSIVITY, "Diffusivity inside the axons", prior=(1.0, 3.0)
)
D_EX = Parameter(
    "D_ex", (0.01, 3.5), 1.0, DIFFUSIVITY, "Diffusivity outside the cells", prior=(0.3, 3.5)
)
F = fraction("f", 0.55, "Intra-axonal share of the signal", (0.05, 0.95))
# Most voxels hold little of an added pool, but some, as in CSF, hold nothing else.
ADDED_SHARE = Prior(0.0, 1.0, usual=(0.0, 0.1))
F_CSF = fraction("f_csf", 0.1, "Free water's share of the whole signal", ADDED_SHARE)
F_TOTAL = MapInfo("", "Axons' share of the whole voxel's signal, f·(1 − f_csf); 0 in CSF")


@dataclass(frozen=True)
class Compartment:
    """A pool of water that models are composed from.

    Args:
        name: one lower-case word, which becomes part of the models' names.
        signal: the attenuation, 1 at b = 0, as a function written with NumPy. Its arguments are
            taken by name: its own parameters; `d_par`, which all compartments share; and b (in
            ms/µm²), cos2, sin2, cos2_perp1, small_delta, big_delta (ms) and weighted.
        parameters: its own parameters.
        role: "intra" or "extra" for either half of a model "EXTRA-INTRA", or "added" for a third
            pool that "-NAME" appends, with the share f_NAME.
        equation, citation: for the manual and the report.
    """

    name: str
    signal: Callable[..., Any]
    parameters: Sequence[Parameter] = ()
    _: KW_ONLY
    role: str
    equation: str = ""
    citation: str = ""

    def __post_init__(self) -> None:
        if not (self.name.isidentifier() and self.name.islower()):
            raise InputError(
                f"A compartment's name must be one lower-case word, not '{self.name}'."
            )
        one_of("role", self.role, ROLES)
        own = [parameter.name for parameter in self.parameters]
        if taken := set(own) & {D_PAR.name, *MEANINGS}:
            raise InputError(
                f"{min(taken)} has a meaning in formulas already. Rename the parameter."
            )
        known = [*own, D_PAR.name, *MEANINGS]
        for argument in arguments_of(self.signal):
            if argument not in known:
                raise unknown_name(f"argument of the {self.name} formula", argument, known)
        if unused := set(own) - set(arguments_of(self.signal)):
            raise InputError(f"The {self.name} formula does not take its parameter {min(unused)}.")

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether ln S is b times a linear function of the squared cosines, as for any tensor.

        It is tried, so that a user's compartment need not say: at its parameters' starts, and
        beside them, since a start may be the one Gaussian case, such as a kurtosis of 0.
        """
        return all(self._is_gaussian_at(shift) for shift in (0.0, _SHIFT))

    def _is_gaussian_at(self, shift: float) -> bool:
        b, cos2, across = _PROBES
        values: dict[str, Any] = {p.name: _beside(p, shift) for p in (D_PAR, *self.parameters)}
        values |= {"b": b, "cos2": cos2, "sin2": 1 - cos2, "cos2_perp1": across}
        if not values.keys() >= set(arguments_of(self.signal)):
            return False
        try:
            with np.errstate(all="ignore"):
                rates = np.log(np.asarray(apply(self.signal, values), float)) / b
        except (ValueError, IndexError):  # It holds an array of its own, for one scan's volumes.
            return False
        design = np.column_stack([np.ones_like(b), cos2, across])
        return bool(np.allclose(design @ np.linalg.pinv(design) @ rates, rates, 0, 1e-9))


def _beside(parameter: Parameter, shift: float) -> np.float64:
    """Its start, moved by this share of the way to the further bound, or of 1 if that is less."""
    room = max((end - parameter.start for end in parameter.bounds), key=abs)
    return np.float64(parameter.start + shift * np.clip(room, -1, 1))


def check_users_compartment(compartment: Compartment) -> None:
    """Refuse one of the boat's two parameters alone, and a signal that is not 1 at b = 0."""
    starts = {p.name: p.start for p in (D_PAR, *compartment.parameters)}
    if len(lone := starts.keys() & {"d_perp1", "d_perp2"}) == 1:
        raise InputError(
            f"d_perp1 and d_perp2 are a pair of diffusivities across a fibre. Rename {min(lone)}."
        )
    timing = {"small_delta": 10.0, "big_delta": 30.0}
    baseline = dict.fromkeys(MEANINGS, 0.0) | timing | {"sin2": 1.0}
    values = {name: np.array([x], float) for name, x in baseline.items()}
    with np.errstate(all="ignore"):
        signal = np.asarray(
            apply(compartment.signal, values | {name: np.float64(x) for name, x in starts.items()})
        )
    if signal.dtype.kind in "iuf" and (np.abs(signal - 1) > 1e-3).any():
        raise InputError(
            f"The {compartment.name} formula gives {signal.flat[0]:.3g} at b = 0, but it must "
            "give 1. Leave out S0 and the pool's share, which the model supplies."
        )


@dataclass(frozen=True, kw_only=True)
class Refinement(Compartment):
    """A compartment that a simpler one is a special case of, which stages its fits.

    Attributes:
        special_case: from the simpler fit's values, those that make the two the same.
        departure: from the same, values to search from that are well away from that.
        ordered: (smaller, larger) pairs of its parameters.
    """

    simpler: Compartment
    special_case: Callable[[Mapping[str, Any]], Mapping[str, Any]]
    departure: Callable[[Mapping[str, Any]], Mapping[str, Any]]
    ordered: tuple[tuple[str, str], ...] = ()
