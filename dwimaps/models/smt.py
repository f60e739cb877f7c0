"""The multi-compartment spherical mean technique: two parameters, tied by tortuosity."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dwimaps.models.compartment import D_PAR, F
from dwimaps.models.compartments.gaussian import stick, zeppelin
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import ANY_SHAPES, S0
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchState, Start


class Smt(FormulaModel):
    name = "smt"
    summary = "The spherical mean technique: sticks in a tortuous space, with one diffusivity"
    equation = "S/S0 = f·stick(d_par) + (1 − f)·zeppelin(d_par, (1 − f) d_par)"
    citation = "Kaden E, Kelm ND, Carson RP, Does MD, Alexander DC. NeuroImage 139:346 (2016)."
    requirements = Requirements(3, tensor_rank=2)
    takes_shapes = ANY_SHAPES
    corrects_any_shape = True
    # Nothing diffuses faster than free water at 37 °C.
    parameters = (S0, F, replace(D_PAR, bounds=(0.01, 3.05), prior=(0.5, 3.05)))
    default_fibres, default_method = "any", "least-squares"

    @staticmethod
    def formula(b: Any, cos2: Any, f: Any, d_par: Any) -> Any:
        return f * stick(b, cos2, d_par) + (1 - f) * zeppelin(b, cos2, d_par, (1 - f) * d_par)

    def starts(self, search: SearchState) -> Iterator[Start]:
        yield Start({"d_par": search.tensor.eigenvalues[:, 0]})
