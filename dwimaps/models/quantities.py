"""What a formula may ask about each volume, by naming it as an argument."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dwimaps.compiler.expression import Expression
from dwimaps.core.acquisition import Acquisition, is_linear, timing_groups
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import SPHERICAL, shaped

MEANINGS = {
    "b": "the b-value in ms/µm², which is s/mm² divided by 1000",
    "weighted": "0 on baselines and 1 elsewhere",
    "small_delta": "the pulse length δ in ms",
    "big_delta": "the pulse separation Δ in ms",
    "cos2": "cos²θ, for the angle θ between the gradient and the fibre",
    "sin2": "sin²θ",
    "cos2_perp1": "the squared cosine between the gradient and the first axis across the fibre",
}
NEED_TIMING = frozenset({"small_delta", "big_delta"})
NEED_AXIS = frozenset({"cos2", "sin2", "cos2_perp1"})
NEED_ROLL = frozenset({"cos2_perp1"})

_MOST_B_FACTOR = 2.0  # that of gradients 41% too strong, twice what real coils err by


class VoxelsB(Expression):
    """b where the gradients are not linear: the table's (N,) values, times a voxel's factors."""

    def __init__(self, nominal: Array, factors: Expression) -> None:
        super().__init__("multiply", nominal, factors)
        self._highest = _MOST_B_FACTOR * float(nominal.max())

    def max(self) -> float:
        """A bound on it, by which a formula can choose the length of a series."""
        return self._highest


def arguments_of(formula: Callable[..., Any]) -> tuple[str, ...]:
    """The names that a formula asks for."""
    return tuple(inspect.signature(formula).parameters)


def apply(formula: Callable[..., Any], quantities: Mapping[str, Any]) -> Any:
    """Call a formula with the quantities that it names."""
    return formula(**{name: quantities[name] for name in arguments_of(formula)})


def measurements(
    acquisition: Acquisition, axes: Sequence[Any] | None, gradient_map: Sequence[Any] | None = None
) -> dict[str, Any]:
    """The quantities of `MEANINGS`, with each squared cosine `shaped` by its volume's b-tensor.

    For a formula that spreads its fibres itself, "encoding_shape" and "encoding_cos2" are that
    shape and the plain squared cosine.

    Args:
        axes: the fibre's frame, as three triples of symbols.
        gradient_map: nine symbols, row by row, for the matrix A that turns each gradient g of the
            table into the A g that the voxel feels.
    """
    b = acquisition.bvals / 1000
    found: dict[str, Any] = {"b": b, "weighted": 1.0 - acquisition.baselines}
    shapes = found["encoding_shape"] = acquisition.b_delta
    groups = timing_groups(acquisition)
    first_of_group = np.unique(groups, return_index=True)[1][groups]
    for name in NEED_TIMING:
        if (times := getattr(acquisition, name)) is not None:
            found[name] = times[first_of_group]
    if acquisition.bvecs is None:
        if gradient_map is not None:
            found["b"] = VoxelsB(b, _dot(gradient_map, gradient_map) / 3)
        return found
    gradient, has_vector = list(acquisition.bvecs.T), acquisition.bvecs.any(axis=1)
    if axes is not None:
        # A baseline without a vector has no angle, so it counts as not weighted at all.
        found["b"] = b * (has_vector | (shapes == SPHERICAL))
    if gradient_map is not None and axes is not None and not is_linear(acquisition):
        return found | _felt_tensors(found["b"], shapes, gradient, axes, gradient_map)
    if gradient_map is not None:
        felt = [_dot(gradient_map[3 * row :][:3], gradient) for row in range(3)]
        factors = _dot(felt, felt) + (1.0 - has_vector)
        found["b"], shrink = VoxelsB(found["b"], factors), 1 / np.sqrt(factors)
        gradient = [component * shrink for component in felt]
    if axes is not None:
        plain = [_dot(axis, gradient) ** 2 for axis in axes[:2]]
        found |= _angles(*(shaped(x, shapes) for x in plain)) | {"encoding_cos2": plain[0]}
    return found


def _angles(cos2: Any, cos2_perp1: Any) -> dict[str, Any]:
    return {"cos2": cos2, "sin2": 1 - cos2, "cos2_perp1": cos2_perp1}


def _felt_tensors(
    b: Array, shapes: Array, gradient: list[Array], axes: Sequence[Any], gradient_map: Sequence[Any]
) -> dict[str, Any]:
    """b and the squared cosines, where a voxel feels A B Aᵀ for each of the table's b-tensors B."""

    def along(vector: Sequence[Any]) -> Any:
        return shapes * _dot(vector, gradient) ** 2 + (1 - shapes) / 3 * _dot(vector, vector)

    rows = [gradient_map[3 * row :][:3] for row in range(3)]
    factors = sum(map(along, rows)) + 1.0 * (b == 0)
    pulled = ([_dot(axis, column) for column in zip(*rows, strict=True)] for axis in axes[:2])
    return {"b": VoxelsB(b, factors), **_angles(*(along(axis) / factors for axis in pulled))}


def _dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return sum(x * y for x, y in zip(first, second, strict=True))
