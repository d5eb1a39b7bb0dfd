"""The finish's quadrature, messages and evidence, against integrals that are done exactly."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
from machinery import messages_for, parameters_for
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, logsumexp

import nx_mmsb
from nx_mmsb._engines.sparse.finish import evidence
from nx_mmsb._engines.sparse.finish.priors import estimate_alpha
from nx_mmsb._model.parameters import blocks


def one_node(heard, weights, prior, exposure):
    """Sweep one node to its fixed point: m, E t (1 − t), the messages, and log Z / L(m).

    It is the hub of a star whose leaves are held still. With B = I it hears their memberships.
    """
    (links, k), G = heard.shape, nx.Graph()
    G.add_weighted_edges_from((0, q + 1, weight) for q, weight in enumerate(weights))
    m = np.vstack([np.ones(k), heard])
    parameters = parameters_for(G, k, weight="weight", family="poisson")
    messages = messages_for(parameters, m / m.sum(axis=1)[:, None], [np.eye(k)], np.array(prior))
    messages.moving[1:], messages.pairs.partner_theta[:], messages.totals = (
        0,
        0,
        [np.array([exposure])],
    )
    b, used = messages.lists, slice(1, k + 1)
    for _ in range(25):
        messages.sweep(0.8)
    messages.sweep(0, integrals=(integrals := np.zeros_like(b.m)))
    arrays = (x[:1].astype(float) for x in (b.m, b.mixing, integrals, b.prior))
    return (
        b.m[0, used],
        b.mixing[0, used],
        b.messages[:links, used],
        evidence.log_chib_ratios(*arrays)[0],
    )


@pytest.mark.parametrize("prior", [(0.02, 0.02), (0.05, 0.3), (1, 2)])
@pytest.mark.parametrize(("links", "contrast"), [(1, 3), (7, 3), (60, 0.4), (400, 0.2)])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_node_with_two_blocks_against_a_fine_grid(prior, links, contrast, weighted):
    rng = np.random.default_rng(links)
    t = stats.beta.ppf((np.arange(20_000) + 0.5) / 20_000, *prior)
    for _ in range(2):
        heard = rng.lognormal(0, contrast, (links, 2))
        weights = rng.choice([1, 1 + 2 * weighted], links)
        exposure = rng.uniform(0, 3, 2)
        m, mixing, sent, factor = one_node(heard, weights, prior, exposure)

        points = np.column_stack([t, 1 - t])
        chances = points @ heard.T
        logs = np.log(chances) @ weights - points @ exposure
        mass = np.exp(logs - logs.max())
        assert m[0] == pytest.approx(np.average(t, weights=mass), abs=0.015)
        assert mixing[0] == pytest.approx(np.average(t * (1 - t), weights=mass), abs=0.006)
        assert sent[0, 0] == pytest.approx(np.average(t, weights=mass / chances[:, 0]), abs=0.02)
        at_m = np.log(heard @ m) @ weights - m @ exposure
        assert factor + at_m == pytest.approx(logsumexp(logs) - np.log(len(t)), abs=0.06)


@pytest.mark.parametrize("counts", [(9, 0, 0, 0), (5, 3, 1, 0), (200, 100, 0, 50)])
def test_ties_with_certain_roles_give_the_conjugate_dirichlet(counts):
    prior, roles = np.array([0.05, 0.1, 0.2, 0.4]), np.repeat(np.arange(4), counts)
    m, mixing, sent, factor = one_node(
        np.eye(4)[roles] + 1e-12, np.ones(len(roles)), prior, [2] * 4
    )
    a = prior + counts
    assert_allclose(m, a / a.sum(), rtol=0.04)
    assert_allclose(sent[-1], (a - np.eye(4)[roles[-1]]) / (a.sum() - 1), rtol=0.06)
    assert evidence.concentration(m[None], mixing.sum()) == pytest.approx(a.sum(), rel=0.1)
    exact = (gammaln(a) - gammaln(prior)).sum() - gammaln(a.sum()) + gammaln(prior.sum())
    assert factor + np.log(m) @ counts == pytest.approx(exact, abs=0.1)


def test_a_low_degree_alone_does_not_give_a_share_of_an_idle_block():
    """A node with 44 ties where 50 are expected. The mode would make it 12% idle."""
    m = one_node(np.tile([1, 1e-6], (44, 1)), np.ones(44), [0.02, 0.02], [50, 0])[0]
    assert m[1] < 0.01


@pytest.mark.parametrize("directed", [True, False])
def test_a_whole_small_graph_against_its_exact_posterior(directed):
    """With a minute α every node is pure, and all 2^12 partitions can be listed."""
    B, n = np.array([[0.8, 0.15 + 0.5 * directed], [0.15, 0.55]]), 12
    G = nx_mmsb.mmsb_graph(n, B, 1e-3, directed=directed, seed=4)
    A, listed = nx.to_numpy_array(G), ~np.eye(n, dtype=bool) if directed else np.tri(n, k=-1) > 0
    partitions = np.array(list(product([0, 1], repeat=n)))
    logs = np.array([stats.bernoulli.logpmf(A, B[np.ix_(z, z)])[listed].sum() for z in partitions])

    result = nx_mmsb.fit(G, blocks=B, rho=0, alpha=1e-3, degree_correction=False, seed=0)
    # The partitions with the two labels swapped are another mode, and a fit describes one.
    near = (partitions == result.memberships.argmax(axis=1)).mean(axis=1) > 0.5
    partitions, logs = partitions[near], logs[near]
    exact = np.average(partitions, weights=np.exp(logs - logs.max()), axis=0)
    assert_allclose(result.memberships[:, 1], exact, atol=0.06)
    exact_evidence = logsumexp(logs) - n * np.log(2)
    assert result._fitted.estimate.evidence == pytest.approx(exact_evidence, abs=0.2)


def test_the_evidence_of_clear_blocks_by_hand():
    """The partition is certain, so only the blocks' sizes, B and α are left to integrate."""
    G = nx.random_partition_graph([50, 30, 20], 0.5, 0.03, seed=0, directed=True)
    result = nx_mmsb.fit(G, 3, degree_correction=False, n_init=1, seed=0)
    z = np.eye(3)[result.memberships.argmax(axis=1)]
    ties, pairs = z.T @ nx.to_numpy_array(G) @ z, z.T @ (1 - np.eye(100)) @ z
    given_blocks = (ties * np.log(ties / pairs) + (pairs - ties) * np.log1p(-ties / pairs)).sum()
    partition = gammaln(3) + gammaln(z.sum(axis=0) + 1).sum() - gammaln(103)
    by_hand = (
        given_blocks + partition + blocks.occam_factor(ties, pairs, "directed") - np.log(100) / 2
    )
    assert result.log_evidence == pytest.approx(by_hand, abs=3)


def test_needless_degree_correction_changes_the_evidence_little():
    """The one fit visits absent ties and the other does not, which is worth 1,000 nats here."""
    G = nx.planted_partition_graph(2, 70, 0.7, 0.1, seed=0)
    plain, corrected = (
        nx_mmsb.fit(G, 2, degree_correction=flag, n_init=1, seed=0)._fitted.estimate.evidence
        for flag in (False, True)
    )
    assert corrected == pytest.approx(plain, abs=30)


def test_a_faint_link_is_left_out_only_as_far_as_it_counts():
    m, _, sent, _ = one_node(np.array([[1, 0.01], [1, 0.01]]), [1, 0.01], [1, 1], [0, 0])
    assert m[0] == pytest.approx(2 / 3, abs=0.01)
    assert_allclose(sent[:, 0], [1 / 2, 2 / 3], atol=0.01)


def test_alpha_is_recovered_from_known_memberships():
    alpha = np.array([0.05, 0.2, 0.4])
    m = np.random.default_rng(0).dirichlet(alpha, 20_000)
    assert_allclose(estimate_alpha(m.sum(axis=0), (m * (1 - m)).sum(axis=1)), alpha, rtol=0.05)


@pytest.mark.parametrize("directed", [True, False])
def test_the_occam_factor_of_the_rates_against_monte_carlo(directed):
    rng = np.random.default_rng(0)
    ties, pairs = np.array([[12, 3], [1 if directed else 3, 6.0]]), np.array([[30, 25], [25, 20.0]])
    rates = np.divide(*blocks.shrink(ties, pairs, "directed" if directed else "undirected"))
    half = 1 if directed else 0.5  # An undirected tie within a block is there twice.
    between = ([0, 1], [1, 0]) if directed else ([0], [1])
    exact = 0
    for cells, share in ((([0, 1], [0, 1]), half), (between, 1)):
        seen, exposed = ties[cells] * share, pairs[cells] * share
        shape = rng.choice(blocks.SHAPES, (200_000, 1), p=np.exp(blocks.SHAPE_PRIOR))
        drawn = rng.gamma(shape, seen.sum() / exposed.sum() / shape, (200_000, len(seen)))
        exact += np.log(stats.poisson.pmf(seen, drawn * exposed).prod(axis=1).mean())
        exact -= (
            stats.poisson.logpmf(seen, rates[cells] * exposed).sum() + np.log(1 + len(seen)) / 2
        )
    assert blocks.occam_factor(
        ties, pairs, "directed" if directed else "undirected"
    ) == pytest.approx(exact, abs=0.03)


def test_many_like_rates_are_pooled_and_different_ones_are_kept():
    rng = np.random.default_rng(0)
    pairs = np.full((20, 20), 500.0)
    between = ~np.eye(20, dtype=bool)
    for true, most_error, free in (
        (np.full((20, 20), 0.01), 0.3, (0, 100)),
        (rng.gamma(0.5, 0.1, (20, 20)), 1.05, (350, 400)),
    ):
        ties = rng.poisson(true * pairs).astype(float)
        shrunk = np.divide(*blocks.shrink(ties, pairs, "directed"))
        raw_error = np.abs(ties / pairs - true)[between].mean()
        assert np.abs(shrunk - true)[between].mean() < most_error * raw_error
        held, count = blocks.counted_rates(ties, pairs, "directed")
        assert held == np.count_nonzero(ties)
        assert free[0] < count * ties.size / held < free[1]
