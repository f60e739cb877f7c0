"""The polynomials behind exp and log, good to 1e-14.

A call to the C library would stop a loop from being vectorised. These are plain arithmetic, so
they serve recorded formulas and numba kernels alike.
"""

import math
from typing import Any

from numba.extending import register_jitable

LOG_2 = math.log(2)
# Its square is still a normal number, and subnormal ones are slow on some processors.
LARGEST_EXPONENT = 300.0
# Adding this leaves a whole number, biased as an exponent, in the low bits of a float64.
EXPONENT_SHIFTER = 2.0**52 + 1023


@register_jitable(fastmath={"contract"})
def exp_near_zero(x: Any) -> Any:
    """exp(x) for |x| ≤ ln(2)/2. Even and odd terms are apart, to run side by side."""
    y = x * x
    even = 1 + y * (1 / 2 + y * (1 / 24 + y * (1 / 720 + y * (1 / 40320 + y * (1 / 3628800)))))
    odd = 1 / 120 + y * (1 / 5040 + y * (1 / 362880 + y * (1 / 39916800)))
    return even + x * (1 + y * (1 / 6 + y * odd))


@register_jitable(fastmath={"contract"}, error_model="numpy")
def log_near_one(x: Any) -> Any:
    """ln(x) for √½ ≤ x ≤ √2, as 2 artanh((x − 1)/(x + 1))."""
    s = (x - 1) / (x + 1)
    y = s * s
    tail = 2 / 9 + y * (2 / 11 + y * (2 / 13 + y * (2 / 15)))
    return s * (2 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7 + y * tail))))
