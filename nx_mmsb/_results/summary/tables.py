"""The summary's tables of the blocks' members, the ties between blocks, and any effects."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from nx_mmsb._results.export import coefficients, frames
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._results.summary.words import MOST_COLUMNS, MOST_ROWS, Table, short, signed
from nx_mmsb._types import Array

WHERE = {
    "directed": "from the row's block to the column's",
    "undirected": "between blocks",
    "two-mode": "between the first mode's blocks (rows) and the second's (columns)",
}


def of_blocks(fitted: Fitted) -> Iterator[Table]:
    yield from (_members(fitted, mode) for mode in fitted.modes)
    kinds = {family.quantity for family in fitted.estimate.families}
    what = kinds.pop() if len(kinds) == 1 else "Mean value"
    if fitted.data.names == (None,) and fitted.k <= MOST_COLUMNS:
        yield from _whole(fitted, what)
    else:
        yield _averages(fitted, what)


def _members(fitted: Fitted, mode: Blocks) -> Table:
    m, nodes = mode.memberships, mode.rows
    rows = [["block", "nodes", "share", "most typical members"]]
    for g in range(min(mode.k, MOST_ROWS)):
        members = np.flatnonzero(mode.tops == g)
        typical = nodes[members[np.argsort(-m[members, g], kind="stable")[:3]]]
        names = ", ".join(short(fitted.data.nodes[p]) for p in typical)
        rows.append([_name(mode, g), f"{len(members):,}", f"{m[:, g].mean():.0%}", names])
    caption = "Blocks" if mode.k <= MOST_ROWS else f"The first {MOST_ROWS} blocks"
    meaning = " (nodes: those whose top block it is; share: the mean membership in it)"
    return Table(caption + mode.whose + meaning * (not mode.index), rows, 3)


def _whole(fitted: Fitted, what: str) -> Iterator[Table]:
    relation, model = fitted.relation(None)
    values, pairs = frames.between_blocks(fitted, 0)
    expected, seen = (frames.densities(x, pairs) for x in (frames.expected(fitted, 0), values))
    caption = f"{what} {WHERE[relation.symmetry]}, with each node in its top block"
    numbers = list(map(str, range(pairs.shape[1])))

    def lines(*parts: Array) -> list[list[str]]:
        cells = [[["", *numbers], *(["", *map(_figure, row)] for row in part)] for part in parts]
        names = ["", *(_name(fitted.modes[0], g) for g in range(len(pairs)))]
        return [[name, *[x for part in cells for x in part[i]][1:]] for i, name in enumerate(names)]

    if 2 * fitted.k <= MOST_COLUMNS:
        caption += ": on the left what the model expects; on the right the observed density"
        yield Table(caption, lines(expected, seen))
    else:
        yield Table(f"{caption}: what the model expects", lines(expected))
        yield Table("The observed density of the same pairs", lines(seen))
    if (mutual := fitted.mutual_rates[0]) is not None:
        kind = f"{'Rate' if model.is_scaled else 'Probability'} of ties both ways"
        yield Table(f"{kind}, between pure members (mutual_probabilities)", lines(mutual))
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
        cells = product(parts.values(), totals)
        means = [frames.densities(x[at].sum(), pairs[at].sum()) for at, x in cells]
        ties = len(fitted.data.network.relations[j].values)
        rows.append(["all" if name is None else short(name), f"{ties:,}", *map(_figure, means)])
    caption = "with each node in its top block: what the model expects, and the observed density"
    return Table(f"{what}, {caption}", rows, 0)


def _name(mode: Blocks, g: int) -> str:
    name = str(mode.labels[g])
    return name if name == str(g) else f"{short(name.removesuffix(f' ({g})'))} ({g})"


def _figure(value: Any) -> str:
    if np.isnan(value):
        return "-"
    if 0 < abs(value) < 0.001:
        return f"{value:.1e}"
    return f"{value:.3f}" if abs(value) < 100 else f"{value:,.0f}"


def of_effects(fitted: Fitted) -> Iterator[Table]:
    if fitted.estimate.effects is not None:
        yield from _node_tables(fitted)
    if fitted.data.terms:
        yield _pair_table(fitted)


def _node_tables(fitted: Fitted) -> Iterator[Table]:
    effects, shown = coefficients.node_effects(fitted), coefficients.contrasts(fitted, MOST_ROWS)
    caption = "Effects of node covariates on each block's log expected share"
    if len(shown) < (count := len(coefficients.contrasts(fitted))):
        caption += f" (the strongest {len(shown)} of {count:,})"
    for mode in fitted.modes:
        own = [(row.label, row.of(effects)) for row in shown if row.mode is mode]
        if mode.k <= MOST_COLUMNS:
            header = [short(name, 12) for name in mode.labels]
            rows = [[label, *map(signed, x)] for label, x in own]
        else:
            header = ["most for block", "effect", "least for block", "effect"]
            rows = [
                [label, str(x.argmax()), signed(x.max()), str(x.argmin()), signed(x.min())]
                for label, x in own
            ]
        if rows:
            yield Table(caption + mode.whose.replace(" of", ", in"), [["", *header], *rows], 0)


def _pair_table(fitted: Fitted) -> Table:
    data, effects = fitted.data, coefficients.pair_effects(fitted)
    caption = "Effects of pair covariates on the log rate of ties"
    header = ["effect", "rate times"] if len(effects) == 1 else [short(x, 12) for x in data.names]
    rows = [["", *header]]
    for name, row in zip(coefficients.pair_names(fitted), effects.T, strict=True):
        times = [f"{np.exp(min(x, 700)):.{_digits(x)}g}" for x in row if len(row) == 1]
        rows.append([short(name, 32), *map(signed, row), *times])
    return Table(caption, rows, 0)


def _digits(effect: float) -> int:
    """Enough that a factor near 1 does not print as 1."""
    return int(np.clip(2 - np.log10(abs(effect) + 1e-12), 3, 9))
