"""How the parts of the simulator's kernels are compiled."""

from functools import cached_property
from typing import Any, cast

from dwimaps.core.jit import Deferred, Function


def helper(function: Function) -> Function:
    """As `core.jit.helper`, but optimised by itself before a kernel inlines it.

    The order of optimisation decides the last bits, which a walk among walls magnifies into
    other paths. With this order and these options, a configuration keeps its released signal.
    """
    return cast(Function, _WholeHelper(function))


class _WholeHelper(Deferred):
    @cached_property
    def within_kernel(self) -> Any:
        from dwimaps.core.compiling import whole_helper

        return whole_helper(self.function)
