"""Where a run begins. Each kind of start sees what the others can miss."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import entr, kl_div

from nx_mmsb._compute.costs import MOST_SEARCHED
from nx_mmsb._compute.sides import Side, sides_of
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.layouts import Prepared
from nx_mmsb._model import BlockRule, Estimate, Mode, Network, Predictor, Settings, matching, modes
from nx_mmsb._model.estimate import NOTABLE, SLIGHT
from nx_mmsb._starts import memberships, partitions
from nx_mmsb._starts.memberships import Factorisation, leaning, soften
from nx_mmsb._types import TINY, Array

#: Degrees alone can tell this many blocks apart, such as a core, a semi-periphery and a periphery.
MOST_LAYERS = 3
#: These seek groups that keep to themselves, so their factorisations have one rate between blocks.
ASSORTATIVE = ("modules", "communities")
#: With ties on this share of the pairs, blocks may show in the ties' values alone.
CROWDED = 0.25
#: Several kinds are compared after so many updates of their factorisations.
ROUGH_UPDATES = 4


def kinds_of_start(network: Network, settings: Settings) -> list[str]:
    """Those that suit a model whose degree correction is settled."""
    is_square = len(set(modes.sizes(settings.shape))) == 1
    has_spectrum = settings.k <= MOST_SEARCHED
    is_dense = any(len(r.values) > CROWDED * r.observed_pairs for r in network.relations)
    by_degree = not settings.degree_correction and network.has_uneven_degrees
    suits = {
        "modules": is_square,
        "twins": not has_spectrum,
        "roles": has_spectrum,
        "communities": has_spectrum,
        "levels": has_spectrum and (by_degree or is_dense),
        "degrees": by_degree and settings.k <= MOST_LAYERS,
        "covariates": network.covariates is not None,
    }
    return [kind for kind, is_suited in suits.items() if is_suited]


class Starter:
    def __init__(self, network: Network, threads: Threads, rng: np.random.Generator) -> None:
        self.network, self.threads, self.rng = network, threads, rng

    def fine_cut(self, most: int) -> Array:
        """Each node's part, of more than the ties show, and at `most` so many."""
        return partitions.fine_partition(self._all_ties(), most, self.threads, self.rng)

    def beginnings(self, settings: Settings) -> Iterator[Array]:
        """Memberships: those that the settings give, or else fresh ones."""
        start, own = settings.start, modes.modes_of(self.network.second, settings.shape)
        if start.guess is not None or settings.k == 1:
            yield np.ones((self.network.n, 1)) if start.guess is None else start.guess
        elif (m := start.memberships) is not None:
            is_frozen = False if start.frozen is None else start.frozen[:, None]
            yield np.where(is_frozen, m, soften(m, own))
        elif settings.orders_blocks:
            for m in self._guesses(settings, own):
                yield from memberships.anchored_starts(m, self.network, settings, own, self.rng)
        else:
            yield from self._guesses(settings, own)

    def births(self, fit: Estimate) -> tuple[Array, Array]:
        """Each node's part in a fine cut, and what each part would gain by a rate of its own."""
        parts = self.fine_cut(self.network.n)
        ties, expected = self._inside(fit, parts, parts.max() + 1)
        return parts, kl_div(np.maximum(ties, expected), expected)

    def split(self, fit: Estimate) -> tuple[Array, Array] | None:
        """As `births`, for the blocks' halves. None if most gain, for then k is only coarse."""
        top = fit.memberships.argmax(axis=1)
        halves = partitions.halves(self._all_ties(), top, self.rng.spawn(1)[0])
        own = self._inside(fit, halves, 2 * fit.k).reshape(2, -1, 2)
        across = np.maximum(self._inside(fit, top, fit.k) - own.sum(axis=2), TINY)
        sizes = np.bincount(halves, minlength=2 * fit.k).reshape(-1, 2)
        naming = entr(sizes).sum(axis=1) - entr(sizes.sum(axis=1))
        gains = kl_div(*own).sum(axis=1) + kl_div(*across) - naming
        is_lacking = fit.second is None and np.median(gains) < 0 and gains.max() > NOTABLE
        return (halves, gains.repeat(2)) if is_lacking else None

    def _inside(self, fit: Estimate, parts: Array, count: int) -> Array:
        """The ties within each part, and those that the fit expects."""
        ties, expected = both = np.full((2, count), TINY)
        nodes = np.arange(len(parts))
        members = sparse.csr_array((np.ones(len(parts)), (parts, nodes)), (count, len(parts)))
        for j, relation in enumerate(self.network.relations):
            model, (p, q, _) = Predictor(self.network, fit, j), relation.ties
            ties += np.bincount(parts[p], relation.values * (parts[p] == parts[q]), count)
            sent, received = members @ model.senders, members @ model.receivers
            expected += (sent * received).sum(axis=1) / relation.ends
        return both

    def with_births(self, fit: Estimate, parts: Array, gains: Array, count: int) -> Array:
        """A fit's memberships, with so many more blocks in each mode, from the likeliest births."""
        born = np.argsort(np.argsort(-gains))[parts, None] == np.arange(count)
        kept = fit.memberships * ~born.any(axis=1, keepdims=True)
        m = modes.joined(fit.modes, [np.hstack([x.of(kept), born[x.rows]]) for x in fit.modes])
        m = soften(m, [replace(x, k=x.k + count) for x in fit.modes])
        return self._factorisation(m, fit.propensities is not None).run()

    def _guesses(self, settings: Settings, own: list[Mode]) -> Iterator[Array]:
        """The best start from the ties, and one from covariates, which a factorisation ignores."""
        kinds = settings.start.kinds or kinds_of_start(self.network, settings)
        of_ties = [kind for kind in kinds if kind != "covariates"]
        if of_ties and settings.k > MOST_SEARCHED:  # An update would cost k² a node.
            found = (leaning(self._partition(own, kind), own) for kind in of_ties)
            yield max(found, key=partial(partitions.score, self._sides))
        elif of_ties:
            best = [self._best_of(of_ties, own, settings.degree_correction)]
            # Modules fit noise so well that they can win wrongly, and a draft cannot recover.
            is_doubtful = best[0].rule.form == "assortative" and settings.effort.sweeps
            yield best.pop().run()  # Popped, so that its memory is free during the sweeps.
            if is_doubtful and (others := [kind for kind in of_ties if kind not in ASSORTATIVE]):
                yield self._best_of(others, own, settings.degree_correction).run()
        if "covariates" in kinds:
            yield leaning(self._partition(own, "covariates"), own)

    def _best_of(self, kinds: list[str], own: list[Mode], corrected: bool | None) -> Factorisation:
        """Where modules and roles find nearly the same blocks, communities would add nothing."""
        best, are_alike = None, False
        for kind in (x for x in kinds if not (are_alike and x == "communities")):
            other = self._factorisation(leaning(self._partition(own, kind), own), corrected, kind)
            m = other.run(ROUGH_UPDATES)
            are_alike = best is not None and matching.distance(best.run(0), m, own) <= SLIGHT
            best = other if best is None else max(best, other, key=Factorisation.score)
            del other, m  # To make room for the next.
        assert best is not None
        return best

    def _factorisation(self, m: Array, corrected: bool | None, kind: str = "") -> Factorisation:
        is_pooled = kind in ASSORTATIVE and self.network.second is None
        rule = BlockRule("assortative" if is_pooled else "full")
        corrected = corrected or self.network.has_values  # Their counts have degrees by chance.
        return Factorisation(m, self._sides, rule, corrected, self.threads)

    def _partition(self, own: list[Mode], kind: str) -> Array:
        sides, given = self._sides, (own, self.threads, self.rng)
        if kind == "modules":
            return partitions.partition_into(self._all_ties(), own[0].k, self.threads, self.rng)
        if kind == "twins":
            return partitions.twins(sides, *given)
        if kind == "covariates":
            assert self.network.covariates is not None
            return partitions.covariate_start(sides, self.network.covariates, *given)
        if kind == "degrees":  # The square root gives every Poisson degree the same noise.
            return partitions.clustered(np.sqrt([side.degrees for side in sides]).T, *given, False)
        return partitions.spectral_start(sides, kind, *given)

    @cached_property
    def _sides(self) -> list[Side]:
        """The ties that the blocks have to explain."""
        if not self.network.has_values:
            return [side.discounted() for side in Prepared.of(self.network).sides]
        return sides_of(Network(tuple(x for r in self.network.relations for x in r.as_counts())))

    def _all_ties(self) -> sparse.csr_array:
        first, *others = (side.ties.matrix() for side in self._sides)
        return sum(others, first)
