"""Which nodes take part in a fit, and what is said of the others.

A node without ties keeps its prior membership. If more nodes were seen to have none than chance
explains, they are also set aside, because they would dilute every block.
"""

import numpy as np

from nx_mmsb._model.data.network import Network
from nx_mmsb._types import Array

#: So many standard deviations above the number of isolated nodes in a random graph is too many.
TOO_MANY = 3


def activity_of(network: Network) -> Array | None:
    """Each node's factor on its rate of ties: below 1 if it is set aside. None if no node is."""
    hermits, n = network.isolated & network.observed, np.count_nonzero(network.observed)
    sizes = (network.relations[0].acts & network.observed).sum(axis=1)[: len(network.mode_sizes)]
    by_chance = sizes @ np.exp(-2 * network.n_ties / len(sizes) / np.maximum(sizes, 1))
    if hermits.sum() <= by_chance + TOO_MANY * np.sqrt(by_chance):
        return None
    ties = sum(np.bincount(r.ties[:2].ravel(), minlength=network.n) for r in network.relations)
    # Good and Turing: those who made no tie can expect as many as those who made just one.
    expected = (np.count_nonzero(ties == 1) + 0.5) / hermits.sum()
    typical = 2 * network.n_ties / (n - hermits.sum())
    return np.where(hermits, min(expected / typical, 0.5), 1.0)


def taking_part(network: Network, activity: Array | None) -> Network:
    """The network as it is fitted: the nodes that are set aside count as unobserved."""
    return network if activity is None else network.without(activity < 1)
