"""Several relations, replicates, values on ties, unobserved pairs and prior knowledge."""

from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import (
    Exponential,
    assortative,
    complete_weighted,
    error,
    order_like,
    placed,
    planted,
    truth,
)

import nx_mmsb

ENGINES = pytest.mark.parametrize("method", ["sparse", "nested"])


def resampled(G, B, seed, directed=True):
    """Another relation on the same planted memberships."""
    m = truth(G)
    tied = np.random.default_rng(seed).random((len(G), len(G))) < m @ B @ m.T
    tied = tied & ~np.eye(len(G), dtype=bool) if directed else np.triu(tied, 1)
    return nx.from_numpy_array(tied, create_using=nx.DiGraph if directed else nx.Graph)


@ENGINES
def test_sampsons_ten_relations(method):
    relations = nx_mmsb.datasets.sampson_relations()
    result = nx_mmsb.fit(relations, 3, method=method, seed=0)
    assert placed(result, dict(relations["esteem"].nodes(data="faction"))) >= 17
    within = np.eye(3, dtype=bool)
    esteem, disesteem = (result.block_probabilities[name] for name in ("esteem", "disesteem"))
    assert esteem[within].mean() > 3 * esteem[~within].mean()
    assert disesteem[within].mean() < disesteem[~within].mean() / 3
    assert all("mmsb_block" in G.nodes["Amand"] for G in relations.values())


@ENGINES
def test_each_relation_shows_half_of_the_structure(method):
    G = planted(120, 4, alpha=0.01)
    first = np.kron(assortative(2, 0.4, 0.02), np.ones((2, 2)))
    second = np.kron(np.ones((2, 2)), assortative(2, 0.02, 0.4))
    relations = {"a": resampled(G, first, 1), "b": resampled(G, second, 2, directed=False)}
    result = nx_mmsb.fit(relations, 4, method=method, n_init=1, seed=0)
    assert error(result, G) < 0.06
    order = np.ix_(*[order_like(truth(G), result.memberships)] * 2)
    assert_allclose(result.block_probabilities["a"][order], first, atol=0.1)
    assert_allclose(result.block_probabilities["b"][order], second, atol=0.1)


def test_a_multigraph_split_by_attribute_is_the_mapping():
    relations = nx_mmsb.datasets.sampson_relations()
    M = nx.MultiDiGraph()
    M.add_nodes_from(relations["like1"])
    for name, G in relations.items():
        M.add_edges_from(G.edges, kind=name)
    split = nx_mmsb.fit(M, 3, relation="kind", n_init=1, seed=0)
    whole = nx_mmsb.fit(dict(sorted(relations.items())), 3, n_init=1, seed=0)
    assert (split.memberships == whole.memberships).all()


def test_nodes_are_aligned_by_label():
    G = planted(60)
    H = resampled(G, assortative(3, 0.4, 0.02), 1)
    backwards = nx.DiGraph()
    backwards.add_nodes_from(reversed(list(H)))
    backwards.add_edges_from(H.edges)
    first, second = (nx_mmsb.fit([G, other], 3, n_init=1, seed=0) for other in (H, backwards))
    assert (first.memberships == second.memberships).all()


@ENGINES
def test_a_node_that_a_graph_lacks_is_unobserved_there(method):
    G = planted(120, alpha=0.01)
    half = resampled(G, assortative(3, 0.5, 0.02), 1).subgraph(range(60))
    result = nx_mmsb.fit([G, half], 3, method=method, n_init=1, seed=0)
    assert not result.degree_corrected
    assert_allclose(np.diag(result.block_probabilities[1]), 0.5, atol=0.08)


@ENGINES
def test_replicates_share_one_b_and_sharpen_the_fit(method):
    G, B = planted(75, within=0.15, alpha=0.02), assortative(3, 0.15, 0.02)
    copies = [resampled(G, B, seed) for seed in range(5)]
    result = nx_mmsb.fit(copies, 3, replicates=True, method=method, n_init=1, seed=0)
    assert_allclose(result.block_probabilities, B, atol=0.03)
    assert error(result, G) < error(nx_mmsb.fit(copies[0], 3, n_init=1, seed=0), G) / 2


@pytest.mark.parametrize(("method", "directed"), [("sparse", False), ("nested", True)])
@pytest.mark.parametrize(
    ("family", "draw", "means"),
    [
        ("bernoulli", lambda rng, same: rng.beta(*((7, 3) if same else (2, 8))), (0.7, 0.2)),
        ("poisson", lambda rng, same: rng.poisson(8 if same else 4), (8, 4)),
        ("normal", lambda rng, same: rng.normal(-1 if same else 1), (-1, 1)),
        ("normal", lambda rng, same: rng.normal(1e6 + 2 * same), (1e6 + 2, 1e6)),
        (Exponential(), lambda rng, same: rng.exponential(1 if same else 5), (1, 5)),
    ],
)
def test_blocks_that_show_in_the_weights_alone(family, method, draw, means, directed):
    rng = np.random.default_rng(0)
    G, labels = complete_weighted(lambda same: draw(rng, same), directed=directed)
    given = "auto" if method == "sparse" else method
    result = nx_mmsb.fit(G, 3, weight="w", family=family, method=given, n_init=1, seed=0)
    assert result.method == method
    assert placed(result, labels) == len(G)
    expected = result.expected_values(G.edges)
    same = np.array([labels[p] == labels[q] for p, q in G.edges])
    found = expected[same].mean(), expected[~same].mean()
    assert_allclose(found, means, atol=abs(means[0] - means[1]) / 4)


def test_relations_may_differ_in_family():
    rng = np.random.default_rng(0)
    signed, labels = complete_weighted(lambda same: rng.normal(same, 1), n=45)
    counts, _ = complete_weighted(lambda same: rng.poisson(1 + same), n=45, directed=False)
    graphs, family = {"s": signed, "c": counts}, {"s": "normal", "c": "poisson"}
    result = nx_mmsb.fit(graphs, 3, weight="w", family=family, seed=0)
    assert placed(result, labels) == 45
    assert result.expected_values([(0, 3)], "c") == pytest.approx(2, abs=0.5)


def test_parallel_edges_add_up_as_counts():
    G = planted(60)
    doubled = nx.MultiDiGraph([*G.edges, *G.edges])
    nx.set_edge_attributes(G, 2, "w")
    by_weight = nx_mmsb.fit(G, 3, weight="w", family="poisson", n_init=1, seed=0)
    by_edges = nx_mmsb.fit(doubled, 3, family="poisson", nodelist=G, n_init=1, seed=0)
    assert (by_weight.gamma == by_edges.gamma).all()


@pytest.mark.parametrize(("method", "directed"), [("sparse", True), ("nested", False)])
def test_hidden_pairs_leave_the_block_probabilities_unbiased(method, directed):
    G, rng = planted(150, alpha=0.01, directed=directed), np.random.default_rng(0)
    hidden = [(p, q) for p, q in permutations(G, 2) if (directed or p < q) and rng.random() < 0.4]
    before = nx_mmsb.fit(G, 3, method=method, missing=hidden, n_init=1, seed=0)
    G.remove_edges_from(hidden)
    result = nx_mmsb.fit(G, 3, method=method, missing=hidden, n_init=1, seed=0)
    assert (result.gamma == before.gamma).all()
    assert np.diag(result.block_probabilities).mean() == pytest.approx(0.5, abs=0.03)
    assert np.diag(nx_mmsb.fit(G, 3, n_init=1, seed=0).block_probabilities).mean() < 0.35


@ENGINES
def test_known_nodes_order_the_blocks_and_a_wrong_one_moves_most(method):
    G = planted(90, alpha=0.02)
    true = truth(G)
    pure = [p for p in G if true[p].max() > 0.95][:13]
    prior = {p: int(2 - true[p].argmax()) for p in pure}
    prior[pure[0]] = (prior[pure[0]] + 1) % 3
    result = nx_mmsb.fit(G, 3, prior=prior, method=method, seed=0)
    assert list(order_like(true, result.memberships)) == [2, 1, 0]
    assert result.prior_shifts()[0][0] == pure[0]
    assert f"Moved furthest from their prior: {pure[0]} " in str(result)


def test_pseudo_counts_place_a_node_without_ties(monks):
    monks.add_node("Visitor")
    result = nx_mmsb.fit(monks, prior={"Visitor": [0, 30, 10]}, seed=0)
    assert_allclose(result.membership("Visitor"), [0, 0.75, 0.25], atol=0.02)


@pytest.mark.filterwarnings("ignore:.*models weights")
def test_a_family_that_cannot_score_the_data_is_named():
    class Broken:
        def log_density(self, values, B):
            return np.log(values) - B

    with pytest.raises(ValueError, match=r"Broken.log_density gave -inf for the value 0.*missing="):
        nx_mmsb.fit(planted(20), 2, family=Broken())
