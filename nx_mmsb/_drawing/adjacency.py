"""The adjacency matrix, with its rows and columns ordered by block."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Colormap, LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.image import AxesImage
from scipy import sparse

from nx_mmsb._drawing.canvas import coloring, style
from nx_mmsb._drawing.canvas.frame import Frame, columns_for, new_figure
from nx_mmsb._input import checks
from nx_mmsb._model import Relation
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Node

#: Larger matrices are averaged down to this many rows and columns.
CELLS = 320
#: Of so many nodes in a cell, where the pairs have to be visited.
SAMPLE = 5
#: A two-mode picture is at most this many times as wide as it is high, or as high as it is wide.
LONGEST = 2.0
UNOBSERVED, BORDER = (0.9, 0.6, 0.1, 0.3), "#D55E00"
#: A strip's width, as a share of the picture's.
STRIP = 0.018


def draw_adjacency(
    result: MMSBResult,
    G: Any = None,
    *,
    relation: Hashable = None,
    order: Iterable[Node] | None = None,
    probabilities: bool = False,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted ties as a matrix, with senders as rows and lines between the blocks.

    With two modes, the first is in the rows and the second in the columns. Beyond 320 nodes, a cell
    shows the average over a few neighbouring rows and columns, so large graphs are never made
    dense. Pairs that were not observed are beige.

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
    color_by : hashable, mapping or Series, optional
        Colours the left strip by a node attribute. The top strip always shows the block.
    cmap : str or Colormap, optional
        For the ties. By default from the background's colour to that of the text.
    block_names, colors, ax
        As for `draw_simplex`.
    """
    fitted = style.fitted_of(result)
    ties, model = fitted.relation(relation)
    rows, columns = _sides(fitted, order)
    given = G, "color_by", color_by, block_names, colors
    looks = coloring.by_mode(fitted, fitted.modes, *given, spelt_up_to=6)
    (look, groups), across = looks[0], looks[-1][0]
    places = np.searchsorted(fitted.modes[0].rows, rows.nodes)
    both = checks.flag("probabilities", probabilities)
    observed, on_diagonal = _observed(ties, rows, columns)
    images = {"Observed": observed}
    if both:
        images["Expected by the model"] = np.where(on_diagonal, 0, _expected(model, rows, columns))
    # A few crowded cells should not wash out the rest of a large matrix.
    busy, pooled = np.abs(observed[np.nan_to_num(observed) != 0]), max(rows.n, columns.n) > CELLS
    shading = Shading.of(observed, cmap, np.quantile(busy, 0.99) if pooled and busy.size else None)

    frames = _frames(ax, both)
    aspect = np.clip(rows.n / columns.n, 1 / LONGEST, LONGEST) * columns.n / rows.n
    for panel, image in zip(frames, images.values(), strict=True):
        shown = panel.ax.imshow(
            image,
            shading.cmap.with_extremes(bad=UNOBSERVED),
            shading.norm,
            extent=(0, columns.n, rows.n, 0),
            aspect=aspect,
            interpolation="nearest" if max(rows.n, columns.n) <= 150 else "antialiased",
        )
        top = across.colors[fitted.top_blocks[columns.nodes]]
        left = groups.colors[groups.of_node[places]]
        add_strips(panel.ax, top[:: len(top) // 2000 + 1], left[:: len(left) // 2000 + 1])
    first = frames[0]
    first.title(style.relation_title(fitted, relation))
    if both:
        for panel, title in zip(frames, images, strict=True):
            panel.note(title)
    if both or pooled or len(np.unique(busy)) > 1:
        label = model.family.quantity if both else "Average value" if pooled else "Value"
        if both and ax is None:
            add_shared_scale(shown, [panel.ax for panel in frames], shading.label(label))
        else:
            first.colorbar(shown, shading.label(label), frames[-1].ax)
    last = frames[-1] if ax is None else first
    groups.explain(last, style.patches(groups.colors))
    if np.isnan(observed).any():
        last.legend(style.patches(np.array([UNOBSERVED])), ["Not observed"], side="bottom")
    if both and ax is None:  # The panels keep one size.
        first.margins[:] = last.margins
    for again in (False, True):  # The names take room from the picture.
        scale = points_per_unit(first.ax, first.size)
        for panel in frames:
            columns.mark(panel.ax, "x", across.names, scale[0], rows.n, len(fitted.modes) > 1)
            rows.mark(panel.ax, "y", look.names, scale[1], columns.n, named=True)
        if not again:
            frames[-1].ax.tick_params(labelleft=not both or last.ax.bbox.y1 < first.ax.bbox.y0)
            first.settle()
    return first.ax


def _frames(ax: Axes | None, both: bool) -> list[Frame]:
    if not both:
        return [Frame(ax, 6.8, 5.9)]
    if ax is None:
        figure = new_figure(12, 5.4)
        columns = columns_for(figure.get_size_inches(), 2)
        # Held against their names, the panels let the layout engine make room for those at once.
        panels = figure.subplots(2 // columns, columns, subplot_kw={"anchor": "W"})
        return [Frame(panel, 0, 0) for panel in panels]
    frame = Frame(ax, 0, 0)
    frame.columns = 2.04
    beside = Frame(ax.inset_axes((1.04, 0, 1, 1)), 0, 0)
    beside.is_fixed = True
    return [frame, beside]


@dataclass(frozen=True, eq=False)
class _Side:
    """The nodes along one side of the picture."""

    fitted: Fitted
    nodes: Array

    @property
    def n(self) -> int:
        return len(self.nodes)

    @cached_property
    def pool(self) -> sparse.csr_array:
        """Which nodes each cell has."""
        cells = min(self.n, CELLS)
        entries = np.arange(self.n, dtype=np.int64) * cells // self.n, self.nodes
        return sparse.csr_array((np.ones(self.n), entries), (cells, len(self.fitted.data.nodes)))

    def sample(self) -> Array:
        """A few nodes of each cell."""
        sizes = np.diff(self.pool.indptr)
        count = min(sizes.max(), SAMPLE)
        steps = sizes[:, None] * np.arange(count) // count
        return self.pool.indices[self.pool.indptr[:-1, None] + steps]

    def mark(
        self, ax: Axes, axis: str, names: list[str], scale: float, across: int, named: bool
    ) -> None:
        """Draw the borders, if the order keeps blocks together, and name nodes or blocks."""
        blocks = self.fitted.top_blocks[self.nodes]
        starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        starts = starts if len(starts) == len(np.unique(blocks)) else starts[:0]
        if not any(lines.get_gid() == axis for lines in ax.collections):
            look: Any = {"linewidth": 0.8} if len(starts) <= 8 else {"linewidth": 0.3, "alpha": 0.4}
            borders = ax.vlines if axis == "x" else ax.hlines
            borders(starts[1:], 0, across, color=BORDER, gid=axis, **look)
        if named and style.can_name(self.n, scale):
            labels = [self.fitted.data.nodes[row] for row in self.nodes]
            style.name_ticks(ax, axis, np.arange(self.n) + 0.5, labels, scale)
        else:
            widths, labels = np.diff(starts, append=self.n), [names[g] for g in blocks[starts]]
            style.name_ticks(ax, axis, starts + widths / 2, labels, scale, widths)


def _sides(fitted: Fitted, order: Iterable[Node] | None) -> tuple[_Side, _Side]:
    index = fitted.data.index
    nodes = fitted.block_order() if order is None else checks.rows_of("order", order, index)
    rows, columns = (nodes[np.isin(nodes, fitted.modes[i].rows)] for i in (0, -1))
    if not (len(rows) and len(columns)) or len(np.unique(nodes)) < len(nodes):
        raise ValueError("order must list some of the nodes, of any two modes, each of them once.")
    return _Side(fitted, rows), _Side(fitted, columns)


def _observed(relation: Relation, rows: _Side, columns: _Side) -> tuple[Array, Array]:
    """Each cell's mean value, or NaN if none was observed, and which are one node's own."""
    left, right = rows.pool, columns.pool.T
    pairs = (left @ relation.present.T.astype(float)) @ (relation.present @ right)
    itself = (left @ sparse.diags_array(1.0 * relation.present.sum(axis=0)) @ right).toarray()
    unobserved = relation.matrix(relation.missing, np.ones(relation.missing.shape[1]))
    pairs -= itself + (left @ unobserved @ right).toarray()
    means = (left @ relation.adjacency() @ right).toarray() / np.maximum(pairs, 1)
    on_diagonal = (pairs == 0) & ((left @ right).toarray() > 0)
    return np.where((pairs == 0) & ~on_diagonal, np.nan, means), on_diagonal


def _expected(model: Predictor, rows: _Side, columns: _Side) -> Array:
    """The model's mean in each cell. If pairs must be visited, that of a few of the cell's."""
    if not model.relation.terms and len(model.parts) == 1:
        left, right = (
            side.pool @ vectors / np.diff(side.pool.indptr)[:, None]
            for side, vectors in ((rows, model.senders), (columns, model.receivers))
        )
        return model.bounded(left @ right.T)
    p, q = np.broadcast_arrays(rows.sample()[:, :, None, None], columns.sample())
    means = model.bounded(model.raw_means(p.ravel(), q.ravel())).reshape(p.shape)
    return (means * (p != q)).sum(axis=(1, 3)) / np.maximum((p != q).sum(axis=(1, 3)), 1)


@dataclass(frozen=True)
class Shading:
    cmap: Colormap
    norm: Normalize

    @classmethod
    def of(cls, values: Array, cmap: Any, top: float | None = None) -> Self:
        """From paper to ink on a square-root scale, or blue and red about 0 for signed values."""
        finite = values[np.isfinite(values)]
        top = np.abs(finite).max(initial=0) if top is None else top
        if (finite < 0).any():
            return cls(colormaps.get_cmap(cmap or "RdBu_r"), CenteredNorm(halfrange=top))
        default = LinearSegmentedColormap.from_list("ink", [style.paper(), style.ink()])
        return cls(colormaps.get_cmap(cmap or default), PowerNorm(0.5, vmin=0, vmax=top or 1))

    def label(self, quantity: str) -> str:
        return f"{quantity} (square-root scale)" if isinstance(self.norm, PowerNorm) else quantity


def add_strips(ax: Axes, top: Array, left: Array) -> None:
    """Colours along the top and left edges of an image, which keeps its coordinates."""
    (x0, x1), (y1, y0), aspect = ax.get_xlim(), ax.get_ylim(), float(ax.get_aspect())
    across = STRIP * max(x1 - x0, aspect * (y1 - y0))
    down, look = across / aspect, cast(Any, {"interpolation": "nearest", "aspect": aspect})
    ax.imshow(top[None], extent=(x0, x1, y0 - 0.4 * down, y0 - 1.4 * down), **look)
    ax.imshow(left[:, None], extent=(x0 - 1.4 * across, x0 - 0.4 * across, y1, y0), **look)
    ax.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], color=style.ink(), lw=0.6, clip_on=False)
    ax.set(xlim=(x0 - 1.4 * across, x1), ylim=(y1, y0 - 1.4 * down))
    ax.spines[:].set_visible(False)
    ax.grid(False)
    ax.patch.set_visible(False)
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    ax.tick_params(which="both", length=0)


def add_shared_scale(image: AxesImage, axes: list[Axes], label: str) -> None:
    """One colour bar for several panels: beside them, or under them in an upright figure."""
    figure, size = axes[0].figure, style.small()
    width, height = 72 * np.array(figure.bbox.size) / figure.dpi
    side, length = ("right", height) if width > height else ("bottom", width)
    shrink = min(0.7, 20 * size / length)
    bar = figure.colorbar(image, ax=axes, location=side, shrink=shrink, panchor=False)
    bar.set_label(style.wrapped(label, size, 0.7 * length), fontsize=size)
    bar.ax.tick_params(labelsize=0.9 * size)
    bar.ax.locator_params(nbins=2)


def points_per_unit(ax: Axes, size: Array) -> Array:
    """Along x and y, for an image that keeps its aspect within this `size`."""
    spans = np.abs([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim()) * float(ax.get_aspect())])
    return (size / spans).min() * np.array([1, ax.get_aspect()])
