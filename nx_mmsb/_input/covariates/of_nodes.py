"""Read `covariates=`, and code them as the design's columns, for the fit and newcomers alike."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from nx_mmsb._input import checks, columns, tables
from nx_mmsb._input.columns import Column, Source
from nx_mmsb._model import Design, modes
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: Whole numbers look like codes if they are within ± the first, and have up to so many values.
LARGEST_CODE, MOST_CODES = 20, 8
#: So many median departures are 3.4 standard deviations of a normal covariate.
TAIL = 5
#: With more columns than this, such as words, constant and repeated ones are to be expected.
FEW_COLUMNS = 100
#: A column is an identifier if it has more levels than this for each node.
IDENTIFYING = 0.9
#: A number as a spreadsheet shows it. The groups are its currency and its unit; "4th" has neither.
SHOWN_NUMBER = re.compile(
    r"[-−+(]?([A-Z]{3} |[A-Z]*[^\w\s.,-]+\s?|)[-−]?[.,]?\d[\d.,'’\s]*"
    r"(?:[eE][-+]?\d+)?(?!th)(\D*?)\)?"
)


@dataclass(frozen=True)
class Variable:
    """One covariate. A number enters the design as (value − origin) / unit."""

    name: Hashable
    levels: tuple[str, ...] | None = None  # A category has a column for each.
    origin: float = 0.0
    unit: float = 1.0
    missing: int = 0  # If any values were missing, one more column marks them.
    like_codes: bool = False
    mode: int | None = None  # With two modes, the one that it is about.
    in_both: bool = False  # Whether the other mode has a variable of this name too.
    ordered: bool = False  # Whether a categorical gave the levels their order.

    @property
    def label(self) -> Hashable:
        return f"{self.name} ({modes.NAMES[self.mode or 0]})" if self.in_both else self.name

    @property
    def names(self) -> list[Hashable]:
        return [self.label] if self.levels is None else [f"{self.label}={x}" for x in self.levels]


@dataclass(frozen=True)
class Coding:
    """The design's columns: each variable's in turn, and then the marks of missing values."""

    variables: tuple[Variable, ...]
    from_attributes: bool

    @cached_property
    def names(self) -> list[Hashable]:
        marks = [f"{v.label} missing" for v in self.variables if v.missing]
        return [*(name for v in self.variables for name in v.names), *marks]

    def places(self) -> Iterator[tuple[Variable, slice, int | None]]:
        """Each variable, its columns, and the column that marks its missing values."""
        start, mark = 0, len(self.names) - sum(v.missing > 0 for v in self.variables)
        for variable in self.variables:
            stop = start + len(variable.levels or [None])
            yield variable, slice(start, stop), mark if variable.missing else None
            start, mark = stop, mark + (variable.missing > 0)

    def modes(self) -> Array:
        """The mode that each column is about."""
        owners = np.zeros(len(self.names), int)
        for variable, own, mark in self.places():
            owners[own] = owners[[] if mark is None else [mark]] = variable.mode or 0
        return owners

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

    def encode(self, found: Sequence[Column], source: Source) -> sparse.csr_array:
        entries, by_name = [], {column.name: column for column in found}
        for variable, own, mark in self.places():
            inside = source.rows_of(variable.mode)
            column = columns.within(by_name[variable.name], inside)
            gaps = np.flatnonzero(inside)[np.isnan(column.values)]
            rows = np.flatnonzero(inside)[~np.isnan(column.values)]
            if variable.levels is not None:
                place = {level: own.start + i for i, level in enumerate(variable.levels)}
                for level in (x for x in column.levels or () if x not in place):
                    code = (column.levels or ()).index(level)
                    hint = checks.suggestion(level, place) or " Refit, or use None for no value."
                    raise ValueError(
                        f"{source.nodes[rows[(column.known == code).argmax()]]!r} has "
                        f"{variable.name} = {level!r}, a level that the fit has not seen. It knows "
                        f"{checks.listing(place)}.{hint}"
                    )
                places = np.array([place[level] for level in column.levels or ()], int)
                entries.append((np.ones(len(rows)), rows, places[column.known.astype(int)]))
            elif column.levels:
                raise ValueError(
                    f"The covariate {column.name!r} held numbers in the fit, but now has "
                    f"{column.levels[0]!r}. Convert it to numbers."
                )
            else:
                values = (column.known - variable.origin) / variable.unit
                kept = np.flatnonzero(values)
                entries.append((values[kept], rows[kept], np.full(len(kept), own.start)))
            if mark is not None:
                entries.append((np.ones(len(gaps)), gaps, np.full(len(gaps), mark)))
        values, rows, places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, places)), (len(source.nodes), len(self.names)))

    def encode_sparse(
        self, values: sparse.csr_array, gaps: sparse.csr_array, source: Source
    ) -> sparse.csr_array:
        names, units = zip(*((v.name, v.unit) for v in self.variables), strict=True)
        marks = gaps[:, np.array([v.name for v in self.variables if v.missing], int)]
        X = sparse.hstack(
            [values[:, names] @ sparse.diags_array(1 / np.array(units)), marks], "coo"
        )
        if source.second is not None:
            X.data *= source.second[X.row] == self.modes()[X.col]
            X.eliminate_zeros()
        return sparse.csr_array(X)


def variable_of(column: Column) -> Variable:
    known = column.known
    missing = len(column.values) - len(known)
    if column.levels is not None or len(known) == 0:
        return Variable(column.name, column.levels or None, missing=missing, ordered=column.ordered)
    # The unit is a typical departure from the median: 1 for an indicator, however rare.
    median, distinct = np.quantile(known, 0.5, method="lower"), np.unique(known)
    departures = (known - median)[known != median]
    typical = np.median(np.abs(departures)) if len(departures) else 0
    within = np.clip(departures / (typical or 1), -TAIL, TAIL)  # A long tail must not set the unit.
    unit = typical * np.sqrt(np.mean(within**2)) if typical else 1.0
    few = 2 < len(distinct) <= min(MOST_CODES, len(known) / 2)
    like_codes = few and (distinct % 1 == 0).all() and np.abs(distinct).max() <= LARGEST_CODE
    origin = known.mean() if missing else median  # The median leaves most counts of words at 0.
    return Variable(column.name, None, float(origin), float(unit), missing, bool(like_codes))


def read_covariates(given: Any, source: Source) -> tuple[Coding | None, Design | None]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return None, None
    variables, each_mode = [], [None] if source.second is None else [0, 1]
    rows, each, sources = zip(*source.parts("covariates", given), strict=True)
    if is_sparse := all(map(sparse.issparse, each)):
        _refuse_unlike([range(matrix.shape[-1]) for matrix in each])
        by_part = zip(*map(_sparse_rows, each, sources), strict=True)
        order = np.argsort(np.concatenate(rows))
        values, gaps = (sparse.csr_array(sparse.vstack(x))[order] for x in by_part)
        for mode in each_mode:
            own, unknown = (x[np.flatnonzero(source.rows_of(mode))] for x in (values, gaps))
            counts, missing = (own != 0).sum(axis=0), unknown.sum(axis=0)
            units = np.sqrt((own * own).sum(axis=0) / np.maximum(counts, 1))
            variables += [
                Variable(i, unit=float(units[i]) or 1.0, missing=int(missing[i]), mode=mode)
                for i in range(len(units))
                if mode is None or counts[i]
            ]
    else:
        parts = [_columns(*one, None) for one in zip(each, sources, strict=True)]
        _refuse_unlike(parts)
        found = [columns.joined(rows, [part[name] for part in parts]) for name in parts[0]]
        for column, mode in product(found, each_mode):
            own = columns.within(column, source.rows_of(mode))
            if mode is None or (len(own.known) and np.ptp(own.known)):
                variables.append(replace(variable_of(own), mode=mode))
        _refuse_useless(found, {variable.name for variable in variables}, len(set(source.nodes)))
        for doubt in filter(None, map(_doubt_about_text, found)):
            remedy = "If they are categories, pass them as a categorical column of a table."
            warn(f"{doubt} {remedy}")
    times = Counter(variable.name for variable in variables)
    variables = [replace(v, in_both=True) if times[v.name] > 1 else v for v in variables]
    coding = Coding(tuple(variables), all(map(_names_attributes, each)))
    for twice, _ in (x for x in Counter(coding.names).most_common(1) if x[1] > 1):
        raise ValueError(f"Two covariates would both be called {twice!r}. Rename one of them.")
    if variables:
        if is_sparse:
            X = coding.encode_sparse(values, gaps, source)
        else:
            X = coding.encode(found, source)
        owners = None if source.second is None else coding.modes()
        sizes = np.array([source.rows_of(mode).sum() for mode in each_mode])
        design = Design(X, np.zeros(X.shape[1]), owners).centred(sizes)
        if (design.squares > 1e-9).any():
            return coding, design
    raise ValueError("covariates has no column that varies from node to node. Leave it out.")


def read_covariates_again(given: Any, source: Source, coding: Coding) -> sparse.csr_array:
    """The rows of the fit's design for other nodes."""
    names = list(dict.fromkeys(variable.name for variable in coding.variables))
    if given is None and not coding.from_attributes:
        raise ValueError(
            "The fit was given a table or an array of covariates, so pass covariates= with the "
            "same columns, and rows for the new nodes."
        )
    if not sparse.issparse(given):
        found = _columns(names if given is None else given, source, coding)
        return coding.encode(list(found.values()), source)
    is_plain = not any(v.levels or v.origin for v in coding.variables)
    has_all = set(names) <= set(range(given.shape[-1]))
    if not (is_plain and has_all) or (source.second is None and given.shape[-1] != len(names)):
        raise ValueError(
            f"covariates must have the fit's form, with its {len(names)} columns; received a "
            f"sparse matrix of shape {given.shape}."
        )
    return coding.encode_sparse(*_sparse_rows(given, source), source)


def _refuse_unlike(names: Sequence[Collection[Hashable]]) -> None:
    if odd := set().union(*names) - set(names[0]).intersection(*names):
        raise ValueError(
            f"covariates has the column {checks.listing(odd, 3)} in some periods only. Give all "
            "the same columns, with NaN for what is not known."
        )


def _names_attributes(given: Any) -> bool:
    return isinstance(given, str | list | tuple) and all(isinstance(x, Hashable) for x in given)


def _columns(given: Any, source: Source, coding: Coding | None) -> dict[Hashable, Column]:
    """The columns that are given, or with a `coding` those that it names, in its order."""
    nodes = source.nodes
    levels: Any = {v.name: () for v in (coding.variables if coding else ()) if v.levels}

    def chosen(names: Sequence[Any]) -> list[Any]:
        for twice in tables.repeated(names):
            raise ValueError(f"covariates has the column {twice!r} twice. Give it once.")
        wanted = [v.name for v in coding.variables] if coding else list(names)
        if lacking := set(wanted) - set(names):
            raise ValueError(f"covariates lacks {checks.listing(lacking)}, which the fit had.")
        return wanted

    if _names_attributes(given):
        names = chosen([given] if isinstance(given, str) else given)
        values = {x: columns.attribute_values("covariates", x, source) for x in names}
        levels |= source.graphs[0].graph.get(columns.LEVELS, {})
        return {x: columns.read_column(x, values[x], nodes, levels.get(x)) for x in names}
    if tables.is_tabular(given):
        table = tables.keyed("covariates", given, nodes, source.everyone)
        places, levels = tables.places_of("covariates", table.rows, nodes), levels | table.orders
        values = {x: tables.cells(table, x, places) for x in chosen(list(table.columns))}
        return {x: columns.read_column(x, values[x], nodes, levels.get(x)) for x in values}
    if isinstance(given, Mapping) or not isinstance(given, np.ndarray | list):
        raise TypeError(
            "covariates must be a list of node attributes, a pandas or polars table, or a matrix "
            f"with a row for each node; received a {type(given).__name__}."
        )
    given = np.ma.asarray(given).tolist() if np.ma.is_masked(given) else given
    matrix = np.array(given, dtype=object) if isinstance(given, list) else np.asarray(given)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    _check_rows(matrix, source)
    cells = {i: matrix[source.places, i] for i in chosen(range(matrix.shape[1]))}
    if matrix.dtype.kind in "biuf":
        return {i: columns.number_column(i, x.astype(float), nodes) for i, x in cells.items()}
    return {i: columns.read_column(i, x.tolist(), nodes) for i, x in cells.items()}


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


def _refuse_useless(found: Sequence[Column], used: set[Hashable], n: int) -> None:
    """A column is not `used` if it is constant within each of two modes."""
    seen: dict[bytes, Hashable] = {}
    for column in found:
        name, known = column.name, column.known
        if len(column.levels or ()) > max(IDENTIFYING * (count := min(len(known), n)), 2):
            if doubt := _doubt_about_text(column):
                raise ValueError(f"{doubt} If it is an identifier, leave it out.")
            raise ValueError(
                f"The covariate {name!r} has {len(column.levels or ())} levels for {count} "
                "nodes, so it is an identifier and can explain nothing. Leave it out."
            )
        if len(found) > FEW_COLUMNS:
            continue
        if len(known) == 0 or np.ptp(known) == 0 or name not in used:
            same = "is constant: every node with a value has the same"
            what = same if len(known) else "has no values"
            raise ValueError(f"The covariate {name!r} {what}. Leave it out.")
        columns.question_outlier(name, known)
        twin = seen.setdefault(_fingerprint(column), name)
        if twin != name:
            raise ValueError(
                f"The covariates {twin!r} and {name!r} are duplicates: one is the other under "
                "other names or in other units, so their effects cannot be told apart. Leave one "
                "out."
            )


def _doubt_about_text(column: Column) -> str:
    """A few plain integers as text are codes. Other numbers were hardly meant as categories."""
    levels = [level.strip() for level in column.levels or ()] if column.from_text else []
    if len(levels) <= MOST_CODES and all(re.fullmatch(r"-?\d+(\.0)?|nan", x) for x in levels):
        return ""
    forms = {x: found.groups() for x in levels if (found := SHOWN_NUMBER.fullmatch(x))}
    if max(Counter(forms.values()).values(), default=0) <= max(len(levels) / 2, 1):
        return ""
    others = [level for level in levels if level not in forms]
    return (
        f"The covariate {column.name!r} is read as {len(levels)} categories, because it is "
        f"text, but it looks like numbers: {checks.listing(forms, 3)}. Convert them to numbers"
        + (f", with None for {checks.listing(others, 3)}." if others else ".")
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
