"""A family of your own: waiting times, which are short within teams and long between them."""

import networkx as nx
import numpy as np
from numpy.typing import NDArray

import nx_mmsb


class Exponential:
    """f(R | B) = exp(−R / B) / B, where B is the mean."""

    def log_density(self, values: NDArray, B: NDArray) -> NDArray:
        return -np.log(B) - values / B


rng = np.random.default_rng(0)
G = nx.complete_graph(45, nx.DiGraph)
for p, q, data in G.edges(data=True):
    data["hours"] = rng.exponential(1 if p % 3 == q % 3 else 6)

print(nx_mmsb.fit(G, 3, weight="hours", family=Exponential(), seed=0))
