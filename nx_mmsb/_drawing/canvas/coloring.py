"""Colour nodes by their top block, or by an attribute."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._input import checks, columns, tables
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._results.export import naming
from nx_mmsb._results.fitted import Fitted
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


def look_and_groups(
    fitted: Fitted,
    G: Any,
    option: str,
    attribute: Any,
    names: style.BlockNames,
    colors: style.Colors,
    cmap: Any = None,
    spelt_up_to: int = 12,
) -> tuple[style.Look, Groups]:
    """With an attribute, a mapping of `colors` is by its values."""
    by_value = (
        colors
        if attribute is not None and isinstance(colors, Mapping) and option == "color_by"
        else None
    )
    look = style.Look.of(fitted, names, None if by_value else colors, spelt_up_to)
    if attribute is None:
        return look, Groups(fitted.top_blocks, look.names, look.colors)

    values, title = _values(fitted, G, option, attribute)
    distinct = {value for value in values if value is not None}
    numeric = all(isinstance(value, numbers.Real) for value in distinct)
    ordered: list[Any] = sorted(
        distinct, key=None if numeric else lambda x: columns.natural_order(str(x))
    )
    place = {value: i for i, value in enumerate(ordered)}
    of_node = np.array([place.get(value, len(ordered)) for value in values])

    scale = None
    if numeric and (
        cmap is not None or (len(ordered) > MOST_NUMBERS and not _are_codes(ordered, values))
    ):
        scale = ScalarMappable(Normalize(float(ordered[0]), float(ordered[-1])), cmap or "viridis")
        shades = scale.to_rgba(np.array(ordered, dtype=float))
    else:
        shades = _like_the_blocks(fitted, look, of_node, len(ordered))
    for value, color in (by_value or {}).items():
        if value not in place:
            raise ValueError(
                f"colors has {value!r}, but the values of {option} are {checks.listing(place)}."
            )
        shades[place[value]] = to_rgba(naming.as_hex(color))
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in ordered]
    if (of_node == len(ordered)).any():
        texts, shades = [*texts, "unknown"], np.vstack([shades, style.ink(0.2)])
    return look, Groups(of_node, texts, shades, title, scale)


def _are_codes(distinct: list[Any], values: list[Any]) -> bool:
    are_few = len(distinct) <= min(MOST_CODES, len(values) / NODES_A_CODE)
    are_close = distinct[-1] - distinct[0] < MOST_CODES
    return (are_few or are_close) and all(value % 1 == 0 for value in distinct)


def _like_the_blocks(fitted: Fitted, look: style.Look, of_node: Array, count: int) -> Array:
    """A group takes the colour of the block that it fills best, so that the two agree."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    overlap = np.zeros((count + 1, fitted.k))
    np.add.at(overlap, of_node, fitted.memberships)
    shade = np.full(count, -1)
    groups, blocks = linear_sum_assignment(overlap[:-1], maximize=True)
    shade[groups] = blocks
    shade[shade < 0] = fitted.k + np.arange(count - len(groups))
    return np.vstack([look.colors, style.block_colors(fitted.k + count)[fitted.k :]])[shade]


def _values(fitted: Fitted, G: Any, option: str, attribute: Any) -> tuple[list[Any], str]:
    """Each node's value or None, and what they are called."""
    existing: set[Any] = set()
    if isinstance(attribute, Mapping) or tables.is_series(attribute):
        found, name = dict(attribute.items()), getattr(attribute, "name", None)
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
    values = [found.get(node) for node in fitted.data.nodes]
    values = [
        str(x) if not isinstance(x, Hashable) else None if columns.is_missing(x) else x
        for x in values
    ]
    if all(value is None for value in values):
        have = f" The nodes have {checks.listing(sorted(existing, key=str))}." if existing else ""
        raise ValueError(f"{option} gives no value for any fitted node. Check its spelling.{have}")
    return values, "" if name is None else str(name)
