"""The polynomials behind exp and log, good to 1e-13.

A call to the C library would stop a loop from being vectorised. These are plain arithmetic, so
they serve recorded formulas and numba kernels alike.
"""

import math
from typing import Any

import numpy as np

from dwimaps.core.jit import arithmetic

LOG_2 = math.log(2)
# Its square is still a normal number, and subnormal ones are slow on some processors.
LARGEST_EXPONENT = 300.0
# Adding this leaves a whole number, biased as an exponent, in the low bits of a float64.
EXPONENT_SHIFTER = 2.0**52 + 1023

# (exp(x) − 1) / x through Chebyshev's nodes, which takes two terms fewer than Taylor's series.
_NODES = LOG_2 / 2 * np.polynomial.chebyshev.chebpts1(20)
_EXP = tuple(np.polynomial.polynomial.polyfit(_NODES, np.expm1(_NODES) / _NODES, 8).tolist())


@arithmetic
def exp_near_zero(x: Any) -> Any:
    """exp(x) for |x| ≤ ln(2)/2. Even and odd terms are apart, to run side by side."""
    y, c = x * x, _EXP
    odd = c[0] + y * (c[2] + y * (c[4] + y * (c[6] + y * c[8])))
    return (1 + y * (c[1] + y * (c[3] + y * (c[5] + y * c[7])))) + x * odd


@arithmetic
def log_near_one(x: Any) -> Any:
    """ln(x) for √½ ≤ x ≤ √2, as 2 artanh((x − 1)/(x + 1))."""
    s = (x - 1) / (x + 1)
    y = s * s
    tail = 2 / 9 + y * (2 / 11 + y * (2 / 13 + y * (2 / 15)))
    return s * (2 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7 + y * tail))))
