"""The one set of numba options that all compiled functions share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba.extending
from numba.core import event

from dwimaps.core.progress import announce

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILING = "Compiling kernels for this machine. This happens once; they are then cached."

# Enough freedom to vectorise sums, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk."""
    return cast(Function, _cached(numba.njit, function, **_OPTIONS))


def helper(function: Function) -> Function:
    """A small part of a kernel, which LLVM inlines into it. It cannot allocate arrays.

    Reference counting is off, since two threads that count references to one array stall each
    other.
    """
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that is written as LLVM instructions."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, as a C function that machine code can call by its address."""
    return _cached(lambda **options: numba.cfunc(signature, **options), function)


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    options.setdefault("error_model", "numpy")
    try:
        return decorator(cache=True, **options)(function)
    except RuntimeError:
        announce(
            "No folder for compiled kernels is writable, so every run compiles them again. "
            "Set NUMBA_CACHE_DIR to a writable folder."
        )
        return decorator(**options)(function)


class _CompileNotice(event.Listener):
    """numba raises this event for real compilation only, not for a load from its cache."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("dwimaps"):
            announce(COMPILING)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
