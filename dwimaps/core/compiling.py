"""Handing functions to numba, with the options that they all share."""

import functools
from collections.abc import Callable
from typing import Any

import numba.extending

from dwimaps.core.jit import Deferred
from dwimaps.core.numba_internals import accepted, attempt, works

# Enough freedom to vectorise sums, but NaN and infinity keep their meaning.
_OPTIONS = accepted(
    {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    }
)
_HELPER_OPTIONS = accepted({"_nrt": False, "forceinline": True}) | _OPTIONS
_ARITHMETIC_OPTIONS = accepted(
    {
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": True,
        "error_model": "numpy",
        "fastmath": {"contract"},
    }
)


@numba.extending.typeof_impl.register(Deferred)
def _type_of_deferred(given: Deferred, context: Any) -> Any:
    return numba.typeof(given.within_kernel)


def cached_kernel(function: Callable[..., Any]) -> Any:
    """It is compiled at its first call, unless the cache has it."""
    compiled = numba.njit(**_OPTIONS)(function)
    _attach_cache(compiled, function)
    return compiled


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Failing that there is none, since numba's own would serve stale code after an upgrade."""
    if works("cache"):
        with attempt("cache"):
            from dwimaps.core.kernel_cache import KernelCache

            KernelCache(function).attach_to(compiled)


def whole_helper(function: Callable[..., Any]) -> Any:
    """A helper as a compiled function of its own."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inlined_helper(function: Callable[..., Any]) -> Any:
    """A helper as bare instructions, if this numba allows that."""
    inline = _inliner()
    return whole_helper(function) if inline is None else inline(function, _HELPER_OPTIONS)


@functools.cache
def _inliner() -> Callable[..., Any] | None:
    """It is tried out first, since a failure in the midst of a kernel could not be undone."""
    with attempt("inliner"):
        from dwimaps.core.inlining import inlined, try_out

        try_out(_OPTIONS, _HELPER_OPTIONS)
        return inlined
    return None


def in_written_order(function: Callable[..., Any]) -> Any:
    """For kernels to call. Its sums are not rearranged."""
    return numba.njit(**_ARITHMETIC_OPTIONS)(function)


def instructions(definition: Callable[..., Any]) -> Any:
    """For kernels to call, from what `numba.extending.intrinsic` takes."""
    emitted = numba.extending.intrinsic(definition)
    return inlined_helper(lambda *arguments: emitted(*arguments))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, or load, a C function that machine code can call by its address."""
    with attempt("callbacks"):
        from numba.core.ccallback import CFunc

        types = signature.args, signature.return_type
        compiled: Any = CFunc(function, types, locals={}, options={"error_model": "numpy"})
        _attach_cache(compiled, function)
        compiled.compile()
        return compiled
    return numba.cfunc(signature, error_model="numpy")(function)
