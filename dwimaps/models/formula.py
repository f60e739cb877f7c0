"""The declaration of a formula model: parameters, a formula, and where searches start."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo
from dwimaps.models import quantities
from dwimaps.models.compiled import CompiledFormula, NeedsTableError
from dwimaps.models.model import ONE_SHAPE, S0, Model, Values
from dwimaps.models.settings import DIRECTION, Settings, check_range
from dwimaps.models.shell_choice import shortfall
from dwimaps.models.starting import SearchContext, SearchState, Start
from dwimaps.models.tissue import Pools, Tissue
from dwimaps.numerics.frames import FRAME, ROLL, TILTS, frames_along, signed

SECOND_AXIS = "direction_perp1"


class FormulaModel(Model):
    """A model whose signal is a NumPy formula. Subclasses declare; they do not compute.

    Attributes:
        parameters: S0 first.
        is_compartmental: whether its parameters stand for pools of water in the tissue.
        is_well_conditioned: whether rounding to single precision leaves its searches in the same
            minima.
    """

    is_compartmental = True
    is_well_conditioned = False
    has_parallel_fibres = True
    options = frozenset({DIRECTION})

    @staticmethod
    def formula(*arguments: Any, **named: Any) -> Any:
        """S/S0, from parameters and from `quantities.MEANINGS`, each taken by its name."""
        raise NotImplementedError

    def attenuation(self, named: Mapping[str, Any]) -> Any:
        """S/S0 from all parameters and quantities."""
        return quantities.apply(self.formula, named)

    @cached_property
    def arguments(self) -> frozenset[str]:
        """The names that `attenuation` uses."""
        return frozenset(quantities.arguments_of(self.formula))

    @property
    def simpler(self) -> tuple["FormulaModel", ...]:
        """The models whose fits `starts` builds on."""
        return ()

    @abstractmethod
    def starts(self, search: SearchState) -> Iterator[Start]:
        """Where to search from. The best minimum wins."""

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        """Choose, in place, between equal optima. Returns which voxels' values are acceptable."""
        return True

    def penalties(self, parameters: Mapping[str, Any]) -> list[Any]:
        """Scores that are standard normal in typical tissue, for a regularised fit."""
        return []

    @property
    def pools(self) -> Pools:
        """By default the `shares` are of the whole signal, and f is of what they leave."""
        has_f = any(parameter.name == "f" for parameter in self.parameters)
        return Pools((self.shares, ("f",) * has_f))

    def truth(self, values: Values, longest_time: float) -> Values:
        """The parameters of some voxels, and the scalar maps that follow from them."""
        return values | self.to_scalars(values)

    def tissue(self, acquisition: Acquisition | None = None) -> Tissue:
        return Tissue(self, self.truth, self.pools)

    @property
    def has_axis(self) -> bool:
        return bool(self.arguments & quantities.NEED_AXIS)

    @property
    def has_roll(self) -> bool:
        return bool(self.arguments & quantities.NEED_ROLL)

    @property
    def is_straight_and_symmetric(self) -> bool:
        """Whether its fibres are parallel, and look the same from all sides."""
        return self.has_parallel_fibres and not self.has_roll

    def turns(self, settings: Settings) -> tuple[int, ...]:
        """The axes about which a fit may turn the fibre's frame."""
        tilts = self.has_axis and settings.direction is None
        return (TILTS if tilts else ()) + (ROLL if self.has_roll else ())

    @property
    def maps(self) -> dict[str, MapInfo]:
        maps = {p.name: MapInfo(p.unit, p.meaning) for p in self.parameters[1:] if not p.constant}
        if self.has_axis:
            maps[DIRECTION] = MapInfo("", "Fibre axis, a unit vector in world coordinates", 3)
        if self.has_roll:
            maps[SECOND_AXIS] = MapInfo("", "Axis of d_perp1, a unit vector across the fibre", 3)
        return maps

    def to_scalars(self, values: Values) -> Values:
        """S0 and the scalar maps, from the fitted parameters."""
        return {name: value for name, value in values.items() if name != FRAME}

    def to_maps(self, values: Values) -> Values:
        """S0 and all `maps`, from the fitted parameters and frame."""
        maps = self.to_scalars(values)
        if self.has_axis:
            maps[DIRECTION] = signed(values[FRAME][:, 0])
        if self.has_roll:
            maps[SECOND_AXIS] = signed(values[FRAME][:, 1])
        return maps

    def from_maps(self, maps: Mapping[str, Array]) -> Values:
        """The inverse of `to_maps`, from (voxels, …) maps of S0 and the `predictors`."""
        values = {parameter.name: maps[parameter.name] for parameter in self.parameters}
        if self.has_axis:
            values[FRAME] = frames_along(maps[DIRECTION], maps.get(SECOND_AXIS))
        return values

    @property
    def predictors(self) -> dict[str, Any]:
        names: dict[str, Any] = {
            p.name: p.start if p.constant else None for p in self.parameters[1:]
        }
        if self.has_axis:
            names[DIRECTION] = None
        if self.has_roll:
            names[SECOND_AXIS] = (1.0, 0.0, 0.0)
        return names

    def to_predictors(self, given: dict[str, Any]) -> dict[str, Any]:
        """Of shares that sum to 1, any one may be left out."""
        if self.remainder not in given:
            return given
        every = (*self.shares, self.remainder)
        rest = 1 - sum(as_floats(given[name], name) for name in every if name in given)
        missing = [name for name in self.shares if name not in given]
        if not missing and np.any(np.abs(rest) > 1e-5):
            raise InputError(f"{', '.join(every)} must sum to 1. Correct them, or leave one out.")
        derived = {missing[0]: np.round(rest, 12)} if len(missing) == 1 else {}
        return {name: value for name, value in given.items() if name != self.remainder} | derived

    def typical(self, frames: Array) -> Values:
        values = {p.name: np.full(len(frames), p.start) for p in self.parameters}
        maps = values | self.to_maps(values | {FRAME: frames})
        return {name: maps[name] for name in self.predictors}

    def size(self, settings: Settings) -> int:
        """How many numbers a fit moves."""
        free = [p for p in self.parameters if not p.constant and p.name not in settings.fix]
        return len(free) + len(self.turns(settings))

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        missing, weighted = super().lacks(acquisition, settings), np.sum(~acquisition.baselines)
        size = self.size(settings)
        if missing is None and weighted + acquisition.baselines.any() < size:
            return f"has {size} parameters, and this scan has only {weighted} weighted volumes"
        return missing

    def predict(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> Array:
        return self._predict(acquisition, maps, None)

    def predict_felt(
        self, acquisition: Acquisition, maps: Mapping[str, Array], gradient_maps: Array
    ) -> Array:
        try:
            return self._predict(acquisition, maps, gradient_maps)
        except NeedsTableError:
            return super().predict_felt(acquisition, maps, gradient_maps)

    def _predict(
        self, acquisition: Acquisition, maps: Mapping[str, Array], gradient_maps: Array | None
    ) -> Array:
        values = self.from_maps(maps)
        for parameter in self.parameters:
            value = values[parameter.name]
            check_range(parameter, value.min(), value.max())
            if parameter.constant and np.ptp(value) > 0:
                raise InputError(f"{parameter.name} is a constant: give one value for all voxels.")
        # Float32 maps that sum to 1 may round a little above it.
        if np.any(sum(values[name] for name in self.shares) > 1 + 1e-6):
            raise InputError(f"{' + '.join(self.shares)} cannot exceed 1.")
        constants = {p.name: float(values[p.name][0]) for p in self.parameters if p.constant}
        attenuation = CompiledFormula(self, acquisition, constants, gradient_maps is not None)
        return values[S0.name][:, None] * attenuation(values, gradient_maps)


class DecayModel(FormulaModel):
    """A model of the signal against b alone, which describes the shells' means at one timing."""

    options = frozenset({"along"})
    takes_shapes = ONE_SHAPE

    def tissue(self, acquisition: Acquisition | None = None) -> Tissue:
        return replace(super().tissue(), has_one_timing=True)

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        return shortfall(acquisition, settings.along, self.requirements.b_values)
