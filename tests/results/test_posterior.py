"""What `sample`, `credible_interval` and `simulate` give the user."""

import _thread
import pickle
from dataclasses import replace
from itertools import combinations, permutations

import joblib
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import Exponential, assortative, complete_weighted, order_like, planted, truth
from scipy import stats

import nx_mmsb
from nx_mmsb._compute.workers import Threads
from nx_mmsb._fitting import sampling

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")  # They are short.


@pytest.fixture(scope="module")
def sampled():
    G = planted(250, within=0.25, between=0.01, alpha=0.15, directed=False)
    result = nx_mmsb.fit(G, 3, n_init=1, seed=0)
    return G, result, result.sample(999, chains=2, seed=0)


def coverage(G, result, low, high):
    true = truth(G)[:, np.argsort(order_like(truth(G), result.memberships))]
    unsure = (result.memberships > 0.05) & (result.memberships < 0.95)
    return ((low <= true) & (true <= high))[unsure].mean()


def test_the_posterior_agrees_with_the_fit_and_covers_the_truth(sampled):
    G, result, posterior = sampled
    assert np.abs(posterior.memberships - result.memberships).mean() < 0.015
    assert 0.86 < coverage(G, result, *posterior.interval()) < 0.95
    (low, high), drawn = posterior.interval(level=0.5), posterior._draws["memberships"].pooled
    unsure = (result.memberships > 0.05) & (result.memberships < 0.95)
    for outside in (drawn < low, drawn > high):
        assert_allclose(outside.mean(axis=0)[unsure], 0.25, atol=0.002)
    low, high = posterior.interval("block_probabilities")
    B = assortative(3, 0.25, 0.01)
    assert ((low < B) & (high > B))[np.triu_indices(3)].sum() >= 4  # Of six, at 90% each.
    assert (high - low).max() < 0.06
    low, high = posterior.interval("alpha", 0.99)
    assert low.mean() < 0.15 < high.mean()
    assert_allclose(posterior.predict(G.edges), result.predict(G.edges), atol=0.03)
    assert 1 < posterior.r_hat < 1.3


def test_a_seed_gives_one_answer_wherever_the_chains_run(sampled):
    result = sampled[1]
    alone = result.sample(60, seed=1, n_jobs=1)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert (result.sample(60, seed=1).memberships == alone.memberships).all()
    assert (result.sample(60, seed=1, n_jobs=2).alpha == alone.alpha).all()
    assert (result.sample(60, seed=2).alpha != alone.alpha).all()
    assert (pickle.loads(pickle.dumps(alone)).memberships == alone.memberships).all()


def test_labels_do_not_switch():
    """These two small groups trade labels every few sweeps."""
    result = nx_mmsb.fit(nx.barbell_graph(3, 0), 2, blocks="identity", alpha=0.1, seed=0)
    assert (
        result.sample(500, chains=2, seed=0).memberships[:2, result.membership(0).argmax()] > 0.75
    ).all()


def test_what_the_fit_held_fixed_stays_fixed(monks):
    result = nx_mmsb.fit(monks, 3, alpha=0.1, blocks="identity", rho=0.3, seed=0)
    posterior = result.sample(50, seed=0)
    assert_allclose(posterior.interval("alpha"), 0.1)
    assert_allclose(posterior.interval("block_probabilities"), [0.7 * np.eye(3)] * 2)


def test_no_block_goes_idle_under_degree_correction():
    G = nx_mmsb.datasets.polblogs()
    top = (
        nx_mmsb.fit(G, 4, n_init=1, seed=0).sample(300, chains=1, seed=0).memberships.argmax(axis=1)
    )
    degrees = np.array([degree for _, degree in G.degree])
    assert min(np.median(degrees[top == g]) for g in range(4)) >= 5


def test_chains_that_disagree_are_reported_with_a_remedy(sampled):
    with pytest.warns(nx_mmsb.ConvergenceWarning, match="chains disagree.*Try draws=\\d") as caught:
        sampled[1].sample(10, seed=0)
    assert caught[0].filename == __file__


def test_few_draws_are_kept_of_a_large_fit_but_all_count(sampled, monkeypatch):
    whole = sampled[1].sample(100, seed=0)
    monkeypatch.setattr(sampling, "MOST_NUMBERS", 1000)
    thinned = sampled[1].sample(100, seed=0)
    assert thinned._draws["memberships"].kept.shape == (4, 12, 250, 3)
    assert (thinned.memberships == whole.memberships).all()
    assert thinned.r_hat == whole.r_hat


@pytest.mark.usefixtures("ctrl_c")
def test_progress_and_an_interrupt(sampled, capsys, monkeypatch):
    sampled[1].sample(10, progress=True)
    assert "Sampling" in capsys.readouterr().err
    sweeps = []
    monkeypatch.setattr(
        Threads, "swept", lambda _: sweeps.append(1) or len(sweeps) != 9 or _thread.interrupt_main()
    )
    with pytest.raises(KeyboardInterrupt):
        sampled[1].sample(10**6, chains=1)


def test_tables_and_arviz_with_several_relations():
    relations = nx_mmsb.datasets.sampson_relations()
    two = {
        name: nx.relabel_nodes(relations[name], {"Peter": ("P", 1)}) for name in ("esteem", "blame")
    }
    posterior = nx_mmsb.fit(two, 3, n_init=1, seed=0).sample(200, seed=0)
    row = posterior.to_pandas("blocks", level=0.8).loc["blame", 0, 2]
    low, high = posterior.interval("block_probabilities", 0.8)
    assert list(row[:3]) == [x["blame"][0, 2] for x in (posterior.block_probabilities, low, high)]
    assert_allclose(posterior.to_pandas()["mean"], posterior.memberships.ravel())
    assert_allclose(posterior.to_pandas("alpha")["mean"], posterior.alpha)

    arviz = pytest.importorskip("arviz")
    exported = posterior.to_arviz()
    drawn = exported.posterior["block_probabilities"].sel(relation="blame", sender=0, receiver=2)
    assert float(drawn.mean()) == pytest.approx(row["mean"], rel=1e-4)
    theirs = arviz.rhat(exported, method="split")["alpha"]
    assert_allclose(posterior.to_pandas("alpha")["r_hat"], theirs, rtol=1e-3)


def test_what_cannot_be_sampled_is_named(sampled):
    rng = np.random.default_rng(0)
    G, _ = complete_weighted(lambda same: rng.exponential(1 + 5 * same), n=12)
    own = nx_mmsb.fit(G, 2, weight="w", family=Exponential(), tol=1, n_init=1, seed=0)
    with pytest.raises(ValueError, match="Exponential gives only a density"):
        own.simulate()
    with pytest.raises(ValueError, match="draws must be at least 4"):
        sampled[1].sample(3)
    with pytest.raises(ValueError, match="Did you mean 'memberships'"):
        sampled[2].interval("membership")


@pytest.mark.parametrize("method", ["sparse", "nested", "naive"])
def test_credible_intervals_cover_the_truth_by_every_method(method):
    G = planted(150, within=0.4, alpha=0.25)
    result = nx_mmsb.fit(G, 3, method=method, n_init=1, tol=0.1, seed=0)
    ends = np.array([result.credible_interval(p) for p in G]).swapaxes(0, 1)
    assert 0.84 < coverage(G, result, *ends) < 0.96


def test_a_firm_prior_that_the_ties_contradict_leaves_an_interval_between_them():
    rng, group = np.random.default_rng(0), np.arange(12) // 6
    A, prior = rng.poisson(np.where(group[:, None] == group, 300, 30)), {0: 1, 1: 0, 2: 0, 7: 1}
    result = nx_mmsb.fit(A, 2, family="poisson", degree_correction=False, prior=prior, seed=0)
    low, high = result.credible_interval(0)
    assert 0.3 < low[0] < result.membership(0)[0] < high[0] < 0.45


def test_a_node_that_nobody_observed_has_the_priors_interval(monks):
    gaps = [pair for monk in monks for pair in (("Hugh", monk), (monk, "Hugh"))]
    result = nx_mmsb.fit(monks, 3, alpha=[0.2, 0.5, 1], missing=gaps, seed=0)
    exact = stats.beta.interval(0.9, result.alpha, 1.7 - result.alpha)
    assert_allclose(result.credible_interval("Hugh"), exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("directed", "scale", "options"),
    [
        (True, 1, {}),
        (False, 0.05, {"degree_correction": True}),
        (True, 0.1, {"family": "poisson", "degree_correction": True}),
        (False, 4, {"family": "poisson"}),
        (True, 4, {"family": "poisson", "method": "nested"}),
        (False, -4, {"family": "normal"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*models weights")
def test_simulated_graphs_have_the_models_means(directed, scale, options):
    G = nx.relabel_nodes(planted(20, 2, directed=directed), str)
    fitted = nx_mmsb.fit(G, 2, n_init=1, tol=1, seed=0, **options)._fitted
    rng = np.random.default_rng(0)
    rates = scale * np.array([[[0.9, 0.1 + 0.3 * directed], [0.1, 0.5]]])
    theta = fitted.estimate.propensities
    theta = (
        None if theta is None else rng.uniform(0.3, 2, (1, 1 + directed, 20)) * np.ones((1, 2, 1))
    )
    estimate = replace(
        fitted.estimate, gamma=rng.dirichlet([0.5] * 2, 20), rates=rates, propensities=theta
    )
    result = nx_mmsb.MMSBResult(replace(fitted, estimate=estimate))

    graphs = [result.simulate(seed) for seed in range(400)]
    assert {(tuple(H), H.is_directed(), nx.number_of_selfloops(H)) for H in graphs} == {
        (tuple(G), directed, 0)
    }
    pairs = list((permutations if directed else combinations)(range(20), 2))
    values = np.array([nx.to_numpy_array(H)[tuple(np.transpose(pairs))] for H in graphs])
    expected = result.expected_values([(str(p), str(q)) for p, q in pairs])
    errors = (values.mean(axis=0) - expected) / np.sqrt(np.maximum(values.var(axis=0), 0.01) / 400)
    assert np.sqrt((errors**2).mean()) < 1.2
    assert abs(values.mean() - expected.mean()) < 3 * stats.sem(values.mean(axis=1))
    assert nx.utils.graphs_equal(result.simulate(0), graphs[0])


def test_several_relations_are_simulated_by_name(monks):
    graphs = nx_mmsb.fit({"a": monks, "b": monks.to_undirected()}, 3, n_init=1, seed=0).simulate(0)
    assert {name: G.is_directed() for name, G in graphs.items()} == {"a": True, "b": False}
