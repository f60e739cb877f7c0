"""Calling a formula's machine code from a numba kernel."""

from typing import Any

from dwimaps.core.jit import intrinsic


@intrinsic
def call_kernel(
    typing_context: Any, address: Any, state: Any, samples: Any, table: Any, out: Any
) -> Any:
    """Within numba, call the kernel at `address` on four contiguous float64 arrays."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(address, state, samples, table, out), generate
