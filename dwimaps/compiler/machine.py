"""Compiling a kernel's source for this processor."""

import os
import threading
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from numba import types

from dwimaps.compiler.emitter import symbol
from dwimaps.compiler.expression import Routine
from dwimaps.core.code_cache import load_code, save_code
from dwimaps.core.compiling import callback
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.numba_internals import attempt

_ROUTINE_SIGNATURE = types.void(types.CPointer(types.float64), types.CPointer(types.float64))
_OPTIMISATION = 2

_lock = threading.Lock()


def compiled(source: str, routines: tuple[Routine, ...]) -> int:
    """The address of the function `kernel` in `source`, which is LLVM IR."""
    with _lock:
        for routine in routines:
            _link(routine)
        return _load(source)[0]


@cache
def _link(routine: Routine) -> Any:
    function = callback(routine.function, _ROUTINE_SIGNATURE)
    llvm.add_symbol(symbol(routine), function.address)
    return function


@cache
def _load(source: str) -> tuple[int, Any]:
    """The address, and the engine that owns the code."""
    processor = _processor()
    key = fingerprint(source, processor, llvmlite.__version__, _OPTIMISATION)
    target = _target_machine(*processor)
    if (code := load_code("formula", key)) is None:
        code = _machine_code(source, target)
        save_code("formula", key, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), target)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("kernel"), engine


def _processor() -> tuple[str, str, str]:
    """The triple, name and features that numba compiles for."""
    with attempt("choice of processor"):
        from numba.core.registry import cpu_target

        triple, name, features = cpu_target.target_context.codegen().magic_tuple()
        return triple, name, features
    if chosen := os.environ.get("NUMBA_CPU_NAME"):
        return llvm.get_process_triple(), chosen, os.environ.get("NUMBA_CPU_FEATURES", "")
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def _target_machine(triple: str, name: str, features: str) -> Any:
    """For the processor that numba compiles for, so NUMBA_CPU_NAME and NUMBA_CPU_FEATURES hold."""
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=_OPTIMISATION, jit=True
    )


def _machine_code(source: str, target: Any) -> bytes:
    """An object file. The source needs no optimising passes."""
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    return bytes(target.emit_object(module))
