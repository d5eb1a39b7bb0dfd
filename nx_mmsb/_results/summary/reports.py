"""A fit in words and tables, at one time or over time."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from nx_mmsb._model import modes
from nx_mmsb._model.estimate import SLIGHT, Comparison
from nx_mmsb._results.export import coefficients, frames
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._results.history import History
from nx_mmsb._results.summary import notes
from nx_mmsb._results.summary.notes import MOST_NAMED, cautions
from nx_mmsb._results.summary.words import (
    CRITERIA,
    MOST_COLUMNS,
    MOST_ROWS,
    Report,
    Table,
    in_words,
    plural,
    short,
    signed,
)
from nx_mmsb._types import Array

#: A node counts as mixed only if it has this many ties.
BROKER_TIES = 4
WHERE = {
    "directed": "from the row's block to the column's",
    "undirected": "between blocks",
    "two-mode": "between the first mode's blocks (rows) and the second's (columns)",
}


def headline(fitted: Fitted) -> str:
    network, own_modes = fitted.data.network, fitted.modes
    if fitted.data.names == (None,):
        (relation,) = network.relations
        ties = plural(network.n_ties, "tie" if len(own_modes) > 1 else f"{relation.symmetry} tie")
        if len(relation.present) > 1:
            ties += f" in {len(relation.present)} replicates"
    else:
        ties = f"{plural(network.n_ties, 'tie')} in {plural(len(network.relations), 'relation')}"
    if len(own_modes) == 1:
        return f"{plural(fitted.k, 'block')}, {plural(network.n, 'node')}, {ties}"
    first, second = ((mode.k, len(mode.rows)) for mode in own_modes)
    return f"{first[0]} × {second[0]} blocks, {first[1]:,} × {second[1]:,} nodes, {ties}"


def report(fitted: Fitted) -> Report:
    title = "Mixed membership blockmodel"
    if not fitted.data.nodes:  # An empty period.
        return Report(title, headline(fitted), [], [])
    shown = [*of_blocks(fitted), *of_effects(fitted)]
    return Report(title, headline(fitted), shown, list(_notes(fitted)))


def _notes(fitted: Fitted) -> Iterator[str]:
    data, estimate = fitted.data, fitted.estimate
    yield from cautions(fitted)
    if fitted.k > 1:
        yield _most_mixed(fitted)
    if fitted.k > MOST_COLUMNS:
        yield (
            "For a coarser view, draw_hierarchy(result) shows how the blocks merge, and "
            "result.merged(k) has k of them."
        )
    if fitted.prior_shifts:
        moved = ((node, f"{shift:.2f}") for node, shift in fitted.prior_shifts[:3])
        yield f"Moved furthest from their prior: {_with_remarks(moved)}."
    if estimate.propensities is not None:
        yield (
            "Degree correction is on: blocks describe whom a node is tied to, not how often. So "
            "block_probabilities are rates, which a pair multiplies by its nodes' propensities."
        )
    yield from notes.covariate_notes(fitted)
    yield from notes.returned_notes(fitted)
    yield from _absence_notes(fitted)
    yield from notes.weight_notes(fitted)
    if data.self_loops:
        yield f"{plural(data.self_loops, 'self-loop')} ignored."
    if unseen := sum(relation.missing.shape[1] for relation in data.network.relations):
        yield f"{plural(unseen, 'pair')} not observed."
    yield from data.remarks
    if estimate.persistence is not None:
        yield (
            "This is one period of several. Each node's prior is what its other periods say of it."
        )
    elif fitted.comparison is not None:
        yield choice_note(fitted.comparison)
    if len(fitted.rules) == 1 and estimate.families[0].is_binary and data.network.n_ties:
        yield _sparsity(fitted)
    yield f"Log-likelihood {fitted.log_likelihood:,.1f}. {outcome(fitted)}"


def outcome(fitted: Fitted) -> str:
    estimate = fitted.estimate
    alpha = " and ".join(f"{mode.entries(estimate.alpha).mean():.3g}" for mode in estimate.modes)
    verdict = "converged" if estimate.converged else "did NOT converge"
    sweeps = plural(len(estimate.trace), "sweep")
    ending = f"The {estimate.method.name} method {verdict} in {sweeps}."
    if not len(estimate.trace):
        ending = "These blocks were merged from a finer fit. To refine them, pass them as init=."
    return f"Mean alpha {alpha} (small means pure nodes). {ending}"


def _most_mixed(fitted: Fitted) -> str:
    """The nodes whose roles are likeliest to differ from tie to tie, rather than to be unknown."""
    m, network, total = fitted.memberships, fitted.data.network, fitted.estimate.gamma.sum(axis=1)
    ties = network.ties_by_node
    mixing = (1 - np.einsum("pg,pg->p", m, m)) * total / (total + 1)
    mixing *= ties / (ties + np.median(ties) + 1)  # With few ties, a node can look mixed by chance.
    eligible = np.flatnonzero((ties >= BROKER_TIES) & (m.max(axis=1) <= 1 - SLIGHT))
    if not len(eligible):
        return (
            f"Most mixed: none. No node with {BROKER_TIES} or more ties has {SLIGHT:.0%} "
            "outside its top block."
        )

    def shares(p: int) -> str:
        own, form = fitted.shares_by_label[p], "{}" if fitted.names else "block {}"
        blocks = np.argsort(-own, kind="stable")[:2]
        return ", ".join(f"{own[g]:.0%} {form.format(fitted.block_labels[g])}" for g in blocks)

    rows = eligible[np.argsort(-mixing[eligible], kind="stable")[:3]].tolist()
    return f"Most mixed: {_with_remarks((fitted.data.nodes[p], shares(p)) for p in rows)}."


def _sparsity(fitted: Fitted) -> str:
    (relation,), (rule,), rho = fitted.data.network.relations, fitted.rules, fitted.factors[0][0]
    density = len(relation.values) / relation.observed_pairs
    digits = max(3, 2 - int(np.log10(density)))
    largest = "rate" if fitted.relation(fitted.data.names[0])[1].is_scaled else "probability"
    meaning = "one minus the " + (f"model's largest {largest}" if rule.B is None else "scale of B")
    return (
        "Sparsity: the paper's estimate of rho, the share of pairs without a tie, is "
        f"{1 - density:.{digits}f}. "
        + (f"The fitted rho, {meaning}, is" if rule.rho is None else "You fixed rho at")
        + f" {rho:.{digits}f}."
    )


def _absence_notes(fitted: Fitted) -> Iterator[str]:
    network = fitted.data.network
    is_plain = fitted.estimate.effects is None
    placed = "membership left at the prior mean" if is_plain else "placed by covariates alone"
    placed = placed if fitted.estimate.persistence is None else "placed by other periods, if any"
    if isolated := int((network.isolated & network.observed).sum()):
        note = f"{plural(isolated, 'isolated node')}: {placed}."
        if fitted.estimate.activity is not None:
            note += " That is more than chance explains, so B is for the other nodes."
        yield note
    if unseen := int((~network.observed).sum()):
        yield f"{plural(unseen, 'node')} in no observed pair: {placed}."


def choice_note(comparison: Comparison) -> str:
    count = plural(len(comparison.ks), "candidate")
    note = f"k was chosen by {CRITERIA[comparison.criterion]} from {count}."
    if len(plausible := comparison.plausible()) > MOST_NAMED and comparison.ks.ndim == 1:
        return f"{note} The data cannot tell apart k from {plausible[0]} to {plausible[-1]}."
    if len(plausible) > 1:
        return f"{note} The data cannot tell apart k = {in_words(plausible)}."
    return f"{note} No other is plausible." if len(comparison.ks) > 1 else note


def _with_remarks(items: Iterable[tuple[Hashable, str]]) -> str:
    return ", ".join(f"{short(node)} ({remark})" for node, remark in items)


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


def history_headline(history: History) -> str:
    ties = sum(fit.data.network.n_ties for fit in history.periods.values())
    blocks = " × ".join(str(mode.k) for mode in history.first.modes)
    counts = {"node": len(history.nodes), "period": len(history.periods), "tie": ties}
    words = [f"{blocks} block{'s' * (blocks != '1')}", *map(plural, counts.values(), counts)]
    return ", ".join(words)


def history_report(history: History) -> Report:
    tables = [_shares(history, i) for i in range(len(history.first.modes))]
    if history.first.data.coding or history.first.data.terms:
        tables += of_effects(history.whole)
    title = "Mixed membership blockmodel over time"
    return Report(title, history_headline(history), tables, list(_history_notes(history)))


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


def _history_notes(history: History) -> Iterator[str]:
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
        yield f"For the pooled periods, {choice_note(first.comparison)}"
    yield from notes.covariate_notes(first)
    yield from first.data.remarks
    yield "Print one period, as in print(dynamic[period]), for its blocks and their ties."
    yield outcome(first)
