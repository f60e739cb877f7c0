"""The baselines' mean signal through a scan, from which gain and drift are read."""

from dataclasses import dataclass, replace

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array
from dwimaps.preprocess.regression import sound_rows, spread_evenly

_SAMPLES, _DECAY_VOXELS = 200_000, 2000
_FEWEST_FREEDOM = 6
_SAME_B = 15.0  # s/mm², over which tissue loses about 1%


@dataclass(frozen=True, eq=False)
class Baselines:
    """The B baselines that have signal.

    Attributes:
        volumes: (B,) their columns in the table.
        means: (B,) their mean over the same voxels in the image's unit, as if all had one b.
        echoes: (B,) a label for each one's TE.
        error: the relative standard error of a mean, from the voxels' noise; NaN if they are few.
    """

    volumes: Array
    means: Array
    echoes: Array
    error: float

    def scaled(self, factors: Array) -> "Baselines":
        """As they would be with the table multiplied by (N,) factors."""
        return replace(self, means=self.means * factors[self.volumes])


def measure_baselines(table: Array, acquisition: Acquisition) -> Baselines:
    """From an even sample of the (voxels, volumes) table's rows."""
    volumes = np.flatnonzero(acquisition.baselines)
    rows = spread_evenly(np.arange(len(table)), _SAMPLES // max(len(volumes), 1))
    samples = table[np.ix_(rows, volumes)].astype(np.float64)
    is_sound = sound_rows(samples)
    samples, sound = samples[is_sound], rows[is_sound]
    usable = np.isfinite(samples).all(axis=0)
    usable[usable] = samples[:, usable].sum(axis=0) > 0
    samples, volumes = samples[:, usable], volumes[usable]
    means = samples.sum(axis=0) / max(len(samples), 1)
    error, b = _error(samples, means), acquisition.bvals[volumes]
    if len(b) and np.ptp(b) > _SAME_B:
        rate = _diffusivity(table[spread_evenly(sound, _DECAY_VOXELS)], acquisition, volumes)
        means *= np.exp((b - b.min()) * rate)
    return Baselines(volumes, means, echo_groups(acquisition)[volumes], error)


def _diffusivity(samples: Array, acquisition: Acquisition, volumes: Array) -> float:
    """In mm²/s, how the mean of (voxels, N) samples falls from the baselines to the next shell.

    Each volume is held against the last baseline before it, which most likely has its gain.
    """
    b, echoes = acquisition.bvals, echo_groups(acquisition)
    shell = next(shell.volumes for shell in acquisition.shells if not shell.is_baseline)
    before = volumes[np.maximum(np.searchsorted(volumes, shell) - 1, 0)]
    with np.errstate(all="ignore"):
        means = samples.mean(axis=0, dtype=np.float64)
        rates = np.log(means[before] / means[shell]) / (b[shell] - b[before])
    rates = rates[np.isfinite(rates) & (echoes[shell] == echoes[before])]
    return max(float(np.median(rates)), 0.0) if len(rates) else 0.0


def _error(samples: Array, means: Array) -> float:
    voxels, count = samples.shape
    if max(voxels - 1, 0) * (count - 1) < _FEWEST_FREEDOM:
        return np.nan
    relative = samples / means
    squares = ((relative - relative.mean(axis=1, keepdims=True)) ** 2).sum()
    return float(np.sqrt(squares / ((voxels - 1) * (count - 1) * voxels)))
