"""The adjacency matrix, with its rows and columns ordered by block."""

from collections.abc import Hashable, Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from scipy import sparse

from nx_mmsb._drawing import coloring, matrices, style
from nx_mmsb._input import checks
from nx_mmsb._model.network import Relation
from nx_mmsb._model.predictor import Predictor
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.summary import quantity
from nx_mmsb._types import Array, Node

#: Larger matrices are averaged down to this many rows and columns.
CELLS = 320
#: Of so many nodes in a cell, where the pairs have to be visited.
SAMPLE = 5
UNOBSERVED = "#FBE9C8"


def draw_adjacency(
    result: MMSBResult,
    G: Any = None,
    *,
    relation: Hashable = None,
    order: Iterable[Node] | None = None,
    probabilities: bool = False,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted ties as a matrix, with senders as rows and lines between the blocks.

    Beyond 320 nodes, a cell shows the average over a few neighbouring rows and columns, so
    large graphs are never made dense. Pairs that were not observed are beige.

    Parameters
    ----------
    result : MMSBResult
        The fit, which holds the ties.
    G : graph, optional
        Supplies the node attribute for `color_by`.
    relation : hashable, optional
        Which of several relations to draw.
    order : iterable of nodes, optional
        The rows and columns. By default `MMSBResult.node_order`.
    probabilities : bool
        Whether to draw what the model expects alongside.
    color_by : hashable or mapping, optional
        Colours the left strip by a node attribute. The top strip always shows the block.
    block_names, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    ties, model = fitted.relation(relation)
    rows = fitted.block_order() if order is None else _given_order(order, fitted)
    names = style.names_of_blocks(block_names, fitted.k, "Block {}" if fitted.k <= 6 else "{}")
    groups = None if color_by is None else coloring.by_attribute(fitted, G, "color_by", color_by)
    both = checks.flag("probabilities", probabilities)
    if both and ax is None:
        panels = list(plt.subplots(1, 2, figsize=(11.4, 5.6), layout="compressed")[1])
    else:
        ax = style.axes_or_new(ax, 6.8, 5.9)
        panels = [ax, ax.inset_axes((1.05, 0, 1, 1))] if both else [ax]

    n, cells = len(rows), min(len(rows), CELLS)
    cell = np.arange(n, dtype=np.int64) * cells // n
    pool = sparse.csr_array((np.ones(n), (cell, rows)), shape=(cells, ties.n))
    observed, pairs = _pooled(ties, pool)
    images = {"Observed": observed}
    if both:
        expected = model.bounded(_expected(model, pool))
        images["Expected by the model"] = np.where(
            (pairs == 0) & np.eye(cells, dtype=bool), 0, expected
        )
    # A few crowded cells should not wash out the rest of a large matrix.
    busy = np.abs(observed[np.nan_to_num(observed) != 0])
    look = matrices.shading(observed, np.quantile(busy, 0.99) if cells < n and busy.size else None)
    look["cmap"] = colormaps[look["cmap"]].with_extremes(bad=UNOBSERVED)

    blocks = fitted.top_blocks[rows]
    top = style.block_colors(fitted.k)[blocks]
    left = top if groups is None else groups.colors[groups.of_node[rows]]
    step = -(-n // 2000)
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        shown = panel.imshow(
            image,
            extent=(0, n, n, 0),
            interpolation="nearest" if n <= 150 else "antialiased",
            **look,
        )
        matrices.add_strips(panel, top[::step], left[::step])
        _mark(panel, blocks, names, [fitted.data.nodes[row] for row in rows[: style.NAMED_NODES]])
        if both:
            panel.text(0.5, -0.02, title, transform=panel.transAxes, ha="center", va="top")
    if both:
        panels[1].set_yticks([])
    if both or cells < n or len(np.unique(busy)) > 1:
        label = quantity(model.family) if both else "Average value" if cells < n else "Value"
        style.colorbar(panels[-1], shown, label)
    key = {}
    if groups is not None and groups.scale is None:
        key = dict(zip(groups.names, groups.colors, strict=True))
    if np.isnan(observed).any():
        key["Not observed"] = to_rgba(UNOBSERVED)
    if key:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.05 * both)}
        handles = style.patches(np.array(list(key.values())))
        style.legend(panels[0], handles, list(key), ncols=min(4, len(key)), **place)
    return panels[0]


def _given_order(order: Iterable[Node], fitted: Fitted) -> Array:
    rows = checks.rows_of("order", order, fitted.data.index)
    if len(rows) == 0 or len(np.unique(rows)) < len(rows):
        raise ValueError("order must list some of the nodes, each of them once.")
    return rows


def _pooled(relation: Relation, pool: sparse.csr_array) -> tuple[Array, Array]:
    """The mean value in each cell, NaN where nothing was observed, and the pairs in each."""
    present = pool @ relation.present.T.astype(float)
    pairs = present @ present.T - np.diag(present.sum(axis=1))
    pairs -= (pool @ relation.unobserved() @ pool.T).toarray()
    means = (pool @ relation.adjacency() @ pool.T).toarray() / np.maximum(pairs, 1)
    means[(pairs == 0) & ~np.eye(len(pairs), dtype=bool)] = np.nan
    return means, pairs


def _expected(model: Predictor, pool: sparse.csr_array) -> Array:
    """The model's mean in each cell. With pair covariates, that of a few of the cell's pairs."""
    if not model.relation.terms:
        sizes = np.diff(pool.indptr)[:, None]
        return (pool @ model.senders / sizes) @ (pool @ model.receivers / sizes).T
    count = min(np.diff(pool.indptr).max(), SAMPLE)
    steps = np.diff(pool.indptr)[:, None] * np.arange(count) // count
    rows = pool.indices[pool.indptr[:-1, None] + steps].ravel()
    p, q = np.repeat(rows, len(rows)), np.tile(rows, len(rows))
    shape = (pool.shape[0], count) * 2
    means, distinct = model.bounded(model.raw_means(p, q)).reshape(shape), (p != q).reshape(shape)
    return (means * distinct).sum(axis=(1, 3)) / np.maximum(distinct.sum(axis=(1, 3)), 1)


def _mark(ax: Axes, blocks: Array, names: list[str], nodes: list[Node]) -> None:
    """Draw the borders, if the order keeps blocks together, and name the rows and columns."""
    n = len(blocks)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    if len(starts) > len(np.unique(blocks)):
        starts = starts[:0]
    line: dict[str, Any] = {"color": "#C0392B", "linewidth": 0.8}
    if len(starts) > 8:
        line |= {"linewidth": 0.3, "alpha": 0.4}
    ax.hlines(starts[1:], 0, n, **line)
    ax.vlines(starts[1:], 0, n, **line)

    widths = np.diff(starts, append=n)
    wide = widths > n / 45
    centres, labels = (starts + widths / 2)[wide], [names[g] for g in blocks[starts[wide]]]
    cramped = any(
        len(x) > max(2, 60 * width / n) for x, width in zip(labels, widths[wide], strict=True)
    )
    size = 9 if len(starts) <= 8 else 7
    style.name_ticks(ax, "x", centres, labels, fontsize=size, rotation=90 * cramped)
    if n <= style.NAMED_NODES:
        style.name_ticks(ax, "y", np.arange(n) + 0.5, nodes, fontsize=9 if n <= 25 else 7)
    else:
        style.name_ticks(ax, "y", centres, labels, fontsize=size)
