"""Turn `covariates=` into a design matrix, and remember how, so that newcomers can follow."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import checks, columns
from nx_mmsb._input.columns import Column
from nx_mmsb._model.design import Design
from nx_mmsb._types import Array, Node

#: With more columns than this, such as words, constant and repeated ones are to be expected.
FEW_COLUMNS = 100
#: A column is an identifier if it has more levels than this for each node.
IDENTIFYING = 0.9
#: Whole numbers look like codes if they are within ± the first, and have up to so many values.
LARGEST_CODE, MOST_CODES = 20, 8


@dataclass(frozen=True)
class Variable:
    """One covariate. A number enters the design as (value − origin) / unit."""

    name: Hashable
    levels: tuple[str, ...] | None = None  # A category has a column for each.
    origin: float = 0.0
    unit: float = 1.0
    missing: int = 0  # If any values were missing, one more column marks them.
    like_codes: bool = False

    @property
    def names(self) -> list[Hashable]:
        return [self.name] if self.levels is None else [f"{self.name}={x}" for x in self.levels]


@dataclass(frozen=True)
class Coding:
    """The design's columns: each variable's in turn, and then the marks of missing values."""

    variables: tuple[Variable, ...]
    from_attributes: bool

    @cached_property
    def names(self) -> list[Hashable]:
        marks = [f"{v.name} missing" for v in self.variables if v.missing]
        return [*(name for v in self.variables for name in v.names), *marks]

    def places(self) -> Iterator[tuple[Variable, slice, int | None]]:
        """Each variable, its columns, and the column that marks its missing values."""
        start, mark = 0, len(self.names) - sum(v.missing > 0 for v in self.variables)
        for variable in self.variables:
            stop = start + len(variable.levels or [None])
            yield variable, slice(start, stop), mark if variable.missing else None
            start, mark = stop, mark + (variable.missing > 0)

    def in_users_units(self, beta: Array) -> Array:
        """β, (..., columns, k), for one of the user's units, or a level against the average."""
        effects = beta.astype(float)
        for variable, own, mark in self.places():
            effects[..., own, :] /= variable.unit
            if variable.levels is not None:
                average = effects[..., own, :].mean(axis=-2, keepdims=True)
                effects[..., own, :] -= average
                effects[..., [] if mark is None else [mark], :] -= average
        return effects


@dataclass(frozen=True)
class Source:
    """The nodes whose values are wanted, and where to look."""

    graphs: Sequence[nx.Graph]
    nodes: Sequence[Node]
    places: Array  # Of those nodes, in the graph's own order.
    size: int  # How many nodes the graph has.


def read_covariates(given: Any, source: Source) -> tuple[Coding | None, Design | None]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return None, None
    if sparse.issparse(given):
        values, gaps = _sparse_rows(given, source)
        counts = np.maximum((values != 0).sum(axis=0), 1)
        units, missing = np.sqrt((values * values).sum(axis=0) / counts), gaps.sum(axis=0)
        variables = [
            Variable(i, unit=float(units[i]) or 1.0, missing=int(missing[i]))
            for i in range(len(units))
        ]
        coding = Coding(tuple(variables), False)
        X = _encode_sparse(coding, values, gaps)
    else:
        found = _columns(given, source, None)
        _refuse_useless(found)
        coding = Coding(tuple(map(_variable, found)), _names_attributes(given))
        if len(set(coding.names)) < len(coding.names):
            twice = next(name for name in coding.names if coding.names.count(name) > 1)
            raise ValueError(f"Two covariates would both be called {twice!r}. Rename one of them.")
        X = _encode(coding, found, source.nodes)
    design = Design(X, X.sum(axis=0) / X.shape[0])
    if not (design.squares > 1e-9).any():
        raise ValueError("covariates has no column that varies from node to node. Leave it out.")
    return coding, design


def read_covariates_again(given: Any, source: Source, coding: Coding) -> sparse.csr_array:
    """The rows of the fit's design for other nodes."""
    names = [variable.name for variable in coding.variables]
    if given is None and not coding.from_attributes:
        raise ValueError(
            "The fit was given a table or an array of covariates, so pass covariates= with the "
            "same columns, and rows for the new nodes."
        )
    if not sparse.issparse(given):
        return _encode(
            coding, _columns(names if given is None else given, source, coding), source.nodes
        )
    if given.shape[-1] != len(names) or any(v.levels or v.origin for v in coding.variables):
        raise ValueError(
            f"covariates must have the fit's form, with its {len(names)} columns; received a "
            f"sparse matrix of shape {given.shape}."
        )
    return _encode_sparse(coding, *_sparse_rows(given, source))


def _names_attributes(given: Any) -> bool:
    return isinstance(given, str | list | tuple) and all(
        isinstance(name, Hashable) for name in given
    )


def _columns(given: Any, source: Source, coding: Coding | None) -> list[Column]:
    """The columns that are given, or with a `coding` those that it names, in its order."""
    nodes, categorical = (
        source.nodes,
        {v.name for v in (coding.variables if coding else ()) if v.levels},
    )

    def chosen(names: Sequence[Any]) -> list[Any]:
        if len(set(names)) < len(names):
            twice = next(name for name in names if list(names).count(name) > 1)
            raise ValueError(f"covariates has the column {twice!r} twice. Give it once.")
        wanted = list(names) if coding is None else [v.name for v in coding.variables]
        if lacking := set(wanted) - set(names):
            raise ValueError(f"covariates lacks {checks.listing(lacking)}, which the fit had.")
        return wanted

    if _names_attributes(given):
        found = []
        for name in chosen([given] if isinstance(given, str) else given):
            values = columns.attribute_values("covariates", name, source.graphs, nodes)
            read = name not in categorical
            found.append(
                columns.read_column(name, values, nodes)
                if read
                else columns.categories(name, values)
            )
        return found
    if hasattr(given, "index") and hasattr(given, "iloc"):  # A DataFrame or a Series.
        table = given if hasattr(given, "columns") else given.to_frame()
        places = columns.places_of("covariates", table.index, nodes)
        return [
            columns.labelled_column(
                "covariates", name, table[name], nodes, places, name in categorical
            )
            for name in chosen(table.columns.tolist())
        ]
    if isinstance(given, Mapping) or not isinstance(given, np.ndarray | list):
        raise TypeError(
            "covariates must be a list of node attributes, a pandas DataFrame that is indexed by "
            f"node, or a matrix with a row for each node; received a {type(given).__name__}."
        )
    matrix = np.array(given, dtype=object) if isinstance(given, list) else np.asarray(given)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    _check_rows(matrix, source)
    return [
        columns.number_column(i, values.astype(float), nodes)
        if matrix.dtype.kind in "biuf"
        else columns.read_column(i, values.tolist(), nodes)
        for i in chosen(range(matrix.shape[1]))
        for values in [matrix[source.places, i]]
    ]


def _check_rows(matrix: Any, source: Source) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != source.size or matrix.shape[1] == 0:
        raise ValueError(
            f"A matrix of covariates must have a row for each of the graph's {source.size} nodes, "
            f"in their order; received shape {matrix.shape}."
        )


def _sparse_rows(matrix: Any, source: Source) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The nodes' values, with 0 for a missing one, and which are missing."""
    _check_rows(matrix, source)
    values = sparse.csr_array(matrix, dtype=float)[source.places]
    values.sum_duplicates()
    if (huge := np.abs(values.data) > columns.LARGEST).any():
        i = int(values.indices[huge.argmax()])
        columns.number_column(i, values[:, [i]].toarray()[:, 0], source.nodes)  # Refuses it.
    gaps = values.copy()
    gaps.data, values.data = 1.0 * np.isnan(values.data), np.nan_to_num(values.data)
    gaps.eliminate_zeros()
    return values, gaps


def _refuse_useless(found: Sequence[Column]) -> None:
    seen: dict[bytes, Hashable] = {}
    for column in found:
        name, known = column.name, column.known
        if len(column.levels or ()) > max(IDENTIFYING * len(known), 2):
            raise ValueError(
                f"The covariate {name!r} has {len(column.levels or ())} levels for {len(known)} "
                "nodes, so it is an identifier and can explain nothing. Leave it out or, if it "
                "holds numbers as text, convert them."
            )
        if len(found) > FEW_COLUMNS:
            continue
        if len(known) == 0 or np.ptp(known) == 0:
            what = (
                "is constant: every node with a value has the same"
                if len(known)
                else "has no values"
            )
            raise ValueError(f"The covariate {name!r} {what}. Leave it out.")
        twin = seen.setdefault(_fingerprint(column), name)
        if twin != name:
            raise ValueError(
                f"The covariates {twin!r} and {name!r} are duplicates: one is the other under "
                "other names or in other units, so their effects cannot be told apart. Leave one "
                "out."
            )


def _fingerprint(column: Column) -> bytes:
    """The same for columns that differ only in the names of their levels, or in their units."""
    known = column.known
    distinct, first, codes = np.unique(known, return_index=True, return_inverse=True)
    if column.levels is not None or len(distinct) == 2:
        form = first[codes].astype(float)
    else:
        form = ((known - known[0]) / np.ptp(known)).round(7)
        form = form * np.sign(form[np.flatnonzero(form)[0]]) + 0.0  # Adding 0 turns −0 into 0.
    return np.isnan(column.values).tobytes() + form.tobytes()


def _variable(column: Column) -> Variable:
    known = column.known
    missing = len(column.values) - len(known)
    if column.levels is not None or len(known) == 0:
        return Variable(column.name, column.levels or None, missing=missing)
    # The unit is a typical departure from the median: 1 for an indicator, however rare.
    median, distinct = np.quantile(known, 0.5, method="lower"), np.unique(known)
    departures = (known - median)[known != median]
    unit = (
        np.abs(departures).max() * np.sqrt(np.mean((departures / np.abs(departures).max()) ** 2))
        if len(departures)
        else 1.0
    )
    few = 2 < len(distinct) <= min(MOST_CODES, len(known) / 2)
    like_codes = few and (distinct % 1 == 0).all() and np.abs(distinct).max() <= LARGEST_CODE
    origin = known.mean() if missing else median  # The median leaves most counts of words at 0.
    return Variable(column.name, None, float(origin), float(unit), missing, bool(like_codes))


def _encode(coding: Coding, found: Sequence[Column], nodes: Sequence[Node]) -> sparse.csr_array:
    entries = []
    for (variable, own, mark), column in zip(coding.places(), found, strict=True):
        gaps, rows = (
            np.flatnonzero(np.isnan(column.values)),
            np.flatnonzero(~np.isnan(column.values)),
        )
        if variable.levels is not None:
            places = _known_levels(variable, column, nodes)[column.known.astype(int)]
            entries.append((np.ones(len(rows)), rows, own.start + places))
        elif column.levels:
            raise ValueError(
                f"The covariate {column.name!r} held numbers in the fit, but now has "
                f"{column.levels[0]!r}. Convert it to numbers."
            )
        else:
            values = (column.known - variable.origin) / variable.unit
            entries.append(
                (
                    values[values != 0],
                    rows[values != 0],
                    np.full(np.count_nonzero(values), own.start),
                )
            )
        if mark is not None:
            entries.append((np.ones(len(gaps)), gaps, np.full(len(gaps), mark)))
    values, rows, places = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, places)), (len(nodes), len(coding.names)))


def _known_levels(variable: Variable, column: Column, nodes: Sequence[Node]) -> Array:
    """The place of each of the column's levels among those of the fit."""
    place = {level: i for i, level in enumerate(variable.levels or ())}
    for code, level in enumerate(column.levels or ()):
        if level not in place:
            raise ValueError(
                f"{nodes[(column.values == code).argmax()]!r} has {variable.name} = {level!r}, a "
                f"level that the fit has not seen. It knows {checks.listing(place)}."
                + (checks.suggestion(level, place) or " Refit, or use None for a missing value.")
            )
    return np.array([place[level] for level in column.levels or ()], dtype=int)


def _encode_sparse(
    coding: Coding, values: sparse.csr_array, gaps: sparse.csr_array
) -> sparse.csr_array:
    scales = sparse.diags_array([1 / variable.unit for variable in coding.variables])
    marked = np.flatnonzero([variable.missing for variable in coding.variables])
    return sparse.csr_array(sparse.hstack([values @ scales, gaps[:, marked]]))
