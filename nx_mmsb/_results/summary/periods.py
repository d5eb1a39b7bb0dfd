"""A fit over time in words and tables."""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._model import modes
from nx_mmsb._model.estimate import SLIGHT
from nx_mmsb._results.history import History
from nx_mmsb._results.summary import notes
from nx_mmsb._results.summary import one_fit as summary
from nx_mmsb._results.summary.tables import of_effects
from nx_mmsb._results.summary.words import MOST_COLUMNS, MOST_ROWS, Report, Table, plural, short


def headline(history: History) -> str:
    ties = sum(fit.data.network.n_ties for fit in history.periods.values())
    blocks = " × ".join(str(mode.k) for mode in history.first.modes)
    counts = {"node": len(history.nodes), "period": len(history.periods), "tie": ties}
    words = [f"{blocks} block{'s' * (blocks != '1')}", *map(plural, counts.values(), counts)]
    return ", ".join(words)


def report(history: History) -> Report:
    tables = [_shares(history, i) for i in range(len(history.first.modes))]
    if history.first.data.coding or history.first.data.terms:
        tables += of_effects(history.whole)
    title = "Mixed membership blockmodel over time"
    return Report(title, headline(history), tables, list(_notes(history)))


def _shares(history: History, i: int) -> Table:
    """For the nodes of one mode."""
    mode = history.first.modes[i]
    shown = range(min(mode.k, MOST_COLUMNS))
    names = (short(mode.labels[g], max(60 // len(shown), 12)) for g in shown)
    rows = [["period", "nodes", "ties", *names]]
    periods = history.period_names[:MOST_ROWS]
    for period, fit in zip(periods, history.periods.values(), strict=False):
        m = fit.modes[i].memberships
        shares = (f"{m[:, g].mean():.0%}" if len(m) else "-" for g in shown)
        rows.append([short(period), f"{len(m):,}", f"{fit.data.network.n_ties:,}", *shares])
    some = f"The first {MOST_ROWS} periods" if len(history.periods) > MOST_ROWS else "Periods"
    whose = "memberships" if mode.index is None else modes.NAMES[i]
    return Table(f"{some}, with each block's share of the {whose}", rows, 0)


def _notes(history: History) -> Iterator[str]:
    first = history.first
    yield from notes.about_the_runs(first)
    if len(history.timeline.rows[0]) == len(history.nodes):
        yield "No node is in two periods, so there is no persistence to learn."
    else:
        yield (
            f"Persistence {history.persistence:.3g} "
            f"({'learned' if history.persistence_learned else 'given'}): the chance that a node "
            "keeps its membership from one period to the next."
        )
    if not np.allclose(gaps := np.diff(history.positions), 1):
        t, names = int(np.abs(np.log(gaps)).argmax()), history.period_names
        yield (
            f"The periods are unevenly spaced, and that chance is for the median gap. The gap from "
            f"{names[t]} to {names[t + 1]} is {gaps[t]:.3g} times as long."
        )
    if moved := [f"{short(node)} ({x:.2f})" for node, x in history.movers()[:3] if x >= SLIGHT]:
        yield f"Moved furthest: {', '.join(moved)}."
    if first.comparison is not None:
        yield f"For the pooled periods, {summary.choice_note(first.comparison)}"
    yield from notes.covariate_notes(first)
    yield from first.data.remarks
    yield "Print one period, as in print(dynamic[period]), for its blocks and their ties."
    yield summary.outcome(first)
