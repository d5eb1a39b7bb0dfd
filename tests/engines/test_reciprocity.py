"""Returned ties: a pair is one draw with four outcomes."""

import itertools

import networkx as nx
import numpy as np
import pytest
from planted import assortative, error, order_like, planted, truth, with_attributes

import nx_mmsb
from nx_mmsb._model.prediction import likelihood

ALONE = np.array([[0.05, 0.1, 0.005], [0.005, 0.05, 0.005], [0.005, 0.03, 0.1]])
MUTUAL = assortative(3, np.array([0.4, 0.25, 0.1]), 0.005)


def dyadic(n=200, scale=1.0, seed=0, effects=(0, 0)):
    """`effects` are those of a shared office on one-way and on mutual ties."""
    rng = np.random.default_rng(seed)
    m, office = rng.dirichlet([0.1] * 3, n), rng.integers(3, size=n)
    alone, both = (
        scale * m @ B @ m.T * np.exp(effect * (office[:, None] == office))
        for B, effect in zip((ALONE, MUTUAL), effects, strict=True)
    )
    outcome = (np.cumsum([alone, both, alone.T], axis=0) < rng.random((n, n))).sum(axis=0)
    A = np.triu(outcome <= 1, 1) | np.triu((outcome == 1) | (outcome == 2), 1).T
    G = nx.from_numpy_array(A, create_using=nx.DiGraph, edge_attr=None)
    return with_attributes(G, true_membership=m, office=office.astype(str))


def fit(G, k=3, **options):
    return nx_mmsb.fit(G, k, reciprocity=True, seed=0, attach=False, **{"n_init": 1} | options)


def in_true_order(table, result, G):
    order = order_like(truth(G), result.memberships)
    return table[np.ix_(order, order)]


@pytest.fixture(scope="module")
def known():
    G = dyadic()
    return G, fit(G, degree_correction=False, n_init=None)


def outcomes(result):
    """For every pair, the chances of p→q alone and of both ties."""
    m, both = result.memberships, result.mutual_probabilities
    return m @ (result.block_probabilities - both) @ m.T, m @ both @ m.T


def test_both_tables_are_recovered(known):
    G, result = known
    assert error(result, G) < 0.08
    found = in_true_order(result.mutual_probabilities, result, G)
    np.testing.assert_allclose(found, MUTUAL, atol=0.03)
    found = in_true_order(result.block_probabilities, result, G)
    np.testing.assert_allclose(found, ALONE + MUTUAL, atol=0.04)
    assert nx_mmsb.fit(G, 3, n_init=1, seed=0, attach=False).mutual_probabilities is None


def test_a_tie_is_predicted_given_its_reverse(known):
    G, result = known
    (alone, both), A = outcomes(result), nx.to_numpy_array(G) > 0
    p, q = np.nonzero(~np.eye(len(G), dtype=bool))
    given = np.where(A.T, both / (both + alone.T), alone / (1 - both - alone.T))
    pairs = list(zip(p.tolist(), q.tolist(), strict=True))
    np.testing.assert_allclose(result.predict(pairs), given[p, q], rtol=1e-6)
    np.testing.assert_allclose(result.expected_values(pairs), (alone + both)[p, q], rtol=1e-6)
    best = np.sort(given[p, q][~A[p, q]])[::-1]
    np.testing.assert_allclose([x for *_, x in result.likely_links(2000)], best[:2000], rtol=1e-6)
    assert result.denoise(0.08).size() == (given[p, q] >= 0.08).sum()


def test_the_likelihood_counts_a_pair_once(known, monkeypatch):
    G, result = known
    (alone, both), A = outcomes(result), nx.to_numpy_array(G) > 0
    chances = np.select([A & A.T, A, A.T], [both, alone, alone.T], 1 - both - alone - alone.T)
    assert result.log_likelihood == pytest.approx(np.triu(np.log(chances), 1).sum())
    result = fit(dyadic(400, 0.1))
    exact, fitted = result.log_likelihood, result._fitted
    monkeypatch.setattr(likelihood, "EXACT_NODES", 0)
    by_series = likelihood.log_likelihood(fitted.data.network, fitted.estimate)
    assert by_series == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize(("n", "scale"), [(100, 1), (600, 0.05)])
def test_simulations_have_the_models_means(n, scale):
    result = fit(dyadic(n, scale), degree_correction=False)
    alone, both = (x * (1 - np.eye(n)) for x in outcomes(result))
    drawn = np.array([nx.to_numpy_array(result.simulate(seed), dtype=bool) for seed in range(30)])
    m, turned = result.memberships, drawn.swapaxes(1, 2)
    for seen, chances in ((drawn & ~turned, alone), (drawn & turned, both)):
        expected = m.T @ chances @ m
        assert (np.abs(m.T @ seen.mean(axis=0) @ m - expected) < np.sqrt(expected)).all()


def test_one_direction_may_be_unobserved():
    G = dyadic(250)
    hidden = np.random.default_rng(0).random(len(G)) < 0.3  # These gave no answers.
    missing = [(p, q) for p in np.flatnonzero(hidden).tolist() for q in G if p != q]
    result = fit(G, missing=missing, degree_correction=False)
    found = in_true_order(result.mutual_probabilities, result, G)
    np.testing.assert_allclose(found, MUTUAL, atol=0.04)
    found = in_true_order(result.block_probabilities, result, G)
    np.testing.assert_allclose(found, ALONE + MUTUAL, atol=0.05)
    assert result.predict(missing).sum() == pytest.approx(
        sum(G.has_edge(*pair) for pair in missing), rel=0.06
    )


@pytest.mark.filterwarnings("ignore:The chains disagree on B")  # η is quick to mix.
def test_a_pair_covariate_has_an_effect_on_each_kind_of_tie(tmp_path):
    G = dyadic(300, 0.4, effects=(-0.5, 0.8))
    result = fit(G, pair_covariates={"office": nx_mmsb.same("office")}, covariates=["office"])
    assert result.pair_coefficients == pytest.approx(
        {"office": -0.5, "office (mutual)": 0.8}, abs=0.15
    )
    posterior = result.sample(400, chains=2, seed=0)
    low, high = posterior.interval("pair_coefficients", 0.99)
    assert low["office (mutual)"] < 0.8 < high["office (mutual)"] < 1.1
    pairs = list(itertools.permutations(range(30), 2))
    assert np.abs(posterior.predict(pairs) - result.predict(pairs)).mean() < 0.005
    result.save(tmp_path / "fit.npz")
    loaded = nx_mmsb.load(tmp_path / "fit.npz")
    assert str(loaded) == str(result)
    np.testing.assert_array_equal(loaded.predict(pairs), result.predict(pairs))


@pytest.mark.filterwarnings("ignore:The chains disagree")  # They are short.
def test_the_rest_of_the_interface(known):
    G, result = known
    assert fit(G, "auto").k == 3
    assert (
        nx_mmsb.select_k(G, [2, 3, 4], criterion="bic", reciprocity=True, n_init=1, seed=0).k == 3
    )
    assert result.stability(3, seed=0).blocks.min() > 0.95
    low, high = result.sample(200, chains=2, seed=0).interval("block_probabilities")
    assert ((low < result.block_probabilities) & (result.block_probabilities < high)).all()
    low, high = np.array([result.credible_interval(p) for p in G]).swapaxes(0, 1)
    true = truth(G)[:, np.argsort(order_like(truth(G), result.memberships))]
    assert ((low - 0.01 <= true) & (true <= high + 0.01)).mean() > 0.87
    earlier = fit(G.subgraph(range(180)))
    placed = earlier.transform(G)
    order = order_like(truth(G)[:180], earlier.memberships)
    assert np.abs(np.array(list(placed.values()))[:, order] - truth(G, placed)).mean() < 0.06


def test_undirected_relations_are_left_alone(known):
    G = known[0]
    result = fit({"kin": G.to_undirected(), "advice": G})
    assert result.mutual_probabilities["kin"] is None
    found = in_true_order(result.mutual_probabilities["advice"], result, G)
    np.testing.assert_allclose(found, MUTUAL, atol=0.05)
    assert [x.shape[1] for x in result.propensities.values()] == [2, 3]


@pytest.mark.parametrize("share", [0, 1])
def test_no_tie_or_every_tie_is_returned(share):
    H = planted(90, directed=False)
    G = H.to_directed()
    G.remove_edges_from([] if share else [edge[:: (-1) ** (sum(edge) % 2)] for edge in H.edges])
    result = fit(G)
    assert error(result, G) < 0.1
    assert nx.reciprocity(result.simulate(0)) == pytest.approx(share, abs=0.02)
    assert np.isfinite([result.log_evidence, result.log_likelihood]).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (nx.Graph, {}, "nothing to model"),
        (nx.DiGraph, {"family": "poisson", "weight": "waves"}, "present or absent"),
        (nx.DiGraph, {"rho": 0.5}, "neither rho nor B"),
        (nx.DiGraph, {"method": "nested"}, "sparse engine"),
    ],
)
def test_what_cannot_be_modelled_is_refused(monks, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(change(monks), **options)
