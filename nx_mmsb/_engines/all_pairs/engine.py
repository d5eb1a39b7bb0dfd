"""The paper's mean-field variational EM, on its nested or its naive schedule."""

from functools import partial

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.all_pairs import dirichlet, kernels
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
        kept = n if settings.method.keeps_roles else 0
        self.phi = [np.full((len(r.present), kept, n, 2, k), 1 / k) for r in relations]

    def expect(self) -> tuple[float, Array, Array]:
        """Update every φ. Returns the complete bound, Σ φ by node, and the totals by block."""
        k, elog = self.settings.k, dirichlet.expected_log(self.gamma)

        def expect_rows(chunk: tuple[int, int, slice]) -> tuple[float, Array, Array]:
            j, replicate, rows = chunk
            codes, values = self.network.relations[j].coded_rows(replicate, rows)
            tables = log_table(self.families[j], values, self.rates[j])
            stored, spreads = self.phi[j][replicate, rows], np.ptp(tables, axis=(1, 2))
            counts, between = np.zeros_like(elog), np.zeros((2, k, k))
            room = np.zeros((2, 3, k))
            part = kernels.expect_pairs(
                rows.start, codes, values, tables, spreads, elog, stored, counts, between, room
            )
            return part, counts, between

        bound = dirichlet.expected_log_density(self.alpha + self.known, elog)  # E log p(π | α)
        bound -= dirichlet.expected_log_density(self.gamma, elog)  # E log q(π | γ)
        counts, between = np.zeros_like(elog), np.zeros((len(self.rates), 2, k, k))
        parts = self.threads.map(expect_rows, self.chunks)
        for (j, _, _), (part, roles, totals) in zip(self.chunks, parts, strict=True):
            bound += part  # E log f(R | z, B) + E log p(z | π) − E log q(z | φ)
            counts += roles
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
