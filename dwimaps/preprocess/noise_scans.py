"""Volumes without excitation, as acquired for NORDIC, that the table lists as baselines.

They may outnumber the true baselines, so each is held against the weighted volumes around it,
which a true baseline outshines.
"""

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array
from dwimaps.core.shells import label_rows
from dwimaps.numerics.quantiles import row_medians
from dwimaps.preprocess.regression import sound_rows, spread_evenly

_FEWEST_VOXELS, _MOST_VOXELS = 16, 2000
_DIM = 0.5  # of the brightest tissue
# Over the weighted volumes' level. Where those lie at the noise floor too, the second holds, but
# only for a volume that is `_FAINT` beside the brightest.
_DARKER, _NO_BRIGHTER, _FAINT = 0.7, 1.1, 0.2
_SAME_PICTURE = 0.25  # the interquartile range of ln(ratio); Rayleigh noise has 0.79


def find_noise_scans(table: Array, acquisition: Acquisition, series: Array) -> Array:
    """(N,) which baselines hold only noise.

    Args:
        table: (voxels, N) samples, before any correction of gain.
        acquisition: of its N volumes.
        series: (N,) a label for the file that each volume came from.
    """
    found, samples = np.zeros(len(acquisition), bool), _tissue_samples(table)
    if len(samples) < _FEWEST_VOXELS:
        return found
    levels, echoes = row_medians(samples.T), echo_groups(acquisition)
    groups = label_rows(series, echoes)
    for volume in np.flatnonzero(acquisition.baselines).tolist():
        like = groups == groups[volume]
        if is_alone := acquisition.baselines[like].all():
            like = echoes == echoes[volume]
        brightest = np.flatnonzero(like)[levels[like].argmax()]
        is_faint = levels[volume] < _FAINT * levels[brightest]
        weighted = _level_around(volume, like, levels, acquisition)
        if levels[volume] < (_NO_BRIGHTER if is_faint else _DARKER) * weighted:
            # A baseline that is merely dim, or a series of another gain, still shows the anatomy.
            may_be_dim = is_alone or not is_faint
            found[volume] = not (may_be_dim and _shows_same_picture(samples, volume, brightest))
    return found


def _tissue_samples(table: Array) -> Array:
    """The sizes of the samples in the brighter voxels of an even sample; 0 where one is missing."""
    samples = table[spread_evenly(np.arange(len(table)), _MOST_VOXELS)]
    samples = np.abs(samples[sound_rows(samples)], dtype=np.float64)
    samples[~np.isfinite(samples)] = 0
    means = samples.mean(axis=1)
    return samples[means > _DIM * np.quantile(means, 0.95)] if len(means) else samples


def _level_around(volume: int, like: Array, levels: Array, acquisition: Acquisition) -> float:
    """Of the brighter weighted volumes just before it or just after, whichever are dimmer.

    One of the two sides belongs to its own run, and so has its gain.
    """
    members = np.flatnonzero(like)
    sides = []
    for side in (members[members < volume][::-1], members[members > volume]):
        is_weighted = ~acquisition.baselines[side]
        if is_weighted.any():
            first = is_weighted.argmax()
            stretch = side[first:][np.logical_and.accumulate(is_weighted[first:])]
            sides.append(float(np.quantile(levels[stretch], 0.75, method="lower")))
    return min(sides, default=0.0)


def _shows_same_picture(samples: Array, volume: int, other: int) -> bool:
    pairs = samples[:, [volume, other]]
    pairs = pairs[(pairs > 0).all(axis=1)]
    if 2 * len(pairs) < len(samples):
        return False
    low, high = np.quantile(np.log(pairs[:, 0] / pairs[:, 1]), [0.25, 0.75])
    return bool(high - low < _SAME_PICTURE)
