"""What must not depend on how the user happened to write the network down."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nx_mmsb


def test_the_order_of_the_nodes_does_not_change_a_fit_over_time():
    waves = [nx_mmsb.datasets.sampson_relations()[f"like{t}"] for t in (1, 2, 3)]
    turned = [nx.compose(nx.empty_graph(list(G)[::-1], nx.DiGraph), G) for G in waves]
    first, second = (nx_mmsb.fit_dynamic(x, 3, seed=0, attach=False) for x in (waves, turned))
    for node in first.nodes:
        assert_allclose(first.trajectory(node), second.trajectory(node), atol=1e-9)


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
@pytest.mark.parametrize("shift", [1e4, -1e9])
def test_a_shift_of_all_values_shifts_b_and_nothing_else(shift):
    side = np.arange(30) % 2
    values = (side[:, None] == side) + np.random.default_rng(0).normal(size=(30, 30))
    near, far = (nx_mmsb.fit(values + x, 2, family="normal", seed=0) for x in (0, shift))
    far = far.aligned_to(near)
    assert_allclose(far.block_probabilities - shift, near.block_probabilities, atol=0.02)
    assert_allclose(far.credible_interval(0), near.credible_interval(0), atol=0.03)
    ends = [np.array(x.sample(200, seed=0).interval("block_probabilities")) for x in (near, far)]
    assert_allclose(ends[1] - shift, ends[0], atol=0.1)


def test_blocks_are_aligned_mode_by_mode_in_either_order():
    G = nx.davis_southern_women_graph()
    first = nx_mmsb.fit(G, (2, 3), bipartite=G.graph["top"], seed=0)
    first = first.with_names((["W1", "W2"], ["E1", "E2", "E3"]))
    second = nx_mmsb.fit(G, (3, 2), bipartite=G.graph["bottom"], seed=0).aligned_to(first)
    blocks = [x.to_pandas()["block"] for x in (first, second)]
    assert (blocks[0] == blocks[1][blocks[0].index]).mean() > 0.9


def test_one_shared_node_cannot_align_two_fits(monks):
    other = nx.relabel_nodes(monks, lambda name: name if name == "Peter" else name.lower())
    first, second = (nx_mmsb.fit(G, 3, n_init=1, seed=0) for G in (monks, other))
    with pytest.raises(ValueError, match="lacks too many nodes"):
        first.aligned_to(second)


def test_a_directed_view_cannot_hold_the_roles_of_both_directions():
    G = nx.karate_club_graph()
    result = nx_mmsb.fit(view := G.to_directed(as_view=True), 2, n_init=1, seed=0)
    with pytest.raises(ValueError, match=r"nx.DiGraph\(G\)"):
        result.annotate_edges(view)
    result.annotate_edges(copy := nx.DiGraph(G))
    assert_allclose(copy.edges[0, 31]["mmsb_source_roles"], result.edge_roles(0, 31)[0])
    assert_allclose(copy.edges[31, 0]["mmsb_source_roles"], result.edge_roles(31, 0)[0])


@pytest.mark.parametrize("draw", ["draw_simplex", "draw_blocks", "draw_memberships"])
def test_a_picture_keeps_its_size_when_it_is_redrawn(monks, draw):
    result, (figure, ax), sizes = nx_mmsb.fit(monks, 3, n_init=1, seed=0), plt.subplots(), []
    for _ in range(3):
        ax.clear()
        getattr(nx_mmsb, draw)(result, ax=ax)
        figure.draw_without_rendering()
        sizes.append(ax.get_position().size)
    plt.close(figure)
    assert_allclose(sizes[-1], sizes[0], atol=0.01)
