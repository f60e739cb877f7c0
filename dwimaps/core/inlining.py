"""Functions that kernels inline, for which no machine code of their own is made.

numba would optimise each one, wrap it for Python and generate its code, and then do all that
again in every caller up to the kernel. That is most of the time that it takes to compile.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, errors, registry, types


def inlined(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """What a kernel calls to get the function's bare instructions. Python cannot call it."""
    options = {"nopython": True, "no_cpython_wrapper": True, **options}
    return _BareDispatcher(function, {}, options, pipeline_class=_BareCompiler)


def try_out(kernel_options: dict[str, Any], options: dict[str, Any]) -> None:
    """Raise unless this numba gives the right answer for a kernel with such parts."""
    element = inlined(lambda pair, index: pair[index], options)
    doubled = inlined(lambda value: 2 * element((value, True), 0), options)
    if numba.njit(**kernel_options)(lambda value: doubled(value))(1.5) != 3:
        raise ArithmeticError("An inlined function gave a wrong answer.")


class _BareDispatcher(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One form serves all constant arguments, if it can. LLVM folds them in when it inlines."""
        try:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
        except errors.TypingError:
            return super().get_call_template(args, kws)


class _BareCompiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _BareLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _BareLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel is optimised once, with all its parts in place."""

    def _finalize_final_module(self) -> None:
        """Generate only the variables in which numba keeps each function's Python objects."""
        variables = [str(x) for x in self._final_module.global_variables if "NumbaEnv" in x.name]
        self._codegen._add_module(llvm.parse_assembly("\n".join(variables)))
        self._finalized = True
