"""Graphs as users have them, all of which must fit."""

from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assert_on_simplex, planted, snapshot
from scipy import sparse

import nx_mmsb

SHAPES = {
    "star": nx.star_graph(12),
    "tree": nx.balanced_tree(2, 4),
    "bipartite": nx.complete_bipartite_graph(5, 8),
    "complete": nx.complete_graph(9),
    "nearly complete": nx.complement(nx.Graph([(0, 1), *((p, p) for p in range(9))])),
    "components": nx.disjoint_union_all([nx.cycle_graph(5), nx.path_graph(2), nx.empty_graph(3)]),
    "three nodes": nx.path_graph(3, nx.DiGraph),
}


#: A quick fit shows as well as a thorough one whether two inputs are read alike.
QUICK = {"n_init": 1, "effort": 0, "seed": 0}


def gamma(G, **options):
    return nx_mmsb.fit(G, 3, attach=False, **QUICK | options).gamma


@pytest.mark.parametrize("method", ["sparse", "nested", "naive"])
@pytest.mark.parametrize("k", [1, 2, "n - 1", "n"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_awkward_shapes(shape, k, method):
    G = SHAPES[shape]
    k = {"n - 1": len(G) - 1, "n": len(G)}.get(k, k)
    result = nx_mmsb.fit(G, k, method=method, seed=0, attach=False, n_init=1, max_iter=20)
    assert_on_simplex(result)
    assert result.k == k == len(result.communities())
    assert np.isfinite([result.log_likelihood, result.bic, *result.trace]).all()
    assert str(result)


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes_with_every_default(shape):
    result = nx_mmsb.fit(SHAPES[shape], seed=0, attach=False)
    assert_on_simplex(result)
    assert result.converged


def test_the_two_sides_of_a_bipartite_graph_are_its_blocks():
    result = nx_mmsb.fit(SHAPES["bipartite"], 2, seed=0, attach=False)
    assert result.communities() == [set(range(5, 13)), set(range(5))]


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_a_minute_alpha(monks, method):
    assert_on_simplex(nx_mmsb.fit(monks, 3, alpha=1e-4, method=method, seed=0))


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_900_blocks_on_14000_nodes():
    G = nx.ring_of_cliques(2000, 7)
    result = nx_mmsb.fit(G, 900, seed=0, effort=0, max_iter=2, attach=False)
    assert_on_simplex(result)
    top = result.memberships.argmax(axis=1).reshape(2000, 7)
    assert (top == top[:, :1]).all(axis=1).mean() > 0.9


@pytest.mark.parametrize(
    "label",
    [str, lambda p: (p // 5, p % 5), lambda p: 7 * p - 20, lambda p: [p, str(p), (p,)][p % 3]],
    ids=["strings", "tuples", "gapped", "unsortable"],
)
def test_labels_change_nothing(label):
    G = planted(40)
    H = nx.relabel_nodes(G, label)
    result = nx_mmsb.fit(H, 3, **QUICK)
    assert result.nodes == tuple(H)
    assert (result.gamma == gamma(G)).all()
    assert H.nodes[label(4)]["mmsb_membership"] == result.memberships[4].tolist()


def test_frozen_graphs_subclasses_and_views():
    class Mine(nx.DiGraph):
        pass

    G = planted(60)
    for H in (nx.freeze(G.copy()), Mine(G), G.reverse().reverse(copy=False)):
        assert (nx_mmsb.fit(H, 3, **QUICK).gamma == gamma(G)).all()
        assert "mmsb_block" in H.nodes[0]
    nx_mmsb.fit(G.subgraph(range(25)), 3, seed=0)
    assert [p for p in G if "mmsb_block" in G.nodes[p]] == list(range(25))


@pytest.mark.parametrize("method", ["sparse", "nested"])
def test_isolated_nodes_keep_the_prior_and_are_counted(monks, method):
    monks.add_nodes_from(["Hermit", "Stylite"])
    result = nx_mmsb.fit(monks, 3, method=method, seed=0)
    assert_allclose(result.membership("Hermit"), result.alpha / result.alpha.sum())
    assert "2 isolated nodes" in str(result)


def test_self_loops_parallel_edges_and_zero_weights_change_nothing():
    G = planted(40)
    looped = G.copy()
    looped.add_edges_from([(0, 0), (5, 5)])
    result = nx_mmsb.fit(looped, 3, **QUICK)
    assert (result.gamma == gamma(G)).all()
    assert "2 self-loops ignored" in str(result)

    multi = nx.MultiDiGraph(G)
    multi.add_edges_from(list(G.edges)[:30])
    assert (gamma(multi) == gamma(G)).all()

    zeros = G.copy()
    nx.set_edge_attributes(zeros, 1, "w")
    zeros.add_edges_from(list(nx.non_edges(G))[:30], w=0)
    assert (gamma(zeros, weight="w") == gamma(G)).all()


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("kind", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("flavour", ["array", "matrix"])
def test_every_sparse_format(kind, flavour, directed):
    G = planted(40, directed=directed)
    matrix = getattr(sparse, f"{kind}_{flavour}")(nx.to_numpy_array(G))
    assert (gamma(matrix) == gamma(G)).all()


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, np.float16])
def test_dense_arrays(dtype):
    G = planted(40)
    assert (gamma(nx.to_numpy_array(G).astype(dtype)) == gamma(G)).all()


def test_explicit_zeros_are_no_ties_and_the_matrix_is_untouched():
    A = nx.to_scipy_sparse_array(planted(40), dtype=float)
    A.data[::5] = 0
    stored = A.nnz
    assert (gamma(A) == gamma(A.toarray())).all()
    assert A.nnz == stored


def test_a_weighted_matrix_is_ties_unless_asked_and_says_so():
    A = nx.to_numpy_array(planted(40))
    with pytest.warns(nx_mmsb.InputWarning, match="weight=True"):
        assert (gamma(A / 2) == gamma(A)).all()
    halved, whole = (nx_mmsb.fit(X, 1, weight=True).block_probabilities for X in (A / 2, A))
    assert_allclose(halved, whole / 2, rtol=0.01)


def test_missing_may_be_a_mask_a_graph_or_pairs_and_excuses_a_nan():
    G, pairs = planted(40), [(0, 1), (7, 3)]
    A = nx.to_numpy_array(G)
    A[0, 1] = A[7, 3] = np.nan
    expected = gamma(G, missing=pairs)
    assert (expected != gamma(G)).any()
    assert (gamma(A, missing=np.isnan(A)) == expected).all()
    for form in (nx.DiGraph(pairs), nx.DiGraph(pairs).edges, np.array(pairs), iter(pairs)):
        assert (gamma(G, missing=form) == expected).all()


def counted(convert=float):
    G = planted(40)
    for p, q, data in G.edges(data=True):
        data["weight"] = convert(1 + (p + q) % 3)
    for node in G:
        G.nodes[node].clear()
    return G


@pytest.mark.parametrize(
    "convert", [int, str, " {}.0 ".format, np.float32, np.int8, Decimal, Fraction, np.array]
)
def test_weights_as_readers_leave_them(convert):
    options = {"weight": "weight", "family": "poisson"}
    assert (gamma(counted(convert), **options) == gamma(counted(), **options)).all()


@pytest.mark.parametrize("convert", [bool, np.bool_, lambda x: str(bool(x))])
def test_boolean_weights(convert):
    expected = gamma(counted(lambda x: float(x > 1)), weight="weight")
    assert (gamma(counted(lambda x: convert(x > 1)), weight="weight") == expected).all()


@pytest.mark.parametrize("form", ["graphml", "gml", "gexf", "pajek", "edgelist", "pandas"])
def test_a_graph_read_back_from_a_file_fits_the_same(form, tmp_path):
    G, path = counted(), tmp_path / "graph"
    if form == "pandas":
        table = nx.to_pandas_edgelist(G).sample(frac=1, random_state=0)
        H = nx.from_pandas_edgelist(table, edge_attr=True, create_using=nx.DiGraph)
    else:
        getattr(nx, f"write_{form}")(G, path)
        kind = {"create_using": nx.DiGraph} if form == "edgelist" else {}
        H = getattr(nx, f"read_{form}")(path, **kind)
    for options in ({}, {"weight": "weight", "family": "poisson"}):
        assert (gamma(H, nodelist=sorted(H, key=int), **options) == gamma(G, **options)).all()


def test_nodelist_sets_the_rows_and_may_choose_a_subgraph():
    G = planted(60)
    assert (gamma(G, nodelist=range(59, -1, -1)) == gamma(G)[::-1]).all()
    assert (gamma(G, nodelist=range(40)) == gamma(G.subgraph(range(40)))).all()


def test_a_fit_changes_only_the_documented_attributes(monks):
    before = snapshot(monks)
    nx_mmsb.fit(monks, 3, seed=0, attach=False)
    assert snapshot(monks) == before
    nx_mmsb.fit(monks, 3, seed=0)
    for _, data in monks.nodes(data=True):
        del data["mmsb_membership"], data["mmsb_block"], data["mmsb_entropy"]
    assert snapshot(monks) == before


@pytest.mark.parametrize("options", [{}, {"degree_correction": True}, {"method": "nested"}])
def test_many_isolated_nodes_do_not_dilute_the_blocks(options):
    G = planted(60, 2, within=0.6, alpha=0.01)
    G.add_nodes_from(range(60, 150))
    result = nx_mmsb.fit(G, 2, seed=0, **options)
    assert_allclose(np.diag(result.block_probabilities), 0.6, atol=0.07)
    assert result.degree_corrected == ("degree_correction" in options)
    assert result.predict([(0, 100)]) < 0.05


def test_as_many_isolated_nodes_as_chance_makes_do_count():
    G = nx.fast_gnp_random_graph(2000, 0.001, seed=0)
    assert nx.number_of_isolates(G) > 200
    assert_allclose(nx_mmsb.fit(G, 1).block_probabilities, nx.density(G), rtol=0.01)


def test_a_node_whose_normal_values_are_all_zero_is_not_isolated():
    block = np.arange(30) % 3
    A = (
        5
        * ((block[:, None] == block) & (block < 2))
        * np.random.default_rng(0).normal(1, 0.1, (30, 30))
    )
    result = nx_mmsb.fit(A, 3, family="normal", seed=0)
    assert result.membership(2).max() > 0.95
    assert "isolated" not in str(result)


def test_missing_as_an_undirected_graph_or_with_a_nodelist():
    G = planted(40)
    assert (gamma(G, missing=nx.Graph([(3, 1)])) == gamma(G, missing=[(1, 3), (3, 1)])).all()
    mask = np.zeros((40, 40), bool)
    mask[0, 1] = mask[2, 39] = True
    order = range(38, -1, -1)
    assert (
        gamma(G, missing=mask, nodelist=order) == gamma(G, missing=[(0, 1)], nodelist=order)
    ).all()


def test_a_matrixs_direction_ignores_gaps_and_symmetric_replicates():
    G = planted(40, directed=False)
    A = nx.to_numpy_array(G)
    A[0, 1] = np.nan
    assert (gamma(A, missing=[(0, 1)]) == gamma(G, missing=[(0, 1)])).all()
    D = nx.to_numpy_array(planted(40))
    assert "directed ties in 2 replicates" in str(nx_mmsb.fit([D, 0 * D], 3, replicates=True))


@pytest.mark.parametrize(("scale", "note"), [(50, "too sure"), (0.01, "weak evidence"), (1, None)])
def test_the_summary_doubts_counts_on_the_wrong_scale(scale, note):
    summary = " ".join(
        str(
            nx_mmsb.fit(scale * nx.to_numpy_array(planted(60)), 3, family="poisson", seed=0)
        ).split()
    )
    assert note in summary if note else "The counts" not in summary
