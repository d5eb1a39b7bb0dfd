"""A fit in words and tables: as text for `print`, and as HTML for a notebook."""

from collections.abc import Hashable, Iterable, Iterator
from html import escape
from textwrap import fill

import numpy as np

from nx_mmsb._model.families import Bernoulli, Poisson, counts_ties
from nx_mmsb._results import covariate_summary
from nx_mmsb._results.cautions import cautions
from nx_mmsb._results.fitted import Comparison, Fitted
from nx_mmsb._results.tables import WIDTH, Table
from nx_mmsb._results.words import in_words, plural, short

MOST_BLOCKS = 20
#: Up to this k, a lone relation's whole matrix is shown; otherwise its diagonal and the rest.
MOST_COLUMNS = 8


def headline(fitted: Fitted) -> str:
    network = fitted.data.network
    if fitted.data.names == (None,):
        (relation,) = network.relations
        ties = plural(network.n_ties, "directed tie" if relation.directed else "undirected tie")
        if len(relation.present) > 1:
            ties += f" in {len(relation.present)} replicates"
    else:
        ties = f"{plural(network.n_ties, 'tie')} in {plural(len(network.relations), 'relation')}"
    return f"{plural(fitted.k, 'block')}, {plural(network.n, 'node')}, {ties}"


def as_text(fitted: Fitted) -> str:
    notes = "\n".join(fill(note, WIDTH, subsequent_indent="  ") for note in _notes(fitted))
    tables = (table.as_text() for table in _all_tables(fitted))
    return "\n\n".join([f"Mixed membership blockmodel: {headline(fitted)}", *tables, notes])


def as_html(fitted: Fitted) -> str:
    title = f"<p><b>Mixed membership blockmodel</b>: {headline(fitted)}</p>"
    notes = f"<p>{'<br>'.join(map(escape, _notes(fitted)))}</p>"
    return "\n".join([title, *(table.as_html() for table in _all_tables(fitted)), notes])


def _all_tables(fitted: Fitted) -> list[Table]:
    return [*_tables(fitted), *covariate_summary.tables(fitted)]


def _tables(fitted: Fitted) -> Iterator[Table]:
    m, k, estimate = fitted.memberships, fitted.k, fitted.estimate
    whole = fitted.data.names == (None,) and k <= MOST_COLUMNS
    rows = [["block", "nodes", "share", "most typical members"]]
    for g in range(min(k, MOST_BLOCKS)):
        members = np.flatnonzero(fitted.top_blocks == g)
        typical = members[np.argsort(-m[members, g], kind="stable")[:3]]
        names = ", ".join(short(fitted.data.nodes[p]) for p in typical)
        rows.append([str(g), f"{len(members):,}", f"{m[:, g].mean():.0%}", names])
    caption = "Blocks" if k <= MOST_BLOCKS else f"The first {MOST_BLOCKS} blocks"
    yield Table(f"{caption} (a node is counted where its membership is largest)", rows, 3)

    kinds = {quantity(family) for family in estimate.families}
    what = kinds.pop() if len(kinds) == 1 else "Mean value"
    if whole:
        rows = [[str(g), *map(_figure, row)] for g, row in enumerate(estimate.rates[0])]
        directed = fitted.data.network.relations[0].directed
        where = "from the row's block to the column's" if directed else "between blocks"
        yield Table(f"{what} {where}", [["", *map(str, range(k))], *rows])
        return
    rows = [["relation", "ties", "within blocks", "between blocks"]]
    pairs, within = np.outer(m.sum(axis=0), m.sum(axis=0)), np.eye(k, dtype=bool)
    for name, relation, rates in zip(
        fitted.data.names, fitted.data.network.relations, estimate.rates, strict=True
    ):
        means = [
            _figure(np.average(rates[part], weights=pairs[part])) if part.any() else "-"
            for part in (within, ~within)
        ]
        rows.append(["all" if name is None else short(name), f"{len(relation.values):,}", *means])
    yield Table(f"{what}, on average", rows, 0)


def _notes(fitted: Fitted) -> Iterator[str]:
    data, estimate, m = fitted.data, fitted.estimate, fitted.memberships
    connected = ~data.network.isolated
    yield from cautions(fitted)
    if fitted.k > 1:
        rows = np.argsort(-fitted.entropies * connected, kind="stable")[:3]
        mixed = (
            (data.nodes[p], f"{m[p].max():.0%} in block {m[p].argmax()}")
            for p in rows
            if connected[p]
        )
        yield f"Most mixed: {_with_remarks(mixed)}."
    if fitted.prior_shifts:
        moved = ((node, f"{shift:.2f}") for node, shift in fitted.prior_shifts[:3])
        yield f"Moved furthest from their prior: {_with_remarks(moved)}."
    if estimate.propensities is not None:
        yield (
            "Degree correction is on: blocks describe whom a node is tied to, not how often. A "
            "pair's figure above is multiplied by its nodes' propensities."
        )
    yield from covariate_summary.notes(fitted)
    yield from _absence_notes(fitted)
    yield from _count_notes(fitted)
    if data.self_loops:
        yield f"{plural(data.self_loops, 'self-loop')} ignored."
    if unseen := sum(relation.missing.shape[1] for relation in data.network.relations):
        yield f"{plural(unseen, 'pair')} not observed."
    if fitted.comparison is not None:
        yield _choice_note(fitted.comparison)
    lone = len(fitted.factors) == 1 and counts_ties(estimate.families[0])
    rho = f", sparsity rho {fitted.factors[0][0]:.4g}" if lone else ""
    outcome = "converged" if estimate.converged else "did NOT converge"
    yield (
        f"Mean alpha {estimate.alpha.mean():.3g}{rho}. The {estimate.method.name} method "
        f"{outcome} in {plural(len(estimate.trace), 'sweep')}."
    )


def _absence_notes(fitted: Fitted) -> Iterator[str]:
    network = fitted.data.network
    placed = (
        "membership left at the prior"
        if fitted.estimate.effects is None
        else "placed by covariates alone"
    )
    if isolated := int((network.isolated & network.observed).sum()):
        note = f"{plural(isolated, 'isolated node')}: {placed}."
        if fitted.estimate.activity is not None:
            note += " That is more than chance explains, so B is for the other nodes."
        yield note
    if unseen := int((~network.observed).sum()):
        yield f"{plural(unseen, 'node')} in no observed pair: {placed}."


def _choice_note(comparison: Comparison) -> str:
    how = {"evidence": "the evidence", "bic": "BIC", "cv": "cross-validation"}[comparison.criterion]
    note = f"k was chosen by {how} from {plural(len(comparison.ks), 'candidate')}."
    if len(plausible := comparison.plausible()) > 1:
        return f"{note} The data cannot tell apart k = {in_words(plausible)}."
    return f"{note} No other is plausible." if len(comparison.ks) > 1 else note


def _count_notes(fitted: Fitted) -> Iterator[str]:
    """The Poisson family takes a weight for that many independent ties. Say if it cannot be."""
    for name, family in zip(fitted.data.names, fitted.estimate.families, strict=True):
        if not isinstance(family, Poisson):
            continue
        relation, model = fitted.relation(name)
        what = "The counts" if name is None else f"The counts in {short(name)}"
        means = np.maximum(model.raw_means(*relation.ties[:2]), 1e-12)
        excess = relation.values.sum() / (means / -np.expm1(-means)).sum()
        if excess > 1.5 and not model.is_mixture:
            yield (
                f"{what} are {excess:.1f} times what Poisson ties would show, so the fit is too "
                "sure of itself. Rescale them, or fit the ties without weights."
            )
        elif np.median(relation.values) < 1:
            yield f"{what} are mostly below 1, so each tie is weak evidence. Consider rescaling."


def quantity(family: object) -> str:
    if isinstance(family, Bernoulli):
        return "Probability of a tie"
    return "Expected count" if isinstance(family, Poisson) else "Mean value"


def _with_remarks(items: Iterable[tuple[Hashable, str]]) -> str:
    return ", ".join(f"{short(node)} ({remark})" for node, remark in items)


def _figure(value: float) -> str:
    return f"{value:.3f}" if abs(value) >= 0.001 or value == 0 else f"{value:.1e}"
