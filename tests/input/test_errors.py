"""Bad input is named, with a remedy, and the graph stays as it was."""

import networkx as nx
import numpy as np
import pytest
from planted import complete_weighted, planted, snapshot

import nx_mmsb


def refused(G, error, message, k=3, **options):
    graphs = [x for x in (G if isinstance(G, list) else [G]) if isinstance(x, nx.Graph)]
    before = repr([snapshot(graph) for graph in graphs])
    with pytest.raises(error, match=message):
        nx_mmsb.fit(G, k, **options)
    assert repr([snapshot(graph) for graph in graphs]) == before


@pytest.mark.parametrize(
    ("value", "family", "message"),
    [
        (np.nan, "poisson", "nan.*missing="),
        (np.inf, "normal", "inf.*not a finite number"),
        (None, "poisson", "None.*not a finite number"),
        ("1,5", "poisson", "'1,5'.*with a point"),
        ("n/a", "normal", "'n/a'"),
        (1j, "normal", "1j"),
        (1e200, "poisson", "1e\\+200.*Rescale"),
        (-2, "poisson", "-2.*family='normal'"),
        (1.5, "bernoulli", "1.5.*family='poisson'"),
    ],
)
def test_a_bad_weight_is_named_with_its_edge(monks, value, family, message):
    nx.set_edge_attributes(monks, 1, "w")
    monks["Basil"]["Elias"]["w"] = value
    refused(monks, ValueError, f"'Basil', 'Elias'.*{message}", weight="w", family=family)


def test_a_weight_that_edges_lack(monks):
    refused(monks, ValueError, "no edge has that attribute. The edges have 'waves'", weight="w")
    del monks["Basil"]["Elias"]["waves"]
    refused(monks, ValueError, "1 of 88 edges lack", weight="waves", family="poisson")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 19}, ValueError, "k=19 is more than the 18 nodes"),
        ({"k": 10**12}, ValueError, "more than the 18 nodes"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.5}, TypeError, "k must be an integer.*2.5"),
        ({"k": True}, TypeError, "k must be an integer"),
        ({"k": None}, TypeError, "k must be an integer"),
        ({"k": "3"}, ValueError, "'auto' or an integer"),
        ({"nodelist": ["Peter", "Petr"]}, ValueError, "nodelist has 'Petr'.*Did you mean 'Peter'"),
        ({"nodelist": ["Peter", "Peter"]}, ValueError, "'Peter' twice"),
        ({"prior": {"Judas": 0}}, ValueError, "prior has 'Judas'"),
        ({"prior": {"Peter": 3}}, ValueError, r"prior\['Peter'\] must be from 0 to 2"),
        ({"prior": {"Peter": [1, 2]}}, ValueError, "prior is for 2 blocks, but k is 3"),
        ({"prior": {"Peter": [1, -2, 0]}}, ValueError, "received -2"),
        ({"prior": ["Peter"]}, TypeError, "prior must map nodes"),
        ({"missing": [("Peter", "Judas")]}, ValueError, "missing has 'Judas'"),
        ({"missing": ("Peter", "Mark")}, ValueError, "list of pairs"),
        ({"missing": np.eye(3, dtype=bool)}, ValueError, r"shape \(18, 18\)"),
        ({"wieght": "waves"}, TypeError, "no option 'wieght'. Did you mean 'weight'"),
        ({"method": "nestde"}, ValueError, "Did you mean 'nested'"),
        ({"family": "poison"}, ValueError, "Did you mean 'poisson'"),
        ({"family": object()}, TypeError, "log_density"),
        ({"blocks": "diagonal"}, ValueError, "'assortative'.*k×k array"),
        ({"attach": True}, ValueError, "'vector', 'columns', False"),
        ({"prefix": ""}, ValueError, "prefix is empty"),
        ({"degree_correction": "yes"}, ValueError, "'auto', True, False"),
        ({"blocks": np.eye(2)}, ValueError, "blocks is for 2 blocks, but k is 3"),
        ({"blocks": np.ones((3, 2))}, ValueError, r"square.*\(3, 2\)"),
        ({"blocks": 2 * np.eye(3)}, ValueError, r"in \[0, 1\]; received 2"),
        ({"blocks": np.zeros((3, 3))}, ValueError, "all zeros"),
        ({"alpha": 0}, ValueError, r"alpha must be in \(0"),
        ({"alpha": np.nan}, ValueError, "received nan"),
        ({"alpha": [1, 2]}, ValueError, "alpha is for 2 blocks"),
        ({"alpha": np.ones((3, 3))}, ValueError, "number or a k-vector"),
        ({"rho": 1}, ValueError, r"rho must be in \[0, 1\)"),
        ({"rho": [0.1]}, TypeError, "rho must be a number"),
        ({"rho": "dense"}, ValueError, "Did you mean 'density'"),
        ({"rho": {"like": 0.1}}, ValueError, "'like', which is not a relation"),
        ({"init": np.ones((5, 3))}, ValueError, r"shape \(18, k\)"),
        ({"n_init": 0}, ValueError, "n_init must be at least 1"),
        ({"n_jobs": 0}, ValueError, "n_jobs cannot be 0"),
        ({"tol": -1}, ValueError, "tol must be in"),
        ({"seed": "one"}, TypeError, "seed"),
        ({"relation": "kind"}, ValueError, "relation='kind'.*'waves'"),
        (
            {"family": "normal", "weight": "waves", "rho": 0.5},
            ValueError,
            "means nothing for the normal",
        ),
        ({"method": "nested", "degree_correction": True}, ValueError, "needs the sparse engine"),
    ],
)
def test_a_bad_option(monks, options, error, message):
    refused(monks, error, message, **options)


@pytest.mark.parametrize(
    ("G", "error", "message"),
    [
        (nx.Graph(), ValueError, "no edges"),
        (nx.empty_graph(5), ValueError, "no edges"),
        (nx.Graph([(0, 0), (1, 1), (2, 2)]), ValueError, "no edges.*Self-loops"),
        (np.zeros((4, 4)), ValueError, "no edges"),
        (np.ones((4, 5)), ValueError, r"square; received shape \(4, 5\)"),
        (np.eye(4, dtype=complex), TypeError, "real numbers"),
        (-np.ones((4, 4)), ValueError, r"\(0, 1\) has the weight -1"),
        ([(0, 1), (1, 2)], TypeError, "Build a graph first"),
        ("graph.gml", TypeError, "received a str"),
        ([], ValueError, "empty list"),
        ([nx.path_graph(4), nx.empty_graph(4)], ValueError, "relation 1 has no edges"),
        ([nx.path_graph(4), nx.path_graph("abcd")], ValueError, "no node in common"),
        ([nx.path_graph(4), nx.path_graph("0123")], ValueError, "0 where the other has '0'"),
    ],
)
def test_a_bad_graph(G, error, message):
    refused(G, error, message)


def test_combinations_that_have_no_meaning():
    both = [nx.path_graph(5), nx.path_graph(5, nx.DiGraph)]
    refused(both, ValueError, "all directed or all undirected", replicates=True)
    refused(both, ValueError, "splits a single", relation="kind")
    refused(both[0], ValueError, "symmetric", blocks=np.tri(3))
    refused(nx.MultiGraph([(0, 1), (0, 1), (1, 2)]), ValueError, "parallel", family="normal")


def test_a_complete_graph_needs_its_weights():
    G, _ = complete_weighted(lambda same: 1 + same, n=9)
    refused(G, ValueError, "nothing to learn. Pass weight='w'")
    with pytest.warns(nx_mmsb.InputWarning):
        refused(nx.to_numpy_array(G, weight="w"), ValueError, "Pass weight=True")


def test_a_job_that_cannot_finish_is_refused_with_an_estimate():
    G = nx.path_graph(200_000)
    for k, method, message in [
        (3, "naive", r"\d GiB of memory.*method='sparse'"),
        (3, "nested", r"\d days.*method='sparse'"),
        (100_000, "sparse", r"\d GiB of memory.*smaller k"),
    ]:
        with pytest.raises(ValueError, match=message):
            nx_mmsb.fit(G, k, method=method)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ks": 3}, TypeError, "list of integers"),
        ({"ks": []}, ValueError, "empty"),
        ({"ks": [2, 99]}, ValueError, "more than the 30 nodes"),
        ({"criterion": "aic"}, ValueError, "'bic', 'cv'"),
        ({"folds": 1}, ValueError, "at least 2"),
        ({"alpha": [1, 1]}, ValueError, "fixes k at 2"),
        ({"attach": "vector"}, ValueError, "attaches nothing"),
        ({"sead": 0}, TypeError, "Did you mean 'seed'"),
    ],
)
def test_a_bad_selection(options, error, message):
    with pytest.raises(error, match=message):
        nx_mmsb.select_k(planted(30), **options)
