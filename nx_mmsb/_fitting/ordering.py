"""A node order that depends on the ties, not on how the user happened to list the nodes."""

import numpy as np

from nx_mmsb._model.data.network import Network
from nx_mmsb._types import Array

ROUNDS = 4


def structural_positions(network: Network) -> Array:
    """Rank the nodes by a hash of their surroundings (colour refinement).

    Fitting in this order gives one result for a seed, whichever file or view the graph came
    from. Nodes that the hash cannot tell apart keep their relative order.
    """
    links = []
    for j, relation in enumerate(network.relations):
        value = relation.values.astype(np.float32).view(np.uint32).astype(np.uint64)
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
