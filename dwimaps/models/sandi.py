"""Soma and neurite density imaging, for grey matter: sticks, spheres and a ball."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import fraction
from dwimaps.models.compartment import D_EX, D_IN
from dwimaps.models.compartments.gaussian import ball, stick
from dwimaps.models.compartments.sphere import D_SPHERE, R_SPHERE, SEALED_FOR, sphere
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchState, Start


class Sandi(FormulaModel):
    name = "sandi"
    summary = "Soma and neurite density imaging, for grey matter at high b and short times"
    equation = (
        "S/S0 = f_neurite·stick(D_in) + f_soma·exp(−b D_sph(R_soma, d_sphere, δ, Δ)) "
        "+ f_extra·exp(−b D_ex)"
    )
    citation = "Palombo M, Ianus A, Guerreri M, et al. NeuroImage 215:116835 (2020)."
    requirements = Requirements(5, tensor_rank=2, diffusion_times=1)
    parameters = (
        S0,
        fraction("f_neurite", 0.35, "Neurites' share of the signal", (0.0, 0.9)),
        fraction("f_soma", 0.35, "Cell bodies' share of the signal", (0.0, 0.9)),
        replace(R_SPHERE, name="R_soma", meaning="Apparent radius of the cell bodies"),
        replace(D_IN, meaning="Diffusivity along the neurites", prior=(0.5, 3.0)),
        replace(D_EX, prior=(0.5, 3.0)),
        D_SPHERE,
    )
    shares, remainder = ("f_neurite", "f_soma"), "f_extra"
    time_limit = SEALED_FOR
    default_fibres, default_method = "any", "posterior"

    @staticmethod
    def formula(
        b: Any, cos2: Any, small_delta: Any, big_delta: Any,
        f_neurite: Any, f_soma: Any, R_soma: Any, D_in: Any, D_ex: Any, d_sphere: Any,
    ) -> Any:  # fmt: skip
        return (
            f_neurite * stick(b, cos2, D_in)
            + f_soma * sphere(b, small_delta, big_delta, R_soma, d_sphere)
            + (1 - f_neurite - f_soma) * ball(b, D_ex)
        )

    @property
    def maps(self) -> dict[str, MapInfo]:
        own, extra = super().maps, MapInfo("", "Extracellular share of the signal")
        return {**{name: own[name] for name in self.shares}, "f_extra": extra, **own}

    def to_scalars(self, values: Values) -> Values:
        extra = np.maximum(1 - values["f_neurite"] - values["f_soma"], 0.0)
        return super().to_scalars(values) | {"f_extra": extra}

    def starts(self, search: SearchState) -> Iterator[Start]:
        # The spheres and the ball can stand in for each other.
        yield Start({"R_soma": 4.0, "D_ex": 1.5})
        yield Start({"R_soma": 10.0, "D_ex": 0.6})
