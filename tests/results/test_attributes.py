import json

import networkx as nx
import pytest
from numpy.testing import assert_allclose
from planted import snapshot
from scipy.stats import entropy

import nx_mmsb


def attached(data):
    return {key for key in data if key.startswith("mmsb")}


def test_the_vector_form_is_plain_python(monks, tmp_path):
    result = nx_mmsb.fit(monks, 3, seed=0)
    data = monks.nodes["Amand"]
    assert data["mmsb_membership"] == result.membership("Amand").tolist()
    assert data["mmsb_block"] == result.membership("Amand").argmax()
    assert data["mmsb_entropy"] == pytest.approx(entropy(data["mmsb_membership"], base=3))
    assert json.loads(json.dumps(data)) == data
    nx.write_gml(monks, tmp_path / "g")
    assert nx.read_gml(tmp_path / "g").nodes["Amand"] == data


@pytest.mark.parametrize("form", ["graphml", "gexf"])
def test_the_column_form_survives_export(monks, tmp_path, form):
    result = nx_mmsb.fit(monks, 3, seed=0, attach="columns")
    result.annotate_edges(monks, "columns")
    getattr(nx, f"write_{form}")(monks, tmp_path / "g")
    back = getattr(nx, f"read_{form}")(tmp_path / "g")
    assert_allclose(
        [back.nodes["Amand"][f"mmsb_{g}"] for g in range(3)], result.membership("Amand")
    )
    assert back["Basil"]["Elias"]["mmsb_target_2"] == result.edge_roles("Basil", "Elias")[1][2]


def test_attaching_removes_an_earlier_fit_and_nothing_else(monks):
    data = monks.nodes["Amand"]
    data.update(mmsb_note="mine", mmsb_5=0.5, mmsb_2020=1.0)
    mine = attached(data) | {"mmsb_block", "mmsb_entropy"}
    nx_mmsb.fit(monks, 2, seed=0, prefix="other")
    nx_mmsb.fit(monks, 5, seed=0, attach="columns")
    nx_mmsb.fit(monks, 2, seed=0, attach="columns")
    assert attached(data) == mine | {"mmsb_0", "mmsb_1"}
    nx_mmsb.fit(monks, 3, seed=0)
    assert attached(data) == mine | {"mmsb_membership"}
    nx_mmsb.fit(monks, 3, seed=0, nodelist=set(monks) - {"Amand"})
    assert attached(data) == {"mmsb_note", "mmsb_5", "mmsb_2020"}
    assert len(data["other_membership"]) == 2


def test_an_interrupt_while_attaching_undoes_it(monks):
    class Interrupting(dict):
        armed = True

        def update(self, *arguments):
            if Interrupting.armed:
                Interrupting.armed = False
                raise KeyboardInterrupt
            super().update(*arguments)

    nx_mmsb.fit(monks, 2, seed=0, attach="columns")
    before = snapshot(monks)
    monks._node["Hugh"] = Interrupting(monks.nodes["Hugh"])
    with pytest.raises(KeyboardInterrupt):
        nx_mmsb.fit(monks, 3, seed=0)
    assert snapshot(monks) == before


def test_edges_get_the_roles_of_their_own_relation():
    M = nx.MultiDiGraph()
    for name in ("esteem", "disesteem"):
        M.add_edges_from(nx_mmsb.datasets.sampson_relations()[name].edges, kind=name)
    result = nx_mmsb.fit(M, 3, relation="kind", seed=0)
    result.annotate_edges(M)
    for u, v, data in M.edges(data=True):
        sender, receiver = result.edge_roles(u, v, data["kind"])
        assert_allclose([data["mmsb_source_roles"], data["mmsb_target_roles"]], [sender, receiver])
        assert data["mmsb_source_block"] == sender.argmax()


def test_annotating_a_stranger_is_refused(known):
    with pytest.raises(ValueError, match="same type"):
        known[1].annotate(nx.path_graph("012"))


@pytest.mark.parametrize("method", ["annotate", "annotate_edges"])
def test_writing_clears_the_cache_as_networkx_does(monks, method):
    result, view = nx_mmsb.fit(monks, 3, seed=0), monks.subgraph(list(monks)[:9])
    for G in (monks, view):
        G.__networkx_cache__["backends"] = {"stale": {}}
    getattr(result, method)(view)
    assert monks.__networkx_cache__ == view.__networkx_cache__ == {}
