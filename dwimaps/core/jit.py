"""The decorators of compiled functions. numba is slow to import, so it waits for a first call."""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

STARTED_NS = time.time_ns()  # No module with a kernel was read before this.


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk."""
    return cast(Function, _Kernel(function))


def plain_kernel(function: Function) -> Function:
    """A kernel that allocates, returns and raises nothing. Once cached, it runs without numba.

    Its arguments are numbers, arrays and tuples of those, given by position.
    """
    return cast(Function, _PlainKernel(function))


def helper(function: Function) -> Function:
    """A small part of a kernel, which LLVM inlines into it. It cannot allocate arrays.

    Reference counting is off, since two threads that count references to one array stall each
    other.
    """
    return cast(Function, _Helper(function))


def arithmetic(function: Function) -> Function:
    """A function that Python runs as it is written, and that a kernel may call too."""
    return cast(Function, _Arithmetic(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that is written as LLVM instructions."""
    return _Intrinsic(definition)


def _compiling() -> Any:
    from dwimaps.core import compiling

    return compiling


class Deferred:
    """A function, which is handed to numba when it is first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.from_python(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @property
    def from_python(self) -> Any:
        """What Python calls."""
        return self.within_kernel

    @property
    def within_kernel(self) -> Any:
        """What a kernel calls."""
        raise NotImplementedError


class _Kernel(Deferred):
    @functools.cached_property
    def within_kernel(self) -> Any:
        return _compiling().cached_kernel(self.function)


class _PlainKernel(_Kernel):
    def __call__(self, *arguments: Any) -> Any:  # type: ignore[override]
        from dwimaps.core import c_functions

        try:
            flat = c_functions.Arguments(arguments)
        except c_functions.NotPlainError:
            return self.from_python(*arguments)
        return c_functions.call(self.function, flat)


class _Helper(Deferred):
    @functools.cached_property
    def from_python(self) -> Any:
        return _compiling().whole_helper(self.function)

    @functools.cached_property
    def within_kernel(self) -> Any:
        return _compiling().inlined_helper(self.function)


class _Arithmetic(Deferred):
    @property
    def from_python(self) -> Any:
        return self.function

    @functools.cached_property
    def within_kernel(self) -> Any:
        return _compiling().in_written_order(self.function)


class _Intrinsic(Deferred):
    @functools.cached_property
    def within_kernel(self) -> Any:
        return _compiling().instructions(self.function)
