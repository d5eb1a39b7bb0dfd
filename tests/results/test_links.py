from dataclasses import replace
from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
from dense import kinds_without, small_case
from machinery import as_fitted
from numpy.testing import assert_allclose
from planted import complete_weighted, order_like, planted, truth
from scipy import stats

import nx_mmsb
from nx_mmsb._model.prediction import likelihood, predictor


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
    several = nx_mmsb.fit(nx_mmsb.datasets.sampson_relations(), 2, n_init=1, seed=0)
    with pytest.raises(ValueError, match="must be one of 'like1'"):
        several.predict([("Peter", "Mark")])


@pytest.mark.usefixtures("sums_as_on_large_graphs")
@pytest.mark.parametrize("kind", kinds_without("periods", "reciprocity", "thinned"))
def test_predictions_links_and_the_likelihood_of_every_kind_of_network(kind, monkeypatch):
    monkeypatch.setattr(predictor, "TILE", 2)
    case = small_case(kind, 3)
    (part,), m, result = case.parts, case.m, nx_mmsb.MMSBResult(as_fitted(case))
    means = replace(part, seen=np.ones((1, 1, 1))).W * (m @ part.B @ m.T)
    if part.form == "normal":
        chances, logs = means, part.log_likelihood(m)
    elif "counts" in case.has:
        chances = -np.expm1(-means)
        logs = stats.poisson.logpmf(part.Y, means)[part.seen].sum() / part.ends
    else:
        chances = np.minimum(means, 0.99)
        logs = (part.Y * np.log(chances) + (1 - part.Y) * np.log1p(-chances))[part.seen].sum()
        logs /= part.ends
    assert result.log_likelihood == pytest.approx(logs)
    listed = case.mode[:, None] < case.mode if "modes" in case.has else ~np.eye(len(m), dtype=bool)
    listed = listed if part.directed else np.triu(listed)
    assert_allclose(result.predict(np.argwhere(listed)), chances[listed])
    best = -np.sort(-chances[listed & (part.R == 0)])
    assert_allclose([x for *_, x in result.likely_links(10)], best[:10])
    assert len(result.likely_links(10**6)) == len(best)
    assert set(result.denoise(0.4).edges) == set(map(tuple, np.argwhere(listed & (chances >= 0.4))))


def test_the_papers_methods_mix_the_densities_of_counts(monks):
    options = {"weight": "waves", "family": "poisson", "method": "nested", "n_init": 1, "seed": 0}
    result, R = nx_mmsb.fit(monks, 3, **options), nx.to_numpy_array(monks, weight="waves")
    m, B = result.memberships, result.block_probabilities
    chances = np.einsum("pg,pqgh,qh->pq", m, stats.poisson.pmf(R[..., None, None], B), m)
    assert result.log_likelihood == pytest.approx(np.log(chances)[~np.eye(18, dtype=bool)].sum())
    pairs = every_pair(monks)
    tied = 1 - (m @ np.exp(-B) @ m.T)[~np.eye(18, dtype=bool)]
    assert_allclose(result.predict(pairs), tied)
    absent = [not monks.has_edge(*pair) for pair in pairs]
    assert result.likely_links(1)[0][2] == pytest.approx(tied[absent].max())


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
    monkeypatch.setattr(predictor, "TILE", 16)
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


@pytest.mark.parametrize("kind", ["undirected", "corrected"])
def test_denoising_by_roles_agrees_with_brute_force(kind):
    case = small_case(kind, 3)
    result, (part,), kept = nx_mmsb.MMSBResult(as_fitted(case)), case.parts, set()
    for p, q in every_pair(case.graphs):
        sender, receiver = result.edge_roles(p, q)
        if part.theta[0, p] * part.theta[1, q] * sender @ part.B @ receiver >= 0.4:
            kept.add((p, q))
    H = result.denoise(0.4, "phi")
    assert (H.is_directed(), list(H), set(H.edges)) == (part.directed, list(case.graphs), kept)


def test_removed_ties_are_likely_and_spurious_ones_are_dropped():
    G = planted(90, within=0.9, between=0.02, alpha=0.01)
    true = truth(G)
    removed = [(p, q) for p, q in G.edges if true[p] @ true[q] > 0.9][::10]
    G.remove_edges_from(removed)
    result = nx_mmsb.fit(G, 3, n_init=1, seed=0)
    assert np.mean([(p, q) in removed for p, q, _ in result.likely_links(100)]) > 0.35
    clean = result.denoise(0.5)
    assert np.mean([clean.has_edge(*pair) for pair in removed]) > 0.95
    assert not any(true[p] @ true[q] < 0.1 for p, q in clean.edges)


def test_signed_values_are_denoised_too():
    rng = np.random.default_rng(0)
    G, labels = complete_weighted(lambda same: rng.normal(2 * same - 1, 0.7), n=30)
    result = nx_mmsb.fit(G, 3, weight="w", family="normal", n_init=1, seed=0)
    expected = {(p, q) for p, q in G.edges if labels[p] == labels[q]}
    assert set(result.denoise(0).edges) == expected
    assert len(set(result.denoise(0, "phi").edges) ^ expected) < 0.02 * G.size()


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
