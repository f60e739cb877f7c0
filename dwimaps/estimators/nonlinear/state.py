"""A voxel's state: the flat vector of numbers that a kernel reads and the solver moves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwimaps.compiler.derivatives import Seed
from dwimaps.compiler.expression import Expression, lift
from dwimaps.core.arrays import Array
from dwimaps.core.parameter import Parameter
from dwimaps.estimators.nonlinear.scales import from_solver, to_solver
from dwimaps.estimators.nonlinear.step import Space
from dwimaps.models.model import S0, Values
from dwimaps.models.settings import Limits
from dwimaps.numerics.frames import FRAME

GRADIENT_MAP = "gradient map"


class StateLayout:
    """Slots for the parameters on the solver's scale, then the noise's sigma, then the frame.

    Where the gradients deviate, the voxel's matrix I + L stands before the frame.

    S0 and sigma are held in units of each voxel's `scale`, so that a fit does not depend on the
    image's unit.

    Attributes:
        free: the parameters that the solver moves.
        turns: the frame's axes about which it turns the frame.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        limits: Limits,
        shares: Sequence[str],
        has_frame: bool,
        turns: Sequence[int],
        deviates: bool = False,
    ) -> None:
        self.parameters = [parameter for parameter in parameters if not parameter.constant]
        self.constants = {p.name: limits[p.name][0] for p in parameters if p.constant}
        self.limits = limits
        self.free = [p for p in self.parameters if limits[p.name][0] < limits[p.name][1]]
        self.shares = tuple(shares)
        self.has_frame = has_frame
        self.turns = tuple(turns)
        self.sigma_slot = len(self.parameters)
        self.deviates = deviates
        self.frame_slot = self.sigma_slot + 1 + 9 * deviates
        self._gradient_slots = slice(self.sigma_slot + 1, self.frame_slot)
        self.width = self.frame_slot + 9 * has_frame
        # Limits on S0 are the same for all voxels only if their scale is.
        highest = limits[S0.name][1]
        self.common_scale = highest if 0 < highest < np.inf else None
        self._ranges = {p.name: self._solver_range(p) for p in self.parameters}
        self.space = self._space()

    @property
    def size(self) -> int:
        """How many numbers the solver moves."""
        return len(self.free) + len(self.turns)

    def _solver_range(self, parameter: Parameter) -> tuple[float, float]:
        """The two limits on the solver's scale, which a negative power reverses."""
        unit = self.common_scale or 1.0 if parameter.name == S0.name else 1.0
        low, high = (float(to_solver(parameter, x / unit)) for x in self.limits[parameter.name])
        return low, high

    def _space(self) -> Space:
        ranges = np.array([sorted(self._ranges[p.name]) for p in self.free]).reshape(-1, 2)
        free_names = [parameter.name for parameter in self.free]
        held = sum(self.limits[name][0] for name in self.shares if name not in free_names)
        return Space(
            slots=np.array([self.parameters.index(p) for p in self.free], dtype=np.int64),
            lower=ranges[:, 0].copy(),
            upper=ranges[:, 1].copy(),
            shares=np.array([name in self.shares for name in free_names], dtype=np.float64),
            room=1.0 - held,
            turns=np.array(self.turns, dtype=np.int64),
            frame_slot=self.frame_slot,
        )

    def symbols(self) -> tuple[dict[str, Any], list[Seed]]:
        """What stands for each parameter in a formula, and a seed for each number that moves."""
        slots = [Expression("state", detail=slot) for slot in range(self.width)]
        symbols: dict[str, Any] = {"sigma": slots[self.sigma_slot]}
        symbols |= {p.name: from_solver(p, slots[k]) for k, p in enumerate(self.parameters)}
        seeds: list[Seed] = [{slots[slot]: lift(1)} for slot in self.space.slots]
        if self.deviates:
            symbols[GRADIENT_MAP] = slots[self._gradient_slots]
        if self.has_frame:
            axes = symbols[FRAME] = [slots[self.frame_slot + 3 * k :][:3] for k in range(3)]
            for about in self.turns:
                first, second = axes[(about + 1) % 3], axes[(about + 2) % 3]
                seeds.append(dict(zip(first + second, second + [-x for x in first], strict=True)))
        return symbols, seeds

    def encode(self, values: Mapping[str, Any], scale: Array, sigma: Array | None = None) -> Array:
        """(voxels, width) states for the user's values, brought within the limits."""
        states = np.zeros((len(scale), self.width))
        for slot, parameter in enumerate(self.parameters):
            value = np.clip(
                values.get(parameter.name, parameter.start), *self.limits[parameter.name]
            )
            states[:, slot] = to_solver(
                parameter, value / scale if parameter.name == S0.name else value
            )
        if sigma is not None:
            states[:, self.sigma_slot] = sigma / scale
        if self.has_frame:
            states[:, self.frame_slot :] = np.reshape(values[FRAME], (-1, 9))
        self.fit_shares_in_room(states)
        return states

    def set_gradient_maps(self, states: Array, gradient_maps: Array | None) -> Array:
        """The states, given their (voxels, 3, 3) matrices in place; None for no deviation."""
        if self.deviates:
            matrices = np.eye(3) if gradient_maps is None else gradient_maps
            states[:, self._gradient_slots] = matrices.reshape(-1, 9)
        return states

    def fit_shares_in_room(self, states: Array) -> None:
        """Shrink shares that sum to more than 1 towards their lower limits, in place."""
        chosen = self.space.shares > 0
        if chosen.any():
            slots, lowest = self.space.slots[chosen], self.space.lower[chosen]
            above, room = states[:, slots] - lowest, self.space.room - lowest.sum()
            shrink = room / np.maximum(above.sum(axis=1, keepdims=True), max(room, 1e-300))
            states[:, slots] = lowest + above * shrink

    def decode(self, states: Array, scale: Array) -> Values:
        """The inverse of `encode`. A value on a limit comes back as exactly that limit."""
        values = {}
        for slot, parameter in enumerate(self.parameters):
            moved = states[:, slot]
            value = from_solver(parameter, moved) * (scale if parameter.name == S0.name else 1.0)
            if parameter.power != 1:
                ends = zip(self._ranges[parameter.name], self.limits[parameter.name], strict=True)
                for end, limit in ends:
                    value = np.where(moved == end, limit, value)
            values[parameter.name] = value
        if self.has_frame:
            values[FRAME] = states[:, self.frame_slot :].reshape(-1, 3, 3).copy()
        return values

    def on_limits(self, values: Values) -> Array:
        """(voxels, free) which free parameters lie on a limit, or fill the shares' room."""
        flags = np.zeros((len(values[S0.name]), len(self.free)), bool)
        for k, parameter in enumerate(self.free):
            (low, high), value = self.limits[parameter.name], values[parameter.name]
            flags[:, k] = (value <= low) | (value >= high)
        if len(self.shares) > 1:
            full = sum(values[name] for name in self.shares) >= 1 - 1e-12
            flags |= np.asarray(full)[:, None] & (self.space.shares > 0)
        return flags
