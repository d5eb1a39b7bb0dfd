"""Find the nodes in a table, a Series or a mapping that has values for them."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nx_mmsb._input import checks, columns, tables
from nx_mmsb._input.tables import Table
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import warn


def keyed(option: str, given: Any, nodes: Sequence[Node], everyone: Collection[Node] = ()) -> Table:
    """A table whose rows are called by their nodes. `everyone` has any that are not wanted."""
    if isinstance(given, Mapping):
        values = np.fromiter(given.values(), object, len(given))
        return Table(list(given), {option: values}, {}, True, True)
    table = given if isinstance(given, Table) else tables.read(option, given)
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
    if not tables.is_tabular(given):
        if hasattr(given, "items"):
            return given.items()
        raise TypeError(
            f"{option} must map nodes to a label or a list of labels, as a table or "
            f"nx.get_node_attributes(G, name) does; received {type(given).__name__}."
        )
    table, name = one_column(option, given, nodes)
    return zip(table.rows, tables.labels(table.columns[name]), strict=True)


def as_mapping(option: str, table: Table) -> dict[Node, Any]:
    """Each node's value, or its numbers if there are several columns. Empty rows are left out."""
    table = table.take(~table.empty_rows())
    lines = [tables.labels(x) for x in table.columns.values()]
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
    table = given if isinstance(given, Table) else tables.read(option, given)
    known = {*nodes, *everyone}
    by_text = {columns.as_seen(node): node for node in known}
    names = [x if x in known else by_text.get(columns.as_seen(x), x) for x in table.columns]
    # With two modes, row numbers may be the nodes of the first.
    are_others = known >= set(table.rows) and set(names).isdisjoint(table.rows)
    if table.is_bare and known >= set(names) and not are_others:
        table = replace(table, rows=names, is_labelled=True)
    if not tables.repeated(names):
        table = replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
    return keyed(option, table, nodes, everyone)


def places_of(option: str, labels: Iterable[Node], nodes: Sequence[Node]) -> Array:
    """Where each node is among the labels of a table or a graph, or −1."""
    labels = list(labels)
    for twice in tables.repeated(labels):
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
        cells = values[~tables.blank(values)].tolist()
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
