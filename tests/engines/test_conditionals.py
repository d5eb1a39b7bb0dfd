"""Each step of the sampler, and the intervals, against the conditional posteriors of `dense`."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from dense import (
    beta_quadrature,
    kinds_with,
    kinds_without,
    normalised,
    rates_from_their_prior,
    small_case,
)
from machinery import as_fitted
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, gammaln, softmax, xlog1py, xlogy

from nx_mmsb import _kernels as kernels
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.sampler import chain, priors
from nx_mmsb._kernels.border import Kernel
from nx_mmsb._model.parameters.families import NegativeBinomial, Normal
from nx_mmsb._results.inference.marginals import Marginals

pytestmark = pytest.mark.usefixtures("sums_as_on_large_graphs")


def chain_at(case, persistence=0.0, **options):
    fitted = as_fitted(case, **options)
    estimate = replace(fitted.estimate, persistence=persistence if "periods" in case.has else None)
    target = chain.Target(estimate, fitted.rules, fitted.prior, case.m)
    found = chain.Chain(fitted.data.network, target, np.random.default_rng(0))
    found.pair_effects = []  # So that η and θ stay.
    found._passes = 1  # So that a sweep makes each step once.
    return found


@pytest.fixture
def arguments(monkeypatch):
    """Sweep a chain without moving it, and return what each call of one step was given."""

    def of(step, sampler, sweeps=1):
        calls = []
        with monkeypatch.context() as patch:
            for name in ("draw_changes", "draw_memberships", "draw_rates"):
                patch.setattr(kernels, name, lambda *_: None)
            patch.setattr(kernels, step, lambda *given: calls.append(given))
            for _ in range(sweeps):
                sampler.sweep(Threads())
        return calls

    return of


def assert_has_the_mean(draws, expected, batches=20):
    """Within five standard errors, which come from the means of batches."""
    means = np.reshape(draws, (batches, -1, *np.shape(expected))).mean(axis=1)
    assert (np.abs(means.mean(axis=0) - expected) <= 5 * stats.sem(means) + 1e-3).all()


@pytest.mark.parametrize("k", [3, 9])
@pytest.mark.parametrize("kind", kinds_without("normal"))
def test_the_likelihood_ratio_of_each_new_membership(kind, k, arguments):
    """Every proposal is taken, so the sums have to keep in step."""
    case, rng = small_case(kind, k), np.random.default_rng(0)
    ((state, _, _),) = arguments("draw_memberships", chain_at(case))
    m = case.m.copy()
    for p, new in enumerate(rng.dirichlet(np.ones(k), len(m))):
        before, m[p] = case.log_likelihood(m), new
        gain = Kernel("probe_membership")(state, p, new)
        assert gain == pytest.approx(case.log_likelihood(m) - before, abs=1e-4)


@pytest.mark.parametrize("kind", kinds_without("normal", "confidences"))
def test_one_membership_is_drawn_from_its_posterior(kind, arguments):
    case, p = small_case(kind, 3), 6
    sampler = chain_at(case)
    ((state, _, rng),) = arguments("draw_memberships", sampler)
    draws = []
    for _ in range(2000):
        kernels.draw_memberships(state, np.array([p, p + 1]), rng)
        draws.append(sampler.pi[p].copy())
    a = case.prior[p]
    (s, first), (t, second) = beta_quadrature(a[0], a[1] + a[2]), beta_quadrature(a[1], a[2])
    pi = np.array([[x, (1 - x) * y, (1 - x) * (1 - y)] for x, y in product(s, t)])
    mass = softmax(np.log(np.outer(first, second)).ravel() + case.as_a_function_of(p, pi))
    assert_has_the_mean(np.hstack([draws, np.square(draws)]), mass @ np.hstack([pi, pi**2]))


@pytest.mark.parametrize("kind", kinds_without("normal"))
def test_what_the_rates_are_drawn_from(kind, arguments):
    case = small_case(kind, 3)
    calls = arguments("draw_rates", chain_at(case), sweeps=200)
    for j, part in enumerate(case.parts):
        own, (ties, pairs) = calls[j :: len(case.parts)], case.as_poisson().parts[j].totals(case.m)
        roles, exposed = np.array([call[1:3] for call in own]).swapaxes(0, 1)
        assert_has_the_mean(roles if part.directed else roles + roles.swapaxes(1, 2), ties)
        assert_allclose(exposed[0], pairs / part.ends)

        # A Gamma proposal is right for the Poisson likelihood, so the rest decides.
        free, _, _, *rest, work, _ = own[0]
        trial = free.values * np.linspace(0.7, 1.1, len(free.values))
        exact, poisson = (
            replace(x, B=trial[free.cells]).log_likelihood(case.m) - x.log_likelihood(case.m)
            for x in (part, replace(part, form="poisson"))
        )
        by_value = np.bincount(free.cells.flat, exposed[0].flat)
        found = Kernel("rate_correction")(free, trial, by_value, *rest, work[3 * len(trial) :])
        assert found == pytest.approx(exact - poisson, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("directed", {}),
        ("directed", {"blocks": "assortative"}),
        ("directed", {"blocks": np.array([[0.9, 0.4], [0.3, 0.7]])}),
        ("undirected+replicates", {"rho": 0.45}),
        ("counts+corrected", {}),
    ],
)
def test_the_rates_are_drawn_from_their_posterior(kind, options, arguments):
    """The nodes are pure, so the roles are known, and the two pools of rates are independent."""
    case = replace(small_case(kind, 2), m=np.eye(2)[1 * (np.arange(12) % 4 == 0)])
    ((free, *given, rng),) = arguments("draw_rates", chain_at(case, **options))
    (part,), form, draws = case.parts, options.get("blocks", "full"), []
    for _ in range(3000):
        kernels.draw_rates(free, *given, rng)
        draws.append(free.rates())

    B = rates_from_their_prior(rng, 400_000, part.Y[part.seen].mean(), form, part.directed)
    ties, pairs = np.array(part.totals(case.m)) / part.ends
    cap = np.inf if "counts" in kind else 1 - options.get("rho", 0)
    pools, cap = (np.eye(2) == [[[1]], [[0]]], cap) if isinstance(form, str) else ([form > 0], 0.9)
    for pool in pools:
        x = B[:, pool][B[:, pool].max(axis=1) < cap]
        absent = -x * pairs[pool] if "counts" in kind else xlog1py((pairs - ties)[pool], -x)
        weights = softmax((xlogy(ties[pool], x) + absent).sum(axis=1))
        assert_has_the_mean(np.array(draws)[:, pool], weights @ x)


@pytest.mark.parametrize("kind", ["counts+corrected+covariates", "counts+undirected"])
def test_bursts_are_drawn_given_each_ties_mean(kind):
    case, family = small_case(kind, 3), NegativeBinomial(burstiness=1.2)
    fitted, (part,) = as_fitted(case, family="negative_binomial"), case.parts
    estimate, rng = replace(fitted.estimate, families=(family,)), np.random.default_rng(0)
    sampler = chain.Chain(
        fitted.data.network, chain.Target(estimate, fitted.rules, None, case.m), rng
    )
    (p, q, _), draws = sampler.network.relations[0].ties, []
    for _ in range(1000):
        sampler.bursts[0].family = family
        sampler._draw_bursts(0, case.m @ sampler.rates[0].T)
        draws.append(sampler.values[0])
    r = (part.W * (case.m @ part.B @ case.m.T))[p, q] / np.expm1(1.2)
    assert_has_the_mean(draws, r * (digamma(r + part.R[p, q]) - digamma(r)))


@pytest.mark.parametrize("kind", kinds_with("periods"))
def test_a_nodes_changes_against_the_sum_over_them(kind, arguments):
    """The other nodes are held still. The last gap is twice as long as the others."""
    case, kappa = small_case(kind, 2), 0.6
    sampler = chain_at(case, kappa)
    ((state, keeps, fresh, rng),) = arguments("draw_changes", sampler)
    case = replace(case, m=sampler.pi.copy())
    keeps[:-4], fresh[:-4], draws = 1, False, []
    for _ in range(4000):
        kernels.draw_changes(state, keeps, fresh, rng)
        draws.append([*fresh[-3:], *sampler.pi[-4:, 0]])
    assert_has_the_mean(draws, case.last_history(kappa))


def test_the_persistence_is_drawn_from_its_posterior():
    gaps, fresh = np.array([0, 1, 1, 3, 0, 1, 2, 0.5]), np.array([1, 0, 0, 1, 1, 0, 0, 1], bool)
    spells, rng, draws = priors.Spells(8, gaps, 0.5, True), np.random.default_rng(0), []
    spells.fresh = fresh
    for _ in range(6000):
        spells.draw(rng)
        draws.append(spells.persistence ** np.arange(1, 3))
    kappa, mass = beta_quadrature(1, 1)
    mass = normalised(mass * kappa**5 * (1 - kappa**3) * (1 - kappa**0.5))
    assert_has_the_mean(draws, [mass @ kappa, mass @ kappa**2])


def test_alpha_is_drawn_from_its_posterior():
    """Under its prior, α / α₀ and α₀ / (1 + α₀) are uniform."""
    rng, alpha, draws = np.random.default_rng(0), np.ones(3), []
    pi = rng.dirichlet([0.5, 1, 2], 4)
    for _ in range(10_000):
        kernels.draw_alpha(pi, alpha, 9.0, np.zeros((3, 3)), rng)
        draws.append(alpha.copy())
    mixed = rng.uniform(0, 0.9, (200_000, 1))
    prior = mixed / (1 - mixed) * rng.dirichlet(np.ones(3), len(mixed))
    logs = 4 * (gammaln(prior.sum(axis=1)) - gammaln(prior).sum(axis=1))
    assert_has_the_mean(draws, softmax(logs + prior @ np.log(pi).sum(axis=0)) @ prior)


@pytest.mark.parametrize("kind", kinds_with("normal"))
def test_the_roles_of_values(kind):
    case, rng, draws = small_case(kind, 3), np.random.default_rng(0), np.zeros((400, 12, 3))
    (part,), values = case.parts, chain_at(case).valued[0]
    for by_node in draws:
        values.family = Normal(part.variance)
        values.draw(case.m, part.B.copy(), by_node, rng)
    phi = part.roles(case.m).sum(axis=0)
    assert_has_the_mean(draws, phi.sum(axis=(1, 3)) + part.directed * phi.sum(axis=(0, 2)))


@pytest.mark.parametrize("kind", kinds_with("normal"))
def test_pure_nodes_make_the_means_and_the_variance_those_of_a_regression(kind):
    case, rng, z = small_case(kind, 2), np.random.default_rng(0), np.arange(12) % 2
    (part,), values, draws = case.parts, chain_at(case).valued[0], []
    B = np.full((2, 2), 0.5)
    for _ in range(1000):
        values.draw(np.eye(2)[z], B, np.zeros((12, 2)), rng)
        draws.append([B[0, 1], B[0, 1] ** 2, values.family.variance])
    listed = part.seen if part.directed else np.triu(part.seen)
    (_, p, q), y = np.nonzero(listed), part.Y[listed]
    cells = (1 + part.directed) * z[p] + z[q]
    sizes = np.bincount(cells)
    means = np.bincount(cells, y) / sizes
    variance = ((y - means[cells]) ** 2).sum() / (len(y) - len(sizes) - 2)
    assert_has_the_mean(draws, [means[1], means[1] ** 2 + variance / sizes[1], variance])


@pytest.mark.parametrize("k", [2, 9])
@pytest.mark.parametrize("kind", kinds_without("thinned"))
def test_an_interval_has_the_quantiles_of_one_share(kind, k):
    """The share moves while the node's others keep their proportions."""
    case, tails = small_case(kind, k), [0.1, 0.9]
    marginals, u = Marginals(as_fitted(case)), (np.arange(1000) + 0.5) / 1000
    for p, g in ((0, 0), (3, 1), (9, k - 1)):
        a, block = case.prior[p], np.eye(k)[g]
        t = stats.beta.ppf(u, a[g], a.sum() - a[g])
        pi = np.outer(t, block) + np.outer(1 - t, normalised(case.m[p] * (1 - block)))
        mass = softmax(case.as_a_function_of(p, pi))
        exact = np.interp(tails, mass.cumsum() - mass / 2, t)
        assert_allclose(np.array(marginals.interval(p, 0.8))[:, g], exact, atol=0.002)


def test_a_narrow_interval_gets_a_finer_grid():
    rng, case = np.random.default_rng(0), small_case("counts+corrected", 2)
    part = replace(case.parts[0], B=1e5 * case.parts[0].B)
    part = replace(part, Y=rng.poisson(part.W * (case.m @ part.B @ case.m.T))[None])
    case, t = replace(case, graphs=part.Y[0], parts=[part]), np.linspace(0, 1, 50_001)[1:-1]
    logs = case.as_a_function_of(1, np.column_stack([t, 1 - t]))
    below = softmax(logs + stats.beta.logpdf(t, *case.prior[1])).cumsum()
    ends = np.array(Marginals(as_fitted(case, weight=True)).interval(1, 0.9))[:, 0]
    assert_allclose(np.interp(ends, t, below), [0.05, 0.95], atol=0.01)
