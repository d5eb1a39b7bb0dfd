"""Turn `pair_covariates=` into the terms of each relation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import by_node, columns, tables
from nx_mmsb._input.columns import Source
from nx_mmsb._input.covariates import pair_matrices
from nx_mmsb._input.pair_table import PairColumn
from nx_mmsb._model import Network, Relation
from nx_mmsb._model.covariates.pair_terms import MatrixTerm, NodeTerm, Term
from nx_mmsb._model.data.timeline import node_term

#: Two terms are duplicates if their correlation is this close to ±1, and likewise a constant.
ROUNDING = 1e-9
Names = Sequence[Hashable]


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
            terms.append([MatrixTerm(pair_matrices.reversed_ties(r)) for r in network.relations])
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
        read = [pair_matrices.read(option, x, source, [r], origin or 0.0) for x, r in both]
    else:
        values = [value]
        read = [pair_matrices.read(option, value, source, network.relations, origin)] * count
    values = [one for value in values for _, one, _ in source.parts(option, value)]
    kind = "graph" if all(isinstance(one, nx.Graph) for one in values) else "matrix"
    if all(map(pair_matrices.is_reverse, (one.term for one in read), network.relations)):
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
    table, name = by_node.one_column(option, given, source.nodes, source.everyone)
    places = by_node.places_of(option, table.rows, source.nodes)
    values = by_node.cells(table, name, places)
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
