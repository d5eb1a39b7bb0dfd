"""The summary's tables of the blocks' members, and of the ties between blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nx_mmsb._model.data import modes
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._results.export import frames
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import MOST_COLUMNS, MOST_ROWS, Table, quantity, short
from nx_mmsb._types import Array

WHERE = {
    "directed": "from the row's block to the column's",
    "undirected": "between blocks",
    "two-mode": "between the first mode's blocks (rows) and the second's (columns)",
}


def tables(fitted: Fitted) -> Iterator[Table]:
    yield from (_members(fitted, mode) for mode in fitted.estimate.modes)
    kinds = {quantity(family) for family in fitted.estimate.families}
    what = kinds.pop() if len(kinds) == 1 else "Mean value"
    if fitted.data.names == (None,) and fitted.k <= MOST_COLUMNS:
        yield from _whole(fitted, what)
    else:
        yield _averages(fitted, what)


def _members(fitted: Fitted, mode: Mode) -> Table:
    m, nodes = mode.of(fitted.memberships), np.arange(len(fitted.data.nodes))[mode.rows]
    rows = [["block", "nodes", "share", "most typical members"]]
    for g in range(min(mode.k, MOST_ROWS)):
        members = np.flatnonzero(fitted.top_blocks[nodes] == g)
        typical = nodes[members[np.argsort(-m[members, g], kind="stable")[:3]]]
        names = ", ".join(short(fitted.data.nodes[p]) for p in typical)
        rows.append([_name(fitted, mode, g), f"{len(members):,}", f"{m[:, g].mean():.0%}", names])
    caption = "Blocks" if mode.k <= MOST_ROWS else f"The first {MOST_ROWS} blocks"
    caption += "" if mode.index is None else f" of the {modes.NAMES[mode.index]}"
    meaning = " (nodes: those whose top block it is; share: the mean membership in it)"
    return Table(caption + meaning * (not mode.index), rows, 3)


def _whole(fitted: Fitted, what: str) -> Iterator[Table]:
    relation, model = fitted.relation(None)
    values, pairs = frames.between_blocks(fitted, 0)
    expected, seen = (frames.densities(x, pairs) for x in (frames.expected(fitted, 0), values))
    caption = f"{what} {WHERE[relation.symmetry]}, with each node in its top block"
    numbers = list(map(str, range(pairs.shape[1])))

    def lines(*parts: Array) -> list[list[str]]:
        cells = [[["", *numbers], *(["", *map(_figure, row)] for row in part)] for part in parts]
        names = ["", *(_name(fitted, fitted.estimate.modes[0], g) for g in range(len(pairs)))]
        return [[name, *[x for part in cells for x in part[i]][1:]] for i, name in enumerate(names)]

    if 2 * fitted.k <= MOST_COLUMNS:
        caption += ": on the left what the model expects; on the right the observed density"
        yield Table(caption, lines(expected, seen))
    else:
        yield Table(f"{caption}: what the model expects", lines(expected))
        yield Table("The observed density of the same pairs", lines(seen))
    if (mutual := fitted.mutual_rates[0]) is not None:
        kind = "Rate" if model.is_scaled else "Probability"
        yield Table(
            f"{kind} of ties both ways, between pure members (mutual_probabilities)", lines(mutual)
        )
    if not model.is_scaled:
        yield Table(f"{what} between pure members (block_probabilities)", lines(fitted.rates[0]))


def _averages(fitted: Fitted, what: str) -> Table:
    within = np.equal(*np.indices(fitted.rates.shape[1:]))
    parts = {"within blocks": within, "between blocks": ~within}
    if fitted.estimate.second is not None:  # No block of one mode is a block of the other.
        parts = {"all pairs": within | ~within}
    rows = [["relation", "ties", *(x for part in parts for x in (part, "observed"))]]
    for j, name in enumerate(fitted.data.names):
        values, pairs = frames.between_blocks(fitted, j)
        totals = frames.expected(fitted, j), values
        means = [
            frames.densities(x[at].sum(), pairs[at].sum()) for at in parts.values() for x in totals
        ]
        ties = len(fitted.data.network.relations[j].values)
        rows.append(["all" if name is None else short(name), f"{ties:,}", *map(_figure, means)])
    caption = (
        f"{what}, with each node in its top block: what the model expects, and the observed density"
    )
    return Table(caption, rows, 0)


def _name(fitted: Fitted, mode: Mode, g: int) -> str:
    name = str(fitted.labels_of(mode)[g])
    return name if name == str(g) else f"{short(name.removesuffix(f' ({g})'))} ({g})"


def _figure(value: Any) -> str:
    if np.isnan(value):
        return "-"
    if 0 < abs(value) < 0.001:
        return f"{value:.1e}"
    return f"{value:.3f}" if abs(value) < 100 else f"{value:,.0f}"
