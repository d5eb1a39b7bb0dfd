"""The summary's tables of the blocks' members, and of the ties between blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nx_mmsb._model.data import modes
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._results.export import observed
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.tables import Table
from nx_mmsb._results.summary.words import quantity, short
from nx_mmsb._types import Array

MOST_BLOCKS = 20
#: Up to the first k, a lone relation's model and data stand side by side, and up to the second one
#: above the other. Otherwise only their averages are shown.
SIDE_BY_SIDE, MOST_COLUMNS = 4, 8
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
    for g in range(min(mode.k, MOST_BLOCKS)):
        members = np.flatnonzero(fitted.top_blocks[nodes] == g)
        typical = nodes[members[np.argsort(-m[members, g], kind="stable")[:3]]]
        names = ", ".join(short(fitted.data.nodes[p]) for p in typical)
        rows.append([_name(fitted, g), f"{len(members):,}", f"{m[:, g].mean():.0%}", names])
    caption = "Blocks" if mode.k <= MOST_BLOCKS else f"The first {MOST_BLOCKS} blocks"
    caption += "" if mode.index is None else f" of the {modes.NAMES[mode.index]}"
    meaning = " (nodes: those whose top block it is; share: the mean membership in it)"
    return Table(caption + meaning * (not mode.index), rows, 3)


def _whole(fitted: Fitted, what: str) -> Iterator[Table]:
    model, seen = fitted.rates[0], observed.densities(*observed.between_blocks(fitted, 0))
    caption = f"{what} {WHERE[fitted.data.network.relations[0].symmetry]}"
    numbers = list(map(str, range(model.shape[1])))

    def lines(*parts: Array) -> list[list[str]]:
        cells = [[["", *numbers], *(["", *map(_figure, row)] for row in part)] for part in parts]
        names = ["", *(_name(fitted, g) for g in range(len(model)))]
        return [[name, *[x for part in cells for x in part[i]][1:]] for i, name in enumerate(names)]

    if fitted.k <= SIDE_BY_SIDE:
        yield Table(
            f"{caption}: on the left the model's, for pure members; on the right the observed "
            "density, by top block",
            lines(model, seen),
        )
    else:
        yield Table(f"{caption}: the model's, for pure members", lines(model))
        yield Table("The observed density, by top block", lines(seen))


def _averages(fitted: Fitted, what: str) -> Table:
    rows = [["relation", "ties", "within blocks", "observed", "between blocks", "observed"]]
    sizes = [mode.of(fitted.memberships).sum(axis=0) for mode in fitted.estimate.modes]
    weights, within = np.outer(sizes[0], sizes[-1]), np.equal(*np.indices(fitted.rates.shape[1:]))
    for j, (name, relation) in enumerate(
        zip(fitted.data.names, fitted.data.network.relations, strict=True)
    ):
        values, pairs = observed.between_blocks(fitted, j)
        parts = ((fitted.rates[j] * weights, weights), (values, pairs))
        means = [
            observed.densities(a[cells].sum(), b[cells].sum())
            for cells in (within, ~within)
            for a, b in parts
        ]
        rows.append(
            [
                "all" if name is None else short(name),
                f"{len(relation.values):,}",
                *map(_figure, means),
            ]
        )
    return Table(
        f"{what}, on average: the model's for pure members, and the observed density by top block",
        rows,
        0,
    )


def _name(fitted: Fitted, g: int) -> str:
    return (
        str(g)
        if fitted.names is None or fitted.names[g] == str(g)
        else f"{short(fitted.names[g])} ({g})"
    )


def _figure(value: Any) -> str:
    if np.isnan(value):
        return "-"
    if 0 < abs(value) < 0.001:
        return f"{value:.1e}"
    return f"{value:.3f}" if abs(value) < 100 else f"{value:,.0f}"
