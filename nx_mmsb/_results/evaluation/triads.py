"""Holland and Leinhardt's triad census, which visits only the triangles.

A dyad (p, q) has the code 1 for p→q, 2 for q→p, 3 for both and 0 for neither.
"""

from functools import cache
from itertools import product
from math import comb

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._model.batches import batches
from nx_mmsb._types import Array

#: The digits count the mutual, the asymmetric and the null dyads.
NAMES = nx.algorithms.triads.TRIAD_NAMES
CODES = (1, 2, 3)


def census(pairs: Array, present: Array) -> Array:
    """How many triples of the nodes that are `present` are of each type, given the ties."""
    n, size, types = len(present), int(present.sum()), _types()
    # With the hubs last, few paths climb from a node through a second to a third.
    rank = np.bincount(pairs.ravel(), minlength=n).argsort().argsort()
    A = sparse.csr_array((np.ones(pairs.shape[1], np.int32), tuple(rank[pairs])), (n, n))
    dyads = sparse.csr_array(A + 2 * A.T)
    counts = np.zeros(len(NAMES))

    # Two dyads at one node make an open triad, unless they are part of a triangle.
    degrees = {a: (dyads == a).sum(axis=1).astype(float) for a in CODES}
    for a, c in product(CODES, CODES):
        counts[types[a, 0, c]] += degrees[a] @ (degrees[c] - (a == c)) / 2
    for (a, b, c), count in np.ndenumerate(_triangles(sparse.triu(dyads, format="csr"))):
        counts[types[a, b, c]] += count
        np.subtract.at(counts, types[[0, a, a], [b, 0, b], [c, c, 0]], count)

    # Every dyad is in size − 2 triads. Those not yet counted have no other tie.
    for digit, name, total in ((0, "102", degrees[3].sum() / 2), (1, "012", degrees[1].sum())):
        counts[NAMES.index(name)] = total * (size - 2) - counts @ [int(x[digit]) for x in NAMES]
    counts[NAMES.index("003")] = comb(size, 3) - counts.sum()
    return counts


def _triangles(upper: sparse.csr_array) -> Array:
    """The triangles p < q < r, by the codes of (p, q), (q, r) and (p, r)."""
    found, n = np.zeros((4, 4, 4)), upper.shape[0]
    steps = {a: (upper == a).astype(np.int32) for a in CODES}
    paths = int(np.diff(upper.indptr)[upper.indices].sum())
    for rows, a, b in product(batches(n, paths // n + 1), CODES, CODES):
        climbs = steps[a][rows] @ steps[b]
        found[a, b, 1:] += [climbs.multiply(steps[c][rows]).sum() for c in CODES]
    return found


@cache
def _types() -> Array:
    """The place in `NAMES` of the triad whose (0, 1), (1, 2) and (0, 2) have these codes."""
    types = np.empty((4, 4, 4), int)
    for codes in np.ndindex(4, 4, 4):
        G = nx.empty_graph(3, nx.DiGraph)
        for (p, q), code in zip([(0, 1), (1, 2), (0, 2)], codes, strict=True):
            G.add_edges_from([(p, q)] * (code & 1) + [(q, p)] * (code >> 1))
        types[codes] = NAMES.index(nx.triad_type(G))
    return types
