"""A fit over time in words and tables."""

from collections.abc import Iterator

from nx_mmsb._results.history import History
from nx_mmsb._results.summary import cautions
from nx_mmsb._results.summary import one_fit as summary
from nx_mmsb._results.summary.tables import Report, Table
from nx_mmsb._results.summary.words import period_names, plural, short

MOST_PERIODS, MOST_COLUMNS = 20, 10
#: A node that moves less than this, in total variation, is not worth a mention.
LEAST_MOVE = 0.1


def headline(history: History) -> str:
    ties = sum(fit.data.network.n_ties for fit in history.periods.values())
    counts = {
        "block": history.first.k,
        "node": len(history.nodes),
        "period": len(history.periods),
        "tie": ties,
    }
    return ", ".join(plural(count, noun) for noun, count in counts.items())


def report(history: History) -> Report:
    shown = range(min(history.first.k, MOST_COLUMNS))
    names = (short(history.first.block_names[g], max(60 // len(shown), 12)) for g in shown)
    rows = [["period", "nodes", "ties", *names]]
    periods = period_names(history.periods)[:MOST_PERIODS]
    for period, fit in zip(periods, history.periods.values(), strict=False):
        n = len(fit.data.nodes)
        shares = (f"{fit.memberships[:, g].mean():.0%}" if n else "-" for g in shown)
        rows.append([short(period), f"{n:,}", f"{fit.data.network.n_ties:,}", *shares])
    some = f"The first {MOST_PERIODS} periods" if len(history.periods) > MOST_PERIODS else "Periods"
    table = Table(f"{some}, with each block's share of the memberships", rows, 0)
    return Report(
        "Mixed membership blockmodel over time", headline(history), [table], list(_notes(history))
    )


def _notes(history: History) -> Iterator[str]:
    first = history.first
    yield from cautions.about_the_runs(first)
    yield (
        f"Persistence {history.persistence:.3g} "
        f"({'learned' if history.persistence_learned else 'given'}): the chance that a node keeps "
        "its membership from one period to the next."
    )
    if moved := [f"{short(node)} ({x:.2f})" for node, x in history.movers()[:3] if x >= LEAST_MOVE]:
        yield f"Moved furthest: {', '.join(moved)}."
    if first.comparison is not None:
        yield f"For the pooled periods, {summary.choice_note(first.comparison)}"
    yield from first.data.remarks
    yield "Print one period, as in print(dynamic[period]), for its blocks and their ties."
    yield summary.outcome(first)
