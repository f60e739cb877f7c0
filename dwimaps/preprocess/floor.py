"""What a scan shows of its noise floor, the mean of a sample that has no signal.

Free water has no signal left at high b, and nor have coherent fibres along their axis. Such samples
are picked by their voxel's decay at low b, so that their own noise has no part in the choice. The
background is not used: it may be masked, or quieter than the head.
"""

import math
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array
from dwimaps.numerics.monomials import tensor_weights
from dwimaps.preprocess.gaps import lost_volumes

_LOW_B, _HIGHEST_LOW_B = 0.8, 1.6  # ms/µm², where free water still has some signal
_WATER, _COLD_WATER, _FIXED_TISSUE = 2.3, 1.7, 0.4  # µm²/ms
_CORE_SHARE = 0.5
_SILENT = 5.0  # b·D, beyond which a Gaussian signal is all but gone
_LEFT_OVER = (0.2, 0.35)  # the most signal that may be left, over the floor
_FAINTEST_SHARE = 0.02
_ENOUGH_SAMPLES, _FEWEST_SAMPLES, _FEWEST_VOXELS = 400, 100, 5
# Over each of these ranges, belief that samples lie at the floor fades from 1 to 0. A threshold
# would give like scans unlike floors. First, how far their mean rises at a lower b.
_RISE_IN_WATER, _RISE_ALONG_FIBRES = (1.16, 1.3), (1.08, 1.16)
# Then their scatter over that of bright samples, which at the floor is 0.65 to 0.71.
_SCATTER_IN_WATER, _SCATTER_ALONG_FIBRES = (0.82, 0.95), (0.75, 0.82)
_MANY_NEGATIVE, _FEW_NEGATIVE, _FEWEST_NEGATIVES = 0.12, 0.003, 10


class FaintestSamples(NamedTuple):
    """The samples of a scan that have the least signal.

    Attributes:
        mean: which the floor cannot exceed.
        place: where they are, in words.
        voxels: the rows of the table that they lie in.
        levelness: from 0 to 1, the belief that the mean has stopped falling with b.
        quietness: likewise, that they scatter as little as magnitudes without signal do.
        is_real_valued: whether as many are negative as Gaussian noise would make them.
    """

    mean: float
    place: str
    voxels: Array
    levelness: float
    quietness: float
    is_real_valued: bool


WATER, FIBRES = "free water at high b", "the faintest samples"


def faintest_samples(
    table: Array, acquisition: Acquisition, scatter: float
) -> FaintestSamples | None:
    """From (voxels, N) samples whose bright ones have this scatter. None where they are too few."""
    if (lost := lost_volumes(table)).any() and not lost.all():
        table, acquisition = table[:, ~lost], acquisition[~lost]
    b, weighted = acquisition.bvals / 1000, ~acquisition.baselines
    reference = acquisition.baselines & (echo_groups(acquisition) == 0)
    if not reference.any():
        reference = b == b.min()
    usable = np.flatnonzero(np.isfinite(table).all(axis=1))
    table = table[usable].astype(np.float64)
    level = table[:, reference].mean(axis=1)
    # Without a mask there may be air, which would pass for a voxel of no signal.
    inside = level > max(3 * scatter, 0.15 * np.quantile(level, 0.9) if len(level) else 0)
    if (
        inside.sum() < _FEWEST_VOXELS
        or inside.sum() * np.sum(weighted & ~reference) < _ENOUGH_SAMPLES
    ):
        return None
    table, level = table[inside], level[inside]
    found = _in_water(table, level, acquisition, scatter)
    found = found or _along_fibres(table, level, acquisition, reference, scatter)
    return found._replace(voxels=usable[inside][found.voxels])


def _in_water(
    table: Array, level: Array, acquisition: Acquisition, scatter: float
) -> FaintestSamples | None:
    shells = [shell for shell in acquisition.shells if shell.b > 300]
    low = min(shells, key=lambda shell: abs(np.log(shell.b / 1000 / _LOW_B)), default=None)
    b = acquisition.bvals / 1000
    if low is None or low.b / 1000 > _HIGHEST_LOW_B or b.max() * _WATER < 0.9 * _SILENT:
        return None
    highest = b >= 0.7 * b.max()
    at_low, at_high = table[:, low.volumes].mean(axis=1), table[:, highest].mean(axis=1)
    with np.errstate(all="ignore"):
        apparent = -np.log(np.maximum(at_low / level, 1e-3)) * 1000 / low.b
        # A high floor holds up the signal at the low b too.
        above = np.sqrt(np.maximum(at_low**2 - np.maximum(at_high, 0) ** 2, 0))
        diffusivity = -np.log(np.maximum(above / level, 1e-3)) * 1000 / low.b
    least = _COLD_WATER if np.median(apparent) < _FIXED_TISSUE else _WATER
    water = np.flatnonzero((diffusivity > least) & (apparent > 0.6 * least))
    wanted = max(_CORE_SHARE * len(water), _ENOUGH_SAMPLES / highest.sum(), _FEWEST_VOXELS)
    # Tissue at the water's edge raises a voxel, and ringing may lower it. Pure voxels agree.
    water = water[_closest_together(at_high[water], int(wanted))]
    if len(water) < _FEWEST_VOXELS or len(water) * highest.sum() < _FEWEST_SAMPLES:
        return None
    decay = b * min(float(np.median(diffusivity[water])), 3.0)
    samples, lower = table[np.ix_(water, highest)], ~highest & (decay > _SILENT)
    mean = float(np.median(samples.mean(axis=1)))
    left_over = np.median(level[water]) * np.exp(-decay[highest]).mean()
    levelness = _belief(left_over / mean, _LEFT_OVER) if mean > 0 else 0.0
    if levelness and lower.any():
        earlier = float(np.median(table[np.ix_(water, lower)].mean(axis=1)))
        levelness *= _belief(
            _rise(mean, earlier, scatter, len(water) * lower.sum()), _RISE_IN_WATER
        )
    spread = np.sqrt(samples.var(axis=1, ddof=1).mean()) if highest.sum() > 1 else samples.std()
    quietness = _belief(spread / scatter, _SCATTER_IN_WATER)
    return FaintestSamples(mean, WATER, water, levelness, quietness, _is_real(samples, scatter))


def _along_fibres(
    table: Array, level: Array, acquisition: Acquisition, reference: Array, scatter: float
) -> FaintestSamples:
    """The samples of which each voxel's tensor leaves the least."""
    b, weighted = acquisition.bvals / 1000, ~acquisition.baselines & ~reference
    low = weighted & (b <= max(b.max() / 2, b[weighted].min() * 1.2))
    high = weighted & ~low if (weighted & ~low).any() else weighted
    design = b[:, None]
    if acquisition.bvecs is not None:
        tensor = design * tensor_weights(acquisition)
        design = tensor if np.linalg.matrix_rank(tensor[low], 1e-3 * b[low].max()) == 6 else design
    # The lower b count for more, as they lie further from the floor.
    weights = 1 / np.maximum(b[low], 0.3) ** 1.5
    decays = -np.log(np.maximum(table[:, low], scatter / 2) / level[:, None])
    decay = (decays * weights) @ np.linalg.pinv(design[low] * weights[:, None]).T @ design[high].T
    # The fastest decays of all are those of ringing at the edge of water.
    is_tissue = (decay / b[high]).mean(axis=1) < _COLD_WATER
    rows = np.flatnonzero(is_tissue | (is_tissue.mean() <= 0.5))
    table, decay = table[rows], decay[rows]
    samples, decay = table[:, high].ravel(), decay.ravel()
    count = int(min(max(_FAINTEST_SHARE * len(decay), _ENOUGH_SAMPLES), (len(decay) - 1) // 3))
    order = np.argpartition(-decay, [count, 3 * count])
    faintest, following = samples[order[:count]], samples[order[count : 3 * count]]
    mean = float(faintest.mean())
    is_silent = count >= _FEWEST_SAMPLES and decay[order[count]] > _SILENT
    rise = _rise(mean, float(following.mean()), scatter, count)
    levelness = _belief(rise, _RISE_ALONG_FIBRES) if is_silent else 0.0
    quietness = _belief(faintest.std() / scatter, _SCATTER_ALONG_FIBRES)
    voxels = rows[order[:count] // high.sum()]
    return FaintestSamples(mean, FIBRES, voxels, levelness, quietness, _is_real(faintest, scatter))


def _closest_together(values: Array, count: int) -> Array:
    """The indices of the `count` values that span the least."""
    order = np.argsort(values, kind="stable")
    if count >= len(values):
        return order
    first = int(np.argmin(values[order[count - 1 :]] - values[order[: len(order) - count + 1]]))
    return order[first : first + count]


def _rise(mean: float, earlier: float, scatter: float, count: int) -> float:
    """The earlier mean of `count` samples over the later, less what chance could add."""
    return float((earlier - 2 * scatter / np.sqrt(count)) / mean) if mean > 0 else np.inf


def _belief(value: float, fading: tuple[float, float]) -> float:
    return float(np.interp(value, fading, (1, 0)))


def _is_real(samples: Array, scatter: float) -> bool:
    """Interpolation takes a few magnitudes below 0, but far fewer than Gaussian noise would."""
    negatives, expected = np.sum(samples < 0), math.erfc(samples.mean() / scatter / 2**0.5) / 2
    share = negatives / samples.size
    is_gaussian = expected > _FEW_NEGATIVE and expected / 2 < share
    return bool(negatives >= _FEWEST_NEGATIVES and (share > _MANY_NEGATIVE or is_gaussian))
