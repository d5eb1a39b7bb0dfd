"""Covariates that multiply a pair's rate, against planted truth and a plain Poisson regression."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assortative, drawn, error, with_attributes

import nx_mmsb
from nx_mmsb._model.prediction import likelihood

EFFECTS = {"office": 1.8, "age gap": -0.05, "club": 1.0}


def firm(directed=True, n=300, seed=0, hubs=False, between=0.008):
    """Offices that matter more than the blocks do. Returns G, the terms, and their n×n values."""
    rng = np.random.default_rng(seed)
    true, office, age = rng.dirichlet([0.05] * 3, n), rng.integers(4, size=n), rng.normal(45, 10, n)
    club = nx.gnp_random_graph(n, 0.05, seed, directed)
    d = np.array([office[:, None] == office, np.abs(age[:, None] - age), nx.to_numpy_array(club)])
    theta = rng.gamma(2, 0.25, n) * np.exp((age - 45) / 30) if hubs else np.ones(n)
    chances = true @ assortative(3, 0.06, between) @ true.T * np.outer(theta, theta)
    G = drawn(chances * np.exp(np.tensordot(list(EFFECTS.values()), d, 1)), rng, directed)
    terms = {"office": nx_mmsb.same("office"), "age gap": nx_mmsb.difference("age"), "club": club}
    return with_attributes(G, office=office, age=age, true_membership=true), terms, d


@pytest.fixture(scope="module", params=[True, False], ids=["directed", "undirected"])
def fitted(request):
    """A graph, its fit, and every pair's mean, written out."""
    G, terms, d = firm(request.param)
    result = nx_mmsb.fit(
        G, 3, pair_covariates=terms, missing=[(0, 1), (5, 2)], seed=0, attach=False
    )
    m, theta = result.memberships, result.propensities
    means = m @ result.block_probabilities @ m.T * np.outer(*theta.T)
    means *= np.exp(np.tensordot(list(result.pair_coefficients.values()), d, 1))
    return G, result, np.minimum(means, 0.99)


def listed(G):
    return (
        ~np.eye(len(G), dtype=bool) if G.is_directed() else np.triu(np.ones((len(G),) * 2, bool), 1)
    )


def test_effects_and_the_blocks_behind_them(fitted):
    G, result, _ = fitted
    assert_allclose(list(result.pair_coefficients.values()), list(EFFECTS.values()), rtol=0.15)
    assert error(result, G) < 0.16
    assert np.diag(result.block_probabilities).mean() == pytest.approx(0.06, rel=0.2)
    assert not result.degree_corrected
    assert result.converged


def test_the_likelihood_by_its_series(fitted, monkeypatch):
    result = fitted[1]
    exact = result.log_likelihood
    monkeypatch.setattr(likelihood, "EXACT_NODES", 0)
    by_series = likelihood.log_likelihood(result._fitted.data.network, result._fitted.estimate)
    assert by_series == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("crowded", [np.inf, 0])
def test_simulations_have_the_models_means(fitted, crowded, monkeypatch):
    monkeypatch.setattr("nx_mmsb._model.prediction.simulation.CROWDED", crowded)
    G, result, means = fitted
    counts = sum(nx.to_numpy_array(result.simulate(seed)) for seed in range(20))[listed(G)]
    for group in np.array_split(np.argsort(means[listed(G)]), 12):
        expected = 20 * means[listed(G)][group].sum()
        assert abs(counts[group].sum() - expected) < 4 * np.sqrt(expected)


def test_saving_and_a_twin_that_arrives_later(fitted, tmp_path):
    G, result, _ = fitted
    result.save(tmp_path / "fit.npz")
    loaded = nx_mmsb.load(tmp_path / "fit.npz")
    assert str(loaded) == str(result)
    assert loaded.likely_links(20) == result.likely_links(20)
    grown = G.copy()
    for p in range(10, 30):
        grown.add_node(("twin", p), **G.nodes[p])
        grown.add_edges_from((("twin", p), q) for q in G[p])
        grown.add_edges_from((q, ("twin", p)) for q in nx.all_neighbors(G, p) if G.has_edge(q, p))
    placed = np.array(list(loaded.transform(grown).values()))
    assert np.abs(placed - result.memberships[10:30]).mean() < 0.03


@pytest.mark.parametrize("criterion", ["evidence", "cv"])
def test_offices_alone_are_no_blocks(criterion):
    G, terms, _ = firm(n=200, between=0.06)
    options = {"ks": [1, 2, 4], "criterion": criterion, "folds": 3, "seed": 0, "max_iter": 30}
    options["n_init"] = 1
    with pytest.warns(nx_mmsb.MMSBWarning):
        assert nx_mmsb.select_k(G, **options).k == 4
    assert nx_mmsb.select_k(G, pair_covariates=terms, **options).k == 1


def poisson_regression(y, X, offsets_precision):
    """The mode and the standard errors, by Newton's method."""
    w = np.zeros(X.shape[1])
    w[0] = np.log(y.mean())
    for _ in range(60):
        mu, (pull, bend) = np.exp(X @ w), offsets_precision(w)
        H = (X.T * mu) @ X + np.diag(bend)
        w += 0.5 * np.linalg.solve(H, X.T @ (y - mu) + pull)
    return w, np.sqrt(np.diag(np.linalg.inv(H)))


@pytest.mark.parametrize(("directed", "corrected"), [(True, True), (False, True), (False, False)])
def test_one_block_is_a_poisson_regression(directed, corrected):
    """With degree correction it has an effect for each node, which widens the interval."""
    rng, n = np.random.default_rng(0), 36
    size = rng.normal(size=n)
    d = size[:, None] + size + 0.4 * np.abs(size[:, None] - size)  # Mostly a matter of nodes.
    theta = rng.gamma(1.5, 1, n) if corrected else np.ones(n)
    counts = rng.poisson(np.outer(theta, theta) * np.exp(0.3 * d)) * (1 - np.eye(n))
    counts = counts if directed else np.triu(counts) + np.triu(counts).T
    options = {"pair_covariates": {"d": d}, "degree_correction": corrected, "max_iter": 3000}
    result = nx_mmsb.fit(counts, 1, family="poisson", tol=1e-4, n_init=1, seed=0, **options)

    p, q = np.nonzero(~np.eye(n, dtype=bool) if directed else np.triu(np.ones((n, n)), 1))
    nodes = [np.eye(n)[p], np.eye(n)[q]] if directed else [np.eye(n)[p] + np.eye(n)[q]]
    X = np.column_stack([np.ones(len(p)), d[p, q], *(nodes if corrected else [])])
    shapes = [side.shape for side in result._fitted.data.network.relations[0].degrees] * corrected
    shape = np.concatenate([[0, 0], np.repeat(shapes, n)])
    mode, errors = poisson_regression(
        counts[p, q], X, lambda w: (shape * (1 - np.exp(w)), shape * np.exp(w))
    )
    assert result.pair_coefficients["d"] == pytest.approx(mode[1], abs=0.1 * errors[1])
    low, high = result.sample(700, chains=2, seed=0).interval("pair_coefficients")
    assert high["d"] - low["d"] == pytest.approx(2 * 1.645 * errors[1], rel=0.15)
    assert (high["d"] + low["d"]) / 2 == pytest.approx(mode[1], abs=0.3 * errors[1])


def test_hubs_do_not_bias_the_effects():
    G, terms, _ = firm(n=500, hubs=True)
    result = nx_mmsb.fit(G, 3, pair_covariates=terms, n_init=1, seed=0)
    assert result.degree_corrected
    assert_allclose(list(result.pair_coefficients.values()), list(EFFECTS.values()), rtol=0.15)


def test_reciprocity_by_relation():
    rng, graphs = np.random.default_rng(0), {}
    for name, returned in (("mutual", 0.5), ("one-sided", 0.0)):
        graphs[name] = G = drawn(np.full((200, 200), 0.02), rng)
        G.add_edges_from([(q, p) for p, q in G.edges if rng.random() < returned])
    reverse = {name: G.reverse() for name, G in graphs.items()}
    result = nx_mmsb.fit(graphs, 1, pair_covariates={"returned": reverse}, degree_correction=False)
    for name, G in graphs.items():
        mutual = nx.reciprocity(G)
        otherwise = G.size() * (1 - mutual) / (200 * 199 - G.size())
        assert result.pair_coefficients["returned"][name] == pytest.approx(
            np.log(mutual / otherwise), abs=0.01
        )
    assert "reciprocity" in str(result)


def test_a_matrix_far_from_zero_is_measured_from_its_mean():
    G, _, d = firm(n=120)
    near, far = (
        nx_mmsb.fit(G, 1, pair_covariates={"gap": d[1] + shift}, tol=1e-4) for shift in (0, 1e6)
    )
    assert far.pair_coefficients["gap"] == pytest.approx(near.pair_coefficients["gap"], rel=0.01)
    assert_allclose(far.predict(G.edges), near.predict(G.edges), rtol=0.02)
    assert "at its mean, 1e+06" in " ".join(str(far).split())


def test_an_effect_that_separates_the_ties_stays_finite():
    G = with_attributes(nx.disjoint_union_all([nx.cycle_graph(20)] * 3), part=np.arange(60) // 20)
    G.nodes[0]["part"] = None
    result = nx_mmsb.fit(G, 1, pair_covariates={"part": nx_mmsb.same("part")})
    assert 4 < result.pair_coefficients["part"] < 12
    assert list(result.pair_coefficients) == ["part", "part missing"]
    assert result.predict([(0, 1), (1, 2), (1, 30)]) == pytest.approx([2 / 59, 0.105, 0], abs=0.01)
