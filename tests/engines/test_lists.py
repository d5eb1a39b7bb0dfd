"""Lists of blocks: fits with many blocks against the truth."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assert_on_simplex, error, order_like, planted

import nx_mmsb

CYCLE = 0.005 + 0.5 * np.roll(np.eye(12), 1, axis=1)
GRAPHS = {
    "communities": lambda: planted(500, 12, 0.4, 0.004, 0.02, directed=False),
    "soft": lambda: planted(600, 12, 0.5, 0.06, 0.01, directed=False),
    "cycle": lambda: nx_mmsb.mmsb_graph(360, CYCLE, 0.02, seed=0),
}


@pytest.mark.parametrize(
    ("name", "corrected"), [("communities", False), ("soft", True), ("cycle", False)]
)
def test_short_lists_find_what_full_ones_find(name, corrected, monkeypatch):
    G, options = GRAPHS[name](), {"n_init": 1, "seed": 0, "degree_correction": corrected}
    short = nx_mmsb.fit(G, 12, **options)

    def every_block(m, ends):
        k = m.shape[1]
        row = np.array([k, *range(k), *[k] * (-(k + 1) % 8)], np.uint32)
        return np.full(len(m), len(row) // 8), np.tile(row, len(m)).reshape(-1, 8)

    monkeypatch.setattr("nx_mmsb._engines.sparse.finish.messages._first_lists", every_block)
    full = nx_mmsb.fit(G, 12, **options)
    assert_on_simplex(short)
    assert not np.array_equal(short.gamma, full.gamma)
    assert error(short, G) < 1.08 * error(full, G)
    assert short.alpha.sum() == pytest.approx(full.alpha.sum(), rel=0.2)
    cells = np.ix_(*[order_like(full.memberships, short.memberships)] * 2)
    off = np.abs(short.block_probabilities[cells] - full.block_probabilities).sum()
    assert off < 0.08 * full.block_probabilities.sum()
    ours, theirs = (result._fitted.estimate.log_bayes_factor for result in (short, full))
    assert ours == pytest.approx(theirs, rel=0.03)


def test_two_hundred_overlapping_groups_in_two_relations():
    rng, k, n = np.random.default_rng(0), 200, 4000
    first = rng.permutation(n) % k
    second = np.where(rng.random(n) < 0.2, rng.integers(k, size=n), first)
    groups = [np.flatnonzero((first == g) | (second == g)) for g in range(k)]
    graphs = [nx.empty_graph(n + 300, kind) for kind in (nx.Graph, nx.DiGraph)]  # With isolates.
    for G in graphs:
        G.add_edges_from(
            np.vstack([rng.choice(members, (4 * len(members), 2)) for members in groups]).tolist()
        )
    result = nx_mmsb.fit(graphs, k, n_init=1, seed=0, attach=False)
    assert result.compare({p: [first[p], second[p]] for p in range(n)}).score > 0.95
    assert_allclose(result.memberships[n:], np.tile(result.alpha / result.alpha.sum(), (300, 1)))


@pytest.mark.parametrize("option", ["missing", "prior", "covariates", "bipartite", "time"])
def test_a_long_cycle_of_blocks_with_each_option(option):
    """There are too many blocks for the search, and none is a community."""
    rng, k = np.random.default_rng(0), 130
    block = np.arange(12 * k) % k
    A = rng.random((12 * k, 12 * k)) < np.where((block[:, None] + 1) % k == block, 0.7, 0.0003)
    A[np.diag_indices_from(A)] = False
    given = {
        "missing": {"missing": [(0, 500)]},
        "prior": {"prior": {p: p for p in range(k)}},
        "covariates": {"covariates": (block % 2)[:, None] + rng.normal(size=(len(A), 1))},
        "bipartite": {"bipartite": True},
    }
    if option == "time":
        result = nx_mmsb.fit_dynamic([A, A], k, n_init=1, seed=0)[1]
    else:
        result = nx_mmsb.fit(A, k, n_init=1, seed=0, **given[option])
    assert result.compare(dict(zip(result.nodes, block.tolist(), strict=False))).score > 0.95


def test_a_hub_is_in_a_dozen_blocks():
    G = nx.planted_partition_graph(30, 15, 0.8, 0.002, seed=0)
    G.add_edges_from(("hub", p) for p in range(12 * 15))
    hub = nx_mmsb.fit(G, 30, degree_correction=True, n_init=1, seed=0).membership("hub")
    assert_allclose(np.sort(hub)[-12:], 1 / 12, atol=0.02)


def test_hubs_that_would_overshoot_together_settle():
    G = nx_mmsb.datasets.polblogs()
    assert nx_mmsb.fit(G, 70, n_init=1, seed=0, max_iter=300).converged
