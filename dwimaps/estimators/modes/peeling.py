"""The paper's successive fit: peel off the modes R, H, UI and F by Theil–Sen lines.

The paper gives no ranges of b, so these are ours. Each mode is fitted where the faster ones have
faded and it stands clear of the noise. The hindered mode has not died out even at the highest b,
so the first two steps are repeated, each on what the other leaves.
"""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, kernel
from dwimaps.models.mad import ALPHA_BOUNDS, D_RESTRICTED, DF_BOUNDS, DH_BOUNDS

FLOW_B = 0.2  # ms/µm²
NAMES = ("S0", "fF", "fUI", "fR", "DF", "DH", "alphaH")

UNIMPEDED_B = 0.7
_CLEAR_OF_NOISE = 2.0
_REPEATS = 6
_LEAST_POINTS = 3


@kernel
def peel_all(b: Array, signal: Array, noise: Array, with_flow: bool, dui: float) -> Array:
    """(voxels, 7) values of `NAMES`, NaN where they fail, from (voxels, shells) signals at rising
    b in ms/µm². `noise` holds the standard deviation of each, and `dui` is DUI in µm²/ms."""
    found = np.full((len(signal), len(NAMES)), np.nan)
    for voxel in range(len(signal)):
        kept = np.flatnonzero(np.isfinite(signal[voxel]))
        # Without a low b, nothing shows the fast modes or S0.
        if (
            len(kept) >= 2 * _LEAST_POINTS
            and signal[voxel, kept[0]] > 0
            and b[kept[0]] <= UNIMPEDED_B
        ):
            peeled = _peel(b[kept], signal[voxel][kept], noise[voxel][kept], with_flow, dui)
            for k in range(len(NAMES)):
                found[voxel, k] = peeled[k]
    return found


@kernel
def _peel(b: Array, signal: Array, noise: Array, with_flow: bool, dui: float) -> tuple[float, ...]:
    count = len(b)
    slow_from = min(_first_above(b, UNIMPEDED_B), count - _LEAST_POINTS - 1)
    tail_from = min(_first_above(b, b[-1] / 2), count - _LEAST_POINTS)
    restricted, hindered, diffusivity, alpha = 0.0, 0.0, 1.0, 1.0
    rest = np.empty(count)
    for _ in range(_REPEATS):
        shape = _stretched(b, diffusivity, alpha)
        restricted = max(_line(shape[tail_from:], signal[tail_from:])[1], 0.0)
        for k in range(count):
            rest[k] = signal[k] - restricted * np.exp(-b[k] * D_RESTRICTED)
        until = _end_of_clear(rest, noise, slow_from, count)
        start = max(min(slow_from, until - _LEAST_POINTS), 1)
        hindered, diffusivity, alpha = _hindered(b[start:until], rest[start:until], alpha)
    hindered = min(hindered, max(rest[0], 0.0))
    shape = _stretched(b, diffusivity, alpha)
    for k in range(count):
        rest[k] -= hindered * shape[k]
    flow_until = _first_above(b, FLOW_B) if with_flow else 0
    unimpeded = _unimpeded(b, rest, min(flow_until, slow_from - 1), slow_from, dui)
    for k in range(count):
        rest[k] -= unimpeded * np.exp(-b[k] * dui)
    flow, pseudo = _flow(b, rest, noise, flow_until)
    total = flow + unimpeded + hindered + restricted
    return total, flow / total, unimpeded / total, restricted / total, pseudo, diffusivity, alpha


@kernel
def _hindered(b: Array, rest: Array, alpha: float) -> tuple[float, float, float]:
    """The amplitude from ln S against b^α, then DH and α from ln(−ln S/amplitude) against ln b."""
    x, y = np.empty(len(b)), np.empty(len(b))
    for k in range(len(b)):
        x[k], y[k] = b[k] ** alpha, np.log(rest[k])
    log_amplitude = _line(x, y)[1]
    for k in range(len(b)):
        x[k], y[k] = np.log(b[k]), np.log(log_amplitude - y[k])
    slope = _line(x, y)[0]
    if np.isnan(slope):
        return 0.0, DH_BOUNDS[1], 1.0
    alpha = min(max(slope, ALPHA_BOUNDS[0]), ALPHA_BOUNDS[1])
    diffusivity = np.exp(_intercept(x, y, alpha) / alpha)
    return np.exp(log_amplitude), min(max(diffusivity, DH_BOUNDS[0]), DH_BOUNDS[1]), alpha


@kernel
def _unimpeded(b: Array, rest: Array, start: int, stop: int, dui: float) -> float:
    amplitudes = np.empty(max(stop - start, 1))
    for k in range(len(amplitudes)):
        amplitudes[k] = rest[start + k] * np.exp(b[start + k] * dui)
    return max(_median(amplitudes), 0.0)


@kernel
def _flow(b: Array, rest: Array, noise: Array, stop: int) -> tuple[float, float]:
    """A flow mode that is gone by the second b is given the fastest rate allowed."""
    if stop == 0 or rest[0] <= 0:
        return 0.0, DF_BOUNDS[1]
    logs = np.empty(_end_of_clear(rest, noise, 0, stop))
    for k in range(len(logs)):
        logs[k] = np.log(rest[k])
    slope = _line(b[: len(logs)], logs)[0]
    if np.isnan(slope):
        return rest[0], DF_BOUNDS[1]
    pseudo = min(max(-slope, DF_BOUNDS[0]), DF_BOUNDS[1])
    return np.exp(_intercept(b[: len(logs)], logs, -pseudo)), pseudo


@kernel
def _stretched(b: Array, diffusivity: float, alpha: float) -> Array:
    shape = np.empty(len(b))
    for k in range(len(b)):
        shape[k] = np.exp(-((b[k] * diffusivity) ** alpha))
    return shape


@helper
def _first_above(b: Array, limit: float) -> int:
    k = 0
    while k < len(b) and b[k] <= limit:
        k += 1
    return k


@helper
def _end_of_clear(rest: Array, noise: Array, start: int, stop: int) -> int:
    """One past the last point before two in a row sink into the noise."""
    end = start
    for k in range(start, stop):
        if rest[k] > _CLEAR_OF_NOISE * noise[k]:
            end = k + 1
        elif k > end:
            break
    return end


@kernel
def _line(x: Array, y: Array) -> tuple[float, float]:
    """Theil–Sen: the median of the slopes between pairs, and the intercept that goes with it."""
    slopes = np.empty(len(x) * (len(x) - 1) // 2)
    for j in range(len(x)):
        for k in range(j):
            slopes[j * (j - 1) // 2 + k] = (y[j] - y[k]) / (x[j] - x[k])
    slope = _median(slopes)
    return slope, _intercept(x, y, slope)


@kernel
def _intercept(x: Array, y: Array, slope: float) -> float:
    offsets = np.empty(len(x))
    for k in range(len(x)):
        offsets[k] = y[k] - slope * x[k]
    return _median(offsets)


@helper
def _median(values: Array) -> float:
    """Of the finite values, which it reorders; NaN if there are none."""
    count = 0
    for value in values:
        if np.isfinite(value):
            values[count] = value
            count += 1
    if count == 0:
        return np.nan
    # numba's own median takes seconds to compile.
    upper = _ranked(values[:count], count // 2)
    return upper if count % 2 else (upper + _ranked(values[: count // 2], count // 2 - 1)) / 2


@helper
def _ranked(values: Array, rank: int) -> float:
    """The value of this rank from 0, with the smaller ones put before it (Hoare's selection)."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, low, high = values[rank], first, last
        while low <= high:
            while values[low] < pivot:
                low += 1
            while values[high] > pivot:
                high -= 1
            if low <= high:
                values[low], values[high] = values[high], values[low]
                low, high = low + 1, high - 1
        first, last = low if high < rank else first, high if rank < low else last
    return values[rank]
