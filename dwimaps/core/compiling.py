"""Handing functions to numba, with the options that they all share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba.extending

from dwimaps.core.c_functions import Arguments, NeedsNumbaError
from dwimaps.core.jit import Deferred
from dwimaps.core.machine_code import ENTRY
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

_kept_alive: list[Any] = []


@numba.extending.typeof_impl.register(Deferred)
def _type_of_deferred(given: Deferred, context: Any) -> Any:
    return numba.typeof(given.within_kernel)


def cached_kernel(function: Callable[..., Any]) -> Any:
    """It is compiled at its first call, unless the cache has it."""
    compiled = numba.njit(**_OPTIONS)(function)
    # Failing ours it has none, since numba's own would serve stale code after an upgrade.
    if works("cache"):
        with attempt("cache"):
            from dwimaps.core.kernel_cache import KernelCache

            KernelCache(function).attach_to(compiled)
    return compiled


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


def entry_source(function: Callable[..., None], arguments: Arguments) -> str:
    """LLVM IR of a C function that takes the three lists of `arguments`, and runs the kernel."""
    names = arguments.names | {"carray": numba.carray, "kernel": inlined_helper(function)}
    entry = eval(f"lambda addresses, integers, floats: kernel{arguments.source}", names)
    return _c_source(entry, numba.types.voidptr, numba.int64, numba.float64)


def routine_source(function: Callable[..., None]) -> str:
    """LLVM IR of a C function that takes two pointers to doubles."""
    return _c_source(function, numba.float64, numba.float64)


def _c_source(function: Callable[..., None], *pointees: Any) -> str:
    signature = numba.void(*map(numba.types.CPointer, pointees))
    compiled = numba.cfunc(signature, error_model="numpy")(function)
    with attempt("C functions"):
        module = llvm.parse_assembly(compiled.inspect_llvm(), llvm.create_context())
        _keep_only(module, compiled.native_name)
        called = [x.name for x in module.functions if x.is_declaration]
        if not all(map(_is_libc, called)):
            raise ImportError(called)
        return str(module)
    _kept_alive.append(compiled)
    raise NeedsNumbaError(compiled.address)


def _keep_only(module: Any, entry: str) -> None:
    """Drop what the entry does not call, and give it the name that is looked for."""
    for function in module.functions:
        if function.name == entry:
            function.name = ENTRY
        elif not function.is_declaration:
            function.linkage = "internal"
    target = llvm.Target.from_default_triple().create_target_machine()
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()  # It finds that no error can be returned, and so none reported.
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))


def _is_libc(name: str) -> bool:
    """Whether any process has this function."""
    return name.startswith("llvm.") or hasattr(math, name) or hasattr(math, name.removesuffix("f"))
