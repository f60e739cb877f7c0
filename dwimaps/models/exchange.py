"""Two compartments coupled by an index of exchange, k (Davoodi-Bojd et al.).

    S/S0 = f · cylinder(D_in, R) · exp(−k² D_in Δ sinθ / R²)
         + (1 − f) · zeppelin(d_par, d_perp) · exp(−k² d_perp Δ sinθ / R²)

The paper's term across the axon is misprinted, so van Gelderen's sum stands in for it. The paper
leaves the unit of its g⊥ open; it is taken as sinθ, and as 0 on baselines.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.parameter import Parameter
from dwimaps.fitting.model import S0, Values
from dwimaps.fitting.needs import Needs
from dwimaps.fitting.nonlinear import NonlinearModel
from dwimaps.fitting.search import Stage, Start
from dwimaps.fitting.settings import Limits
from dwimaps.models.compartment import D_IN, D_PAR, D_PERP
from dwimaps.models.compartments.cylinder import RADIUS, cylinder
from dwimaps.models.compartments.gaussian import STICK, ZEPPELIN, zeppelin
from dwimaps.models.labelling import keep_axons_restricted
from dwimaps.models.mixture import F, Mixture

_START = Mixture(ZEPPELIN, STICK)


class Exchange(NonlinearModel):
    name = "exchange"
    summary = "Leaky cylinders in a zeppelin, with an index of exchange; for single fibres"
    equation = (
        "S/S0 = f·cylinder(D_in, R)·exp(−k² D_in Δ sinθ/R²) "
        "+ (1 − f)·zeppelin(d_par, d_perp)·exp(−k² d_perp Δ sinθ/R²)"
    )
    citation = (
        "Davoodi-Bojd E, Chopp M, Soltanian-Zadeh H, Wang S, Ding G, Jiang Q. Coupled two "
        "compartment diffusion model for estimating water exchange ratio in white matter fiber "
        "tracts using diffusion MRI. ISMRM abstract."
    )
    needs = Needs(3, tensor_rank=2, diffusion_times=1)
    # Thin axons determine only k²/R². In the squares, that valley of the cost is straight.
    parameters = (
        S0,
        F,
        replace(RADIUS, bounds=(0.05, 20.0), domain=(1e-3, np.inf), power=2, knee=None),
        Parameter("k", (0.0, 2.0), 0.06, "", "Index of exchange; not a rate", power=2),
        D_IN,
        D_PAR,
        D_PERP,
    )
    axis_from_tensor = True

    @staticmethod
    def formula(
        b: Any, cos2: Any, sin2: Any, weighted: Any, small_delta: Any, big_delta: Any,
        f: Any, R: Any, k: Any, D_in: Any, d_par: Any, d_perp: Any,
    ) -> Any:  # fmt: skip
        loss = (k / R) ** 2 * (big_delta * weighted) * np.sqrt(abs(sin2))
        inside = cylinder(b, cos2, small_delta, big_delta, D_in, R) * np.exp(-D_in * loss)
        outside = zeppelin(b, cos2, d_par, d_perp) * np.exp(-d_perp * loss)
        return f * inside + (1 - f) * outside

    @property
    def simpler(self) -> tuple[NonlinearModel, ...]:
        return (_START,)

    def starts(self, stage: Stage) -> Iterator[Start]:
        fit = stage.fit_of(_START).values
        radius = 1.5 * np.sqrt(fit["d_par"])
        for ratio in (0.8, 1.25):
            along = {"D_in": ratio * fit["d_par"], "d_par": fit["d_par"] / ratio}
            yield Start(fit | along | {"R": radius, "k": 0.03})

    def arrange(self, values: Values, limits: Limits, acquisition: Acquisition) -> Array | bool:
        return keep_axons_restricted(values, limits, acquisition, symmetric=False)
