"""The way from the user's network to the engines', and back.

The engines know nothing of returned ties, bursts, isolated nodes or the order in which the nodes
were listed. The fit, the sampler, the intervals, newcomers and time all hide those here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nx_mmsb._model.data import bursts, dyads
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._types import Array

#: So many standard deviations above the number of isolated nodes in a random graph is too many.
TOO_MANY = 3
#: Real values are centred if their mean is so many standard deviations from 0.
FAR_FROM_ZERO = 100
#: The steps from a node that its place in the order depends on.
ROUNDS = 4


class Encoding:
    """The nodes with an `activity` below 1 are set aside, and node p is called position[p].

    `network` and `rules` have a relation for each *part*: after the user's come their mutual ties.
    """

    def __init__(
        self,
        given: Network,
        rules: Sequence[BlockRule],
        activity: Array | None = None,
        position: Array | None = None,
    ) -> None:
        self.rules, self.activity, self.position = given.for_each_part(rules), activity, position
        centres = list(map(_centre, given.relations, rules))
        #: What was taken off each part's values, and so off its rates.
        self.centres = np.array(given.for_each_part(centres))[:, None, None]
        whole = given if activity is None else given.without(activity < 1)
        if any(centres):
            whole = replace(whole, relations=tuple(map(_less, whole.relations, centres)))
        self._whole = whole if position is None else whole.renumbered(position)
        self.network = dyads.split(self._whole)

    @property
    def needs_refreshing(self) -> bool:
        """Whether the network depends on the fit, because it says which ties were returned."""
        reciprocal = (r for r in self._whole.relations if r.reciprocal)
        return not all(dyads.reverses(r, r.ties)[1].all() for r in reciprocal)

    def split(self, estimate: Estimate) -> Network:
        """The network, with the returned ties that an engine's estimate expects."""
        return dyads.split(self._whole, estimate)

    def settings(self, given: Settings) -> Settings:
        settings = replace(given, rules=self.rules)
        return settings if self.position is None else settings.renumbered(self.position)

    def encode(self, fit: Estimate) -> tuple[Network, Estimate]:
        """A finished fit, and the network that it is a fit of. Weights become expected bursts."""
        fit = replace(fit, rates=fit.rates - self.centres)
        fit = fit if self.position is None else fit.take(np.argsort(self.position))
        return bursts.as_fitted(self.split(fit), fit)

    def decode(self, estimate: Estimate) -> Estimate:
        """An engine's estimate, for the user's nodes and values."""
        if self.position is not None:
            estimate = estimate.take(self.position)
        return replace(estimate, rates=estimate.rates + self.centres, activity=self.activity)


def _centre(relation: Relation, rule: BlockRule) -> float:
    """Single precision would lose the differences between values that are far from 0."""
    if not (relation.family.has_variance and rule.is_learned and not rule.rho):
        return 0.0
    is_far = relation.density**2 * relation.observed_pairs > FAR_FROM_ZERO**2 * relation.variation
    return relation.density if is_far else 0.0


def _less(relation: Relation, centre: float) -> Relation:
    if not centre:
        return relation
    pairs, values = relation.every_pair()
    kept = values != centre
    return replace(relation, ties=pairs[:, kept], values=values[kept] - centre)


def activity_of(network: Network) -> Array | None:
    """Each node's factor on its rate of ties: below 1 if it is set aside. None if no node is.

    If more nodes were seen to have no tie than chance explains, they would dilute every block.
    """
    isolates, n = network.isolated & network.observed, np.count_nonzero(network.observed)
    sizes = (network.relations[0].acts & network.observed).sum(axis=1)[: len(network.mode_sizes)]
    by_chance = sizes @ np.exp(-2 * network.n_ties / len(sizes) / np.maximum(sizes, 1))
    if isolates.sum() <= by_chance + TOO_MANY * np.sqrt(by_chance):
        return None
    # Good and Turing: those who made no tie can expect as many as those who made just one.
    expected = (np.count_nonzero(network.ties_by_node == 1) + 0.5) / isolates.sum()
    typical = 2 * network.n_ties / (n - isolates.sum())
    return np.where(isolates, min(expected / typical, 0.5), 1.0)


def structural_positions(network: Network) -> Array:
    """Rank the nodes by a hash of their surroundings (colour refinement).

    Fitting in this order gives one result for a seed, whichever file or view the graph came
    from. Nodes that the hash cannot tell apart keep their relative order.
    """
    links = []
    for j, relation in enumerate(network.relations):
        value = relation.values - relation.density * relation.is_valued
        value = value.astype(np.float32).view(np.uint32).astype(np.uint64)
        source, target = relation.ties[:2]
        sent = scramble(value + np.uint64((2 * j) << 32))
        received = scramble(sent) if relation.directed else sent
        links += [(source, target, sent), (target, source, received)]

    colour = np.ones(network.n, np.uint64)
    for _ in range(ROUNDS):
        total = colour.copy()
        for own, other, kind in links:
            np.add.at(total, own, colour[other] * kind)
        colour = scramble(total)
    return np.argsort(np.argsort(colour, kind="stable")).astype(np.int32)


def scramble(x: Array) -> Array:
    """Mix the bits of 64-bit integers. The results are odd, so products lose nothing."""
    for _ in range(2):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return x | np.uint64(1)
