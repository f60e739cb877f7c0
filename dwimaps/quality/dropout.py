"""Finding volumes and slices whose signal has dropped, as motion during the pulses makes it."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array
from dwimaps.core.shells import label_rows
from dwimaps.numerics.quantiles import t_threshold
from dwimaps.preprocess.regression import Band, bands, mean_log_signal, sound_rows, spread_evenly

# Losses of ln S. Eddy currents move the top and bottom of a head by enough to lose the first, but
# in neighbouring slices alike.
_LOSS, _DEEP_LOSS = 0.16, 0.4
_FALSE_ALARMS = 1e-6  # for each sample, were the residuals Gaussian
_SUSPECT = 2.0  # standard errors; more would let a few dropped volumes hide one another
_CONFIRMED = 4.0  # standard errors
_LEAST_SLACK = 0.15  # 1 − leverage; with less, the other volumes cannot predict this one
_FEWEST_FREEDOM = 3
_NOISE = 1.8  # six standard deviations of ln S in one voxel, at an SNR of 3
_DECAYED = 3.5  # in ln S, below the brightest volume: 3% is too little signal to lose
_SAMPLES, _SLICE_VOXELS = 1_000_000, (32, 400)
_FEWEST_VOXELS, _SMALLEST_SLICE = 8, 0.15  # the second is a share of the largest slice
_FEWEST_SLICES, _SLICE_SCATTERS = 8, 8.0


class Dropout(NamedTuple):
    """The table's columns that are dark as a whole, and (column, slice) pairs among the rest."""

    volumes: Array
    slices: list[tuple[int, int]]


def find_dropout(table: Array, acquisition: Acquisition, runs: Array, slices: Array) -> Dropout:
    """Compare each slice's mean log signal with what its other volumes predict.

    Args:
        table: (voxels, N) samples.
        runs: (N,) labels; volumes of different runs may differ in gain.
        slices: (voxels,) the slice of each row.
    """
    labels, sizes, signal = _slice_signals(table, acquisition, slices)
    if sizes.sum() < _FEWEST_VOXELS:
        return Dropout(np.zeros(0, int), [])
    # The last row is the whole volume.
    signal = np.vstack([signal, sizes @ signal / sizes.sum()])
    losses = _baseline_losses(signal, acquisition, runs)
    unjudged = np.ones(len(acquisition), bool)
    for band in bands(acquisition, runs):
        losses[:, band.volumes] = _band_losses(signal[:, band.volumes], band)
        unjudged[band.volumes] = ~_can_judge(band.residual_maker)
    unjudged &= ~acquisition.baselines
    losses[losses < _NOISE / np.sqrt(np.append(sizes, sizes.sum()))[:, None]] = 0
    losses[signal + losses < signal.max(axis=1, keepdims=True) - _DECAYED] = 0

    large = sizes >= max(_FEWEST_VOXELS, _SMALLEST_SLICE * sizes.max())
    contrast = _contrast(signal[:-1][large], acquisition)
    in_slices = losses[:-1][large]
    dark = (in_slices > _DEEP_LOSS) | ((in_slices > _LOSS) & (contrast > _LOSS))
    dark |= unjudged & _stands_out(contrast)
    whole = losses[-1] > _LOSS
    if large.sum() > 1:
        # One black slice of a few darkens the whole, too.
        whole &= ~dark.any(axis=0) | (2 * (in_slices > 0).sum(axis=0) > large.sum())
    pairs = np.argwhere((dark & ~whole).T)
    return Dropout(np.flatnonzero(whole), [(int(v), int(labels[large][z])) for v, z in pairs])


def _slice_signals(
    table: Array, acquisition: Acquisition, slices: Array
) -> tuple[Array, Array, Array]:
    """The (S,) slices with signal, how many voxels each has, and their (S, N) mean log signals."""
    order = np.argsort(slices, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(slices[order])) + 1)
    count = int(np.clip(_SAMPLES // (len(acquisition) * len(members)), *_SLICE_VOXELS))
    chosen = [spread_evenly(rows, count) for rows in members]
    samples = table[np.concatenate(chosen)]
    edges = np.cumsum([len(rows) for rows in chosen])[:-1]
    parts = zip(members, np.split(samples, edges), np.split(_tissue(samples), edges), strict=True)
    found = [
        (slices[rows[0]], len(rows) * tissue.mean(), mean_log_signal(part[tissue], acquisition))
        for rows, part, tissue in parts
        if tissue.any()
    ]
    labels, sizes, signals = (np.array([entry[i] for entry in found]) for i in range(3))
    return labels, sizes, signals


def _tissue(samples: Array) -> Array:
    """(voxels,) the sound rows that are not much darker than the brightest, as air is."""
    sound = sound_rows(samples)
    means = np.where(np.isfinite(samples), samples, 0).mean(axis=1, dtype=np.float64)
    return sound & (means > 0.2 * np.quantile(means[sound], 0.95)) if sound.any() else sound


def _baseline_losses(signal: Array, acquisition: Acquisition, runs: Array) -> Array:
    """(S, N) how far baselines lie below the median of their like, if that is far."""
    losses = np.zeros_like(signal)
    groups = label_rows(runs, echo_groups(acquisition))
    for group in np.unique(groups[acquisition.baselines]):
        volumes = np.flatnonzero(acquisition.baselines & (groups == group))
        own = signal[:, volumes]
        below = np.median(own, axis=1, keepdims=True) - own
        losses[:, volumes] = np.where(below > _LOSS, below, 0)
    return losses


def _can_judge(residual_maker: Array) -> Array:
    slack = np.diag(residual_maker)
    return (slack > _LEAST_SLACK) & (slack.sum() > _FEWEST_FREEDOM + 0.5)


def _band_losses(signal: Array, band: Band) -> Array:
    """(S, n) the loss of each sample that is an outlier of its slice, and 0 for the rest."""
    losses = np.zeros_like(signal)
    maker, judged = band.residual_maker, _can_judge(band.residual_maker)
    # A residual over its slack is the residual of the fit without that sample.
    deepest = (signal @ maker / np.where(judged, np.diag(maker), np.inf)).min(axis=1)
    for row in np.flatnonzero(deepest < -_LOSS / 2):
        # Over a head direction hardly matters, and without it few volumes prove more.
        found = {*_outliers(signal[row], maker), *_outliers(signal[row], band.isotropic_maker)}
        if dark := [index for index in found if judged[index]]:
            losses[row, dark] = _joint_losses(signal[row], maker, dark)
    return losses


def _joint_losses(signal: Array, residual_maker: Array, dark: list[int]) -> Array:
    """How far these samples lie below the fit to the rest; 0 where its error could explain that."""
    residuals = residual_maker @ signal
    block = residual_maker[np.ix_(dark, dark)]
    covariance = np.linalg.pinv(block, _LEAST_SLACK / 10, hermitian=True)
    losses = -covariance @ residuals[dark]
    rest = residuals + residual_maker[:, dark] @ losses
    variance = rest @ rest / max(np.trace(residual_maker) - len(dark), 1)
    return np.where(losses**2 > _CONFIRMED**2 * variance * np.diag(covariance), losses, 0)


def _outliers(signal: Array, residual_maker: Array) -> list[int]:
    """Set the darkest samples aside in turn, up to the last that is beyond chance without them.

    This is Rosner's test for many outliers (Technometrics 1983), on studentised residuals.
    """
    suspects: list[int] = []
    maker, proven = residual_maker, 0
    while (judged := _can_judge(maker)).any() and len(suspects) < len(signal) / 4:
        residuals, freedom = maker @ signal, round(np.trace(maker)) - 1
        scores = residuals / np.sqrt(np.where(judged, np.diag(maker), np.inf))
        darkest = int(scores.argmin())
        scatter = np.sqrt(max(residuals @ residuals - scores[darkest] ** 2, 0) / freedom)
        if scores[darkest] >= -_SUSPECT * scatter:
            break
        suspects.append(darkest)
        is_deep = residuals[darkest] < -_LOSS / 2 * maker[darkest, darkest]
        if is_deep and scores[darkest] < -t_threshold(freedom, _FALSE_ALARMS) * scatter:
            proven = len(suspects)
        maker = maker - np.outer(maker[darkest], maker[darkest]) / maker[darkest, darkest]
    return suspects[:proven]


def _contrast(signal: Array, acquisition: Acquisition) -> Array:
    """(S, N) how much darker each slice is than both its neighbours, beyond what is usual."""
    if len(signal) < 2:
        return np.zeros_like(signal)
    usual = np.empty_like(signal)
    usual[:] = np.median(signal, axis=1, keepdims=True)
    for shell in acquisition.shells:
        if len(shell.volumes) > 2:
            usual[:, shell.volumes] = np.median(signal[:, shell.volumes], axis=1, keepdims=True)
    padded = np.pad(signal - usual, ((1, 1), (0, 0)), "reflect")
    return np.minimum(padded[:-2], padded[2:]) - padded[1:-1]


def _stands_out(contrast: Array) -> Array:
    """(S, N) dark slices by their neighbours alone, for protocols without volumes to spare."""
    found = np.zeros(contrast.shape, bool)
    if len(contrast) >= _FEWEST_SLICES:
        scatter = np.quantile(np.abs(contrast), 0.75)
        found[1:-1] = contrast[1:-1] > max(_DEEP_LOSS, _SLICE_SCATTERS * scatter)
    return found
