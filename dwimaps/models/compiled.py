"""A formula as machine code, to evaluate for many voxels."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from dwimaps.compiler.calling import call_kernel
from dwimaps.compiler.expression import Expression, lift
from dwimaps.compiler.kernel import SAMPLE_ROWS, Kernel, listing_kernel
from dwimaps.compiler.layout import LANES, Layout
from dwimaps.core.acquisition import Acquisition, timing_groups
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.jit import plain_kernel
from dwimaps.core.parameter import Parameter
from dwimaps.models.model import S0
from dwimaps.models.quantities import VoxelsB, measurements
from dwimaps.models.requirements import Requirements
from dwimaps.numerics.frames import FRAME

# A formula may divide by a parameter that is fitted as a power, such as a radius of 0.
_NEARLY_ZERO = 1e-9


class Formula(Protocol):
    """What is needed of a model to compile it."""

    name: str
    parameters: tuple[Parameter, ...]
    requirements: Requirements

    @property
    def has_axis(self) -> bool: ...

    def attenuation(self, named: Mapping[str, Any]) -> Any: ...


class CompiledFormula:
    """A model's S/S0 on one acquisition, with these values of its constants. It can be pickled.

    With `deviates`, each voxel has gradients of its own.
    """

    def __init__(
        self,
        model: Formula,
        acquisition: Acquisition,
        constants: Mapping[str, float],
        deviates: bool = False,
    ) -> None:
        self._parameters = [p for p in model.parameters if not p.constant and p.name != S0.name]
        self._has_axis = model.has_axis
        self._layout = layout_for(model, acquisition)
        count = len(self._parameters)
        slots = [Expression("state", detail=slot) for slot in range(count + 18)]
        axes = [slots[count + 3 * k :][:3] for k in range(3)] if model.has_axis else None
        gradient_map = slots[count + 9 * model.has_axis :][:9] if deviates else None
        named = measurements(acquisition, axes, gradient_map)
        named |= {parameter.name: slots[k] for k, parameter in enumerate(self._parameters)}
        named |= {name: np.full(len(acquisition), value) for name, value in constants.items()}
        self.kernel = listing_kernel(self._layout, [recorded(model, named)])

    def __call__(self, values: Mapping[str, Array], gradient_maps: Array | None = None) -> Array:
        """(voxels, N) from (voxels,) parameters and, with an axis, (voxels, 3, 3) frames.

        `gradient_maps` are the (voxels, 3, 3) matrices I + L, if it was made with `deviates`.
        """
        columns = [
            values[p.name] if p.power == 1 else np.maximum(values[p.name], _NEARLY_ZERO)
            for p in self._parameters
        ]
        if self._has_axis:
            columns.append(values[FRAME].reshape(-1, 9))
        if gradient_maps is not None:
            columns.append(gradient_maps.reshape(-1, 9))
        states = np.ascontiguousarray(np.column_stack(columns), np.float64)
        return list_outputs(self.kernel, self._layout, states)[:, 0]


class NeedsTableError(InputError):
    """A formula uses b in a way that only an array allows, so b cannot differ between voxels."""


def recorded(model: Formula, named: Mapping[str, Any]) -> Expression:
    """S/S0 as an expression, from all parameters and quantities."""
    try:
        return lift(model.attenuation(named))
    except (InputError, TypeError, AttributeError) as error:
        if not isinstance(named["b"], VoxelsB):
            raise
        raise NeedsTableError(
            f"Least squares cannot fit {model.name} with --grad-dev. b then differs between "
            f"voxels, so a formula may do to it only what it may do to a parameter ({error}). "
            "Rewrite the formula so, or use --method posterior."
        ) from None


def layout_for(model: Formula, acquisition: Acquisition) -> Layout:
    """The volumes grouped by pulse timing, if the model depends on it."""
    if model.requirements.diffusion_times:
        return Layout(timing_groups(acquisition))
    return Layout(np.zeros(len(acquisition)))


def list_outputs(listing: Kernel, layout: Layout, states: Array) -> Array:
    """(voxels, outputs, N) what a listing kernel gives for each of the states."""
    blocks = len(layout.volumes)
    out = np.empty((len(states), blocks * listing.outputs * LANES))
    no_samples = np.zeros((1, blocks * SAMPLE_ROWS * LANES))
    evaluate(listing.address, listing.table, no_samples, states, out)
    block, lane = np.divmod(layout.slots, LANES)
    return out[:, (block * listing.outputs + np.arange(listing.outputs)[:, None]) * LANES + lane]


@plain_kernel
def evaluate(address: int, table: Array, samples: Array, states: Array, out: Array) -> None:
    """Call a kernel for (voxels, slots) states, into (voxels, outputs) `out`.

    `samples` have a row for each voxel, or one row for all.
    """
    for row in range(len(states)):
        call_kernel(address, states[row], samples[min(row, len(samples) - 1)], table, out[row])
