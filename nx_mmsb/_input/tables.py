"""Tables of pandas or polars as plain arrays. narwhals reads both, and imports neither."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies, exceptions

from nx_mmsb._input.columns import is_missing
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import remark

#: What pandas and polars call a column that has no heading in its file.
NO_HEADING = re.compile(r"\s*|Unnamed: \d+|_duplicated_\d+")


@dataclass(frozen=True, eq=False)
class Table:
    rows: list[Node]
    columns: dict[Hashable, Array]
    orders: Mapping[Hashable, list[Any]]  # Of the categorical columns: their levels, if in order.
    has_index: bool
    is_labelled: bool  # Whether `rows` are surely more than the numbers that a reader gave them.

    @property
    def key_columns(self) -> list[Hashable]:
        """Those whose names say that they hold the nodes."""
        keys = ("node", "id")
        return [x for key in keys for x in self.columns if str(x).strip().lower() == key]

    @property
    def is_bare(self) -> bool:
        """Whether it is square and has only headings, so that its rows follow its columns."""
        numbers = list(range(len(self.columns)))
        return not self.is_labelled and self.rows == numbers and set(numbers) != set(self.columns)

    def take(self, kept: Array) -> Self:
        if kept.all():
            return self
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, rows=[self.rows[i] for i in np.flatnonzero(kept)], columns=columns)

    def without(self, names: Iterable[Hashable]) -> Self:
        dropped = set(names)
        return replace(self, columns={x: v for x, v in self.columns.items() if x not in dropped})

    def labelled_by(self, name: Hashable, option: str) -> Self:
        if name != "node":
            remark(f"The column {name!r} of {option} was taken for the nodes.")
        return replace(self.without([name]), rows=labels(self.columns[name]), is_labelled=True)

    def empty_rows(self) -> Array:
        rows = np.arange(len(self.rows))
        for values in self.columns.values():
            rows = rows[blank(values[rows])]
        return np.isin(np.arange(len(self.rows)), rows)

    def numbers(self, option: str) -> Array:
        """The cells as a matrix, with NaN for a blank one."""
        is_single = all(values.dtype == np.float32 for values in self.columns.values())
        lines = [numbers(option, name, values) for name, values in self.columns.items()]
        return np.array(lines, "f" if is_single else "d").reshape(len(lines), len(self.rows)).T


def is_table(item: Any) -> bool:
    return dependencies.is_into_dataframe(item) or dependencies.is_polars_lazyframe(item)


def is_series(item: Any) -> bool:
    """Whether it is one column with an index."""
    return dependencies.is_pandas_like_series(item)


def is_tabular(item: Any) -> bool:
    return is_table(item) or dependencies.is_into_series(item)


def read(option: str, given: Any) -> Table:
    """A DataFrame or a Series, less the columns that have neither a heading nor a value."""
    if not is_tabular(given):
        raise TypeError(f"{option} must be a DataFrame; received a {type(given).__name__}.")
    try:
        frame = nw.from_native(given, allow_series=True)
    except exceptions.DuplicateError:
        raise ValueError(
            f"{option} has the column {repeated(given.columns)[0]!r} twice. Give it once."
        ) from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    index, columns, orders = nw.maybe_get_index(frame), {}, {}
    for series in frame.iter_columns():
        name, kind = series.name, series.dtype
        name = name.item() if isinstance(name, np.generic) else name
        is_whole = (kind.is_integer() and "128" not in str(kind)) or kind == nw.Boolean
        if kind.is_float() or (is_whole and not series.null_count()):
            values = series.to_numpy()
        else:  # Beside a null, NumPy would round a long id to a float.
            values = np.fromiter(series.to_list(), object, len(series))
        if has_heading(name) or not blank(values).all():
            columns[name] = values
        if isinstance(kind, nw.Enum):
            orders[name] = list(kind.categories)
        elif kind == nw.Categorical:  # That of polars keeps its levels in no order.
            if hasattr(getattr(series.to_native(), "dtype", None), "pyarrow_dtype"):
                series = nw.from_arrow(series.rename("x").to_frame(), backend="pyarrow")["x"]
            is_ordered = not series.implementation.is_polars()
            orders[name] = series.cat.get_categories().to_list() if is_ordered else []
    for mark in ";\t" if len(columns) == 1 else "":
        if all(mark in str(x) for name, cells in columns.items() for x in (name, *cells[:1])):
            raise ValueError(
                f"{option} has the one column {next(iter(columns))!r:.60}, so its file was not "
                f"split. Read it with {'separator' if index is None else 'sep'}={mark!r}."
            )
    if index is None:
        return Table(list(range(len(frame))), columns, orders, False, False)
    rows = labels(np.fromiter(index.tolist(), object, len(index)))
    is_labelled = index.name is not None or index.dtype.kind not in "iu"
    return Table(rows, columns, orders, True, is_labelled)


def as_pairs(option: str, given: Any) -> Any:
    """A table's two columns as pairs. Anything else stays as it is."""
    if not is_table(given):
        return given
    cells = read(option, given).columns
    names: list[Any] = ["source", "target"] if {"source", "target"} <= cells.keys() else list(cells)
    if len(names) != 2:
        raise ValueError(f"{option} has {len(names)} columns. Select the two that hold the nodes.")
    return zip(*(labels(cells[name]) for name in names), strict=True)


def has_heading(name: Hashable) -> bool:
    return not NO_HEADING.fullmatch(str(name))


def blank(values: Array) -> Array:
    if values.dtype != object:
        return values != values
    return np.fromiter(map(is_missing, values), bool, len(values))


def labels(values: Array) -> list[Any]:
    """A blank cell turns the integers beside it into floats. This turns them back."""
    if blank(values).any():
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values.tolist()]
    return values.tolist()


def numbers(option: str, name: Hashable, values: Array) -> Array:
    """A column's cells, with NaN for a blank one."""
    for text in texts(values)[:1]:
        raise TypeError(
            f"{option} must hold only numbers, but the column {name!r} has {text!r}. Write them as "
            "1234.5, without units, or categories as columns of 0s and 1s. If that column names "
            "the nodes, use set_index or call it 'node'."
        )
    return np.where(blank(values), np.nan, values).astype(float)


def texts(values: Array) -> list[Any]:
    """The cells that are neither blank nor numbers."""

    def is_number(value: Any) -> bool:
        try:
            float(value)
        except (TypeError, ValueError):
            return is_missing(value)
        return True

    return [x for x in values if not is_number(x)] if values.dtype == object else []


def repeated(items: Iterable[Hashable]) -> list[Any]:
    return [item for item, times in Counter(items).items() if times > 1]
