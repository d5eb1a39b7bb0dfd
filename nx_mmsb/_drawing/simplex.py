"""Memberships as points on the simplex."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

from nx_mmsb._drawing.canvas import callouts, coloring, style
from nx_mmsb._drawing.canvas.coloring import Groups
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._drawing.simplex_panel import Panel, Pile, draw_regions, handles
from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Node

#: With three chosen blocks, a node is drawn if this much of its membership is in them.
LEAST_SHARE = 0.5
#: Up to this many labels are names, or half as many in one of several panels. More are numbers,
#: with a key, unless the names are as short.
NAMES, SHORT_NAME = 20, 3
PILES = "A large dot counts nodes that coincide."


def draw_simplex(
    result: MMSBResult,
    G: Any = None,
    *,
    color_by: Any = None,
    blocks: Sequence[int] | None = None,
    block_names: style.BlockNames = None,
    labels: bool | Iterable[Node] | None = None,
    posterior: Posterior | None = None,
    colors: style.Colors = None,
    cmap: Any = None,
    node_size: float | None = None,
    mode: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each node at its membership: the nearer a corner, the more it is in that block.

    Two blocks give a line, three a triangle, and more a regular polygon, on which blocks that share
    members are neighbours. Nodes that lie on each other become one large dot with their count.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    G : graph, optional
        Supplies the node attribute for `color_by`.
    color_by : hashable, mapping or Series, optional
        A node attribute, or values by node. By default the top block. Integers are categories.
    blocks : sequence of int, optional
        Show only these blocks, usually three, and the nodes that are mostly in them.
    block_names : sequence or mapping, optional
        Names for the blocks, in place of any from `MMSBResult.with_names`.
    labels : bool or list of nodes, optional
        Which nodes to label. By default all, if there are up to 40.
    posterior : Posterior, optional
        From `MMSBResult.sample`. Outlines each node's 90% credible region, or on a large graph
        those of the 40 least certain nodes.
    colors : sequence or mapping, optional
        Colours for the blocks. With `color_by`, a mapping is by its values.
    cmap : str or Colormap, optional
        Puts a numeric `color_by` on this colour scale.
    node_size : float, optional
        The area of a dot, in square points.
    mode : {0, 1}, optional
        With two modes, the one to draw. By default each has a panel, among the ``child_axes``.
    ax : Axes, optional
        Where to draw. Legends stay within its area. By default a new figure.
    """
    fitted = style.fitted_of(result)
    modes, area = style.modes_of(fitted, mode), dot_area(node_size)
    chosen = [] if blocks is None else _chosen(blocks, max(x.k for x in modes))
    modes = [x for x in modes if x.k > max(chosen, default=0)]
    given = G, "color_by", color_by, block_names, colors, cmap
    looks = coloring.by_mode(fitted, modes, *given, spelt_up_to=fitted.k if chosen else 12)
    draws = None if posterior is None else style.draws_of(posterior, fitted, "memberships")
    labels = callouts.listed(labels)
    if labels is None and modes[1:]:
        labels = None if len(fitted.data.nodes) <= style.NAMED_NODES else False
    views = [_View(fitted, x, chosen or list(range(x.k)), labels) for x in modes]

    width = sum(7.2 if view.tags.has_key or view.tags.width else 6.2 for view in views)
    height = 4 if max(len(view.shown) for view in views) <= 2 else 5.8 - len(views[1:])
    whole = Frame.bare(ax, width * (0.8 if views[1:] else 1), height)
    frames = whole.split([look.title for look, _ in looks]) if views[1:] else [whole]
    for frame, view, (look, groups) in zip(frames, views, looks, strict=True):
        shown, tags = view.shown, view.tags
        panel = Panel(frame, view.m, shown, look, tags.width)
        points, notes = panel.points(view.m), [projection(shown, len(look.names))]
        if draws is not None and len(shown) > 1:
            shares = draws.pooled[:, view.rows[:, None], shown]
            shades = groups.colors[groups.of_node[view.places]]
            notes.append(draw_regions(frame.ax, shares, panel.corners, points, shades))
        tags.add_key(frame, view.m, given=labels is not None)
        explain(frame, groups, [*notes, PILES * (len(shown) > 2)])
        panel.close(points)
        piles = panel.scatter(points, groups, view.places, area)
        callouts.warn_of(panel.label(points, piles, tags.texts(piles)), labels)
    return whole.ax


class _View:
    """The nodes of a mode that are mostly in the `shown` blocks."""

    def __init__(self, fitted: Fitted, mode: Blocks, shown: list[int], labels: Any) -> None:
        m = mode.memberships[:, shown]
        self.shown, self.places = shown, np.flatnonzero(m.sum(axis=1) >= LEAST_SHARE)
        self.m, self.rows = m[self.places], mode.rows[self.places]
        self.tags = Tags(fitted, self.rows, callouts.labelled_rows(labels, fitted, self.rows))


def draw_simplices(
    results: Mapping[Any, MMSBResult],
    G: Any = None,
    *,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    labels: bool | Iterable[Node] | None = None,
    columns: int = 3,
    colors: style.Colors = None,
    cmap: Any = None,
    node_size: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw several fits of the same nodes side by side, with their corners aligned.

    Each fit's blocks are matched to those of the first, by the members that they share. With two
    modes, a fit has a panel for each.

    Parameters
    ----------
    results : mapping
        The panels' titles, and their fits, which all have the same k.
    G, color_by, block_names, labels, colors, cmap, node_size
        As for `draw_simplex`. Names, numbers and default colours follow the first fit.
    columns : int
        Panels in a row.
    ax : Axes, optional
        The area to fill. The panels are its ``child_axes``.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("results must map each panel's title to a fit, as in {'esteem': result}.")
    fits = {title: style.fitted_of(result) for title, result in results.items()}
    first = next(iter(fits.values()))
    if any(fit.k != first.k for fit in fits.values()):
        raise ValueError(
            f"The fits have k = {[fit.k for fit in fits.values()]}. Use one k for all."
        )
    rows = {
        t: checks.rows_of(f"The fit {t!r}", f.data.nodes, first.data.index) for t, f in fits.items()
    }
    modes, everyone = first.modes, np.arange(len(first.data.nodes))
    looks = coloring.by_mode(first, modes, G, "color_by", color_by, block_names, colors, cmap)
    area, labels = dot_area(node_size), callouts.listed(labels)
    tags = Tags(first, everyone, callouts.labelled_rows(labels, first, everyone), NAMES // 2)
    titles = [str(t) + f": {x.title.lower()}" * len(modes[1:]) for x, _ in looks for t in fits]
    columns = min(checks.integer("columns", columns, 1), len(titles))

    frame = Frame.bare(
        ax, 3.6 * columns + 1.4 * tags.has_key, 3.6 * -(-len(titles) // columns) + 0.6
    )
    tags.add_key(frame, style.side_by_side(first), given=labels is not None)
    for _, groups in looks:
        groups.explain(frame, handles(groups))
    frame.note(f"{projection(list(range(first.k)), first.k)} {PILES * (first.k > 2)}".strip())
    insets = iter(frame.split(titles, columns))
    for (i, mode), (title, fit) in product(enumerate(modes), fits.items()):
        look, groups = looks[i]
        inside = np.isin(rows[title], mode.rows)
        own, m = rows[title][inside], fit.memberships[inside, : mode.k]
        order = linear_sum_assignment(first.memberships[own, : mode.k].T @ m, maximize=True)[1]
        panel = Panel(next(insets), mode.memberships, list(range(mode.k)), look)
        points = panel.points(m[:, order])
        panel.close(points)
        piles = panel.scatter(points, groups, np.searchsorted(mode.rows, own), area)
        callouts.warn_of(panel.label(points, piles, tags.texts(piles, own)), labels)
    return frame.ax


class Tags:
    """What is written at the labelled nodes: their names, or their numbers in a key."""

    def __init__(self, fitted: Fitted, rows: Array, labelled: Array, most: int = NAMES) -> None:
        self.names = [str(fitted.data.nodes[row]) for row in rows] if labelled.any() else []
        self.labelled, self.numbers = labelled, np.zeros(len(rows), int)
        longest = max((len(self.names[i]) for i in np.flatnonzero(labelled)), default=0)
        self.are_short = longest <= SHORT_NAME
        self.has_key = bool(labelled.sum() > most and not self.are_short)
        #: About the room that a name needs beside a corner, in points.
        self.width = (0.5 * longest + 2) * style.em() * (not (self.has_key or self.are_short))

    def add_key(self, frame: Frame, m: Array, given: bool) -> None:
        """Number the nodes by corner and purity, so that a pile has a run of numbers."""
        if not self.has_key:
            return
        order = np.lexsort((-m.max(axis=1), m.argmax(axis=1)))
        order = order[self.labelled[order]]
        self.numbers[order] = np.arange(len(order)) + 1
        if not callouts.add_key(frame, [self.names[i] for i in order]):
            self.labelled = np.zeros_like(self.labelled)
            callouts.warn_of(len(order), given)

    def texts(self, piles: Sequence[Pile], places: Array | None = None) -> list[str]:
        """`places` says where the piles' members are among the rows."""
        found = []
        for pile in piles:
            members = pile.members if places is None else places[pile.members]
            members = members[self.labelled[members]]
            if self.has_key:
                found.append(fill(_runs(np.sort(self.numbers[members])), 14))
            elif self.are_short:
                found.append(fill(", ".join(self.names[i] for i in members), 18))
            else:
                found.append("\n".join(self.names[i] for i in members))
        return found


def _runs(numbers: Array) -> str:
    """Such as "1–4, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{x[0]}–{x[-1]}" if len(x) > 1 else str(x[0]) for x in runs if len(x))


def dot_area(node_size: Any) -> float | None:
    return None if node_size is None else checks.number("node_size", node_size, "(0, inf)")


def projection(shown: list[int], k: int) -> str:
    notes = []
    if len(shown) < k:
        notes.append(
            f"{len(shown)} of {k} blocks, rescaled to sum to 1; only nodes at least half in them."
        )
    if len(shown) > 3:
        notes.append("Projection: different mixtures can meet at one point.")
    if len(shown) > len(style.PALETTE):
        notes.append("For fewer corners, draw result.merged(3).")
    if len(shown) == 2:
        notes.append("Share of membership in the right-hand block. Height only keeps nodes apart.")
    return " ".join(notes)


def explain(frame: Frame, groups: Groups, notes: list[str]) -> None:
    """The legends and the small print."""
    groups.explain(frame, handles(groups))
    frame.note(" ".join(filter(None, notes)))


def _chosen(blocks: Sequence[int], k: int) -> list[int]:
    chosen = [checks.integer("Each of blocks", block, 0, k - 1) for block in blocks]
    if len(chosen) < 2 or len(set(chosen)) < len(chosen):
        raise ValueError(f"blocks must be two or more different blocks; received {blocks!r}.")
    return chosen
