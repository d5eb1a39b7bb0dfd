"""A table with a row for each observed pair, and a table of the nodes beside it."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Self

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import checks, tables
from nx_mmsb._input.columns import LEVELS
from nx_mmsb._types import Array, Node


class PairTable:
    """The usual table of a dyadic study, for `fit`, `fit_dynamic` and their ``predict``.

    It has a row for each observed pair, or pair and period. **A pair without a row is unobserved**,
    and so is one whose `tie` is blank. If your table lists only the ties, make it a graph instead.
    ``covariates`` may then be a list of the columns of `nodes`, and ``pair_covariates`` a list of
    those of `pairs`.

    Parameters
    ----------
    pairs : DataFrame
        Of pandas or polars.
    source, target : hashable
        The columns with the two nodes. With ``bipartite=True``, they are the two modes.
    tie : hashable, optional
        The column of 0s and 1s, or of counts. It is not needed to predict.
    time : hashable, optional
        The column of the periods.
    directed : bool
        If not, a pair may have a row for each direction, as long as the two agree.
    nodes : DataFrame, optional
        The nodes' covariates, by its column ``node`` and, if it has that, the `time` column. Rows
        about other nodes or periods are ignored.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = [(a, b, int(a % 2 == b % 2)) for a in range(8) for b in range(a)]
    >>> pairs = pd.DataFrame(rows, columns=["a", "b", "ally"])
    >>> table = nx_mmsb.PairTable(pairs, "a", "b", tie="ally", directed=False)
    >>> sorted(map(sorted, nx_mmsb.fit(table, k=2, seed=0).communities()))
    [[0, 2, 4, 6], [1, 3, 5, 7]]
    """

    def __init__(
        self,
        pairs: Any,
        source: Hashable = "source",
        target: Hashable = "target",
        *,
        tie: Hashable = None,
        time: Hashable = None,
        directed: bool = True,
        nodes: Any = None,
    ) -> None:
        self._table, self._tie, self._time = tables.read("pairs", pairs), tie, time
        self._directed = checks.flag("directed", directed)
        self._nodes = None if nodes is None else tables.read("nodes", nodes)
        ends = self._labels_in("source", source) + self._labels_in("target", target)
        self._labels, codes = _coded(ends)
        self._ends, self._rows = codes.reshape(2, -1), np.arange(len(self._table.rows))
        times = [None] * len(self._rows) if time is None else self._labels_in("time", time)
        self._periods, self._period = _coded(times)
        if tie is not None:
            self._cells("tie", tie)

    def __repr__(self) -> str:
        periods = "" if self._time is None else f", {len(self._periods):,} periods"
        return f"<PairTable: {len(self._rows):,} rows, {len(self._labels):,} nodes{periods}>"

    def _cells(self, option: str, name: Hashable) -> Array:
        return self._table.columns[checks.choice(option, name, list(self._table.columns))]

    def _labels_in(self, option: str, name: Hashable) -> list[Any]:
        for row in np.flatnonzero(tables.blank(cells := self._cells(option, name))):
            raise ValueError(
                f"The column {name!r} is blank in row {self._table.rows[row]!r}. Drop such rows."
            )
        return tables.labels(cells)

    def _by_period(self) -> dict[Hashable, Self]:
        """Each period's own rows, among its own nodes."""
        parts = {}
        for t, period in enumerate(self._periods):
            part = parts[period] = copy.copy(self)
            own = self._period == t
            part._rows, part._period, part._periods = self._rows[own], 0 * self._rows[own], [period]
            used, codes = np.unique(self._ends[:, own], return_inverse=True)
            part._labels, part._ends = [self._labels[p] for p in used], codes.reshape(2, -1)
        return parts

    def _values(self, option: str, name: Hashable) -> tuple[Array, Array]:
        """For a table of one period: each pair once, and its number in a column, or NaN."""
        if len(self._periods) > 1:
            raise ValueError("The PairTable has several periods. Use fit_dynamic, or select one.")
        values = tables.numbers(option, name, self._cells(option, name)[self._rows])
        ends = self._ends if self._directed else np.sort(self._ends, axis=0)
        keys = [p * len(self._labels) + q for p, q in (ends, self._ends)]
        (_, first, same), (_, one_way, twin) = (np.unique(x, True, True) for x in keys)
        is_odd = ~np.isclose(values, values[first][same], 1e-6, 0, equal_nan=True)
        # Two rows with the same count might be one observation, or two to add up.
        is_odd |= (one_way[twin] != np.arange(len(values))) & (option == "tie") & (values != 0)
        for i in np.flatnonzero(is_odd):
            rows = (repr(self._table.rows[x]) for x in self._rows[[first[same[i]], i]])
            pair = tuple(self._labels[p] for p in self._ends[:, i])
            raise ValueError(
                f"The pair {pair!r} is repeated, in the rows {' and '.join(rows)}, where {name!r} "
                f"is {values[first[same[i]]]:g} and {values[i]:g}. Keep one row or add them up, "
                "or check time= and directed=."
            )
        return self._ends[:, first], values[first]

    def _graph(self) -> nx.Graph:
        """For a table of one period: its nodes, with their covariates as attributes."""
        G, table = nx.empty_graph(self._labels), self._nodes
        if table is None:
            return G
        if self._time in table.columns:
            times = tables.labels(table.columns[self._time])
            table = table.take(np.array([x == self._periods[0] for x in times], bool))
        where = "nodes" if self._time not in table.columns else f"nodes, in {self._periods[0]!r},"
        table = tables.keyed(where, table.without([self._time]), self._labels)
        table = table.take(np.array([node in G for node in table.rows], bool))
        tables.places_of(where, table.rows, self._labels)  # Refuses repeats, and no match at all.
        for name, cells in table.columns.items():
            nx.set_node_attributes(G, dict(zip(table.rows, cells.tolist(), strict=True)), name)
        G.graph[LEVELS] = table.orders
        return G


class PairColumn:
    """One of a table's columns, as a pair covariate."""

    def __init__(self, table: PairTable, name: Hashable) -> None:
        self.name, self.labels = name, table._labels
        self.ends, self.values = table._values("pair_covariates", name)

    def matrix(self, nodes: Sequence[Node]) -> sparse.coo_array:
        """It lists zeros too. A pair whose own row is lacking takes that of its reverse."""
        n, index = len(nodes), {node: row for row, node in enumerate(nodes)}
        rows = np.array([index.get(x, -1) for x in self.labels])
        p, q = rows[np.hstack([self.ends, self.ends[::-1]])]
        kept = np.flatnonzero((p >= 0) & (q >= 0))
        kept = kept[np.unique(p[kept] * n + q[kept], return_index=True)[1]]
        return sparse.coo_array((np.tile(self.values, 2)[kept], (p[kept], q[kept])), (n, n))


def with_columns(given: Any, parts: Any) -> Any:
    """`pair_covariates`, with its columns' names replaced. `parts` is a table, or one by period."""

    def column(name: Hashable) -> Any:
        if isinstance(parts, PairTable):
            return PairColumn(parts, name)
        return {period: PairColumn(part, name) for period, part in parts.items()}

    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple):
        return {name: column(name) for name in given}
    return given and {name: column(x) if isinstance(x, str) else x for name, x in given.items()}


def _coded(labels: list[Any]) -> tuple[list[Any], Array]:
    """The distinct labels, and each one's place among them."""
    place: dict[Any, int] = {}
    codes = np.array([place.setdefault(label, len(place)) for label in labels], np.int64)
    return list(place), codes
