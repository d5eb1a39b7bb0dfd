"""Each step of the sparse engine against its formula in `dense`, on every kind of network."""

from dataclasses import replace

import numpy as np
import pytest
from dense import KINDS, Propagation, beta_quadrature, kinds_with, kinds_without, small_case
from machinery import engine_at, messages_for
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import gammaln, softmax, xlogy

from nx_mmsb._engines.sparse.finish import evidence
from nx_mmsb._engines.sparse.finish.messages import History
from nx_mmsb._model.settings import BlockRule

pytestmark = pytest.mark.usefixtures("sums_as_on_large_graphs")
#: Below eight blocks a node lists them all. From there on, some are merged into the rest.
any_k = pytest.mark.parametrize("k", [3, 8, 20])


def finish_at(case, **options):
    """Also returns the case with the memberships as the lists can hold them."""
    rates = [part.B for part in case.parts]
    messages = messages_for(engine_at(case, **options), case.m, rates, case.alpha)
    return messages, replace(case, m=messages.lists.dense(dtype=float))


def sweep(messages, step):
    """Over time, no node keeps its membership."""
    rows, history = messages.lists.m, None
    if messages.parameters.network.gaps is not None:
        history = History.blank(np.zeros(messages.links.n, "f"), rows)
    roles, logs, _ = messages.sweep(step, history)
    ties, pairs = messages.by_relation(roles, messages.tally())
    return symmetric(messages.parameters, ties), symmetric(messages.parameters, pairs), logs


def symmetric(parameters, totals):
    """The engine has an undirected link one way round, until the M step."""
    relations = parameters.network.relations
    return [x if r.directed else (x + x.T) / 2 for x, r in zip(totals, relations, strict=True)]


def groups_of(lists, p):
    """The blocks that p lists, each by itself, and then all the others together."""
    listed = lists.blocks[lists.rows[p] : lists.rows[p + 1]].ravel()
    alone = np.eye(lists.k)[listed[listed < lists.k]]
    return alone if len(alone) == lists.k else np.vstack([alone, 1 - alone.sum(axis=0)])


@any_k
@pytest.mark.parametrize("kind", KINDS)
def test_expected_ties_and_pairs_and_the_likelihood(kind, k):
    messages, case = finish_at(small_case(kind, k))
    ties, pairs, logs = sweep(messages, 0)
    for j, part in enumerate(case.parts):
        assert_allclose([ties[j], pairs[j]], part.totals(case.m), rtol=1e-3, atol=1e-6)
    messages.parameters.pairs = pairs
    logs -= messages.parameters.expected_ties()
    assert logs == pytest.approx(case.log_likelihood(case.m), rel=1e-5)


@any_k
@pytest.mark.parametrize("kind", KINDS)
def test_two_sweeps_of_the_finish(kind, k):
    """In the second, the messages differ from the memberships. The engine has eight points."""
    messages, case = finish_at(small_case(kind, k))
    plain = Propagation(case)
    for _ in range(2):
        ties, _, logs = sweep(messages, 1)
        for p in range(len(case.m)):
            plain.update(p, groups_of(messages.lists, p))
        assert_allclose(messages.lists.dense(), plain.m, rtol=0.06)
        for j, found in enumerate(ties):
            assert np.abs(found - plain.ties(j)).sum() < 0.02 * np.abs(found).sum()
        assert logs == pytest.approx(plain.log_chances(), abs=0.003 * plain.weights.sum())


@pytest.mark.parametrize("kind", kinds_with("periods"))
def test_a_history_against_the_sum_over_its_changes(kind):
    messages, case = finish_at(small_case(kind, 2))
    gaps, messages.moving[:-4] = messages.parameters.network.gaps, 0
    keeps = ((gaps > 0) * 0.6**gaps).astype("f")
    messages.sweep(1, History.blank(keeps, messages.lists.m))
    assert_allclose(messages.lists.dense()[-4:, 0], case.last_history(0.6)[3:], atol=0.003)


def test_every_cell_has_a_row_where_all_pairs_are_listed(monkeypatch):
    monkeypatch.setattr("nx_mmsb._model.covariates.pairs.FEW_NODES", 150)
    pairs = engine_at(small_case(kinds_with("periods")[-1], 2)).observed_pairs()
    assert pairs.cells.max() + 1 < len(pairs.cell_indptr)


@pytest.mark.parametrize("kind", kinds_without("periods"))
def test_the_evidence_is_bethes(kind):
    """With two blocks each node's integral is over one share."""
    messages, case = finish_at(small_case(kind, 2))
    plain, parameters = Propagation(case), messages.parameters
    for _ in range(12):
        _, parameters.pairs, _ = sweep(messages, 1)
        for p in range(len(case.m)):
            plain.update(p, np.eye(2))
    bethe = sum(part.expected_ties(plain.m) for part in case.parts) - plain.log_chances()
    for p, prior in enumerate(case.prior):
        (links, _, heard, exposure), (t, mass) = plain.hear(p), beta_quadrature(*prior)
        pi = np.column_stack([t, 1 - t])
        bethe += np.log(mass @ np.exp(np.log(pi @ heard.T) @ plain.weights[links] - pi @ exposure))
    if "corrected" in case.has and not case.has & {"counts", "covariates"}:
        theta = np.array([part.theta for part in case.parts])
        means = theta[plain.part, [[0], [1]], plain.ends.T].prod(axis=0)
        means = np.minimum(means * plain.joint().sum(axis=(1, 2)), 1)
        bethe += plain.weights @ (1 + xlogy(1 - means, 1 - means) / means)
    parameters.ties = parameters.pairs
    of_rates = sum(evidence.rate_factor(*x) for x in evidence._by_relation(parameters))
    found = evidence.log_evidence(messages) - of_rates - parameters.multiplier_terms()
    assert found == pytest.approx(bethe, abs=0.15)


def shrunk(ties, pairs):
    """The rates' posterior means, under a Gamma prior whose shape is learned."""
    pooled, shapes = (ties.sum() + 0.1) / (pairs.sum() + 0.1), np.geomspace(0.1, 100, 13)
    a, b = shapes[:, None], shapes[:, None] / pooled
    logs = a * np.log(b) - gammaln(a) + gammaln(a + ties) - (a + ties) * np.log(b + pairs)
    shape = np.exp(softmax(logs.sum(axis=1) + stats.norm.logpdf(np.log(shapes))) @ np.log(shapes))
    return (ties + shape) / (pairs + shape / pooled)


@pytest.mark.parametrize("kind", KINDS)
def test_the_m_step_for_the_rates(kind):
    messages, case = finish_at(small_case(kind, 3))
    parameters, within = messages.parameters, np.eye(3, dtype=bool)
    parameters.estimate_rates(*messages.by_relation(messages.sweep(0)[0], messages.tally()))
    for part, rates, family in zip(case.parts, parameters.rates, parameters.families, strict=True):
        if part.form == "normal":
            values, roles = [y for y, _, _ in part.outcomes()], part.roles(case.m).sum(axis=(1, 2))
            assert_allclose(rates, np.divide(*part.totals(case.m)), atol=1e-4)
            residuals = np.subtract.outer(values, rates)
            assert family.variance == pytest.approx(np.average(residuals**2, weights=roles), 1e-4)
            continue
        # An undirected pair within a block is there twice.
        ties, pairs = np.array(part.totals(case.m)) / np.where(within, part.ends, 1)
        between = ~within if part.directed else np.triu(~within)
        for pool in [within | between] if "modes" in case.has else [within, between]:
            assert_allclose(rates[pool], shrunk(ties[pool], pairs[pool]), rtol=1e-3)


@pytest.mark.parametrize("kind", ["counts", "counts+undirected"])
@pytest.mark.parametrize(("form", "free"), [("assortative", 4), ("identity", 1), ("fixed", 1)])
def test_constrained_rates_maximise_the_likelihood_and_cost_as_in_bic(form, free, kind):
    case, within = small_case(kind, 3), np.eye(3)
    (part,) = case.parts
    parameters = engine_at(case, rules=(BlockRule(form, 4 * part.B if form == "fixed" else None),))
    ties, pairs = part.totals(case.m)
    parameters.estimate_rates([ties], [pairs])
    patterns = {"assortative": [*map(np.diag, within), 1 - within], "identity": [within]}
    best = sum(x * ties[x > 0].sum() / (x * pairs).sum() for x in patterns.get(form, [part.B]))
    assert_allclose(parameters.exact_rates[0], best)
    charge = evidence.rate_factor(*next(evidence._by_relation(parameters)))
    assert charge == pytest.approx(-free / 2 * np.log(1 + part.R.sum() / part.ends / 3))


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("kind", kinds_with("corrected"))
def test_a_propensity_is_the_degree_over_its_baseline_shrunk(kind, fixed):
    """Under a fixed B that is what the blocks predict, and otherwise what one block does."""
    case = small_case(kind, 3)
    rules = tuple(BlockRule("fixed", part.B, 0) for part in case.parts) if fixed else None
    parameters = engine_at(case, held=["pair_effects"], rules=rules)
    for _ in range(300 * parameters.adapts_propensities):
        parameters.adapt_propensities(case.m.astype("f"))
    theta, terms = parameters.propensities(), 0
    for side in parameters.sides:
        part, end = case.parts[side.j], int(side.incoming)
        own = theta[side.j, end]
        means = replace(part, theta=theta[side.j] ** parameters.adapts_propensities).W
        means = means * (case.m @ part.B @ case.m.T if fixed else part.R.sum() / means.sum())
        degrees = part.R.sum(axis=1 - end)
        baseline = means.sum(axis=1 - end) / own**parameters.adapts_propensities
        shape, mean, nodes = side.prior.shape, np.ones(len(own)), side.relation.nodes
        if nodes is not None:
            others, whole = (nodes[:, None] == nodes) - np.eye(len(own)), side.prior.of_nodes.shape
            mean = (whole + others @ degrees) / (whole + others @ baseline)
        expected = mean * (shape + degrees) / (shape + mean * baseline)
        assert_allclose(own[baseline > 0], expected[baseline > 0], rtol=1e-3)
        terms += gammaln(shape + degrees).sum() - len(own) * gammaln(shape) + own @ baseline
        terms += (shape * np.log(shape / mean)).sum()
        terms -= (shape + degrees) @ np.log(shape / mean + baseline)
    for part, relation in zip(case.parts, parameters.network.relations, strict=True):
        units = [term.unit for term in relation.terms]
        terms += (part.d * part.R).sum(axis=(1, 2)) @ part.eta / part.ends
        terms -= ((part.eta * units / 5) ** 2).sum() / 2
    assert parameters.multiplier_terms() == pytest.approx(terms, abs=1e-3)


@pytest.mark.parametrize("kind", kinds_with("covariates"))
def test_the_pair_effects_solve_their_poisson_regression(kind):
    case = small_case(kind, 3)
    parameters = engine_at(case, held=["propensities"])
    for _ in range(8):
        parameters.update_pair_effects(case.m)
    for j, (part, eta) in enumerate(zip(case.parts, parameters.pair_effects, strict=True)):
        means = replace(part, eta=eta).W * (case.m @ part.B @ case.m.T)
        residuals = part.R - means * part.R.sum() / means.sum()  # The rates' level is free.
        units = np.array([term.unit for term in parameters.network.relations[j].terms])
        score = (part.d * residuals).sum(axis=(1, 2)) / part.ends
        assert_allclose(score, eta * (units / 5) ** 2, atol=1e-4)


@pytest.mark.parametrize("kind", kinds_without("periods"))
def test_the_evidence_of_one_block_needs_no_sweep(kind):
    case = small_case(kind, 1)
    parameters = engine_at(case)
    baseline = evidence.evidence_without_blocks(parameters)
    messages = messages_for(parameters, case.m, parameters.rates, case.alpha)
    assert baseline == pytest.approx(evidence.log_evidence(messages), abs=1e-3)


def test_the_charge_for_alpha_integrates_the_blocks_sizes():
    flat = integrate.quad(lambda s: (s / 0.3) ** 6 * ((1 - s) / 0.7) ** 14, 0, 1)[0]
    expected = np.log(flat) - np.log(20) / 2 + evidence.MIXED_NODES
    assert evidence.alpha_factor(np.array([6.0, 14])) == pytest.approx(expected)
