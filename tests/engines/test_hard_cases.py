"""Graphs whose ties are easy to predict, but whose memberships, B and α are easy to get wrong."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assortative, error, order_like, placed, planted, truth

import nx_mmsb
from nx_mmsb._engines.convergence import Momentum, Point, Progress

IRREGULAR = [
    [0.3, 0.01, 0.2, 0.05],
    [0.25, 0.45, 0.02, 0.1],
    [0.02, 0.01, 0.04, 0.2],
    [0.1, 0.3, 0.02, 0.01],
]
#: Nodes, B, α, whether directed, and the memberships' mean error under the sampler of
#: benchmarks/recovery.py, which is told the true B and α.
CASES = {
    "2:1 and dense": (150, assortative(3, 0.8, 0.4), 0.03, False, 0.045),
    "2:1": (350, assortative(2, 0.3, 0.15), 0.05, False, 0.044),
    "3:1": (300, assortative(3, 0.3, 0.1), 0.06, False, 0.076),
    "5:1 and sparse": (1000, assortative(3, 0.08, 0.016), 0.03, False, 0.04),
    "8:1 and mixed": (250, assortative(3, 0.4, 0.05), 0.2, True, 0.069),
    "unequal sizes": (600, assortative(4, 0.15, 0.015), [0.14, 0.06, 0.03, 0.015], True, 0.043),
    "unequal densities": (250, np.diag([0.1, 0.3, 0.6]) + 0.02, 0.03, True, 0.017),
    "irregular": (250, IRREGULAR, 0.05, True, 0.054),
    "core and periphery": (250, [[0.5, 0.15], [0.15, 0.02]], [0.03, 0.07], False, 0.022),
    "a core beside a community": (
        350,
        [[0.4, 0.1, 0.02], [0.1, 0.02, 0.005], [0.02, 0.005, 0.2]],
        0.04,
        False,
        0.039,
    ),
}


def block_error(result, G, B):
    order = order_like(truth(G), result.memberships)
    return np.abs(result.block_probabilities[np.ix_(order, order)] - B).sum() / np.sum(B)


@pytest.mark.parametrize("name", CASES)
def test_the_default_fit_recovers_the_parameters(name):
    n, B, alpha, directed, reference = CASES[name]
    G = nx_mmsb.mmsb_graph(n, B, alpha, directed=directed, seed=0)
    result = nx_mmsb.fit(G, len(B), n_init=1, seed=0)
    assert not result.degree_corrected
    assert error(result, G) < 1.2 * reference
    assert block_error(result, G, B) < 0.1
    assert 0.5 < result.alpha.mean() / np.mean(alpha) < 2
    assert "Caution" not in str(result)


def test_pure_nodes_in_soft_blocks_are_called_pure_and_converged_means_still():
    G = nx.planted_partition_graph(4, 80, 0.35, 0.12, seed=0)
    result = nx_mmsb.fit(G, 4, n_init=1, seed=0)
    assert result.converged
    z = np.eye(4)[result.memberships.argmax(axis=1)]
    assert placed(result, np.arange(320) // 80) >= 318
    observed = z.T @ nx.to_numpy_array(G) @ z / (z.T @ (1 - np.eye(320)) @ z)
    assert_allclose(result.block_probabilities, observed, atol=0.01)
    assert result.memberships.max(axis=1).mean() > 0.97

    with pytest.warns(nx_mmsb.ConvergenceWarning):
        longer = nx_mmsb.fit(G, 4, n_init=1, tol=0, max_iter=4 * result.n_iter, seed=0)
    order = order_like(result.memberships, longer.memberships)
    assert np.abs(longer.memberships[:, order] - result.memberships).sum(axis=1).mean() / 2 < 0.005
    assert_allclose(longer.alpha[order], result.alpha, atol=0.002)


@pytest.mark.parametrize("seed", range(4))
def test_dense_blocks_do_not_stick_at_a_probability_of_one(seed):
    G = planted(200, within=0.8, between=0.4, directed=False, seed=seed)
    result = nx_mmsb.fit(G, 3, n_init=1, seed=seed)
    assert_allclose(result.block_probabilities, assortative(3, 0.8, 0.4), atol=0.04)


@pytest.mark.parametrize("scale", [1, 300])
def test_the_ridge_is_crossed_however_much_each_node_is_observed(scale):
    rng, B = np.random.default_rng(0), scale * assortative(3, 2, 1)
    true = rng.dirichlet([0.05] * 3, 150)
    result = nx_mmsb.fit(rng.poisson(true @ B @ true.T), 3, family="poisson", n_init=1, seed=0)
    assert_allclose(result.block_probabilities, B, rtol=0.05)
    assert result.alpha.mean() == pytest.approx(0.05, rel=0.5)


def test_hubs_switch_degree_correction_on_and_take_no_block():
    rng, B = np.random.default_rng(0), assortative(4, 0.1, 0.01)
    for spread in (0.3, 1.0):
        group, theta = np.arange(600) % 4, rng.lognormal(0, spread, 600)
        A = np.triu(rng.random((600, 600)) < B[np.ix_(group, group)] * np.outer(theta, theta), 1)
        result = nx_mmsb.fit(A | A.T, 4, n_init=1, seed=0)
        assert result.degree_corrected
        assert placed(result, group) > 0.93 * 600
        assert np.corrcoef(result.propensities[:, 0], theta)[0, 1] > 0.7


def test_no_block_is_a_bin_for_blogs_with_few_links():
    G = nx_mmsb.datasets.polblogs()
    blocks = nx_mmsb.fit(G, 4, n_init=1, seed=0).communities()
    assert min(np.median([G.degree[blog] for blog in block]) for block in blocks) >= 5


def test_the_plain_model_finds_the_karate_clubs_leaders():
    blocks = nx_mmsb.fit(nx.karate_club_graph(), 2, degree_correction=False, seed=0).communities()
    assert {0, 33} <= min(blocks, key=len)


def test_with_a_given_b_propensities_allow_for_the_blocks_sizes():
    G = nx.random_partition_graph([150, 50], 0.3, 0, seed=0)
    result = nx_mmsb.fit(G, 2, blocks="identity", degree_correction=True, seed=0)
    for p in (0, 199):
        expected = result.predict([(p, q) for q in G if q != p]).sum()
        assert expected == pytest.approx(G.degree[p], rel=0.25)


def test_liking_that_is_not_returned_shows_in_b(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    block = {name: g for g, name in result.match_labels(dict(monks.nodes(data="faction"))).items()}
    P, outcasts, turks = result.block_probabilities, block["Outcasts"], block["Young Turks"]
    assert P[outcasts, turks] > 2 * P[turks, outcasts]


def test_known_nodes_leave_the_others_alpha_and_doubts_alone():
    G = planted(200, within=0.4, alpha=0.3)
    prior = {p: int(row.argmax()) for p, row in enumerate(truth(G)) if row.max() > 0.8}
    assert nx_mmsb.fit(G, 3, prior=prior, seed=0).alpha.mean() > 0.25

    noise = nx.gnp_random_graph(150, 0.07, seed=2)
    result = nx_mmsb.fit(noise, 3, prior={p: p % 3 for p in range(45)}, tol=0.05, seed=0)
    assert result.memberships[45:].max(axis=1).mean() < 0.7


def sweeps_until_still(path, most=2000):
    progress, one = Progress(None), np.ones((1, 1, 1))
    for t in range(most):
        if progress.has_converged(
            partial(Point, np.array([[path(t), 1 - path(t)]]), one, np.ones(2))
        ):
            return t
    return most


@pytest.mark.parametrize("rate", [0.5, 0.9, 0.985])
def test_progress_stops_within_the_tolerance_of_the_limit(rate):
    stop = sweeps_until_still(lambda t: 0.5 * rate**t)
    assert 0.5 * rate**stop < 0.005 < 0.5 * rate ** (stop - 16)


def test_progress_is_not_fooled_by_a_slow_drift():
    assert sweeps_until_still(lambda t: 0.5**t + 2e-4 * t) == 2000


@pytest.mark.parametrize("moving", ["rates", "alpha"])
def test_progress_waits_for_b_and_alpha_too(moving):
    progress = Progress(None)
    still = {"memberships": np.eye(2), "rates": np.ones((1, 2)), "alpha": np.ones(2)}
    path = (still | {moving: still[moving] * 1.01**t} for t in range(100))
    assert not any(progress.has_converged(partial(Point, **point)) for point in path)


def test_a_flat_ridge_takes_tens_of_sweeps_and_not_hundreds():
    G = planted(200, 6, within=0.8, between=0.01, alpha=0.3)
    assert nx_mmsb.fit(G, 6, n_init=1, seed=0).n_iter < 150


def test_a_start_at_the_truth_keeps_every_block_of_a_very_mixed_graph():
    G = planted(250, 10, within=0.8, between=0.01, alpha=0.25)
    result = nx_mmsb.fit(G, init=truth(G), tol=0.05, seed=0)
    assert result.memberships.mean(axis=0).min() > 0.07
    assert np.diag(result.block_probabilities).min() > 0.5


def test_momentum_crosses_a_flat_ridge_much_sooner():
    rates, momentum, x = np.array([0.99, 0.5]), Momentum(), np.ones(2)
    for _ in range(60):
        x = momentum.next_point(x, rates * x, np.ones(2))
    assert np.abs(x).max() < 0.05 < 0.5 < 0.99**60
