"""pandas tables as adjacency matrices. pandas itself is never imported here."""

from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._types import Array, Node


def is_table(item: Any) -> bool:
    return hasattr(item, "columns") and hasattr(item, "iloc")


def is_series(item: Any) -> bool:
    return (
        hasattr(item, "to_frame") and hasattr(item, "iloc") and not hasattr(type(item), "columns")
    )


def labelled_matrix(table: Any, two_mode: bool) -> tuple[list[Node], Array]:
    """The nodes and the entries. With one mode, the columns are put in the order of the rows."""
    rows, columns = table.index.tolist(), table.columns.tolist()
    is_numeric = all(getattr(kind, "kind", "O") in "biuf" for kind in table.dtypes)
    named = {str(name).lower() for name in columns} & {"source", "target", "from", "to"}
    if len(named) > 1 or (
        not two_mode and len(rows) != len(columns) < 10 and set(rows).isdisjoint(columns)
    ):
        ends = ", ".join(map(repr, columns[:2]))
        raise TypeError(
            "G looks like a list of edges. Make it a graph first: nx.from_pandas_edgelist(table, "
            f"{ends}, edge_attr=True). For a two-mode matrix, pass bipartite=True."
        )
    for what, labels in (("row", rows), ("column", columns)):
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise ValueError(f"The table has the {what} {twice!r} twice. Give each node one.")
    if two_mode and (clash := set(rows) & set(columns)):
        raise ValueError(
            f"The table has {checks.listing(clash, 3)} as both a row and a column, so the labels "
            "of the two modes clash. Rename one mode, as with table.add_prefix('event ')."
        )
    if not two_mode and set(rows) != set(columns):
        _refuse_mismatch(rows, columns)
    try:
        values = table.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        column = next(
            name for name, kind in table.dtypes.items() if getattr(kind, "kind", "O") not in "biuf"
        )
        raise TypeError(
            f"An adjacency table must hold only numbers, but the column {column!r} does not. If it "
            "names the nodes, use set_index."
        ) from None
    if is_numeric and all(kind == np.float32 for kind in table.dtypes):
        values = values.astype(np.float32)
    if two_mode:
        return rows + columns, values
    place = {label: i for i, label in enumerate(columns)}
    return rows, values[:, [place[label] for label in rows]]


def _refuse_mismatch(rows: list[Node], columns: list[Node]) -> None:
    remedy = (
        "For a two-mode matrix pass bipartite=True; if a column names the nodes, use set_index."
    )
    if set(map(str, rows)) == set(map(str, columns)):
        remedy = (
            "They differ only in type, as read_csv leaves them: use table.rename(index=str, "
            "columns=str)."
        )
    raise ValueError(
        f"An adjacency table needs the same labels on its rows and its columns, but the rows have "
        f"{checks.listing(rows, 3)}, and the columns {checks.listing(columns, 3)}. {remedy}"
    )
