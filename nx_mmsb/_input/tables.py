"""Tables of pandas or polars as plain arrays, and finding the nodes in them.

narwhals reads both kinds, and imports neither.
"""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies, exceptions

from nx_mmsb._input import checks, columns
from nx_mmsb._input.columns import is_missing
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import remark, warn

#: What pandas and polars call a column that has no heading in its file.
NO_HEADING = re.compile(r"\s*|Unnamed: \d+|_duplicated_\d+")


@dataclass(frozen=True, eq=False)
class Table:
    rows: list[Node]
    columns: dict[Hashable, Array]
    orders: Mapping[Hashable, list[Any]]  # Of the categorical columns: their levels, if in order.
    has_index: bool
    is_labelled: bool  # Whether `rows` are surely more than the numbers that a reader gave them.

    @property
    def key_columns(self) -> list[Hashable]:
        """Those whose names say that they hold the nodes."""
        keys = ("node", "id")
        return [x for key in keys for x in self.columns if str(x).strip().lower() == key]

    @property
    def is_bare(self) -> bool:
        """Whether it is square and has only headings, so that its rows follow its columns."""
        numbers = list(range(len(self.columns)))
        return not self.is_labelled and self.rows == numbers and set(numbers) != set(self.columns)

    def take(self, kept: Array) -> Self:
        if kept.all():
            return self
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, rows=[self.rows[i] for i in np.flatnonzero(kept)], columns=columns)

    def without(self, names: Iterable[Hashable]) -> Self:
        dropped = set(names)
        return replace(self, columns={x: v for x, v in self.columns.items() if x not in dropped})

    def labelled_by(self, name: Hashable, option: str) -> Self:
        if name != "node":
            remark(f"The column {name!r} of {option} was taken for the nodes.")
        return replace(self.without([name]), rows=labels(self.columns[name]), is_labelled=True)

    def empty_rows(self) -> Array:
        rows = np.arange(len(self.rows))
        for values in self.columns.values():
            rows = rows[blank(values[rows])]
        return np.isin(np.arange(len(self.rows)), rows)

    def numbers(self, option: str) -> Array:
        """The cells as a matrix, with NaN for a blank one."""
        is_single = all(values.dtype == np.float32 for values in self.columns.values())
        lines = [numbers(option, name, values) for name, values in self.columns.items()]
        return np.array(lines, "f" if is_single else "d").reshape(len(lines), len(self.rows)).T


def is_table(item: Any) -> bool:
    return dependencies.is_into_dataframe(item) or dependencies.is_polars_lazyframe(item)


def is_series(item: Any) -> bool:
    """Whether it is one column with an index."""
    return dependencies.is_pandas_like_series(item)


def is_tabular(item: Any) -> bool:
    return is_table(item) or dependencies.is_into_series(item)


def read(option: str, given: Any) -> Table:
    """A DataFrame or a Series, less the columns that have neither a heading nor a value."""
    if not is_tabular(given):
        raise TypeError(f"{option} must be a DataFrame; received a {type(given).__name__}.")
    try:
        frame = nw.from_native(given, allow_series=True)
    except exceptions.DuplicateError:
        raise ValueError(
            f"{option} has the column {repeated(given.columns)[0]!r} twice. Give it once."
        ) from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    index, columns, orders = nw.maybe_get_index(frame), {}, {}
    for series in frame.iter_columns():
        name, kind = series.name, series.dtype
        name = name.item() if isinstance(name, np.generic) else name
        is_whole = (kind.is_integer() and "128" not in str(kind)) or kind == nw.Boolean
        if kind.is_float() or (is_whole and not series.null_count()):
            values = series.to_numpy()
        else:  # Beside a null, NumPy would round a long id to a float.
            values = np.fromiter(series.to_list(), object, len(series))
        if has_heading(name) or not blank(values).all():
            columns[name] = values
        if isinstance(kind, nw.Enum):
            orders[name] = list(kind.categories)
        elif kind == nw.Categorical:  # That of polars keeps its levels in no order.
            if hasattr(getattr(series.to_native(), "dtype", None), "pyarrow_dtype"):
                series = nw.from_arrow(series.rename("x").to_frame(), backend="pyarrow")["x"]
            is_ordered = not series.implementation.is_polars()
            orders[name] = series.cat.get_categories().to_list() if is_ordered else []
    for mark in ";\t" if len(columns) == 1 else "":
        if all(mark in str(x) for name, cells in columns.items() for x in (name, *cells[:1])):
            raise ValueError(
                f"{option} has the one column {next(iter(columns))!r:.60}, so its file was not "
                f"split. Read it with {'separator' if index is None else 'sep'}={mark!r}."
            )
    if index is None:
        return Table(list(range(len(frame))), columns, orders, False, False)
    rows = labels(np.fromiter(index.tolist(), object, len(index)))
    is_labelled = index.name is not None or index.dtype.kind not in "iu"
    return Table(rows, columns, orders, True, is_labelled)


def as_pairs(option: str, given: Any) -> Any:
    """A table's two columns as pairs. Anything else stays as it is."""
    if not is_table(given):
        return given
    cells = read(option, given).columns
    names: list[Any] = ["source", "target"] if {"source", "target"} <= cells.keys() else list(cells)
    if len(names) != 2:
        raise ValueError(f"{option} has {len(names)} columns. Select the two that hold the nodes.")
    return zip(*(labels(cells[name]) for name in names), strict=True)


def has_heading(name: Hashable) -> bool:
    return not NO_HEADING.fullmatch(str(name))


def blank(values: Array) -> Array:
    if values.dtype != object:
        return values != values
    return np.fromiter(map(is_missing, values), bool, len(values))


def labels(values: Array) -> list[Any]:
    """A blank cell turns the integers beside it into floats. This turns them back."""
    if blank(values).any():
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values.tolist()]
    return values.tolist()


def numbers(option: str, name: Hashable, values: Array) -> Array:
    """A column's cells, with NaN for a blank one."""
    for text in texts(values)[:1]:
        raise TypeError(
            f"{option} must hold only numbers, but the column {name!r} has {text!r}. Write them as "
            "1234.5, without units, or categories as columns of 0s and 1s. If that column names "
            "the nodes, use set_index or call it 'node'."
        )
    return np.where(blank(values), np.nan, values).astype(float)


def texts(values: Array) -> list[Any]:
    """The cells that are neither blank nor numbers."""

    def is_number(value: Any) -> bool:
        try:
            float(value)
        except (TypeError, ValueError):
            return is_missing(value)
        return True

    return [x for x in values if not is_number(x)] if values.dtype == object else []


def repeated(items: Iterable[Hashable]) -> list[Any]:
    return [item for item, times in Counter(items).items() if times > 1]


def keyed(option: str, given: Any, nodes: Sequence[Node], everyone: Collection[Node] = ()) -> Table:
    """A table whose rows are called by their nodes. `everyone` has any that are not wanted."""
    if isinstance(given, Mapping):
        values = np.fromiter(given.values(), object, len(given))
        return Table(list(given), {option: values}, {}, True, True)
    table = given if isinstance(given, Table) else read(option, given)
    known = {*nodes, *everyone}
    if not table.is_labelled or known.isdisjoint(table.rows):
        if (key := _key_column(option, table, known)) is not None:
            table = table.labelled_by(key, option)
        elif not table.is_labelled:
            _question_row_numbers(option, table, list(everyone or nodes), len(nodes))
    is_named = [x in known or not columns.is_missing(x) for x in table.rows]
    table = table.take(np.array(is_named, bool))
    refuse_mismatch(option, table.rows, nodes)
    return table


def one_column(
    option: str, given: Any, nodes: Sequence[Node], everyone: Collection[Node] = ()
) -> tuple[Table, Hashable]:
    """The same for one value a node, and the name of its column."""
    table = keyed(option, given, nodes, everyone)
    if len(table.columns) != 1:
        raise ValueError(
            f"{option} takes the nodes and one column of values, but has {len(table.columns)} "
            f"beside the nodes: {checks.listing(table.columns, 5)}. Select one."
        )
    return table, next(iter(table.columns))


def items(option: str, given: Any, nodes: Sequence[Node]) -> Iterable[tuple[Node, Any]]:
    """Each node and its value. A table may list a node several times."""
    if not is_tabular(given):
        if hasattr(given, "items"):
            return given.items()
        raise TypeError(
            f"{option} must map nodes to a label or a list of labels, as a table or "
            f"nx.get_node_attributes(G, name) does; received {type(given).__name__}."
        )
    table, name = one_column(option, given, nodes)
    return zip(table.rows, labels(table.columns[name]), strict=True)


def as_mapping(option: str, table: Table) -> dict[Node, Any]:
    """Each node's value, or its numbers if there are several columns. Empty rows are left out."""
    table = table.take(~table.empty_rows())
    lines = [labels(x) for x in table.columns.values()]
    values = lines[0] if len(lines) == 1 else table.numbers(option).tolist()
    found: dict[Node, Any] = {}
    for node, value in zip(table.rows, values, strict=True):
        if (other := found.setdefault(node, value)) is not value and other != value:
            raise ValueError(f"{option} lists {node!r} twice. Give each node one row.")
    return found


def cells(table: Table, name: Hashable, places: Array) -> list[Any]:
    """For the nodes at these `places`. One that the table lacks has a missing value."""
    values = [*table.columns[name].tolist(), None]
    return [values[place] for place in places.tolist()]


def square(
    option: str, given: Any, nodes: Sequence[Node], everyone: Collection[Node] = ()
) -> Table:
    """A table whose columns are called by nodes too, though a file makes text of its headings."""
    table = given if isinstance(given, Table) else read(option, given)
    known = {*nodes, *everyone}
    by_text = {columns.as_seen(node): node for node in known}
    names = [x if x in known else by_text.get(columns.as_seen(x), x) for x in table.columns]
    # With two modes, row numbers may be the nodes of the first.
    are_others = known >= set(table.rows) and set(names).isdisjoint(table.rows)
    if table.is_bare and known >= set(names) and not are_others:
        table = replace(table, rows=names, is_labelled=True)
    if not repeated(names):
        table = replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
    return keyed(option, table, nodes, everyone)


def places_of(option: str, labels: Iterable[Node], nodes: Sequence[Node]) -> Array:
    """Where each node is among the labels of a table or a graph, or −1."""
    labels = list(labels)
    for twice in repeated(labels):
        raise ValueError(f"{option} lists {twice!r} twice. Give each node one row.")
    refuse_mismatch(option, labels, nodes)
    place = {label: i for i, label in enumerate(labels)}
    if not any(node in place for node in nodes):
        raise ValueError(
            f"{option} has none of the graph's nodes: it has "
            f"{checks.listing(place, 3) or 'no rows'}, and the graph {checks.listing(nodes, 3)}. "
            "If a column names the nodes, use set_index or call it 'node'."
        )
    return np.array([place.get(node, -1) for node in nodes], dtype=int)


def _key_column(option: str, table: Table, nodes: set[Node]) -> Hashable:
    """The column that holds the nodes, or None if the index does, or nothing."""

    def found(name: Hashable) -> list[Any]:
        values = table.columns[name]
        cells = values[~blank(values)].tolist()
        return [x for x in cells if isinstance(x, Hashable) and not isinstance(x, bool)]

    by_index = table.has_index * len(nodes.intersection(table.take(~table.empty_rows()).rows))
    by_name = {name: len(nodes.intersection(found(name))) for name in table.key_columns}
    for name, count in by_name.items():
        if count and (count >= by_index or name == "node"):  # An id may be of something else.
            return name
    if len(table.columns) < 2 or by_index == len(nodes):
        return None

    likely: dict[Hashable, bool] = {}  # Whether each is without repeats.
    for name in (name for name in table.columns if name not in nodes):
        own = set(cells := found(name))
        if any(not isinstance(x, int | float) for x in own & nodes):
            likely[name] = len(own) == len(cells)
        # Numbers may be nodes by chance, so they have to match in full.
        elif len(own) == len(cells) and len(own & nodes) == min(len(own), len(nodes)) > by_index:
            likely[name] = True
            if by_index:
                raise ValueError(
                    f"{option} has row numbers for an index, and its column {name!r} could hold "
                    f"the nodes. If it does, use set_index({name!r}). If the index does, name it: "
                    "rename_axis('node')."
                )
    best = [name for name in likely if likely[name]] or list(likely)
    if len(best) > 1:
        raise ValueError(
            f"The columns {checks.listing(best, 3)} of {option} could each hold the nodes. Call "
            "the right one 'node'."
        )
    return next(iter(best or ([] if by_index else by_name)), None)


def _question_row_numbers(option: str, table: Table, nodes: list[Node], wanted: int) -> None:
    rows = set(table.rows)
    if not table.has_index and table.rows != nodes[: max(len(rows), 1)]:
        raise ValueError(
            f"{option} has no index, and no column that holds the graph's nodes, such as "
            f"{checks.listing(nodes, 3)}. Pass a table that has them in a column called 'node'."
        )
    is_shifted = 0 not in nodes or (len(rows) in (wanted, len(nodes)) and not rows <= set(nodes))
    if is_shifted and rows == set(range(len(rows))) and not rows.isdisjoint(nodes):
        warn(
            f"The index of {option} is the row numbers 0 to {len(rows) - 1}, and the graph's nodes "
            f"are {checks.listing(nodes, 3)}. They are matched by label, so a node may get "
            "another's row. Give it the nodes for an index, with set_index or set_axis. If the "
            "numbers are the nodes, say so with rename_axis('node')."
        )


def refuse_mismatch(option: str, labels: Collection[Node], nodes: Sequence[Node]) -> None:
    """Of the labels and the nodes that find no match, two may have been meant as one."""
    own, wanted = set(labels), set(nodes)
    strays = [x for x in labels if x not in wanted]
    for label, node, cause in columns.twins(strays, (x for x in nodes if x not in own)):
        message = (
            f"{option} has {label!r} where the graph has the node {node!r}, and they differ only "
            f"{cause} Nodes are matched by label."
        )
        if columns.as_seen(label) == columns.as_seen(node):
            raise ValueError(message)
        return warn(message)
