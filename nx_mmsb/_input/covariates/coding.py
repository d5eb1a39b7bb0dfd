"""How covariates become the columns of the design, for the fit and for newcomers alike."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nx_mmsb._input import checks, columns
from nx_mmsb._input.columns import Column, Source
from nx_mmsb._model import modes
from nx_mmsb._types import Array

#: Whole numbers look like codes if they are within ± the first, and have up to so many values.
LARGEST_CODE, MOST_CODES = 20, 8
#: So many median departures are 3.4 standard deviations of a normal covariate.
TAIL = 5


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
