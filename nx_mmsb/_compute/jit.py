"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

#: How many ties ahead a loop asks for the row that it will need.
AHEAD = 12
#: LLVM picks a loop's vector or scalar form at run time, by where its arrays lie in memory.
#: For results to repeat, the two must round alike. So approximate division stays off, and a
#: loop that writes to an array must not also sum into a variable.
FAST = {"reassoc", "contract", "nnan", "ninf", "nsz"}

OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": FAST, "error_model": "numpy"}


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, release the GIL, and cache on disk if any place is writable."""
    try:
        compiled: Any = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        compiled = numba.njit(**OPTIONS)(function)
    return compiled


def inlined(function: Kernel) -> Kernel:
    """Compile a step of a kernel into its caller, which must be in the same file."""
    compiled: Any = numba.njit(forceinline=True, **OPTIONS)(function)
    return compiled


def _prefetch(typing_context: Any, matrix: Any, row: Any) -> Any:
    """Start loading a row of a C-ordered matrix into the cache, without waiting for it.

    On a large graph the neighbours' rows are scattered in memory, and waiting for each in turn
    would take most of a sweep. The first, middle and last entries cover the row or lead the
    processor on to the rest.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        width = builder.extract_value(array.shape, 1)
        start = builder.mul(context.cast(builder, arguments[1], row, numba.intp), width)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        one = width.type(1)
        for column in (width.type(0), builder.lshr(width, one), builder.sub(width, one)):
            entry = builder.gep(array.data, [builder.add(start, column)])
            address = builder.bitcast(entry, cgutils.voidptr_t)
            builder.call(function, [address, int32(0), int32(3), int32(1)])  # Read, keep, data.
        return context.get_dummy_value()

    return numba.void(matrix, row), emit


prefetch: Any = intrinsic(_prefetch)
