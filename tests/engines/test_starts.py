"""What a run begins with: the propensities' prior, and Louvain's partitions."""

import networkx as nx
import numpy as np
import pytest
from machinery import parameters_for
from scipy import sparse, stats
from scipy.special import gammaln

from nx_mmsb._compute.workers import Threads
from nx_mmsb._model import BlockRule
from nx_mmsb._model.parameters import propensities
from nx_mmsb._starts.memberships import Factorisation
from nx_mmsb._starts.partitions import partition_into


@pytest.mark.parametrize("shape", [0.5, 3, 20])
def test_the_prior_of_the_propensities_suits_the_degrees(shape):
    rng = np.random.default_rng(0)
    baseline = rng.choice([10.0, 30.0], 3000)
    degrees = rng.poisson(baseline * rng.gamma(shape, 1 / shape, 3000))
    assert propensities.Degrees(degrees, baseline).shape == pytest.approx(shape, rel=0.2)
    assert propensities.Degrees(degrees, baseline).variance() == pytest.approx(1 / shape, rel=0.2)

    side = propensities.Degrees(degrees, baseline)
    shape = side.shape
    theta = side.posterior_mean(baseline)
    plain = (degrees * np.log(baseline) - theta * baseline - gammaln(degrees + 1)).sum()
    exact = stats.nbinom.logpmf(degrees, shape, shape / (shape + baseline)).sum()
    assert plain + side.log_evidence(theta, 1) == pytest.approx(exact)


@pytest.mark.parametrize("nodes", [None, np.arange(60) // 4])
def test_the_log_prior_of_the_propensities_and_its_gradient(nodes):
    """A node's mean θ has one Gamma prior, and each period's θ over that mean has another."""
    rng = np.random.default_rng(0)
    side = propensities.Degrees(rng.poisson(5 * rng.gamma(1, size=60)), np.full(60, 5.0), nodes)

    def plainly(theta):
        own = theta if nodes is None else theta.reshape(-1, 4).mean(axis=1)
        parts = (own, side.of_nodes.shape), (theta / own.repeat(60 // len(own)), side.shape)
        return sum((stats.gamma.logpdf(x, a, scale=1 / a) + np.log(x)).sum() for x, a in parts)

    theta, other = rng.gamma(2, size=(2, 60))
    value, gradient = side.log_prior(theta)
    assert value - side.log_prior(other)[0] == pytest.approx(plainly(theta) - plainly(other))
    slopes = [(plainly(theta * np.exp(step)) - plainly(theta)) / 1e-7 for step in np.eye(60) * 1e-7]
    np.testing.assert_allclose(gradient, slopes, atol=1e-3)


def test_modules_finds_cliques_and_merges_down_to_k():
    A = sparse.csr_array(nx.to_numpy_array(nx.ring_of_cliques(8, 6), dtype=np.float32))
    for k in (8, 4):
        labels = partition_into(A, k, Threads(), np.random.default_rng(0)).reshape(8, 6)
        assert (labels == labels[:, :1]).all()
        assert len(np.unique(labels)) == k
    assert len(np.unique(partition_into(A, 20, Threads(), np.random.default_rng(0)))) == 20


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("form", ["full", "assortative"])
@pytest.mark.parametrize("k", [3, 8, 11])
def test_the_factorisation_stays_where_its_posterior_is_stationary(k, form, corrected):
    """For R_pq ~ Poisson(θ_p θ_q m_p B m_q), with pseudo-counts, and with rows that sum to 1."""
    sides = parameters_for(nx.gnp_random_graph(30, 0.3, seed=0, directed=True), k).sides
    R, m = sides[0].ties.matrix().toarray(), np.random.default_rng(0).dirichlet(np.ones(k), 30)
    theta = np.outer(R.sum(axis=1), R.sum(axis=0)) if corrected else np.ones_like(R)
    alpha = Factorisation(m, sides, BlockRule(form), corrected, Threads()).alpha
    B, between = np.ones((k, k)), ~np.eye(k, dtype=bool)
    for _ in range(5000):  # EM for B, and a short step up the gradient for m.
        ties, pairs = B * (m.T @ (R / (m @ B @ m.T)) @ m), m.T @ theta @ m
        B = (ties + alpha) / pairs
        if form == "assortative":
            B[between] = (ties + alpha)[between].sum() / pairs[between].sum()
        residuals = R / (m @ B @ m.T) - theta
        slopes = residuals @ m @ B.T + residuals.T @ m @ B + alpha / m
        m = m * np.exp(np.clip((slopes - (m * slopes).sum(axis=1, keepdims=True)) / 40, -1, 1))
        m /= m.sum(axis=1, keepdims=True)
    found = Factorisation(m, sides, BlockRule(form), corrected, Threads())
    found.ties[0][:k, :k], found.ties[1][:k, :k] = ties, ties.T
    np.testing.assert_allclose(found.run(1), m, atol=2e-4)
    charge = BlockRule(form).free_parameters(k, True) * np.log1p(R.sum() / k) / 2
    assert found.score() == pytest.approx((R * np.log(m @ B @ m.T)).sum() - charge, abs=0.1)


def test_the_factorisation_mends_a_poor_partition():
    G = nx.stochastic_block_model([40] * 3, 0.02 + 0.3 * np.eye(3), seed=0)
    sides = parameters_for(G, 3).sides
    true, rng = np.arange(120) // 40, np.random.default_rng(0)
    m = 0.05 + 0.85 * np.eye(3)[np.where(rng.random(120) < 0.4, rng.integers(3, size=120), true)]
    for corrected in (False, True):
        found = Factorisation(m, sides, BlockRule(), corrected, Threads()).run()
        assert (found.argmax(axis=1) == true).mean() > 0.97
