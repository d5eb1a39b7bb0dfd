"""The paper's mean-field variational EM, on its nested or its naive schedule.

The E step finds the distributions φ of the sender's and the receiver's role in each pair.
With L_gh = log f(R(p, q) | B_gh), its two updates are

    φ→_g ∝ exp(E log π_pg + Σ_h L_gh φ←_h),    φ←_h ∝ exp(E log π_qh + Σ_g φ→_g L_gh).

In `Pairs`, an array has a row for each block and a column for each pair.
"""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from nx_mmsb._compute.costs import DRAFT_SWEEPS, suits_sparse
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.convergence import Point, Progress
from nx_mmsb._engines.sparse.engine import fit_sparse
from nx_mmsb._engines.sparse.starts import Starter
from nx_mmsb._model import SPARSE, Network, Settings, modes
from nx_mmsb._model.batches import batches
from nx_mmsb._model.estimate import MOST_ALPHA, Estimate
from nx_mmsb._model.parameters import blocks
from nx_mmsb._model.settings import Effort
from nx_mmsb._model.treatment import Treatment
from nx_mmsb._starts.memberships import FIRST_ALPHA, soften
from nx_mmsb._types import Array

Phi = tuple[Array, Array]  # φ→ and φ←.

INNER_STEPS = 100
INNER_TOLERANCE = 1e-6
#: If a table's entries differ by less than this, the inner loop has a single fixed point.
WEAK_COUPLING = 2.0
LEAST_ALPHA = 1e-6
#: Mean field hardly moves a node, so a given start spreads little of a membership over the blocks.
GIVEN_SOFTENING = 1e-3


def fit_all_pairs(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    moving = settings.start.moving
    m, factor = first_memberships(network, settings, threads, rng)
    em = MeanField(network, settings, threads, m)
    progress = Progress(settings.effort.tol)
    trace: list[float] = []
    converged = False
    while len(trace) < settings.effort.max_iter and not converged:
        bound, counts, between = em.expect()
        if trace and bound < trace[-1]:
            # The nested schedule forgets φ, and may find a worse one again: refuse that sweep.
            # The next would be the same, so the estimates can move no more.
            converged = True
            break
        trace.append(bound)
        em.maximise(counts, between)
        threads.swept()
        m = em.gamma[moving] / em.gamma[moving].sum(axis=1, keepdims=True)
        converged = progress.has_converged(partial(Point, m, np.array(em.rates), em.alpha))
    parameters = em.gamma, em.alpha, np.array(em.rates), tuple(em.families)
    fit = Estimate(settings.method, *parameters, None, np.array(trace), converged)
    return replace(fit, evidence=trace[-1], log_bayes_factor=factor, movements=progress.movements)


class MeanField:
    """γ, α and the rates, and for the naive schedule every pair's φ."""

    def __init__(self, network: Network, settings: Settings, threads: Threads, m: Array) -> None:
        n, k, relations = network.n, settings.k, network.relations
        self.network, self.settings, self.threads = network, settings, threads
        self.known = np.zeros((1, k)) if settings.prior is None else settings.prior
        self.alpha = np.full(k, FIRST_ALPHA) if settings.alpha is None else settings.alpha
        roles_each = 2 * sum(relation.observed_pairs for relation in relations) / n
        self.gamma = self.alpha + self.known + roles_each * m
        self.families = [relation.family for relation in relations]
        self.rates = [np.zeros((k, k)) for _ in relations]
        for j, relation in enumerate(relations):
            self._update_relation(j, *relation.block_totals(m))

        self.chunks = [
            (j, replicate, rows)
            for j, relation in enumerate(relations)
            for replicate in range(len(relation.present))
            for rows in batches(n, n * k * (k + 8))
        ]
        self.phi: dict[int, Array] = {}  # By chunk, the φ← from which the next update begins.

    def expect(self) -> tuple[float, Array, Array]:
        """Update every φ. Returns the complete bound, Σ φ by node, and the totals by block."""
        k, elog = self.settings.k, expected_log(self.gamma)

        def expect_rows(chunk: int) -> tuple[float, Array, Array]:
            j, replicate, rows = self.chunks[chunk]
            codes, values = self.network.relations[j].coded_rows(replicate, rows)
            p, q = np.nonzero(codes >= 0)
            p, codes = p + rows.start, codes[p, q]
            tables = self.families[j].log_table(values, self.rates[j])
            pairs = Pairs(elog.T.take(p, axis=1), elog.T.take(q, axis=1), tables, codes)
            if self.settings.method.keeps_roles:
                phi, bounds = pairs.update(self.phi.get(chunk, pairs.flat()))
                self.phi[chunk] = phi[1]
            else:
                phi, bounds = pairs.maximise()
            by_block = (
                np.bincount(p, x, len(elog)) + np.bincount(q, y, len(elog))
                for x, y in zip(*phi, strict=True)
            )
            between = np.array([phi[0] * values[codes], phi[0]]) @ phi[1].T
            return bounds.sum(), np.column_stack([*by_block]), between

        bound = expected_log_density(self.alpha + self.known, elog)  # E log p(π | α)
        bound -= expected_log_density(self.gamma, elog)  # E log q(π | γ)
        counts, between = np.zeros_like(elog), np.zeros((len(self.rates), 2, k, k))
        parts = self.threads.map(expect_rows, range(len(self.chunks)))
        for (j, _, _), (part, by_node, totals) in zip(self.chunks, parts, strict=True):
            bound += part  # E log f(R | z, B) + E log p(z | π) − E log q(z | φ)
            counts += by_node
            between[j] += totals
        return bound, counts, between

    def maximise(self, counts: Array, between: Array) -> None:
        """Update γ, α, and each relation's B and ρ."""
        if (frozen := self.settings.start.frozen) is not None:
            counts[frozen] = (self.gamma - self.alpha - self.known)[frozen]
        self.gamma = self.alpha + self.known + counts
        if self.settings.alpha is None:
            elog = expected_log(self.gamma)
            self.alpha = newton_step(self.alpha, self.known, elog)
            self.gamma = self.alpha + self.known + counts
        for j, totals in enumerate(between):
            directed = self.network.relations[j].directed
            self._update_relation(j, *(totals if directed else totals + totals.swapaxes(1, 2)))

    def _update_relation(self, j: int, ties: Array, pairs: Array) -> None:
        relation, rule = self.network.relations[j], self.settings.rules[j]
        if rule.B is not None and rule.rho is None and relation.family.is_binary:
            rates = blocks.most_likely_scale(ties, pairs, rule.B) * rule.B
        else:
            # A trace of the overall mean gives a pair of empty blocks a valid parameter.
            seen = ties + 1e-12 * relation.density
            cap = Treatment(relation, rule, corrected=False).cap
            rates = blocks.estimate_rates(seen, pairs + 1e-12, rule, cap)
        self.rates[j] = rates if relation.directed else (rates + rates.T) / 2
        if self.settings.start.frozen is None:
            self.families[j] = relation.family.refitted(relation, ties, pairs, rates)


class Pairs:
    """Some pairs: E log π of their senders and receivers, and which of the `tables` is their L."""

    def __init__(self, senders: Array, receivers: Array, tables: Array, codes: Array) -> None:
        self.senders, self.receivers, self.tables, self.codes = senders, receivers, tables, codes
        # Most pairs have no tie, and so share a table.
        usual = np.bincount(codes, minlength=1).argmax()
        self.shared = tables[usual] if len(tables) else np.zeros(tables.shape[1:])
        self.others = np.flatnonzero(codes != usual)
        self.own = tables.transpose(1, 2, 0).take(codes[self.others], axis=2)

    def __getitem__(self, which: Array) -> Self:
        ends = self.senders.take(which, axis=1), self.receivers.take(which, axis=1)
        return type(self)(*ends, self.tables, self.codes[which])

    def flat(self) -> Array:
        return np.full(self.senders.shape, 1 / len(self.senders))

    def update(self, receiving: Array) -> tuple[Phi, Array]:
        """Update φ→ and then φ←, as the naive schedule does. Also returns each pair's bound:

        Σ φ→ (E log π_p − log φ→) + Σ φ← (E log π_q − log φ←) + Σ φ→ L φ←,

        which after these two updates is the logs of their normalisers less the first Σ φ→ L φ←.
        """
        pull = self._times(self.shared, "ghi,hi->gi", receiving)
        sending, first = _softmax(self.senders + pull)
        push = self._times(self.shared.T, "ghi,gi->hi", sending)
        receiving, second = _softmax(self.receivers + push)
        return (sending, receiving), first + second - np.einsum("gi,gi->i", sending, pull)

    def converge(self, receiving: Array) -> tuple[Phi, Array]:
        """The nested schedule's inner loop. Pairs whose φ has settled drop out of it."""
        (sending, receiving), bounds = self.update(receiving)
        pairs, moving, before = self, np.arange(len(bounds)), receiving
        for step in range(1, INNER_STEPS):
            phi, found = pairs.update(before)
            still = np.flatnonzero(np.abs(phi[1] - before).sum(axis=0) >= INNER_TOLERANCE)
            before = phi[1]
            if len(still) <= len(moving) / 2 or step == INNER_STEPS - 1:
                sending[:, moving], receiving[:, moving], bounds[moving] = *phi, found
                if not len(still):
                    break
                pairs, moving, before = pairs[still], moving[still], before.take(still, axis=1)
        return (sending, receiving), bounds

    def maximise(self) -> tuple[Phi, Array]:
        """Converge from φ = 1/k. Then restart from each plausible role of the receiver."""
        (sending, receiving), bounds = self.converge(self.flat())
        k = len(sending)
        coupled = np.flatnonzero(np.ptp(self.tables, axis=(1, 2))[self.codes] > WEAK_COUPLING)
        some, L = self[coupled], self.tables.transpose(1, 2, 0).take(self.codes[coupled], axis=2)
        corners = (some.senders[:, None] + L).max(axis=0) + some.receivers
        is_plausible = corners + 2 * np.log(k) >= bounds[coupled]
        h, i = np.nonzero(is_plausible & (receiving[:, coupled] <= 0.9))
        phi, found = some[i].converge(np.eye(k).take(h, axis=1))
        np.maximum.at(bounds, coupled[i], found)
        won = found == bounds[coupled[i]]
        sending[:, coupled[i[won]]], receiving[:, coupled[i[won]]] = phi[0][:, won], phi[1][:, won]
        return (sending, receiving), bounds

    def _times(self, shared: Array, subscripts: str, phi: Array) -> Array:
        product = shared @ phi
        product[:, self.others] = np.einsum(subscripts, self.own, phi.take(self.others, axis=1))
        return product


def _softmax(scores: Array) -> tuple[Array, Array]:
    """In place, and the log of each column's normaliser. The floor keeps exp from underflowing."""
    top = scores.max(axis=0)
    scores -= top
    np.exp(np.maximum(scores, -100, out=scores), out=scores)
    total = scores.sum(axis=0)
    scores *= 1 / total
    return scores, top + np.log(total)


def expected_log(gamma: Array) -> Array:
    """E log π under Dirichlet(γ), row by row."""
    return digamma(gamma) - digamma(gamma.sum(axis=1, keepdims=True))


def expected_log_density(parameters: Array, elog: Array) -> float:
    """Σ_p E log Dirichlet(π_p | parameters_p); one row of parameters may serve every node."""
    normaliser = gammaln(parameters.sum(axis=1)) - gammaln(parameters).sum(axis=1)
    return float(len(elog) * normaliser.mean() + ((parameters - 1) * elog).sum())


def newton_step(alpha: Array, known: Array, elog: Array) -> Array:
    """An α with a higher bound, where node p's prior is Dirichlet(α + known[p]).

    The Hessian is z 11′ − diag(d), the negative of the one printed in the paper, and inverts in
    linear time. The step is halved until it keeps α in range and raises the bound.
    """
    if len(alpha) == 1:
        return alpha
    prior = alpha + known
    gradient = elog.mean(axis=0) - expected_log(prior).mean(axis=0)
    d, z = polygamma(1, prior).mean(axis=0), polygamma(1, prior.sum(axis=1)).mean()
    step = (gradient + (gradient / d).sum() / max(1 / z - (1 / d).sum(), 1e-12)) / d
    before = expected_log_density(prior, elog)
    for _ in range(30):
        trial = alpha + step
        allowed = trial.min() >= LEAST_ALPHA and trial.mean() <= MOST_ALPHA
        if allowed and expected_log_density(trial + known, elog) >= before:
            return trial
        step /= 2
    return alpha


def first_memberships(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> tuple[Array, float]:
    """The user's start, or else the sparse engine's: its fit, or if that is too large its start.

    Also returns that fit's log Bayes factor against one block, or NaN.
    """
    start, effort = settings.start, Effort(search=settings.effort.search, max_iter=DRAFT_SWEEPS)
    own = modes.modes_of(None, settings.k)
    if start.memberships is not None and (network.has_values or start.frozen is None):
        return soften(start.memberships, own, GIVEN_SOFTENING), np.nan
    plain = replace(settings, method=SPARSE, degree_correction=False, effort=effort)
    if not suits_sparse(network):
        return next(Starter(network, threads, rng).beginnings(plain)).astype(float), np.nan
    draft = fit_sparse(network, plain, threads, rng)
    return draft.memberships, draft.log_bayes_factor
