"""Two compartments coupled by an index of exchange, k (Davoodi-Bojd et al.).

    S/S0 = f · cylinder(D_in, R) · exp(−k² D_in Δ sinθ / R²)
         + (1 − f) · zeppelin(d_par, d_perp) · exp(−k² d_perp Δ sinθ / R²)

The paper's term across the axon is misprinted, so van Gelderen's sum stands in for it. The paper
leaves the unit of its g⊥ open; it is taken as sinθ, and as 0 on baselines. The axis starts
as the tensor's, as in the paper, and is then refined with the rest.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.parameter import Parameter
from dwimaps.fitting.model import S0, Values
from dwimaps.fitting.needs import Needs
from dwimaps.fitting.nonlinear import NonlinearModel
from dwimaps.fitting.stage import Givens, Stage, Start
from dwimaps.models.compartment import D_IN, D_PAR, D_PERP
from dwimaps.models.compartments.cylinder import RADIUS
from dwimaps.models.compartments.gaussian import STICK, ZEPPELIN
from dwimaps.models.compartments.van_gelderen import d_cyl
from dwimaps.models.labelling import keep_axons_restricted
from dwimaps.models.mixture import F, Mixture

_START = Mixture(ZEPPELIN, STICK)
# Along the fibre, sin²θ can round to just below 0.
_ROUNDING = 1e-13
_FIXED_TISSUE = 0.7  # µm²/ms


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
    options = NonlinearModel.options | {"calibration"}
    measures_axon_radius = True
    fragile = ("k",)

    @staticmethod
    def formula(
        b: Any, cos2: Any, sin2: Any, weighted: Any, small_delta: Any, big_delta: Any,
        f: Any, R: Any, k: Any, D_in: Any, d_par: Any, d_perp: Any,
    ) -> Any:  # fmt: skip
        loss = (k / R) ** 2 * (big_delta * weighted) * np.sqrt(sin2 + _ROUNDING)
        across = d_cyl(R, D_in, small_delta, big_delta)
        inside = np.exp(-b * (across + (D_in - across) * cos2) - D_in * loss)
        outside = np.exp(-b * (d_perp + (d_par - d_perp) * cos2) - d_perp * loss)
        return f * inside + (1 - f) * outside

    @property
    def simpler(self) -> tuple[NonlinearModel, ...]:
        return (_START,)

    def starts(self, stage: Stage) -> Iterator[Start]:
        fit = stage.fit_of(_START).values
        d_par = fit["d_par"]
        common = fit | {"R": 1.5 * np.sqrt(d_par), "k": 0.03}
        yield Start(common | {"D_in": 1.15 * d_par, "d_par": d_par / 1.15})
        # In fixed tissue, water inside the axons can be many times slower than outside.
        slow = {"f": 0.25, "R": 0.4, "D_in": 0.2 * d_par, "d_par": 1.3 * d_par}
        yield Start(common | slow, ~stage.best.acceptable | (d_par < _FIXED_TISSUE))

    def arrange(self, values: Values, given: Givens) -> Array | bool:
        return keep_axons_restricted(values, given, symmetric=False)
