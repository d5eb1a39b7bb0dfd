"""The paper's E step: the distributions φ of the sender's and the receiver's role in each pair.

With L_gh = log f(R(p, q) | B_gh), its two updates are

    φ→_g ∝ exp(E log π_pg + Σ_h L_gh φ←_h),    φ←_h ∝ exp(E log π_qh + Σ_g φ→_g L_gh).

An array here has a row for each block and a column for each pair.
"""

from typing import Self

import numpy as np

from nx_mmsb._types import Array

Phi = tuple[Array, Array]  # φ→ and φ←.

INNER_STEPS = 100
INNER_TOLERANCE = 1e-6
#: If a table's entries differ by less than this, the inner loop has a single fixed point.
WEAK_COUPLING = 2.0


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
        receiving, second = _softmax(
            self.receivers + self._times(self.shared.T, "ghi,gi->hi", sending)
        )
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
        h, i = np.nonzero(
            (receiving[:, coupled] <= 0.9) & (corners + 2 * np.log(k) >= bounds[coupled])
        )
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
