"""The summary says when the blocks should not be believed."""

import networkx as nx
import numpy as np
import pytest
from planted import planted

import nx_mmsb


def said(G, k, **options):
    return " ".join(str(nx_mmsb.fit(G, k, seed=0, attach=False, **options)).split())


def test_a_sound_fit_has_no_caution(known, monks):
    assert "Caution" not in str(known[1]) + said(monks, 3)


@pytest.mark.parametrize(
    ("G", "method"),
    [
        (nx.gnp_random_graph(100, 0.15, seed=0), "sparse"),
        (nx.gnp_random_graph(40, 0.2, seed=0, directed=True), "nested"),
        (nx.barabasi_albert_graph(500, 1, seed=0), "sparse"),
    ],
    ids=["noise", "noise by the paper's method", "a tree"],
)
def test_blocks_that_the_ties_do_not_support(G, method):
    assert "a model with no blocks explains" in said(G, 3, method=method, n_init=1, tol=0.5)


def test_a_fit_that_cannot_settle_on_noise_says_why():
    with pytest.warns(nx_mmsb.ConvergenceWarning, match="finds no blocks to settle on"):
        nx_mmsb.fit(nx.gnp_random_graph(100, 0.15, seed=0), 3, max_iter=12, n_init=1, seed=0)


def test_an_empty_block():
    start = np.eye(3)[np.arange(40) // 20]
    assert "largest share in block 2," in said(nx.ring_of_cliques(2, 20), 3, init=start)


def test_a_block_of_scattered_components():
    G = nx.disjoint_union_all([planted(100, 2, directed=False), *[nx.path_graph(2)] * 150])
    assert "scattered over components" in said(G, 3, n_init=1, tol=0.1)
    apart = nx.disjoint_union_all([nx.complete_graph(8)] * 3)
    assert "Caution" not in said(apart, 3)


def test_restarts_that_disagree():
    """A ring can be cut anywhere."""
    ring = nx.circulant_graph(90, [1, 2, 3, 4])
    assert "other runs disagree" in said(ring, 3)
