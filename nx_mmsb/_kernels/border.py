"""Calling C from Python, after checking every argument against its contract in the headers.

A record is checked once, when it is made. Its index arrays then become read-only, so a kernel can
trust them in every later call. ctypes releases the GIL for the call.
"""

import ctypes
import re
from collections.abc import Iterable
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from nx_mmsb._kernels import library
from nx_mmsb._types import Array

HEADERS = "".join((library.SOURCES / x).read_text("utf-8") for x in ("kernels.h", "sampler.h"))
#: The numbers that the headers define.
CONSTANTS = {x: float(y) for x, y in re.findall(r"#define (\w+) (\d[\d.e-]*)f?\n", HEADERS)}
LANES = int(CONSTANTS["LANES"])

TYPES: dict[str, Any] = {
    "bool": ctypes.c_bool,
    "double": ctypes.c_double,
    "float": ctypes.c_float,
    "Index": ctypes.c_int64,
    "int32_t": ctypes.c_int32,
    "lanes": ctypes.c_float,
    "Size": ctypes.c_int64,
    "uint8_t": ctypes.c_uint8,
    "uint16_t": ctypes.c_uint16,
    "uint32_t": ctypes.c_uint32,
    "void": None,
}
DECLARATION = re.compile(r"(const )?(\w+) (\*?)(\w+)[,;]? *(?:// (?:\[(.*?)\](?: (?=\w)|$))?(.*))?")
#: The entries of a long array that a condition looks at in one go.
BATCH = 2**20


def padded(count: int) -> int:
    """Rounded up to whole lanes."""
    return -(-count // LANES) * LANES


def _below(x: Array, limit: Any, of: Array | None = None) -> bool:
    """With `of`, each entry has the limit that its entry there picks."""
    if of is None:
        return not x.size or (x.max() < limit and (x.dtype.kind == "u" or x.min() >= 0))
    batches = (slice(i, i + BATCH) for i in range(0, len(x), BATCH))
    return all((x[part] < limit.take(of[part])).all() for part in batches)


#: The words of the contracts.
WORDS = {
    "LANES": LANES,
    "padded": padded,
    "below": _below,
    "runs": lambda x, last: x[0] == 0 and x[-1] == last and (x[1:] >= x[:-1]).all(),
    "steps": lambda x, sizes: (x[1:] - x[:-1] == sizes).all(),
    "alike": lambda x, heads: (
        (heads[1:] > heads[:-1]).all() and (x == x[heads[:-1]].repeat(np.diff(heads))).all()
    ),
}


class _Parameter:
    """A record's field, or a kernel's argument."""

    def __init__(self, owner: str, line: str) -> None:
        parts = DECLARATION.fullmatch(line.strip())
        assert parts, f"A header has a line that cannot be read: {line}"
        const, self.kind, pointer, self.name, shape, condition = parts.groups("")
        self.title, self.is_const = f"{owner}: `{self.name}`", bool(const)
        self.ctype = ctypes.c_void_p if pointer else TYPES[self.kind]
        self.dtype = np.dtype(TYPES[self.kind]) if shape else None
        self.is_optional = condition.startswith("optional")
        self.condition = re.sub("^optional( and )?", "", condition)
        test = re.sub(r"^(below|runs)\(", rf"\1({self.name}, ", self.condition)
        self.test = test and compile(test, "contract", "eval")
        self.shape = shape and compile(f"({shape},)", "contract", "eval")
        #: The axes from which a size can be read.
        lengths = (re.fullmatch(r"([a-z_]+)( \+ 1)?", x) for x in shape.split(", "))
        self.axes = [(axis, x[1], int(bool(x[2]))) for axis, x in enumerate(lengths) if x]

    def take(self, value: Any, known: dict[str, Any]) -> Any:
        """Check its type, and add it and its sizes to what is `known`. Returns what C gets."""
        known[self.name] = value
        if value is None and self.is_optional:
            return None
        if self.dtype is not None:
            if not isinstance(value, np.ndarray) or value.dtype != self.dtype:
                found = getattr(value, "dtype", type(value).__name__)
                raise TypeError(f"{self.title} must be an array of {self.dtype}, not {found}.")
            if self.is_const and not (value.flags.c_contiguous and value.flags.aligned):
                known[self.name] = value = np.array(value, order="C")
            elif not (self.is_const or value.flags.carray):
                raise ValueError(f"{self.title} must be writable and in C's order.")
            for axis, size, extra in self.axes:
                if size not in known and axis < value.ndim:
                    known[size] = max(value.shape[axis] - extra, 0)
            return value.ctypes.data
        if self.ctype is not ctypes.c_void_p:
            known[self.name] = self.ctype(value).value
            return known[self.name]
        if self.kind == "Rng" and isinstance(value, np.random.Generator):
            return value.bit_generator.ctypes.bit_generator.value
        if not isinstance(value, Record) or type(value).__name__ != self.kind:
            raise TypeError(f"{self.title} must be a {self.kind}, not {type(value).__name__}.")
        for size, length in value.sizes.items():
            if known.setdefault(size, length) != length:
                raise ValueError(f"{self.title} has {size} = {length}, and not {known[size]}.")
        return ctypes.addressof(value.struct)

    def check(self, known: dict[str, Any]) -> None:
        value = known[self.name]
        if self.shape and value is not None and value.shape != eval(self.shape, WORDS, known):
            expected = eval(self.shape, WORDS, known)
            raise ValueError(f"{self.title} must have the shape {expected}, not {value.shape}.")
        if self.test and not eval(self.test, WORDS, known):
            raise ValueError(f"{self.title} breaks the condition `{self.condition}`.")


class _Signature:
    """A record's fields, or a kernel's arguments."""

    def __init__(self, name: str, lines: str) -> None:
        self.all = [_Parameter(name, line) for line in lines.strip().splitlines()]
        self.given = {x.name: x for x in self.all if x.kind != "Size"}
        self.contracts = [x for x in self.all if x.shape or x.test]

    def bind(self, values: Iterable[Any], known: dict[str, Any]) -> list[Any]:
        """What C gets, in order. `known` keeps any copies alive."""
        taken = {x: x.take(y, known) for x, y in zip(self.given.values(), values, strict=True)}
        for parameter in self.contracts:
            parameter.check(known)
        return [taken[x] if x in taken else known[x.name] for x in self.all]


@cache
def _record(name: str) -> tuple[_Signature, type[ctypes.Structure]]:
    signature = _Signature(name, re.findall(rf"struct {{([^}}]*)}} {name};", HEADERS)[0])
    fields = [(x.name, x.ctype) for x in signature.all]
    return signature, type(name, (ctypes.Structure,), {"_fields_": fields})


class Record:
    """The struct that has the subclass's name. Its fields and sizes are read-only attributes."""

    def __init__(self, **fields: Any) -> None:
        (signature, layout), known = _record(type(self).__name__), vars(self)
        known["struct"] = layout(*signature.bind((fields[x] for x in signature.given), known))
        # The sizes of the records within it count too.
        known["sizes"] = {x: known[x] for x in known.keys() - signature.given.keys() - {"struct"}}
        for field in signature.contracts:
            if field.shape and field.kind in ("Index", "int32_t", "uint32_t"):
                known[field.name].flags.writeable = False

    def replace(self, **arrays: Array) -> Self:
        """A copy with other numbers in some arrays. Its indices need no second look."""
        other, (signature, layout) = object.__new__(type(self)), _record(type(self).__name__)
        vars(other).update(vars(self), struct=layout.from_buffer_copy(self.struct))
        for name, array in arrays.items():
            field = signature.given[name]
            assert field.kind in ("float", "double", "lanes")
            setattr(other.struct, name, field.take(array, vars(other)))
            field.check(vars(other))
        return other

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{type(self).__name__} has no field {name!r}.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A record cannot change. Use `replace({name}=...)`.")

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process has other addresses."""
        fields = {name: vars(self)[name] for name in _record(type(self).__name__)[0].given}
        return _rebuilt, (type(self), fields)


def _rebuilt(kind: type[Record], fields: dict[str, Any]) -> Record:
    return kind(**fields)


class Kernel:
    """The C function of this name. It takes its arguments in order, without the sizes."""

    def __init__(self, name: str) -> None:
        self.name = name

    @cached_property
    def _loaded(self) -> tuple[_Signature, Any]:
        returns, lines = re.findall(rf"(?s)KERNEL (\w+) {self.name}\(\n(.*?)\n\);", HEADERS)[0]
        signature, function = _Signature(self.name, lines), library.load()[self.name]
        function.argtypes, function.restype = [x.ctype for x in signature.all], TYPES[returns]
        return signature, function

    def __call__(self, *arguments: Any) -> Any:
        signature, function = self._loaded
        known: dict[str, Any] = {}
        result = function(*signature.bind(arguments, known))
        if result is False:
            raise MemoryError(f"There is not enough memory for the kernel `{self.name}`.")
        return result
