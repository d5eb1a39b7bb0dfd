"""From the search's best candidate to the estimate: EM by belief propagation, to convergence."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nx_mmsb._engines import costs
from nx_mmsb._engines.convergence import Damping, Momentum, Progress
from nx_mmsb._engines.sparse.evidence import dirichlet_weight, free_rates, log_evidence
from nx_mmsb._engines.sparse.histories import StickyPrior
from nx_mmsb._engines.sparse.messages import Messages, SharedMessages
from nx_mmsb._engines.sparse.priors import SharedPrior, prior_for
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._model import modes
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.methods import SPARSE
from nx_mmsb._types import Array

#: Smoothed EM drives small rates to 0, from where they would take many sweeps to recover.
#: So the finish begins with this share of the ties spread evenly over the pairs. Under the exact
#: Bernoulli likelihood a rate of 1 is as sticky, so there none begins nearer to 1 than this.
BACKGROUND = 0.1
#: The evidence settles long before the estimates do, so only the best draft gets more sweeps.
DRAFT_SWEEPS = 21
#: In judging whether the momentum has overshot, k other numbers count this much beside the rates.
OTHERS_WEIGHT = 0.1
#: A costly draft is judged after each of these sweeps, and dropped if so many times the gain
#: between them would still leave it behind.
CHECKS, OPTIMISM = (4, 8), 4


class Finish:
    """The sweeps, which can be stopped and taken up again."""

    def __init__(self, state: State, alpha: Array, earlier: Estimate | None = None) -> None:
        self.state = state
        self.prior = prior_for(state, alpha, earlier.effects if earlier else None)
        if state.network.gaps is not None:
            self.prior = StickyPrior(state, alpha, earlier.persistence if earlier else None)
        fits = costs.messages_fit(state.network, state.k)
        self.messages = Messages(state) if fits else SharedMessages(state)
        self.progress = Progress(state.settings.effort.tol)
        self.momentum = Momentum()
        self.damping = Damping()
        self.trace: list[float] = []
        self.converged = False

    def run(self, sweeps: int) -> Estimate:
        """Go on until nothing moves, or until there have been this many `sweeps` in all."""
        while len(self.trace) < sweeps and not self.converged:
            self._sweep(is_last=len(self.trace) == sweeps - 1)
        state, prior = self.state, self.prior
        state.counts = state.m * state.network.degrees[:, None].astype(np.float32)
        estimate = _estimate(self.messages, prior.alpha, np.array(self.trace), self.converged)
        estimate = replace(prior.recorded_in(estimate), movements=self.progress.movements)
        # Only one run is made over time, so it needs no evidence.
        if state.network.gaps is not None:
            return estimate
        evidence = log_evidence(self.messages, prior.by_node()) + prior.log_factor()
        return replace(estimate, evidence=evidence, free_rates=free_rates(state))

    def _sweep(self, is_last: bool) -> None:
        state, prior, messages = self.state, self.prior, self.messages
        tried = _parameters(state, prior)
        messages.update_nodes(
            prior.by_node(), self.damping.next_step(state.m), history=prior.history()
        )
        self.trace.append(
            messages.update_rates() - state.expected_ties() + state.multiplier_terms()
        )
        prior.update(state.m, messages.mixing)
        state.threads.swept()
        rates = np.array(state.exact_rates)
        others = np.append(_unit_effects(state), prior.watched())
        moving = state.settings.start.moving
        self.converged = self.progress.has_converged(
            lambda: state.m[moving], rates, prior.alpha, others
        )
        if self.converged or is_last:
            prior.adopt(prior.parameters())
        else:
            result = _parameters(state, prior)
            _adopt(
                state,
                prior,
                self.momentum.next_point(tried, result, _importance(state, len(result))),
            )


@dataclass
class Draft:
    """A fit after a few sweeps, and the state from which to change its blocks."""

    state: State
    estimate: Estimate
    finish: Finish | None  # Its messages take much memory, so only the best draft keeps it.

    @property
    def evidence(self) -> float:
        return self.estimate.evidence

    def converged(self) -> Estimate:
        """The estimate after all the sweeps, if the finish can simply go on."""
        state, finish = self.state, self.finish
        if finish is None or len(finish.trace) >= state.settings.effort.max_iter:
            return self.estimate
        state.phase = "converge"
        capped = [np.minimum(rates, state.cap(j)) for j, rates in enumerate(state.exact_rates)]
        if not np.array_equal(capped, state.exact_rates):
            state.set_rates(capped)
            finish.converged = False
        return self.estimate if finish.converged else finish.run(state.settings.effort.max_iter)


def draft(
    start: State, alpha: Array, sweeps: int = DRAFT_SWEEPS, to_beat: float = -np.inf
) -> Draft:
    """A few sweeps from a start: enough to judge it. `alpha` is the first, unless α is fixed.

    A costly draft ends early, with an evidence of −∞, once it cannot reach that `to_beat`.
    """
    state = _prepared(start, "draft")
    spread = [
        (1 - BACKGROUND) * ties + BACKGROUND * ties.sum() * pairs / max(pairs.sum(), 1e-30)
        for ties, pairs in zip(state.ties, state.pairs, strict=True)
    ]
    state.update_rates(spread)
    _limit_rates(state, state.exact_rates, [1 - BACKGROUND] * len(spread))
    finish, sweeps = Finish(state, alpha), min(sweeps, state.settings.effort.max_iter)
    if to_beat > -np.inf and costs.is_costly(state.network, state.k) and sweeps > CHECKS[1]:
        before, now = finish.run(CHECKS[0]).evidence, finish.run(CHECKS[1])
        if now.evidence + OPTIMISM * abs(now.evidence - before) < to_beat:
            return Draft(state, replace(now, evidence=-np.inf), None)
    return Draft(state, finish.run(sweeps), finish)


def converge(start: State, earlier: Estimate) -> Estimate:
    """Go on from a draft, whose memberships `start` has, until nothing moves."""
    state = _prepared(start, "converge")
    state.adopt_pair_effects(earlier.pair_effects)
    state.set_rates([np.minimum(rates, state.cap(j)) for j, rates in enumerate(earlier.rates)])
    sweeps = state.settings.effort.max_iter - len(earlier.trace)
    return continued(earlier, Finish(state, earlier.alpha, earlier).run(sweeps))


def continued(earlier: Estimate, later: Estimate) -> Estimate:
    """The later estimate, with the record of both."""
    return replace(
        later,
        trace=np.concatenate([earlier.trace, later.trace]),
        movements=np.vstack(
            [earlier.movements, later.movements + len(earlier.trace) * np.eye(6)[0]]
        ),
        support=earlier.support + later.evidence - earlier.evidence,
        rivals=earlier.rivals,
    )


def _prepared(start: State, phase: Literal["draft", "converge"]) -> State:
    state = copy.copy(start)
    state.phase = phase
    if not state.settings.degree_correction and costs.absences_fit(state.network, state.k):
        relations = enumerate(state.network.relations)
        state.listed = frozenset(j for j, r in relations if costs.lists_absences(r))
    return state


def _unit_effects(state: State) -> Array:
    """γ for one unit of each term, as a vector."""
    if state.pair_effects is None:
        return np.empty(0)
    return (state.pair_effects * _units(state)).ravel()


def _units(state: State) -> Array:
    return np.array([relation.regression.units for relation in state.network.relations])


def _parameters(state: State, prior: SharedPrior) -> Array:
    """What the momentum carries along: the log of every rate, γ, and the prior's parameters."""
    logs = np.log(np.ravel(state.rates), dtype=float)
    return np.concatenate([logs, _unit_effects(state), prior.parameters()])


def _importance(state: State, size: int) -> Array:
    ties = np.ravel(state.ties)
    return np.concatenate([ties / ties.sum(), np.full(size - len(ties), OTHERS_WEIGHT / state.k)])


def _adopt(state: State, prior: SharedPrior, point: Array) -> None:
    """Take whatever is learned from a vector of `_parameters`."""
    sizes = np.cumsum([np.size(state.rates), len(_unit_effects(state))])
    logs, effects, rest = np.split(point, sizes)
    if len(effects):
        state.adopt_pair_effects(effects.reshape(len(state.rates), -1) / _units(state))
    halfway_to_one = [(1 + rates) / 2 for rates in state.exact_rates]
    _limit_rates(state, list(np.exp(logs).reshape(-1, state.k, state.k)), halfway_to_one)
    prior.adopt(rest)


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
            theta[side.j, int(side.incoming) :] = state.own_part(side, values)
        if network.second is not None:  # A node acts on one side only, and is 1 on the other.
            theta[:] = theta.prod(axis=1, keepdims=True)

    gamma = modes.joined(state.modes, [mode.of(state.m) for mode in state.modes]).astype(float)
    gamma /= gamma.sum(axis=1, keepdims=True)
    if state.k > 1:
        gamma *= dirichlet_weight(gamma, messages.mixing)[:, None]
    coarse = isinstance(messages, SharedMessages)
    families = tuple(relation.family for relation in network.relations)
    estimate = Estimate(SPARSE, gamma, alpha, rates, families, theta, trace, converged)
    return replace(estimate, coarse=coarse, pair_effects=state.pair_effects, second=network.second)
