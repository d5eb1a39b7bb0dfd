"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba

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
    """Compile a step of a kernel into its caller.

    A step that stayed a function of its own would be optimised twice over in the cached copy, and
    then round differently there than in the process that compiled it.
    """
    compiled: Any = numba.njit(forceinline=True, **OPTIONS)(function)
    return compiled


def _no_prefetch(matrix: Any, row: Any) -> None:
    """Stands in under NUMBA_DISABLE_JIT=1."""


def _compiled_prefetch() -> Any:
    """prefetch(matrix, row) starts loading a row of a C-ordered matrix into the cache.

    On a large graph the neighbours' rows are scattered in memory, and waiting for each in turn
    would take most of a sweep. The first, middle and last entries cover the row or lead the
    processor on to the rest.
    """
    from numba.extending import intrinsic

    def typed(typing_context: Any, matrix: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # Neither library promises this interface. Without the hint the code is still right.
            with suppress(Exception):
                array = context.make_array(matrix)(context, builder, arguments[0])
                _emit_prefetch(builder, array, context.cast(builder, arguments[1], row, numba.intp))
            return context.get_dummy_value()

        return numba.void(matrix, row), emit

    return intrinsic(typed)


def _emit_prefetch(builder: Any, array: Any, row: Any) -> None:
    from llvmlite import ir

    int32, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    width = builder.extract_value(array.shape, 1)
    start, one = builder.mul(row, width), width.type(1)
    for column in (width.type(0), builder.lshr(width, one), builder.sub(width, one)):
        address = builder.bitcast(builder.gep(array.data, [builder.add(start, column)]), pointer)
        builder.call(function, [address, int32(0), int32(3), int32(1)])  # Read, keep, data.


prefetch: Any = _no_prefetch if numba.config.DISABLE_JIT else _compiled_prefetch()  # type: ignore[attr-defined]
