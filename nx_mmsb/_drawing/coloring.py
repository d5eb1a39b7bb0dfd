"""Colour nodes by their top block, or by an attribute."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba

from nx_mmsb._drawing import style
from nx_mmsb._input import checks
from nx_mmsb._input.layers import graphs_in
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.labels import is_blank
from nx_mmsb._types import Array

#: A numeric attribute with more distinct values than this gets a colour scale.
MOST_NUMERIC_GROUPS = 12


@dataclass(frozen=True)
class Groups:
    """Each node's group, and the groups' names and colours."""

    of_node: Array
    names: list[str]
    colors: Array
    scale: ScalarMappable | None = None  # Set when every value is a point on a scale.


def by_block(fitted: Fitted, names: list[str]) -> Groups:
    return Groups(fitted.top_blocks, names, style.block_colors(fitted.k))


def by_attribute(fitted: Fitted, G: Any, option: str, attribute: Any) -> Groups:
    """A group takes the colour of the block that it fills best, so that the two agree."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    values = _values(fitted, G, option, attribute)
    distinct = {value for value in values if value is not None}
    numeric = all(isinstance(value, numbers.Real) for value in distinct)
    ordered: list[Any] = sorted(distinct) if numeric else sorted(distinct, key=str)
    place = {value: i for i, value in enumerate(ordered)}
    of_node = np.array([place.get(value, len(ordered)) for value in values])

    scale = None
    if numeric and len(ordered) > MOST_NUMERIC_GROUPS:
        scale = ScalarMappable(Normalize(float(ordered[0]), float(ordered[-1])), "viridis")
        colors = scale.to_rgba(np.array(ordered, dtype=float))
    else:
        overlap = np.zeros((len(ordered) + 1, fitted.k))
        np.add.at(overlap, of_node, fitted.memberships)
        shade = np.full(len(ordered), -1)
        groups, blocks = linear_sum_assignment(overlap[:-1], maximize=True)
        shade[groups] = blocks
        shade[shade < 0] = fitted.k + np.arange(len(ordered) - len(groups))
        colors = style.PALETTE[shade % len(style.PALETTE)]
    names = [str(value) for value in ordered]
    if (of_node == len(ordered)).any():
        names, colors = [*names, "unknown"], np.vstack([colors, to_rgba("#DDDDDD")])
    return Groups(of_node, names, colors, scale)


def _values(fitted: Fitted, G: Any, option: str, attribute: Any) -> list[Any]:
    """Each node's value, or None."""
    if isinstance(attribute, Mapping):
        found, existing = attribute, set()
    elif G is None:
        raise ValueError(
            f"{option}={attribute!r} is a node attribute, so pass the graph too, as the second "
            "argument. Or pass a mapping from nodes to values."
        )
    else:
        nodes = [item for graph in graphs_in(G) for item in graph.nodes(data=True)]
        found = {node: data[attribute] for node, data in nodes if attribute in data}
        existing = {key for _, data in nodes for key in data}
    values = [found.get(node) for node in fitted.data.nodes]
    values = [str(x) if not isinstance(x, Hashable) else None if is_blank(x) else x for x in values]
    if all(value is None for value in values):
        have = f" The nodes have {checks.listing(sorted(existing, key=str))}." if existing else ""
        raise ValueError(f"{option} gives no value for any fitted node. Check its spelling.{have}")
    return values
