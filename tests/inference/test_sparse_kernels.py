"""The sparse engine's steps against their equations, written with plain loops in float64."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

from nx_mmsb._inference.modules import modules
from nx_mmsb._inference.runtime import Runtime
from nx_mmsb._inference.settings import BlockRule, Settings
from nx_mmsb._inference.sparse import collapsed, smoothed
from nx_mmsb._inference.sparse.kernels import nodes, roles
from nx_mmsb._inference.sparse.sides import Rows, sides_of
from nx_mmsb._inference.sparse.state import State
from nx_mmsb._input.observations import Reading, observe

N, K = 12, 3
ALPHA = np.array([0.1, 0.2, 0.3])


def f32(x):
    return np.array(x, np.float32)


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
    network = observe(graphs, Reading("w", None, True), "poisson", missing, None).network
    settings = Settings(K, (BlockRule(),), degree_correction=True)
    state = State(network, sides_of(network, K), settings, Runtime(), rng.dirichlet([1] * K, N))
    return state, R, seen


def test_multiply():
    A = sparse.csr_array(sparse.random(40, 40, 0.2, random_state=0))
    X = np.random.default_rng(0).random((40, 5))
    assert_allclose(Rows.of(A, 5).times(X, Runtime()), A @ X, rtol=1e-5)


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
    priors = (ALPHA * np.log(m)).sum() + 2 * (np.log(theta) - theta + 1).sum()
    assert smoothed.objective(state, ALPHA) == pytest.approx(likelihood + priors, rel=1e-5)

    smoothed.sweep(state, ALPHA)
    assert_allclose(state.counts, counts, rtol=1e-4)
    assert_allclose(state.ties[0], ties, rtol=1e-4)
    expected_sent = (seen * rate).sum(axis=1) / theta[0]
    assert_allclose(state.theta[0], (2 + R.sum(axis=1)) / (2 + expected_sent), rtol=1e-4)
    senders, receivers = (state.m * state.theta[end, :, None] for end in (0, -1))
    assert_allclose(state.pairs[0], senders.T @ seen @ receivers, rtol=1e-4)


@pytest.mark.parametrize("floor", [0, 0.7])
def test_place_maximises_over_the_simplex(floor):
    rng = np.random.default_rng(1)
    a, exposure, previous = rng.gamma(1, 3, (3, 6, 4))
    previous /= previous.sum(axis=1, keepdims=True)
    m, tilt = f32(a), np.empty((6, 4), np.float32)
    nodes.place(f32(exposure), np.float32(floor), f32(previous), m, tilt)
    for p in range(6):
        c = np.maximum(exposure[p], floor * exposure[p] @ previous[p])

        def loss(x, p=p, c=c):
            share = np.exp(x) / np.exp(x).sum()
            return c @ share - a[p] @ np.log(share)

        best = np.exp(optimize.minimize(loss, np.zeros(4)).x)
        assert_allclose(m[p], best / best.sum(), atol=1e-3)
    assert_allclose(m, a * tilt, rtol=1e-5)


def test_collapsed_sweep(case):
    state, _, _ = case
    smoothed.sweep(state, ALPHA)
    engine = collapsed.Roles(state)
    engine.sweep(ALPHA)
    (relation,) = state.network.relations
    phi, B, tilt = engine.phi.astype(float), state.rates[0].astype(float), state.tilt
    copies = np.maximum(relation.values, 1)

    def without(end, e):
        p = relation.ties[end, e]
        own = [(x, f) for x in (0, 1) for f in range(len(copies)) if relation.ties[x, f] == p]
        rest = [(copies[f] - ((x, f) == (end, e)), phi[x, f]) for x, f in own]
        a = ALPHA + sum(times * role for times, role in rest)
        v = sum(times * role * (1 - role) for times, role in rest)
        u = tilt[p] * a / (1 + phi[end, e] * v / (a * (a - v)))
        return u / u.sum()

    expected, counts, log_rates = phi.copy(), np.zeros((N, K)), 0
    for e, value in enumerate(relation.values):
        joint = np.outer(without(0, e), without(1, e)) * B
        log_rates += value * np.log(joint.sum())
        for end in (0, 1):
            target = min(value, 1) * joint.sum(axis=1 - end) / joint.sum()
            expected[end, e] += collapsed.STEP * (target - phi[end, e])
            counts[relation.ties[end, e]] += copies[e] * expected[end, e]
    objective = log_rates + state.remaining_terms()
    assert engine.sweep(ALPHA) == pytest.approx(objective, rel=1e-5)
    assert_allclose(engine.phi, expected, atol=1e-4)
    assert_allclose(state.counts, counts, atol=1e-3)


def test_the_linear_response_brings_the_fixed_point_nearer_the_exact_posterior():
    """Nodes with two blocks, whose ties' likelihoods are given, integrated exactly on a grid."""
    alpha, ties, rng = 0.1, 15, np.random.default_rng(0)
    x = stats.beta.ppf((np.arange(20_000) + 0.5) / 20_000, alpha, alpha)

    def fixed_point(likelihoods, respond):
        phi = np.full((ties, 2), 0.5, np.float32)
        for _ in range(300):
            # Roles of no variance, whose Σ φ² is at its cap, leave plain CVB0.
            squares = (phi**2).sum(axis=0) if respond else [ties, ties]
            beliefs = map(f32, ([phi.sum(axis=0)], [squares], [[alpha] * 2], [[1, 1]]))
            joint = roles.cavity(np.zeros(ties, np.uint32), phi, *beliefs) * likelihoods
            phi = f32((phi + joint / joint.sum(axis=1, keepdims=True)) / 2)
        return (alpha + phi[:, 0].sum()) / (2 * alpha + ties)

    errors = []
    for _ in range(30):
        odds = rng.lognormal(-1, 1.5, ties)
        exact = np.average(x, weights=(np.outer(x, odds - 1) + 1).prod(axis=1))
        likelihoods = np.column_stack([odds, np.ones(ties)])
        errors.append([abs(fixed_point(likelihoods, respond) - exact) for respond in (True, False)])
    corrected, cvb0 = np.mean(errors, axis=0)
    assert corrected < cvb0 / 2


def test_modules_finds_cliques_and_merges_down_to_k():
    A = sparse.csr_array(nx.to_numpy_array(nx.ring_of_cliques(8, 6), dtype=np.float32))
    for k in (8, 4):
        labels = modules(A, k, Runtime()).reshape(8, 6)
        assert (labels == labels[:, :1]).all()
        assert len(np.unique(labels)) == k
    assert modules(A, 20, Runtime()) is None
