"""A stick and a zeppelin that exchange water (Kärger 1985), in the narrow-pulse approximation.

Over t = Δ − δ/3 the magnetisations, f and 1 − f at first, decay at b·D(θ)/t and exchange at
(1 − f)/t_ex outwards and f/t_ex inwards. The signal is the sum of that 2 × 2 system's solution.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.parameter import TIME, Parameter
from dwimaps.core.prior import Prior
from dwimaps.models.compartment import D_IN, D_PAR, D_PERP, F
from dwimaps.models.compartments.gaussian import STICK, ZEPPELIN
from dwimaps.models.formula import FormulaModel
from dwimaps.models.labelling import follows_bundle
from dwimaps.models.mixture import Mixture
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchContext, SearchState, Start

_START = Mixture(ZEPPELIN, STICK)
# Keeps the two eigenvalues apart where nothing decays or exchanges.
_LEAST_GAP = 1e-6


T_EX = Parameter(
    "t_ex", (1.0, 5000.0), 50.0, TIME, "Exchange time",
    domain=(1e-3, np.inf), power=-1, prior=Prior(5.0, 2000.0, "log"),
)  # fmt: skip


def exchanging(inside: Any, outside: Any, f: Any, mixing: Any) -> Any:
    """The signal of two pools with these b·D, of shares f and 1 − f, where mixing is t/t_ex."""
    mean = (inside + outside + mixing) / 2
    half_difference = (inside - outside + (1 - 2 * f) * mixing) / 2
    gap = np.sqrt(half_difference**2 + (f * (1 - f) * mixing**2 + _LEAST_GAP**2))
    slow, fast = np.exp(gap - mean), np.exp(-gap - mean)
    return (slow + fast + (slow - fast) * (mean - outside - f * (inside - outside)) / gap) / 2


class Karger(FormulaModel):
    name = "karger"
    summary = "A stick and a zeppelin that exchange water, with an exchange time"
    equation = (
        "S/S0 = (1 1)·exp(−b·diag(D_in cos²θ, d_par cos²θ + d_perp sin²θ) − t·X/t_ex)·(f, 1 − f), "
        "with t = Δ − δ/3 and X = ((1 − f, −f), (f − 1, f))"
    )
    citation = "Kärger J. Adv Colloid Interface Sci 23, doi:10.1016/0001-8686(85)80018-X (1985)."
    requirements = Requirements(3, tensor_rank=2, diffusion_times=2)
    parameters = (
        S0,
        F,
        T_EX,
        D_IN,
        D_PAR,
        D_PERP,
    )
    exchange_time = T_EX.name
    ill_conditioned = ("t_ex",)

    @staticmethod
    def formula(
        b: Any, cos2: Any, small_delta: Any, big_delta: Any,
        f: Any, t_ex: Any, D_in: Any, d_par: Any, d_perp: Any,
    ) -> Any:  # fmt: skip
        mixing = (big_delta - small_delta / 3) / t_ex
        inside, outside = b * D_in * cos2, b * (d_perp + (d_par - d_perp) * cos2)
        return exchanging(inside, outside, f, mixing)

    @property
    def simpler(self) -> tuple[FormulaModel, ...]:
        return (_START,)

    def starts(self, search: SearchState) -> Iterator[Start]:
        fit = search.fit_of(_START).values
        d_par, common = fit["d_par"], fit | {"t_ex": 100.0}
        yield Start(common | {"D_in": 1.2 * d_par, "d_par": d_par / 1.2})
        # The two diffusivities along the fibre can have a minimum for each of their orders.
        same_side = search.best.values["D_in"] > search.best.values["d_par"]
        yield Start(common | {"D_in": 0.75 * d_par, "d_par": d_par / 0.75}, same_side)

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        return follows_bundle(values, context)
