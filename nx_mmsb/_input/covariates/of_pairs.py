"""Turn `pair_covariates=` into the terms of each relation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import columns, tables
from nx_mmsb._input.columns import Source
from nx_mmsb._input.pair_table import PairColumn
from nx_mmsb._model import Network, Relation
from nx_mmsb._model.covariates.pairs import MatrixTerm, NodeTerm, Term
from nx_mmsb._model.data.timeline import node_term
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: Two terms are duplicates if their correlation is this close to ±1, and likewise a constant.
ROUNDING = 1e-9
Names = Sequence[Hashable]
#: B is for the pairs whose covariates are 0. A matrix whose mean is more standard deviations than
#: this from 0 has no such pairs, and is measured from its mean instead.
FAR_FROM_ZERO = 3
HALF = "If it is half of a symmetric matrix D, pass D + D.T, with 0 in the empty half."


@dataclass(frozen=True, eq=False)
class _Comparison:
    kind: str  # "same" or "difference"
    attribute: Any

    def __post_init__(self) -> None:
        if not (_is_name(self.attribute) or _is_by_node(self.attribute)):
            raise TypeError(
                f"{self.kind} takes the name of one node attribute, or a mapping or table by "
                f"node; received a {type(self.attribute).__name__}."
            )

    def __repr__(self) -> str:
        return f"{self.kind}({repr(self.attribute) if _is_name(self.attribute) else '...'})"


def same(attribute: Any) -> Any:
    """A pair covariate that is 1 if the two nodes have the same value, and otherwise 0.

    Parameters
    ----------
    attribute : hashable, mapping, Series or table
        The name of a node attribute, or the values themselves, by node.

    Examples
    --------
    >>> G = nx.karate_club_graph()
    >>> result = nx_mmsb.fit(G, k=1, pair_covariates={"same club": nx_mmsb.same("club")})
    >>> round(result.pair_coefficients["same club"], 1)
    1.9
    """
    return _Comparison("same", attribute)


def difference(attribute: Any) -> Any:
    """A pair covariate that is the absolute difference between the two nodes' numbers.

    Parameters
    ----------
    attribute : hashable, mapping, Series or table
        The name of a node attribute, or the values themselves, by node.
    """
    return _Comparison("difference", attribute)


def _is_by_node(values: Any) -> bool:
    return isinstance(values, Mapping) or tables.is_tabular(values)


def _is_name(attribute: Any) -> bool:
    return isinstance(attribute, Hashable) and attribute is not None


@dataclass(frozen=True)
class TermLabel:
    """What a term is called, and where it came from."""

    name: Hashable
    #: "same", "difference", "graph", "matrix", or "reverse" for each relation's own ties reversed.
    #: "unknown" marks the pairs in which the term before it lacks a value.
    kind: str
    attribute: Hashable = None  # The node attribute that it compares, or a PairTable's column.
    origin: float = 0.0  # Taken off a matrix whose values are far from 0.
    missing: int = 0  # How many nodes, or for a matrix pairs, lack a value.


def read_pair_covariates(
    given: Any, source: Source, network: Network, relations: Names
) -> tuple[tuple[TermLabel, ...], Network]:
    """The terms' labels, and the network with the terms."""
    labels: list[TermLabel] = []
    terms: list[list[Term]] = []  # For each label, by relation.
    marked: set[bytes] = set()
    for name, value in named_terms(given).items():
        label, found, unknown = _read(name, value, source, network, relations, None)
        labels.append(label)
        terms.append(found)
        if label.missing and (pattern := _pattern(unknown)) not in marked:
            marked.add(pattern)
            labels.append(TermLabel(f"{name} missing", "unknown"))
            terms.append(unknown)
    network = _with_terms(network, terms)
    for name, relation in zip(relations, network.relations if labels else [], strict=bool(labels)):
        _refuse_useless(labels, relation, "" if name is None else f" in {name!r}")
    return tuple(labels), network


def read_pair_covariates_again(
    given: Any, source: Source, network: Network, relations: Names, labels: Sequence[TermLabel]
) -> Network:
    """A grown network with the fit's terms."""
    for name in given.keys() - {label.name for label in labels}:
        raise ValueError(f"pair_covariates has {name!r}, which the fit did not have. Leave it out.")
    terms: list[list[Term]] = []
    unknown: list[Term] = []
    for label in labels:
        if label.kind == "unknown":
            terms.append(unknown)
        elif label.kind == "reverse" and label.name not in given:
            terms.append([MatrixTerm(reversed_ties(r)) for r in network.relations])
        else:
            value = given.get(label.name)
            if value is None and label.attribute is not None and label.kind != "matrix":
                value = _Comparison(label.kind, label.attribute)
            if value is None:
                raise ValueError(
                    f"The fit was given {label.name!r} as a table or an array, so pass it again "
                    "in pair_covariates=, for the grown graph. A PairTable needs that column."
                )
            _, found, unknown = _read(label.name, value, source, network, relations, label.origin)
            terms.append(found)
    return _with_terms(network, terms)


def named_terms(given: Any) -> Mapping[Hashable, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            "pair_covariates must map a name to each term, as in {'same office': "
            f"nx_mmsb.same('office')}}; received a {type(given).__name__}."
        )
    return given or {}


def _with_terms(network: Network, terms: Sequence[Sequence[Term]]) -> Network:
    if not terms:
        return network
    by_relation = zip(network.relations, zip(*terms, strict=True), strict=True)
    return replace(network, relations=tuple(replace(r, terms=own) for r, own in by_relation))


def _read(
    name: Hashable, value: Any, source: Source, network: Network, relations: Names, origin: Any
) -> tuple[TermLabel, list[Term], list[Term]]:
    """A label, and by relation the term and the one that marks its missing values."""
    option, count = f"pair_covariates[{name!r}]", len(relations)
    if isinstance(value, _Comparison):
        term = _node_term(option, value, source)
        attribute = value.attribute if _is_name(value.attribute) else None
        label = TermLabel(name, value.kind, attribute, missing=int((term.codes < 0).sum()))
        return label, [term] * count, [replace(term, kind="unknown")] * count

    by_period = isinstance(value, Mapping) and any(period in value for period in source.periods)
    if isinstance(value, Mapping) and not (by_period or (source.periods and None in relations)):
        values = [value.get(relation) for relation in relations]
        if lacking := [r for r, one in zip(relations, values, strict=True) if one is None]:
            raise ValueError(
                f"{option} is a mapping, so it needs a graph or matrix for each relation, and has "
                f"none for {lacking[0]!r}. For values by node, use nx_mmsb.same or difference."
            )
        both = zip(values, network.relations, strict=True)
        read = [read_matrix(option, x, source, [r], origin or 0.0) for x, r in both]
    else:
        values = [value]
        read = [read_matrix(option, value, source, network.relations, origin)] * count
    values = [one for value in values for _, one, _ in source.parts(option, value)]
    kind = "graph" if all(isinstance(one, nx.Graph) for one in values) else "matrix"
    if all(map(is_reverse, (one.term for one in read), network.relations)):
        kind = "reverse"
    column = values[0].name if isinstance(values[0], PairColumn) else None
    label = TermLabel(name, kind, column, read[0].origin, max(one.missing for one in read))
    return label, [one.term for one in read], [one.unknown for one in read]


def _node_term(option: str, comparison: _Comparison, source: Source) -> NodeTerm:
    attribute, nodes = comparison.attribute, source.nodes
    if _is_name(attribute):
        values = columns.attribute_values(option, attribute, source)
        column = columns.read_column(attribute, values, nodes)
    else:
        parts = [(np.arange(len(nodes)), attribute, source)]
        if isinstance(attribute, Mapping) and all(map(_is_by_node, attribute.values())):
            parts = source.parts(option, attribute)
        found = [_column(option, x, own) for _, x, own in parts]
        column = columns.joined([rows for rows, _, _ in parts], found)
    if comparison.kind == "difference" and column.levels:
        raise ValueError(
            f"{option} is a difference, but {column.name!r} holds categories, such as "
            f"{column.levels[0]!r}. Convert them to numbers, or use nx_mmsb.same."
        )
    if comparison.kind == "difference":
        columns.question_outlier(column.name, column.known)
    return node_term(comparison.kind, column.values)


def _column(option: str, given: Any, source: Source) -> columns.Column:
    table, name = tables.one_column(option, given, source.nodes, source.everyone)
    places = tables.places_of(option, table.rows, source.nodes)
    values = tables.cells(table, name, places)
    return columns.read_column(name, values, source.nodes, table.orders.get(name))


def _pattern(unknown: Sequence[Term]) -> bytes:
    """The same for terms that lack the same values, and so share one mark."""
    return b"".join(
        (term.codes < 0).tobytes()
        if isinstance(term, NodeTerm)
        else np.array(term.matrix.nonzero()).tobytes()
        for term in unknown
    )


def _refuse_useless(labels: Sequence[TermLabel], relation: Relation, where: str) -> None:
    regression = relation.regression
    count, first, second = relation.evenly.moments(*(1.0 * relation.acts[..., None]))
    if count == 0:  # There are no ties either, which has a message of its own.
        return
    covariance = second / count - np.outer(first, first) / count**2
    products = np.outer(variances := np.diag(covariance), variances)
    for i, (label, term) in enumerate(zip(labels, relation.terms, strict=True)):
        start = f"The pair covariate {label.name!r}"
        if variances[i] <= ROUNDING * max(second[i, i] / count, regression.units[i] ** 2 / count):
            is_unique = label.kind == "same" and first[i] < 0.5
            cause = " No two nodes share a value, so it is an identifier." if is_unique else ""
            raise ValueError(
                f"{start} is constant over the observed pairs{where}.{cause} Leave it out."
            )
        for twin in np.flatnonzero(covariance[i, :i] ** 2 >= (1 - ROUNDING) * products[i, :i]):
            raise ValueError(
                f"{start} is a duplicate of {labels[int(twin)].name!r}{where}, so their effects "
                "cannot be told apart. Leave one out."
            )
        if isinstance(term, MatrixTerm) and sparse.issparse(term.matrix):
            at_ties = term.at(*relation.ties[:2])
            if at_ties.all() and np.isclose(relation.ends * (at_ties @ at_ties), second[i, i]):
                raise ValueError(
                    f"{start} is the fitted network itself{where}, and would explain every tie. "
                    "Leave it out. Reciprocity, G.reverse(), needs a directed graph."
                )


@dataclass(frozen=True, eq=False)
class PairMatrix:
    term: MatrixTerm
    unknown: MatrixTerm  # 1 where an observed pair lacks a value.
    origin: float = 0.0

    @property
    def missing(self) -> int:
        return int(self.unknown.matrix.sum())


def read_matrix(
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
            tables.places_of(option, value, nodes)  # Refuses labels that do not match.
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
        table = tables.square(option, value, nodes, source.everyone)
        axes = (tables.places_of(option, x, nodes) for x in (table.rows, table.columns))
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
