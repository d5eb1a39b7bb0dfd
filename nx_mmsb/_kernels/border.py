"""Calling C from Python, after checking every argument against its contract in the headers.

A record is checked once, when it is made. Its index arrays then become read-only, so a kernel can
trust them in every later call. ctypes releases the GIL for the call.

On a small graph, to interpret a contract would take longer than the kernel. So each is turned into
the source of a Python function once, as `dataclasses` does for a class.
"""

import ctypes
import re
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any, NoReturn, Self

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
        self.shape = shape.split(", ") if shape else []
        self.dtype = np.dtype(TYPES[self.kind]) if shape else None
        self.is_record = bool(pointer) and not shape and self.kind != "Rng"
        self.has_indices = bool(shape) and self.kind in ("Index", "int32_t", "uint32_t")
        self.is_optional = condition.startswith("optional")
        self.condition = re.sub("^optional( and )?", "", condition)

    def take_array(self, x: Any) -> tuple[Any, int | None]:
        """The array and its address. One that C only reads is copied into C's order if need be."""
        if type(x) is not np.ndarray or x.dtype != self.dtype or x.ndim != len(self.shape):
            if x is None and self.is_optional:
                return None, None
            found = f"{x.dtype} with {x.ndim} axes" if type(x) is np.ndarray else type(x).__name__
            self.refuse(
                f"must be an array of {self.dtype} with {len(self.shape)} axes, not {found}"
            )
        if x.flags.carray and x.size:  # This way is four times as fast as `x.ctypes`.
            return x, ctypes.addressof(ctypes.c_char.from_buffer(x.data))
        if not (self.is_const or x.flags.carray):
            self.refuse("must be writable and in C's order")
        x = np.require(x, requirements=["C", "A"])
        return x, x.ctypes.data

    def take_other(self, x: Any) -> tuple[Any, Any]:
        """The value, and what C gets for it."""
        if self.ctype is not ctypes.c_void_p:
            return (number := self.ctype(x).value), number
        if self.is_record and isinstance(x, Record) and type(x).__name__ == self.kind:
            return x, ctypes.addressof(x.struct)
        if self.kind == "Rng" and isinstance(x, np.random.Generator):
            return x, x.bit_generator.ctypes.bit_generator
        if not (x is None and self.is_optional):
            self.refuse(f"must be a {self.kind}, not {type(x).__name__}")
        return None, None

    def refuse(self, complaint: str) -> NoReturn:
        raise ValueError(f"{self.title} {complaint}.")

    def sizes(self) -> Iterator[tuple[str, str]]:
        """Each size that can be read off it, and the expression that does so."""
        if self.is_record:
            yield from ((size, f"{self.name}.{size}") for size in _record(self.kind)[0].sizes)
        for axis, length in enumerate(self.shape):
            if size := re.fullmatch(r"([a-z_]+)( \+ 1)?", length):
                own = f"{self.name}.shape[{axis}]"
                yield size[1], f"max({own} - 1, 0)" if size[2] else own

    def tests(self) -> Iterator[tuple[str, str]]:
        """Expressions that must be true, each with the complaint if it is not."""
        x, shape = self.name, f"({', '.join(self.shape)},)"
        for size, own in self.sizes() if self.is_record else ():
            yield f"{x} is None or {own} == {size}", f"has {size} = {{{own}}}, and not {{{size}}}"
        if self.shape:
            complaint = f"must have the shape {{{shape}}}, not {{{x}.shape}}"
            yield f"{x} is None or {x}.shape == {shape}", complaint
        if self.condition:
            test = re.sub(r"^(below|runs)\(", rf"\1({x}, ", self.condition)
            yield test, f"breaks the condition `{self.condition}`"


class _Signature:
    """A record's fields, or a kernel's arguments."""

    def __init__(self, name: str, lines: str) -> None:
        self.all = [_Parameter(name, line) for line in lines.strip().splitlines()]
        self.given = {x.name: x for x in self.all if x.kind != "Size"}
        #: With how to find each: from the first parameter that has it.
        found = (pair for x in self.all[::-1] if not x.is_optional for pair in x.sizes())
        self.sizes = {size: how for size, how in found if size not in self.given}
        self.check, self.recheck = self._compiled(True), self._compiled(False)

    def _compiled(self, with_indices: bool) -> Callable[..., tuple[list[Any], list[Any]]]:
        """A function of the given values. It returns what C gets, and the values with the sizes."""
        body = [
            f"{name}, c_{name} = _{name}.take_{'array' if x.shape else 'other'}({name})"
            for name, x in self.given.items()
        ]
        body += [f"{size} = c_{size} = {expression}" for size, expression in self.sizes.items()]
        for x in (x for x in self.all if with_indices or not x.has_indices):
            body += [f"if not ({test}): _{x.name}.refuse(f{why!r})" for test, why in x.tests()]
        for_c = ", ".join(f"c_{x.name}" for x in self.all)
        body.append(f"return [{for_c}], [{', '.join([*self.given, *self.sizes])}]")
        scope: dict[str, Any] = WORDS | {f"_{x.name}": x for x in self.all}
        exec("\n    ".join([f"def check({', '.join(self.given)}):", *body]), scope)
        return scope["check"]


@cache
def _record(name: str) -> tuple[_Signature, type[ctypes.Structure]]:
    signature = _Signature(name, re.findall(rf"struct {{([^}}]*)}} {name};", HEADERS)[0])
    fields = [(x.name, x.ctype) for x in signature.all]
    return signature, type(name, (ctypes.Structure,), {"_fields_": fields})


class Record:
    """The struct that has the subclass's name. Its fields and sizes are read-only attributes."""

    def __init__(self, **fields: Any) -> None:
        signature = _record(type(self).__name__)[0]
        self._hold(*signature.check(*(fields[name] for name in signature.given)))
        for field in (x for x in signature.all if x.has_indices):
            vars(self)[field.name].flags.writeable = False

    def replace(self, **arrays: Array) -> Self:
        """A copy with other real numbers in some arrays. Its indices need no second look."""
        other, signature = object.__new__(type(self)), _record(type(self).__name__)[0]
        for name, array in arrays.items():
            if array.dtype.kind != "f" or array.shape != vars(self)[name].shape:
                signature.given[name].refuse(f"must have the shape {vars(self)[name].shape}")
        other._hold(*signature.recheck(*(arrays.get(x, vars(self)[x]) for x in signature.given)))
        return other

    def _hold(self, for_c: list[Any], values: list[Any]) -> None:
        signature, layout = _record(type(self).__name__)
        names = [*signature.given, *signature.sizes]
        vars(self).update(zip(names, values, strict=True), struct=layout(*for_c))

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
        for_c, _kept_alive = signature.check(*arguments)
        result = function(*for_c)
        if result is False:
            raise MemoryError(f"There is not enough memory for the kernel `{self.name}`.")
        return result
