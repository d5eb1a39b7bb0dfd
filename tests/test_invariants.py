"""Properties that hold for any small graph and any options."""

import tempfile
import warnings
from itertools import permutations
from pathlib import Path

import networkx as nx
import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import assert_on_simplex

import nx_mmsb

# To shrink a failing case would take hundreds of fits.
REPEATABLE = settings(deadline=None, derandomize=True, database=None, phases=[Phase.generate])
VALUES = {
    "bernoulli": st.sampled_from([1.0, 1.0, 0.5, 1e-300]) | st.floats(1e-6, 1),
    "poisson": st.sampled_from([1, 2, 7, 10**9]) | st.floats(1e-3, 100),
    "normal": st.floats(-100, 100).filter(bool),
}
#: The least prediction and entry of B, the largest prediction, and the largest entry.
RANGES = {
    "bernoulli": (0, 1, 1 + 1e-12),
    "poisson": (0, 1, np.inf),
    "normal": (-np.inf, np.inf, np.inf),
}


@st.composite
def problems(draw):
    n, family = draw(st.integers(2, 9)), draw(st.sampled_from(list(VALUES)))
    pairs = st.sampled_from(list(permutations(range(n), 2)))
    graphs = []
    for _ in range(draw(st.integers(1, 2))):
        G = nx.empty_graph(n, draw(st.sampled_from([nx.Graph, nx.DiGraph])))
        edges = draw(st.dictionaries(pairs, VALUES[family], min_size=1, max_size=25))
        G.add_weighted_edges_from((*pair, value) for pair, value in edges.items())
        graphs.append(G)
    free = [
        pair
        for pair in permutations(range(n), 2)
        if not any(G.to_undirected().has_edge(*pair) for G in graphs)
    ]
    k = draw(st.integers(1, min(n, 4)))
    method = draw(st.sampled_from(["auto", "auto", "nested", "naive"]))
    options = {
        "k": draw(st.sampled_from([k, k, k, "auto"])),
        "family": family,
        "method": method,
        "alpha": draw(st.sampled_from([None, None, 1e-4, 0.3, 50])),
        "blocks": draw(st.sampled_from(["full", "assortative", "identity", np.eye(k) / 2 + 0.1])),
        "missing": draw(st.lists(st.sampled_from(free), max_size=4)) if free else [],
        "prior": draw(st.dictionaries(st.integers(0, n - 1), st.integers(0, k - 1), max_size=2)),
        "replicates": draw(st.booleans()) and len({G.is_directed() for G in graphs}) == 1,
        "seed": draw(st.integers(0, 99)),
    }
    if family != "normal":
        options["rho"] = draw(st.sampled_from([None, None, 0, 0.9, "density"]))
        if method == "auto":
            options["degree_correction"] = draw(st.sampled_from(["auto", True, False]))
    return graphs, options | {"weight": "weight", "max_iter": 15, "n_init": 1, "attach": False}


def answers(result, relation, pairs):
    roles = result.edge_roles(*pairs[0], relation)
    return [result.gamma, result.predict(pairs, relation), *roles, result.log_likelihood]


@given(problems())
@settings(REPEATABLE, max_examples=150)
def test_invariants(problem):
    graphs, options = problem
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", nx_mmsb.MMSBWarning)
        result = nx_mmsb.fit(graphs, **options)
        assert_on_simplex(result)
        assert np.isfinite([*result.trace, *result.alpha, result.bic]).all()
        assert str(result)
        result.save(Path(folder) / "fit.npz")
        loaded = nx_mmsb.load(Path(folder) / "fit.npz")

        name = "node {}".format
        renamed = nx_mmsb.fit(
            [nx.relabel_nodes(G, name) for G in graphs],
            **options
            | {
                "missing": [tuple(map(name, pair)) for pair in options["missing"]],
                "prior": {name(node): block for node, block in options["prior"].items()},
            },
        )
        assert (renamed.gamma == result.gamma).all()

        pairs = list(permutations(graphs[0], 2))
        for j, G in enumerate(graphs):
            relation = None if options["replicates"] else j
            B, rho = (result.B, result.rho) if relation is None else (result.B[j], result.rho[j])
            chances = result.predict(pairs, relation)
            assert 0 <= rho < 1
            least, most_chance, most_rate = RANGES[options["family"]]
            assert least <= chances.min() <= chances.max() <= most_chance
            assert least <= B.min() <= B.max() <= most_rate
            # An undirected relation is the same both ways; a directed one, only the same way.
            mirrored = pairs if G.is_directed() else [(q, p) for p, q in pairs]
            assert_allclose(B, B if G.is_directed() else B.T)
            assert_allclose(chances, result.predict(mirrored, relation), atol=1e-12)
            for ours, theirs in zip(
                answers(result, relation, pairs), answers(loaded, relation, pairs), strict=True
            ):
                assert np.isfinite(ours).all()
                assert np.array_equal(ours, theirs)


@st.composite
def tables(draw, square):
    """Some small matrices of one shape, none of them empty, and a family that suits them."""
    family = draw(st.sampled_from(["bernoulli", "poisson", "negative_binomial"]))
    rows = draw(st.integers(2, 7))
    shape = rows, rows if square else draw(st.integers(1, 7))
    cells = st.sampled_from(
        [cell for cell in np.ndindex(shape) if not square or cell[0] != cell[1]]
    )
    matrices = np.zeros((draw(st.integers(1, 3)), *shape))
    for matrix in matrices:
        values = VALUES["bernoulli" if family == "bernoulli" else "poisson"]
        for cell, value in draw(st.dictionaries(cells, values, min_size=1, max_size=20)).items():
            matrix[cell] = value
    k = tuple(draw(st.integers(1, min(size, 3))) for size in shape)
    options = {
        "k": draw(st.sampled_from([k[0] if square else k] * 3 + ["auto"])),
        "family": family,
        "alpha": draw(st.sampled_from([None, None, 1e-4, 50])),
        "degree_correction": draw(st.sampled_from(["auto", True, False])),
        "seed": draw(st.integers(0, 99)),
    }
    return list(matrices), options | {"weight": True, "max_iter": 15, "n_init": 1}


def saved_and_loaded(fit):
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", nx_mmsb.MMSBWarning)
        result = fit()
        result.save(Path(folder) / "fit.npz")
        loaded = nx_mmsb.load(Path(folder) / "fit.npz")
    assert str(loaded) == str(result)
    return result, loaded


def assert_chances(chances, again):
    assert 0 <= chances.min() <= chances.max() <= 1 + 1e-12
    assert np.array_equal(chances, again)


@given(tables(square=False))
@settings(REPEATABLE, max_examples=60)
def test_invariants_of_two_modes(problem):
    matrices, options = problem
    result, loaded = saved_and_loaded(lambda: nx_mmsb.fit(matrices, bipartite=True, **options))
    assert_on_simplex(result)
    assert np.isfinite([*result.trace, result.bic]).all()
    (rows, columns), (first, second) = matrices[0].shape, result.B[0].shape
    assert not result.memberships[:rows, first:].any()
    assert not result.memberships[rows:, second:].any()
    pairs = [(p, rows + q) for p, q in np.ndindex(rows, columns)]
    assert_chances(result.predict(pairs, 0), loaded.predict([pair[::-1] for pair in pairs], 0))
    assert len(result.likely_links(100, 0)) == (matrices[0] == 0).sum()


@given(tables(square=True), st.sampled_from([None, None, 0, 1]))
@settings(REPEATABLE, max_examples=60)
def test_invariants_over_time(problem, persistence):
    matrices, options = problem
    dynamic, loaded = saved_and_loaded(
        lambda: nx_mmsb.fit_dynamic(matrices, persistence=persistence, **options)
    )
    assert 0 <= dynamic.persistence <= 1
    pairs = list(permutations(dynamic.nodes, 2))
    assert_chances(dynamic.predict(pairs), loaded.predict(pairs))
    for period, result in dynamic.items():
        assert_on_simplex(result)
        assert np.isfinite(result.log_likelihood)
        assert_chances(result.predict(pairs), loaded[period].predict(pairs))
