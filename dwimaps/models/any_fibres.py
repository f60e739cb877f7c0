"""Any arrangement of a model's fibres, through the one thing that no arrangement changes.

That is the spherical mean, K₀ = ∫₀¹ K(cos θ) d cos θ, of one bundle's signal K (Kaden et al. 2016).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition, is_linear
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import shaped
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import DIFFUSIVITY, prior_of
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import Model, Values
from dwimaps.models.quantities import NEED_AXIS, NEED_TIMING
from dwimaps.models.requirements import b_value_count
from dwimaps.models.settings import DIRECTION, Settings
from dwimaps.models.starting import SearchContext, SearchState, Start
from dwimaps.models.tissue import Tissue
from dwimaps.numerics.frames import FRAME
from dwimaps.numerics.legendre import upper_nodes

_FASTEST = 3.5  # µm²/ms
_TYPICAL_DIFFUSIVITY = 0.8
_LEAST_B_VALUES = 3
# Places in each parameter's prior to search from. Neighbouring parameters take them in turn.
_START_PLACES = ((0.2, 0.8), (0.8, 0.2), (0.75, 0.75))


def takes_any_fibres(model: Model) -> bool:
    """Whether it describes one straight bundle that is symmetric about its axis."""
    return isinstance(model, FormulaModel) and model.has_axis and model.is_straight_and_symmetric


class AnyFibres(FormulaModel):
    """The spherical mean of `bundle`, with the same name and parameters, and no direction."""

    options = frozenset[str]()
    has_any_fibres = True

    def __init__(self, bundle: FormulaModel) -> None:
        self.bundle = bundle
        self.name, self.summary, self.citation = bundle.name, bundle.summary, bundle.citation
        self.equation = f"{bundle.equation}; for each bundle, in any arrangement of fibres"
        self.parameters, self.shares, self.ordered = (
            bundle.parameters,
            bundle.shares,
            bundle.ordered,
        )
        self.remainder, self.b_limit = bundle.remainder, bundle.b_limit
        self.time_limit, self.takes_shapes = bundle.time_limit, bundle.takes_shapes
        self.measures_axon_radius = bundle.measures_axon_radius
        self.ill_conditioned = bundle.ill_conditioned
        self.default_method = bundle.default_method or "posterior"
        self.arguments = bundle.arguments - NEED_AXIS
        b_values = max(bundle.requirements.b_values, _LEAST_B_VALUES)
        self.requirements = replace(bundle.requirements, b_values=b_values, tensor_rank=0)

    def attenuation(self, named: Mapping[str, Any]) -> Any:
        # This many nodes integrate exp(−b D cos²θ) to better than 1e-6.
        cosines, weights = upper_nodes(
            2 + int(np.ceil(1.75 * np.sqrt(_FASTEST * named["b"].max())))
        )
        angles = (shaped(cosine**2, named["encoding_shape"]) for cosine in cosines.tolist())
        return sum(
            weight * self.bundle.attenuation({**named, "cos2": cos2, "sin2": 1 - cos2})
            for cos2, weight in zip(angles, weights.tolist(), strict=True)
        )

    @property
    def maps(self) -> dict[str, MapInfo]:
        return {name: info for name, info in self.bundle.maps.items() if name != DIRECTION}

    def to_scalars(self, values: Values) -> Values:
        return self.bundle.to_scalars(values)

    def tissue(self, acquisition: Acquisition | None = None) -> Tissue:
        return self.bundle.tissue(acquisition)

    def to_predictors(self, given: dict[str, Any]) -> dict[str, Any]:
        return self.bundle.to_predictors(given)

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        missing = self.requirements.unmet(acquisition)
        # Shells that differ only in their timing tell a model without time nothing more.
        is_timed = self.arguments & NEED_TIMING
        is_varied = is_timed or not is_linear(acquisition)
        shells = len(acquisition.shells) if is_varied else b_value_count(acquisition)
        if missing is None and settings.method != "posterior" and shells < self.size(settings):
            return (
                f"has {self.size(settings)} parameters, and this scan has only {shells} shells to "
                "fit them to by least squares; use --method posterior"
            )
        return missing

    def unmeasurable(self, acquisition: Acquisition) -> tuple[str, ...]:
        return self.bundle.unmeasurable(acquisition)

    def map_notices(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> list[str]:
        return self.bundle.map_notices(acquisition, maps)

    def starts(self, search: SearchState) -> Iterator[Start]:
        # Scaled to the voxel's diffusivity, the starts suit fixed tissue as well.
        speed = np.clip(search.tensor.eigenvalues.mean(axis=1) / _TYPICAL_DIFFUSIVITY, 0.15, 1)
        free = [p for p in self.parameters[1:] if not p.constant]
        scales = {p.name: speed if p.unit == DIFFUSIVITY else 1.0 for p in free}
        yield Start({p.name: p.start * scales[p.name] for p in free})
        for places in _START_PLACES:
            priors = {p.name: prior_of(p, "living") for p in free}
            yield Start(
                {
                    name: prior.value(np.array(places[k % 2])) * scales[name]
                    for k, (name, prior) in enumerate(priors.items())
                    if np.isfinite(prior.high - prior.low)
                }
            )

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        no_axis = np.zeros((len(context.bundles), 3, 3))
        return self.bundle.canonicalize(
            values | {FRAME: no_axis}, context._replace(bundles=no_axis[:, 0])
        )
