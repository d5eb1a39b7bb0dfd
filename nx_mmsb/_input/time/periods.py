"""Take the input of `fit_dynamic` apart into periods, in their order."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks, columns
from nx_mmsb._input.graphs.layers import edge_attribute, read_layers
from nx_mmsb._input.time import moments
from nx_mmsb._types import Array
from nx_mmsb._warnings import InputWarning, warn

#: More distinct values than this are timestamps, not periods.
MOST_PERIODS = 1000
REWRITE = "Write them as 2024-03-01, or convert them with pandas.to_datetime(..., format=...)."


@dataclass(frozen=True, eq=False)
class Periods:
    graphs: dict[Hashable, Any]  # Each period's graph, matrix or relations.
    positions: Array  # In units of the usual gap, from 0.


def read_periods(G: Any, time: Hashable = None, every: Any = None) -> Periods:
    if time is not None:
        if not isinstance(G, nx.Graph):
            raise ValueError(
                f"time={time!r} splits a single networkx graph, but G is a {type(G).__name__}. "
                "Leave time= out."
            )
        graphs = _split(G, time, every)
    elif every is not None:
        raise ValueError(
            "every= bins the times of one graph's edges. Name their attribute in time=."
        )
    elif isinstance(G, nx.Graph) or not isinstance(G, Mapping | list | tuple):
        raise TypeError(
            "G must be a list or mapping with a graph for each period, or one graph whose edges "
            f"have the attribute named in time=; received a {type(G).__name__} and no time=."
        )
    elif not G:
        raise ValueError(f"G is an empty {type(G).__name__}. Pass a graph for each period.")
    else:
        graphs = dict(G) if isinstance(G, Mapping) else dict(enumerate(G))
    return Periods(graphs, _positions(list(graphs)))


def _positions(labels: Sequence[Any]) -> Array:
    """Periods are evenly spaced unless their labels, in this order, say otherwise."""
    found, evenly = moments.readings(labels), np.arange(len(labels), dtype=float)
    spacings = [moments.positions(x) for x in found if all(a < b for a, b in pairwise(x))]
    if found and not spacings and not moments.is_undated(found[0][0]):  # Jan may follow Dec.
        t = next(t for t, (a, b) in enumerate(pairwise(found[0])) if a >= b)
        warn(
            f"The periods are not in the order of time: {labels[t]!r} comes before "
            f"{labels[t + 1]!r}. They are fitted in the order given, and evenly spaced. Sort the "
            "mapping, as with dict(sorted(G.items())), or pass a list if you mean this order.",
            InputWarning,
        )
    if not all(np.allclose(x, spacings[0]) for x in spacings):
        warn(
            f"The dates, such as {labels[0]!r} and {labels[-1]!r}, are ambiguous: the gaps between "
            f"them depend on which number is the day, so they are taken as even. {REWRITE}",
            InputWarning,
        )
        return evenly
    return spacings[0] if spacings else evenly


def _split(G: nx.Graph, time: Hashable, every: Any) -> dict[Hashable, Any]:
    """A node is in the periods in which it has an edge."""
    (layer,) = read_layers(G, None, with_data=True)
    values = edge_attribute(layer, "time", time)
    for e, value in enumerate(values):
        if not isinstance(value, Hashable) or columns.is_missing(value):
            edge = tuple(layer.nodes[end] for end in layer.ends[:, e])
            raise ValueError(
                f"The edge {edge!r} has {time!r} = {value!r}, which is not a period. Give it a "
                "number, a date or a name, or remove it."
            )
    if not values:
        raise ValueError("The graph has no edges to learn from. Check how it was read.")
    labels = list(dict.fromkeys(values))
    starts = labels if every is None else moments.binned(labels, every, time)
    period_of, edges = dict(zip(labels, starts, strict=True)), {x: list[int]() for x in starts}
    for e, value in enumerate(values):
        edges[period_of[value]].append(e)
    if len(edges) > MOST_PERIODS and (every is None or 2 * len(edges) > len(values)):
        raise ValueError(
            f"{time!r} has {len(edges):,} distinct values, so they are timestamps and not periods. "
            f"Bin them with {'every=' if every is None else 'a longer every='}: 'week' for dates, "
            "say, or 3600 for seconds."
        )
    if not G.is_multigraph():
        warn(
            f"G is a {type(G).__name__}, which holds one edge for a pair, so no pair can be tied "
            "in two periods. Build it as a multigraph, as with create_using="
            f"nx.Multi{'Di' * G.is_directed()}Graph, or convert it if no pair was tied twice.",
            InputWarning,
        )
    assert layer.data is not None
    graphs = {}
    for period in in_order(list(edges), time):
        ends = layer.ends[:, edges[period]]
        H = graphs[period] = nx.MultiDiGraph() if G.is_directed() else nx.MultiGraph()
        H.add_nodes_from((layer.nodes[p], G.nodes[layer.nodes[p]]) for p in np.unique(ends))
        for (p, q), e in zip(ends.T.tolist(), edges[period], strict=True):
            H.add_edges_from([(layer.nodes[p], layer.nodes[q], None, layer.data[e])])
    return graphs


def in_order(values: Sequence[Any], time: Hashable) -> list[Any]:
    """Numbers and dates rising, and names with "2" before "10"."""
    if all(isinstance(value, str) for value in values):
        keys = _text_keys([text.strip() for text in values], time)
        for first, second in pairwise(order := _ranking(keys)):
            if keys[first] == keys[second]:
                raise ValueError(
                    f"{time!r} has both {values[first]!r} and {values[second]!r}, which are one "
                    "period. Write them alike."
                )
        return [values[i] for i in order]
    try:
        return sorted(values)
    except TypeError:
        examples = {(type(x), getattr(x, "tzinfo", None) is None): x for x in values}.values()
        raise ValueError(
            f"{time!r} mixes values that have no common order, such as "
            f"{' and '.join(map(repr, examples))}. Make them all numbers, all dates or all names."
        ) from None


def _text_keys(texts: Sequence[str], time: Hashable) -> list[Any]:
    found = moments.readings(texts)
    is_settled = len(set(map(_ranking, found))) == 1
    is_date = moments.THREE_NUMBERS.match if found else moments.THREE_NUMBERS.fullmatch
    if not is_settled and all(map(is_date, texts)):
        raise ValueError(
            f"The dates in {time!r}, such as {texts[0]!r} and {texts[-1]!r}, are ambiguous: "
            f"their order depends on whether the day or the month comes first. {REWRITE}"
        )
    keys = found[0] if found else [columns.natural_order(text) for text in texts]
    ordered = [texts[i] for i in _ranking(keys)]
    if found and not (is_settled and _start_is_clear(sorted(keys))):
        warn(
            f"The times in {time!r} are ambiguous without a full date, and are taken in the order "
            f"{checks.listing(ordered)}. {REWRITE}",
            InputWarning,
        )
    elif not found and not _are_numbered(ordered):
        warn(
            f"The names in {time!r} have no order that nx_mmsb knows, so they are taken "
            f"alphabetically: {checks.listing(ordered)}. If that is wrong, number them, as in "
            "'1 before' and '2 after', or pass a mapping from periods to graphs.",
            InputWarning,
        )
    return keys


def _start_is_clear(rising: Sequence[Any]) -> bool:
    """Without a year, Nov, Dec and Jan may well span New Year, and hours may span midnight."""
    if not moments.is_undated(rising[0]):
        return True
    cycle = moments.DAY * (1 if rising[0].date() == rising[-1].date() else 366)
    return all(b - a <= cycle / 2 for a, b in pairwise(rising))


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether the names count up, as "wave 1" and "wave 2" do, and no year or date objects."""
    words = {re.split(r"\d", name)[0].strip().lower() for name in names}  # Before any number.
    years = [re.findall(r"\d{4}", name)[:1] for name in names]
    return (
        (len(words) == 1 or max(map(len, words)) == 1)
        and (not all(years) or years == sorted(years))
        and not any(map(moments.THREE_NUMBERS.search, names))
    )


def _ranking(keys: Sequence[Any]) -> tuple[int, ...]:
    return tuple(sorted(range(len(keys)), key=keys.__getitem__))
