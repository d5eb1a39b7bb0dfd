"""Sample graphs from the model."""

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from nx_mmsb._compute.costs import machine_memory
from nx_mmsb._input import checks
from nx_mmsb._input.options import block_matrix
from nx_mmsb._model.prediction.simulation import draw_ties
from nx_mmsb._types import Seed

BYTES_AN_EDGE = 250


def mmsb_graph(
    n: int,
    B: ArrayLike,
    alpha: ArrayLike,
    *,
    rho: float = 0,
    directed: bool = True,
    seed: Seed = None,
) -> nx.Graph:
    r"""Sample a graph from the mixed membership stochastic blockmodel.

    Each node draws :math:`\pi_p \sim \mathrm{Dirichlet}(\alpha)`, and each pair of different
    nodes is tied with probability :math:`(1 - \rho)\, \pi_p' B \pi_q`. The time follows the
    number of edges, not of pairs.

    Parameters
    ----------
    n : int
        The number of nodes, which are ``0..n-1``.
    B : k×k array
        Probabilities of ties between blocks; symmetric if the graph is undirected.
    alpha : float or k-vector
        The Dirichlet parameter.
    rho : float in [0, 1)
        The sparsity.
    directed : bool
        Whether to return a DiGraph or a Graph.
    seed : int, Generator, RandomState or random.Random, optional
        Makes the graph repeatable.

    Returns
    -------
    Graph or DiGraph
        Each node has its π as the list ``true_membership``.

    Examples
    --------
    >>> G = nx_mmsb.mmsb_graph(100, [[0.5, 0.01], [0.01, 0.5]], alpha=0.1, seed=0)
    >>> len(G), len(G.nodes[0]["true_membership"])
    (100, 2)
    """
    n, directed = checks.integer("n", n, 0), checks.flag("directed", directed)
    rates = (1 - checks.number("rho", rho, "[0, 1)")) * block_matrix("B", B, "[0, 1]", directed)
    alpha = checks.array("alpha", alpha, "(0, inf)")
    if alpha.shape not in ((), (len(rates),)):
        raise ValueError(
            f"alpha must be a number or have {len(rates)} entries, one for each row of B; received "
            f"shape {alpha.shape}."
        )
    alpha = np.broadcast_to(alpha, len(rates))
    density = alpha @ rates @ alpha / alpha.sum() ** 2
    if (edges := density * n * n / (1 if directed else 2)) * BYTES_AN_EDGE > machine_memory():
        raise ValueError(
            f"The graph would have about {edges:.2g} edges, which do not fit in memory. Raise rho, "
            "or lower B or n."
        )

    rng = np.random.default_rng(checks.entropy(seed))
    m = rng.dirichlet(alpha, n)
    sources, targets = draw_ties(m, m, rates, directed, rng)

    G = nx.DiGraph() if directed else nx.Graph()
    G.add_nodes_from((p, {"true_membership": row}) for p, row in enumerate(m.tolist()))
    G.add_edges_from(zip(sources.tolist(), targets.tolist(), strict=True))
    return G
