from dataclasses import replace
from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import complete_weighted, order_like, planted, truth
from scipy import stats

import nx_mmsb
from nx_mmsb._model.prediction import high_pairs, likelihood


def every_pair(G):
    return list((permutations if G.is_directed() else combinations)(G, 2))


def test_predict_is_the_papers_formula_and_near_the_truth(known):
    G, result = known
    pairs, m, true = every_pair(G), result.memberships, truth(G)
    rows = tuple(np.array(pairs).T)
    assert_allclose(result.predict(pairs), ((1 - result.rho) * m @ result.B @ m.T)[rows])
    real = (true @ (0.48 * np.eye(3) + 0.02) @ true.T)[rows]
    assert np.abs(result.predict(pairs) - real).mean() < 0.03
    assert result.predict([]).shape == (0,)


def test_pairs_and_relations_are_checked(known):
    _, result = known
    with pytest.raises(ValueError, match=r"'1', which is not a known node\. Did you mean 1"):
        result.predict([(0, "1")])
    with pytest.raises(ValueError, match="list of pairs"):
        result.predict((0, 1))
    with pytest.raises(ValueError, match="one relation"):
        result.predict([(0, 1)], relation="likes")
    several = nx_mmsb.fit(nx_mmsb.datasets.sampson_relations(), 2, seed=0)
    with pytest.raises(ValueError, match="must be one of 'like1'"):
        several.predict([("Peter", "Mark")])


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("kind", ["bernoulli", "poisson", "poisson mixture"])
@pytest.mark.filterwarnings("ignore:.*no blocks to settle on")  # The sum is the same either way.
def test_log_likelihood_sums_over_the_observed_pairs(kind, directed):
    G = planted(30, directed=directed)
    nx.set_edge_attributes(
        G, {edge: 1 + (kind != "bernoulli") * (edge[0] % 3) for edge in G.edges}, "w"
    )
    hidden, method = every_pair(G)[::7], "nested" if "mixture" in kind else "sparse"
    options = {"weight": "w", "family": kind.split()[0], "degree_correction": False}
    result = nx_mmsb.fit(G, 3, missing=hidden, method=method, seed=0, **options)
    m, B, total = result.memberships, result.block_probabilities, 0
    for p, q in set(every_pair(G)) - set(hidden):
        value = G[p][q]["w"] if G.has_edge(p, q) else 0
        if kind == "poisson mixture":
            total += np.log(m[p] @ stats.poisson.pmf(value, B) @ m[q])
        else:
            total += getattr(stats, kind).logpmf(value, m[p] @ B @ m[q])
    assert result.log_likelihood == pytest.approx(total)


@pytest.mark.parametrize("degree_correction", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("within", [0.09, 0.9])
def test_the_large_graph_log_likelihood_is_close(monkeypatch, within, directed, degree_correction):
    waves = [planted(n, 8, within, 0.002, 0.01, directed=directed) for n in (240, 200)]
    hidden = every_pair(waves[1])[::11]
    options = {"replicates": True, "missing": hidden, "degree_correction": degree_correction}
    fitted = nx_mmsb.fit(waves, init=truth(waves[0]), tol=1, **options)._fitted
    exact = likelihood.log_likelihood(fitted.data.network, fitted.estimate)
    monkeypatch.setattr(likelihood, "EXACT_NODES", 0)
    monkeypatch.setattr(high_pairs, "TILE", 16)
    approximate = likelihood.log_likelihood(fitted.data.network, fitted.estimate)
    assert approximate != exact
    assert approximate == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("directed", "options", "learned"),
    [
        (True, {}, 3 + 9),
        (False, {}, 3 + 6),
        (True, {"blocks": "assortative"}, 3 + 4),
        (True, {"alpha": 0.1}, 9),
        (True, {"alpha": 0.1, "blocks": "identity"}, 1),
        (True, {"alpha": 0.1, "blocks": "identity", "rho": 0.3}, 0),
        (True, {"k": 1}, 1),
    ],
)
def test_bic_charges_for_what_is_learned(directed, options, learned):
    G = planted(45, directed=directed)
    result = nx_mmsb.fit(G, **{"k": 3, "seed": 0, "n_init": 1} | options)
    assert result.bic == pytest.approx(2 * result.log_likelihood - learned * np.log(G.size()))


def test_edge_roles_follow_the_equation_and_the_partner(known):
    G, result = known
    m, B, true = result.memberships, result.block_probabilities, truth(G)
    for p, q in every_pair(G)[:40]:
        joint = np.outer(m[p], m[q]) * (B if G.has_edge(p, q) else 1 - B)
        assert_allclose(result.edge_roles(p, q), [joint.sum(1), joint.sum(0)] / joint.sum())
    # A mixed node that is tied to a pure one mostly acts in the pure one's block.
    order = order_like(true, m)
    cases = [(p, q) for p, q in G.edges if true[q].max() > 0.95 and 0.2 < true[p] @ true[q] < 0.5]
    hits = [result.edge_roles(p, q)[0].argmax() == order[true[q].argmax()] for p, q in cases]
    assert len(hits) > 50
    assert np.mean(hits) > 0.9


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("directed", [True, False])
def test_likely_links_and_denoise_agree_with_brute_force(directed, corrected, monkeypatch):
    monkeypatch.setattr(high_pairs, "TILE", 8)
    G = planted(50, directed=directed, alpha=0.2)
    result = nx_mmsb.fit(G, 3, seed=0, degree_correction=corrected)
    pairs, theta, B = every_pair(G), result.propensities, result.block_probabilities
    chance = dict(zip(pairs, result.predict(pairs), strict=True))
    absent = sorted((pair for pair in pairs if not G.has_edge(*pair)), key=chance.get, reverse=True)
    top = result.likely_links(25)
    assert [link[:2] for link in top] == absent[:25]
    assert_allclose([link[2] for link in top], [chance[pair] for pair in absent[:25]])
    assert len(result.likely_links(10**6)) == len(absent)

    by_roles = {}
    for p, q in pairs:
        sender, receiver = result.edge_roles(p, q)
        by_roles[p, q] = theta[p, 0] * theta[q, 1] * sender @ B @ receiver
    for using, scores in (("pi", chance), ("phi", by_roles)):
        H = result.denoise(0.2, using)
        assert (H.is_directed(), list(H)) == (directed, list(G))
        assert set(H.edges) == {pair for pair in pairs if scores[pair] >= 0.2}


def test_removed_ties_are_likely_and_spurious_ones_are_dropped():
    G = planted(90, within=0.9, between=0.02, alpha=0.01)
    true = truth(G)
    removed = [(p, q) for p, q in G.edges if true[p] @ true[q] > 0.9][::10]
    G.remove_edges_from(removed)
    result = nx_mmsb.fit(G, 3, seed=0)
    assert np.mean([(p, q) in removed for p, q, _ in result.likely_links(100)]) > 0.35
    clean = result.denoise(0.5)
    assert np.mean([clean.has_edge(*pair) for pair in removed]) > 0.95
    assert not any(true[p] @ true[q] < 0.1 for p, q in clean.edges)


def test_signed_values_are_denoised_too():
    rng = np.random.default_rng(0)
    G, labels = complete_weighted(lambda same: rng.normal(2 * same - 1, 0.7), n=30)
    result = nx_mmsb.fit(G, 3, weight="w", family="normal", seed=0)
    expected = {(p, q) for p, q in G.edges if labels[p] == labels[q]}
    assert set(result.denoise(0).edges) == expected
    assert len(set(result.denoise(0, "phi").edges) ^ expected) < 0.02 * G.size()


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_for_counts_predict_is_the_chance_of_at_least_one(method):
    G = planted(40, alpha=0.3, within=0.9)
    nx.set_edge_attributes(G, 4, "w")
    result = nx_mmsb.fit(
        G, 3, weight="w", family="poisson", method=method, degree_correction=False, seed=0
    )
    m, B, pairs = result.memberships, result.block_probabilities, every_pair(G)
    none = np.exp(-m @ B @ m.T) if method == "sparse" else m @ np.exp(-B) @ m.T
    assert_allclose(result.predict(pairs), 1 - none[tuple(np.array(pairs).T)])
    absent = result.predict([pair for pair in pairs if not G.has_edge(*pair)])
    assert result.likely_links(1)[0][2] == pytest.approx(absent.max())


@pytest.mark.parametrize(
    ("family", "low", "threshold"), [("bernoulli", 0, 0.3), ("normal", -3, -1)]
)
@pytest.mark.filterwarnings("ignore:.*models weights")
def test_denoising_by_roles_prunes_no_pair_that_belongs(family, low, threshold):
    """A 0 among negative values lifts φ′Bφ above π′Bπ. An absent tie never does."""
    rng = np.random.default_rng(0)
    fitted = nx_mmsb.fit(planted(30, 2), 2, family=family, n_init=1, tol=1, seed=0)._fitted
    B = np.array([[0.9, low], [low, 0.4]])
    estimate = replace(fitted.estimate, gamma=rng.dirichlet([1, 1], 30), rates=B[None])
    result, scores = nx_mmsb.MMSBResult(replace(fitted, estimate=estimate)), {}
    for pair in permutations(range(30), 2):
        sender, receiver = result.edge_roles(*pair)
        scores[pair] = sender @ B @ receiver
    kept = {pair for pair, score in scores.items() if score >= threshold}
    absent = list(kept - set(planted(30, 2).edges))
    assert (result.predict(absent) < threshold).any() == (family == "normal")
    assert set(result.denoise(threshold, "phi").edges) == kept


def test_rates_above_one_move_into_the_propensities():
    rng = np.random.default_rng(0)
    G = nx.disjoint_union(nx.complete_graph(12), nx.gnp_random_graph(150, 0.3, seed=0))
    G.add_edges_from(rng.integers(162, size=(10, 2)).tolist())
    result = nx_mmsb.fit(G, 2, degree_correction=True, n_init=1, seed=0)
    assert result.block_probabilities.max() == pytest.approx(1)
    assert result.propensities.mean() > 1.2
    assert result.predict(every_pair(G)).sum() == pytest.approx(G.size(), rel=0.02)
