"""Whole fits against known truth."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assortative, error, order_like, placed, planted, truth

import nx_mmsb
from nx_mmsb._engines.sparse import starts
from nx_mmsb._starts import partitions


@pytest.mark.parametrize("blocks", ["full", "identity"])
@pytest.mark.parametrize("method", ["auto", "nested"])
@pytest.mark.parametrize("seed", range(3))
def test_every_monk_is_in_his_faction(monks, seed, method, blocks):
    result = nx_mmsb.fit(monks, 3, seed=seed, method=method, blocks=blocks)
    assert placed(result, dict(monks.nodes(data="faction"))) == 18
    assert not result.degree_corrected


@pytest.mark.parametrize(
    "B",
    [
        assortative(4, 0.4, 0.01),
        np.roll(assortative(4, 0.4, 0.01), 1, axis=1),
        np.array([[0.01, 0.3, 0.01], [0.3, 0.01, 0.01], [0.01, 0.01, 0.3]]),
    ],
    ids=["communities", "cycle", "two-sided"],
)
def test_memberships_b_and_alpha_are_recovered(B):
    G = nx_mmsb.mmsb_graph(300, B, 0.1, seed=1)
    result = nx_mmsb.fit(G, len(B), seed=0)
    order = order_like(truth(G), result.memberships)
    assert error(result, G) < 0.07
    assert_allclose(result.block_probabilities[np.ix_(order, order)], B, atol=0.04)
    assert 0.1 / 1.5 < result.alpha.mean() < 0.1 * 1.5
    assert result.B.max() == pytest.approx(1)
    assert_allclose((1 - result.rho) * result.B, result.block_probabilities)


def test_an_uneven_alpha_is_recovered_largest_first():
    alpha = [0.05, 0.3, 0.15]
    G = nx_mmsb.mmsb_graph(600, assortative(3, 0.4, 0.01), alpha, seed=0)
    result = nx_mmsb.fit(G, 3, n_init=1, seed=0, degree_correction=False)
    assert_allclose(result.alpha, [0.3, 0.15, 0.05], rtol=0.4)


@pytest.mark.parametrize("method", ["sparse", "nested", "naive"])
def test_rho_is_recovered_when_b_is_the_identity(method):
    G = nx_mmsb.mmsb_graph(150, np.eye(3), 0.05, rho=0.7, seed=0)
    result = nx_mmsb.fit(G, 3, blocks="identity", method=method, n_init=1, seed=0)
    assert result.rho == pytest.approx(0.7, abs=0.05)
    assert_allclose(result.B, np.eye(3))


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_a_fixed_b_orders_the_blocks_and_leaves_rho_to_learn(method):
    B = np.array([[0.2, 0.9, 0.02], [0.02, 0.6, 0.02], [0.3, 0.02, 1.0]])
    G = nx_mmsb.mmsb_graph(120, B, 0.03, rho=0.4, seed=0)
    result = nx_mmsb.fit(G, blocks=B, method=method, degree_correction=False, seed=0)
    assert list(order_like(truth(G), result.memberships)) == [0, 1, 2]
    assert result.rho == pytest.approx(0.4, abs=0.05)
    assert (result.B == B).all()


def test_a_fixed_b_orders_many_blocks():
    B = np.diag(np.linspace(0.3, 1, 8)) + 0.3 * np.eye(8, k=1)
    G = nx_mmsb.mmsb_graph(320, B, 0.01, seed=0)
    result = nx_mmsb.fit(G, blocks=B, degree_correction=False, seed=0)
    assert list(order_like(truth(G), result.memberships)) == list(range(8))


def test_a_fixed_alpha_is_kept_and_orders_the_blocks():
    alpha = [0.02, 0.1, 0.05]
    G = nx_mmsb.mmsb_graph(300, assortative(3, 0.4, 0.01), alpha, seed=0)
    result = nx_mmsb.fit(G, alpha=alpha, seed=0)
    assert list(result.alpha) == alpha
    assert list(order_like(truth(G), result.memberships)) == [0, 1, 2]


@pytest.mark.parametrize("method", ["sparse", "naive"])
def test_an_assortative_b_has_one_value_between_blocks(method):
    G = planted(90, alpha=0.01, between=0.05, directed=False)
    P = nx_mmsb.fit(G, 3, blocks="assortative", method=method, n_init=1, seed=0).block_probabilities
    assert np.ptp(P[~np.eye(3, dtype=bool)]) < 1e-12
    assert_allclose(P, assortative(3, 0.5, 0.05), atol=0.1)


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_a_fixed_rho_is_in_the_likelihood(monks, method):
    with pytest.warns(nx_mmsb.SparsityWarning, match="Lower rho"):
        capped = nx_mmsb.fit(monks, 3, rho="density", method=method, n_init=1, seed=0)
    assert capped.rho == pytest.approx(1 - 88 / (18 * 17))
    assert capped.block_probabilities.max() == pytest.approx(88 / (18 * 17))
    assert (
        capped.log_likelihood
        < nx_mmsb.fit(monks, 3, method=method, n_init=1, seed=0).log_likelihood - 10
    )


def test_the_engines_agree():
    G = planted(90, alpha=0.03, within=0.6)
    sparse, nested = (nx_mmsb.fit(G, 3, method=m, n_init=1, seed=0) for m in ("sparse", "nested"))
    order = order_like(sparse.memberships, nested.memberships)
    assert np.abs(nested.memberships[:, order] - sparse.memberships).mean() < 0.02
    assert_allclose(
        nested.block_probabilities[np.ix_(order, order)], sparse.block_probabilities, atol=0.05
    )


def test_the_karate_club_splits_by_club_only_with_degree_correction():
    G = nx.karate_club_graph()
    clubs = dict(G.nodes(data="club"))
    result = nx_mmsb.fit(G, 2, seed=0)
    assert result.degree_corrected
    assert placed(result, clubs) >= 33
    assert placed(nx_mmsb.fit(G, 2, degree_correction=False, seed=0), clubs) < 25


def test_the_blogs_split_by_party():
    G = nx_mmsb.datasets.polblogs()
    result = nx_mmsb.fit(G, 2, seed=0)
    assert placed(result, dict(G.nodes(data="leaning"))) > 0.94 * len(G)
    assert np.corrcoef(result.propensities[:, 1], [d for _, d in G.in_degree])[0, 1] > 0.95


def test_births_and_merges_repair_a_poor_start(monkeypatch):
    G = planted(400, 8, within=0.6, between=0.005, alpha=0.01)
    # Start with two blocks fused and another cut in half. Rows are in the engine's own order.
    real_start = partitions.spectral_start

    def poor_start(*arguments):
        parts = real_start(*arguments)
        parts[parts == 0] = 1
        parts[np.flatnonzero(parts == 2)[::2]] = 0
        return parts

    monkeypatch.setattr(partitions, "spectral_start", poor_start)
    monkeypatch.setattr(starts, "kinds_of_start", lambda *arguments: ["communities"])
    assert error(nx_mmsb.fit(G, 8, seed=0, effort=0), G) > 0.1
    assert error(nx_mmsb.fit(G, 8, seed=0, n_init=1), G) < 0.04


@pytest.mark.parametrize("seed", [1, 2, 8])
def test_two_small_blocks_beside_a_large_one_are_told_apart(seed):
    """Every start fuses them, and halves the large block or makes one of its mixed nodes."""
    G = nx_mmsb.mmsb_graph(700, 0.11 * np.eye(4) + 0.02, [0.14, 0.06, 0.03, 0.015], seed=seed)
    assert error(nx_mmsb.fit(G, 4, seed=seed), G) < 0.06


def test_a_grid_converges_to_local_blocks():
    G = nx.grid_2d_graph(30, 30)
    result = nx_mmsb.fit(G, 8, seed=0, attach=False, blocks="assortative")
    assert result.converged
    assert nx.community.modularity(G, result.communities()) > 0.6


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_a_fixed_rho_caps_counts_too(monks, method):
    options = {"weight": "waves", "family": "poisson", "method": method, "n_init": 1, "seed": 0}
    assert nx_mmsb.fit(monks, 3, rho=0, **options).block_probabilities.max() > 1
    with pytest.warns(nx_mmsb.SparsityWarning, match="expected count at 0.8"):
        capped = nx_mmsb.fit(monks, 3, rho=0.2, **options)
    assert capped.block_probabilities.max() == pytest.approx(0.8)
    assert capped.B.max() == pytest.approx(1)


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_running_out_of_sweeps_is_reported(monks, method):
    with pytest.warns(nx_mmsb.ConvergenceWarning, match="Raise max_iter") as caught:
        result = nx_mmsb.fit(monks, 3, method=method, max_iter=2, seed=0)
    assert (result.converged, result.n_iter) == (False, 2)
    assert caught[0].filename == __file__
