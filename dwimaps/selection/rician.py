"""How taking the magnitude narrows noise where the signal is weak."""

from functools import cache

import numpy as np

from dwimaps.core.arrays import Array


def variance_share(mean: Array, sigma: float) -> Array:
    """The variance of Rician samples with this `mean`, over σ²: 0.43 at the floor, rising to 1.

    It is ξ of Koay and Basser (J Magn Reson 2006), looked up by the mean instead of the signal.
    """
    means, shares = _table()
    return np.interp(mean / sigma, means, shares, right=1.0)


@cache
def _table() -> tuple[Array, Array]:
    from scipy.special import i0e, i1e

    snr = np.linspace(0, 30, 601)
    x = snr**2 / 4
    means = np.sqrt(np.pi / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))
    return means, 2 + snr**2 - means**2
