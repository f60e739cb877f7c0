"""Models composed of compartments: S/S0 = f·intra + (1 − f)·extra, and any added pools.

Panagiotaki et al. (2009) put f on the outer term in their equation 2; here, as in their text, it
is the intra-axonal share. Added pools take their shares of the whole, and f is of the rest.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.core.parameter import fraction
from dwimaps.models.compartment import ADDED_SHARE, D_PAR, Compartment, F, Refinement
from dwimaps.models.compartments.csf import CSF
from dwimaps.models.compartments.cylinder import CYLINDER
from dwimaps.models.compartments.dot import DOT
from dwimaps.models.compartments.gamma import GAMMA
from dwimaps.models.compartments.gaussian import BALL, BOAT, STICK, ZEPPELIN
from dwimaps.models.compartments.sphere import SEALED_FOR, SPHERE
from dwimaps.models.formula import FormulaModel
from dwimaps.models.labelling import (
    follows_bundle,
    keep_axons_restricted,
    order_across,
    outer_across,
)
from dwimaps.models.map_notice import if_common
from dwimaps.models.model import ANY_SHAPES, S0, Values
from dwimaps.models.quantities import NEED_TIMING, apply, arguments_of
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import DIRECTION
from dwimaps.models.starting import SearchContext, SearchState, Start
from dwimaps.models.tensor import PANAGIOTAKI, Tensor
from dwimaps.numerics.frames import FRAME, frames_along

_FIRST_ADDED_SHARE = 0.1
_WELL_CONDITIONED = (BALL, ZEPPELIN, BOAT, STICK, CYLINDER, CSF, DOT)
_FLATTENED = 1.5
_CLEAR_BUNDLE = 0.9
_NOT_FOR_PARAMETERS = ("mask", "rmse", "BIC", "status", "direction", "sigma", FRAME)


class Mixture(FormulaModel):
    """The model "EXTRA-INTRA[-ADDED…]"."""

    def __init__(self, extra: Compartment, intra: Compartment, *added: Compartment) -> None:
        self.extra, self.intra, self.added = extra, intra, added
        self.parts = (extra, intra, *added)
        self.name = "-".join(part.name for part in self.parts)
        self.shares = tuple(f"f_{part.name}" for part in added)
        self.parameters = (
            S0,
            F,
            *([D_PAR] if D_PAR.name in self.arguments else []),
            *(parameter for part in self.parts for parameter in part.parameters),
            *(
                fraction(
                    share,
                    _FIRST_ADDED_SHARE,
                    f"Share of the whole signal in the {part.name} pool",
                    ADDED_SHARE,
                )
                for share, part in zip(self.shares, added, strict=True)
            ),
        )
        self._check_names()
        self.ordered = tuple(
            pair for part in self.parts if isinstance(part, Refinement) for pair in part.ordered
        )
        self._has_outer_tensor = extra in (ZEPPELIN, BOAT)
        self.measures_axon_radius = intra in (CYLINDER, GAMMA)
        self.time_limit = SEALED_FOR if SPHERE in added else np.inf
        self.is_well_conditioned = all(part in _WELL_CONDITIONED for part in self.parts)
        timed = bool(self.arguments & NEED_TIMING)
        self.requirements = Requirements(3 if added else 2, 2 if self.has_axis else 0, int(timed))
        if not timed and all(part.is_gaussian for part in self.parts):
            self.takes_shapes, self.corrects_any_shape = ANY_SHAPES, self.has_axis
        self.summary = f"{intra.name.capitalize()} axons in a {extra.name}"
        self.summary += "".join(f", with {part.name}" for part in added)
        self.citation = " ".join(filter(None, [PANAGIOTAKI, *(p.citation for p in self.parts)]))

    def _check_names(self) -> None:
        names = [
            name.lower() for name in (*_NOT_FOR_PARAMETERS, *(p.name for p in self.parameters))
        ]
        for parameter in self.parameters:
            if names.count(parameter.name.lower()) > 1:
                raise InputError(
                    f"{self.name} would have two maps called {parameter.name}, letter case aside. "
                    "Rename that parameter of the compartment."
                )

    @property
    def equation(self) -> str:  # type: ignore[override]
        whole = f"f·{self.intra.name} + (1 − f)·{self.extra.name}"
        if self.added:
            pools = " + ".join(f"f_{part.name}·{part.name}" for part in self.added)
            whole = f"{pools} + (1 − {' − '.join(self.shares)})·[{whole}]"
        parts = [f"{part.name} = {part.equation}" for part in self.parts if part.equation]
        return "; ".join([f"S/S0 = {whole}", *parts])

    @cached_property
    def arguments(self) -> frozenset[str]:
        return frozenset(name for part in self.parts for name in arguments_of(part.signal))

    def attenuation(self, named: Mapping[str, Any]) -> Any:
        extra, intra, *added = (apply(part.signal, named) for part in self.parts)
        tissue = extra + named[F.name] * (intra - extra)
        pools = zip(self.shares, added, strict=True)
        return tissue + sum(named[share] * (pool - tissue) for share, pool in pools)

    def _simplifications(self) -> Iterator[tuple[Compartment, "Mixture"]]:
        """Each part that can be made simpler or left out, and the model that then remains."""
        for k, part in enumerate(self.parts):
            before, after = self.parts[:k], self.parts[k + 1 :]
            if part.role == "added":
                yield part, Mixture(*before, *after)
            elif isinstance(part, Refinement):
                yield part, Mixture(*before, part.simpler, *after)

    @property
    def _tensor(self) -> tuple[Tensor, ...]:
        """The tensor model, where it is this one with f = 0."""
        return (Tensor(),) if self.parts == (BOAT, STICK) else ()

    @property
    def simpler(self) -> tuple[FormulaModel, ...]:
        return (*(model for _, model in self._simplifications()), *self._tensor)

    def starts(self, search: SearchState) -> Iterator[Start]:
        fits = [(part, search.fit_of(model)) for part, model in self._simplifications()]
        if not fits:
            yield from self._first_starts(search)
        for part, fit in fits:
            departure = part.departure(fit.values) if isinstance(part, Refinement) else {}
            yield Start({**self._rolled(fit.values, search), **departure})
        if self._has_outer_tensor and len(fits) == 1:
            yield from self._other_axes(search)
        for part, fit in fits:
            yield search.nested(fit, {**fit.values, **_special_case(part, fit.values)})
        for tensor in self._tensor:
            fit = search.fit_of(tensor)
            yield search.nested(fit, {**fit.values, F.name: 0.0})

    def _first_starts(self, search: SearchState) -> Iterator[Start]:
        largest, middle, smallest = search.tensor.eigenvalues.T
        radial = (middle + smallest) / 2
        share = np.clip((1 - radial / np.maximum(largest, D_PAR.bounds[0])) ** 3, 0.05, 0.9)
        yield Start({"f": share, "d_par": largest})
        # Where fibres cross, the tensor's axis lies between them, and may be a saddle.
        planar = middle - smallest > 0.5 * (largest - middle)
        across = search.tensor.frames[:, [1, 2, 0]]
        yield Start({"f": share, "d_par": largest, FRAME: across}, planar)

    def _other_axes(self, search: SearchState) -> Iterator[Start]:
        """Where there is no one bundle, the lowest minimum may have its axis on any of the
        tensor's, and d_par below d_perp. The models that refine this one inherit it."""
        best, tensor = search.best.values, search.tensor
        unclear = outer_across(best) > _CLEAR_BUNDLE * best["d_par"]
        no_bundle = unclear & ~tensor.bundles.any(axis=1)
        for order in ([2, 0, 1], [1, 2, 0], [0, 1, 2])[: 2 + self.has_roll]:
            along, first, second = tensor.eigenvalues[:, order].T
            across = {"d_perp": first + second, "d_perp1": 2 * first, "d_perp2": 2 * second}
            d_par = along * (1.2 if order[0] == 0 else 0.6)
            values = {"f": 0.15, "d_par": d_par, **across, FRAME: tensor.frames[:, order]}
            yield Start(values, unclear if order[0] == 0 else no_bundle)

    def _rolled(self, values: Values, search: SearchState) -> Values:
        """A simpler fit's values, with the second axis that it lacked taken from the tensor."""
        if not self.has_roll or "d_perp1" in values or FRAME not in values:
            return values
        return values | {FRAME: frames_along(values[FRAME][:, 0], search.tensor.frames[:, 1])}

    def map_notices(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> list[str]:
        if not self._has_outer_tensor or DIRECTION not in maps:
            return []
        return if_common(
            outer_across(maps) > _FLATTENED * maps["d_par"],
            warning(
                "diffusion outside the axons comes out much faster across the axis than along "
                "it. Such a fit does not describe one bundle: f is not an axon density, and "
                "direction need not follow any fibre.",
                "It is usual in grey matter, CSF and crossings, which --fa-min leaves out.",
            ),
        )

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        if self.extra == BOAT:
            order_across(values, context.limits)
        if not self._has_outer_tensor:
            return True
        restricted: Array | bool = True
        if self.measures_axon_radius:
            symmetric = (self.extra, self.intra) == (ZEPPELIN, CYLINDER)
            restricted = keep_axons_restricted(values, context, symmetric)
        return restricted & follows_bundle(values, context)


def _special_case(part: Compartment, values: Values) -> Mapping[str, Any]:
    return part.special_case(values) if isinstance(part, Refinement) else {f"f_{part.name}": 0.0}
