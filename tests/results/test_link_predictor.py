"""Missing ties: the clues against networkx, and the predictor against ties that it never saw."""

import pickle
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import average_precision_score, roc_auc_score

import nx_mmsb
from nx_mmsb._results import link_predictor


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setattr(link_predictor, "ENOUGH_TIES", 200)
    monkeypatch.setitem(link_predictor.TREES, "max_iter", 40)


def hide(G, seed=0):
    edges = list(G.edges)
    hidden = [edges[i] for i in np.random.default_rng(seed).permutation(len(edges))[::10]]
    G = G.copy()
    G.remove_edges_from(hidden)
    return G, hidden


def quality(score, G, hidden):
    pairs = list(nx.non_edges(G))
    key = tuple if G.is_directed() else frozenset
    true = set(map(key, hidden))
    found = [key(pair) in true for pair in pairs], score(pairs)
    return roc_auc_score(*found), average_precision_score(*found)


def teams(n=300, seed=0):
    """Two fields, whose people write papers in fours."""
    rng = np.random.default_rng(seed)
    papers = (2 * rng.choice(n // 2, 4, replace=False) + i % 2 for i in range(n * 2 // 3))
    return nx.Graph(pair for paper in papers for pair in combinations(paper.tolist(), 2))


def test_the_paths_are_those_of_networkx():
    G = nx.karate_club_graph()
    A = nx.to_scipy_sparse_array(G, weight=None, dtype=np.float32)
    paths, pairs = link_predictor.Paths(A, np.random.default_rng(0)), list(nx.non_edges(G))
    allocation, shared, jaccard, _, squares, *_ = paths.features(*np.transpose(pairs))
    assert_allclose(allocation, [x for *_, x in nx.resource_allocation_index(G, pairs)], 1e-5)
    assert_allclose(jaccard, [x for *_, x in nx.jaccard_coefficient(G, pairs)], 1e-5)
    assert shared.tolist() == [len(nx.common_neighbors(G, *pair)) for pair in pairs]
    walks = [[(x, y) for x in G[u] for y in G[v] if y in G[x]] for u, v in pairs]
    plain = [sum(1 / G.degree[x] / G.degree[y] ** 0.5 for x, y in own) for own in walks]
    assert_allclose(squares, plain, 1e-5)


def test_a_sample_of_a_hubs_ties_keeps_their_expected_values():
    X, rng = (
        sparse.csr_array(np.float32([[50, *[1] * 99], [2] + [0] * 99])),
        np.random.default_rng(0),
    )
    samples = np.array([link_predictor.sampled(X, 10, rng).toarray() for _ in range(2000)])
    assert np.count_nonzero(samples[:, 0], axis=1).mean() < 10
    assert_allclose(samples.mean(axis=0), X.toarray(), atol=0.35)
    assert (samples[:, :, 0] == [50, 2]).all()


def test_it_beats_both_rivals_on_ties_that_it_never_saw_and_knows_by_how_much():
    G, hidden = hide(teams())
    result = nx_mmsb.fit(G, 2, seed=0)
    predictor = result.link_predictor(seed=0)
    (_, blocks), (auc, both) = (quality(x, G, hidden) for x in (result.predict, predictor.scores))
    allocation = quality(lambda x: [y for *_, y in nx.resource_allocation_index(G, x)], G, hidden)
    assert both > max(5 * blocks, allocation[1] + 0.05)
    said = predictor.validation
    assert said.loc["both", "auc"] == pytest.approx(auc, abs=0.03)
    assert said["average_precision"].rank().tolist() == [1, 2, 3]
    assert said.loc["both", "average_precision"] < both + 0.05  # It does not flatter itself.
    assert f"{said.loc['both', 'auc']:.3f}" in str(predictor)

    pairs = list(nx.non_edges(G))
    scores = predictor.scores(pairs)
    assert 0 < scores.min() < scores.max() < 1
    assert_allclose([x for *_, x in predictor.likely_links(30)], np.sort(scores)[::-1][:30])
    assert np.array_equal(scores, predictor.scores(pd.DataFrame(pairs)[[1, 0]]))
    own = np.sort([x for pair, x in zip(pairs, scores, strict=True) if 8 in pair])[::-1]
    found = predictor.likely_links(5, node=8)
    assert {u for u, *_ in found} == {8}
    assert_allclose([x for *_, x in found], own[:5])


def test_where_the_model_is_true_it_loses_nothing():
    G, hidden = hide(nx_mmsb.mmsb_graph(200, np.eye(4) * 0.3 + 0.005, 0.08, seed=1))
    result = nx_mmsb.fit(G, 4, seed=0)
    blocks = quality(result.predict, G, hidden)
    both = quality(result.link_predictor(seed=0).scores, G, hidden)
    assert both[0] > blocks[0] - 0.005
    assert both[1] > 0.93 * blocks[1]


def test_direction_and_other_relations_are_clues(quickly):
    """Advice goes round cycles of three, and friendship copies most of it."""
    rng = np.random.default_rng(0)
    trios = [rng.choice(200, 3, replace=False).tolist() for _ in range(500)]
    whole = nx.DiGraph((trio[i - 1], trio[i]) for trio in trios for i in range(3))
    G, hidden = hide(whole)
    predictor = nx_mmsb.fit(G, 1, seed=0).link_predictor(seed=0)
    assert np.mean(predictor.scores(hidden) > predictor.scores([x[::-1] for x in hidden])) > 0.7
    result = nx_mmsb.fit({"advice": G, "friends": hide(whole, 1)[0]}, 1, seed=0)
    found = result.link_predictor(relation="advice", seed=0).likely_links(100)
    assert np.mean([(u, v) in hidden for u, v, _ in found]) > 0.9
    with pytest.raises(ValueError, match="relation= must be one of"):
        result.link_predictor()


def test_two_modes_have_paths_of_three_steps(quickly):
    rng = np.random.default_rng(0)
    A = (np.arange(150)[:, None] // 6 == np.arange(100) // 4) & (rng.random((150, 100)) < 0.9)
    G, hidden = hide(nx.bipartite.from_biadjacency_matrix(sparse.csr_array(1 * A)))
    predictor = nx_mmsb.fit(G, 2, bipartite=True, seed=0).link_predictor(seed=0)
    found = predictor.likely_links(len(hidden))
    assert all(u < 150 <= v for u, v, _ in found)
    assert np.mean([(u, v) in hidden for u, v, _ in found]) > 0.35  # Half were never ties.
    assert predictor.validation.loc["resource allocation", "auc"] > 0.9
    assert all(u == 160 and v < 150 for u, v, _ in predictor.likely_links(5, node=160))


def test_a_seed_gives_one_result_with_weights_covariates_and_a_loaded_fit(quickly, tmp_path):
    G = nx.les_miserables_graph()
    nx.set_node_attributes(G, {node: len(node) for node in G}, "length")
    options = {"weight": "weight", "family": "poisson", "covariates": ["length"]}
    options["pair_covariates"] = {"gap": nx_mmsb.difference("length")}
    result = nx_mmsb.fit(G, 3, missing=[("Cosette", "Marius")], seed=0, **options)
    result.save(tmp_path / "fit.npz")
    first = result.link_predictor(seed=1, n_jobs=1)
    second = nx_mmsb.load(tmp_path / "fit.npz").link_predictor(seed=1, n_jobs=2)
    assert first.likely_links(20) == pickle.loads(pickle.dumps(second)).likely_links(20)
    assert "Marius" in [v for _, v, _ in first.likely_links(15, node="Cosette")]
    assert first.likely_links(0) == []
    assert len(first.scores([])) == 0


def test_a_small_graph_gets_the_blocks_ranking(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    with pytest.warns(nx_mmsb.InputWarning, match="too few"):
        predictor = result.link_predictor()
    assert predictor.likely_links(5) == result.likely_links(5)
    assert "too few" in str(predictor)
    with pytest.raises(ValueError, match="no ties to miss"):
        nx_mmsb.fit(np.arange(36.0).reshape(6, 6), 1, family="normal").link_predictor()


@pytest.mark.parametrize(
    "options", [{}, {"reciprocity": True}, {"family": "poisson", "weight": "waves"}]
)
def test_one_nodes_partners_and_why(monks, options):
    result = nx_mmsb.fit(monks, 3, seed=0, **options).with_names(["a", "b", "c"])
    pairs = [pair for pair in nx.non_edges(monks) if pair[0] == "Amand"]
    found = result.likely_links(100, node="Amand")
    assert {x[:2] for x in found} == set(pairs)
    assert_allclose([x[2] for x in found], np.sort(result.predict(pairs))[::-1])
    for u, v in pairs:
        table = result.explain(u, v)
        assert table["probability"].sum() == pytest.approx(result.predict([(u, v)])[0])
        assert table["probability"].is_monotonic_decreasing
    if not options:
        plain = result.membership(u)[2] * result.block_probabilities[2, 0] * result.membership(v)[0]
        assert table.loc[("c", "a"), "probability"] == pytest.approx(plain)
