"""The standard model of white matter: sticks, the space around them, and free water."""

from collections.abc import Iterator
from typing import Any

from dwimaps.core.maps import MapInfo
from dwimaps.models.compartment import D_IN, D_PAR, D_PERP, F_CSF, F_TOTAL, F
from dwimaps.models.compartments.csf import D_CSF, csf
from dwimaps.models.compartments.gaussian import stick, zeppelin
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import ANY_SHAPES, S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchState, Start
from dwimaps.models.tissue import Pools


class Standard(FormulaModel):
    name = "standard"
    summary = "The standard model of white matter: sticks, a zeppelin and free water"
    equation = (
        "S/S0 = (1 − f_csf)·[f·stick(D_in) + (1 − f)·zeppelin(d_par, d_perp)] + f_csf·exp(−b d_csf)"
    )
    citation = "Novikov DS, Fieremans E, Jespersen SN, Kiselev VG. NMR Biomed 32:e3998 (2019)."
    requirements = Requirements(3, tensor_rank=2)
    takes_shapes = ANY_SHAPES
    corrects_any_shape = True
    parameters = (S0, F, D_IN, D_PAR, D_PERP, F_CSF, D_CSF)
    pools = Pools((("f_csf",), ("f",)))
    default_fibres, default_method = "any", "posterior"

    @staticmethod
    def formula(
        b: Any, cos2: Any, f: Any, D_in: Any, d_par: Any, d_perp: Any, f_csf: Any, d_csf: Any
    ) -> Any:
        tissue = f * stick(b, cos2, D_in) + (1 - f) * zeppelin(b, cos2, d_par, d_perp)
        return (1 - f_csf) * tissue + f_csf * csf(b, d_csf)

    @property
    def maps(self) -> dict[str, MapInfo]:
        own = super().maps
        return {"f": own["f"], "f_total": F_TOTAL, **own}

    def to_scalars(self, values: Values) -> Values:
        return super().to_scalars(values) | {"f_total": values["f"] * (1 - values["f_csf"])}

    def starts(self, search: SearchState) -> Iterator[Start]:
        # The two diffusivities along the fibre have a minimum for each of their orders.
        along = search.tensor.eigenvalues[:, 0]
        yield Start({"D_in": 1.4 * along, "d_par": along, "d_perp": 0.4 * along})
        yield Start({"D_in": 0.9 * along, "d_par": 1.5 * along, "d_perp": 0.4 * along})
