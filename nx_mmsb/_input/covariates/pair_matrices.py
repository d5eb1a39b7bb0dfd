"""A pair covariate that is given pair by pair: as a graph, a matrix or a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import by_node, columns, tables
from nx_mmsb._input.columns import Source
from nx_mmsb._input.pair_table import PairColumn
from nx_mmsb._model import Relation
from nx_mmsb._model.covariates.pair_terms import MatrixTerm, Term
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: B is for the pairs whose covariates are 0. A matrix whose mean is more standard deviations than
#: this from 0 has no such pairs, and is measured from its mean instead.
FAR_FROM_ZERO = 3
HALF = "If it is half of a symmetric matrix D, pass D + D.T, with 0 in the empty half."


@dataclass(frozen=True, eq=False)
class PairMatrix:
    term: MatrixTerm
    unknown: MatrixTerm  # 1 where an observed pair lacks a value.
    origin: float = 0.0

    @property
    def missing(self) -> int:
        return int(self.unknown.matrix.sum())


def read(
    option: str, value: Any, source: Source, relations: Sequence[Relation], origin: float | None
) -> PairMatrix:
    """The term in the nodes' order. A dense one loses its `origin`, if None a suitable one."""
    n = len(source.nodes)
    blocks = _blocks(option, value, source)
    is_dense = not any(sparse.issparse(matrix) for _, matrix in blocks)
    is_column = all(isinstance(x, PairColumn) for _, x, _ in source.parts(option, value))
    p, q, values = map(np.concatenate, zip(*starmap(_entries, blocks), strict=True))
    odd = np.flatnonzero(~(np.abs(values) <= columns.LARGEST) & (p != q))
    seen = np.any([r.lookup(p[odd], q[odd])[1] for r in relations], axis=0)
    seen |= is_column and origin is not None  # Rows that are to be predicted.
    for i in odd[seen & ~np.isnan(values[odd])][:1]:
        raise ValueError(
            f"{option} is infinite for {(source.nodes[p[i]], source.nodes[q[i]])!r}. If it is the "
            "log of 0, use log1p; if it is not known, use NaN."
        )
    unknown = sparse.csr_array((np.ones(seen.sum()), (p[odd[seen]], q[odd[seen]])), (n, n))
    usable = (p != q) & relations[0].acts[0, p] & relations[0].acts[1, q]
    usable[odd] = False

    filled = sparse.csr_array((values[usable] != 0, (p[usable], q[usable])), (n, n))
    is_half = source.second is None and not (filled * filled.T).sum()
    is_directed = all(relation.directed for relation in relations)
    if is_half and is_directed and filled.sum() > sum(len(rows) ** 2 for rows, _ in blocks) / 3:
        warn(f"{option} is 0 one way round for every pair. {HALF}")
    if origin is None and (is_dense or is_column):
        columns.question_outlier(option, values[usable])
    if not (is_dense or is_column):
        origin = 0.0
    elif origin is None:
        known = values[usable] if usable.any() else np.zeros(1)
        origin = float(known.mean()) * (abs(known.mean()) > FAR_FROM_ZERO * known.std())
    if is_dense and not source.periods:
        matrix = np.where(usable, values - origin, 0).reshape(n, n)
    else:
        usable &= values != origin
        matrix = sparse.csr_array((values[usable] - origin, (p[usable], q[usable])), (n, n))
    for one in () if is_directed else (matrix, unknown):
        for u, v in np.transpose((abs(one - one.T) > 1e-6 * abs(one).max()).nonzero()):
            remedy = "Make it symmetric, with to_undirected() or the mean of the two directions."
            raise ValueError(
                f"{option} differs between {(source.nodes[u], source.nodes[v])!r} and its reverse, "
                f"but the network is undirected. {HALF if is_half and is_dense else remedy}"
            )
    matrix = matrix if is_directed else (matrix + matrix.T) / 2
    return PairMatrix(MatrixTerm(matrix), MatrixTerm(unknown), origin)


def reversed_ties(relation: Relation) -> sparse.csr_array:
    return sparse.csr_array(relation.adjacency().T != 0, dtype=float)


def is_reverse(term: Term, relation: Relation) -> bool:
    if not (isinstance(term, MatrixTerm) and sparse.issparse(term.matrix) and relation.directed):
        return False
    return (term.matrix != reversed_ties(relation)).sum() == 0


def _blocks(option: str, value: Any, source: Source) -> list[tuple[Array, Any]]:
    """Each set of rows that form pairs, and the matrix on them."""
    if isinstance(value, Mapping) or not source.periods:
        return [(rows, _aligned(option, x, own)) for rows, x, own in source.parts(option, value)]
    _, first, nodes = np.unique(source.places, return_index=True, return_inverse=True)
    matrix = _aligned(option, value, source.take(first))
    return [(rows, matrix[nodes[rows]][:, nodes[rows]]) for rows, _ in source.periods.values()]


def _entries(rows: Array, matrix: Any) -> tuple[Array, Array, Array]:
    rows = rows.astype(np.int32)
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix)
        return rows[entries.row], rows[entries.col], entries.data
    return np.repeat(rows, len(rows)), np.tile(rows, len(rows)), matrix.ravel()


def _aligned(option: str, value: Any, source: Source) -> sparse.csr_array | Array:
    nodes = source.nodes
    if isinstance(value, PairColumn):
        return value.matrix(nodes)
    if isinstance(value, nx.Graph):
        if len(value):
            by_node.places_of(option, value, nodes)  # Refuses labels that do not match.
        index = {node: row for row, node in enumerate(nodes)}
        edges = [
            (index[u], index[v])
            for u, found in value.adjacency()
            if u in index
            for v in found
            if v in index
        ]
        ends = np.array(edges, np.int32).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(edges)), tuple(ends)), (len(nodes),) * 2)
    if tables.is_table(value):
        table = by_node.square(option, value, nodes, source.everyone)
        axes = (by_node.places_of(option, x, nodes) for x in (table.rows, table.columns))
        matrix = np.pad(table.numbers(option), (0, 1), constant_values=np.nan)  # −1 is NaN.
        matrix = matrix[np.ix_(*axes)].astype(float)
        # With two modes, either may be in the rows.
        return matrix if source.second is None else np.where(np.isnan(matrix), matrix.T, matrix)
    if not (sparse.issparse(value) or isinstance(value, np.ndarray)):
        raise TypeError(
            f"{option} must be nx_mmsb.same(...), nx_mmsb.difference(...), a graph, or a square "
            f"matrix or DataFrame; received a {type(value).__name__}."
        )
    try:
        D = value.astype(float)
        matrix = sparse.csr_array(D) if sparse.issparse(D) else np.asarray(np.ma.filled(D, np.nan))
    except (TypeError, ValueError):
        raise TypeError(
            f"{option} must hold only numbers. Convert it with astype(float)."
        ) from None
    if source.second is not None and matrix.shape == tuple(np.bincount(source.second)):
        order = np.argsort(source.places)
        first, second = (order[source.second[order] == mode] for mode in (0, 1))
        block = sparse.coo_array(matrix)
        return sparse.csr_array(
            (block.data, (first[block.row], second[block.col])), (len(nodes),) * 2
        )
    if matrix.shape != (source.size,) * 2:
        raise ValueError(
            f"{option} must have a row and a column for each of the graph's {source.size} nodes, "
            f"in their order; received shape {matrix.shape}."
        )
    return matrix[source.places][:, source.places]
