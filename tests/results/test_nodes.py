"""New nodes, labels, and other views of the memberships."""

import pickle

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import complete_weighted, order_like, planted, snapshot, truth
from scipy import stats

import nx_mmsb


def test_the_result_is_immutable_picklable_and_detached(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    before = str(result), result.likely_links(3)
    monks.clear()
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert (str(each), each.likely_links(3)) == before
        for array in (each.memberships, each.gamma, each.alpha, each.B, each.trace):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1
        with pytest.raises(AttributeError):
            each.k = 4


@pytest.mark.parametrize(
    "options", [{"degree_correction": False}, {"degree_correction": True}, {"method": "nested"}]
)
@pytest.mark.parametrize("directed", [True, False])
def test_transform_places_new_nodes(options, directed):
    G = planted(140, within=0.6, directed=directed)
    result = nx_mmsb.fit(G.subgraph(range(110)), 3, seed=0, attach=False, **options)
    before = snapshot(G)
    found = result.transform(G)
    assert list(found) == list(range(110, 140))
    order = order_like(truth(G, result.nodes), result.memberships)
    assert (
        np.abs(np.array(list(found.values()))[:, order] - truth(G, found)).sum(1).mean() / 2 < 0.08
    )
    assert snapshot(G) == before
    assert result.transform(G.subgraph(range(110))) == {}


def test_transform_reads_weights_relations_and_matrices_as_the_fit_did():
    rng = np.random.default_rng(0)
    G, _ = complete_weighted(lambda same: rng.normal(3 * same), n=36)
    H, _ = complete_weighted(lambda same: rng.poisson(1 + 3 * same), n=36, directed=False)
    A = nx.to_numpy_array(H, weight="w")
    options = {"weight": {"g": "w"}, "family": {"g": "normal", "h": "poisson"}, "seed": 0}
    result = nx_mmsb.fit({"g": G.subgraph(range(30)), "h": A[:30, :30]}, 3, **options)
    for grown in ({"g": G, "h": A}, {"h": A}):
        for p, vector in result.transform(grown).items():
            assert vector.argmax() == result.membership(p % 3).argmax()
    with pytest.raises(ValueError, match="was directed"):
        result.transform({"g": G.to_undirected()})


def test_transform_without_evidence(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    monks.add_node("Hermit")
    assert_allclose(result.transform(monks)["Hermit"], result.alpha / result.alpha.sum())
    with pytest.raises(ValueError, match="none of the fitted nodes"):
        result.transform(nx.path_graph(3, nx.DiGraph))


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_refitting_a_grown_graph_keeps_the_order_of_the_blocks(method):
    G = planted(120, within=0.6)
    first = nx_mmsb.fit(G.subgraph(range(80)), 3, seed=0)
    order = order_like(truth(G, first.nodes), first.memberships)
    second = nx_mmsb.fit(G, init=first, method=method, seed=1)
    assert np.abs(second.memberships[:, order] - truth(G)).sum(1).mean() / 2 < 0.08
    third = nx_mmsb.fit(G, init=second.memberships[:, ::-1], method=method)
    assert list(order_like(second.memberships, third.memberships)) == [2, 1, 0]


def test_match_labels_from_a_partly_and_multiply_labelled_graph(known):
    G, result = known
    true, names = truth(G), np.array(["a", "b", "c"])
    expected = dict(zip(order_like(true, result.memberships).tolist(), names, strict=True))
    one = {p: names[true[p].argmax()] for p in range(15)} | {20: None, 21: np.nan}
    several = {p: list(names[true[p] > 0.2]) for p in range(30)}
    assert result.match_labels(one) == result.match_labels(several) == expected
    lopsided = dict.fromkeys(range(100), "common") | {101: "rare"}
    assert set(result.match_labels(lopsided).values()) == {"common"}
    lopsided |= dict.fromkeys(range(100, 150), "rare")
    assert set(result.match_labels(lopsided).values()) == {"common", "rare"}
    assert set(result.match_labels(lopsided, distinct=False).values()) == {"common"}


def test_precision_and_recall_are_as_counted_by_hand(known):
    G, result = known
    labels = {p: set(np.flatnonzero(row > 0.3)) for p, row in enumerate(truth(G)[:60])}
    pairs = [(p, q) for p in labels for q in labels if p != q]
    related = np.array([bool(labels[p] & labels[q]) for p, q in pairs])
    precision, recall, thresholds = result.precision_recall(labels)
    chosen = result.predict(pairs) >= thresholds[700]
    assert precision[700] == pytest.approx(related[chosen].mean())
    assert recall[700] == pytest.approx(chosen[related].mean())

    tied = np.array([G.has_edge(*pair) for pair in pairs])
    (raw_precision,), (raw_recall,), _ = result.precision_recall(labels, "observed")
    assert (raw_precision, raw_recall) == (related[tied].mean(), tied[related].mean())
    assert precision[np.searchsorted(recall, raw_recall)] > raw_precision


def test_communities_are_a_partition_or_a_cover(known):
    G, result = known
    partition = result.communities()
    assert nx.community.is_partition(G, partition)
    assert nx.community.modularity(G, partition) > 0.3
    assert result.communities(1.0) == partition
    true = truth(G)
    for column, g in zip(true.T, order_like(true, result.memberships), strict=True):
        assert len(result.communities(0.25)[g] ^ set(np.flatnonzero(column >= 0.25))) < 10


def test_block_graph_and_data_frame(known):
    G, result = known
    blocks = result.block_graph()
    assert_allclose(nx.to_numpy_array(blocks), result.block_probabilities)
    assert sum(size for _, size in blocks.nodes(data="size")) == pytest.approx(len(G))
    assert [members for _, members in blocks.nodes(data="members")] == result.communities()
    frame = result.to_pandas()
    assert list(frame.index) == list(G)
    assert_allclose(frame[[0, 1, 2]], result.memberships)
    assert set(frame.index[frame["block"] == 1]) == result.communities()[1]


def test_the_summary_in_text_and_html(monks):
    result = nx_mmsb.fit(nx.relabel_nodes(monks, {"Elias": "<b>"}), 3, seed=0)
    assert "3 blocks, 18 nodes, 88 directed ties" in str(result)
    assert f"{result.block_probabilities[0, 0]:.3f}" in str(result)
    assert "<table>" in result._repr_html_()
    assert "&lt;b&gt;" in result._repr_html_()


def test_transform_keeps_the_fits_gaps_and_takes_new_ones():
    rng = np.random.default_rng(0)
    A = nx.to_numpy_array(complete_weighted(lambda same: rng.normal(3 * same), n=31)[0], weight="w")
    A[0, 1] = A[30, 2] = np.nan
    result = nx_mmsb.fit(A[:30, :30], 3, family="normal", missing=[(0, 1)], seed=0)
    assert result.transform(A, missing=[(30, 2)])[30].argmax() == result.membership(0).argmax()


def test_a_data_frame_as_init_is_matched_by_label(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    again = nx_mmsb.fit(monks, init=result.to_pandas().sort_index(), method="nested")
    assert again.communities() == result.communities()


@pytest.mark.parametrize(
    "options",
    [
        {"degree_correction": False},
        {"degree_correction": True},
        {"method": "nested"},
    ],
)
def test_a_newcomer_lands_beside_its_twin(options):
    G = planted(120, within=0.4, between=0.01, directed=False)
    G.add_nodes_from(range(120, 200))
    result = nx_mmsb.fit(G, 3, n_init=1, tol=0.05, seed=0, **options)
    twin = result.nodes[result.memberships.max(axis=1).argmax()]
    G.add_edges_from(("twin", other) for other in list(G[twin]))
    assert_allclose(result.transform(G)["twin"], result.membership(twin), atol=0.05)


def test_a_newcomer_with_faint_real_values_lands_beside_its_twin():
    rng, group = np.random.default_rng(0), np.arange(90) % 3
    A = rng.normal(0.7 * (group[:, None] == group), 1)
    result = nx_mmsb.fit(A, 3, family="normal", n_init=1, seed=0)
    twin = result.memberships.max(axis=1).argmax()
    rows = [*range(90), twin]
    assert_allclose(result.transform(A[np.ix_(rows, rows)])[90], result.membership(twin), atol=0.05)


def test_a_newcomer_is_placed_by_the_exact_posterior_given_the_fit():
    G = planted(80, 2, within=0.5, between=0.1, alpha=0.2, directed=False)
    result = nx_mmsb.fit(G, 2, degree_correction=False, n_init=1, seed=0)
    friends = np.arange(80) % 4 == 0
    G.add_edges_from(("new", other) for other in np.flatnonzero(friends).tolist())
    t = stats.beta.ppf((np.arange(5000) + 0.5) / 5000, *result.alpha)
    chances = np.column_stack([t, 1 - t]) @ result.block_probabilities @ result.memberships.T
    exact = np.average(t, weights=stats.bernoulli.pmf(friends, chances).prod(axis=1))
    assert 0.1 < exact < 0.9
    assert result.transform(G)["new"][0] == pytest.approx(exact, abs=0.01)


def test_isolated_nodes_are_not_predicted_to_be_sociable():
    G = planted(100, 2, within=0.3, directed=False)
    G.add_edges_from((p, p + 100) for p in range(10))
    G.add_nodes_from(range(110, 400))
    result = nx_mmsb.fit(G, 2, degree_correction=False, n_init=1, seed=0)
    expected = result.predict([(p, q) for p in range(110, 400) for q in range(110)]).sum()
    assert expected == pytest.approx(10, rel=0.3)  # As many as the nodes with one tie have.
    assert "290 isolated nodes" in str(result)


def test_a_node_that_nobody_observed_is_an_average_node():
    G = planted(100, 2, within=0.3, directed=False)
    G.add_nodes_from(range(100, 150))
    unseen = [(0, q) for q in range(1, 150)]
    result = nx_mmsb.fit(G, 2, missing=unseen, degree_correction=True, n_init=1, seed=0)
    assert result.predict(unseen).sum() == pytest.approx(2 * G.size() / 100, rel=0.1)
    assert "50 isolated nodes" in str(result)
    assert "1 node in no observed pair" in str(result)
