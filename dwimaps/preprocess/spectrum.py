"""The noise level from the eigenvalues of a table of voxels (MP-PCA)."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.numerics.rician import variance_share

_PASSES = 3
_SETTLED = 0.003
_SPREAD_VOXELS = 50
_ROUNDING = 1e-15
_FEWEST_NOISE_COMPONENTS = 5


def spectrum_sigmas(samples: Array, is_magnitude: bool) -> Array:
    """(tables,) σ of (tables, voxels, volumes) samples; NaN unless many components are noise alone.

    Noise has the Marchenko–Pastur spectrum (Veraart et al., NeuroImage 2016). Magnitudes scatter
    less near the floor, so each pass evens out the volumes by what the previous one expects.
    """
    means = samples.mean(axis=1, keepdims=True)
    spreads, sigmas, ranks = np.ones_like(means), *np.zeros((2, len(samples)))
    unsettled = np.arange(len(samples))
    for _ in range(_PASSES if is_magnitude else 1):
        mean, spread = means[unsettled], spreads[unsettled]
        rank, sigma, smooth = _denoised((samples[unsettled] - mean) / spread)
        ranks[unsettled], sigmas[unsettled] = rank, sigma
        some = mean + smooth[:, :: max(1, samples.shape[1] // _SPREAD_VOXELS)] * spread
        shares = variance_share(some / np.where(sigma > 0, sigma, 1)[:, None, None], 1)
        spreads[unsettled] = np.sqrt(shares.mean(axis=1, keepdims=True))
        changes = np.abs(spreads[unsettled] - spread).mean(axis=(1, 2))
        unsettled = unsettled[(sigma > 0) & (changes >= _SETTLED)]
    size = min(samples.shape[1:])
    shows_noise = (sigmas > 0) & (size - ranks >= max(_FEWEST_NOISE_COMPONENTS, size / 3))
    return np.where(shows_noise, sigmas, np.nan)


def _denoised(centred: Array) -> tuple[Array, Array, Array]:
    """Each table's number of components of signal, its σ, and those components' sum."""
    voxels, volumes = centred.shape[1:]
    # The smaller of the two Gram matrices has the same spectrum, and is quicker than an SVD.
    tall = centred if voxels >= volumes else centred.mT
    energies, axes = np.linalg.eigh(tall.mT @ tall)
    energies = np.where(energies > _ROUNDING * energies[:, -1:], energies, 0.0)[:, ::-1]
    ranks, sigmas = _split_spectra(energies, voxels - 1, volumes)
    strongest = axes[:, :, ::-1][:, :, : ranks.max(initial=0)]
    kept = strongest * (np.arange(strongest.shape[2]) < ranks[:, None, None])
    smooth = tall @ kept @ kept.mT
    return ranks, sigmas, smooth if tall is centred else smooth.mT


def _split_spectra(energies: Array, rows: int, columns: int) -> tuple[Array, Array]:
    """How many of each table's falling squared singular values are signal, and σ from the rest."""
    energies = energies[:, : min(rows, columns)]
    candidates = np.arange(energies.shape[1])
    free = (rows - candidates) * (columns - candidates)
    variances = np.cumsum(energies[:, ::-1], axis=1)[:, ::-1] / free
    # Noise alone spans (√m + √n)² − (√m − √n)² = 4√(mn) times σ².
    ranks = np.argmax(energies - energies[:, -1:] <= 4 * np.sqrt(free) * variances, axis=1)
    return ranks, np.sqrt(variances[np.arange(len(ranks)), ranks])
