"""Every picture of each kind of fit can be read at the width of a journal's column or page."""

from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from planted import complete_weighted, with_attributes

import nx_mmsb
from nx_mmsb._drawing.canvas import style

pytestmark = pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
WOMEN, EVENTS = ["Early circle", "Late circle"], ["Early", "Shared", "Late"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@cache
def fit(kind):
    G, k, options = nx_mmsb.datasets.sampson(), 3, {}
    if kind == "hubs":
        G, k, options = nx.les_miserables_graph(), 5, {"degree_correction": True}
    elif kind == "returned, with covariates":
        with_attributes(G, seniority=np.arange(18), dormitory=["north", "south", "south"] * 6)
        options = {"covariates": ["seniority", "dormitory"], "reciprocity": True}
        options["pair_covariates"] = {"same dormitory": nx_mmsb.same("dormitory")}
    elif kind == "signed":
        rng = np.random.default_rng(0)
        G = complete_weighted(lambda same: rng.normal(2 * same - 1), 24)[0]
        options = {"weight": "w", "family": "normal", "method": "sparse"}
    elif kind == "two modes":
        G, k, options = nx.davis_southern_women_graph(), (2, 3), {"bipartite": True}
    result = nx_mmsb.fit(G, k, n_init=1, seed=0, **options)
    result = result.with_names((WOMEN, EVENTS)) if kind == "two modes" else result
    return result, result.sample(20, seed=0)


def written(figure):
    """The texts that drawing puts on the page, each with its box."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            found[text] = Text.get_window_extent(text, renderer)
        draw(text, renderer)

    figure.draw_without_rendering()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw_without_rendering()
    return [(text.get_text(), box) for text, box in found.items()]


@pytest.mark.parametrize(
    "kind", ["plain", "hubs", "returned, with covariates", "signed", "two modes"]
)
@pytest.mark.parametrize("width", [3.4, 7])
def test_no_text_is_covered_or_cut_off(kind, width):
    result, posterior = fit(kind)
    pictures = [
        ("simplex", 4.4 if kind == "two modes" else 3.4, {"posterior": posterior}),
        ("memberships", 3.4, {}),
        ("network", 3.4, {}),
        ("blocks", 3, {"posterior": posterior}),
        ("adjacency", 5.5, {"probabilities": True}),
        ("relations", 3.4, {}),
        *[("goodness_of_fit", 4.5, {"simulations": 3, "seed": 0})] * (kind != "signed"),
        *[("coefficients", 5.5, {"posterior": posterior})] * bool(result.coefficients),
    ]
    for name, height, options in pictures:
        with plt.rc_context(
            {"figure.figsize": (width, height if width < 4 else 3.4), "font.size": 7}
        ):
            getattr(nx_mmsb, f"draw_{name}")(result, **options)
            texts, page = written(plt.gcf()), plt.gcf().bbox.padded(1)
        assert plt.gcf().get_figwidth() == width
        assert [x for x, box in texts if page.count_contains(box.corners()) < 4] == [], name
        pairs = combinations(texts, 2)
        assert [(x, y) for (x, a), (y, b) in pairs if a.padded(-1).overlaps(b.padded(-1))] == [], (
            name
        )
        if name == "simplex" and len(result.nodes) == 18:
            assert set(result.nodes) <= {x for x, _ in texts}


@pytest.mark.parametrize("kind", ["hubs", "returned, with covariates"])
def test_scaled_blocks_show_what_the_model_expects(kind):
    result, posterior = fit(kind)
    ax = nx_mmsb.draw_blocks(result, posterior=posterior)
    expected = result.to_pandas("blocks")["expected"].dropna()
    assert_allclose(ax.images[0].get_array().compressed(), expected)
    ends = np.array([text.get_text().split(" to") for text in ax.texts[2::2]], float)
    assert np.mean((ends[:, 0] <= expected) & (expected <= ends[:, 1])) > 0.7
    assert ends.max() <= 1
    assert "model's mean" in ax.texts[0].get_text()
    assert "pure members" in nx_mmsb.draw_blocks(fit("plain")[0]).texts[0].get_text()


def test_the_matrix_expects_ties_whether_returned_or_not():
    result = nx_mmsb.fit(nx_mmsb.datasets.sampson(), 3, reciprocity=True, n_init=1, seed=0)
    image = nx_mmsb.draw_adjacency(result, probabilities=True).figure.axes[1].images[0].get_array()
    first, *others = result.node_order()
    assert_allclose(image[0, 1:], result.expected_values((first, v) for v in others))


@pytest.mark.parametrize("draw", [nx_mmsb.draw_simplex, nx_mmsb.draw_memberships])
def test_a_mode_alone(draw):
    result = fit("two modes")[0]
    for mode, names in ((0, WOMEN), (1, EVENTS), (None, WOMEN + EVENTS)):
        words = {text for text, _ in written(draw(result, mode=mode).figure)}
        assert words & {*WOMEN, *EVENTS} == set(names)
        assert ("E1" in " ".join(words)) is (mode != 0)
    with pytest.raises(ValueError, match="leave mode= out"):
        draw(fit("plain")[0], mode=0)
    with pytest.raises(ValueError, match="no value for any node to be drawn"):
        draw(
            result,
            mode=1,
            **{"color_by" if draw is nx_mmsb.draw_simplex else "group_by": {"Flora Price": "a"}},
        )


def test_the_modes_share_no_colour_and_five_colours_differ_in_grey():
    _, top, left = (image.get_array() for image in nx_mmsb.draw_blocks(fit("two modes")[0]).images)
    assert_allclose([*left[:, 0], *top[0]], style.block_colors(5))
    assert np.diff(np.sort(style.block_colors(5)[:, :3] @ [0.299, 0.587, 0.114])).min() > 0.1
