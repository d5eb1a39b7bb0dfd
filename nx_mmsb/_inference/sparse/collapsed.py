"""Collapsed variational EM: O(k²) a tie and 2k numbers for each. The accurate finish.

A tie's roles are inferred from what the *other* ties say about its two nodes, so that no tie
confirms its own guess.
"""

from functools import partial

import numpy as np
from scipy import sparse

from nx_mmsb._inference.runtime import even_chunks
from nx_mmsb._inference.sparse.kernels import roles as kernels
from nx_mmsb._inference.sparse.sides import Rows, chunk_size, single_precision
from nx_mmsb._inference.sparse.state import State
from nx_mmsb._types import Array

#: All ties move at once; a full step can leave two neighbours swapping roles for ever.
#: The step starts here, and shrinks whenever the objective zigzags.
STEP = 0.65


class Roles:
    """The φ of both ends of every tie.

    A value below 1 is a fraction of a tie, and a count above 1 is that many copies of one.
    """

    def __init__(self, state: State) -> None:
        relations, k = state.network.relations, state.k
        values = single_precision(np.concatenate([relation.values for relation in relations]))
        self.state, self.values = state, values
        self.nodes = np.hstack([relation.ties[:2] for relation in relations]).astype(np.uint32)
        self.phi = np.zeros((2, len(values), k), np.float32)
        self.squares = np.zeros_like(state.m)

        ends = (self.nodes.ravel().view(np.int32), np.arange(2 * len(values), dtype=np.int32))
        copies = np.tile(np.maximum(values, 1), 2)
        shape = (len(state.m), 2 * len(values))
        self.ends = Rows.of(sparse.csr_array((copies, ends), shape=shape), k)

        self.chunks: list[tuple[int, slice]] = []
        size = chunk_size(len(values) * (k + 16) ** 2 / 8) / ((k + 16) ** 2 / 8)
        first = 0
        for j, relation in enumerate(relations):
            for part in even_chunks(len(relation.values), size):
                self.chunks.append((j, slice(first + part.start, first + part.stop)))
            first += len(relation.values)
        self._step = np.float32(1)  # The first sweep, with φ = 0, is a smoothed one.
        self._objectives: list[float] = []

    def sweep(self, alpha: Array) -> float:
        """One E step and one M step. Returns the leave-one-out objective before the step."""
        state = self.state
        prior = state.prior(alpha)
        objective = state.remaining_terms()
        ties = np.zeros((len(state.rates), state.k, state.k))
        steps = state.threads.map(partial(self._expect_roles, prior), self.chunks)
        for (j, _), (between, log_rates) in zip(self.chunks, steps, strict=True):
            ties[j] += state.rates[j] * between * state.network.relations[j].ends
            objective += log_rates
        self._adapt_step(objective)

        counts, phi = np.empty_like(state.m), self.phi.reshape(-1, state.k)

        def tally(rows: slice) -> None:
            indptr, ends = self.ends.pointers(rows), self.ends
            kernels.tally(indptr, ends.indices, ends.data, phi, counts[rows], self.squares[rows])

        state.threads.each(tally, self.ends.chunks)
        state.update(counts, list(ties), alpha)
        return objective

    def _adapt_step(self, objective: float) -> None:
        self._objectives.append(objective)
        signs = np.sign(np.diff(self._objectives[-5:]))
        step = min(float(self._step), STEP)
        if len(signs) == 4 and (signs[1:] != signs[:-1]).all():
            step, self._objectives = max(0.7 * step, 0.1), []
        self._step = np.float32(step)

    def _expect_roles(self, prior: Array, chunk: tuple[int, slice]) -> tuple[Array, float]:
        """Revise φ for some ties of one relation. Returns their Σ φ / B and Σ R log rate."""
        state, (j, ties) = self.state, chunk
        nodes, roles, values = self.nodes[:, ties], self.phi[:, ties], self.values[ties]
        beliefs = (state.counts, self.squares, prior, state.tilt)
        rates = np.empty_like(values)
        between = kernels.revise(
            tuple(nodes), tuple(roles), values, beliefs, state.rates[j], self._step, rates
        )
        return between, float((values * np.log(rates)).sum(dtype=float))
