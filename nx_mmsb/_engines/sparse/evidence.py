"""An approximation to the evidence, log p(ties | k), with π, θ, B and α integrated out.

It is the Bethe approximation for the memberships, plus an Occam factor for each parameter: the
log of the share of its prior that the data leave. It is not a bound.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import entr, gammaln

from nx_mmsb._engines.sparse.messages import Messages
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._model import blocks
from nx_mmsb._model.modes import Shape
from nx_mmsb._model.network import Relation, column_sums
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array

NODES_AT_ONCE = 10_000


def log_evidence(messages: Messages, alpha: Array) -> float:
    state = messages.state
    total = messages.link_evidence() - state.expected_ties() + state.multiplier_terms()
    total += sum(rate_factor(*parts) for parts in _by_relation(state))
    if state.k == 1:
        return total
    integrals = np.zeros_like(state.m)
    messages.update_nodes(alpha, 0.0, integrals)
    arrays = state.m, messages.mixing, integrals, np.broadcast_to(state.prior(alpha), state.m.shape)
    for mode in (mode for mode in state.modes if mode.k > 1):
        parts = [mode.of(x) for x in arrays]
        for start in range(0, len(parts[0]), NODES_AT_ONCE):
            rows = slice(start, start + NODES_AT_ONCE)
            total += node_factors(*(x[rows].astype(float) for x in parts)).sum()
        total += alpha_factor(column_sums(parts[0])) if state.settings.alpha is None else 0
    return total


def node_factors(m: Array, mixing: Array, integrals: Array, prior: Array) -> Array:
    """For each node, the log of ∫ Dirichlet(π | prior) L(π) dπ / L(m), L being its likelihood.

    By Bayes' rule that is the prior's density at m over the posterior's. Each share's own
    posterior density is known from its `integrals`. The shares are joined as in the Dirichlet that
    has the posterior's mean and spread, so the result is exact for a Dirichlet posterior.
    """
    m = np.maximum(m, 1e-30)
    free = np.arange(m.shape[1]) != m.argmax(axis=1)[:, None]  # The largest share is implied.
    fitted = dirichlet_weight(m, mixing)[:, None] * m

    def kernels(a: Array) -> Array:
        """Σ log of the free shares' Beta kernels at m, less the log of the Dirichlet density."""
        total = a.sum(axis=1, keepdims=True)
        betas = (free * (a * np.log(m) + (total - a) * np.log1p(-m * free))).sum(axis=1)
        return betas - (a * np.log(m) - gammaln(a)).sum(axis=1) - gammaln(total[:, 0])

    total = fitted.sum(axis=1, keepdims=True)
    beta_functions = gammaln(fitted) + gammaln(np.maximum(total - fitted, 1e-30)) - gammaln(total)
    return (free * (integrals - beta_functions)).sum(axis=1) + kernels(fitted) - kernels(prior)


def dirichlet_weight(m: Array, mixing: Array) -> Array:
    """The total of the Dirichlet that has each node's mean and the same sum of variances."""
    spread, mixed = (m * (1 - m)).sum(axis=1, dtype=float), mixing.sum(axis=1, dtype=float)
    return np.maximum(mixed, 1e-30) / np.maximum(spread - mixed, 1e-6 * mixed + 1e-30)


def rate_factor(
    relation: Relation, rule: BlockRule, ties: Array, pairs: Array, shape: Shape
) -> float:
    if rule.form == "full":
        return blocks.occam_factor(ties, pairs, relation.symmetry)
    # As BIC would charge, with the ties shared out among the parameters.
    free = rule.free_parameters(shape, relation.directed)
    return float(-free * np.log1p(relation.values.sum() / max(ties.shape)) / 2)


def alpha_factor(sizes: Array) -> float:
    """The blocks' expected shares have a flat prior, and α's total costs as in BIC."""
    n, k = sizes.sum(), len(sizes)
    integrated = gammaln(k) + gammaln(sizes + 1).sum() - gammaln(n + k)
    return float(integrated + n * entr(sizes / n).sum() - np.log(n) / 2)


def free_rates(state: State) -> tuple[float, ...]:
    return tuple(free_in(*parts) for parts in _by_relation(state))


def free_in(relation: Relation, rule: BlockRule, ties: Array, pairs: Array, shape: Shape) -> float:
    """A relation's effective number of learned rates."""
    if rule.form == "full":
        return blocks.effective_rates(ties, pairs, relation.symmetry)
    return rule.free_parameters(shape, relation.directed)


def _by_relation(state: State) -> Iterator[tuple[Relation, BlockRule, Array, Array, Shape]]:
    for j, relation in enumerate(state.network.relations):
        yield relation, state.settings.rules[j], *state.block_totals(j), state.shape
