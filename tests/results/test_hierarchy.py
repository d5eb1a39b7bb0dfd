"""Merging blocks: against the likelihood written plainly, and against planted levels."""

from itertools import combinations

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import complete_weighted, planted
from scipy.cluster import hierarchy
from scipy.special import entr, xlogy

import nx_mmsb
from nx_mmsb._model.merging import joining, merges


@pytest.mark.parametrize("form", ["directed", "undirected", "two-mode"])
def test_each_merge_is_the_cheapest_and_loses_what_it_says(form):
    rng, k, is_square = np.random.default_rng(0), 7, form != "two-mode"
    sizes, table = rng.uniform(2, 9, k), rng.poisson(rng.gamma(0.5, 9, (2, k, k))) + 0.0
    table[1] += 20
    table = table + table.swapaxes(1, 2) if form == "undirected" else table

    def objective(J):
        ties, pairs = J.T @ table @ (J if is_square else np.eye(k))
        return (
            xlogy(ties, ties / pairs).sum() / (1 + (form == "undirected")) - entr(sizes @ J).sum()
        )

    sides, done = [table, table.swapaxes(1, 2)][: 1 + (form == "directed")], []
    for merge in merges(sides, is_square, sizes):
        left = sorted(set(range(k)) - {x.lost for x in done})
        options = [
            objective(joining(k, [*done, merge._replace(kept=g, lost=h)]))
            for g, h in combinations(left, 2)
        ]
        before, done = objective(joining(k, done)), [*done, merge]
        assert objective(joining(k, done)) == pytest.approx(max(options))
        assert merge.loss == pytest.approx(before - max(options), abs=0.01)
    assert len(done) == k - 1


@pytest.fixture(scope="module")
def nested():
    """Three towns, each with four streets of twelve."""
    B = 0.004 + np.kron(np.eye(3), np.full((4, 4), 0.12)) + 0.6 * np.eye(12)
    G = nx.stochastic_block_model([12] * 12, B, seed=0)
    return G, nx_mmsb.fit(G, seed=0)


def test_the_planted_levels_and_their_parameters(nested):
    G, fine = nested
    towns = fine.merged(3)
    assert (fine.k, fine.merged().k) == (12, 3)
    assert towns.compare({p: p // 48 for p in G}).score == pytest.approx(1)
    assert towns.alpha.sum() == pytest.approx(fine.alpha.sum())
    assert towns.predict(list(combinations(G, 2))).sum() == pytest.approx(G.size(), rel=0.05)
    within = nx.density(G.subgraph(range(48)))
    assert_allclose(np.diag(towns.block_probabilities), within, rtol=0.2)
    assert towns.log_evidence is towns.selection is None
    assert "merged from a finer fit" in " ".join(str(towns).split())
    assert "draw_hierarchy" in str(fine)
    assert nx_mmsb.fit(G, 3, init=towns).compare({p: p // 48 for p in G}).score > 0.99


@pytest.mark.parametrize("k", [1, 2, 5, 12])
def test_a_level_is_a_cut_of_scipys_tree(nested, k):
    fine = nested[1]
    tree = fine.hierarchy
    assert hierarchy.is_valid_linkage(tree, throw=True)
    assert hierarchy.is_monotonic(tree)
    sums = fine.memberships @ np.eye(k)[hierarchy.cut_tree(tree, k)[:, 0]]
    assert_allclose(fine.merged(k).memberships, sums[:, np.argsort(-sums.sum(axis=0))], atol=1e-6)


def test_blocks_merge_by_their_roles_and_not_by_their_ties():
    """Two kinds of buyer are tied to the sellers, and never to each other."""
    B = np.array([[0, 0, 0.6, 0.3], [0, 0, 0.3, 0.6], [0.6, 0.3, 0, 0], [0.3, 0.6, 0, 0]])
    G = nx.stochastic_block_model([30] * 4, B, seed=0)
    assert nx_mmsb.fit(G, 4, seed=0).merged(2).compare({p: p // 60 for p in G}).score > 0.99


def test_names_join_and_a_saved_level_opens(nested, tmp_path):
    named = nested[1].with_names(list("abcdefghijkl"))
    named.save(tmp_path / "fine.npz")
    assert_allclose(nx_mmsb.load(tmp_path / "fine.npz").hierarchy, named.hierarchy)
    named.merged(3).save(tmp_path / "coarse.npz")
    names = list(nx_mmsb.load(tmp_path / "coarse.npz").to_pandas().columns[:3])
    assert sorted(" + ".join(names).split(" + ")) == list("abcdefghijkl")


def others():
    G, women = planted(60, 4), nx.davis_southern_women_graph()
    ages, values = (
        {p: {"age": p % 7} for p in G},
        complete_weighted(lambda same: 1 - 3.0 * same, 16),
    )
    nx.set_node_attributes(G, ages)
    yield G, {"covariates": ["age"], "prior": {0: 1}}
    yield G, {"reciprocity": True}
    yield G, {"blocks": "identity", "method": "nested", "tol": 0.1}
    yield {"a": G, "b": G.reverse()}, {"degree_correction": True}
    yield women, {"bipartite": women.graph["top"]}
    yield values[0], {"weight": "w", "family": "normal"}


@pytest.mark.filterwarnings("ignore::nx_mmsb.MMSBWarning")
@pytest.mark.parametrize(("G", "options"), list(others()))
def test_every_kind_of_fit_merges(G, options, tmp_path):
    fine = nx_mmsb.fit(G, 4, seed=0, n_init=1, attach=False, **options)
    fine.merged(2).save(tmp_path / "fit.npz")
    coarse = nx_mmsb.load(tmp_path / "fit.npz")
    assert coarse.k == 2
    assert_allclose(coarse.memberships.sum(axis=1), 1)
    assert np.isfinite(coarse.log_likelihood)
    assert "nan" not in str(coarse)
    assert len(nx_mmsb.draw_hierarchy(fine).patches) == 4 * np.ndim(fine.alpha)
    plt.close("all")


def test_a_level_that_does_not_exist(nested):
    with pytest.raises(ValueError, match=r"k must .*12"):
        nested[1].merged(13)
    women = nx.davis_southern_women_graph()
    two = nx_mmsb.fit(women, (2, 3), bipartite=women.graph["top"], seed=0, n_init=1)
    assert two.merged((2, 1)).B.shape == (2, 1)
    with pytest.raises(ValueError, match="Pass k"):
        two.merged()


def test_the_picture_has_each_blocks_size_and_cuts_at_its_ticks(nested):
    fine = nested[1]
    ax = nx_mmsb.draw_hierarchy(fine)
    widths, sizes = np.sort([-bar.get_width() for bar in ax.patches]), fine.memberships.sum(axis=0)
    assert_allclose(widths / widths.max(), np.sort(sizes) / sizes.max())
    joints = np.array([line[1, 0] for line in ax.collections[0].get_segments()[:-1]])
    for x, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        assert 1 + (joints > x).sum() == int(label.get_text())
    plt.close("all")


def test_connected_communities_split_a_block_of_fragments():
    G = nx.disjoint_union_all([nx.complete_graph(12), *[nx.path_graph(3)] * 6])
    result = nx_mmsb.fit(G, 2, seed=0, degree_correction=False)
    assert sorted(map(len, result.communities())) == [12, 18]
    parts = result.communities(connected=True)
    assert set(map(frozenset, parts)) == set(map(frozenset, nx.connected_components(G)))
