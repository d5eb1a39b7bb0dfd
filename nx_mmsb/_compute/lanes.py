"""Eight float32 numbers that a kernel treats as one, as the processor's vector unit does.

A value of `Lanes` takes + − × ÷ with another, or with a number. Each function here has a plain
NumPy body, which defines it and runs under NUMBA_DISABLE_JIT=1, and beside it the LLVM instructions
that Numba emits for it. Arrays are C-ordered, and no index is checked.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from nx_mmsb._compute.jit import step
from nx_mmsb._compute.machine import LANES
from nx_mmsb._types import Array

#: How many ties ahead a loop asks for the row that it will need.
AHEAD = 12

Lanes: TypeAlias = Any
Index: TypeAlias = Any  # An integer or a tuple of them. Trailing zeros may be left out.
Function = TypeVar("Function", bound=Callable[..., Any])

_INTEGER = ir.IntType(32)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INTEGER, LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_LANES = _LanesType()


class _Emitter:
    """One call's arguments, as LLVM values."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.b, self.types, self.values = context, builder, signature.args, values

    def lanes(self, i: int) -> Any:
        """Argument i, repeated if it is a number."""
        if self.types[i] == _LANES:
            return self.values[i]
        return self.repeated(
            self.context.cast(self.b, self.values[i], self.types[i], types.float32)
        )

    def repeated(self, number: Any) -> Any:
        first = self.b.insert_element(ir.VectorType(number.type, LANES)(None), number, _INTEGER(0))
        return self.b.shuffle_vector(first, first, _INTEGERS([0] * LANES))

    def address(self, i: int) -> Any:
        """Of the entry of the array i at the index i + 1."""
        array = self.context.make_array(self.types[i])(self.context, self.b, self.values[i])
        kind, value = self.types[i + 1], self.values[i + 1]
        is_tuple = isinstance(kind, types.BaseTuple)
        parts = zip(cgutils.unpack_tuple(self.b, value), kind, strict=True) if is_tuple else None
        index = [self.context.cast(self.b, x, t, types.intp) for x, t in parts or [(value, kind)]]
        index += [index[0].type(0)] * (self.types[i].ndim - len(index))
        return cgutils.get_item_pointer(self.context, self.b, self.types[i], array, index)

    def listed(self) -> list[Any]:
        """The addresses in the row (0, 1) of the columns that the row (2, 3) lists."""
        row, columns = self.address(0), self.address(2)
        places = (self.b.load(self.b.gep(columns, [_INTEGER(i)])) for i in range(LANES))
        return [self.b.gep(row, [self.b.zext(place, ir.IntType(64))]) for place in places]

    def butterfly(self) -> tuple[Any, Any]:
        """In every lane the sum of all, and the sum of the others."""
        whole, rest = self.lanes(0), None
        for bit in (1, 2, 4):
            other = self.b.shuffle_vector(whole, whole, _INTEGERS([i ^ bit for i in range(LANES)]))
            whole, rest = self.b.fadd(whole, other), self.b.fadd(rest, other) if rest else other
        return whole, rest

    def choice(self, comparison: str) -> Any:
        x, y = self.lanes(0), self.lanes(1)
        return self.b.select(self.b.fcmp_ordered(comparison, x, y), x, y)

    def intrinsic(self, name: str, returns: Any, *values: Any) -> Any:
        kind = ir.FunctionType(returns, [value.type for value in values])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), values)


def _compiled_as(emit: Callable[[_Emitter], Any], returns: Any = _LANES) -> Any:
    def register(function: Function) -> Function:
        def typer(*arguments: Any) -> Any:
            return returns

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda _: typer)
        lower_builtin(function, types.VarArg(types.Any))(_lowering(emit))
        return function

    return register


def _lowering(emit: Callable[[_Emitter], Any]) -> Callable[..., Any]:
    return lambda context, *rest: emit(_Emitter(context, *rest)) or context.get_dummy_value()


def _define_operator(name: str, instruction: str) -> None:
    lowering = _lowering(lambda e: getattr(e.b, instruction)(e.lanes(0), e.lanes(1)))
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda _: lambda x, y: _LANES if _LANES in (x, y) else None)
        lower_builtin(function, _LanesType, _LanesType)(lowering)
        for number in (types.Number, types.Boolean):
            lower_builtin(function, _LanesType, number)(lowering)
            lower_builtin(function, number, _LanesType)(lowering)


for _names in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _define_operator(*_names)


def _from(array: Array, index: Index) -> Array:
    """The array's entries from an index on."""
    index = np.pad(np.atleast_1d(index), (0, array.ndim - np.size(index))).astype(int)
    return array.reshape(-1)[np.ravel_multi_index(tuple(index), array.shape) :]


def _emit_load(e: _Emitter) -> Any:
    kind = ir.VectorType(e.context.get_data_type(e.types[0].dtype), LANES)
    found = e.b.load(e.b.bitcast(e.address(0), kind.as_pointer()), align=2)
    if e.types[0].dtype == types.uint16:
        return e.b.bitcast(e.b.shl(e.b.zext(found, _INTEGERS), _INTEGERS([16] * LANES)), _FLOATS)
    return found if kind == _FLOATS else e.b.fptrunc(found, _FLOATS)


@_compiled_as(_emit_load)
def load(array: Array, index: Index) -> Lanes:
    """Eight entries of an array of float32, of float64, or of `halves`."""
    found = _from(array, index)[:LANES]
    return (
        (found.astype(np.uint32) << 16).view("f") if array.dtype == np.uint16 else found.astype("f")
    )


def halves(x: Array) -> Array:
    """Round float32 to its upper 16 bits, which keep its range and two or three digits."""
    return ((x.view(np.uint32) + 2**15) >> 16).astype(np.uint16)


def _emit_store(e: _Emitter) -> None:
    x = e.lanes(2)
    if e.types[0].dtype == types.uint16:
        rounded = e.b.add(e.b.bitcast(x, _INTEGERS), _INTEGERS([2**15] * LANES))
        x = e.b.trunc(
            e.b.lshr(rounded, _INTEGERS([16] * LANES)), ir.VectorType(ir.IntType(16), LANES)
        )
    e.b.store(x, e.b.bitcast(e.address(0), x.type.as_pointer()), align=2)


@_compiled_as(_emit_store, types.none)
def store(array: Array, index: Index, x: Lanes) -> None:
    _from(array, index)[:LANES] = halves(x) if array.dtype == np.uint16 else x


@_compiled_as(
    lambda e: e.b.shuffle_vector(e.lanes(0), e.lanes(0), _INTEGERS([0] * LANES)),
)
def first(x: Lanes) -> Lanes:
    """The first number, in every lane."""
    return np.full(LANES, x[0])


def _emit_gather(e: _Emitter) -> Any:
    found = _FLOATS(None)
    for i, address in enumerate(e.listed()):
        found = e.b.insert_element(found, e.b.load(address), _INTEGER(i))
    return found


@_compiled_as(_emit_gather)
def gather(table: Array, row: Index, lists: Array, which: Index) -> Lanes:
    """The entries of a row of `table` that a row of `lists`, which is uint32, names."""
    return table[row][lists[which]]


def _emit_scatter(e: _Emitter) -> None:
    for i, address in enumerate(e.listed()):
        number = e.b.fpext(e.b.extract_element(e.lanes(4), _INTEGER(i)), ir.DoubleType())
        e.b.store(e.b.fadd(e.b.load(address), number), address)


@_compiled_as(_emit_scatter, types.none)
def scatter(table: Array, row: Index, lists: Array, which: Index, x: Lanes) -> None:
    """Add x to those entries, which are float64."""
    np.add.at(_from(table, row), lists[which], x)


def _emit_copy(e: _Emitter) -> None:
    target, source = (e.b.bitcast(e.address(i), _INTEGERS.as_pointer()) for i in (0, 2))
    offset = e.repeated(e.context.cast(e.b, e.values[4], e.types[4], types.uint32))
    e.b.store(e.b.add(e.b.load(source, align=4), offset), target, align=4)


@_compiled_as(_emit_copy, types.none)
def copy_numbers(target: Array, place: Index, lists: Array, which: Index, offset: int) -> None:
    """Copy a row of `lists`, plus an offset."""
    _from(target, place)[:LANES] = lists[which] + offset


def _emit_prefetch(e: _Emitter) -> None:
    address = e.b.bitcast(e.address(0), ir.IntType(8).as_pointer())
    read, keep, data = _INTEGER(0), _INTEGER(3), _INTEGER(1)
    function = e.b.module.declare_intrinsic(
        "llvm.prefetch",
        [address.type],
        ir.FunctionType(ir.VoidType(), [address.type, *[_INTEGER] * 3]),
    )
    e.b.call(function, [address, read, keep, data])


@_compiled_as(_emit_prefetch, types.none)
def prefetch(array: Array, index: Index) -> None:
    """Start loading an entry into the cache. On a large graph, waiting takes most of a sweep."""


@_compiled_as(lambda e: e.lanes(0))
def fill(number: float) -> Lanes:
    return np.full(LANES, number, np.float32)


@_compiled_as(lambda e: e.b.extract_element(e.butterfly()[0], _INTEGER(0)), types.float32)
def total(x: Lanes) -> float:
    return x.sum()


@_compiled_as(
    lambda e: e.intrinsic(f"llvm.vector.reduce.fmax.v{LANES}f32", ir.FloatType(), e.lanes(0)),
    types.float32,
)
def largest(x: Lanes) -> float:
    return x.max()


@_compiled_as(lambda e: e.butterfly()[1])
def others(x: Lanes) -> Lanes:
    """In each lane, the sum of the other seven. Nothing is subtracted, so nothing cancels."""
    return (1 - np.eye(LANES, dtype=np.float32)) @ x


@_compiled_as(lambda e: e.choice(">"))
def maximum(x: Lanes, y: Lanes) -> Lanes:
    return np.fmax(x, y, dtype=np.float32)


@_compiled_as(lambda e: e.choice("<"))
def minimum(x: Lanes, y: Lanes) -> Lanes:
    return np.fmin(x, y, dtype=np.float32)


@_compiled_as(lambda e: e.b.uitofp(e.b.fcmp_ordered(">", e.lanes(0), e.lanes(1)), _FLOATS))
def above(x: Lanes, y: Lanes) -> Lanes:
    """1 where x > y, and 0 elsewhere."""
    return np.greater(x, y).astype(np.float32)


@_compiled_as(lambda e: e.intrinsic(f"llvm.sqrt.v{LANES}f32", _FLOATS, e.lanes(0)))
def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def _emit_exponent(e: _Emitter) -> Any:
    bits = e.b.lshr(e.b.bitcast(e.lanes(0), _INTEGERS), _INTEGERS([23] * LANES))
    return e.b.sitofp(e.b.sub(bits, _INTEGERS([127] * LANES)), _FLOATS)


@_compiled_as(_emit_exponent)
def _exponent(x: Lanes) -> Lanes:
    """The whole part of log₂ x."""
    return (np.frexp(x)[1] - 1).astype(np.float32)


def _emit_power(e: _Emitter) -> Any:
    biased = e.b.add(e.b.fptosi(e.lanes(0), _INTEGERS), _INTEGERS([127] * LANES))
    return e.b.bitcast(e.b.shl(biased, _INTEGERS([23] * LANES)), _FLOATS)


@_compiled_as(_emit_power)
def _power(n: Lanes) -> Lanes:
    """2ⁿ, for whole n."""
    return np.exp2(n)


LOG_2, ROOT_2 = float(np.log(2)), float(np.sqrt(2))
#: Adding this to a float32, and taking it off again, rounds it to a whole number.
ROUNDER = 1.5 * 2**23


@step
def log(x: Lanes) -> Lanes:
    """The logarithm of a positive number, by the series of artanh about a power of 2."""
    n = _exponent(x * ROOT_2)
    z = (x - _power(n)) / (x + _power(n))
    zz = z * z
    return n * LOG_2 + z * (2.0 + zz * (2 / 3 + zz * (2 / 5 + zz * (2 / 7))))


@step
def exp(x: Lanes) -> Lanes:
    """The exponential, by Taylor's series about a power of 2. It stays between 1e-20 and 1e20."""
    x = minimum(maximum(x, -46.0), 46.0)
    n = (x * (1 / LOG_2) + ROUNDER) - ROUNDER
    r = x - n * LOG_2
    tail = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return _power(n) * (1.0 + r * (1.0 + r * (0.5 + r * tail)))
