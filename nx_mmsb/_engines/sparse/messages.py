"""Belief propagation: each end of a link tells the other its membership without that link.

So no link confirms its own guess. A link is a tie or, in a relation whose pairs are all listed,
an absent tie. Its weight is the tie's value: below 1 it is a fraction of a link, and above 1
that many copies, of which a message leaves out one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import xlog1py

from nx_mmsb._compute.machine import TIE_OVERHEAD
from nx_mmsb._compute.sides import chunk_size, single_precision
from nx_mmsb._compute.threads import Threads, even_chunks, row_chunks
from nx_mmsb._engines import costs
from nx_mmsb._engines.sparse import smoothed
from nx_mmsb._engines.sparse.kernels import histories, shares
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._types import Array

#: An absent tie between blocks that are fully tied stays this likely.
LEAST_ABSENCE = 1e-4
#: Links in one matrix product, times k: few enough to stay in the processor's cache.
BATCH = 100_000
#: Fewer batches than this are over before other threads could help.
WORTH_THREADS = 4 * BATCH
#: In the unit of `chunk_size`, a link is like this many ties, and a node like this many links.
LINK_WORK, NODE_WORK = 4, 10


@dataclass(frozen=True)
class Run:
    """Consecutive links of one relation that are all ties, or all absent ties."""

    j: int
    tied: bool
    links: slice


class Messages:
    """The posterior of every node, and the messages from both ends of every link."""

    sent: Array  # (2, links, k): the sender's and the receiver's membership without the link.
    heard: Array  # (2, links, k): the link's likelihood, were that end wholly in each block.

    def __init__(self, state: State) -> None:
        self.state, (n, k) = state, state.m.shape
        self.runs: list[Run] = []
        pairs, weights, first = [], [], 0
        for j, relation in enumerate(state.network.relations):
            kinds = {True: (relation.ties[:2], relation.values)}
            if j in state.listed:
                kinds[False] = relation.absences()
            for tied, (ends, values) in kinds.items():
                for part in even_chunks(len(values), BATCH / k):
                    self.runs.append(Run(j, tied, slice(first + part.start, first + part.stop)))
                pairs.append(ends)
                weights.append(values)
                first += len(values)
        self.nodes, self.weights = np.hstack(pairs), single_precision(np.concatenate(weights))

        self.threads = state.threads if len(self.weights) * k > WORTH_THREADS else Threads()

        entries = (self.nodes.ravel(), np.arange(self.nodes.size, dtype=np.int32))
        by_node = sparse.csr_array((np.tile(self.weights, 2), entries), shape=(n, self.nodes.size))
        indptr = by_node.indptr.astype(np.int64)
        self.links = indptr, self._allocate(by_node.indices).astype(np.uint32), by_node.data

        order = np.argsort(-np.diff(indptr), kind="stable")
        if state.settings.start.frozen is not None:
            order = order[~state.settings.start.frozen[order]]
        work = (
            np.cumsum([0, *(np.diff(indptr)[order] + NODE_WORK)])
            * float(k + TIE_OVERHEAD)
            * LINK_WORK
        )
        self.chunks = [order[rows] for rows in row_chunks(work, chunk_size(work[-1]))]
        if state.network.gaps is not None:  # Then a chunk has the first row of each of some nodes.
            starts = np.append(np.flatnonzero(state.network.gaps == 0), n)
            work = (indptr[starts] + NODE_WORK * starts) * float(k + TIE_OVERHEAD) * LINK_WORK
            runs = row_chunks(work, chunk_size(work[-1]))
            self.chunks = [starts[nodes.start : nodes.stop + 1] for nodes in runs]
        self.centres = np.zeros_like(state.m)
        self.mixing = np.zeros_like(state.m)  # E t (1 − t) for each share t.

    def update_nodes(
        self,
        alpha: Array,
        step: float,
        integrals: Array | None = None,
        history: tuple[Array, Array] | None = None,
    ) -> None:
        """The E step: move each membership and message a `step` of the way to its new value."""
        state, k = self.state, self.state.k
        exposure, m = np.empty_like(state.m), state.m.copy()
        state.expose(exposure.__setitem__)
        if k == 1:
            return
        self._hear()
        posterior = m, self.centres, self.mixing, m[:0] if integrals is None else integrals
        given = self.links, self.heard.reshape(-1, k), self.sent.reshape(-1, k), state.prior(alpha)

        def update(nodes: Array) -> None:
            if history is None:
                shares.update_nodes(nodes, *given, exposure, step, posterior)
            else:
                histories.update_histories(nodes, *given, exposure, step, posterior, history)

        state.threads.each(update, self.chunks)
        state.m = m

    def update_rates(self) -> float:
        """The M step for B. Returns Σ log p(link | all other links), under the B before it."""
        state = self.state
        ties, pairs = np.zeros((2, len(state.rates), state.k, state.k))
        total = 0.0
        for j, tied, roles, logs in self._roles():
            ends = state.network.relations[j].ends
            ties[j] += ends * tied * roles
            pairs[j] += ends * roles
            total += logs
        state.update_pair_effects()
        state.update_rates(list(ties), {j: pairs[j] for j in state.listed})
        return total

    def link_evidence(self) -> float:
        """The links' part of the Bethe approximation: each as its two ends see it, less once."""
        state = self.state
        self._hear()

        def logs(run: Run) -> float:
            nodes, (sent, heard) = self.nodes[:, run.links], self._messages_of(run)
            chances = np.einsum("eg,eg->e", sent, heard[0])
            terms = np.log(np.einsum("seg,seg->se", state.m[nodes], heard)).sum(axis=0)
            terms -= np.log(chances)
            relation = state.network.relations[run.j]
            if run.j not in state.listed and costs.lists_absences(relation):
                # Put this fit on the scale of those that do visit the absent ties.
                ends = [s for s, side in enumerate(state.sides) if side.j == run.j]
                theta = state.theta[ends[0], nodes[0]] * state.theta[ends[-1], nodes[1]]
                terms += bernoulli_gain(theta * chances)
            return float((self.weights[run.links] * terms).sum(dtype=float))

        return sum(self.threads.map(logs, self.runs))

    def _allocate(self, ends: Array) -> Array:
        """Make room for the messages. Returns the row of `heard` that each of `ends` reads."""
        self.sent = self.state.m[self.nodes]
        self.heard = np.empty_like(self.sent)
        return ends

    def _table(self, run: Run) -> Array:
        """The likelihood of the run's links, for each pair of roles."""
        rates = self.state.rates[run.j]
        return rates if run.tied else np.maximum(1 - rates, np.float32(LEAST_ABSENCE))

    def _hear(self) -> None:
        def hear(run: Run) -> None:
            table, (senders, receivers) = self._table(run), self.sent[:, run.links]
            np.matmul(receivers, table.T, out=self.heard[0, run.links])
            np.matmul(senders, table, out=self.heard[1, run.links])

        self.threads.each(hear, self.runs)

    def _messages_of(self, run: Run) -> tuple[Array, Array]:
        """What the run's senders send, and what both ends hear."""
        return self.sent[0, run.links], self.heard[:, run.links]

    def _roles(self) -> Iterator[tuple[int, bool, Array, float]]:
        """For some links at a time: j, `tied`, Σ φ_gh, and the sum of their log-likelihoods."""

        def count(run: Run) -> tuple[int, bool, Array, float]:
            table, (senders, receivers) = self._table(run), self.sent[:, run.links]
            chances = np.einsum("eh,eh->e", senders @ table, receivers)
            weights = self.weights[run.links]
            roles = table * (senders.T @ (receivers * (weights / chances)[:, None]))
            return run.j, run.tied, roles, float((weights * np.log(chances)).sum(dtype=float))

        return self.threads.map(count, self.runs)


class SharedMessages(Messages):
    """Where messages would cost too much, a node tells all its neighbours its whole membership.

    That needs O(k) a tie and no memory for it. But a tie then hears its own echo, so nodes with
    few ties are too sure of themselves. `heard` has a row for each end, relation and node.
    """

    def _allocate(self, ends: Array) -> Array:
        n, k = self.state.m.shape
        self.sent = np.empty((0, k), np.float32)
        self.heard = np.empty((2, len(self.state.rates), n, k), np.float32)
        rows = self.nodes[::-1].astype(np.uint32)
        for run in self.runs:
            rows[:, run.links] += run.j * n
        rows[1] += len(self.state.rates) * n
        return rows.ravel()[ends]

    def _hear(self) -> None:
        for j, rates in enumerate(self.state.rates):
            np.matmul(self.state.m, rates.T, out=self.heard[0, j])
            np.matmul(self.state.m, rates, out=self.heard[1, j])

    def _messages_of(self, run: Run) -> tuple[Array, Array]:
        senders, receivers = self.nodes[:, run.links]
        heard = self.heard[0, run.j, receivers], self.heard[1, run.j, senders]
        return self.state.m[senders], np.array(heard)

    def _roles(self) -> Iterator[tuple[int, bool, Array, float]]:
        state = self.state
        for side in (side for side in state.sides if not side.incoming):
            values, tie_ratios = side.ties.data, smoothed.tie_ratios(state, side)
            partners = side.ties.times(state.m, state.threads, tie_ratios)
            roles = state.rates[side.j] * (state.m.T @ partners)
            logs = float((values * np.log(values / tie_ratios)).sum(dtype=float))
            yield side.j, True, roles / side.relation.ends, logs / side.relation.ends


def bernoulli_gain(means: Array) -> Array:
    """How much likelier a Bernoulli finds pairs of this mean than a Poisson does, for each tie.

    A pair's expected gain in log-likelihood is μ + (1 − μ) log(1 − μ), and it has μ ties.
    """
    means = np.clip(means, 1e-6, 1)
    return 1 + xlog1py(1 - means, -means) / means
