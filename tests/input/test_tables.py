"""pandas objects, partitions and views, and what is said about input that may be misread."""

import inspect

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from planted import planted

import nx_mmsb


def said(result):
    return " ".join(str(result).split())


def test_an_adjacency_table_is_aligned_by_label(monks):
    table = nx.to_pandas_adjacency(monks)
    table.loc["Hugh", "Peter"] = np.nan
    shuffled = table[sorted(table)]
    prior = pd.Series({"Gregory": 0, "Peter": 1, "Basil": None})
    ours = nx_mmsb.fit(shuffled, 3, missing=shuffled.isna(), prior=prior, seed=0)
    theirs = nx_mmsb.fit(
        monks, 3, missing=[("Hugh", "Peter")], prior={"Gregory": 0, "Peter": 1}, seed=0
    )
    assert ours.nodes == theirs.nodes
    assert np.array_equal(ours.gamma, theirs.gamma)


class Graph:
    __module__ = "igraph"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            pd.DataFrame({"source": [0, 1], "target": [1, 2]}),
            {},
            r"from_pandas_edgelist\(table, 'source', 'target'",
        ),
        (pd.DataFrame({"a": list("xyz"), "b": list("yzx")}), {}, "from_pandas_edgelist"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), {}, "the same labels"),
        (pd.DataFrame(np.eye(2), ["a", "a"], ["a", "b"]), {}, "the row 'a' twice"),
        (pd.DataFrame([["x", 1], [1, 0]]), {}, "the column 0 has 'x'"),
        (Graph(), {}, r"G.to_networkx\(\)"),
        (nx.path_graph(4), {"random_state": 0}, "Did you mean 'seed'"),
        (nx.path_graph(4), {"init": [0, 1, 1]}, "a label for each node"),
        (nx.path_graph(4), {"init": [{0, 1}, {2, "3"}]}, "Did you mean 3"),
    ],
)
def test_the_remedy_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nx_mmsb.fit(data, 2, **options)


def test_partitions_and_labels_as_the_start():
    G = nx.planted_partition_graph(3, 20, 0.6, 0.02, seed=0)
    labels = [2 - p // 20 for p in G]
    expected = nx_mmsb.fit(G, init=np.eye(3)[labels]).gamma
    parts = G.graph["partition"][::-1]
    names = pd.Series([f"group {5 * x}" for x in labels])[::-1]
    for start in (
        parts,
        iter(parts),
        list(map(list, parts)),
        labels,
        np.array(labels),
        dict(enumerate(labels)),
        names,
    ):
        assert np.array_equal(nx_mmsb.fit(G, init=start).gamma, expected)


def test_arrays_follow_a_views_own_order():
    view = planted(200, 2).subgraph(range(120, 150))
    nodes, rng = list(view), np.random.default_rng(0)
    assert nodes != sorted(nodes)
    mask, start, x = np.zeros((30, 30), bool), rng.dirichlet([1, 1], 30), rng.normal(size=30)
    mask[0, 1:12] = True
    by_place = nx_mmsb.fit(view, missing=mask, init=start, covariates=x, attach=False)
    by_label = nx_mmsb.fit(
        view,
        missing=[(nodes[0], node) for node in nodes[1:12]],
        init=pd.DataFrame(start, nodes),
        covariates=pd.Series(x, nodes),
    )
    assert list(by_place.nodes) == nodes
    assert np.array_equal(by_place.gamma, by_label.gamma)
    assert view.nodes[nodes[3]]["mmsb_membership"] == by_place.memberships[3].tolist()
    assert all(not view.has_edge(u, v) or u == nodes[0] for u, v, _ in by_place.likely_links(300))


def test_weights_are_not_ignored_in_silence(monks):
    assert "numbers in 'waves', which were not used" in said(nx_mmsb.fit(monks, 1))
    assert "not used" not in said(nx_mmsb.fit(monks, 1, weight="waves", family="poisson"))
    with pytest.warns(nx_mmsb.InputWarning, match="Pass weight='waves'"):
        nx_mmsb.fit(monks, 1, family="poisson")
    nx_mmsb.fit(nx.MultiGraph([(0, 1), (0, 1), (1, 2)]), 1, family="poisson")  # No warning.
    nx.set_edge_attributes(monks, 0.01, "tiny")
    assert "scale is arbitrary" in said(nx_mmsb.fit(monks, 1, weight="tiny"))


def test_blank_nodes():
    with pytest.warns(nx_mmsb.InputWarning, match="2 nodes called nan"):
        nx_mmsb.fit(nx.Graph([(0, 1), (1, float("nan")), (0, float("nan"))]), 1)


def test_a_matrix_is_symmetric_to_its_own_precision():
    values = np.random.default_rng(0).random((6, 6))
    values = (values + values.T) / 2 * (1 + 2e-7 * np.tri(6))
    for kind, directed in ((np.float32, False), (np.float64, True)):
        assert nx_mmsb.fit(values.astype(kind), 1, weight=True).denoise(0).is_directed() == directed


def test_the_signature_is_readable():
    assert str(inspect.signature(nx_mmsb.fit)).startswith(
        "(G, k='auto', *, weight=None, family='bernoulli',"
    )
