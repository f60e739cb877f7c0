"""The one set of numba options that all compiled functions share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba.extending

from dwimaps.core.numba_internals import accepted, attempt, works

Function = TypeVar("Function", bound=Callable[..., Any])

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


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    _attach_cache(compiled, function)
    return cast(Function, compiled)


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Failing that there is none, since numba's own would serve stale code after an upgrade."""
    if works("cache"):
        with attempt("cache"):
            from dwimaps.core.kernel_cache import KernelCache

            KernelCache(function).attach_to(compiled)


def helper(function: Function) -> Function:
    """A small part of a kernel, which LLVM inlines into it. It cannot allocate arrays.

    Reference counting is off, since two threads that count references to one array stall each
    other.
    """
    return cast(Function, _Helper(function))


class _Helper:
    """Within a kernel, the function's bare instructions. From Python, a compiled function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._whole(*arguments, **keywords)

    @functools.cached_property
    def _whole(self) -> Any:
        return numba.njit(**_HELPER_OPTIONS)(self._function)

    @functools.cached_property
    def within_kernel(self) -> Any:
        inline = _inliner()
        return self._whole if inline is None else inline(self._function, _HELPER_OPTIONS)


@numba.extending.typeof_impl.register(_Helper)
def _type_of_helper(given: _Helper, context: Any) -> Any:
    return numba.typeof(given.within_kernel)


@functools.cache
def _inliner() -> Callable[..., Any] | None:
    """It is tried out first, since a failure in the midst of a kernel could not be undone."""
    with attempt("inliner"):
        from dwimaps.core.inlining import inlined, try_out

        try_out(_OPTIONS, _HELPER_OPTIONS)
        return inlined
    return None


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that is written as LLVM instructions."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))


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
