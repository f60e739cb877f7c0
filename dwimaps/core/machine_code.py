"""From LLVM IR to a function in this process, by way of the cache. It needs llvmlite alone."""

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from dwimaps.core.code_cache import load_code, save_code
from dwimaps.core.fingerprint import fingerprint

ENTRY = "kernel"
_OPTIMISATION = 2

_engines: list[Any] = []  # They own the code.
_lock = threading.Lock()


def address_of(name: str, identity: Any, source: Callable[[], str]) -> int:
    """The address of the function `ENTRY` in the IR that `source` gives.

    That is called only if nothing is cached under this name and identity. Without an identity,
    nothing is cached.
    """
    key = fingerprint(identity, _processor(), llvmlite.__version__, _OPTIMISATION)
    if identity is None or (code := load_code(name, key)) is None:
        code = _object_code(source())
        if identity is not None:
            save_code(name, key, code)
    with _lock:
        empty = llvm.parse_assembly("", llvm.create_context())
        _engines.append(engine := llvm.create_mcjit_compiler(empty, _target_machine()))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return int(engine.get_function_address(ENTRY))


@cache
def _processor() -> tuple[str, str, str]:
    """Its triple, name and features. numba's variables choose them, as for its own kernels."""
    name, features = (os.environ.get(f"NUMBA_CPU_{x}") for x in ("NAME", "FEATURES"))
    if features is None:
        features = "" if name else llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=_OPTIMISATION, jit=True
    )


def _object_code(source: str) -> bytes:
    """The source needs no optimising passes."""
    module, target = llvm.parse_assembly(source, llvm.create_context()), _target_machine()
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    return bytes(target.emit_object(module))
