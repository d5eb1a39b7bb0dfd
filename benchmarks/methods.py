"""One method on one graph, in a process of its own: python methods.py NAME IN.npz OUT.npz

Each method imports its own library, so this file runs under any Python that has NumPy, SciPy
and that library. A method returns the memberships and two factors whose product scores pairs.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

Fit = tuple[Any, Any, Any]


def ours(A: Any, directed: bool, k: int, seed: int) -> Fit:
    import nx_mmsb

    result = nx_mmsb.fit(A, k, seed=seed)
    m, theta = result.memberships, result.propensities
    return m, theta[:, :1] * m @ result.block_probabilities, theta[:, 1:] * m


def probinet(A: Any, directed: bool, k: int, seed: int) -> Fit:
    """CRep with a diagonal affinity matrix, no reciprocity, and one start."""
    from probinet.models.classes import GraphData
    from probinet.models.crep import CRep

    dense = A.toarray()[None]
    data = GraphData([], dense, None, None, list(range(A.shape[0])))
    options = {"eta0": 1e-12, "fix_eta": True, "constrained": False, "out_inference": False}
    rng = np.random.default_rng(seed)
    model = CRep(num_realizations=1)
    model.eta0 = options["eta0"]  # Version 1.1 reads this before its fit sets it.
    u, v, w, _, _ = model.fit(data, K=k, rng=rng, **options)
    return u * w[0] * v.sum(axis=0) + v * w[0] * u.sum(axis=0), u * w[0], v


def graph_tool(A: Any, directed: bool, k: int, seed: int) -> Fit:
    """The degree-corrected blockmodel, with one of k blocks for each node."""
    import graph_tool as gt
    from graph_tool.inference import minimize_blockmodel_dl

    gt.seed_rng(seed + 1)
    graph = gt.Graph(directed=directed)
    graph.add_vertex(A.shape[0])
    graph.add_edge_list(np.transpose((A if directed else sparse.triu(A)).nonzero()))
    state = minimize_blockmodel_dl(graph, multilevel_mcmc_args={"B_min": k, "B_max": k})
    return from_partition(A, state.get_blocks().a)


def nmf(A: Any, directed: bool, k: int, seed: int) -> Fit:
    from sklearn.decomposition import NMF

    model = NMF(k, random_state=seed)
    W, H = model.fit_transform(A), model.components_.T
    return W * H.sum(axis=0) + H * W.sum(axis=0), W, H


def louvain(A: Any, directed: bool, k: int, seed: int) -> Fit:
    """networkx's Louvain, which chooses its own number of communities."""
    import networkx as nx

    G = nx.from_scipy_sparse_array(A, create_using=nx.DiGraph if directed else nx.Graph)
    labels = np.empty(len(G), int)
    for i, community in enumerate(nx.community.louvain_communities(G, seed=seed)):
        labels[list(community)] = i
    return from_partition(A, labels)


def leiden(A: Any, directed: bool, k: int, seed: int) -> Fit:
    """igraph's, by modularity and without directions. It chooses its own number of communities."""
    import random

    import igraph

    random.seed(seed)
    graph = igraph.Graph(A.shape[0], np.transpose(sparse.triu(A + A.T).nonzero()).tolist())
    return from_partition(A, graph.community_leiden("modularity", n_iterations=-1).membership)


def markov(A: Any, directed: bool, k: int, seed: int) -> Fit:
    """Markov clustering with an inflation of 2, without directions. It chooses its own number."""
    import markov_clustering

    flows = markov_clustering.run_mcl(sparse.csr_matrix((A + A.T) > 0, dtype=float))
    return from_partition(A, np.ravel(flows.argmax(axis=0)))


def from_partition(A: Any, labels: Any) -> Fit:
    """Score pairs by the degree-corrected rate between their two parts."""
    labels = np.unique(labels, return_inverse=True)[1]
    Z = np.eye(labels.max() + 1)[labels]
    senders, receivers = (Z * (1 + np.ravel(A.sum(axis=axis)))[:, None] for axis in (1, 0))
    rates = (Z.T @ (A @ Z) + 0.01) / np.outer(senders.sum(axis=0), receivers.sum(axis=0))
    return Z, senders @ rates, receivers


#: Each method, and the module that it needs.
METHODS: dict[str, tuple[Callable[[Any, bool, int, int], Fit], str]] = {
    "nx_mmsb": (ours, "nx_mmsb"),
    "probinet": (probinet, "probinet"),
    "graph-tool": (graph_tool, "graph_tool"),
    "NMF": (nmf, "sklearn"),
    "Louvain": (louvain, "networkx"),
    "Leiden": (leiden, "igraph"),
    "Markov": (markov, "markov_clustering"),
}

if __name__ == "__main__":
    name, source, target = sys.argv[1:]
    method, case = METHODS[name][0], np.load(source)
    cliques = sparse.block_diag([1 - np.eye(6)] * 2, format="csr")
    method(cliques, False, 2, 0)  # Imports are not timed.
    n, (rows, columns) = int(case["n"]), case["entries"].astype(np.int32)
    matrix = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    start = time.perf_counter()
    m, left, right = method(matrix, bool(case["directed"]), int(case["k"]), int(case["seed"]))
    seconds = time.perf_counter() - start
    scores = (left[case["pairs"][:, 0]] * right[case["pairs"][:, 1]]).sum(axis=1)
    np.savez(target, memberships=m, scores=scores, seconds=seconds)
