"""How the parts of the simulator's kernels are compiled."""

from typing import cast

import numba

from dwimaps.core.jit import Function
from dwimaps.core.numba_internals import accepted

_OPTIONS = accepted(
    {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "arcp", "nsz"},
        "forceinline": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }
)


def helper(function: Function) -> Function:
    """As `core.jit.helper`, but optimised by itself before a kernel inlines it.

    The order of optimisation decides the last bits, which a walk among walls magnifies into
    other paths. With this order and these options, a configuration keeps its released signal.
    """
    return cast(Function, numba.njit(**_OPTIONS)(function))
