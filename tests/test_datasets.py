from collections import Counter

import networkx as nx

import nx_mmsb


def test_the_monks_and_their_factions(monks):
    assert Counter(dict(monks.nodes(data="faction")).values()) == {
        "Young Turks": 7,
        "Loyal Opposition": 7,
        "Outcasts": 4,
    }
    waverers = [monk for monk, group in monks.nodes(data="group") if group == "Waverers"]
    assert waverers == ["Victor", "Romauld", "Amand"]


def test_liking_has_the_same_names_as_esteem(monks):
    """Most copies scramble the names in the liking relations, which breaks this agreement."""
    relations = nx_mmsb.datasets.sampson_relations()
    assert len(relations) == 10
    liking = nx.compose_all(relations[f"like{wave}"] for wave in (1, 2, 3))
    assert set(liking.edges) == set(monks.edges)
    assert len(set(relations["esteem"].edges) & set(monks.edges)) > 0.75 * 54  # Chance is 0.29.


def test_each_call_returns_a_new_graph():
    nx_mmsb.datasets.polblogs().clear()
    leanings = dict(nx_mmsb.datasets.polblogs().nodes(data="leaning"))
    assert Counter(leanings.values()) == {"conservative": 636, "liberal": 588}
