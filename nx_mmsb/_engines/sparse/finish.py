"""From the search's best candidate to the estimate: EM by belief propagation, to convergence."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nx_mmsb._engines import costs
from nx_mmsb._engines.convergence import Damping, Momentum, Progress
from nx_mmsb._engines.sparse.concentration import estimate_alpha
from nx_mmsb._engines.sparse.evidence import dirichlet_weight, free_rates, log_evidence
from nx_mmsb._engines.sparse.messages import Messages, SharedMessages
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.methods import SPARSE
from nx_mmsb._types import Array

#: Smoothed EM drives small rates to 0, from where they would take many sweeps to recover.
#: So the finish begins with this share of the ties spread evenly over the pairs. Under the exact
#: Bernoulli likelihood a rate of 1 is as sticky, so there none begins nearer to 1 than this.
BACKGROUND = 0.1
#: The evidence settles long before the estimates do, so only the best draft gets more sweeps.
DRAFT_SWEEPS = 21
#: In judging whether the momentum has overshot, α counts this much beside the rates.
ALPHA_WEIGHT = 0.1


@dataclass(frozen=True)
class Draft:
    """A fit after a few sweeps, and the state from which to change its blocks."""

    state: State
    estimate: Estimate

    @property
    def evidence(self) -> float:
        return self.estimate.evidence


def draft(start: State, alpha: Array, sweeps: int = DRAFT_SWEEPS) -> Draft:
    """A few sweeps from a start: enough to judge it. `alpha` is the first, unless α is fixed."""
    state = _prepared(start, "draft")
    spread = [
        (1 - BACKGROUND) * ties + BACKGROUND * ties.sum() * pairs / max(pairs.sum(), 1e-30)
        for ties, pairs in zip(state.ties, state.pairs, strict=True)
    ]
    state.update_rates(spread)
    _limit_rates(state, state.exact_rates, [1 - BACKGROUND] * len(spread))
    return Draft(state, _sweep(state, alpha, min(sweeps, state.settings.effort.max_iter)))


def converge(start: State, earlier: Estimate) -> Estimate:
    """Go on from a draft, whose memberships `start` has, until nothing moves."""
    state = _prepared(start, "converge")
    state.set_rates([np.minimum(rates, state.cap(j)) for j, rates in enumerate(earlier.rates)])
    later = _sweep(state, earlier.alpha, state.settings.effort.max_iter - len(earlier.trace))
    return replace(
        later,
        trace=np.concatenate([earlier.trace, later.trace]),
        support=earlier.support + later.evidence - earlier.evidence,
        rivals=earlier.rivals,
    )


def _sweep(state: State, alpha: Array, sweeps: int) -> Estimate:
    """Update the state until it converges, or `sweeps` times."""
    settings = state.settings
    if settings.alpha is not None:
        alpha = np.resize(settings.alpha, state.k)
    fits = costs.messages_fit(state.network, state.k)
    messages = Messages(state) if fits else SharedMessages(state)
    moving = settings.start.moving
    # A node with a prior of its own says nothing about the others' α.
    typical = slice(None) if settings.prior is None else ~settings.prior.any(axis=1)

    progress, momentum, damping = Progress(settings.effort.tol), Momentum(), Damping()
    trace: list[float] = []
    while True:
        tried = _parameters(state, alpha)
        messages.update_nodes(alpha, damping.next_step(state.m))
        trace.append(messages.update_rates() - state.expected_ties())
        if settings.alpha is None and state.k > 1:
            alpha = estimate_alpha(state.m[typical], messages.mixing[typical])
        state.threads.swept()
        converged = progress.has_converged(state.m[moving], np.array(state.exact_rates), alpha)
        if converged or len(trace) == sweeps:
            break
        point = momentum.next_point(tried, _parameters(state, alpha), _importance(state))
        alpha = _adopt(state, point, alpha)

    state.counts = state.m * state.network.degrees[:, None].astype(np.float32)
    estimate = _estimate(messages, alpha, np.array(trace) + state.propensity_terms(), converged)
    return replace(estimate, evidence=log_evidence(messages, alpha), free_rates=free_rates(state))


def _prepared(start: State, phase: Literal["draft", "converge"]) -> State:
    state = copy.copy(start)
    state.phase = phase
    if not state.settings.degree_correction and costs.absences_fit(state.network, state.k):
        relations = enumerate(state.network.relations)
        state.listed = frozenset(j for j, r in relations if costs.lists_absences(r))
    return state


def _parameters(state: State, alpha: Array) -> Array:
    """What the momentum carries along: the logs of every rate and of α."""
    return np.log(np.concatenate([np.ravel(state.rates), alpha]))


def _importance(state: State) -> Array:
    ties = np.ravel(state.ties)
    return np.concatenate([ties / ties.sum(), np.full(state.k, ALPHA_WEIGHT / state.k)])


def _adopt(state: State, point: Array, alpha: Array) -> Array:
    """Take whatever is learned from a vector of `_parameters`. Returns α."""
    k, values = state.k, np.exp(point)
    halfway_to_one = [(1 + rates) / 2 for rates in state.exact_rates]
    _limit_rates(state, list(values[:-k].reshape(-1, k, k)), halfway_to_one)
    return values[-k:] if state.settings.alpha is None else alpha


def _limit_rates(
    state: State, proposed: Sequence[Array], if_listed: Sequence[Array | float]
) -> None:
    """Set the learned rates, within their cap and, where absent ties are listed, another limit."""
    rates = list(state.exact_rates)
    for j, rule in enumerate(state.settings.rules):
        if rule.is_learned:
            capped = np.minimum(proposed[j], state.cap(j) * (1 - (rule.rho or 0)))
            rates[j] = np.minimum(capped, if_listed[j]) if j in state.listed else capped
    state.set_rates(rates)


def _estimate(messages: Messages, alpha: Array, trace: Array, converged: bool) -> Estimate:
    state = messages.state
    network, settings = state.network, state.settings
    rates = np.array(state.exact_rates)
    theta = None
    if settings.degree_correction:
        theta = np.empty((len(rates), 2, network.n))
        for side, values in zip(state.sides, state.theta, strict=True):
            theta[side.j, int(side.incoming) :] = values

    gamma = state.m.astype(float)
    gamma /= gamma.sum(axis=1, keepdims=True)
    if state.k > 1:
        gamma *= dirichlet_weight(gamma, messages.mixing)[:, None]
    coarse = isinstance(messages, SharedMessages)
    families = tuple(relation.family for relation in network.relations)
    return Estimate(SPARSE, gamma, alpha, rates, families, theta, trace, converged, coarse=coarse)
