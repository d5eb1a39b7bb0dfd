"""The paper's mean-field variational EM, on its nested or its naive schedule."""

from functools import partial

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.all_pairs import dirichlet, roles
from nx_mmsb._engines.all_pairs.start import first_memberships
from nx_mmsb._engines.convergence import Point, Progress
from nx_mmsb._engines.treatment import Treatment
from nx_mmsb._model.batches import batches
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters import blocks
from nx_mmsb._model.parameters.families import Bernoulli, Normal, log_table
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

FIRST_ALPHA = 0.1


def fit_all_pairs(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    moving = settings.start.moving
    m, support = first_memberships(network, settings, threads, rng)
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
    rates, families = np.array(em.rates), tuple(em.families)
    return Estimate(
        settings.method,
        em.gamma,
        em.alpha,
        rates,
        families,
        None,
        np.array(trace),
        converged,
        evidence=trace[-1],
        support=support,
        movements=progress.movements,
    )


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
        k, elog = self.settings.k, dirichlet.expected_log(self.gamma)

        def expect_rows(chunk: int) -> tuple[float, Array, Array]:
            j, replicate, rows = self.chunks[chunk]
            codes, values = self.network.relations[j].coded_rows(replicate, rows)
            p, q = np.nonzero(codes >= 0)
            p, codes = p + rows.start, codes[p, q]
            tables = log_table(self.families[j], values, self.rates[j])
            pairs = roles.Pairs(elog.T.take(p, axis=1), elog.T.take(q, axis=1), tables, codes)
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

        bound = dirichlet.expected_log_density(self.alpha + self.known, elog)  # E log p(π | α)
        bound -= dirichlet.expected_log_density(self.gamma, elog)  # E log q(π | γ)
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
            elog = dirichlet.expected_log(self.gamma)
            self.alpha = dirichlet.newton_step(self.alpha, self.known, elog)
            self.gamma = self.alpha + self.known + counts
        for j, totals in enumerate(between):
            directed = self.network.relations[j].directed
            self._update_relation(j, *(totals if directed else totals + totals.swapaxes(1, 2)))

    def _update_relation(self, j: int, ties: Array, pairs: Array) -> None:
        relation, rule = self.network.relations[j], self.settings.rules[j]
        if rule.B is not None and rule.rho is None and isinstance(relation.family, Bernoulli):
            rates = blocks.most_likely_scale(ties, pairs, rule.B) * rule.B
        else:
            # A trace of the overall mean gives a pair of empty blocks a valid parameter.
            seen = ties + 1e-12 * relation.density
            cap = Treatment(relation, rule, corrected=False).cap
            rates = blocks.estimate_rates(seen, pairs + 1e-12, rule, cap)
        self.rates[j] = rates if relation.directed else (rates + rates.T) / 2
        if isinstance(relation.family, Normal) and self.settings.start.frozen is None:
            self.families[j] = blocks.normal_given(relation, ties, pairs, rates)
