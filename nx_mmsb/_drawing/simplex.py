"""Memberships as points on the simplex."""

from collections.abc import Iterable, Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing import simplex_panel
from nx_mmsb._drawing.canvas import callouts, coloring, regions, style
from nx_mmsb._drawing.canvas.coloring import Groups
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._drawing.simplex_panel import Panel, Pile
from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import MMSBWarning, warn

#: With three chosen blocks, a node is drawn if this much of its membership is in them.
LEAST_SHARE = 0.5
#: Up to this many labels are names. More are numbers, with a key, unless the names are as short.
NAMES, SHORT_NAME = 10, 3
PILES = "A large dot holds as many nodes as its number says."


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
    ax : Axes, optional
        Where to draw. Legends stay within its area. By default a new figure.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    shown = list(range(fitted.k)) if blocks is None else _chosen(blocks, fitted.k)
    look, groups = coloring.look_and_groups(
        fitted, G, "color_by", color_by, block_names, colors, cmap, fitted.k if blocks else 12
    )
    rows = np.flatnonzero(fitted.memberships[:, shown].sum(axis=1) >= LEAST_SHARE)
    tags = Tags(fitted, rows, callouts.labelled_rows(labels, fitted, rows))
    draws = None if posterior is None else style.draws_of(posterior, fitted, "memberships")
    area = dot_area(node_size)

    frame = Frame(ax, 7.2 if tags.has_key else 6.2, 5.8 if len(shown) > 2 else 4)
    frame.ax.set_axis_off()
    frame.settle()
    m = fitted.memberships[rows][:, shown]
    panel = Panel(frame, m, shown, look)
    points, notes = panel.points(m), [projection(shown, fitted.k)]
    if draws is not None and len(shown) > 1:
        shares, shades = draws.pooled[:, rows[:, None], shown], groups.colors[groups.of_node[rows]]
        notes.append(regions.draw_regions(frame.ax, shares, panel.corners, points, shades))
    tags.add_key(frame, m, given=labels is not None)
    explain(frame, fitted, groups, [*notes, PILES * (len(shown) > 2)])
    panel.close(points)
    piles = panel.scatter(points, groups, rows, fitted.estimate.second, area)
    panel.label(points, piles, tags.texts(piles))
    return frame.ax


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

    Each fit's blocks are matched to those of the first, by the members that they share.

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

    Returns
    -------
    Axes
    """
    from scipy.optimize import linear_sum_assignment  # Slow to import.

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
    look, groups = coloring.look_and_groups(
        first, G, "color_by", color_by, block_names, colors, cmap
    )
    everyone = np.arange(len(first.data.nodes))
    blocks = list(range(first.k))
    area = dot_area(node_size)
    tags = Tags(first, everyone, callouts.labelled_rows(labels, first, everyone))
    columns = min(checks.integer("columns", columns, 1), len(fits))
    lines = -(-len(fits) // columns)

    frame = Frame(ax, 3.6 * columns + 1.4 * tags.has_key, 3.6 * lines + 0.6)
    frame.ax.set_axis_off()
    frame.settle()
    tags.add_key(frame, first.memberships, given=labels is not None)
    explain(frame, first, groups, [projection(blocks, first.k), PILES * (first.k > 2)])
    for i, (title, fit) in enumerate(fits.items()):
        line, column = divmod(i, columns)
        inset = Frame(
            frame.ax.inset_axes((column / columns, 1 - (line + 1) / lines, 1 / columns, 1 / lines)),
            0,
            0,
        )
        frame.ax.apply_aspect(frame(frame.ax, None))
        own = rows[title]
        order = linear_sum_assignment(first.memberships[own].T @ fit.memberships, maximize=True)[1]
        panel = Panel(inset, first.memberships, blocks, look)
        above = inset.reserve("top", 2 * style.em())
        inset.ax.text(
            0.5,
            1,
            str(title),
            transform=above,
            ha="center",
            va="bottom",
            weight="bold",
            **style.PLAIN,
        )
        points = panel.points(fit.memberships[:, order])
        panel.close(points)
        piles = panel.scatter(points, groups, own, first.estimate.second, area)
        panel.label(points, piles, tags.texts(piles, own))
    return frame.ax


class Tags:
    """What is written at the labelled nodes: their names, or their numbers in a key."""

    def __init__(self, fitted: Fitted, rows: Array, labelled: Array) -> None:
        self.names = [str(fitted.data.nodes[row]) for row in rows] if labelled.any() else []
        self.labelled, self.numbers = labelled, np.zeros(len(rows), int)
        longest = max((len(self.names[i]) for i in np.flatnonzero(labelled)), default=0)
        self.has_key = bool(labelled.sum() > NAMES and longest > SHORT_NAME)

    def add_key(self, frame: Frame, m: Array, given: bool) -> None:
        """Number the nodes by corner and purity, so that a pile has a run of numbers."""
        if not self.has_key:
            return
        order = np.lexsort((-m.max(axis=1), m.argmax(axis=1)))
        order = order[self.labelled[order]]
        self.numbers[order] = np.arange(len(order)) + 1
        if not callouts.add_key(frame, [self.names[i] for i in order]):
            self.labelled = np.zeros_like(self.labelled)
            if given:
                warn(
                    f"There is no room for {len(order)} labels. Enlarge the Axes, or name fewer "
                    "in labels=.",
                    MMSBWarning,
                )

    def texts(self, piles: Sequence[Pile], places: Array | None = None) -> list[str]:
        """`places` says where the piles' members are among the rows."""
        found = []
        for pile in piles:
            members = pile.members if places is None else places[pile.members]
            members = members[self.labelled[members]]
            if self.has_key:
                found.append(fill(_runs(np.sort(self.numbers[members])), 14))
            else:
                found.append(
                    fill(", ".join(self.names[i] for i in members), 22, break_long_words=False)
                )
        return found


def _runs(numbers: Array) -> str:
    """Such as "1–4, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(
        f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run)
    )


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
    if len(shown) == 2:
        notes.append("Share of membership in the right-hand block. Height only keeps nodes apart.")
    return " ".join(notes)


def explain(frame: Frame, fitted: Fitted, groups: Groups, notes: list[str]) -> None:
    """The legends and the small print."""
    one_mode = fitted.estimate.second is None
    groups.explain(frame, simplex_panel.handles(groups, one_mode))
    if not one_mode:
        shapes = [simplex_panel.dot(marker, style.ink(0.6)) for marker in simplex_panel.MARKERS[:2]]
        frame.legend(shapes, ["First mode", "Second mode"], side="bottom")
        notes = [note.replace("says.", "says: first mode + second.") for note in notes]
    frame.note(" ".join(filter(None, notes)))


def _chosen(blocks: Sequence[int], k: int) -> list[int]:
    chosen = [checks.integer("Each of blocks", block, 0, k - 1) for block in blocks]
    if len(chosen) < 2 or len(set(chosen)) < len(chosen):
        raise ValueError(f"blocks must be two or more different blocks; received {blocks!r}.")
    return chosen
