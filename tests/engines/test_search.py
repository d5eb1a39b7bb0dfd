"""The sparse engine's steps against their equations, written with plain loops in float64."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.special import gammaln

from nx_mmsb._compute.products import widened
from nx_mmsb._compute.sides import Rows, sides_of
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.sparse.kernels import nodes
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._engines.sparse.search import smoothed
from nx_mmsb._engines.sparse.search.state import State
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._input.observations import Reading, observe
from nx_mmsb._model.parameters import propensities
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._starts.louvain import louvain_start

N, K = 12, 3
ALPHA = np.array([0.1, 0.2, 0.3])


@pytest.fixture(params=[True, False], ids=["directed", "undirected"])
def case(request):
    """A state on two replicates with counts, missing pairs and an absent node, and its data."""
    rng, directed = np.random.default_rng(0), request.param
    graphs = [nx.gnp_random_graph(n, 0.4, seed=n, directed=directed) for n in (N, N - 1)]
    missing = [(0, 1), (5, 2), (3, 11)]
    R, seen = np.zeros((2, N, N))
    for G in graphs:
        for p, q in G.edges:
            G[p][q]["w"] = rng.choice([0.5, 1, 3])
        mask = 1 - np.eye(len(G))
        for p, q in (pair for pair in missing if max(pair) < len(G)):
            mask[p, q] = 0
        mask = mask if directed else mask * mask.T
        seen[: len(G), : len(G)] += mask
        R[: len(G), : len(G)] += mask * nx.to_numpy_array(G, weight="w")
    network = observe(
        graphs, Reading("w", None, True), DEFAULTS | {"family": "poisson", "missing": missing}
    ).network
    settings = Settings(K, (BlockRule(),), degree_correction=True)
    state = State(
        Parameters(network, sides_of(network, K), settings, Threads()), rng.dirichlet([1] * K, N)
    )
    return state, R, seen


def test_multiply():
    A = sparse.csr_array(sparse.random(40, 40, 0.2, random_state=0))
    X = np.random.default_rng(0).random((40, 5))
    assert_allclose(Rows.of(A, 5).times(X, Threads()), A @ X, rtol=1e-5)


def test_smoothed_sweep(case):
    state, R, seen = case
    directed = state.network.relations[0].directed
    m, B, theta = state.m.astype(float), state.rates[0].astype(float), state.theta.astype(float)
    counts, ties = np.zeros((N, K)), np.zeros((K, K))
    for p, q in zip(*R.nonzero(), strict=True):
        phi = np.outer(m[p], m[q]) * B / (m[p] @ B @ m[q])
        counts[p] += R[p, q] * phi.sum(axis=1)
        counts[q] += R[p, q] * phi.sum(axis=0) * directed
        ties += R[p, q] * phi
    rate = np.outer(theta[0], theta[-1]) * (m @ B @ m.T)
    likelihood = (R * np.log(rate) - seen * rate).sum() / (1 if directed else 2)
    degrees = np.array([R.sum(axis=1), R.sum(axis=0)])[: len(theta)]
    priors = (ALPHA * np.log(m)).sum() + state.multiplier_terms() - (degrees * np.log(theta)).sum()
    assert smoothed.objective(state, ALPHA) == pytest.approx(likelihood + priors, rel=1e-5)

    smoothed.sweep(state, ALPHA)
    assert_allclose(state.counts, counts, rtol=1e-4)
    assert_allclose(state.ties[0], ties, rtol=1e-4)
    shape, average = state.sides[0].shape, seen.sum(axis=1) * R.sum() / seen.sum()
    assert_allclose(state.theta[0], (shape + R.sum(axis=1)) / (shape + average), rtol=1e-4)
    senders, receivers = (state.m * state.theta[end, :, None] for end in (0, -1))
    assert_allclose(state.pairs[0], senders.T @ seen @ receivers, rtol=1e-4)


def test_place_maximises_over_the_simplex():
    a, exposure = np.random.default_rng(1).gamma(1, 3, (2, 6, 4))
    m = widened(a)
    nodes.place(widened(exposure), m)
    for p in range(6):

        def loss(x, p=p):
            share = np.exp(x) / np.exp(x).sum()
            return exposure[p] @ share - a[p] @ np.log(share)

        best = np.exp(optimize.minimize(loss, np.zeros(4)).x)
        assert_allclose(m[p, :4], best / best.sum(), atol=1e-3)


@pytest.mark.parametrize("shape", [0.5, 3, 20])
def test_the_prior_of_the_propensities_suits_the_degrees(shape):
    rng = np.random.default_rng(0)
    baseline = rng.choice([10.0, 30.0], 3000)
    degrees = rng.poisson(baseline * rng.gamma(shape, 1 / shape, 3000))
    assert propensities.Degrees(degrees, baseline).shape == pytest.approx(shape, rel=0.2)
    assert propensities.Degrees(degrees, baseline).variance() == pytest.approx(1 / shape, rel=0.2)

    theta = propensities.posterior_mean(degrees, baseline, shape)
    plain = (degrees * np.log(baseline) - theta * baseline - gammaln(degrees + 1)).sum()
    exact = stats.nbinom.logpmf(degrees, shape, shape / (shape + baseline)).sum()
    assert plain + propensities.log_evidence(degrees, theta, shape) == pytest.approx(exact)


def test_modules_finds_cliques_and_merges_down_to_k():
    A = sparse.csr_array(nx.to_numpy_array(nx.ring_of_cliques(8, 6), dtype=np.float32))
    for k in (8, 4):
        labels = louvain_start(A, k, Threads(), np.random.default_rng(0)).reshape(8, 6)
        assert (labels == labels[:, :1]).all()
        assert len(np.unique(labels)) == k
    assert louvain_start(A, 20, Threads(), np.random.default_rng(0)) is None
