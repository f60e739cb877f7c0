"""Neurite orientation dispersion and density imaging (Zhang et al. 2012).

Watson-dispersed sticks hold the share NDI of the tissue's signal. Outside them, a zeppelin with
d_perp = d_par (1 − NDI) is averaged over the same distribution before it is exponentiated.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.parameter import fraction
from dwimaps.models.compartment import ADDED_SHARE, D_PAR
from dwimaps.models.compartments.csf import D_CSF, csf
from dwimaps.models.compartments.gaussian import zeppelin
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import ANY_SHAPES, S0
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchState, Start
from dwimaps.models.tensor_maps import tensor_scalars
from dwimaps.models.tissue import Pools
from dwimaps.numerics.frames import FRAME


class Noddi(FormulaModel):
    name = "noddi"
    summary = "Dispersed neurites, a tortuous space around them, and free water"
    equation = (
        "S/S0 = FWF·exp(−b d_csf) + (1 − FWF)·[NDI·Watson(ODI) ∗ stick "
        "+ (1 − NDI)·exp(−b gᵀ⟨zeppelin tensor⟩g)], with d_perp = d_par (1 − NDI)"
    )
    citation = (
        "Zhang H, Schneider T, Wheeler-Kingshott CA, Alexander DC. NeuroImage 61:1000 (2012)."
    )
    requirements = Requirements(3, tensor_rank=2)
    pools = Pools((("FWF",), ("NDI",)), free_water="FWF")
    parameters = (
        S0,
        fraction("NDI", 0.55, "Neurite density index: the neurites' share of the tissue's signal"),
        fraction("ODI", 0.2, "Orientation dispersion index"),
        fraction("FWF", 0.1, "Free water fraction", ADDED_SHARE),
        replace(D_PAR, constant=True, fixed_value=0.6),
        D_CSF,
    )
    b_limit = 60_000.0
    has_parallel_fibres = False
    takes_shapes = ANY_SHAPES

    @staticmethod
    def formula(
        b: Any, cos2: Any, encoding_shape: Any, encoding_cos2: Any,
        NDI: Any, ODI: Any, FWF: Any, d_par: Any, d_csf: Any,
    ) -> Any:  # fmt: skip
        # Imported here, since its table takes a moment to build.
        from dwimaps.models.watson import dispersed_sticks, watson_moments

        moments = watson_moments(ODI)
        mean_cos2 = (1 + 2 * moments[0]) / 3
        along, across = 1 - NDI * (1 - mean_cos2), 1 - NDI * (1 + mean_cos2) / 2
        outside = zeppelin(b, cos2, d_par * along, d_par * across)
        inside = dispersed_sticks(b, d_par, encoding_shape, encoding_cos2, moments)
        tissue = outside + NDI * (inside - outside)
        return tissue + FWF * (csf(b, d_csf) - tissue)

    def starts(self, search: SearchState) -> Iterator[Start]:
        tensor = tensor_scalars(np.maximum(search.tensor.eigenvalues, 0))
        values = {
            "NDI": 0.5,
            "ODI": np.clip(0.55 - 0.7 * tensor["FA"], 0.05, 0.5),
            "FWF": np.clip((tensor["MD"] - 0.7) / 2, 0.02, 0.9),
        }
        yield Start(values)
        # Where the tensor shows no clear axis, the fit has other minima across it.
        largest, middle, smallest = search.tensor.eigenvalues.T
        unclear = (largest - middle < 0.5 * (largest - smallest)) | (tensor["FA"] < 0.15)
        yield Start(values | {FRAME: search.tensor.frames[:, [1, 2, 0]]}, unclear)
        # In nearly pure water NDI has little pull, and its minimum is often at the far end.
        yield Start(values | {"NDI": 0.95, "FWF": 0.9}, search.best.values["FWF"] > 0.8)
