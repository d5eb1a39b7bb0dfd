"""Take the input of `fit_dynamic` apart into periods, in their order."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.columns import is_missing, natural_order
from nx_mmsb._input.graphs.layers import edge_attribute, read_layers
from nx_mmsb._input.pair_table import PairTable
from nx_mmsb._input.time import moments
from nx_mmsb._input.time.moments import REWRITE
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: More distinct values than this are timestamps. So many may be, if each has only a few edges.
MOST_PERIODS, MANY_PERIODS, FEW_EDGES = 1000, 20, 5
#: A first or last period is a stray if it has few edges, and is so many times further from the
#: others than those span.
STRAY = 3
END = re.compile(r"(.*[_ ])?(end|stop|until|finish)(ed|[_ ].*|date|time|year)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Periods:
    graphs: dict[Hashable, Any]  # Each period's graph, matrix, table or relations.
    positions: Array  # In units of the usual gap, from 0.
    attributes: tuple[Hashable, ...] = ()  # If they were cut from one graph, those that cut it.


def read_periods(G: Any, time: Any = None, every: Any = None, until: Any = None) -> Periods:
    if time is not None:
        if not isinstance(G, nx.Graph):
            raise ValueError(
                f"time={time!r} splits a single networkx graph, but G is a {type(G).__name__}. "
                "Leave time= out."
            )
        graphs = _split(G, time, every, until)
    elif every is not None or until is not None:
        raise ValueError(
            "every= and until= are about the times of one graph's edges. Name their attribute in "
            "time=, or for a PairTable put the periods in its own column."
        )
    elif isinstance(G, PairTable):
        parts = G._by_period()
        if None in parts:
            raise ValueError("The PairTable has no periods. Name their column in its time=.")
        graphs = {period: parts[period] for period in in_order(list(parts), G._time)}
    elif isinstance(G, nx.Graph) or not isinstance(G, Mapping | list | tuple):
        raise TypeError(
            "G must be a list or mapping with a graph for each period, a PairTable, or one graph "
            f"whose edges have the attribute in time=; received a {type(G).__name__} and no time=."
        )
    elif not G:
        raise ValueError(f"G is an empty {type(G).__name__}. Pass a graph for each period.")
    else:
        graphs = dict(G) if isinstance(G, Mapping) else dict(enumerate(G))
    labels, places = list(graphs), positions(list(graphs))
    for end, rest in ((0, places[1:]), (-1, places[:-1])) if time is not None else ():
        is_far = len(rest) > 1 and np.ptp(places) > (1 + STRAY) * np.ptp(rest)
        if is_far and graphs[labels[end]].size() < FEW_EDGES + G.size() / 100:
            warn(
                f"The period {labels[end]} is far from all the others, and has few edges. If their "
                f"{time!r} is a mistake, or a code for an unknown time, remove them."
            )
    return Periods(graphs, places, () if time is None else (time, until))


def positions(labels: Sequence[Any]) -> Array:
    """Periods are evenly spaced unless their labels, in this order, say otherwise."""
    found, evenly = list(map(moments.unpacked, moments.readings(labels))), np.arange(len(labels))
    spacings = [moments.positions(x) for x in found if all(a < b for a, b in pairwise(x))]
    if found and not spacings and moments.start_is_clear(sorted(found[0]), labels[0]):
        t = next(t for t, (a, b) in enumerate(pairwise(found[0])) if a >= b)
        warn(
            f"The periods are not in the order of time: {labels[t]!r} comes before "
            f"{labels[t + 1]!r}. They are fitted in the order given, and evenly spaced. Sort the "
            "mapping, as with dict(sorted(G.items())), or pass a list if you mean this order."
        )
    if spacings and all(np.allclose(x, spacings[0]) for x in spacings):
        return spacings[0]
    if spacings:
        warn(
            f"The dates, such as {labels[0]!r} and {labels[-1]!r}, are ambiguous: the gaps between "
            f"them depend on which number is the day, so they are taken as even. {REWRITE}"
        )
    return 1.0 * evenly


def _split(G: nx.Graph, time: Hashable, every: Any, until: Hashable) -> dict[Hashable, Any]:
    """A period has the nodes of its edges."""
    (layer,) = read_layers(G, None, with_data=True)
    starts, data = edge_attribute(layer, "time", time), list(layer.data or ())
    for e in (e for e, x in enumerate(starts) if not isinstance(x, Hashable) or is_missing(x)):
        raise ValueError(
            f"The edge {layer.edge(e)!r} has {time!r} = {starts[e]!r}, which is not a period. Give "
            "it a number, a date or a name, or remove it."
        )
    if not starts:
        raise ValueError("The graph has no edges to learn from. Check how it was read.")
    ends = {e: x[until] for e, x in enumerate(data) if not is_missing(x.get(until))}
    if until is not None and not any(until in x for x in data):
        edge_attribute(layer, "until", until)  # That names the attributes that there are.
    labels = [*starts, *ends.values()]
    labels = labels if every is None else moments.binned(labels, every, time, until is not None)
    _question(G, data[0], len(set(labels)), time, every, until)
    place = {period: t for t, period in enumerate(in_order(list(dict.fromkeys(labels)), time))}
    last = dict(zip(ends, labels[len(starts) :], strict=False))
    edges = [list[int]() for _ in place]
    for e, first in enumerate(map(place.__getitem__, labels[: len(starts)])):
        stop = first if until is None else place[last[e]] if e in last else len(place) - 1
        if stop < first:
            raise ValueError(
                f"The edge {layer.edge(e)!r} ends at {ends[e]!r}, before it starts at "
                f"{starts[e]!r}. Correct it, or leave the end blank if the tie goes on."
            )
        for own in edges[first : stop + 1]:
            own.append(e)
    graphs = {}
    for period, own in (both for both in zip(place, edges, strict=True) if both[1]):
        H = graphs[period] = nx.MultiDiGraph() if G.is_directed() else nx.MultiGraph()
        nodes = (layer.nodes[p] for p in np.unique(layer.ends[:, own]))
        H.add_nodes_from((node, G.nodes[node]) for node in nodes)
        H.add_edges_from((*layer.edge(e), None, data[e]) for e in own)
    return graphs


def _question(G: nx.Graph, edge: Any, count: int, time: Hashable, every: Any, until: Any) -> None:
    """G's edges, one of which has these attributes, fall in so many periods."""
    stamps = (
        f"{time!r} has {count:,} distinct values, so they seem to be timestamps and not periods. "
        f"Bin them with {'every=' if every is None else 'a longer every='}: 'week' for dates, say, "
        "or 3600 for seconds."
    )
    if count > MOST_PERIODS and (every is None or 2 * count > G.size()):
        raise ValueError(stamps)
    if every is None and count > max(MANY_PERIODS, G.size() / FEW_EDGES):
        warn(stamps)
    if until is not None:
        return
    for name in (name for name in edge if name != time and END.fullmatch(str(name))):
        warn(
            f"The edges have {name!r}, which was not used, so each tie counts only in the period "
            f"in which it starts. For ties that last, pass until={name!r}."
        )
    if not G.is_multigraph():
        warn(
            f"G is a {type(G).__name__}, which holds one edge for a pair, so no pair can be tied "
            "in two periods. Build it as a multigraph, as with create_using="
            f"nx.Multi{'Di' * G.is_directed()}Graph, or convert it if no pair was tied twice."
        )


def in_order(values: Sequence[Any], time: Hashable) -> list[Any]:
    """Numbers and dates rising, and names with "2" before "10". A doubtful order is shown."""
    found = list(map(moments.unpacked, moments.readings(values)))
    are_text = all(isinstance(value, str) for value in values)
    keys: Any = [natural_order(x.strip()) for x in values] if are_text else values
    keys = found[0] if found else keys
    try:
        order, *others = (sorted(range(len(x)), key=x.__getitem__) for x in found or [keys])
    except TypeError:
        examples = {(type(x), getattr(x, "tzinfo", None) is None): x for x in values}.values()
        raise ValueError(
            f"{time!r} mixes values that have no common order, such as "
            f"{' and '.join(map(repr, examples))}. Make them all numbers, all dates or all names."
        ) from None
    ordered, is_settled = [values[i] for i in order], all(x == order for x in others)
    for i, j in (pair for pair in pairwise(order) if keys[pair[0]] == keys[pair[1]]):
        raise ValueError(
            f"{time!r} has both {values[i]!r} and {values[j]!r}, which are one period. Write them "
            "alike."
        )
    if not is_settled and all(map(moments.THREE_NUMBERS.match, values)):
        raise ValueError(
            f"The dates in {time!r}, such as {values[0]!r} and {values[-1]!r}, are ambiguous: "
            f"their order depends on whether the day or the month comes first. {REWRITE}"
        )
    if found and not (is_settled and moments.start_is_clear(sorted(keys), values[0])):
        warn(
            f"The times in {time!r} are ambiguous without a full date, and are taken in the order "
            f"{checks.listing(ordered)}. {REWRITE}"
        )
    elif are_text and not found and not _are_numbered(ordered):
        warn(
            f"The names in {time!r} have no order that nx_mmsb knows, so they are taken "
            f"alphabetically: {checks.listing(ordered)}. If that is wrong, number them, as in "
            f"'1 before' and '2 after'. If they are dates: {REWRITE}"
        )
    return ordered


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether they differ in a count alone, as "wave 2" and "wave 10b" do, or begin with one."""
    numbers = [list(map(int, re.findall(r"\d+", name))) for name in names]
    if len({re.sub(r"\d+[a-z]?\b|^[a-z]$", "", name.strip().lower()) for name in names}) > 1:
        return [x[:1] for x in numbers] == [[i + 1] for i in range(len(names))]
    by_last = sorted(numbers, key=lambda x: x[::-1])
    return numbers == by_last or all(x[0] > 999 for x in numbers)  # Or the year comes first.
