"""Kernels as plain C functions. Once cached they run without numba, which is slow to load."""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dwimaps.core.code_cache import COMPILING
from dwimaps.core.machine_code import address_of
from dwimaps.core.progress import announce
from dwimaps.core.sources import source_digest

_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)

_entries: dict[tuple[Callable[..., Any], str], Any] = {}
_lock = threading.Lock()


class NotPlainError(Exception):
    """An argument that a C function cannot be given, such as an array with gaps."""


class NeedsNumbaError(Exception):
    """Compiled code that calls numba's runtime, and so runs only where numba compiled it."""

    def __init__(self, address: int) -> None:
        self.address = address


class Arguments:
    """A call's arguments as three flat lists.

    Attributes:
        source: the expression by which compiled code rebuilds them from those lists.
        names: the types that it mentions.
    """

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.addresses: list[int] = []
        self.integers: list[int] = []
        self.floats: list[float] = []
        self.names: dict[str, Any] = {}
        self.source = self._add(arguments)

    def _add(self, value: Any) -> str:
        if isinstance(value, np.ndarray):
            return self._add_array(value)
        if isinstance(value, tuple):
            parts = "".join(f"{self._add(part)}, " for part in value)
            return f"{'' if type(value) is tuple else self._name(type(value))}({parts})"
        if isinstance(value, bool | np.bool_):
            return f"({self._add(int(value))} != 0)"
        if isinstance(value, int | np.int64):
            self.integers.append(int(value))
            return f"integers[{len(self.integers) - 1}]"
        if isinstance(value, float):
            self.floats.append(value)
            return f"floats[{len(self.floats) - 1}]"
        raise NotPlainError

    def _add_array(self, array: np.ndarray) -> str:
        if not (array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative):
            raise NotPlainError
        self.addresses.append(array.ctypes.data)
        address = f"addresses[{len(self.addresses) - 1}]"
        return f"carray({address}, {self._add(array.shape)}, {self._name(array.dtype.type)})"

    def _name(self, kind: type) -> str:
        name = f"{kind.__module__}.{kind.__name__}".replace(".", "_")
        self.names[name] = kind
        return name


def call(function: Callable[..., None], arguments: Arguments) -> None:
    """Run the kernel, with the GIL released."""
    key = function, arguments.source
    if key not in _entries:
        with _lock:
            _entries[key] = _entries.get(key) or _Entry(_address(function, arguments))
    lists = (
        np.array(arguments.addresses, np.uintp),
        np.array(arguments.integers, np.int64),
        np.array(arguments.floats, np.float64),
    )
    _entries[key](*(values.ctypes.data for values in lists))


@cache
def routine_address(function: Callable[..., None]) -> int:
    """Of a C function that takes two pointers to doubles."""
    return _address(function, None)


def _address(function: Callable[..., None], arguments: Arguments | None) -> int:
    def source() -> str:
        from dwimaps.core import compiling

        announce(COMPILING)
        if arguments is None:
            return compiling.routine_source(function)
        return compiling.entry_source(function, arguments)

    sources = None if function.__closure__ else source_digest(function.__module__)
    settings = sorted(x for x in os.environ.items() if _changes_code(x[0]))
    place = function.__qualname__, function.__code__.co_firstlineno
    identity = sources and (sources, place, arguments and arguments.source, settings)
    name = f"{function.__module__}.{function.__name__}".removeprefix("dwimaps.")
    try:
        return address_of(name, identity, source)
    except NeedsNumbaError as error:
        return error.address


def _changes_code(variable: str) -> bool:
    return variable.startswith("NUMBA_") and not variable.endswith(("CACHE_DIR", "NUM_THREADS"))
