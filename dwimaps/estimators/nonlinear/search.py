"""The search for the global minimum: staged starts from simpler models, then seeded restarts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.estimators.initial_tensor import InitialTensorFit
from dwimaps.estimators.nonlinear import losses
from dwimaps.estimators.nonlinear.packing import Packed
from dwimaps.estimators.nonlinear.problem import MOST_ITERATIONS, Problem
from dwimaps.estimators.samples import Chunk, Samples
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import b_value_counts
from dwimaps.models.settings import Settings, parameter_limits
from dwimaps.models.starting import (
    SAME_COST,
    InitialTensor,
    SearchContext,
    SearchState,
    Solution,
    Start,
)
from dwimaps.numerics.frames import FRAME, frames_along, turned

_RESTART_SEED = 2009
_RESTART_SPREAD = 0.25  # of each parameter's range
_RESTART_ANGLE = 0.7  # radians
_TYPICAL_EVALUATIONS = 25
_INSTRUCTIONS_PER_MICROSECOND = 6000


class Search:
    """A model's search on one acquisition, with the searches of its simpler models."""

    def __init__(
        self,
        model: FormulaModel,
        acquisition: Acquisition,
        settings: Settings,
        known: dict[Any, "Search"] | None = None,
    ) -> None:
        self.model = model
        self.settings = settings
        self.limits = parameter_limits(model.parameters, settings, model.ordered, model.shares)
        loss = losses.rician if settings.is_rician else losses.gaussian
        self.problem = Problem(
            model, acquisition, self.limits, model.turns(settings), loss, deviates=settings.deviates
        )
        self.key = _key(model, settings)
        self._initial_tensor = InitialTensorFit(acquisition)
        known = {} if known is None else known
        self._simpler = {}
        for simpler in model.simpler:
            narrowed = settings.restricted_to(simpler.parameters)
            if (key := _key(simpler, narrowed)) not in known:
                known[key] = Search(simpler, acquisition, narrowed, known)
            self._simpler[simpler.name] = known[key]

    def _efforts(self) -> dict[Any, float]:
        own = self.problem.cost_kernel.instructions * (2 + (self.settings.starts or 0))
        efforts = {self.key: own * _TYPICAL_EVALUATIONS / _INSTRUCTIONS_PER_MICROSECOND}
        for search in self._simpler.values():
            efforts |= search._efforts()
        return efforts

    @property
    def effort(self) -> float:
        """About how many microseconds a voxel takes, with the simpler models."""
        return sum(self._efforts().values())

    def pack(self, chunk: Chunk, samples: Samples) -> Packed:
        """The samples for this search's kernels, shared with every model that packs alike."""
        key = samples, self.problem.layout.slots.tobytes(), self.problem.state.common_scale
        return chunk.shared(key, lambda: self.problem.pack(samples, chunk.gradient_maps))

    def run(self, chunk: Chunk, samples: Samples) -> Solution:
        """The best minimum for each voxel. A model is searched once a chunk, whoever asks."""
        return chunk.shared((samples, self.key), lambda: self._run(chunk, samples))

    def _run(self, chunk: Chunk, samples: Samples) -> Solution:
        packed = self.pack(chunk, samples)
        gradient_maps = chunk.gradient_maps if self.settings.deviates else None
        tensor = chunk.shared(
            (samples, "tensor"), lambda: self._initial_tensor(samples, gradient_maps)
        )
        tensor = tensor._replace(
            S0=np.where(10 * packed.scale > tensor.S0, tensor.S0, packed.scale)
        )
        best = self._no_solution(packed, tensor)
        search = SearchState(
            tensor, best, lambda model: self._simpler[model.name].run(chunk, samples)
        )
        fittable = self._fittable(samples, packed)
        for start in self.model.starts(search):
            values = {S0.name: tensor.S0, **start.values, **self._frames(start, tensor)}
            states = self.problem.state.encode(values, packed.scale, packed.sigma)
            self._try(packed, search, states, fittable & start.where, start.is_fit)
        for states in self._restarts(packed, best):
            self._try(packed, search, states, np.isfinite(best.cost), is_fit=False)
        return best

    def _fittable(self, samples: Samples, packed: Packed) -> Array:
        """The voxels that still have enough samples, and enough b-values among them."""
        size, acquisition = self.problem.state.size, self.problem.acquisition
        fittable = (packed.informative >= max(1, size - 1)) & (packed.used >= size)
        voxels = np.flatnonzero(fittable & (packed.used < len(acquisition)))
        if len(voxels):
            weights = np.broadcast_to(samples.weight, samples.measured.shape)[voxels]
            present = np.isfinite(samples.measured[voxels]) & (weights > 0)
            fittable[voxels] = (
                b_value_counts(acquisition, present) >= self.model.requirements.b_values
            )
        return fittable

    def _no_solution(self, packed: Packed, tensor: InitialTensor) -> Solution:
        states = self.problem.state.encode({S0.name: tensor.S0, FRAME: tensor.frames}, packed.scale)
        flags = (np.zeros(len(states), bool) for _ in range(3))
        values = self.problem.state.decode(states, packed.scale)
        return Solution(values, np.full(len(states), np.inf), *flags)

    def _frames(self, start: Start, tensor: InitialTensor) -> Values:
        frames = start.values.get(FRAME, tensor.frames)
        if self.settings.direction is not None:
            frames = frames_along(np.array(self.settings.direction), frames[:, 1])
        return {FRAME: frames}

    def _try(
        self, packed: Packed, search: SearchState, states: Array, where: Array, is_fit: bool
    ) -> None:
        voxels = np.flatnonzero(where)
        if not len(voxels):
            return
        found = self._descend(packed, search, voxels, states[voxels], MOST_ITERATIONS)
        _keep_better(search.best, voxels, found)
        if is_fit and not found.acceptable.all():
            voxels = voxels[~found.acceptable]
            found = self._descend(packed, search, voxels, states[voxels], 0)
            found.converged[:] = found.held_back[:] = True
            found.acceptable[:] = np.isfinite(found.cost)
            _keep_better(search.best, voxels, found)

    def _descend(
        self, packed: Packed, search: SearchState, voxels: Array, states: Array, iterations: int
    ) -> Solution:
        costs_to_beat = np.where(search.best.acceptable, search.best.cost, np.inf)[voxels]
        cost, converged = self.problem.minimize(packed, voxels, states, costs_to_beat, iterations)
        values = self.problem.state.decode(states, packed.scale[voxels])
        bundles = search.tensor.bundles[voxels] * (self.settings.direction is None)
        context = SearchContext(self.limits, self.problem.acquisition, bundles)
        acceptable = np.isfinite(cost) & self.model.canonicalize(values, context)
        return Solution(values, cost, converged, acceptable, ~acceptable)

    def _restarts(self, packed: Packed, best: Solution) -> Iterator[Array]:
        """Perturbed copies of the staged minimum. All voxels share the random numbers, so a
        voxel's result does not depend on its place in a chunk or a mask."""
        if not self.settings.starts:
            return
        state, space = self.problem.state, self.problem.state.space
        centre = state.encode(best.values, packed.scale, packed.sigma)
        bounded = np.isfinite(space.upper - space.lower)
        slots, lower = space.slots[bounded], space.lower[bounded]
        width = space.upper[bounded] - lower
        random = np.random.default_rng(_RESTART_SEED)
        for _ in range(self.settings.starts):
            states = centre.copy()
            shift = _RESTART_SPREAD * random.standard_normal(len(slots))
            place = (centre[:, slots] - lower) / width + shift
            states[:, slots] = lower + width * np.abs(
                (place + 1) % 2 - 1
            )  # reflected at the bounds
            state.fit_shares_in_room(states)
            for about in state.turns:
                frames = states[:, state.frame_slot :].reshape(-1, 3, 3)
                angle = _RESTART_ANGLE * random.standard_normal()
                states[:, state.frame_slot :] = turned(frames, about, angle).reshape(-1, 9)
            yield states


def _key(model: FormulaModel, settings: Settings) -> tuple[str, str]:
    return model.name, repr(replace(settings, uncertainty=False))


def _keep_better(best: Solution, voxels: Array, found: Solution) -> None:
    """An acceptable minimum beats any other; between equals, the earlier start stands."""
    cost, acceptable = best.cost[voxels], best.acceptable[voxels]
    margin = np.where(best.converged[voxels], SAME_COST, 0.0)
    lower = found.cost < cost * (1 - margin)
    better = np.where(found.acceptable == acceptable, lower, found.acceptable)
    chosen = voxels[better]
    for name, value in found.values.items():
        best.values[name][chosen] = value[better]
    for name in ("cost", "converged", "acceptable", "held_back"):
        getattr(best, name)[chosen] = getattr(found, name)[better]
