"""An approximation to the evidence, log p(ties | k), with π, θ, B and α integrated out.

It is the Bethe approximation for the memberships, plus an Occam factor for each parameter: the
log of the share of its prior that the data leave. It is not a bound.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import entr, gammaln, xlog1py

from nx_mmsb._engines.sparse.finish.messages import Messages
from nx_mmsb._engines.sparse.finish.priors import MIXED_NODES, concentration
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._model import BlockRule, Shape
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters import blocks
from nx_mmsb._model.treatment import LEAST_ABSENCE, ValuedTreatment
from nx_mmsb._types import TINY, Array


def log_evidence(messages: Messages) -> float:
    parameters, lists = messages.parameters, messages.lists
    integrals = np.zeros_like(lists.m)
    by_side = (parameters.treatments[side.j] for side in parameters.sides)
    unlisted = [x.has_exact_form and not x.visits_every_pair for x in by_side]
    chances = np.zeros(messages.links.ends, np.float32) if any(unlisted) else None
    # Each link as its two ends see it, less once as it sees them.
    _, by_links, by_ends = messages.sweep(0, integrals=integrals, chances=chances)
    total = by_ends - by_links + _of_the_parameters(parameters)
    if chances is not None:
        total += _bernoulli_gains(messages, chances, np.array(unlisted))
    for rows in lists.rectangles():
        arrays = lists.m, lists.mixing, integrals, lists.prior
        parts = [x[rows].reshape(len(rows), -1)[:, : parameters.k + 1] for x in arrays]
        choosing = np.count_nonzero(parts[3], axis=1) > 1
        total += log_chib_ratios(*(x[choosing].astype(float) for x in parts)).sum()
    for i, mode in enumerate(parameters.modes):
        if mode.k > 1 and parameters.settings.alpha is None:
            total += alpha_factor(lists.sizes(lists.mode_numbers == i, i)[: mode.k])
    return float(total)


def evidence_without_blocks(parameters: Parameters) -> float:
    """The evidence of one block, which takes no sweep."""
    network, ones = parameters.network, np.ones((parameters.network.n, 1), np.float32)
    if parameters.adapts_propensities:  # Each step goes halfway.
        parameters.adapt_propensities(ones)
        parameters.adapt_propensities(ones)
    ties = [np.array([[r.values.sum() * r.ends]], float) for r in network.relations]
    parameters.estimate_rates(ties, [parameters.pairs_between(j, ones) for j in range(len(ties))])
    total = _of_the_parameters(parameters)
    for j, relation in enumerate(network.relations):
        rate, seen = float(parameters.rates[j][0, 0]), relation.values.sum()
        if relation.is_valued:  # Its one table is 1, so the offset is all.
            total += parameters.treatments[j].tables(parameters.rates[j], parameters.families[j])[1]
            continue
        total += seen * np.log(rate)
        if j in parameters.visited:
            total += (relation.observed_pairs - seen) * np.log(max(1 - rate, LEAST_ABSENCE))
        elif parameters.treatments[j].has_exact_form:
            theta = parameters.theta[[side.j == j for side in parameters.sides]]
            means = rate * theta[0, relation.ties[0]] * theta[-1, relation.ties[1]]
            total += relation.values @ bernoulli_gain(means)
    return float(total)


def _of_the_parameters(parameters: Parameters) -> float:
    occam = sum(rate_factor(*parts) for parts in _by_relation(parameters))
    for treatment, family in zip(parameters.treatments, parameters.families, strict=True):
        occam += treatment.lost_in_rounding(family) if isinstance(treatment, ValuedTreatment) else 0
    return occam + parameters.multiplier_terms() - parameters.expected_ties()


def _bernoulli_gains(messages: Messages, chances: Array, sides: Array) -> float:
    """Put a fit that does not visit some `sides`' absent ties on the scale of those that do."""
    links, pairs = messages.links, messages.pairs
    owners = np.repeat(np.arange(len(links.indptr) - 1), np.diff(links.indptr))
    p, kind = np.divmod(owners, links.kinds)
    e = np.flatnonzero((chances > 0) & np.isin(kind, np.flatnonzero(sides)))
    theta = pairs.theta[kind[e], p[e]] * pairs.partner_theta[kind[e], links.partners[e]]
    means = theta * chances[e]
    return float((bernoulli_gain(means) * (1 if links.weights is None else links.weights[e])).sum())


def bernoulli_gain(means: Array) -> Array:
    """How much likelier a Bernoulli finds pairs of this mean than a Poisson does, for each tie.

    A pair's expected gain in log-likelihood is μ + (1 − μ) log(1 − μ), and it has μ ties.
    """
    means = np.clip(means, 1e-6, 1)
    return 1 + xlog1py(1 - means, -means) / means


def log_chib_ratios(m: Array, mixing: Array, integrals: Array, prior: Array) -> Array:
    """For each node, the log of ∫ Dirichlet(π | prior) L(π) dπ / L(m), L being its likelihood.

    By Chib's identity that is the prior's density at m over the posterior's. Each share's own
    posterior density is known from its `integrals`. The shares are joined as in the Dirichlet that
    has the posterior's mean and spread, so the result is exact for a Dirichlet posterior. A place
    whose prior is 0 is not in use.
    """
    used, m = prior > 0, np.maximum(m, TINY)
    free = used & (np.arange(m.shape[1]) != m.argmax(axis=1)[:, None])  # The largest is implied.
    fitted = concentration(m, mixing.sum(axis=1))[:, None] * m
    whole, strength = fitted.sum(axis=1, keepdims=True), prior.sum(axis=1, keepdims=True)
    # The free shares' Beta densities over the Dirichlet's, for the posterior less for the prior.
    by_share = integrals - gammaln(np.maximum(whole - fitted, TINY)) + gammaln(whole)
    by_share += (whole - fitted - strength + prior) * np.log1p(-m * free)
    implied = gammaln(fitted.max(axis=1)) - ((fitted - prior) * np.log(m))[used & ~free]
    constants = gammaln(strength[:, 0]) - gammaln(whole[:, 0]) - gammaln(prior + ~used).sum(axis=1)
    return (free * by_share).sum(axis=1) + implied + constants


def rate_factor(
    relation: Relation, rule: BlockRule, ties: Array, pairs: Array, shape: Shape
) -> float:
    if rule.form == "full" and not relation.is_valued:
        return blocks.occam_factor(ties, pairs, relation.symmetry)
    # As BIC would charge, with the ties shared out among the parameters.
    free = rule.free_parameters(shape, relation.directed)
    seen = relation.observed_pairs if relation.is_valued else relation.values.sum()
    return float(-free * np.log1p(seen / max(ties.shape)) / 2)


def alpha_factor(sizes: Array) -> float:
    """The blocks' expected shares have a flat prior, and α's total costs as in BIC.

    That is at the total's peak. The pseudo-nodes that move it from there cost up to a nat each.
    """
    n, k = sizes.sum(), len(sizes)
    integrated = gammaln(k) + gammaln(sizes + 1).sum() - gammaln(n + k)
    return float(integrated + n * entr(sizes / n).sum() - np.log(n) / 2 + MIXED_NODES)


def complexity(state: Parameters) -> float:
    """A prior on k: half a nat for each rate that holds a tie, and BIC's charge for each free one.

    The evidence alone is right for graphs drawn from the model. On real ones it also spends blocks
    on whatever else the model lacks, such as returned ties and closed triangles.
    """
    total = 0.0
    for relation, rule, ties, pairs, shape in _by_relation(state):
        held = free = float(rule.free_parameters(shape, relation.directed))
        if rule.form == "full" and not relation.is_valued:
            held, free = blocks.counted_rates(ties, pairs, relation.symmetry)
        total += (held + free * np.log1p(len(relation.values) / state.k)) / 2
    return float(total)


def _by_relation(state: Parameters) -> Iterator[tuple[Relation, BlockRule, Array, Array, Shape]]:
    for j, relation in enumerate(state.network.relations):
        yield relation, state.settings.rules[j], *state.block_totals(j), state.shape
