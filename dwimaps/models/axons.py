"""Axons among cells and free water, in white matter, grey matter and disease.

Wide axons take their signal from the simulator. Thin ones, whose walks cannot be afforded, are at
their long-time limit within a pulse, where Kärger's model of a cylinder and a zeppelin holds.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo, Status
from dwimaps.core.parameter import DIFFUSIVITY, LENGTH, Parameter, fraction
from dwimaps.core.prior import Prior
from dwimaps.models import axon_packs
from dwimaps.models.axon_kinds import kinds_of_voxel
from dwimaps.models.compartment import F_CSF, F_TOTAL
from dwimaps.models.compartments.csf import D_CSF, csf
from dwimaps.models.compartments.sphere import D_SPHERE
from dwimaps.models.compartments.van_gelderen import d_cyl, d_sph
from dwimaps.models.formula import FormulaModel
from dwimaps.models.karger import exchanging
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.quantities import apply, arguments_of
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchState, Start
from dwimaps.models.tissue import Pools, ScarcePool, Tissue

_CLINICAL_TIMING = (20.0, 40.0)  # δ and Δ in ms
_DISTINCT_TIMES = 1.2  # a ratio of two Δ
_FEW_AXONS, _FEW_CELLS = 0.1, 0.05  # of the voxel
_TYPICAL_TIME = 20.0  # ms, at which `beading` and `disorder` are stated
_DENSEST = 0.97
_UNMAPPED = "; not mapped"


class Pool(NamedTuple):
    """Water of the tissue that is neither in the axons nor between them.

    Attributes:
        share: of the tissue. It is mapped, as are the `parameters`, unless its meaning says not.
        signal: as a `Compartment`'s.
    """

    share: Parameter
    signal: Callable[..., Any]
    parameters: tuple[Parameter, ...] = ()


def _cells(b: Any, small_delta: Any, big_delta: Any, R_cells: Any, d_sphere: Any) -> Any:
    return np.exp(-b * d_sph(R_cells, d_sphere, small_delta, big_delta))


POOLS = (
    Pool(
        fraction("f_cells", 0.1, "Cell bodies' share of the tissue", (0.0, 0.75)),
        _cells,
        (
            Parameter("R_cells", (2.0, 12.0), 6.0, LENGTH, "Radius of the cell bodies"),
            D_SPHERE,
        ),
    ),
    Pool(
        fraction(
            "f_trapped", 0.0, f"Trapped water's share of the tissue{_UNMAPPED}",
            Prior(0.0, 0.04, "skewed"),
        ),
        lambda: 1.0,
    ),
)  # fmt: skip

_OF_FIBRES = (
    fraction("f", 0.6, "Axons' share of the tissue; in grey matter, the neurites'", (0.0, 0.9)),
    Parameter(
        "R", (0.3, 7.0), 2.0, LENGTH, "Effective axon radius, (⟨R⁶⟩/⟨R²⟩)^¼",
        domain=(0.2, 20.0), prior=Prior(0.3, 7.0, "log"),
    ),
    Parameter(
        "permeability", (0.0, 0.08), 0.005, "µm/ms", "Permeability of the axons' walls",
        domain=(0.0, 1.0), prior=Prior(0.0, 0.08, "skewed"),
    ),
    Parameter(
        "D_in", (0.4, 3.0), 2.0, DIFFUSIVITY, "Diffusivity along the axons, which beading lowers",
        domain=(0.01, 3.5),
    ),
    Parameter(
        "D_ex", (0.5, 3.0), 2.0, DIFFUSIVITY, f"Diffusivity along the axons, outside{_UNMAPPED}",
        domain=(0.01, 3.5),
    ),
    Parameter(
        "R_variation", (0.0, 0.6), 0.3, "", f"The radii's sd over their mean{_UNMAPPED}",
        domain=(0.0, 0.8),
    ),
    Parameter(
        "tortuosity", (0.0, 1.3), 0.8, "",
        f"The power of the outer space's share that slows diffusion across the axons{_UNMAPPED}",
    ),
    Parameter(
        "hindrance", (0.3, 1.1), 1.0, "", f"A further factor on diffusion across them{_UNMAPPED}"
    ),
    Parameter(
        "beading", (0.0, 0.2), 0.0, "",
        f"The part of diffusion along them that falls as 1/√t, at 20 ms{_UNMAPPED}",
        domain=(0.0, 0.5), prior=Prior(0.0, 0.2, "skewed"),
    ),
    Parameter(
        "disorder", (0.0, 0.2), 0.0, "",
        f"The part of diffusion across them that falls as ln t / t, at 20 ms{_UNMAPPED}",
        domain=(0.0, 0.5), prior=Prior(0.0, 0.2, "skewed"),
    ),
    # Deep white matter holds next to no free water.
    replace(F_CSF, prior=Prior(0.0, 1.0, "skewed", usual=(0.0, 0.1))),
    D_CSF,
)  # fmt: skip
_DERIVED = (Parameter("density", (0.0, 1.0), 0.5), Parameter("rate", (0.0, np.inf), 0.0, "1/ms"))


def _fibres(
    b: Any, cos2: Any, small_delta: Any, big_delta: Any, share: Any, density: Any, rate: Any,
    R: Any, D_in: Any, D_ex: Any, tortuosity: Any, hindrance: Any, beading: Any, disorder: Any,
) -> Any:  # fmt: skip
    """Axons that fill `density` of their space and give `share` of its signal, which differ once
    T2 has acted. They exchange water with it at `rate` = 1/t_ex, in 1/ms.

    Diffusivities fall with time by the laws of Fieremans et al. (NeuroImage 2016) along the axons,
    and of Burcaw et al. (NeuroImage 2015) across them.
    """
    time = big_delta - small_delta / 3
    along = 1 + beading * (np.sqrt(_TYPICAL_TIME / time) - 1)
    across = 1 + disorder * ((np.log(big_delta / small_delta) + 1.5) * _TYPICAL_TIME / time / 2.5)
    d_perp = D_ex * hindrance * (1 - density) ** tortuosity * across
    inside = D_in * along * cos2 + d_cyl(R, D_in, small_delta, big_delta) * (1 - cos2)
    outside = D_ex * along * cos2 + np.minimum(d_perp, D_ex) * (1 - cos2)
    return exchanging(b * inside, b * outside, share, time * rate)


class AxonBundle(FormulaModel):
    """One straight bundle of `Axons`, as a formula."""

    name, summary, equation, citation = "axons", "", "", ""
    requirements = Requirements(3, diffusion_times=1)

    def __init__(self, added: tuple[Pool, ...]) -> None:
        self.added = added
        own = (parameter for pool in added for parameter in (pool.share, *pool.parameters))
        self.declared = (S0, *_OF_FIBRES, *own)
        self.parameters = (*self.declared, *_DERIVED)
        self.shares = ("f", *(pool.share.name for pool in added))

    @cached_property
    def arguments(self) -> frozenset[str]:
        signals = (_fibres, *(pool.signal for pool in self.added))
        return frozenset(name for signal in signals for name in arguments_of(signal))

    def attenuation(self, named: Mapping[str, Any]) -> Any:
        fibres = self._fibre_space(named)
        tissue = fibres * apply(_fibres, {**named, "share": np.minimum(named["f"] / fibres, 1)})
        tissue += sum(named[pool.share.name] * apply(pool.signal, named) for pool in self.added)
        return (1 - named["f_csf"]) * tissue + named["f_csf"] * apply(csf, named)

    def _fibre_space(self, named: Mapping[str, Any]) -> Any:
        """The share of the tissue that is axons, or lies between them."""
        return np.maximum(1 - sum(named[pool.share.name] for pool in self.added), 1e-9)

    def truth(self, values: Values, longest_time: float) -> Values:
        density = np.minimum(values["f"] / self._fibre_space(values), _DENSEST)
        radius = axon_packs.exchange_radius(values["R"], values["R_variation"])
        rate = 2 * values["permeability"] / (radius * (1 - density))
        return values | {
            "density": density,
            "rate": rate,
            "f_total": values["f"] * (1 - values["f_csf"]),
            "WXR": -(1 - density) * np.expm1(-rate * longest_time),
        }

    def starts(self, search: SearchState) -> Iterator[Start]:
        yield Start({})


def _has_few_axons(maps: Values) -> Array:
    return maps["f_total"] < _FEW_AXONS


def _has_few_cells(maps: Values) -> Array:
    return maps["f_cells"] * (1 - maps["f_csf"]) < _FEW_CELLS


class Axons(Model):
    name = "axons"
    summary = "Density, radius and exchange of axons, and cells, in healthy and diseased brain"
    equation = (
        "S/S0 = (1 − f_csf)·[(1 − f_cells − f_trapped)·fibres(f, R, permeability, D_in, D_ex) "
        "+ f_cells·sphere(R_cells) + f_trapped] + f_csf·exp(−b d_csf); the fibres are simulated by "
        "a random walk, or where they are thin by Kärger's model, and lie in any arrangement"
    )
    citation = (
        "Related work, not this method: Nedjati-Gilani GL, Schneider T, Hall MG, et al. "
        "NeuroImage, doi:10.1016/j.neuroimage.2017.02.013 (2017)."
    )
    requirements = Requirements(3)
    default_fibres, default_method, has_any_fibres = "any", "posterior", True
    measures_axon_radius = True

    def __init__(self, added: tuple[Pool, ...] = POOLS) -> None:
        self._bundle = AxonBundle(added)
        self.parameters, self.shares = self._bundle.declared, self._bundle.shares

    @property
    def maps(self) -> dict[str, MapInfo]:
        mapped = [p for p in self.parameters[1:] if not (p.constant or _UNMAPPED in p.meaning)]
        own = {p.name: MapInfo(p.unit, p.meaning) for p in mapped}
        ratio = "Water exchange ratio: the share of the axons' water that is outside them Δ later"
        wxr = MapInfo("", f"{ratio}, for the scan's longest Δ")
        return {"f": own["f"], "f_total": F_TOTAL, "R": own["R"], "WXR": wxr, **own}

    def tissue(self, acquisition: Acquisition | None = None) -> Tissue:
        has_one_time = acquisition is not None and not _has_several_times(acquisition)
        return Tissue(
            self._bundle,
            self._bundle.truth,
            Pools((("f_csf",), self.shares)),
            kinds_of_voxel(has_one_time),
            axon_packs.PACKS,
            (
                ScarcePool(Status.FEW_AXONS, ("R", "D_in", "WXR", "permeability"), _has_few_axons),
                ScarcePool(Status.FEW_CELLS, ("R_cells",), _has_few_cells),
            ),
            _CLINICAL_TIMING,
        )

    def unmeasurable(self, acquisition: Acquisition) -> tuple[str, ...]:
        if not len(pulse_timings(acquisition)):
            return ("R", "R_cells", "WXR", "permeability")
        return () if _has_several_times(acquisition) else ("WXR", "permeability")

    @property
    def predictors(self) -> dict[str, Any]:
        return {}

    def predict(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> Array:
        raise InputError(
            "axons has no formula to predict from. `dwimaps.simulate` gives the signal of any "
            "pack, and a fitted result's predict() gives its shells' means."
        )

    def to_predictors(self, given: dict[str, Any]) -> dict[str, Any]:
        return {}

    def typical(self, frames: Array) -> Values:
        return {}


def _has_several_times(acquisition: Acquisition) -> bool:
    times = pulse_timings(acquisition)[:, 1]
    return bool(len(times) and times.max() >= _DISTINCT_TIMES * times.min())
