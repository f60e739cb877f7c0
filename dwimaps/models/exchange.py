"""Two compartments coupled by an index of exchange, k (Davoodi-Bojd et al.).

    S/S0 = f · cylinder(D_in, R) · exp(−k² D_in Δ sinθ / R²)
         + (1 − f) · zeppelin(d_par, d_perp) · exp(−k² d_perp Δ sinθ / R²)

The paper's term across the axon is misprinted, so van Gelderen's sum stands in for it. The paper
leaves the unit of its g⊥ open; it is taken as sinθ, and as 0 on baselines. The axis starts
as the tensor's, as in the paper, and is then refined with the rest.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.notice import warning
from dwimaps.core.parameter import Parameter
from dwimaps.models.compartment import D_IN, D_PAR, D_PERP, F
from dwimaps.models.compartments.cylinder import RADIUS
from dwimaps.models.compartments.gaussian import STICK, ZEPPELIN
from dwimaps.models.compartments.van_gelderen import d_cyl
from dwimaps.models.formula import FormulaModel
from dwimaps.models.labelling import follows_bundle, keep_axons_restricted
from dwimaps.models.map_notice import if_common
from dwimaps.models.mixture import Mixture
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchContext, SearchState, Start

_SEALED = Mixture(ZEPPELIN, STICK)
# Thin axons determine only k²/R². In the squares, that valley of the cost is straight.
_RADIUS = replace(RADIUS, bounds=(0.05, 20.0), domain=(1e-3, np.inf), power=2, knee=None)
_K = Parameter(
    "k", (0.0, 2.0), 0.06, "", "Index of exchange; not a rate", power=2, prior=(0.0, 0.15)
)
_LEAK = Parameter("leak", (0.0, _K.bounds[1] / _RADIUS.bounds[0]), 0.03, "1/µm", "k/R", power=2)
# Along the fibre, sin²θ can round to just below 0.
_ROUNDING = 1e-13
_FIXED_TISSUE = 0.7  # µm²/ms
_SLOW_POOL = 0.25  # a ratio of diffusivities
_AS_GOOD = 1.001  # a ratio of costs


def _signal(
    b: Any, cos2: Any, sin2: Any, weighted: Any, small_delta: Any, big_delta: Any,
    f: Any, R: Any, leak: Any, D_in: Any, d_par: Any, d_perp: Any,
) -> Any:  # fmt: skip
    loss = leak**2 * (big_delta * weighted) * np.sqrt(sin2 + _ROUNDING)
    across = d_cyl(R, D_in, small_delta, big_delta)
    inside = np.exp(-b * (across + (D_in - across) * cos2) - D_in * loss)
    outside = np.exp(-b * (d_perp + (d_par - d_perp) * cos2) - d_perp * loss)
    return f * inside + (1 - f) * outside


def _starts_from_sealed(search: SearchState, where: Array | bool = True) -> Iterator[Start]:
    """Starts for a search in either k or leak."""
    fit = search.fit_of(_SEALED).values
    d_par = fit["d_par"]

    def start(radius: Array | float, k: float = 0.03, **others: Any) -> dict[str, Any]:
        return fit | {"R": radius, "k": k, "leak": k / radius} | others

    yield Start(start(1.5 * np.sqrt(d_par), D_in=1.15 * d_par, d_par=d_par / 1.15), where)
    # In fixed tissue, water inside the axons can be many times slower than outside.
    doubtful = ~search.best.acceptable | (d_par < _FIXED_TISSUE)
    yield Start(start(0.4, f=0.25, D_in=0.2 * d_par, d_par=1.3 * d_par), where & doubtful)


class _Leaky(FormulaModel):
    """The same signal in R and leak = k/R. Searched first, it converges sooner than R and k."""

    name = "leaky cylinders"
    requirements = Requirements(3, tensor_rank=2, diffusion_times=1)
    parameters = (S0, F, RADIUS, _LEAK, D_IN, D_PAR, D_PERP)
    formula = staticmethod(_signal)
    simpler = (_SEALED,)

    def starts(self, search: SearchState) -> Iterator[Start]:
        return _starts_from_sealed(search)

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        return keep_axons_restricted(values, context, symmetric=False) & follows_bundle(
            values, context
        )


_LEAKY = _Leaky()


class Exchange(FormulaModel):
    name = "exchange"
    summary = "Leaky cylinders in a zeppelin, with an index of exchange; for single fibres"
    equation = (
        "S/S0 = f·cylinder(D_in, R)·exp(−k² D_in Δ sinθ/R²) "
        "+ (1 − f)·zeppelin(d_par, d_perp)·exp(−k² d_perp Δ sinθ/R²)"
    )
    citation = (
        "Davoodi-Bojd E, Chopp M, Soltanian-Zadeh H, Wang S, Ding G, Jiang Q. Coupled two "
        "compartment diffusion model for estimating water exchange ratio in white matter fiber "
        "tracts using diffusion MRI. ISMRM, abstract 3649 (2013)."
    )
    requirements = _LEAKY.requirements
    parameters = (S0, F, _RADIUS, _K, D_IN, D_PAR, D_PERP)
    simpler = (_LEAKY, _SEALED)
    options = FormulaModel.options | {"calibration"}
    measures_axon_radius = True
    ill_conditioned = ("k",)

    @staticmethod
    def formula(
        b: Any, cos2: Any, sin2: Any, weighted: Any, small_delta: Any, big_delta: Any,
        f: Any, R: Any, k: Any, D_in: Any, d_par: Any, d_perp: Any,
    ) -> Any:  # fmt: skip
        timing = small_delta, big_delta
        return _signal(b, cos2, sin2, weighted, *timing, f, R, k / R, D_in, d_par, d_perp)

    def starts(self, search: SearchState) -> Iterator[Start]:
        leaky = search.fit_of(_LEAKY)
        radius = np.maximum(leaky.values["R"], _RADIUS.bounds[0])
        yield Start(leaky.values | {"R": radius, "k": leaky.values["leak"] * radius})
        # That search knew no limits on k, so where they bind, its minimum may be no guide.
        misled = ~search.best.acceptable | (search.best.cost > _AS_GOOD * leaky.cost)
        yield from _starts_from_sealed(search, misled)

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        return _LEAKY.canonicalize(values, context)

    def map_notices(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> list[str]:
        slower, faster = np.sort([maps["D_in"], maps["d_par"]], axis=0)
        return if_common(
            slower < _SLOW_POOL * faster,
            warning(
                "one of D_in and d_par comes out under a quarter of the other. Fixed tissue can "
                "be so. In living tissue, that compartment stands for slow water of any kind: do "
                "not read f, R or k as properties of axons."
            ),
        )
