"""Whatever a later numba does to its private interface, kernels still run, with one notice."""

import json

from tests.core.test_kernel_cache import PACKAGE, python

PREAMBLE = """
import json, numba, numpy
from numba.core import compiler

def changed(*arguments, **keywords):
    raise TypeError("changed")
"""
# The kernel is one of dwimaps', since no other is cached. The listener comes after the imports.
WORK = """
from dwimaps.compiler import machine
from dwimaps.core import jit, numba_internals
from dwimaps.numerics.legendre import __name__ as module
from dwimaps.simulation.jit import helper as simulators_helper
from tests.core.listener import notices

double, triple = jit.helper(lambda x: 2 * x), simulators_helper(lambda x: 3 * x)
def total(x):
    return double(x) + triple(x)
def fill(out):
    out[0] = double(1.0)
total.__module__ = fill.__module__ = module

with notices() as said:
    answers = [jit.kernel(total)(1.0), jit.kernel(total)(2.0)]
    jit.plain_kernel(fill)(out := numpy.zeros(1))
    answers.append(out[0])
    source = "define void @kernel() { ret void }"
    answers.append(machine.compiled(source, ()) > 0)
told = [text for text in said if "internals" in text]
print(json.dumps([answers, len(told), sorted(numba_internals._broken)]))
"""


def outcome(breakage, cache):
    script = PREAMBLE + breakage + WORK
    answers, told, broken = json.loads(python(script, PACKAGE.parent, NUMBA_CACHE_DIR=str(cache)))
    assert answers == [5, 10, 2, True]
    return told, broken


def test_this_numba_needs_no_fallback(tmp_path):
    assert outcome("", tmp_path) == (0, [])


def test_names_that_are_gone(tmp_path):
    breakage = """
import builtins
def import_only_public(name, scope=None, *rest, real=builtins.__import__, **keywords):
    if name.startswith("numba.core") and (scope or {}).get("__name__", "").startswith("dwimaps"):
        raise ImportError(name)
    return real(name, scope, *rest, **keywords)
builtins.__import__ = import_only_public
"""
    assert outcome(breakage, tmp_path) == (1, ["cache", "inliner", "options"])


def test_calls_that_fail_in_the_midst_of_compiling(tmp_path):
    breakage = """
from dwimaps.core import inlining
inlining._BareLibrary._finalize_final_module = changed
compiler.CompileResult._reduce = changed
from numba.core.ccallback import CFunc
CFunc.inspect_llvm = changed
"""
    assert outcome(breakage, tmp_path) == (1, ["C functions", "cache", "inliner"])


def test_cached_code_that_cannot_be_rebuilt(tmp_path):
    assert outcome("compiler.CompileResult._rebuild = changed", tmp_path) == (1, ["cache"])
