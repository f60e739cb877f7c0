"""The apparent diffusivity in an impermeable cylinder or sphere, for a Gaussian phase.

With x the roots of J₁′ and e = D (x/R)², van Gelderen et al. (1994) give

    D_cyl = 2D / (δ²(Δ − δ/3)) · Σ T / (e³ (x² − 1))
    T = 2eδ − 2 + 2 exp(−eδ) + 2 exp(−eΔ) − exp(−e(Δ − δ)) − exp(−e(Δ + δ))

in µm, ms and µm²/ms. As written T cancels badly, so with m = 1 − exp(−eδ) and
n = 1 − exp(−e(Δ − δ)) it is summed as [2(eδ − m) − m²] + m²n, the bracket by its series when small.
A sphere's D_sph has the roots of j₁′ for x, and x² − 2 for x² − 1 (Murday and Cotts 1968).
"""

import math
from typing import Any

import numpy as np

from dwimaps.compiler.expression import Routine
from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel

_ROOTS = 64


def _series(roots: Array, offset: int) -> Array:
    """(4, roots) x² and x² − offset; then, for when the exponentials have died, the rest of the
    sums of 1/(x⁴(x² − offset)) and 1/(x⁶(x² − offset))."""
    squared = roots**2
    tails = [np.cumsum((1 / (squared**power * (squared - offset)))[::-1])[::-1] for power in (2, 3)]
    return np.array([squared, squared - offset, *tails])


def _cylinder_roots() -> Array:
    """Those of J₁′, by Newton's method on Bessel's integral, as SciPy is slow to import."""
    angles = (np.arange(4 * _ROOTS) + 0.5) * np.pi / (4 * _ROOTS)
    x, sines = np.pi * (np.arange(1, _ROOTS + 1) - 0.25), np.sin(angles)
    x -= 7 / (8 * x)
    for _ in range(4):
        phases = angles - x[:, None] * sines
        x += (np.sin(phases) @ sines) / (np.cos(phases) @ sines**2)
    return x


def _sphere_roots() -> Array:
    """Those of j₁′, or of (x² − 2) sin x + 2x cos x, by Newton's method."""
    x = np.pi * np.arange(1, _ROOTS + 1) - 1 / np.arange(1, _ROOTS + 1)
    for _ in range(8):
        x -= ((x * x - 2) * np.sin(x) + 2 * x * np.cos(x)) / (x * x * np.cos(x))
    return x


_CYLINDER, _SPHERE = _series(_cylinder_roots(), 1), _series(_sphere_roots(), 2)
_DEAD = 28.0
_SERIES_BELOW = 0.02
_BISECTIONS = 48


@helper
def _risen(exponent: float) -> float:
    return 1.0 if exponent > _DEAD else -math.expm1(-exponent)


@helper
def _term(pulse: float, pause: float) -> tuple[float, float]:
    """T and e·dT/de, for pulse = eδ and pause = e(Δ − δ)."""
    m, n = _risen(pulse), _risen(pause)
    if pulse < _SERIES_BELOW:
        series = 2 / 3 - pulse * (1 / 2 - pulse * (7 / 30 - pulse * (1 / 12 - pulse * 31 / 1260)))
        bracket = pulse**3 * series
    else:
        bracket = 2 * (pulse - m) - m * m
    return bracket + m * m * n, 2 * pulse * m * (m + (1 - m) * n) + m * m * pause * (1 - n)


@helper
def _restriction(
    series: Array, rate: float, small_delta: float, big_delta: float
) -> tuple[float, float]:
    """D_cyl / D and its derivative by ln(rate), for rate = D/R²."""
    if not (rate > 0 and small_delta > 0):
        return 0.0, 0.0
    pulse, pause = rate * small_delta, rate * max(big_delta - small_delta, 0.0)
    total, change = 0.0, 0.0
    for k, squared in enumerate(series[0]):
        if pulse * squared > _DEAD and (pause == 0 or pause * squared > _DEAD):
            offset = 3.0 if pause == 0 else 2.0
            total += 2 * pulse * series[2, k] - offset * series[3, k]
            change += 2 * pulse * series[2, k]
            break
        term, slope = _term(pulse * squared, pause * squared)
        weight = 1 / (squared**3 * series[1, k])
        total += weight * term
        change += weight * slope
    scale = 2 / (pulse * pulse * rate * (big_delta - small_delta / 3))
    return scale * total, scale * (change - 3 * total)


@helper
def _with_derivatives(series: Array, inputs: Any, outputs: Any) -> None:
    radius, diffusivity = inputs[0], inputs[1]
    share, slope = _restriction(series, diffusivity / radius**2, inputs[2], inputs[3])
    outputs[0] = diffusivity * share
    outputs[1] = -2 * diffusivity * slope / radius
    outputs[2] = share + slope


def _in_cylinder(inputs: Any, outputs: Any) -> None:
    _with_derivatives(_CYLINDER, inputs, outputs)


def _in_sphere(inputs: Any, outputs: Any) -> None:
    _with_derivatives(_SPHERE, inputs, outputs)


_D_CYL = Routine(_in_cylinder, results=1, differentiable=2)
_D_SPH = Routine(_in_sphere, results=1, differentiable=2)


def d_cyl(radius: Any, diffusivity: Any, small_delta: Any, big_delta: Any) -> Any:
    """D_cyl within a formula."""
    return _D_CYL(radius, diffusivity, small_delta, big_delta)[0]


def d_sph(radius: Any, diffusivity: Any, small_delta: Any, big_delta: Any) -> Any:
    """D_sph within a formula."""
    return _D_SPH(radius, diffusivity, small_delta, big_delta)[0]


def d_cyl_of(radii: Array, diffusivities: Array, small_delta: float, big_delta: float) -> Array:
    """D_cyl for (voxels,) arrays."""
    across, (radii, diffusivities) = np.zeros(len(radii)), np.array([radii, diffusivities], float)
    _fill_d_cyl(radii, diffusivities, float(small_delta), float(big_delta), across)
    return across


@plain_kernel
def _fill_d_cyl(
    radii: Array, diffusivities: Array, small_delta: float, big_delta: float, across: Array
) -> None:
    for k in range(len(radii)):
        if radii[k] > 0:
            rate = diffusivities[k] / radii[k] ** 2
            across[k] = diffusivities[k] * _restriction(_CYLINDER, rate, small_delta, big_delta)[0]


def radius_for(across: Array, diffusivities: Array, timing: Array, largest: Array) -> Array:
    """The radius, at most `largest`, at which D_cyl is `across`, for one (δ, Δ)."""
    low, high = np.zeros_like(largest), largest
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = d_cyl_of(middle, diffusivities, *timing) > across
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low
