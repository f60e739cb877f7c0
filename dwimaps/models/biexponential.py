"""Sums of two exponentials: of tissue water, and of intravoxel incoherent motion."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.parameter import DIFFUSIVITY, Parameter, fraction
from dwimaps.core.prior import Prior
from dwimaps.models.formula import DecayModel
from dwimaps.models.labelling import relabel
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.starting import SearchContext, SearchState, Start
from dwimaps.models.tissue import Pools

FIEREMANS = (
    "Fieremans E, De Deene Y, Lemahieu I. Validation of models for the diffusion weighted MR "
    "signal in brain white matter (2008)."
)
_FLOW = Prior(5.0, 100.0, "log")
PERFUSION_B = 200.0  # s/mm², by which flowing blood has lost its signal


class _TwoExponentials(DecayModel):
    """Parameters: S0, a fraction, the slower diffusivity and the faster one."""

    requirements = Requirements(4)

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        share, slow, fast = (parameter.name for parameter in self.parameters[1:])
        voxels = np.flatnonzero(values[slow] > values[fast])
        others = {
            share: 1 - values[share][voxels],
            slow: values[fast][voxels],
            fast: values[slow][voxels],
        }
        in_order = np.ones(len(values[share]), bool)
        in_order[relabel(values, voxels, others, context.limits)] = False
        return in_order


class Biexp(_TwoExponentials):
    name = "biexp"
    summary = "A slow and a fast exponential"
    equation = "S/S0 = f_slow exp(−b D_slow) + (1 − f_slow) exp(−b D_fast)"
    citation = FIEREMANS
    pools = Pools((("f_slow",),))
    parameters = (
        S0,
        fraction("f_slow", 0.35, "Share of the slower component; not a volume fraction"),
        Parameter("D_slow", (0.0, 3.5), 0.2, DIFFUSIVITY, "Slower diffusivity", prior=(0.0, 1.0)),
        Parameter("D_fast", (0.0, 10.0), 1.3, DIFFUSIVITY, "Faster diffusivity", prior=(0.5, 3.5)),
    )
    ordered = (("D_slow", "D_fast"),)

    @staticmethod
    def formula(b: Any, f_slow: Any, D_slow: Any, D_fast: Any) -> Any:
        return f_slow * np.exp(-b * D_slow) + (1 - f_slow) * np.exp(-b * D_fast)

    def starts(self, search: SearchState) -> Iterator[Start]:
        apparent = np.maximum(search.tensor.eigenvalues[:, 0], 0.01)
        for share, slow, fast in ((0.5, 0.4, 2.0), (0.05, 0.0, 1.2), (0.9, 0.9, 10.0)):
            yield Start({"f_slow": share, "D_slow": slow * apparent, "D_fast": fast * apparent})


class Ivim(_TwoExponentials):
    name = "ivim"
    summary = "Intravoxel incoherent motion: tissue water and flowing blood"
    equation = "S/S0 = f exp(−b D_star) + (1 − f) exp(−b D)"
    citation = "Le Bihan D, Breton E, Lallemand D, et al. Radiology 168:497 (1988)."
    parameters = (
        S0,
        fraction("f", 0.1, "Perfusion fraction", (0.0, 0.7)),
        Parameter("D", (0.0, 3.5), 0.8, DIFFUSIVITY, "Tissue diffusivity", prior=(0.3, 3.2)),
        Parameter(
            "D_star",
            (3.5, 300.0),
            20.0,
            DIFFUSIVITY,
            "Pseudo-diffusivity of blood",
            prior=_FLOW,
            fixed_prior=_FLOW,
        ),
    )
    ordered = (("D", "D_star"),)
    b_limit = 1500.0

    @staticmethod
    def formula(b: Any, f: Any, D: Any, D_star: Any) -> Any:
        return f * np.exp(-b * D_star) + (1 - f) * np.exp(-b * D)

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        if not (acquisition.bvals[~acquisition.baselines] <= PERFUSION_B).any():
            return f"needs low b-values, of {PERFUSION_B:g} s/mm² or less, and this scan has none"
        return super().lacks(acquisition, settings)

    def starts(self, search: SearchState) -> Iterator[Start]:
        apparent = search.tensor.eigenvalues[:, 0]
        for pseudo in (20.0, 5.0, 150.0):
            yield Start({"f": 0.1, "D": 0.8 * apparent, "D_star": pseudo})
