"""Compiling a kernel's source for this processor."""

import threading
from functools import cache

import llvmlite.binding as llvm

from dwimaps.compiler.emitter import symbol
from dwimaps.compiler.expression import Routine
from dwimaps.core.c_functions import routine_address
from dwimaps.core.machine_code import address_of

_lock = threading.Lock()


def compiled(source: str, routines: tuple[Routine, ...]) -> int:
    """The address of the function `kernel` in `source`, which is LLVM IR."""
    with _lock:
        return _load(source, routines)


@cache
def _load(source: str, routines: tuple[Routine, ...]) -> int:
    for routine in routines:
        llvm.add_symbol(symbol(routine), routine_address(routine.function))
    return address_of("formula", source, lambda: source)
