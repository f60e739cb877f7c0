"""What stands in for numba's own cache, which misses edits to a callee in another file."""

import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize
from numba.core.runtime import rtsys

from dwimaps.core.code_cache import COMPILING, load_code, save_code
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.numba_internals import attempt, works
from dwimaps.core.progress import announce
from dwimaps.core.sources import source_digest

_TOOLS = (sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__)
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


class KernelCache(caching.NullCache):
    """One function's compiled forms, by argument types, sources, tools and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = f"{function.__module__}.{function.__name__}".removeprefix("dwimaps.")

    def attach_to(self, compiled: Any) -> None:
        """Take the place of the cache of a function that numba has yet to compile."""
        if not isinstance(compiled._cache, caching.NullCache):
            raise TypeError("numba keeps its cache elsewhere.")
        compiled._cache = self

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        """The compiled function, or None, upon which numba compiles it."""
        with attempt("cache"):
            return self._load(*arguments, **keywords) if works("cache") else None
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        """Keep what numba has just compiled, unless it holds addresses of this process."""
        if works("cache"):
            with attempt("cache"):
                self._save(*arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        key = self._key(signature, context)
        code = None if key is None else load_code(self._name, key)
        if code is None:
            announce(COMPILING)
            return None
        # Finished code needs numba's allocator, but none of its slow imports for compiling.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def _save(self, signature: Any, compiled: Any) -> None:
        key = self._key(signature, compiled.target_context)
        if key is not None and not compiled.library.has_dynamic_globals:
            save_code(self._name, key, serialize.dumps(compiled._reduce()))

    def _key(self, signature: Any, context: Any) -> str | None:
        function = self._function
        if (sources := source_digest(function.__module__)) is None:
            return None
        enclosed = [_describe(cell.cell_contents) for cell in function.__closure__ or ()]
        return fingerprint(
            (function.__qualname__, function.__code__.co_firstlineno, enclosed, str(signature)),
            sources,
            _TOOLS,
            [getattr(config, name) for name in _SETTINGS],
            context.codegen().magic_tuple(),
        )


def _describe(enclosed: Any) -> Any:
    """A closure's variable, in terms that are the same in every process."""
    function = getattr(enclosed, "__wrapped__", None)
    if function is None or function.__closure__:
        return serialize.dumps(enclosed)
    sources = source_digest(function.__module__)
    return serialize.dumps(enclosed) if sources is None else (function.__qualname__, sources)
