"""Tables as people bring them, in pandas and in polars, against the same data in plain Python."""

import io
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nx_mmsb
from nx_mmsb._call import Call
from nx_mmsb._fit import DEFAULTS

N = 24
AGE = np.random.default_rng(0).normal(40, 9, N).round(1)
READERS = {
    "pandas": lambda text: pd.read_csv(io.StringIO(text)),
    "indexed": lambda text: pd.read_csv(io.StringIO(text), index_col=0),
    "polars": lambda text: pl.read_csv(io.StringIO(text)),
}


def graph(name=lambda p: p + 1):
    G = nx.gnp_random_graph(N, 0.3, seed=0, directed=True)
    G.add_nodes_from((p, {"age": AGE[p], "side": "ab"[p % 2]}) for p in G)
    return nx.relabel_nodes(G, name)


def call(G, k=2, **options):
    return Call(G, k, DEFAULTS | options)


def ties(data):
    (r,) = data.network.relations
    return {
        (data.nodes[p], data.nodes[q]): x for (p, q), x in zip(r.ties[:2].T, r.values, strict=True)
    }


@pytest.fixture(params=[lambda p: p + 1, "n{}".format], ids=["from 1", "names"])
def G(request):
    return graph(request.param)


@pytest.fixture(params=READERS)
def saved(request):
    """Through a file, with its rows reversed, two empty rows and an empty column."""

    def through(table, key="node"):
        lines = table[::-1].rename_axis(key).to_csv().splitlines()
        lines += ["," * lines[0].count(",")] * 2
        return READERS[request.param]("".join(f"{line},\n" for line in lines))

    return through


def test_ties(G, saved):
    table = nx.to_pandas_adjacency(G, dtype=int)
    for key in ("node", "person", None):
        data = call(saved(table, key)).data
        assert list(map(repr, data.nodes)) == list(map(repr, G))[::-1]
        assert ties(data).keys() == set(G.edges)


def test_a_matrix_with_headings_only():
    G = graph("n{}".format)
    text = nx.to_pandas_adjacency(G).to_csv(index=False)
    for table in (READERS["pandas"](text), READERS["polars"](text)):
        assert ties(call(table).data).keys() == set(G.edges)


def test_covariates(G, saved):
    table = pd.DataFrame.from_dict(dict(G.nodes(data=True)), orient="index")
    expected = call(G, covariates=["age", "side"]).data
    for key in ("node", "ID"):
        data = call(G, covariates=saved(table, key)).data
        assert data.coding.names == expected.coding.names
        assert_allclose(*(x.network.covariates.X.toarray() for x in (data, expected)))


def test_pair_covariates(G, saved):
    far = pd.DataFrame(np.random.default_rng(0).random((N, N)), list(G), list(G))
    age = pd.DataFrame({"age": AGE}, list(G))
    terms = {"far": saved(far), "gap": nx_mmsb.difference(saved(age))}
    (r,) = call(G, pair_covariates=terms).data.network.relations
    p, q = r.ties[:2]
    assert_allclose(r.terms[0].at(p, q), far.to_numpy()[p, q], rtol=1e-6)
    assert_allclose(r.terms[1].at(p, q), np.abs(AGE[p] - AGE[q]), atol=1e-5)


def test_prior_and_init(G, saved):
    nodes, m = list(G), np.random.default_rng(0).dirichlet([1, 1], N)
    blocks = pd.DataFrame({"block": [0, None, 1]}, nodes[:3])
    known = {nodes[0]: 0, nodes[2]: 1}
    ours, theirs = (call(G, prior=x, init=x).settings for x in (saved(blocks), known))
    assert_array_equal(ours.prior, theirs.prior)
    assert_array_equal(ours.start.memberships, theirs.start.memberships)
    table = saved(pd.DataFrame(m, nodes))
    settings = call(G, prior=table, init=table).settings
    assert_allclose(settings.prior, m)
    assert_allclose(settings.start.memberships, m)


def test_missing(G, saved):
    nodes, mask = list(G), np.zeros((N, N), bool)
    mask[[0, 3], [5, 2]] = True
    text = f"u,v\n{nodes[0]},{nodes[5]}\n{nodes[3]},{nodes[2]}\n,\n"
    tables = [READERS[name](text) for name in ("pandas", "polars")]
    for missing in (*tables, saved(pd.DataFrame(mask, nodes, nodes))):
        (r,) = call(G, missing=missing).data.network.relations
        assert r.missing[:2].T.tolist() == [[0, 5], [3, 2]]


def test_labels(G, saved):
    result, sides = nx_mmsb.fit(G, 1, seed=0), dict(G.nodes("side"))
    table = pd.DataFrame({"side": sides})
    for ours, theirs in zip(*map(result.precision_recall, (saved(table), sides)), strict=True):
        assert_array_equal(ours, theirs)
    with pytest.raises(ValueError, match=r"'side', 'age'. Select one"):
        result.match_labels(saved(table.assign(age=AGE)))


def test_polars_finds_the_one_column_of_nodes_and_keeps_an_enums_order(G):
    side = pl.Series(["a", "b"] * (N // 2), dtype=pl.Enum(["b", "a"]))
    table = pl.DataFrame({"age": AGE, "who": list(G), "side": side}).reverse()
    data = call(G, covariates=table).data
    assert data.coding.names == ["age", "side=b", "side=a"]
    assert np.corrcoef(data.network.covariates.X.toarray()[:, 0], AGE)[0, 1] == pytest.approx(1)
    with pytest.raises(ValueError, match="'who', 'boss' of covariates could each"):
        call(G, covariates=table.with_columns(boss=pl.col("who").reverse()))
    with pytest.raises(ValueError, match=r"no index.*called 'node'"):
        call(G, covariates=table.drop("who"))


@pytest.mark.parametrize(
    "options",
    [
        lambda x: {"covariates": x},
        lambda x: {"covariates": x.sort_values().to_frame()},
        lambda x: {"init": x > 40},
        lambda x: {"pair_covariates": {"gap": nx_mmsb.difference(x)}},
        lambda x: {"pair_covariates": {"sum": pd.DataFrame(np.add.outer(AGE, AGE), x.index)}},
    ],
)
def test_row_numbers_are_questioned(options):
    with pytest.warns(nx_mmsb.InputWarning, match="row numbers 0 to 23"):
        call(graph(), **options(pd.Series(AGE)))
    call(graph(), **options(pd.Series(AGE).rename_axis("node")))
    call(graph(int), **options(pd.Series(AGE)))


def test_row_numbers_are_judged_by_the_whole_graph():
    data = call(graph(int), nodelist=range(2, N), covariates=pd.Series(AGE)).data
    assert np.corrcoef(data.network.covariates.X.toarray()[:, 0], AGE[2:])[0, 1] > 0.9999


def test_a_rank_is_not_taken_for_the_nodes():
    rank = np.argsort(AGE)
    table = pd.DataFrame({"rank": rank, "age": AGE})
    assert call(graph(int), covariates=table).data.coding.names == ["rank", "age"]
    with pytest.raises(ValueError, match=r"set_index\('rank'\)"):
        call(graph(), covariates=table.assign(rank=rank + 1))


@pytest.mark.parametrize(
    "form", ["{},5", "{}%", "{} %", "${},000", "-${}", "EUR {}", "1.00{},50 €", "{} kg", "{}.5"]
)
def test_numbers_as_text_are_questioned(form):
    G, values = graph(), [form.format(p % 4) for p in range(N)]
    nx.set_node_attributes(G, dict(zip(G, ["n/a", *values[1:]], strict=True)), "x")
    with pytest.warns(nx_mmsb.InputWarning, match="looks like numbers.*None for 'n/a'"):
        call(G, covariates=["x"])
    call(G, covariates=pd.Series(values, list(G), "category"))


@pytest.mark.parametrize("form", ["{}", "{}.0", "wave {}", "{}th", "{0}0-{0}9", "Q{}", "{}b{}"])
def test_categories_with_digits_are_not_questioned(form):
    values = pd.Series([form.format(p % 4 + 4, p % 2) for p in range(N)], range(1, N + 1))
    assert len(call(graph(), covariates=values).data.coding.names) == 4


@pytest.mark.parametrize("name", ["All", "Gesamt"])
@pytest.mark.parametrize("bipartite", [True, None])
def test_totals_are_left_out(name, bipartite):
    G = nx.davis_southern_women_graph() if bipartite else graph("n{}".format)
    ends = map(pd.Series, zip(*G.edges, strict=True))
    table = pd.crosstab(*ends, margins=True, margins_name=name)
    with pytest.warns(nx_mmsb.InputWarning, match=f"{name!r} holds the table's totals"):
        data = call(table, bipartite=bipartite).data
    assert (set(data.nodes), ties(data).keys()) == (set(G), set(G.edges))


def test_one_line_that_may_be_totals_is_kept():
    table = pd.DataFrame([[1, 2, 3], [0, 4, 4], [5, 1, 6]], list("abc"), list("xyz"))
    with pytest.warns(nx_mmsb.InputWarning, match="'z' is fitted as a node"):
        assert len(call(table, 1, bipartite=True, family="poisson").data.nodes) == 6


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_edges_are_not_a_two_mode_matrix(make):
    user, item = np.random.default_rng(0).integers(9, size=(2, 30))
    with pytest.warns(nx_mmsb.InputWarning, match="list of edges"):
        call(make({"user": user, "item": item}), bipartite=True, family="poisson")
    table = make({"user": [f"u{x}" for x in user], "item": item})
    with pytest.raises(TypeError, match="list of edges") as error:
        call(table, bipartite=True)
    advice = str(error.value).partition("first: ")[2].rstrip(".")
    assert len(eval(advice, {"nx": nx, "table": table})) == len(set(user)) + len(set(item))


def test_nodes_may_be_called_from_and_to(saved):
    G = nx.relabel_nodes(nx.path_graph(4, nx.DiGraph), dict(enumerate(["from", "to", "id", "x"])))
    table = nx.to_pandas_adjacency(G)
    assert ties(call(saved(table)).data).keys() == set(G.edges)
    documents = saved(table.set_axis(list("ABCD")), "document")
    assert ties(call(documents, bipartite=True).data).keys() == {
        ("A", "to"),
        ("B", "id"),
        ("C", "x"),
    }


def test_a_pair_covariate_shaped_like_the_two_mode_table(saved):
    rng, labels = np.random.default_rng(0), (list("abcdef"), list("wxyz"))
    far, went = (pd.DataFrame(rng.random((6, 4)), *labels) for _ in range(2))
    for given in (saved(far), saved(far.T)):
        data = call(went < 0.5, bipartite=True, pair_covariates={"far": given}).data
        (r,), (label,) = data.network.relations, data.terms
        assert_allclose(r.terms[0].at(*r.ties[:2]) + label.origin, [far.at[x] for x in ties(data)])


def test_the_weights_of_a_pair_covariates_graph_are_mentioned():
    G, H = graph(), nx.path_graph(range(1, N + 1))
    assert not call(G, pair_covariates={"calls": H}).data.remarks
    nx.set_edge_attributes(H, {edge: sum(edge) for edge in H.edges}, "minutes")
    (remark,) = call(G, pair_covariates={"calls": H}).data.remarks
    table = eval(remark.partition("pass ")[2].rstrip("."), {"nx": nx, "H": H})
    (r,) = call(G, pair_covariates={"calls": table}).data.network.relations
    assert r.terms[0].at(np.array([2, 2]), np.array([3, 4])).tolist() == [7, 0]


@pytest.mark.parametrize("twin", ["Zoë B ", "Zoe\u0308 B", "Zoë\xa0B"])
def test_labels_that_look_alike(twin):
    G = nx.path_graph(["Zoë B", *"abcde"])
    with pytest.warns(nx_mmsb.InputWarning, match="If they are one node"):
        call(nx.Graph([*G.edges, (twin, "c")]))
    with pytest.raises(ValueError, match="write them alike"):
        call(G, init=pd.Series({twin: 0, "a": 1}))
    with pytest.raises(ValueError, match="Write them alike"):
        call(G, covariates=pd.Series(["Zoë B", twin, "Al"] * 2, list(G)))
    table = nx.to_pandas_adjacency(G).rename(columns={"Zoë B": twin})
    assert call(table).data.nodes == tuple(G)
    with pytest.raises(ValueError, match="only the rows have 'e', and only the columns have 'f'"):
        call(table.rename(columns={"e": "f"}))


@pytest.mark.parametrize("reader", ["pandas", "polars"])
def test_a_file_that_was_not_split(reader):
    with pytest.raises(ValueError, match="=';'"):
        call(graph(int), covariates=READERS[reader]("age;side\n" + "30;a\n40;b\n" * (N // 2)))


def test_neither_library_is_needed():
    code = (
        "import sys; sys.modules.update(pandas=None, polars=None); import networkx as nx; "
        "from nx_mmsb._call import Call; from nx_mmsb._fit import DEFAULTS; "
        "Call(nx.karate_club_graph(), 2, DEFAULTS | {'covariates': ['club'], 'prior': {0: 1}})"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_one_bad_cell_among_distinct_numbers_is_named(monks):
    income = ["#DIV/0!", *(f"{1000 + 37.5 * p:,.2f}" for p in range(17))]
    table = pd.DataFrame({"income": income}, index=list(monks))
    with pytest.raises(ValueError, match=r"looks like numbers.*None for '#DIV/0!'"):
        nx_mmsb.fit(monks, 2, covariates=table)
