"""Sticks dispersed by a Watson distribution, as a series of even Legendre polynomials.

Convolution on the sphere multiplies Legendre coefficients, so the signal is

    Σ_l (2l + 1) · ⟨P_l⟩(ODI) · s_l(b·d) · P_l(cosθ),   s_l(x) = ∫₀¹ exp(−x t²) P_l(t) dt

The moments ⟨P_l⟩ of the Watson density exp(κ cos²θ), with κ = cot(π ODI / 2), come from a table of
cubics, whose knots crowd towards ODI = 0, where they change fastest.
"""

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from dwimaps.compiler.expression import Routine
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import shaped
from dwimaps.models.quantities import VoxelsB
from dwimaps.numerics.legendre import upper_nodes

_TERMS = 48
_ORDERS = 2 * np.arange(1, _TERMS + 1)
_INTERVALS = 128
_KNOTS = np.linspace(0, 1, _INTERVALS + 1) ** 2
_NEGLIGIBLE = 2e-5


def _quadrature() -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(96)
    return (nodes + 1) / 2, weights / 2


def _moments_and_slopes() -> tuple[Array, Array]:
    """(knots, terms) ⟨P_l⟩ and its derivative by ODI."""
    nodes, weights = _quadrature()
    kappa = 1 / np.tan(np.pi / 2 * _KNOTS[1:, None])
    angles = nodes * np.minimum(np.pi / 2, 8 / np.sqrt(kappa))
    sin2 = np.sin(angles) ** 2
    density = weights * np.sin(angles) * np.exp(-kappa * sin2)
    density /= density.sum(axis=1, keepdims=True)
    polynomials = legendre.legvander(np.cos(angles), _ORDERS[-1])[..., _ORDERS]
    centred = density * (sin2 - (density * sin2).sum(axis=1, keepdims=True))
    moments = np.einsum("kn,knl->kl", density, polynomials)
    slopes = np.einsum("kn,knl->kl", centred, polynomials) * np.pi / 2 * (1 + kappa**2)
    undispersed = -np.pi / 8 * _ORDERS * (_ORDERS + 1)
    return np.vstack([np.ones(_TERMS), moments]), np.vstack([undispersed, slopes])


def _hermite_table() -> Array:
    """(intervals, 4, terms) coefficients of each interval's cubic in ODI − knot."""
    values, slopes = _moments_and_slopes()
    width = np.diff(_KNOTS)[:, None]
    chord, left, right = np.diff(values, axis=0) / width, slopes[:-1], slopes[1:]
    square, cube = (3 * chord - 2 * left - right) / width, (left + right - 2 * chord) / width**2
    return np.ascontiguousarray(np.stack([values[:-1], left, square, cube], axis=1))


_TABLE = _hermite_table()


def _moments(inputs: Any, outputs: Any) -> None:
    interval = min(int(np.sqrt(inputs[0]) * _INTERVALS), _INTERVALS - 1) if inputs[0] > 0 else 0
    x = inputs[0] - _KNOTS[interval]
    for k in range(_TERMS):
        linear, square, cube = (
            _TABLE[interval, 1, k],
            _TABLE[interval, 2, k],
            _TABLE[interval, 3, k],
        )
        outputs[2 * k] = _TABLE[interval, 0, k] + x * (linear + x * (square + x * cube))
        outputs[2 * k + 1] = linear + x * (2 * square + 3 * x * cube)


watson_moments = Routine(_moments, results=_TERMS, differentiable=1)


def moments_at(odi: Array, terms: int) -> Array:
    """(voxels, terms) ⟨P₀⟩, ⟨P₂⟩, ⟨P₄⟩ … for (voxels,) ODI, as arrays rather than in a formula."""
    interval = np.minimum((np.sqrt(odi) * _INTERVALS).astype(int), _INTERVALS - 1)
    powers = (odi - _KNOTS[interval])[:, None] ** np.arange(4)
    moments = np.einsum("vp,vpl->vl", powers, _TABLE[:, :, : terms - 1][interval])
    return np.column_stack([np.ones(len(odi)), moments])


def dispersed_sticks(
    b: Array | VoxelsB, d: Array, shapes: Array, cos2: Any, moments: list[Any]
) -> Any:
    """The signal for (N,) values of b, d and the b-tensor's shape, with as many terms as it needs.

    `cos2` is that to the b-tensor's axis.
    """
    sticks = _voxels_sticks(b, d) if isinstance(b, VoxelsB) else _sticks(b * d, shapes)
    signal, previous, current = sticks[0], 0, 1
    for k in range(1, len(sticks)):
        previous, current = current, _two_orders_up(2 * (k - 1), cos2, previous, current)
        signal = signal + moments[k - 1] * (current * sticks[k])
    return signal


def _polynomials(nodes: Array, terms: int) -> Array:
    """(nodes, terms) (2l + 1) P_l, for l = 0, 2, 4 …"""
    orders = 2 * np.arange(terms)
    return legendre.legvander(nodes, orders[-1])[:, orders] * (2 * orders + 1)


def _sticks(attenuation: Array, shapes: Array) -> list[Any]:
    """(2l + 1) s_l at (N,) values of b·d, for each l that is not negligible."""
    nodes, weights = _quadrature()
    decays = np.exp(-attenuation[:, None] * shaped(nodes**2, shapes[:, None])) * weights
    sticks = np.einsum("nq,ql->ln", decays, _polynomials(nodes, _TERMS + 1))
    tails = np.cumsum(np.abs(sticks).max(axis=1)[::-1])[::-1]
    return list(sticks[: max(2, int(np.sum(tails > _NEGLIGIBLE)))])


def _voxels_sticks(b: VoxelsB, d: Array) -> list[Any]:
    """The same for linear encoding whose b differs between voxels, as integrals for the kernel."""
    terms = len(_sticks(np.array([b.max() * d.max()]), np.ones(1)))
    nodes, weights = upper_nodes(terms + 1)
    decays = [np.exp(b * (-d * node**2)) for node in nodes]
    return [
        sum(factor * decay for factor, decay in zip(column.tolist(), decays, strict=True))
        for column in _polynomials(nodes, terms).T * weights
    ]


def _two_orders_up(n: int, cos2: Any, previous: Any, current: Any) -> Any:
    """P_(n+2) from P_(n−2) and P_n, by applying Bonnet's recursion twice."""
    up = (n + 1) * (n + 2) / ((2 * n + 1) * (2 * n + 3))
    same = (2 * n * n + 2 * n - 1) / ((2 * n - 1) * (2 * n + 3))
    down = n * (n - 1) / ((2 * n - 1) * (2 * n + 1))
    return (cos2 * (1 / up) - same / up) * current - (down / up) * previous
