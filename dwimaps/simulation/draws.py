"""Random steps from a walker's key and the step's number, in arithmetic that vectorises.

A call to the maths library would stop LLVM from treating several walkers at once, so the sine,
cosine and logarithm are short series, good to 1e-9.
"""

import math

import numpy as np

from dwimaps.simulation.jit import helper

_PURPOSES = ("radii", "centres", "walkers", "noise", "morphology")
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(7, -1, -1))
_SINE = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(7, -1, -1)
)
_ARTANH = tuple(1 / (2 * k + 1) for k in range(7, -1, -1))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def random_stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """An independent generator for each use of one seed."""
    key = (_PURPOSES.index(purpose), *indices)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


@helper
def random_bits(key: np.uint64, counter: int) -> np.uint64:
    """The counter-th output of SplitMix64 (Steele, Lea and Flood 2014) seeded with `key`."""
    bits = key + np.uint64(counter) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIXERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * _MIXERS[1]
    return bits ^ (bits >> np.uint64(31))


@helper
def uniform_pair(key: np.uint64, counter: int) -> tuple[float, float]:
    """Two independent numbers, uniform on the open interval from −1/2 to 1/2."""
    bits = random_bits(key, counter)
    high, low = float(np.int32(bits >> np.uint64(32))), float(np.int32(bits))
    return (high + 0.5) * 2.0**-32, (low + 0.5) * 2.0**-32


@helper
def _series(c: tuple[float, ...], x: float) -> float:
    leading = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
    return (((leading * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@helper
def cos_sin(turns: float) -> tuple[float, float]:
    """The cosine and sine of an angle from −1/2 to 1/2 of a turn, by way of its half."""
    half_cos, half_sin = _series(_COSINE, turns * turns), turns * _series(_SINE, turns * turns)
    return 1 - 2 * half_sin * half_sin, 2 * half_sin * half_cos


@helper
def logarithm(x: float) -> float:
    """ln x for a positive x, from its binary exponent and a mantissa between √½ and √2."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = float(np.int64(bits - (exponent << 52)).view(np.float64))
    ratio = (mantissa - 1) / (mantissa + 1)
    return float(np.int32(exponent)) * math.log(2) + 2 * ratio * _series(_ARTANH, ratio * ratio)


@helper
def fixed_step(key: np.uint64, step: int) -> tuple[float, float, float]:
    """A step of length √6 in a uniform direction: that of unit diffusivity in unit time."""
    height, azimuth = uniform_pair(key, 2 * step)
    cosine, sine = cos_sin(azimuth)
    ring = math.sqrt(6 - 24 * height * height)
    return ring * cosine, ring * sine, math.sqrt(24) * height


@helper
def _gaussian_pair(key: np.uint64, counter: int) -> tuple[float, float]:
    size, azimuth = uniform_pair(key, counter)
    cosine, sine = cos_sin(azimuth)
    length = math.sqrt(-4 * logarithm(size + 0.5))
    return length * cosine, length * sine


@helper
def gaussian_step(key: np.uint64, step: int) -> tuple[float, float, float]:
    """A step with variance 2 along each axis, by Box and Muller's method."""
    x, y = _gaussian_pair(key, 2 * step)
    return x, y, _gaussian_pair(key, 2 * step + 1)[0]


@helper
def wall_draw(key: np.uint64, step: int, collision: int) -> float:
    """A number between 0 and 1 that decides whether a walker passes a wall."""
    return uniform_pair(random_bits(key, -1 - step), collision)[0] + 0.5
