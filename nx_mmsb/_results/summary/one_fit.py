"""A fit in words and tables: as text for `print`, and as HTML for a notebook."""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from nx_mmsb._model.estimate import SLIGHT, Comparison
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary import notes, tables
from nx_mmsb._results.summary.notes import MOST_NAMED, cautions
from nx_mmsb._results.summary.words import CRITERIA, MOST_COLUMNS, Report, in_words, plural, short

#: A node counts as mixed only if it has this many ties.
BROKER_TIES = 4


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
    shown = [*tables.of_blocks(fitted), *tables.of_effects(fitted)]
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
