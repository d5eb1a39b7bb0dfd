"""Names, tables and the comparison with known groups, against counts by hand."""

import io
from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from scipy.stats import entropy

import nx_mmsb


@pytest.mark.parametrize("directed", [True, False])
def test_observed_densities(monks, directed):
    G = monks if directed else monks.to_undirected()
    result = nx_mmsb.fit(G, 3, missing=[("Peter", "Louis")], seed=0)
    table, blocks = result.to_pandas("blocks"), result.communities()
    unseen = {("Peter", "Louis"), ("Peter", "Louis") if directed else ("Louis", "Peter")}
    for g, h in np.ndindex(3, 3):
        pairs = {(u, v) for u in blocks[g] for v in blocks[h] if u != v} - unseen
        density = np.mean([G.has_edge(*pair) for pair in pairs])
        assert table.loc[(g, h), "observed"] == pytest.approx(density)
        assert table.loc[(g, h), "pairs"] == len(pairs) / (1 if directed or g != h else 2)
        assert table.loc[(g, h), "model"] == result.block_probabilities[g, h]
        assert f"{density:.3f}" in str(result)


def test_the_summary_explains_rho_and_names_real_brokers():
    G = nx.disjoint_union(nx.complete_graph(12), nx.complete_graph(12))
    G.add_edges_from(("broker", p) for p in range(0, 24, 2))
    G.add_edges_from([("twig", 0), ("twig", 12)])
    result = nx_mmsb.fit(G, 2, seed=0)
    said = " ".join(str(result).split())
    assert "Most mixed: broker (" in said
    assert "twig (" not in said
    assert f"without a tie, is {1 - nx.density(G):.3f}" in said
    assert f"Log-likelihood {result.log_likelihood:.1f}" in said


def test_names_reach_everything(monks, tmp_path):
    plain = nx_mmsb.fit(monks, 3, seed=0)
    plain.with_names({2: "Outcasts"}, colors={2: "red"}).save(tmp_path / "fit.npz")
    result = nx_mmsb.load(tmp_path / "fit.npz")
    assert "Outcasts (2)" in str(result)
    assert "Outcasts" not in str(plain)
    assert result.to_pandas().loc["Elias", "block"] == "Outcasts"
    assert result.to_pandas("blocks").index[-1] == ("Outcasts", "Outcasts")
    assert nx_mmsb.draw_memberships(result).patches[2].get_facecolor() == (1, 0, 0, 1)
    result.annotate(monks)
    assert monks.nodes["Elias"]["mmsb_block_name"] == "Outcasts"
    plain.annotate(monks)
    assert "mmsb_block_name" not in monks.nodes["Elias"]
    nx.write_gexf(result.block_graph(attach="columns"), file := io.BytesIO())
    assert b'label="Outcasts"' in file.getvalue()
    for names, colors in ((["a", "a", "b"], None), (["a"], None), (None, ["red", "blue", "nope"])):
        with pytest.raises(ValueError, match=r"must differ|3 names|not a colour"):
            plain.with_names(names, colors)


def test_adjusted_mutual_information_against_every_permutation():
    def table(first, second):
        return np.histogram2d(first, second, (range(4), range(3)))[0].astype(int)

    def mutual(counts):
        return entropy(counts.sum(axis=0)) + entropy(counts.sum(axis=1)) - entropy(counts.ravel())

    first, second = [0, 0, 0, 1, 1, 2, 2], [0, 0, 0, 0, 1, 1, 1]
    by_chance = np.mean([mutual(table(first, other)) for other in set(permutations(second))])
    room = (entropy([3, 2, 2]) + entropy([4, 3])) / 2 - by_chance
    counts, G = table(first, second), nx.disjoint_union(nx.complete_graph(4), nx.complete_graph(3))
    result = nx_mmsb.fit(G, 2, seed=0)
    assert result.memberships.argmax(axis=1).tolist() == second
    score = result.compare(dict(enumerate(first))).score
    assert score == pytest.approx((mutual(counts) - by_chance) / room)


def test_overlapping_labels_are_scored_by_f1(monks):
    result, labels = nx_mmsb.fit(monks, 3, alpha=0.01, seed=0), dict(monks.nodes(data="faction"))
    found = result.compare(labels | {"Amand": ["Outcasts", "Young Turks"]})
    assert (found.measure, found.score) == ("best-match F1", pytest.approx((2 + 14 / 15) / 3))
    assert found.table.loc["Young Turks"].sum() == 8
    assert "best-match F1 0.978" in str(found)


def test_a_selection_as_a_table(monks):
    selection = nx_mmsb.select_k(monks, [2, 3, 4], seed=0)
    assert selection.to_pandas()["score"].to_dict() == selection.scores
    assert f"{selection.scores[3]:.1f}" in str(selection)
    assert "<table>" in selection._repr_html_()
