"""Neurite exchange imaging, for grey matter: Kärger's model of sticks and a ball."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dwimaps.core.prior import Prior
from dwimaps.models.compartment import D_EX, D_IN, F
from dwimaps.models.formula import FormulaModel
from dwimaps.models.karger import T_EX, exchanging
from dwimaps.models.model import S0
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchState, Start


class Nexi(FormulaModel):
    name = "nexi"
    summary = "Neurite exchange imaging, for grey matter: sticks that exchange water with a ball"
    equation = (
        "S/S0 = (1 1)·exp(−b·diag(D_in cos²θ, D_ex) − t·X/t_ex)·(f, 1 − f), "
        "with t = Δ − δ/3 and X = ((1 − f, −f), (f − 1, f))"
    )
    citation = (
        "Jelescu IO, de Skowronski A, Geffroy F, Palombo M, Novikov DS. NeuroImage 256:119277 "
        "(2022)."
    )
    requirements = Requirements(3, tensor_rank=2, diffusion_times=2)
    parameters = (
        S0,
        replace(F, meaning="Neurites' share of the signal", start=0.4),
        replace(T_EX, start=20.0, prior=Prior(1.0, 150.0, "log")),
        replace(D_IN, meaning="Diffusivity along the neurites", prior=(0.3, 3.5)),
        D_EX,
    )
    exchange_time = T_EX.name
    ill_conditioned = ("t_ex",)
    default_fibres, default_method = "any", "posterior"

    @staticmethod
    def formula(
        b: Any, cos2: Any, small_delta: Any, big_delta: Any, f: Any, t_ex: Any, D_in: Any, D_ex: Any
    ) -> Any:
        return exchanging(b * D_in * cos2, b * D_ex, f, (big_delta - small_delta / 3) / t_ex)

    def starts(self, search: SearchState) -> Iterator[Start]:
        yield Start({})
        yield Start({"D_in": 1.0, "D_ex": 2.0})
