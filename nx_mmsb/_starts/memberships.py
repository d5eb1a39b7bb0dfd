"""From a partition to first memberships: softened, refined, and in the order the user implies."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment, quadratic_assignment

from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.workers import Threads
from nx_mmsb._kernels import widened
from nx_mmsb._model import BlockRule, Mode, Network, Settings
from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.data.modes import joined
from nx_mmsb._model.parameters.blocks import estimate_rates
from nx_mmsb._types import TINY, Array

#: Up to this k, a search for the blocks' order tries every swap. There are ATTEMPTS / k searches.
EVERY_SWAP, ATTEMPTS = 16, 200
#: The share of a membership that a start spreads over all the blocks.
SOFTENING = 0.1
FIRST_ALPHA = 0.1  # Where a node has at least a tie for each block.
#: A factorisation ends after so many updates, or once one moves the average membership this little.
MOST_UPDATES, STILL = 32, 0.002


def soften(m: Array, modes: list[Mode], share: float = SOFTENING) -> Array:
    """Spread a share of each row evenly, because EM can never leave an exact zero."""
    softened = joined(modes, [(1 - share) * mode.of(m) + share / mode.k for mode in modes])
    return softened / softened.sum(axis=1, keepdims=True)


def leaning(parts: Array, modes: list[Mode]) -> Array:
    """Memberships that lean toward a partition."""
    corners = [(1 - SOFTENING) * np.eye(x.k, dtype="f") + SOFTENING / x.k for x in modes]
    return joined(modes, [own[parts[x.rows]] for x, own in zip(modes, corners, strict=True)])


def smooth_alpha(degrees: Array, k: int) -> float:
    """An α under which the nodes move freely, yet which is light beside their ties."""
    return FIRST_ALPHA * float(np.clip(degrees.mean() / k, 1e-3, 1))


class Factorisation:
    """Refines memberships by the multiplicative updates of a non-negative factorisation.

    That is EM for a Poisson model (Ball, Karrer and Newman, 2011), in which θ is a node's degree if
    it is `corrected`. It fits noise too, but keeps no messages, and so costs far less than a sweep.
    """

    def __init__(
        self, m: Array, sides: Sequence[Side], rule: BlockRule, corrected: bool, threads: Threads
    ) -> None:
        self.k, self.wide, self.sides, self.threads = m.shape[1], widened(m), sides, threads
        self.theta = np.array([x.degrees if corrected else x.factors for x in sides], np.float32)
        self.alpha = smooth_alpha(np.sum([side.degrees for side in sides], axis=0), self.k)
        self.ties = [self.wide.T @ side.ties.times(self.wide, threads) for side in sides]
        self.rule, self.is_still = rule, False

    def run(self, updates: int = MOST_UPDATES) -> Array:
        """The memberships after at most so many more updates."""
        for _ in range(updates):
            if not self.is_still:
                self._update()
        return self.wide[:, : self.k]

    def score(self) -> float:
        """The log-likelihood, from a sample of the ties, less BIC's charge for the rates."""
        total, m = 0.0, self.wide
        for side, B in zip(self.sides, self._rates(self.theta @ m), strict=True):
            relation, ties, sample = side.relation, side.ties, sample_of(len(side.ties.data))
            p = np.searchsorted(ties.indptr, np.arange(*sample.indices(len(ties.data))), "right")
            means = np.einsum("ig,ig->i", m[p - 1] @ B, m[ties.indices[sample]])
            free = self.rule.free_parameters(self.k, relation.directed)
            total += sample.step * ties.data[sample] @ np.log(means, dtype=float)
            total -= free * np.log1p(len(relation.values) / self.k) / (1 + relation.directed)
        return total / 2

    def _rates(self, sizes: Array) -> Array:
        k, rates = self.k, np.zeros_like(self.ties)
        for s, side in enumerate(self.sides):
            pairs = np.outer(sizes[s, :k], sizes[side.opposite, :k]) + 1e-9
            ties = self.ties[s][:k, :k] + self.alpha
            rates[s, :k, :k] = estimate_rates(ties, pairs, self.rule, np.inf)
        return rates

    def _update(self) -> None:
        m, ones = self.wide, np.ones((self.wide.shape[1], 1), np.float32)
        sizes, counts, expected = self.theta @ m, np.zeros_like(m), []
        for s, (side, B) in enumerate(zip(self.sides, self._rates(sizes), strict=True)):
            reached = side.ties.times(m, self.threads, left=m @ B)
            self.ties[s] = B * (m.T @ reached)
            counts += reached @ B.T
            expected.append(B @ sizes[side.opposite])
        counts *= m
        counts += np.float32(self.alpha) * (m > 0)
        exposure = self.theta.T @ expected
        # The fixed point has counts = m (exposure + λ), where λ keeps a row's sum at 1.
        multiplier = counts @ ones - np.einsum("pg,pg->p", m, exposure)[:, None]
        counts += m * np.maximum(-multiplier, 0)
        counts /= np.add(exposure, np.maximum(multiplier, 1e-9), out=exposure)
        counts /= counts @ ones
        self.wide, sample = counts, sample_of(len(m))
        self.is_still = np.abs(counts[sample] - m[sample]).sum() / 2 < STILL * len(m[sample])


def anchored_starts(
    m: Array, network: Network, settings: Settings, modes: list[Mode], rng: np.random.Generator
) -> Iterator[Array]:
    """Yield a start for each clue to the order. The caller keeps the one that fits best."""
    if settings.prior is not None:
        known = settings.prior / np.maximum(settings.prior.sum(axis=1, keepdims=True), TINY)
        parts = [
            mode.of(m)[:, linear_sum_assignment(mode.of(known).T @ mode.of(m), maximize=True)[1]]
            for mode in modes
        ]
        yield soften(joined(modes, parts), modes)
        yield soften(known, modes)  # Where the ties say little, grow from the known nodes.
    for rule, relation in zip(settings.rules, network.relations, strict=True):
        if rule.B is not None:
            found = np.divide(*relation.block_totals(m))
            yield soften(m[:, _most_alike_order(rule.B, found, rng)], modes)
    if settings.alpha is not None and np.ptp(settings.alpha) > 0:
        ranks = np.argsort(np.argsort(settings.alpha))
        yield soften(m[:, np.argsort(m.sum(axis=0))[ranks]], modes)


def _most_alike_order(B: Array, found: Array, rng: np.random.Generator) -> Array:
    """The order of the found blocks whose rates correlate best with B."""
    method, options = ("2opt", {}) if len(B) <= EVERY_SWAP else ("faq", {"P0": "randomized"})
    runs = (
        quadratic_assignment(B, found, method, {"maximize": True, "rng": rng, **options})
        for _ in range(max(2, ATTEMPTS // len(B)))
    )
    return max(runs, key=lambda run: run.fun).col_ind
