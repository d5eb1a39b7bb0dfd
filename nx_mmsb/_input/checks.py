"""Checks on single arguments. Each error names the argument, its value and what would do."""

import difflib
import numbers
import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, TypeVar

import networkx as nx
import numpy as np

from nx_mmsb._types import Array, Node

Value = TypeVar("Value")
#: Far more runs or simulations, and draws, than any real use needs.
MOST_RUNS, MOST_DRAWS = 100_000, 10_000_000
#: What other packages call some of our options.
ELSEWHERE = {
    "random_state": "seed",
    "rng": "seed",
    "n_components": "k",
    "n_clusters": "k",
    "verbose": "progress",
}


def integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, such as {least + 2}; received {value!r}.")
    if value < least or (most is not None and int(value) > most):
        span = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {span}; received {value}.")
    return int(value)


def repeats(name: str, value: Any, least: int, most: int = MOST_RUNS) -> int:
    return limited(name, integer(name, value, least), most, "repeats", "Ask for far fewer.")


def limited(name: str, count: int, most: float, what: str, remedy: str) -> int:
    """Refuse a request that could not finish, or fit in memory."""
    if count > most:
        raise ValueError(f"{name} asks for {count:,} {what}; the limit is {most:,.0f}. {remedy}")
    return count


def number(name: str, value: Any, span: str = "(-inf, inf)") -> float:
    """A real number within `span`, an interval as a mathematician writes it: "[0, 1)"."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number in {span}; received {value!r}.")
    return float(array(name, value, span))


def array(name: str, value: Any, span: str) -> Array:
    """A new float array, every entry of which is within `span`."""
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers in {span}; received {value!r}.") from None
    low, high = map(float, span[1:-1].split(","))
    inside = (values >= low) if span[0] == "[" else (values > low)
    inside &= (values <= high) if span[-1] == "]" else (values < high)
    if not inside.all():
        raise ValueError(f"{name} must be in {span}; received {values[~inside].flat[0]:g}.")
    return values


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; received {value!r}.")
    return bool(value)


def instance(name: str, value: Any, kind: type[Value], what: str) -> Value:
    if not isinstance(value, kind):
        hint = " Pass one period, as in dynamic[t]." * (type(value).__name__ == "DynamicResult")
        raise TypeError(f"{name} must be {what}; received {type(value).__name__}.{hint}")
    return value


def running(n_jobs: Any, progress: Any) -> tuple[int | None, bool | None]:
    """The options that say how a job runs."""
    if n_jobs is not None and integer("n_jobs", n_jobs, -1024) == 0:
        raise ValueError("n_jobs cannot be 0. Pass a number of cores, or -1 for all of them.")
    return n_jobs, None if progress is None else flag("progress", progress)


def choice(name: str, value: Any, options: Sequence[Any], otherwise: str = "") -> Any:
    """One of the `options`. `otherwise` describes what else the argument may be."""
    plain = value.item() if isinstance(value, np.generic) else value
    if any(isinstance(plain, type(option)) and plain == option for option in options):
        return plain
    error = ValueError if isinstance(plain, str | bool) else TypeError
    raise error(
        f"{name} must be one of {listing(options)}{otherwise}; received {value!r}."
        + suggestion(value, options)
    )


def keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            meant = ELSEWHERE.get(name, name)
            hint = suggestion(meant, [*known, "k"]) or f" Its options are {', '.join(known)}."
            raise TypeError(f"{function}() has no option {name!r}.{hint}")


def suggestion(value: Any, options: Iterable[Any]) -> str:
    """A sentence that names the likely intended option, or nothing."""
    names = {str(option): option for option in islice(options, 20_000)}
    if str(value) in names:
        return f" Did you mean {names[str(value)]!r}?"
    words = [name for name, option in names.items() if isinstance(option, str)]
    close = difflib.get_close_matches(str(value), words, 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def listing(items: Collection[Any], most: int = 10) -> str:
    shown = ", ".join(repr(item) for item in islice(items, most))
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def rows_of(name: str, nodes: Iterable[Node], index: Mapping[Node, int]) -> Array:
    """The row of each node."""
    rows = []
    for node in nodes:
        try:
            rows.append(index[node])
        except (KeyError, TypeError):
            hint = suggestion(node, index) or f" The nodes are {listing(index, 5)}."
            raise ValueError(f"{name} has {node!r}, which is not a known node.{hint}") from None
    return np.array(rows, dtype=np.int32)


def pairs_of(name: str, pairs: Any, index: Mapping[Node, int]) -> Array:
    """The rows of some pairs of nodes, as (2, pairs)."""
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise TypeError(f"{name} must be a list of pairs, [(u, v), ...]; received {pairs!r}.")
    ends: list[Node] = []
    for pair in pairs.tolist() if isinstance(pairs, np.ndarray) else pairs:
        if not isinstance(pair, tuple | list | np.ndarray | set | frozenset) or len(pair) != 2:
            raise ValueError(f"{name} must be a list of pairs, [(u, v), ...], but holds {pair!r}.")
        ends.extend(pair)
    return rows_of(name, ends, index).reshape(-1, 2).T


def by_relation(name: str, value: Any, relations: Sequence[Node], default: Any) -> list[Any]:
    """One value for each relation, from a value for all or a mapping with some of them."""
    if not isinstance(value, Mapping):
        return [value] * len(relations)
    for key in value:
        if key not in relations:
            known = "there is only one" if relations[0] is None else f"use {listing(relations)}"
            raise ValueError(f"{name} has the key {key!r}, which is not a relation: {known}.")
    return [value.get(relation, default) for relation in relations]


def entropy(seed: Any) -> int:
    """The integer from which all of a call's random numbers derive."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**62))
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**62, dtype=np.int64))
    if isinstance(seed, random.Random) or seed is random:
        return seed.getrandbits(62)
    if seed is np.random or isinstance(seed, nx.utils.PythonRandomInterface):
        return int(nx.utils.create_py_random_state(seed).random() * 2**53)
    name = "seed, unless it is a Generator, RandomState or random.Random,"
    return integer(name, abs(seed) if isinstance(seed, int) and seed < 0 else seed, 0)
