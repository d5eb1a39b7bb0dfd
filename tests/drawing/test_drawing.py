import io

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import PathCollection
from matplotlib.text import Text
from numpy.testing import assert_allclose
from planted import order_like, planted, truth

import nx_mmsb
from nx_mmsb._drawing.canvas.style import block_colors

PICTURES = ["simplex", "adjacency", "network", "memberships", "blocks", "convergence"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def texts(ax):
    ax.figure.savefig(io.BytesIO(), dpi=50)
    return [text.get_text() for text in ax.figure.findobj(Text) if text.get_visible()]


def points(ax):
    return np.vstack([c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)])


def sorted_rows(X):
    return X[np.lexsort(np.round(X, 9).T)]


@pytest.mark.parametrize("k", [1, 2, 3, 7])
@pytest.mark.parametrize("picture", PICTURES)
def test_every_picture_draws_on_the_given_axes(monks, picture, k):
    result, ax = nx_mmsb.fit(monks, k, n_init=1, seed=0), plt.subplots()[1]
    assert getattr(nx_mmsb, f"draw_{picture}")(result, ax=ax) is ax
    assert len(plt.get_fignums()) == 1
    assert ax.has_data()
    assert texts(ax)


@pytest.mark.parametrize("picture", PICTURES[:4])
def test_names_stay_text(monks, picture):
    odd = {"Peter": r"$\oops{$", "Mark": "_hidden", "Hugh": "Renée"}
    G = nx.relabel_nodes(monks, odd)
    groups = {node: "_" + faction + "$^$" for node, faction in G.nodes(data="faction")}
    option = {"group_by" if picture == "memberships" else "color_by": groups}
    names = ["$^$", "_b", "c"]
    ax = getattr(nx_mmsb, f"draw_{picture}")(nx_mmsb.fit(G, 3, seed=0), block_names=names, **option)
    assert {*odd.values(), *names, "_Outcasts$^$"} <= set(texts(ax))


def test_the_triangle_is_barycentric(known):
    _, result = known
    corners = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
    found = points(nx_mmsb.draw_simplex(result))
    assert_allclose(sorted_rows(found), sorted_rows(result.memberships @ corners), atol=1e-9)


def test_monks_who_share_a_corner_can_be_told_apart(monks):
    result = nx_mmsb.fit(monks, 3, seed=0, alpha=1e-3, method="nested")
    ax = nx_mmsb.draw_simplex(result, monks, color_by="faction")
    assert set(monks) <= set(texts(ax))
    piles = [t.get_text() for t in ax.texts if t.get_zorder() == 5]
    assert sorted(piles) == ["4", "7", "7"]
    corners = ax.transData.transform([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
    for name in (t for t in ax.texts if t.get_text() in monks):
        nearest = np.hypot(*(corners - name.get_window_extent().p0).T).argmin()
        assert nearest == result.membership(name.get_text()).argmax()


def test_many_names_go_to_a_key():
    G = nx.relabel_nodes(nx.ring_of_cliques(3, 9), "node {}".format)
    ax = nx_mmsb.draw_simplex(nx_mmsb.fit(G, 3, seed=0, alpha=1e-3, method="nested"))
    assert {*G, "1–9", "10–18", "19–27"} <= set(texts(ax))


@pytest.mark.parametrize("k", [2, 3, 5])
def test_nodes_that_coincide_are_counted(k):
    sizes = [30 + 3 * g for g in range(k)]
    result = nx_mmsb.fit(nx.disjoint_union_all(map(nx.complete_graph, sizes)), k, n_init=1, seed=0)
    shown = {text.removesuffix(" nodes") for text in texts(nx_mmsb.draw_simplex(result))}
    assert set(map(str, sizes)) <= shown


def test_projections_are_stated():
    result = nx_mmsb.fit(planted(200, 5), 5, seed=0)
    assert any("Projection" in text for text in texts(nx_mmsb.draw_simplex(result)))
    ax = nx_mmsb.draw_simplex(result, blocks=[4, 0, 2])
    assert any("3 of 5 blocks" in text for text in texts(ax))
    assert len(points(ax)) == (result.memberships[:, [4, 0, 2]].sum(axis=1) >= 0.5).sum()


def test_small_multiples_align_their_corners(known):
    G, result = known
    turned = nx_mmsb.fit(G, init=result.memberships[:, [2, 0, 1]], attach=False)
    first, second = nx_mmsb.draw_simplices({"a": result, "b": turned}).child_axes
    assert np.abs(points(first) - points(second)).max() < 0.1


def test_a_block_has_one_colour_everywhere(known):
    G, result = known
    colors, true = block_colors(3), truth(G)
    bars = nx_mmsb.draw_memberships(result).patches
    assert_allclose([bar.get_facecolor() for bar in bars], colors)
    assert_allclose(nx_mmsb.draw_blocks(result).images[1].get_array()[0], colors)
    # A label takes the colour of the block that it fills.
    legend = nx_mmsb.draw_simplex(
        result, color_by=dict(enumerate(true.argmax(axis=1)))
    ).get_legend()
    shown = [handle.get_color() for handle in legend.legend_handles]
    assert_allclose(shown, colors[order_like(true, result.memberships)])


def test_bars_and_pies_have_the_memberships(known):
    G, result = known
    tops, _, bases = nx_mmsb.draw_memberships(result).patches[1].get_data()
    assert_allclose(tops - bases, result.memberships[result.node_order(), 1], atol=1e-12)
    pies = nx_mmsb.draw_network(result, pos=nx.circular_layout(G)).collections[-1]
    areas = np.zeros(3)
    for path, color in zip(pies.get_paths(), pies.get_facecolors(), strict=True):
        x, y = path.vertices.T
        areas[np.abs(block_colors(3) - color).sum(axis=1).argmin()] += abs(
            x[:-1] @ y[1:] - y[:-1] @ x[1:]
        )
    assert_allclose(areas / areas.sum(), result.memberships.mean(axis=0), atol=0.01)


def test_the_adjacency_matrix_follows_the_order(known):
    G, result = known
    for order, option in ((result.node_order(), None), (list(G)[::-2], list(G)[::-2])):
        image = nx_mmsb.draw_adjacency(result, order=option).images[0].get_array()
        assert_allclose(image, nx.to_numpy_array(G, order))
    order = result.node_order()
    expected = (
        nx_mmsb.draw_adjacency(result, probabilities=True).figure.axes[1].images[0].get_array()
    )
    assert expected[3, 100] == pytest.approx(result.predict([(order[3], order[100])])[0])


def test_a_large_matrix_is_binned():
    G = planted(3200, 2, within=0.02, between=0.001, alpha=0.01)
    image = nx_mmsb.draw_adjacency(nx_mmsb.fit(G, 2, seed=0)).images[0].get_array()
    assert image.shape == (320, 320)
    assert image[:120, :120].mean() == pytest.approx(0.02, rel=0.1)
    assert image[:120, -120:].mean() == pytest.approx(0.001, rel=0.3)


def test_pictures_take_a_relation_and_show_what_is_unobserved():
    relations = nx_mmsb.datasets.sampson_relations()
    result = nx_mmsb.fit(relations, 3, seed=0, missing={"blame": [("Peter", "Mark")]})
    image = (
        nx_mmsb.draw_adjacency(result, relation="blame", order=result.nodes).images[0].get_array()
    )
    assert image.mask[3, 6]
    assert image.mask.sum() == 1
    shown = nx_mmsb.draw_blocks(result, relation="esteem").images[0].get_array()
    assert result.degree_corrected
    assert_allclose(shown.ravel(), result.to_pandas("blocks").loc["esteem", "expected"])
    with pytest.raises(ValueError, match="several relations"):
        nx_mmsb.draw_network(result)


def test_curves_plot_their_numbers(monks):
    result, labels = nx_mmsb.fit(monks, tol=0.005, seed=0), dict(monks.nodes(data="faction"))
    left, *_, tolerance = (line.get_ydata() for line in nx_mmsb.draw_convergence(result).lines)
    assert left[0] > tolerance[0] == 0.005 > left[-1]
    line = nx_mmsb.draw_selection(result.selection).lines[0]
    assert dict(line.get_xydata().tolist()) == result.selection.scores
    precision, recall, _ = result.precision_recall(labels, "observed")
    line = nx_mmsb.draw_precision_recall(result, labels).lines[2]
    assert_allclose(line.get_xydata(), [[recall[0], precision[0]]])


def test_bad_arguments(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    with pytest.raises(ValueError, match="pass the graph too"):
        nx_mmsb.draw_simplex(result, color_by="faction")
    with pytest.raises(ValueError, match=r"spelling.*'faction'"):
        nx_mmsb.draw_simplex(result, monks, color_by="fraction")
    with pytest.raises(ValueError, match="3 names"):
        nx_mmsb.draw_blocks(result, block_names=["one"])
    with pytest.raises(TypeError, match="must be a result"):
        nx_mmsb.draw_network(monks)
    with pytest.raises(TypeError, match="select_k"):
        nx_mmsb.draw_selection(result.selection)
    assert plt.get_fignums() == []
