"""exp and log for numba kernels, in a form that lets LLVM vectorise the loop around them."""

import math
from typing import Any

import numpy as np

from dwimaps.compiler.series import LARGEST_EXPONENT, LOG_2, exp_near_zero, log_near_one
from dwimaps.core.jit import helper, intrinsic

_ROOT_2 = math.sqrt(2)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


@intrinsic
def _reinterpret(typing_context: Any, value: Any) -> Any:
    """The same 64 bits, as a float if they were an integer and the other way round."""
    from numba import types

    target = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(value), generate


@helper
def _two_to_the(whole: Any) -> float:
    return _reinterpret((whole + _EXPONENT_BIAS) << _MANTISSA_BITS)


@helper
def exp(x: float) -> float:
    """exp(x), with x held within ±300."""
    x = min(max(x, -LARGEST_EXPONENT), LARGEST_EXPONENT)
    twos = np.floor(x * (1 / LOG_2) + 0.5)
    return exp_near_zero(x - twos * LOG_2) * _two_to_the(np.int64(np.int32(twos)))


@helper
def log(x: float) -> float:
    """ln(x) for a positive, finite x."""
    twos = (_reinterpret(x * _ROOT_2) >> _MANTISSA_BITS) - _EXPONENT_BIAS
    return np.float64(twos) * LOG_2 + log_near_one(x * _two_to_the(-twos))
