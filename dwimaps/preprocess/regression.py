"""What a volume's mean log signal should be, given the volumes of similar b.

ln S is linear in the tensor, so its mean over any voxels is that of their mean tensor: one small
regression describes a whole slice, however its fibres run.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups, shape_groups, timing_groups
from dwimaps.core.arrays import Array
from dwimaps.core.shells import label_rows
from dwimaps.numerics.monomials import monomials

_FEWEST_VOLUMES, _MOST_VOLUMES = 10, 128
_CURVED_VOLUMES, _QUARTIC_VOLUMES = 30, 45
_MIXED_VOLUMES = 18
_FAINTEST = 0.02  # of a voxel's mean: where the logarithm is cut off
_SPIKE = 10.0  # times the brightest 1% of voxels
_RANK_TOLERANCE = 1e-4


class Band(NamedTuple):
    """Weighted volumes of one timing and similar b.

    Attributes:
        volumes: (n,) their columns in the table.
        residual_maker: (n, n) I − H, which takes their mean log signals to the residuals.
        isotropic_maker: the same for a regression that ignores direction.
    """

    volumes: Array
    residual_maker: Array
    isotropic_maker: Array


def spread_evenly(items: Array, count: int) -> Array:
    """At most `count` of the items, from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).astype(int)]


def sound_rows(samples: Array) -> Array:
    """(voxels,) the rows with signal, no spike, and no gap but those that most rows share."""
    finite = np.isfinite(samples)
    filled = np.where(finite, samples, 0)
    peaks = np.abs(filled).max(axis=1, initial=0)
    sound = finite[:, 2 * finite.sum(axis=0) > len(samples)].all(axis=1) & (peaks > 0)
    if sound.any():
        sound &= peaks / _SPIKE <= np.quantile(peaks[sound], 0.99, method="lower")
    return sound


def mean_log_signal(samples: Array, acquisition: Acquisition) -> Array:
    """(N,) the mean of ln S over sound (voxels, N) samples; a missing sample counts as no signal.

    Voxels count by their weighted signal, so that air and CSF hardly do.
    """
    filled = np.where(np.isfinite(samples), samples, 0)
    weights = np.abs(filled[:, ~acquisition.baselines]).mean(axis=1, dtype=np.float64)
    if not weights.any():
        return np.zeros(len(acquisition))
    floor = np.maximum(_FAINTEST * weights, np.finfo(np.float32).tiny).astype(np.float32)
    return weights @ np.log(np.maximum(filled, floor[:, None])) / weights.sum()


def bands(acquisition: Acquisition, runs: Array) -> Iterator[Band]:
    """The regressions of all weighted volumes. Each of the (N,) `runs` has a gain of its own."""
    groups = label_rows(
        echo_groups(acquisition), timing_groups(acquisition), shape_groups(acquisition)
    )
    shells = [shell.volumes for shell in acquisition.shells if not shell.is_baseline]
    for group in np.unique(groups[~acquisition.baselines]):
        for members in _merge([shell for shell in shells if groups[shell[0]] == group]):
            volumes = np.concatenate(members)
            for part in np.array_split(volumes, -(-len(volumes) // _MOST_VOLUMES)):
                yield _band(acquisition, part, runs[part], len(members))


def _merge(shells: list[Array]) -> list[list[Array]]:
    """Neighbouring shells joined until they have enough volumes to predict one another."""
    merged: list[list[Array]] = []
    for shell in shells:
        if not merged or _suffice(merged[-1]):
            merged.append([])
        merged[-1].append(shell)
    if len(merged) > 1 and not _suffice(merged[-1]):
        merged[-2:] = [merged[-2] + merged[-1]]
    return merged


def _suffice(shells: list[Array]) -> bool:
    return sum(map(len, shells)) >= (_FEWEST_VOLUMES if len(shells) == 1 else _MIXED_VOLUMES)


def _band(acquisition: Acquisition, volumes: Array, runs: Array, shell_count: int) -> Band:
    """Its terms are each run's gain, the decay with b, and the dependence on direction."""
    b = acquisition.bvals[volumes, None] / acquisition.bvals[volumes].max()
    gains = runs[:, None] == np.unique(runs)
    isotropic = np.hstack([gains, b ** np.array([1, 2, 0.5])[: shell_count - 1]])
    terms = [isotropic]
    if acquisition.bvecs is not None:
        rank = 4 if len(volumes) >= _QUARTIC_VOLUMES else 2
        terms.append(b * monomials(acquisition.bvecs[volumes], rank))
        if shell_count > 1 and len(volumes) >= _CURVED_VOLUMES:
            terms.append(b * terms[-1])
    return Band(volumes, _residual_maker(np.hstack(terms)), _residual_maker(isotropic))


def _residual_maker(design: Array) -> Array:
    basis, lengths, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, lengths > _RANK_TOLERANCE * lengths[0]]
    return np.eye(len(design)) - basis @ basis.T
