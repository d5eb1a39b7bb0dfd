"""Take the input of `fit_dynamic` apart into periods, in their order."""

import datetime
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import networkx as nx

from nx_mmsb._input import checks, columns
from nx_mmsb._input.graphs.layers import edge_attribute, read_layers
from nx_mmsb._input.graphs.values import as_number
from nx_mmsb._warnings import InputWarning, warn

#: More distinct values than this are timestamps, not periods.
MOST_PERIODS = 1000
#: How a date may be written in text. Those with day and month before the year can be ambiguous.
DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T](\d{1,2}):(\d\d)(?::(\d\d))?)?")
NAMED = ("%B", "%b", "%B %Y", "%b %Y", "%d %B %Y", "%d %b %Y", "%B %d, %Y", "%b %d, %Y", "%m/%Y")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def snapshots(G: Any, time: Hashable) -> dict[Hashable, Any]:
    """Each period's graph, matrix or relations."""
    if time is not None:
        if not isinstance(G, nx.Graph):
            raise ValueError(
                f"time={time!r} splits a single networkx graph, but G is a {type(G).__name__}. "
                "Leave time= out."
            )
        return _split(G, time)
    if isinstance(G, nx.Graph) or not isinstance(G, Mapping | list | tuple):
        raise TypeError(
            "G must be a list or mapping with a graph for each period, or one graph whose edges "
            f"have the attribute named in time=; received a {type(G).__name__} and no time=."
        )
    if not G:
        raise ValueError(f"G is an empty {type(G).__name__}. Pass a graph for each period.")
    return dict(G) if isinstance(G, Mapping) else dict(enumerate(G))


def _split(G: nx.Graph, time: Hashable) -> dict[Hashable, Any]:
    """A node is in the periods in which it has an edge."""
    (layer,) = read_layers(G, None, with_data=True)
    edges: dict[Hashable, list[int]] = {}
    for e, value in enumerate(edge_attribute(layer, "time", time)):
        if not isinstance(value, Hashable) or columns.is_missing(value):
            edge = tuple(layer.nodes[end] for end in layer.ends[:, e])
            raise ValueError(
                f"The edge {edge!r} has {time!r} = {value!r}, which is not a period. Give it a "
                "number, a date or a name, or remove it."
            )
        edges.setdefault(value, []).append(e)
    if not edges:
        raise ValueError("The graph has no edges to learn from. Check how it was read.")
    if len(edges) > MOST_PERIODS:
        raise ValueError(
            f"{time!r} has {len(edges):,} distinct values, so they are timestamps and not periods. "
            f"Bin them first, by the hour for example: for *_, data in G.edges(data=True): "
            f"data['hour'] = data[{time!r}] // 3600. For dates, use .date() or .strftime('%Y-%m')."
        )
    assert layer.data is not None
    graphs = {}
    for period in in_order(list(edges), time):
        ends = layer.ends[:, edges[period]]
        H = graphs[period] = nx.MultiDiGraph() if G.is_directed() else nx.MultiGraph()
        H.add_nodes_from(layer.nodes[p] for p in sorted(set(ends.ravel().tolist())))
        for (p, q), e in zip(ends.T.tolist(), edges[period], strict=True):
            H.add_edges_from([(layer.nodes[p], layer.nodes[q], None, layer.data[e])])
    return graphs


def in_order(values: Sequence[Any], time: Hashable) -> list[Any]:
    """Numbers and dates rising, and names with "2" before "10"."""
    texts = [value for value in values if isinstance(value, str)]
    if len(texts) == len(values):
        keys = _text_keys([text.strip() for text in texts], time)
        for first, second in pairwise(order := sorted(range(len(keys)), key=keys.__getitem__)):
            if keys[first] == keys[second]:
                raise ValueError(
                    f"{time!r} has both {values[first]!r} and {values[second]!r}, which are one "
                    "period. Write them alike."
                )
        return [values[i] for i in order]
    try:
        return sorted(values)
    except TypeError:
        examples = {type(value): value for value in values}.values()
        raise ValueError(
            f"{time!r} mixes values that have no common order, such as "
            f"{' and '.join(map(repr, examples))}. Make them all numbers, all dates or all names."
        ) from None


def _text_keys(texts: Sequence[str], time: Hashable) -> list[Any]:
    as_numbers = [as_number(text) for text in texts]
    if all(x == x for x in as_numbers):
        return as_numbers
    if all(matches := [DATE.fullmatch(text) for text in texts]):
        return _dates(
            [[int(x or 0) for x in found.groups()] for found in matches if found], texts, time
        )
    for form in NAMED:
        if dates := _all_or_none(datetime.datetime.strptime(text, form) for text in texts):
            return dates
    if days := _all_or_none(
        [x[: len(text)] for x in WEEKDAYS].index(text.lower()) for text in texts
    ):
        return days
    words = {re.split(r"\d", text)[0].strip().lower() for text in texts}  # Before any number.
    if len(words) > 1 and max(map(len, words)) > 1:
        warn(
            f"The names in {time!r} have no order that nx_mmsb knows, so they are taken "
            f"alphabetically: {checks.listing(sorted(texts, key=columns.natural_order))}. If that "
            "is wrong, number them, as in '1 before' and '2 after', or pass a mapping from periods "
            "to graphs.",
            InputWarning,
        )
    return [columns.natural_order(text) for text in texts]


def _dates(fields: Sequence[Sequence[int]], texts: Sequence[str], time: Hashable) -> list[Any]:
    """Every valid way to read the dates must put them in one order."""
    full_year = [i for i in (0, 2) if all(row[i] > 31 for row in fields)]
    forms = [form for form in ((0, 1, 2), (2, 1, 0), (2, 0, 1)) if form[0] in (full_year or (0, 2))]
    readings = [
        dates
        for year, month, day in forms
        if (
            dates := _all_or_none(
                datetime.datetime(x[year] or 2000, x[month], x[day], x[3], x[4], x[5])
                for x in fields
            )
        )
    ]
    if len({tuple(sorted(range(len(dates)), key=dates.__getitem__)) for dates in readings}) != 1:
        raise ValueError(
            f"The dates in {time!r}, such as {texts[0]!r} and {texts[-1]!r}, are ambiguous: their "
            "order depends on whether the day or the month comes first. Write them as "
            "2024-03-01, or convert them with pandas.to_datetime(..., dayfirst=...)."
        )
    return readings[0]


def _all_or_none(readings: Iterable[Any]) -> list[Any]:
    try:
        return list(readings)
    except ValueError:
        return []
