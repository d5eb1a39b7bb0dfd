"""Values of nodes, from attributes or a table, as columns of numbers or of categories."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import remark, warn

#: Squares of larger values would overflow.
LARGEST = 1e100
#: A value is far from the others if the gap is so many times their range.
FAR = 3
AS_TEXT = "A float keeps only 15 digits, so read long ids as text, as with read_csv(dtype=str)."
#: The graph attribute in which a table's nodes keep the order of their categoricals.
LEVELS = "nx_mmsb levels"


@dataclass(frozen=True, eq=False)
class Column:
    name: Hashable
    values: Array  # (n,): a number, or the place of a category in `levels`. NaN if missing.
    levels: tuple[str, ...] | None = None  # None for numbers.
    from_text: bool = False  # Whether it is taken for categories only because it is text.
    ordered: bool = False  # Whether a categorical gave the levels their order.

    @property
    def known(self) -> Array:
        return self.values[~np.isnan(self.values)]


@dataclass(frozen=True)
class Source:
    """The nodes whose values are wanted, and where to look."""

    graphs: Sequence[nx.Graph]
    nodes: Sequence[Node]
    places: Array  # Of those nodes, in the graph's own order.
    size: int  # How many nodes the graph has.
    second: Array | None = None  # Which of the nodes are in the second mode.
    #: Over time, a row is one node in one period. Each period that has nodes has its rows here,
    #: and a source of its own.
    periods: Mapping[Hashable, tuple[Array, "Source"]] = field(default_factory=dict)
    everyone: Collection[Node] = ()  # The graph's nodes, if some are not wanted.

    def rows_of(self, mode: int | None) -> Array:
        return np.full(len(self.nodes), True) if self.second is None else self.second == mode

    def take(self, rows: Array) -> "Source":
        nodes = [self.nodes[row] for row in rows.tolist()]
        second = None if self.second is None else self.second[rows]
        everyone = self.everyone or self.nodes
        return Source(self.graphs, nodes, self.places[rows], self.size, second, {}, everyone)

    def parts(self, option: str, given: Any) -> list[tuple[Array, Any, "Source"]]:
        """Rows, what is given for them, and their source: by period for a mapping, or else all."""
        if not (self.periods and isinstance(given, Mapping)):
            return [(np.arange(len(self.nodes)), given, self)]
        for period in (period for period in self.periods if given.get(period) is None):
            raise ValueError(
                f"{option} is a mapping, so it needs an entry for each period, and has none for "
                f"{period!r}. It has {checks.listing(given, 3)}."
            )
        return [(rows, given[period], part) for period, (rows, part) in self.periods.items()]


def joined(places: Sequence[Array], parts: Sequence[Column]) -> Column:
    """One column from those of some sets of rows."""
    if len(parts) == 1:
        return parts[0]
    name, known = parts[0].name, [column for column in parts if len(column.known)]
    if len({column.levels is None for column in known}) > 1:
        raise ValueError(
            f"The covariate {name!r} holds numbers in some periods and categories in others. "
            "Give it one type."
        )
    levels = max((column.levels or () for column in known), key=len, default=())
    if len(every := {x for column in known for x in column.levels or ()}) > len(levels):
        levels = tuple(sorted(every, key=natural_order))
        _refuse_near_twins(name, levels)
    values = np.full(sum(map(len, places)), np.nan)
    for rows, column in zip(places, parts, strict=True):
        codes = np.array([levels.index(level) for level in column.levels or ()])
        found = codes[column.known.astype(int)] if levels else column.known
        values[rows[~np.isnan(column.values)]] = found
    from_text, ordered = any(x.from_text for x in known), any(x.ordered for x in known)
    return Column(name, values, levels or None, from_text, ordered)


def within(column: Column, rows: Array) -> Column:
    """Some of the rows, with the levels that they have."""
    values = column.values[rows]
    if column.levels is None:
        return Column(column.name, values)
    used, codes = np.unique(values[~np.isnan(values)], return_inverse=True)
    values[~np.isnan(values)] = codes
    levels = tuple(column.levels[int(code)] for code in used)
    return Column(column.name, values, levels, ordered=column.ordered)


def attribute_values(option: str, name: Hashable, source: Source) -> list[Any]:
    """A node attribute, from the first graph of the row's period that gives the node a value."""
    graphs = source.graphs
    if not graphs:
        raise ValueError(
            f"{option} names the node attribute {name!r}, but a matrix has no attributes. Pass the "
            "values themselves, in a table with a row for each node."
        )
    if not any(name in x for G in graphs for x in G.nodes.values()):
        existing = sorted({key for G in graphs for x in G.nodes.values() for key in x}, key=str)
        how = "nx.set_node_attributes, or in a PairTable's nodes="
        have = f"have {checks.listing(existing)}" if existing else "have no attributes"
        raise ValueError(
            f"{option} names {name!r}, but no node has that attribute. The nodes {have}."
            + (checks.suggestion(name, existing) or f" Set it with {how}.")
        )
    values: list[Any] = [None] * len(source.nodes)
    for rows, part in source.periods.values() or [(np.arange(len(values)), source)]:
        for G in reversed(part.graphs):
            defaults = G.graph.get("node_default", {})  # As a GraphML file has them.
            found = {node: x.get(name, defaults.get(name)) for node, x in G.nodes(data=True)}
            for row, node in zip(rows.tolist(), part.nodes, strict=True):
                if not is_missing(found.get(node)):
                    values[row] = found[node]
    return values


def read_column(name: Hashable, values: Sequence[Any], nodes: Any, levels: Any = None) -> Column:
    """Numbers are numbers, unless `levels` is a list. Text and booleans are categories."""
    if levels is not None:
        return categories(name, values, levels)
    rows = [i for i, value in enumerate(values) if not is_missing(value)]
    examples = {type(values[i]): i for i in reversed(rows)}
    kinds = {_kind(name, values[i], nodes[i]): i for i in examples.values()}
    if len(kinds) > 1:
        (one, i), (other, j) = islice(kinds.items(), 2)
        raise ValueError(
            f"The covariate {name!r} mixes {one} and {other}: {nodes[i]!r} has {values[i]!r}, and "
            f"{nodes[j]!r} has {values[j]!r}. Make them all numbers or all text, and use None for "
            "a missing value."
        )
    if "numbers" not in kinds:
        column = categories(name, values)
        _refuse_near_twins(name, column.levels or ())
        return replace(column, from_text=True)
    found = np.full(len(values), np.nan)
    found[rows] = [values[i] if abs(values[i]) <= LARGEST else np.inf for i in rows]
    return number_column(name, found, nodes)


def number_column(name: Hashable, values: Array, nodes: Sequence[Node]) -> Column:
    if (huge := np.abs(values) > LARGEST).any():
        raise ValueError(
            f"The covariate {name!r} is infinite, or beyond ±{LARGEST:g}, for "
            f"{nodes[int(huge.argmax())]!r}. If it is the log of 0, use log1p; if it is not "
            "known, use NaN."
        )
    return Column(name, values)


def categories(name: Hashable, values: Sequence[Any], order: Collection[Any] = ()) -> Column:
    """The levels are the values as text: in the given `order`, or else sorted."""
    texts = [None if is_missing(value) else str(value) for value in values]
    used = {text for text in texts if text is not None}
    levels = [str(x) for x in order if str(x) in used] or sorted(used, key=natural_order)
    place: dict[str | None, int] = {level: i for i, level in enumerate(levels)}
    codes = np.array([place.get(text, np.nan) for text in texts], float)
    return Column(name, codes, tuple(levels), ordered=len(order) > 0)


def natural_order(text: str) -> list[tuple[int, Any]]:
    """A key that puts "2" before "10", and "wave 2" before "wave 10"."""
    parts = re.split(r"(\d+)", text)
    return [(0, int(x)) if i % 2 else (1, x) for i, x in enumerate(parts)] + [(-1, text)]


def as_seen(label: Any) -> str:
    """One text for labels that look alike, whatever their types, spaces and encodings."""
    return " ".join(unicodedata.normalize("NFKC", str(label)).replace("\0", "").split())


def twins(labels: Iterable[Any], others: Iterable[Any]) -> Iterator[tuple[Any, Any, str]]:
    """Each label that is like a different one among the `others`, and how, with the remedy."""

    def form(label: Any) -> Any:
        text = as_seen(label).casefold()
        return float(text) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e\+\d+)?", text) else text

    alike = {form(x): x for x in others} if labels else {}
    for x, y in ((x, alike.get(form(x), x)) for x in labels if alike):
        kinds = {isinstance(z, str) for z in (x, y)}
        if x == y or is_missing(x):
            continue
        is_long = isinstance(form(x), float) and abs(form(x)) > 2**53 and as_seen(x) != as_seen(y)
        if kinds == {True, False} and not is_long:
            yield x, y, "in type. Give them one type, as with astype(str) or nx.relabel_nodes."
        elif isinstance(x, float) or isinstance(y, float):
            yield x, y, f"by rounding to a float. {AS_TEXT}"
        elif kinds == {True} and as_seen(x).casefold() == as_seen(y).casefold():
            yield x, y, "in case, spaces or encoding. If they are one node, write them alike."


def question_outlier(name: Hashable, values: Array) -> None:
    """Name a value that is far from all the others, which may be a code."""
    distinct, counts = np.unique(values, return_counts=True)
    for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])) if len(distinct) > 2 else ():
        if np.ptp(distinct) > (1 + FAR) * np.ptp(rest):
            (warn if counts[end] > 1 else remark)(
                f"The covariate {name!r} has {distinct[end]:g}, far from its other values, "
                f"{rest[0]:g} to {rest[-1]:g}. If that is a code for a missing value, use NaN."
            )


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, float | np.floating | Decimal):
        return bool(value != value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _kind(name: Hashable, value: Any, node: Node) -> str:
    if isinstance(value, bool | np.bool_):
        return "booleans"
    if isinstance(value, str):
        return "text"
    if isinstance(value, numbers.Real | Decimal):
        return "numbers"
    raise TypeError(
        f"The covariate {name!r} holds a {type(value).__name__}, for {node!r}. Use numbers, text "
        "or booleans: a date as a year, say, and a list as several columns."
    )


def _refuse_near_twins(name: Hashable, levels: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        twin = seen.setdefault(as_seen(level).replace(" ", "").rstrip(".").casefold(), level)
        if twin != level:
            raise ValueError(
                f"The covariate {name!r} has the levels {twin!r} and {level!r}, which differ only "
                "in case or spaces, or in a full stop or their encoding. Write them alike or, if "
                "they do differ, pass a categorical column of a table."
            )
