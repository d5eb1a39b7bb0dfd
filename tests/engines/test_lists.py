"""Lists of blocks: the sums against dense arrays, and fits with many blocks against the truth."""

import networkx as nx
import numpy as np
import pytest
from machinery import messages_for, parameters_for
from numpy.testing import assert_allclose
from planted import assert_on_simplex, error, order_like, planted

import nx_mmsb
from nx_mmsb._engines.sparse.finish import lists

N = 14
CYCLE = 0.005 + 0.5 * np.roll(np.eye(12), 1, axis=1)
GRAPHS = {
    "communities": lambda: planted(500, 12, 0.4, 0.004, 0.02, directed=False),
    "soft": lambda: planted(600, 12, 0.5, 0.06, 0.01, directed=False),
    "cycle": lambda: nx_mmsb.mmsb_graph(360, CYCLE, 0.02, seed=0),
}


def small_case(k, kind):
    """Messages on a small graph, with its values R and how often each pair is seen, times w θ θ."""
    rng, directed = np.random.default_rng(k), kind != "undirected"
    R = (rng.random((N, N)) < 0.7) * rng.choice([1] if kind == "absences" else [0.5, 1, 3], (N, N))
    seen, options = 1 - np.eye(N), {"family": "poisson", "degree_correction": True}
    if kind == "absences":
        options = {}
    elif kind == "two modes":
        seen[:] = np.outer(np.arange(N) < 6, np.arange(N) >= 6)
        options["bipartite"] = range(6)
    elif kind == "pair covariates":
        options["pair_covariates"] = {"d": (d := rng.normal(size=(N, N)))}
    seen[[0, 9], [9, 0]], options["missing"] = 0, [(0, 9), (9, 0)][: 1 + (kind != "two modes")]
    R = R * seen if directed else np.triu(R * seen) + np.triu(R * seen).T
    G = nx.from_numpy_array(R, create_using=nx.DiGraph if directed else nx.Graph)
    parameters = parameters_for(G, 2, weight="weight", **options)
    parameters.set_shape((k, k) if kind == "two modes" else k)
    if kind == "pair covariates":
        seen = seen * np.exp(parameters.pair_effects[0, 0] * d)
    B, alpha = rng.uniform(0.05, 0.9, (k, k)), rng.uniform(0.1, 1, (len(parameters.modes), k))
    m, B = rng.dirichlet(np.full(k, 0.5), N), B if directed else (B + B.T) / 2
    messages = messages_for(parameters, m, [B], alpha if kind == "two modes" else alpha[0])
    return messages, R, seen, seen * np.outer(parameters.theta[0], parameters.theta[-1]), B


@pytest.mark.parametrize("k", [3, 8, 30])
@pytest.mark.parametrize(
    "kind", ["directed", "undirected", "absences", "two modes", "pair covariates"]
)
def test_roles_pairs_and_chances_against_dense_sums(k, kind):
    messages, R, seen, weights, B = small_case(k, kind)
    m, ends = messages.lists.dense(dtype=float), 1 + (kind == "undirected")
    assert_allclose(m.sum(axis=1), 1, atol=1e-5)
    assert_allclose(messages.tally()[0], m.T @ weights @ m, rtol=1e-4)

    roles, logs, _ = messages.sweep(0)
    tables = {True: (R, B)} | ({False: (seen - R, 1 - B)} if kind == "absences" else {})
    expected = 0
    for tied, (values, table) in tables.items():
        found = sum(x for x, own in zip(roles, messages.kinds, strict=True) if own.level != tied)
        chances = m @ table @ m.T
        found = found + found.T if ends == 2 else found
        assert_allclose(found, table * (m.T @ (values / chances) @ m), rtol=1e-3)
        expected += (values * np.log(chances)).sum() / ends
    assert logs == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["directed", "undirected", "two modes", "pair covariates"])
def test_a_nodes_shares_against_their_formula(kind):
    """The first node's new membership, with the rest as one block."""
    messages, R, _, weights, B = small_case(20, kind)
    own, m = messages.lists, messages.lists.dense(dtype=float)
    blocks = own.blocks[: own.widths[0]].ravel()
    merge = np.eye(21)[blocks, :20]
    merge[0] = own.means[0] * (merge.sum(axis=0) == 0)
    merge = merge[merge.any(axis=1)]
    a, now = (merge > 0) @ messages.prior[0], (merge > 0) @ m[0]
    merge /= merge.sum(axis=1, keepdims=True)
    sides = [(R[0], weights[0], B)] + [(R[:, 0], weights[:, 0], B.T)] * (kind != "undirected")
    t, means = (np.arange(20_000)[:, None] + 0.5) / 20_000, []
    for g, others in enumerate(now * (1 - np.eye(len(now)))):
        x = t ** (1 / a[g])  # So that the spike at 0 is integrated well.
        pi = (x * np.eye(len(now))[g] + (1 - x) * others / others.sum()) @ merge
        logs = sum(np.log(pi @ T @ m.T) @ r - pi @ T @ m.T @ w for r, w, T in sides)
        logs += (a.sum() - a[g] - 1) * np.log1p(-x[:, 0])
        means.append(np.average(x[:, 0], weights=np.exp(logs - logs.max())))
    messages.sweep(1)
    assert_allclose((merge > 0) @ own.dense()[0], np.divide(means, sum(means)), rtol=0.1)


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

    monkeypatch.setattr(lists, "_first_lists", every_block)
    full = nx_mmsb.fit(G, 12, **options)
    assert_on_simplex(short)
    assert not np.array_equal(short.gamma, full.gamma)
    assert error(short, G) < 1.08 * error(full, G)
    assert short.alpha.sum() == pytest.approx(full.alpha.sum(), rel=0.2)
    cells = np.ix_(*[order_like(full.memberships, short.memberships)] * 2)
    off = np.abs(short.block_probabilities[cells] - full.block_probabilities).sum()
    assert off < 0.08 * full.block_probabilities.sum()
    ours, theirs = (result._fitted.estimate.support for result in (short, full))
    assert ours == pytest.approx(theirs, rel=0.03)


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
