"""Tables as people have them."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from planted import snapshot, with_attributes
from scipy import sparse

import nx_mmsb
from nx_mmsb import difference, same

N = 34
AGE, SIDE = np.arange(N) % 17 * 2.5 + 20, np.array(["left", "right"])[np.arange(N) % 2]
TABLE = pd.DataFrame({"age": AGE, "side": SIDE})
DISTANCE = np.abs(AGE[:, None] - AGE) ** 0.5


@pytest.fixture
def G():
    return with_attributes(
        nx.karate_club_graph(), age=AGE, side=SIDE, name=[f"n{p}" for p in range(N)], one=[1] * N
    )


def changed(values, value):
    return pd.DataFrame({"x": [value, *values[1:].tolist()]})


def quick(G, k=2, **options):
    return nx_mmsb.fit(G, k, seed=0, n_init=1, effort=0, tol=0.05, **options)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["one"], "'one' is constant"),
        (TABLE.assign(months=-12 * AGE + 3), "'age' and 'months' are duplicates"),
        (TABLE.assign(odd=np.arange(N) % 2), "'side' and 'odd' are duplicates"),
        (["age", "age"], "'age' twice"),
        (["name"], "34 levels for 34 nodes, so it is an identifier"),
        (["aeg"], "no node has that attribute.*Did you mean 'age'"),
        (TABLE.rename(index=str), "has '0' where the graph has the node 0"),
        (TABLE.rename(index={3: "3"}), "has '3' where the graph has the node 3"),
        (TABLE.rename(index=lambda p: p + 100), "none of the graph's nodes"),
        (TABLE.rename(index={3: 4}), "lists 4 twice"),
        (changed(AGE, -np.inf), "infinite.*for 0"),
        (sparse.csr_array(changed(AGE, np.inf).to_numpy()), "infinite.*for 0"),
        (changed(AGE, "n/a"), "mixes.*'n/a'"),
        (changed(np.arange(N) % 2, "1"), "mixes.*'1'"),
        (changed(SIDE, "Left "), "'Left ' and 'left', which differ only in case or spaces"),
        (changed(SIDE, [1, 2]), "holds a list"),
        (TABLE.assign(x=np.nan), "'x' has no values"),
        (np.ones((N - 1, 2)), "a row for each of the graph's 34 nodes"),
        (sparse.csr_array((N, 500)), "no column that varies"),
        ({"age": AGE}, "must be a list of node attributes"),
    ],
)
def test_bad_covariates(G, covariates, message):
    before = snapshot(G)
    with pytest.raises((ValueError, TypeError), match=message):
        nx_mmsb.fit(G, 2, covariates=covariates)
    assert snapshot(G) == before


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([same("side")], "must map a name to each term"),
        ({"x": "side"}, "must be nx_mmsb.same"),
        ({"x": same("sied")}, "Did you mean 'side'"),
        ({"x": same("one")}, "constant"),
        ({"x": same("name")}, "identifier"),
        ({"x": difference("side")}, "holds categories"),
        ({"x": same("side"), "y": SIDE[:, None] != SIDE}, "'y' is a duplicate of 'x'"),
        ({"x": nx.karate_club_graph()}, "the fitted network itself"),
        ({"x": nx.Graph([("0", "1")])}, "where the graph has the node 0"),
        ({"x": nx.DiGraph([(0, 1)])}, "the network is undirected"),
        ({"x": DISTANCE[1:]}, "a row and a column for each"),
        ({"x": np.where(DISTANCE > 0, DISTANCE, -np.inf)}, r"infinite for \(0, 17\)"),
        ({"x": dict(enumerate(AGE))}, "use nx_mmsb.same or difference"),
    ],
)
def test_bad_pair_covariates(G, terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nx_mmsb.fit(G, 2, pair_covariates=terms)


@pytest.mark.parametrize(
    "option", [{"covariates": ["age"]}, {"pair_covariates": {"x": same("side")}}]
)
def test_the_papers_methods_refuse_with_the_reason(G, option):
    with pytest.raises(ValueError, match="covariates= needs the sparse engine"):
        nx_mmsb.fit(G, 2, method="nested", **option)


def test_kinds_of_column_and_what_is_said_of_them(G):
    table = TABLE.assign(
        rank=pd.Categorical(np.arange(N) % 3, [2, 1, 0, 9]),
        senior=pd.array([None, *(AGE[1:] > 30)], "boolean"),
        region=np.arange(N) % 4,
        year=(np.arange(N) % 5 + 8).astype(str),
    ).drop(index=[5])
    result = quick(G, covariates=table)
    assert list(result.coefficients)[:14] == [
        *("age", "side=left", "side=right", "rank=2", "rank=1", "rank=0"),
        *("senior=False", "senior=True", "region", *(f"year={x}" for x in range(8, 13))),
    ]
    said = " ".join(str(result).split())
    assert "senior for 2 nodes" in said
    assert "'region' was read as a number" in said
    assert "'year' was read as 5 categories" in said
    assert "'age' was" not in said


def test_arrays_follow_the_graph_and_tables_their_labels(G):
    kept, frame = list(range(30))[::-1], pd.DataFrame(DISTANCE).iloc[::-1, np.roll(range(N), 3)]
    by_place = quick(
        G, nodelist=kept, covariates=AGE, pair_covariates={"d": DISTANCE, "s": same("side")}
    )
    by_label = quick(
        G,
        nodelist=kept,
        covariates=TABLE["age"][::-1],
        pair_covariates={"d": frame, "s": same(TABLE["side"])},
    )
    assert np.array_equal(by_place.coefficients[0], by_label.coefficients["age"])
    assert by_place.pair_coefficients == by_label.pair_coefficients


def test_a_gap_in_a_matrix_matters_only_where_the_pair_was_observed(G):
    distance = DISTANCE.copy()
    distance[[2, 30, 7], [30, 2, 7]] = np.nan
    assert list(quick(G, pair_covariates={"d": distance}, missing=[(2, 30)]).pair_coefficients) == [
        "d"
    ]
    assert list(quick(G, pair_covariates={"d": distance}).pair_coefficients) == ["d", "d missing"]


def test_newcomers_need_what_the_fit_was_given(G, tmp_path):
    grown = G.copy()
    grown.add_node(N, side="middle")
    grown.add_edge(N, 0)
    with pytest.raises(
        ValueError, match="34 has side = 'middle', a level that the fit has not seen"
    ):
        quick(G, covariates=["side"]).transform(grown)
    with pytest.raises(ValueError, match="had no covariates"):
        quick(G).transform(grown, covariates=["side"])

    quick(G, covariates=TABLE, pair_covariates={"d": DISTANCE}).save(tmp_path / "fit.npz")
    result = nx_mmsb.load(tmp_path / "fit.npz")
    row = pd.DataFrame({"side": ["left"], "age": [30]}, [N])
    for options, message in (
        ({}, "pass covariates="),
        ({"covariates": row[["age"]]}, "lacks 'side'"),
        ({"covariates": row.assign(age="30")}, "held numbers in the fit"),
        ({"covariates": row}, "pass it again in pair_covariates="),
    ):
        with pytest.raises(ValueError, match=message):
            result.transform(grown, **options)
    placed = result.transform(
        grown, covariates=row, pair_covariates={"d": np.pad(DISTANCE, (0, 1))}
    )
    assert list(placed) == [N]
    assert placed[N].sum() == pytest.approx(1)


def test_sparse_words_for_newcomers(G):
    words = np.eye(N)[:, :6] + np.equal.outer(
        [club for _, club in G.nodes(data="club")], ["Officer", "Mr. Hi"] * 3
    )
    words[3, 0] = np.nan
    result = quick(G, covariates=sparse.csr_array(words))
    assert list(result.coefficients) == [*range(6), "0 missing"]
    G.add_node("new")
    placed = result.transform(G, covariates=sparse.csr_array(np.vstack([words, words[33]])))
    assert placed["new"] @ result.membership(33) > 0.8
