"""Means and standard errors from tallies.

Each compartment gets a set number of walkers and is weighted by its exact share of the water, so
chance does not disturb the shares, and only the scatter within compartments counts as error.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.tally import Tally

# A compartment's share of the water, and the tally of the walkers that started in it.
Stratum = tuple[float, Tally]


def _mean(strata: Sequence[Stratum], sums: Iterable[Array]) -> Array:
    terms = [
        share * total / tally.baseline[0]
        for (share, tally), total in zip(strata, sums, strict=True)
    ]
    return np.asarray(sum(terms) / sum(share for share, _ in strata))


def _standard_error(
    strata: Sequence[Stratum], sums: Iterable[Array], squares: Iterable[Array]
) -> Array:
    """That of `_mean`, from each stratum's sum and sum of squares."""
    variances = []
    for (share, tally), total, square in zip(strata, sums, squares, strict=True):
        count = tally.baseline[0]
        variances.append(share**2 * np.maximum(square - total**2 / count, 0) / count / (count - 1))
    return np.asarray(np.sqrt(sum(variances)) / sum(share for share, _ in strata))


def relaxation(strata: Sequence[Stratum]) -> float:
    """The share of the magnetisation that T2 leaves at the shortest echo time."""
    return float(_mean(strata, [tally.baseline[1] for _, tally in strata]))


def signal(strata: Sequence[Stratum]) -> tuple[Array, Array]:
    """(M,) the signal over that of a baseline at the shortest echo time, and its standard error."""
    baseline = relaxation(strata) or np.nan
    ratio = _mean(strata, [tally.echoes[:, 0] for _, tally in strata]) / baseline
    # A ratio's error is that of e − ratio·w, to first order.
    sums, squares = [], []
    for _, tally in strata:
        (_, w, ww), (e, ee, ew) = tally.baseline, tally.echoes.T
        sums.append(e - ratio * w)
        squares.append(ee - 2 * ratio * ew + ratio**2 * ww)
    return ratio, _standard_error(strata, sums, squares) / baseline


def diffusion(strata: Sequence[Stratum], times: Array) -> dict[str, Array]:
    """(D, 2) D_app = ⟨s²⟩ / 2Δ and K_app = ⟨s⁴⟩/⟨s²⟩² − 3, along and across, with their errors."""
    a, b, aa, ab, bb = np.moveaxis(np.array([tally.displacements for _, tally in strata]), -1, 0)
    second, fourth = _mean(strata, a), _mean(strata, b)
    moved = np.where(second > 1e-18, second, np.nan)
    by_a, by_b = -2 * fourth / moved**3, 1 / moved**2
    squares = by_a**2 * aa + 2 * by_a * by_b * ab + by_b**2 * bb
    return {
        "D_app": second / 2 / times[:, None],
        "K_app": fourth / moved**2 - 3,
        "D_app_se": _standard_error(strata, a, aa) / 2 / times[:, None],
        "K_app_se": _standard_error(strata, by_a * a + by_b * b, squares),
    }
