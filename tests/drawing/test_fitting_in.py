"""Pictures in a journal's column, in other styles, and with the user's own choices."""

from itertools import combinations

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.legend import Legend
from matplotlib.text import Text
from numpy.testing import assert_allclose

import nx_mmsb
from nx_mmsb._drawing import network, over_time
from nx_mmsb._drawing.canvas import style


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def named():
    G = nx_mmsb.datasets.sampson()
    result = nx_mmsb.fit(G, 3, seed=0)
    return G, result.with_names(result.match_labels(dict(G.nodes(data="faction"))))


@pytest.mark.parametrize(
    ("picture", "options"),
    [
        ("simplex", {"color_by": "group"}),
        ("network", {"color_by": "group"}),
        ("adjacency", {"color_by": "group", "probabilities": True}),
        ("memberships", {"group_by": "group"}),
    ],
)
def test_legends_stay_in_the_given_area_and_follow_the_style(named, picture, options):
    with plt.style.context(["dark_background", {"font.size": 7}]):
        figure, (ax, _) = plt.subplots(1, 2, figsize=(8.5, 3.4))
        area = ax.bbox.frozen().padded(1)
        getattr(nx_mmsb, f"draw_{picture}")(named[1], named[0], ax=ax, **options)
        figure.canvas.draw()
    texts = [text for text in ax.texts if text.get_text()]
    boxes = [Text.get_window_extent(text) for text in texts]
    extras = [
        x.get_window_extent()
        for x in (*ax.findobj(Legend), *ax.child_axes)
        if x.get_window_extent().height > 1
    ]
    assert extras
    assert all(area.contains(*box.p0) and area.contains(*box.p1) for box in boxes + extras)
    assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in combinations(boxes, 2))
    assert all(text.get_fontsize() <= 7 for text in texts)
    assert all(sum(to_rgba(text.get_color())[:3]) > 2 for text in texts if text.get_zorder() != 5)


def test_the_users_choices(named):
    G, result = named
    ax = nx_mmsb.draw_simplex(
        result, G, color_by="group", colors={"Waverers": "red"}, node_size=9, labels=["Amand"]
    )
    assert {size for dots in ax.collections for size in dots.get_sizes()} == {9}
    assert ax.get_legend().legend_handles[2].get_color() == (1, 0, 0, 1)
    assert ax.get_legend().get_title().get_text() == "group"
    assert {text.get_text() for text in ax.texts} & set(G) == {"Amand"}
    ax = nx_mmsb.draw_blocks(result, cmap="Blues")
    assert ax.images[0].get_cmap().name == "Blues"
    assert "square-root" in ax.child_axes[0].get_ylabel()
    assert len(nx_mmsb.draw_simplex(result, G, color_by="number").get_legend().get_texts()) == 18
    assert nx_mmsb.draw_simplex(result, G, color_by="number", cmap="magma").get_legend() is None
    assert len(np.unique(style.block_colors(500), axis=0)) == 500


def test_blocks_that_share_members_are_neighbours():
    chain = [0, 3, 1, 4, 2, 5]
    m = np.vstack([np.eye(6), (np.eye(6)[chain[:-1]] + np.eye(6)[chain[1:]]) / 2])
    places = np.argsort(style.ring_order(m))[chain]
    assert set(np.abs(np.diff(places))) <= {1, 5}


def test_the_layout_keeps_blocks_apart():
    fitted = nx_mmsb.fit(
        nx.planted_partition_graph(10, 12, 0.8, 0.04, seed=0), 10, n_init=1, seed=0
    )._fitted
    points = network.positions(fitted, fitted.data.network.relations[0].adjacency(), 0.03)
    nearest = (np.linalg.norm(points[:, None] - points, axis=2) + np.eye(120)).argmin(axis=1)
    assert (fitted.top_blocks[nearest] == fitted.top_blocks).mean() > 0.97


def test_every_relation():
    result = nx_mmsb.fit(nx_mmsb.datasets.sampson_relations(), 3, n_init=1, seed=0)
    axes = nx_mmsb.draw_relations(result)
    expected = result.to_pandas("blocks")["expected"]  # The fit is degree-corrected.
    for ax, name in zip(axes, result.block_probabilities, strict=True):
        assert ax.get_title() == name
        assert_allclose(ax.images[0].get_array().ravel(), expected[name])
    assert len({ax.images[0].norm.vmax for ax in axes}) == 1


def test_two_modes():
    G = nx.davis_southern_women_graph()
    selection = nx_mmsb.select_k(G, [1, (2, 2), (2, 3), (3, 4)], bipartite=True, seed=0)
    result = nx_mmsb.fit(G, (2, 3), bipartite=True, seed=0)
    order = result.node_order()
    image = nx_mmsb.draw_adjacency(result, probabilities=True).images[0].get_array()
    assert_allclose(image, nx.bipartite.biadjacency_matrix(G, order[:18], order[18:]).toarray())
    panels = nx_mmsb.draw_simplex(result).child_axes
    assert [sum(len(dots.get_offsets()) for dots in ax.collections) for ax in panels] == [18, 14]
    assert nx_mmsb.draw_blocks(result).images[0].get_array().shape == (2, 3)
    assert len(nx_mmsb.draw_goodness_of_fit(result, simulations=2)) == 4
    assert len(nx_mmsb.draw_selection(selection).get_legend().get_texts()) == 3


def test_whole_numbers_that_hardly_repeat_are_not_codes(monks):
    salaries = {monk: 1000.0 * i for i, monk in enumerate(monks)}
    ax = nx_mmsb.draw_simplex(nx_mmsb.fit(monks, 3, seed=0), color_by=salaries, labels=False)
    (bar,) = ax.child_axes
    assert max(*bar.get_xlim(), *bar.get_ylim()) == 17_000


def test_paths_and_flows():
    graphs = [
        nx.disjoint_union_all(map(nx.complete_graph, sizes)) for sizes in ([9, 8, 7], [8, 9, 7])
    ]
    dynamic = nx_mmsb.fit_dynamic(graphs, 3, seed=0)
    (path,) = (
        line for line in nx_mmsb.draw_trajectories(dynamic).lines if line.get_marker() == "."
    )
    assert_allclose(
        path.get_xydata(), dynamic.trajectory(8) @ [[0, 0], [1, 0], [0.5, np.sqrt(0.75)]]
    )
    heights = [bar.get_height() for bar in nx_mmsb.draw_flows(dynamic).patches]
    assert_allclose(
        heights, np.ravel([result.memberships.sum(axis=0) for result in dynamic.values()], "F")
    )
    before, after = np.array(
        [[[1, 0, 0], [0.5, 0.5, 0], [np.nan] * 3], [[0.4, 0.2, 0.4], [0.5, 0.5, 0], [1, 0, 0]]]
    )
    assert_allclose(over_time.flows(before, after), [[0.9, 0.2, 0.4], [0, 0.5, 0], [0, 0, 0]])


def test_paths_and_flows_of_each_mode():
    tables = [
        np.repeat(np.repeat([[1, 0, 1], [0, 1, 1]], rows, axis=0), 5, axis=1)
        for rows in ([7, 6], [6, 7])
    ]
    dynamic = nx_mmsb.fit_dynamic(tables, (2, 3), bipartite=True, seed=0)
    for mode, (k, members, movers) in enumerate([(2, 13, 1), (3, 15, 0)]):
        bars = nx_mmsb.draw_flows(dynamic, mode=mode).patches
        assert len(bars) == 2 * k
        assert sum(bar.get_height() for bar in bars) == pytest.approx(2 * members)
        lines = nx_mmsb.draw_trajectories(dynamic, mode=mode).lines
        assert sum(line.get_marker() == "." for line in lines) == movers
