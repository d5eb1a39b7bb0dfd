"""Colour nodes by their top block, or by an attribute."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from scipy.optimize import linear_sum_assignment

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._input import checks, columns, tables
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._results.export import naming
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._types import Array

#: Numbers get a colour scale if they have more distinct values than this. Integers are taken for
#: codes up to the second figure, if they lie as close together or have the third's nodes each.
MOST_NUMBERS, MOST_CODES, NODES_A_CODE = 12, 60, 3


@dataclass(frozen=True)
class Groups:
    """Each node's group, and the groups' names and colours."""

    of_node: Array
    names: list[str]
    colors: Array
    title: str | None = None  # None for the blocks themselves.
    scale: ScalarMappable | None = None  # Set when every value is a point on a scale.

    def explain(self, frame: Frame, handles: list[Artist], side: str = "bottom") -> None:
        if self.scale is not None:
            frame.colorbar(self.scale, self.title or "")
        elif self.title is not None:
            frame.legend(handles, self.names, self.title, side)


def by_mode(
    fitted: Fitted,
    modes: list[Blocks],
    G: Any,
    option: str,
    attribute: Any,
    names: style.BlockNames,
    colors: style.Colors,
    cmap: Any = None,
    spelt_up_to: int = 12,
) -> list[tuple[style.Look, Groups]]:
    """The groups are of each mode's own nodes. A mode that lacks the attribute keeps its blocks.

    With an attribute, a mapping of `colors` is by its values.
    """
    is_by_value = attribute is not None and isinstance(colors, Mapping) and option == "color_by"
    chosen: Any = colors if is_by_value else {}
    given = fitted, names, None if is_by_value else colors, spelt_up_to
    values, title = _values(fitted, np.concatenate([x.rows for x in modes]), G, option, attribute)
    for value in (value for value in chosen if value not in values.values()):
        known = checks.listing(dict.fromkeys(values.values()))
        raise ValueError(f"colors has {value!r}, but the values of {option} are {known}.")
    found = []
    for mode in modes:
        i = mode.index
        look = style.Look.of(*given) if i is None else style.Look.by_mode(*given)[i]
        groups = Groups(mode.tops, look.names, look.colors)
        if not values.keys().isdisjoint(mode.rows):
            seen = list(map(values.get, mode.rows.tolist()))
            groups = _by_value(mode.memberships, look, seen, title, chosen, cmap)
        found.append((look, groups))
    return found


def _by_value(
    m: Array, look: style.Look, values: list[Any], title: str, colors: Mapping[Any, Any], cmap: Any
) -> Groups:
    distinct = {value for value in values if value is not None}
    numeric = all(isinstance(value, numbers.Real) for value in distinct)
    key = None if numeric else lambda x: columns.natural_order(str(x))
    ordered: list[Any] = sorted(distinct, key=key)
    place = {value: i for i, value in enumerate(ordered)}
    of_node = np.array([place.get(value, len(ordered)) for value in values])

    scale = None
    if numeric and (cmap is not None or not _are_codes(ordered, values)):
        scale = ScalarMappable(Normalize(float(ordered[0]), float(ordered[-1])), cmap or "viridis")
        shades = scale.to_rgba(np.array(ordered, dtype=float))
    else:
        shades = _like_the_blocks(m, look, of_node, len(ordered))
    for value in distinct & set(colors):
        shades[place[value]] = to_rgba(naming.as_hex(colors[value]))
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in ordered]
    if (of_node == len(ordered)).any():
        texts, shades = [*texts, "unknown"], np.vstack([shades, style.ink(0.2)])
    return Groups(of_node, texts, shades, title, scale)


def _are_codes(distinct: list[Any], values: list[Any]) -> bool:
    if len(distinct) <= MOST_NUMBERS:
        return True
    are_few = len(distinct) <= min(MOST_CODES, len(values) / NODES_A_CODE)
    are_close = distinct[-1] - distinct[0] < MOST_CODES
    return (are_few or are_close) and all(value % 1 == 0 for value in distinct)


def _like_the_blocks(m: Array, look: style.Look, of_node: Array, count: int) -> Array:
    """A group takes the colour of the block that it fills best, so that the two agree."""
    overlap = np.zeros((count + 1, m.shape[1]))
    np.add.at(overlap, of_node, m)
    groups, blocks = linear_sum_assignment(overlap[:-1], maximize=True)
    others = style.block_colors(m.shape[1] + count)
    others = others[~(others[:, None] == look.colors).all(axis=2).any(axis=1)]
    shades, is_matched = np.empty((count, 4)), np.isin(np.arange(count), groups)
    shades[groups], shades[~is_matched] = look.colors[blocks], others[: count - len(groups)]
    return shades


def _values(
    fitted: Fitted, rows: Array, G: Any, option: str, attribute: Any
) -> tuple[dict[int, Any], str]:
    """The values of those rows that have one, and what they are called."""
    existing: set[Any] = set()
    if attribute is None:
        return {}, ""
    if isinstance(attribute, Mapping) or tables.is_tabular(attribute):
        found = dict(tables.items(option, attribute, fitted.data.nodes_as_given))
        name = getattr(attribute, "name", None)
    elif G is None:
        raise ValueError(
            f"{option}={attribute!r} is a node attribute, so pass the graph too, as the second "
            "argument. Or pass a mapping from nodes to values."
        )
    else:
        nodes = [item for graph in graphs_in(G) for item in graph.nodes(data=True)]
        found = {node: data[attribute] for node, data in nodes if attribute in data}
        name = attribute
        existing = {key for _, data in nodes for key in data}
    values = {
        row: x if isinstance(x, Hashable) else str(x)
        for row in rows.tolist()
        for x in [found.get(fitted.data.nodes[row])]
        if not (isinstance(x, Hashable) and columns.is_missing(x))
    }
    if not values:
        have = f" The nodes have {checks.listing(sorted(existing, key=str))}." if existing else ""
        raise ValueError(
            f"{option} gives no value for any node to be drawn. Check its spelling.{have}"
        )
    return values, "" if name is None else str(name)
