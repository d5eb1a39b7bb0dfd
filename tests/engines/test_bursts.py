"""The negative binomial family, against SciPy's distribution and planted truth."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assortative, order_like
from scipy.special import digamma
from scipy.stats import nbinom

import nx_mmsb
from nx_mmsb._kernels import draw_tables

N, SHAPES, DISPERSION = 180, assortative(3, 0.12, 0.008), 20
B = SHAPES * (DISPERSION - 1)
UPPER = np.triu_indices(N, 1)
PAIRS = np.transpose(UPPER)


def fit(values, k=3, **options):
    return nx_mmsb.fit(values, k, family="negative_binomial", seed=0, n_init=1, **options)


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(0)
    true = rng.dirichlet([0.05] * 3, N)
    values = np.triu(rng.negative_binomial(true @ SHAPES @ true.T, 1 / DISPERSION), 1)
    return values + values.T, true, fit(values + values.T)


def test_parameters_and_the_distribution(planted):
    values, true, result = planted
    order = order_like(true, result.memberships)
    assert result.dispersion == pytest.approx(DISPERSION, rel=0.1)
    assert_allclose(np.diag(result.block_probabilities), B[0, 0], rtol=0.2)
    assert np.abs(result.memberships[:, order] - true).sum(axis=1).mean() / 2 < 0.08
    assert result.converged
    law = nbinom(result.expected_values(PAIRS) / (result.dispersion - 1), 1 / result.dispersion)
    assert result.log_likelihood == pytest.approx(law.logpmf(values[UPPER]).sum())
    assert_allclose(result.predict(PAIRS), law.sf(0))
    assert result.denoise(0.2).size() == (law.sf(0) >= 0.2).sum()
    assert law.mean().sum() == pytest.approx(values[UPPER].sum(), rel=0.01)


@pytest.mark.parametrize("crowded", [np.inf, 0])
def test_simulation(planted, crowded, monkeypatch):
    monkeypatch.setattr("nx_mmsb._model.prediction.simulation.CROWDED", crowded)
    result = planted[2]
    drawn = np.array([nx.to_numpy_array(result.simulate(seed))[UPPER] for seed in range(10)])
    means = result.expected_values(PAIRS)
    assert drawn.mean() == pytest.approx(means.mean(), rel=0.04)
    assert ((drawn - means) ** 2).mean() / means.mean() == pytest.approx(result.dispersion, rel=0.1)
    assert (drawn > 0).mean() == pytest.approx(result.predict(PAIRS).mean(), rel=0.03)


@pytest.mark.parametrize("unit", [0.001, 20])
def test_the_unit_does_not_matter(planted, unit):
    values, _, result = planted
    other = fit(values * unit)
    assert np.abs(other.memberships - result.memberships).mean() < 0.003
    assert_allclose(other.block_probabilities, unit * result.block_probabilities, rtol=0.03)
    assert other.dispersion == pytest.approx(unit * result.dispersion, rel=0.01)


def test_real_weights_and_poisson_counts(planted):
    values, true, _ = planted
    rng = np.random.default_rng(0)
    noise = np.triu(rng.lognormal(0, 1.5, values.shape))
    m = fit((values > 0) * (noise + noise.T)).memberships
    assert np.abs(m[:, order_like(true, m)] - true).sum(axis=1).mean() / 2 < 0.1
    counts = rng.poisson(true[:80] @ B @ true[:80].T)
    assert 1 <= fit(counts).dispersion < 1.1
    assert nx_mmsb.fit(counts, 3, family="poisson").dispersion == 1


def test_the_summary_recommends_it_only_where_it_is_needed(planted):
    values, true, _ = planted
    for family in ("poisson", "normal"):
        with pytest.warns(nx_mmsb.ConvergenceWarning):
            result = nx_mmsb.fit(values[:60, :60], 2, family=family, max_iter=2, n_init=1)
        assert "family='negative_binomial'" in str(result)
    counts = np.random.default_rng(0).poisson(10 * true[:80] @ B @ true[:80].T)
    assert "negative_binomial" not in str(nx_mmsb.fit(counts, 3, family="poisson", seed=0))


@pytest.mark.parametrize("criterion", ["evidence", "cv"])
def test_choosing_k(planted, criterion):
    options = {"family": "negative_binomial", "n_init": 1, "folds": 2, "seed": 0, "tol": 0.05}
    scores = nx_mmsb.select_k(planted[0], [1, 3, 6], criterion=criterion, **options).scores
    assert scores[3] == max(scores.values())


@pytest.mark.parametrize(("shape", "count"), [(0.01, 10**9), (0.5, 40), (300, 200), (2, 1)])
def test_table_counts_have_their_mean(shape, count):
    tables, rng = np.ones(20_000), np.random.default_rng(0)
    draw_tables(count * tables, shape * tables, tables, rng)
    assert tables.mean() == pytest.approx(
        shape * (digamma(shape + count) - digamma(shape)), rel=0.01
    )


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_intervals_saving_and_newcomers(planted, tmp_path):
    values, true, result = planted
    order, posterior = order_like(true, result.memberships), result.sample(300, chains=2, seed=0)
    low, high = (
        end[np.ix_(order, order)] for end in posterior.interval("block_probabilities", 0.99)
    )
    assert ((low < B) & (high > B)).sum() >= 7
    by_node = np.array([result.credible_interval(p) for p in range(N)]).swapaxes(0, 1)
    for low, high in (posterior.interval(), by_node):
        assert (
            0.9 < ((low[:, order] - 1e-3 <= true) & (true <= high[:, order] + 1e-3)).mean() < 0.99
        )
    assert posterior.predict(PAIRS).mean() == pytest.approx(result.predict(PAIRS).mean(), rel=0.02)

    result.save(tmp_path / "fit.npz")
    loaded, twins = nx_mmsb.load(tmp_path / "fit.npz"), [*range(N), *range(10)]
    assert (loaded.dispersion, loaded.log_likelihood) == (result.dispersion, result.log_likelihood)
    placed = np.array(list(loaded.transform(values[np.ix_(twins, twins)]).values()))
    assert np.abs(placed - result.memberships[:10]).mean() < 0.02


def test_what_cannot_be_fixed(planted):
    for options in ({"rho": 0.5}, {"blocks": B}, {"method": "nested"}):
        with pytest.raises(ValueError, match="negative binomial"):
            fit(planted[0], **options)
