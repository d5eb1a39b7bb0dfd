"""From a start to the estimate: EM by belief propagation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from nx_mmsb._engines.convergence import Damping, Momentum, Point, Progress
from nx_mmsb._engines.sparse.finish import priors
from nx_mmsb._engines.sparse.finish.evidence import complexity, log_evidence
from nx_mmsb._engines.sparse.finish.messages import Messages
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._kernels import LANES
from nx_mmsb._model import Estimate
from nx_mmsb._model.batches import NUMBERS_AT_ONCE, sample_of
from nx_mmsb._model.settings import SPARSE
from nx_mmsb._starts.memberships import smooth_alpha
from nx_mmsb._types import TINY, Array

#: A start may have rates of 0, from where they would take many sweeps to recover.
#: So the finish begins with this share of the ties spread evenly over the pairs. Under the exact
#: Bernoulli likelihood a rate of 1 is as sticky, so there none begins nearer to 1 than this.
BACKGROUND = 0.1
#: In judging whether the momentum has overshot, k other numbers count this much beside the rates.
OTHERS_WEIGHT = 0.1
#: The lists are revised after so many sweeps. From a bare partition, also before the first ones.
REVISING = 4
#: In those first sweeps, so many of the ties between two blocks are put down to chance.
DISCOUNT = 3
#: Directions in which the memberships vary less than this, relatively, say nothing about B.
LEAST_SINGULAR = 1e-3


class Finish:
    """The sweeps, which can be stopped and taken up again."""

    def __init__(
        self,
        parameters: Parameters,
        m: Array,
        earlier: Estimate | None = None,
        is_partition: bool = False,
    ) -> None:
        """An `earlier` fit has the other parameters."""
        self.parameters = parameters
        first = np.full(parameters.k, smooth_alpha(parameters.network.degrees, parameters.k))
        alpha = earlier.alpha if earlier else first
        if earlier is not None:
            parameters.adopt_pair_effects(earlier.pair_effects)
        self.messages = Messages(parameters, m)
        self.trace: list[float] = [] if earlier is None else earlier.trace.tolist()
        self._movements = np.empty((0, 6)) if earlier is None else earlier.movements
        self.converged = False
        self._guessing = REVISING if is_partition and not parameters.network.has_values else 0
        self.prior = priors.prior_for(parameters, m, alpha, earlier.effects if earlier else None)
        if parameters.network.gaps is not None:
            persistence = earlier.persistence if earlier else None
            self.prior = priors.StickyPrior(parameters, self.prior, persistence)
        self._set_prior()
        pairs = self.messages.tally()
        if earlier is not None:
            parameters.set_rates(list(earlier.rates))
            parameters.families = list(earlier.families)
        else:
            self._first_rates(m, pairs)
        self.progress = Progress(parameters.settings.effort.tol, len(self.trace))
        self.momentum, self.damping = Momentum(), Damping(parameters.network.n)

    def _first_rates(self, m: Array, pairs: list[Array]) -> None:
        parameters, network = self.parameters, self.parameters.network
        flat = (r.density if r.is_valued else 0.5 for r in network.relations)
        parameters.set_rates(list(map(np.full_like, pairs, flat)))  # Roles are then as m.
        seen = self.messages.by_relation(self.messages.sweep(0)[0], pairs)[0]
        start = parameters.settings.start  # An average of runs is blurred for good reason.
        is_sharp = start.memberships is not None or not (self._guessing or start.guess is not None)
        if is_sharp and not network.has_values:
            seen = [_deconvolved(parameters, j, m, x, pairs[j]) for j, x in enumerate(seen)]
        spread = [
            (1 - BACKGROUND) * ties + BACKGROUND * ties.sum() * among / max(among.sum(), TINY)
            for ties, among in zip(seen, pairs, strict=True)
        ]
        parameters.estimate_rates(self._discounted(spread, pairs), pairs)
        limits = (
            1 - BACKGROUND if x.visits_every_pair and x.has_exact_form else np.inf
            for x in parameters.treatments
        )
        _limit_rates(parameters, list(map(np.minimum, parameters.exact_rates, limits)))

    def run(self, sweeps: int) -> Self:
        """Go on until nothing moves, or until there have been this many `sweeps` in all."""
        sweeps = min(sweeps, self.parameters.settings.effort.max_iter)
        while len(self.trace) < sweeps and not self.converged:
            self._sweep(is_last=len(self.trace) == sweeps - 1)
            vars(self).pop("evidence", None)
        return self

    def converge(self) -> Self:
        """From now on the blocks are chosen, and probabilities stay within 1."""
        parameters, most = self.parameters, self.parameters.settings.effort.max_iter
        if len(self.trace) < most:
            before, parameters.is_draft = parameters.exact_rates, False
            parameters.set_rates([np.minimum(B, parameters.cap(j)) for j, B in enumerate(before)])
            self.converged &= np.array_equal(before, parameters.exact_rates)
        return self.run(most)

    def _set_prior(self) -> None:
        self.node_prior = self.parameters.prior(self.prior.by_node())
        self.messages.lists.set_prior(self.node_prior, self.prior.alpha)

    def _sweep(self, is_last: bool) -> None:
        parameters, prior, messages = self.parameters, self.prior, self.messages
        lists, tried = messages.lists, _parameters(parameters, prior)
        is_time = len(self.trace) % REVISING == REVISING - 1 or len(self.trace) < self._guessing
        if parameters.k > LANES and is_time:
            self.damping.forget()
            messages.revise(self.node_prior, prior.alpha)
        before = lists.m.copy()
        roles, logs, _ = messages.sweep(self.damping.steps, prior.history(lists))
        self.damping.adapt(np.subtract(lists.m, before, out=before), lists.by_node)
        if parameters.learns_pair_effects or parameters.adapts_propensities:
            m = lists.dense()
            if parameters.learns_pair_effects:
                parameters.update_pair_effects(m)
            if parameters.adapts_propensities:
                parameters.adapt_propensities(m)
            messages.set_pairs()
        ties, pairs = self.messages.by_relation(roles, messages.tally())
        parameters.estimate_rates(self._discounted(ties, pairs), pairs)
        self.trace.append(logs - parameters.expected_ties() + parameters.multiplier_terms())
        prior.update(lists)
        parameters.threads.swept()

        self.converged = self.progress.has_converged(self._point)
        if self.converged or is_last:
            prior.adopt(prior.parameters())
        else:
            result = _parameters(parameters, prior)
            point = self.momentum.next_point(tried, result, _importance(parameters, len(result)))
            _adopt(parameters, prior, point)
            if parameters.learns_pair_effects:
                messages.set_pairs()
                messages.tally()
        self._set_prior()

    def _discounted(self, ties: list[Array], pairs: list[Array]) -> list[Array]:
        """Absolute discounting of the ties between blocks, while those are only a guess.

        The ties of a misplaced node would otherwise explain themselves, and hold it there.
        """
        if len(self.trace) >= self._guessing:
            return ties
        kept = [np.maximum(seen - DISCOUNT, 0) for seen in ties]
        return [
            rest + (seen - rest).sum() * among / max(among.sum(), TINY)
            for rest, seen, among in zip(kept, ties, pairs, strict=True)
        ]

    def _point(self) -> Point:
        parameters, lists = self.parameters, self.messages.lists
        moving = np.arange(parameters.network.n)[parameters.settings.start.moving]
        moving = moving[sample_of(len(moving), NUMBERS_AT_ONCE // parameters.k)]
        spreads = lists.by_node(np.sqrt(np.maximum(lists.m * (1 - lists.m) - lists.mixing, 0)))
        noise = min(np.sqrt(seen).sum() / max(seen.sum(), 1) for seen in _information(parameters))
        by_relation = zip(parameters.treatments, parameters.exact_rates, strict=True)
        return Point(
            lists.dense(nodes=moving),
            np.array([x.deviations(rates) for x, rates in by_relation]),
            self.prior.alpha,
            np.append(_unit_effects(parameters), self.prior.watched()),
            np.array(parameters.pairs),
            spreads[moving].mean() / 2,
            (noise, (1 + lists.mixing.sum(dtype=float)) ** -0.5),
        )

    @cached_property
    def evidence(self) -> float:
        if self.parameters.network.gaps is not None:  # Only one run is made over time.
            return np.nan
        return log_evidence(self.messages) + self.prior.log_factor()

    def estimate(self, is_last: bool = False) -> Estimate:
        """The last has the evidence. The messages make room for it, so no sweep can follow."""
        parameters, prior, lists = self.parameters, self.prior, self.messages.lists
        evidence = self.evidence if is_last else np.nan
        if is_last:
            del self.messages, lists.beliefs, lists.messages, lists.links
        gamma = lists.dense(dtype=float)
        for mode in parameters.modes:
            gamma[mode.rows, mode.k :] = 0
        gamma /= gamma.sum(axis=1, keepdims=True)
        if parameters.k > 1:
            gamma *= priors.concentration(gamma, lists.gini_simpson())[:, None]
        estimate = Estimate(
            SPARSE,
            gamma,
            prior.alpha,
            np.array(parameters.exact_rates),
            tuple(parameters.families),
            parameters.propensities(),
            np.array(self.trace),
            self.converged,
            evidence=evidence,
            complexity=complexity(parameters),
            movements=np.vstack([self._movements, self.progress.movements]),
            pair_effects=parameters.pair_effects,
            second=parameters.network.second,
        )
        return prior.recorded_in(estimate, lists)


def _deconvolved(state: Parameters, j: int, m: Array, ties: Array, pairs: Array) -> Array:
    """The ties between roles: halfway from those counted to their least-squares estimate.

    Counting the ties between mixed nodes gives (M′M) B (M′M), which is far flatter than B. From
    there a faint block could be lost before B had recovered. Least squares alone amplifies noise.
    """
    theta = state.theta[[side.j == j for side in state.sides]]
    grams = ((m.T * x @ m).astype(float) for x in theta[[0, -1]])
    left, right = (np.linalg.pinv(gram, LEAST_SINGULAR) for gram in grams)
    ties = ties if len(theta) == 2 else (ties + ties.T) / 2
    counts = np.maximum(left @ ties @ right, 0) * pairs
    return (ties + counts * ties.sum() / max(counts.sum(), TINY)) / 2


def _unit_effects(state: Parameters) -> Array:
    """η for one unit of each term, as a vector."""
    if state.pair_effects is None:
        return np.empty(0)
    return (state.pair_effects * _units(state)).ravel()


def _units(state: Parameters) -> Array:
    return np.array([relation.regression.units for relation in state.network.relations])


def _parameters(state: Parameters, prior: priors.SharedPrior) -> Array:
    """What the momentum carries along: every rate, η, and the prior's parameters."""
    rates = [x.coordinates(B) for x, B in zip(state.treatments, state.rates, strict=True)]
    return np.concatenate([np.ravel(rates), _unit_effects(state), prior.parameters()])


def _information(state: Parameters) -> list[Array]:
    return [x.information(state.ties[j], state.pairs[j]) for j, x in enumerate(state.treatments)]


def _importance(state: Parameters, size: int) -> Array:
    ties = np.ravel(_information(state))
    return np.concatenate([ties / ties.sum(), np.full(size - len(ties), OTHERS_WEIGHT / state.k)])


def _adopt(state: Parameters, prior: priors.SharedPrior, point: Array) -> None:
    """Take whatever is learned from a vector of `_parameters`."""
    sizes = np.cumsum([np.size(state.rates), len(_unit_effects(state))])
    rates, effects, rest = np.split(point, sizes)
    if len(effects):
        state.adopt_pair_effects(effects.reshape(len(state.rates), -1) / _units(state))
    given = zip(state.treatments, rates.reshape(-1, state.k, state.k), state.rates, strict=True)
    _limit_rates(state, [x.rates_at(coordinates, now) for x, coordinates, now in given])
    prior.adopt(rest)


def _limit_rates(state: Parameters, proposed: Sequence[Array]) -> None:
    """Set the learned rates, within their cap."""
    rates = list(state.exact_rates)
    for j, rule in enumerate(state.settings.rules):
        if rule.is_learned:
            rates[j] = np.minimum(proposed[j], state.cap(j))
    state.set_rates(rates)
