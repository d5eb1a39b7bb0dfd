"""A table of ties as a matrix: its nodes, without the lines that are not nodes."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from nx_mmsb._input import checks, tables
from nx_mmsb._input.columns import as_seen, is_missing
from nx_mmsb._input.tables import Table
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import InputWarning, warn

#: A list of edges has fewer columns than this.
NARROW = 10
ENDS = {"source", "target", "from", "to"}
TOTALS = {"All", "Total", "TOTAL", "Totals", "Grand Total", "Sum"}


def labelled_matrix(given: Any, two_mode: bool) -> tuple[list[Node], Array]:
    """The nodes and the entries. With one mode, the columns are put in the order of the rows."""
    table = tables.read("The table", given)
    if not table.is_labelled:
        key = _key_column(table)
        _question_edges(table, key, two_mode)
        table = table if key is None else table.labelled_by(key)
    nameless = tables.blank(np.fromiter(table.rows, object, len(table.rows)))
    table = table.take(~(nameless & table.empty_rows()))
    for twice in tables.repeated(table.rows):
        raise ValueError(
            f"The table has the row {twice!r} twice. Give each node one or, if it is a list of "
            "edges, make it a graph first, with nx.from_pandas_edgelist."
        )
    rows, columns, values = _without_totals(
        table.rows, list(table.columns), table.numbers("An adjacency table")
    )
    if not two_mode:
        if table.is_bare and list(map(str, rows)) != columns and len(rows) == len(columns):
            return columns, values
        if (order := _order(columns, rows)) is not None:
            return rows, values[:, order]
        both = set(map(as_seen, rows)) & set(map(as_seen, columns))
        odd = [[x for x in own if as_seen(x) not in both] for own in (rows, columns)]
        found = (
            f"only the {what} have {checks.listing(x, 3)}"
            for what, x in zip(("rows", "columns"), odd, strict=True)
            if x
        )
        raise ValueError(
            "An adjacency table needs the same labels on its rows and its columns, but "
            f"{', and '.join(found) or 'some look alike'}. Write them alike. For a two-mode matrix "
            "pass bipartite=True; if a column names the nodes, call it 'node'."
        )
    if clash := set(rows) & set(columns):
        raise ValueError(
            f"The table has {checks.listing(clash, 3)} as both a row and a column, so the labels "
            "of the two modes clash. Rename one mode, as with table.add_prefix('event ')."
        )
    return rows + columns, values


def _order(columns: list[Node], rows: list[Node]) -> list[int] | None:
    """Each row's column, if they are the same nodes. A file's headings are always text."""
    for form in (lambda x: x, as_seen):
        place = {form(label): i for i, label in enumerate(columns)}
        if len(rows) == len(columns) == len(place) and place.keys() == set(map(form, rows)):
            return [place[form(label)] for label in rows]
    return None


def _key_column(table: Table) -> Hashable:
    """The column that names the rows, if any does."""
    names = list(table.columns)
    for name in [*table.key_columns, *names[:1], *names[-1:]]:
        values = table.columns[name]
        labels = [x for x in tables.labels(values) if not is_missing(x)]
        is_called_so = name in table.key_columns or not tables.has_heading(name)
        if not tables.repeated(labels) and (
            is_called_so
            or len(tables.texts(values)) > len(labels) / 2
            or _order(list(table.without([name]).columns), labels) is not None
        ):
            return name
    return None


def _question_edges(table: Table, key: Hashable, two_mode: bool) -> None:
    """For a table whose rows have only numbers for labels."""
    names, rest = list(table.columns), table.without([key]).columns
    rows = int((~table.empty_rows()).sum())
    labels = table.rows if key is None else tables.labels(table.columns[key])
    if not 1 < len(names) < NARROW or not set(map(str, rest)).isdisjoint(map(str, labels)):
        return
    ends = [name for name in names if str(name).strip().lower() in ENDS]
    first, second = ends[:2] if len(ends) > 1 else names[:2]
    remedy = "Make it a graph first: " + (
        f"nx.from_pandas_edgelist(table, {first!r}, {second!r})."
        if table.has_index
        else f"nx.Graph(table.select({first!r}, {second!r}).rows())."
    )
    has_names = any(tables.texts(rest[name]) for name in (first, second) if name in rest)
    is_called_so = len(ends) > 1 and (key in ends or key is None)
    if is_called_so or has_names or not (two_mode or rows == len(rest)):
        other = "" if two_mode else " For a two-mode matrix, pass bipartite=True."
        raise TypeError(f"G looks like a list of edges. {remedy}{other}")
    if two_mode and (key is None or len(ends) > 1) and rows > len(names):
        ids = table.without(set(names) - {first, second}).numbers("The table")
        if not np.nansum(ids % 1) and (ids > 1).any(axis=0).all():
            warn(
                f"G is read as a two-mode matrix whose second mode is {checks.listing(names)}, "
                f"but it looks like a list of edges. {remedy} If it is a matrix, label its rows.",
                InputWarning,
            )


def _without_totals(
    rows: list[Node], columns: list[Node], values: Array
) -> tuple[list[Node], list[Node], Array]:
    """A line is surely one of totals if it is a sum, and is called so or meets another."""
    labels, sums = [rows, columns], [_sum_among(values), _sum_among(values.T)]
    is_binary = not (values > 1).any()
    for axis, (what, i) in enumerate(zip(("row", "column"), sums, strict=True)):
        own = labels[axis]
        if i is not None and (own[i] in TOTALS or None not in sums):
            warn(
                f"The {what} {own[i]!r} holds the table's totals, so it is left out. Drop it, or "
                "make the table without margins.",
                InputWarning,
            )
            labels[axis], values = own[:i] + own[i + 1 :], np.delete(values, i, axis)
        elif own and not is_binary and (i is not None or own[-1] in TOTALS):
            warn(
                f"The {what} {own[-1 if i is None else i]!r} is fitted as a node, but seems to "
                "hold the table's totals. If so, drop it.",
                InputWarning,
            )
    return labels[0], labels[1], values


def _sum_among(lines: Array) -> int | None:
    """The first or last line, if it is the sum of all the others, and those are several."""
    total = np.nansum(lines, axis=0, dtype=float)
    for i in (len(lines) - 1, 0) if len(lines) > 2 and total.any() else ():
        is_sum = np.allclose(2 * np.nan_to_num(lines[i]), total, rtol=1e-6, atol=0)
        if is_sum and np.nan_to_num(lines).any(axis=1).sum() > 2:
            return i
    return None
