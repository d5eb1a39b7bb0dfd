"""Short lists of blocks, against planted truth and against the finish that keeps them all."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assert_on_simplex, error, order_like, planted, truth

import nx_mmsb
from nx_mmsb._engines import costs

CYCLE = 0.005 + 0.5 * np.roll(np.eye(12), 1, axis=1)
GRAPHS = {
    "communities": lambda: planted(500, 12, 0.4, 0.004, 0.02, directed=False),
    "soft": lambda: planted(600, 12, 0.5, 0.06, 0.01, directed=False),
    "cycle": lambda: nx_mmsb.mmsb_graph(360, CYCLE, 0.02, seed=0),
}


@pytest.mark.parametrize(
    ("name", "corrected"), [("communities", False), ("soft", True), ("cycle", False)]
)
def test_it_finds_what_the_full_finish_finds(name, corrected, monkeypatch):
    G, options = GRAPHS[name](), {"n_init": 1, "seed": 0, "degree_correction": corrected}
    full = nx_mmsb.fit(G, 12, **options)
    monkeypatch.setattr(costs, "MANY_BLOCKS", 0)
    short = nx_mmsb.fit(G, 12, **options)
    assert_on_simplex(short)
    assert short.converged
    assert not np.array_equal(short.gamma, full.gamma)
    assert error(short, G) < 1.08 * error(full, G)
    assert short.alpha.sum() == pytest.approx(full.alpha.sum(), rel=0.2)
    cells = np.ix_(*[order_like(full.memberships, short.memberships)] * 2)
    assert (
        np.abs(short.block_probabilities[cells] - full.block_probabilities).sum()
        < 0.08 * full.block_probabilities.sum()
    )
    ours, theirs = (result._fitted.estimate.support for result in (short, full))
    assert ours == pytest.approx(theirs, rel=0.03)
    assert "Caution" not in str(short)
    assert np.array_equal(short.gamma, nx_mmsb.fit(G, 12, n_jobs=1, **options).gamma)


def test_two_hundred_overlapping_groups_in_two_relations():
    rng, k, n = np.random.default_rng(0), 200, 4000
    first = rng.permutation(n) % k
    second = np.where(rng.random(n) < 0.2, rng.integers(k, size=n), first)
    groups = [np.flatnonzero((first == g) | (second == g)) for g in range(k)]
    graphs = [nx.empty_graph(n + 300, kind) for kind in (nx.Graph, nx.DiGraph)]  # With hermits.
    for G in graphs:
        G.add_edges_from(
            np.vstack([rng.choice(members, (4 * len(members), 2)) for members in groups]).tolist()
        )
    result = nx_mmsb.fit(graphs, k, seed=0, attach=False)
    assert result.compare({p: [first[p], second[p]] for p in range(n)}).score > 0.95
    assert_allclose(result.memberships[n:], np.tile(result.alpha / result.alpha.sum(), (300, 1)))


def test_hubs_that_would_overshoot_together_settle():
    assert nx_mmsb.fit(nx_mmsb.datasets.polblogs(), 70, seed=0, max_iter=300).converged


def test_lists_that_are_too_short_are_reported(monkeypatch):
    G = planted(300, 10, 0.9, 0.002, 0.3)
    monkeypatch.setattr(costs, "MANY_BLOCKS", 0)
    monkeypatch.setattr(costs, "LISTS", (3, 3))
    assert "coarser approximation" in " ".join(str(nx_mmsb.fit(G, init=truth(G), tol=0.05)).split())
