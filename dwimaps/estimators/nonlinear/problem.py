"""A non-linear model on one acquisition: its kernels, and calls of them on the user's values."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dwimaps.compiler.derivatives import Seed, derivatives, slope
from dwimaps.compiler.expression import Expression, lift
from dwimaps.compiler.kernel import Kernel, listing_kernel, summing_kernel
from dwimaps.compiler.single import single_summing_kernel
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.estimators.nonlinear import solver
from dwimaps.estimators.nonlinear.losses import Loss, gaussian
from dwimaps.estimators.nonlinear.packing import GAIN, MEASURED, WEIGHT, Packed, pack
from dwimaps.estimators.nonlinear.state import GRADIENT_MAP, StateLayout
from dwimaps.estimators.samples import Samples, varies_in_echo_time
from dwimaps.models.compiled import evaluate, layout_for, list_outputs, recorded
from dwimaps.models.formula import FormulaModel
from dwimaps.models.model import S0
from dwimaps.models.quantities import measurements
from dwimaps.models.settings import Limits
from dwimaps.numerics.frames import FRAME

MOST_ITERATIONS = 250
_LEAST_ROUGH_VOLUMES = 48


class Problem:
    """Kernels are built when first needed.

    Args:
        limits: each parameter's range; a parameter with none is fixed.
        turns: the axes about which the fibre's frame may turn.
        loss: what the solver minimises.
        priors: whether the model's priors add to the loss.
        deviates: whether each voxel has gradients of its own.
    """

    def __init__(
        self,
        model: FormulaModel,
        acquisition: Acquisition,
        limits: Limits,
        turns: Sequence[int],
        loss: Loss = gaussian,
        priors: bool = False,
        deviates: bool = False,
    ) -> None:
        self.model = model
        self.acquisition = acquisition
        self.loss = loss
        self.priors = priors
        self.state = StateLayout(
            model.parameters, limits, model.shares, model.has_axis, turns, deviates
        )
        self.layout = layout_for(model, acquisition)

    def _record(self) -> tuple[Expression, dict[str, Any], list[Seed]]:
        symbols, seeds = self.state.symbols()
        # As columns of the table, constants can change without a new kernel.
        count = len(self.acquisition)
        symbols |= {name: np.full(count, value) for name, value in self.state.constants.items()}
        measured = measurements(self.acquisition, symbols.get(FRAME), symbols.get(GRADIENT_MAP))
        return symbols[S0.name] * recorded(self.model, symbols | measured), symbols, seeds

    def _record_sums(self) -> tuple[list[Expression], dict[str, Any], list[Seed]]:
        signal, symbols, seeds = self._record()
        # Shells' means can have a gain for their directions, too.
        gained = varies_in_echo_time(self.acquisition) or not self.model.has_axis
        predicted = signal * GAIN if gained else signal
        cost, curvature = self.loss(predicted, MEASURED, WEIGHT, symbols["sigma"])
        pull, jacobian = 0.5 * slope(cost, predicted), derivatives(predicted, seeds)
        return _normal_terms(cost, pull, curvature, jacobian), symbols, seeds

    @cached_property
    def cost_kernel(self) -> Kernel:
        """Sums the cost, half its gradient, and half its packed Gauss–Newton Hessian."""
        terms, symbols, seeds = self._record_sums()
        offsets = [lift(0)] * len(terms)
        for score in self.model.penalties(symbols) if self.priors else []:
            # In units of sigma, a prior fades as the noise does.
            residual = symbols["sigma"] * score
            extra = _normal_terms(residual**2, residual, lift(1), derivatives(residual, seeds))
            offsets = [old + new for old, new in zip(offsets, extra, strict=True)]
        return summing_kernel(self.layout, terms, offsets)

    @cached_property
    def _rough_kernel(self) -> Kernel:
        """`cost_kernel` in single precision, where that saves time and does no harm."""
        is_small = len(self.acquisition) < _LEAST_ROUGH_VOLUMES
        if is_small or self.priors or not self.model.is_well_conditioned:
            return self.cost_kernel
        return single_summing_kernel(self.layout, self._record_sums()[0], self.cost_kernel)

    @cached_property
    def _signal_kernel(self) -> Kernel:
        return listing_kernel(self.layout, [self._record()[0]])

    @cached_property
    def _jacobian_kernel(self) -> Kernel:
        signal, _, seeds = self._record()
        return listing_kernel(self.layout, derivatives(signal, seeds))

    def pack(self, samples: Samples, gradient_maps: Array | None = None) -> Packed:
        """The samples as this problem's kernels read them, with their (voxels, 3, 3) I + L."""
        packed = pack(self.layout, samples, self.acquisition.baselines, self.state.common_scale)
        return packed._replace(gradient_maps=gradient_maps)

    def minimize(
        self,
        packed: Packed,
        voxels: Array,
        states: Array,
        costs_to_beat: Array | float = np.inf,
        iterations: int = MOST_ITERATIONS,
    ) -> tuple[Array, Array]:
        """Move the `states` of these `voxels` to a minimum, unless it will clearly cost more than
        `costs_to_beat`. Returns the costs, and which searches converged."""
        exact, rough, unit = self.cost_kernel, self._rough_kernel, packed.scale[voxels] ** 2
        own = None if packed.gradient_maps is None else packed.gradient_maps[voxels]
        self.state.set_gradient_maps(states, own)
        found = np.empty(len(voxels)), np.empty(len(voxels), bool)
        searches = solver.Searches(voxels, states, costs_to_beat / unit, *found)
        kernels = solver.Kernels(exact.address, rough.address, exact.table)
        solver.minimize(kernels, self.state.space, packed.blocks, searches, iterations)
        return searches.costs * unit, searches.converged

    def cost_and_hessian(self, packed: Packed, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """(voxels,) costs in the image's unit, and packed Hessians in the state's."""
        states = self.state.encode(values, packed.scale, packed.sigma)
        self.state.set_gradient_maps(states, packed.gradient_maps)
        kernel = self.cost_kernel
        sums = np.empty((len(states), kernel.outputs))
        evaluate(kernel.address, kernel.table, packed.blocks, states, sums)
        return sums[:, 0] * packed.scale**2, sums[:, 1 + self.state.size :]

    def signal(self, values: Mapping[str, Any], gradient_maps: Array | None = None) -> Array:
        """(voxels, N) the signal at the shortest TE."""
        scale = np.full(len(values[S0.name]), self.state.common_scale or 1.0)
        return self._list(self._signal_kernel, values, scale, gradient_maps)[:, 0] * scale[:, None]

    def jacobian(
        self, values: Mapping[str, Any], scale: Array, gradient_maps: Array | None = None
    ) -> Array:
        """(voxels, size, N) its derivatives, in units of `scale`, by all that the solver moves."""
        return self._list(self._jacobian_kernel, values, scale, gradient_maps)

    def _list(
        self, kernel: Kernel, values: Mapping[str, Any], scale: Array, gradient_maps: Array | None
    ) -> Array:
        states = self.state.set_gradient_maps(self.state.encode(values, scale), gradient_maps)
        return list_outputs(kernel, self.layout, states)


def _normal_terms(
    cost: Expression, pull: Expression, curvature: Expression, jacobian: list[Expression]
) -> list[Expression]:
    weighted = [curvature * rate for rate in jacobian]
    hessian = [row * column for k, row in enumerate(weighted) for column in jacobian[: k + 1]]
    return [cost, *(pull * rate for rate in jacobian), *hessian]
