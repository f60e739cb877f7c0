"""What Rician noise does to a magnitude: to its mean, its variance and the mean of its log."""

import math
from functools import cache

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper

RAYLEIGH_MEAN = float(np.sqrt(np.pi / 2))  # the floor of a magnitude, over σ

_LOWEST_LOG_SNR = -8.0
_HIGHEST_LOG_SNR = 2.5
_STEPS_PER_UNIT = 128
_HIGH_SNR = 40.0
_SMOOTHNESS = 1.0  # Less would remove a little more bias, for much more noise.


@cache
def log_bias_table() -> Array:
    """E[ln M] − ln S = E₁(S²/2σ²) / 2, at even steps of ln(S/σ), for `log_bias`."""
    from scipy.special import exp1

    log_snr = np.arange(_LOWEST_LOG_SNR, _HIGHEST_LOG_SNR + 0.1, 1 / _STEPS_PER_UNIT)
    return exp1(np.exp(2 * log_snr) / 2) / 2


@helper
def log_bias(table: Array, log_snr: float) -> float:
    """How far the mean of ln M lies above ln S."""
    if not log_snr < _HIGHEST_LOG_SNR:
        return 0.0
    if log_snr < _LOWEST_LOG_SNR:
        return table[0] + _LOWEST_LOG_SNR - log_snr
    place = (log_snr - _LOWEST_LOG_SNR) * _STEPS_PER_UNIT
    index = int(place)
    return table[index] + (place - index) * (table[index + 1] - table[index])


@helper
def rician_mean(snr: float) -> float:
    """The mean magnitude over σ, for a signal of `snr` σ. A rational fit, good to 0.001."""
    x = snr * snr
    excess = (1 + 0.0509 * x) / (1 + x * (0.4123 + 0.0955 * x))
    return np.sqrt(x + 1 + (RAYLEIGH_MEAN**2 - 1) * excess)


def without_floor(means: Array, sigma: Array) -> Array:
    """The signal S whose Rician mean is `means`; 0 for a mean at or under the floor σ√(π/2).

    The arguments broadcast, and are in one unit.
    """
    observed = means / sigma
    snr, expected = _mean_table()
    # Squares are nearly linear in each other, at the floor and far above it.
    squared = np.interp(observed**2, expected**2, snr**2)
    return sigma * np.sqrt(np.where(observed > _HIGH_SNR, observed**2 - 1, squared))


def unbiased_signal(magnitudes: Array, sigma: Array) -> Array:
    """For each noisy magnitude, a value whose expectation is nearly its signal, down to 0.

    Single values may be negative. Unlike `without_floor`, it suits means of unlike signals.
    The arguments broadcast, and are in one unit.
    """
    known, corrections = _corrections()
    snr = magnitudes / sigma
    far = -0.5 / np.maximum(snr, known[-1])
    return sigma * (snr + np.where(snr > known[-1], far, np.interp(snr, known, corrections)))


@cache
def _corrections() -> tuple[Array, Array]:
    """Magnitudes over σ, and the smooth correction that leaves the least bias at any signal."""
    from scipy.special import i0e

    snr, signal = np.linspace(0, 14, 141), np.linspace(0, 3, 80)[:, None] ** 2
    chances = snr * np.exp(-((snr - signal) ** 2) / 2) * i0e(snr * signal)
    chances /= chances.sum(axis=1, keepdims=True)
    slopes = np.diff(np.eye(len(snr)), axis=0)
    normal = chances.T @ chances + _SMOOTHNESS * slopes.T @ slopes
    corrections = np.linalg.solve(normal, chances.T @ (signal[:, 0] - chances @ snr))
    return snr[snr <= 7], corrections[snr <= 7]


def floor_of_coils(coils: Array | float) -> Array:
    """The floor over σ of the root sum of squares of so many channels: √2 Γ(L + ½) / Γ(L)."""
    log_gamma = np.vectorize(math.lgamma, otypes=[float])
    return np.sqrt(2) * np.exp(log_gamma(coils + 0.5) - log_gamma(coils))


def coils_for(floor: float) -> float:
    """The inverse of `floor_of_coils`, from 1 to 128."""
    coils = np.geomspace(1, 128, 200)
    return float(np.interp(floor, floor_of_coils(coils), coils))


def as_rician(means: Array, floor: Array, coils: float) -> Array:
    """From the mean of a sum of squares over coils to the Rician mean of the same signal and floor.

    The former is the floor times ₁F₁(−½; L; −S²/2σ²) (Constantinides et al., MRM 1997). Both rise
    as S² from the floor, so the line between them carries on smoothly below it.
    """
    signal = np.linspace(0, 12, 241)  # over the floor
    known, wanted = (_mean_over_floor(signal, count) for count in (coils, 1))
    below = (wanted[1] - known[1]) / (known[1] - 1)
    changes = np.interp(means / floor, np.append(0, known), np.append(-below, wanted - known))
    return (means + floor * changes).astype(means.dtype)


def _mean_over_floor(signal: Array, coils: float) -> Array:
    """That ₁F₁, for signals over the floor from 0. SciPy's is not finite for some counts of coils.

    A root is √y = ∫ (1 − exp(−t y)) t^(−3/2) dt / 2√π, and the mean of exp(−t y) is known.
    """
    t, power = np.exp(np.arange(-50, 40, 0.5)), (signal[:, None] * floor_of_coils(coils)) ** 2 / 2
    means = -np.expm1(-coils * np.log1p(t) - power * t / (1 + t)) @ t**-0.5
    return means / means[0]


def variance_share(mean: Array, sigma: float) -> Array:
    """The variance of Rician samples with this `mean`, over σ²: 0.43 at the floor, rising to 1.

    It is ξ of Koay and Basser (J Magn Reson 2006), looked up by the mean instead of the signal.
    """
    snr, means = _mean_table()
    return np.interp(mean / sigma, means, 2 + snr**2 - means**2, right=1.0)


@cache
def _mean_table() -> tuple[Array, Array]:
    """Signals over σ, and their Rician means: √(π/2) e⁻ˣ [(1 + 2x) I₀(x) + 2x I₁(x)], x = S²/4σ².

    Bessel's integrals over an angle give those to the last digits, and spare importing SciPy.
    """
    snr, cosines = np.linspace(0, _HIGH_SNR, 2001), np.polynomial.chebyshev.chebpts1(96)
    x = snr[:, None] ** 2 / 4
    terms = (1 + 2 * x * (1 + cosines)) * np.exp(np.maximum(x * (cosines - 1), -100))
    return snr, RAYLEIGH_MEAN * terms.mean(axis=1)
