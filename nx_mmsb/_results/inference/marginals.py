"""One node's posterior, given the rest of the fit: each share by itself, on a fine grid.

As in the sparse engine's finish, a share t moves while the node's others keep their proportions.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betainc, betaincinv, betaln, xlog1py, xlogy

from nx_mmsb._compute import costs
from nx_mmsb._compute.workers import Workers
from nx_mmsb._fitting.problem import Problem
from nx_mmsb._model import Predictor, Relation, modes
from nx_mmsb._model.batches import batches
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._model.estimate import Estimate, central
from nx_mmsb._model.parameters.families import FLOOR
from nx_mmsb._model.settings import SPARSE
from nx_mmsb._model.treatment import treatments
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import run_chains
from nx_mmsb._types import Array

#: The cells' edges. Spaced by the arcsine, a cell holds as much information anywhere.
EDGES = np.sin(np.linspace(0, np.pi / 2, 129)) ** 2
#: A posterior within this many cells gets a finer grid there, up to so many times.
NARROW, ZOOMS = 16, 3
#: The mass in each tail that a finer grid may leave out.
IGNORED = 1e-9
UNDERFLOW = 1e-280
#: The sampler's effort, where it has to stand in.
DRAWS, CHAINS = 1000, 2


def marginals_of(fitted: Fitted) -> Callable[[int, float], Any]:
    """A function from a node and a level to the two ends of its intervals.

    If the modes have unequal numbers of blocks, some mixtures of one's look alike. B and the
    memberships can then shift together, and to take B as known is far too sure. So it samples.
    """
    if len(set(modes.sizes(fitted.estimate.shape))) == 1:
        return Marginals(fitted).interval
    draws = run_chains(fitted, DRAWS, CHAINS, 0, None, None).draws["memberships"].pooled
    return partial(_of_draws, draws)


def _of_draws(draws: Array, p: int, level: float) -> tuple[Array, ...]:
    return tuple(central(draws[:, p], level))


class Marginals:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, estimate = fitted, _calibrated(fitted)
        encoding = Encoding(fitted.data.network, fitted.rules, estimate.activity)
        (self.network, self.estimate), rules = encoding.encode(estimate), encoding.rules
        self.models = [Predictor(self.network, self.estimate, j) for j in range(len(rules))]
        self.treatments = treatments(self.network, rules, estimate.propensities is not None)
        self.priors = self.estimate.priors(fitted.prior)

    def interval(self, p: int, level: float) -> tuple[Array, Array]:
        if self.fitted.k == 1:
            return self.estimate.memberships[p].round(), self.estimate.memberships[p].round()
        likelihoods, weights, exposure = self._likelihood(p)
        m, prior = self.estimate.memberships[p], self.priors[p]
        # Row g: the node's membership with block g taken out.
        others = np.maximum(m, 1e-300) * (1 - np.eye(len(m)))
        others /= others.sum(axis=1, keepdims=True)
        ratios = np.maximum(likelihoods, 1e-300) / np.maximum(likelihoods @ others.T, 1e-300)
        slopes, tails = exposure - others @ exposure, np.array([1 - level, 1 + level]) / 2
        ends = [
            _quantiles(prior[g], np.delete(prior, g).sum(), slopes[g], ratios[:, g], weights, tails)
            for g in range(len(m))
        ]
        low, high = np.array(ends).T
        return low, high

    def _likelihood(self, p: int) -> tuple[Array, Array, Array]:
        """The node's likelihood as Π (π · likelihoods)^weight · exp(−π · exposure)."""
        k = self.fitted.k
        likelihoods, weights, exposure = [np.empty((0, k))], [np.empty(0)], np.zeros(k)
        for j, relation in enumerate(self.network.relations):
            for incoming in (False, True)[: 1 + relation.directed]:
                model = self.models[j]
                if not relation.acts[int(incoming), p]:
                    continue  # With two modes, a node acts on one side only.
                if model.is_mixture or self.treatments[j].visits_every_pair:
                    parts = list(_every_pair(p, relation, model, incoming))
                else:
                    part, expected = self._ties_alone(p, j, incoming)
                    parts, exposure = [part], exposure + expected
                likelihoods += [links for links, _ in parts]
                weights += [values for _, values in parts]
        return np.vstack(likelihoods), np.concatenate(weights), exposure

    def _ties_alone(self, p: int, j: int, incoming: bool) -> tuple[tuple[Array, Array], Array]:
        model, (ties, partners) = self.models[j], self._sides[j, incoming]
        rates = model.rates.T if incoming else model.rates
        rates = np.maximum(rates, FLOOR * model.relation.density)
        row = slice(*ties.indptr[p : p + 2])
        own = model.theta[int(incoming), p]
        return (model.m[ties.indices[row]] @ rates.T, ties.data[row]), own * rates @ partners[p]

    @cached_property
    def _sides(self) -> dict[tuple[int, bool], tuple[sparse.csr_array, Array]]:
        """By relation and direction: the ties, and Σ w_pq θ_q m_q over each node's pairs."""
        sides = {}
        for j, model in enumerate(self.models):
            ties = model.relation.adjacency()
            sides[j, False] = ties, model.weights.times(model.receivers)
            if model.relation.directed:
                senders = model.m * model.theta[0, :, None]
                sides[j, True] = ties.T.tocsr(), model.weights.times(senders, incoming=True)
        return sides


def _every_pair(
    p: int, relation: Relation, model: Predictor, incoming: bool
) -> Iterator[tuple[Array, Array]]:
    """The likelihoods of all its observed pairs on one side, and with what weights."""
    rates, others = model.rates.T if incoming else model.rates, np.delete(np.arange(relation.n), p)
    ends = np.full_like(others, p), others
    for replicate in range(len(relation.present)):
        values, seen = relation.values_in(replicate, *(ends[::-1] if incoming else ends))
        values, m = values[seen], model.m[others[seen]]
        if model.family.is_binary:
            means = np.clip(m @ rates.T, FLOOR, 1 - FLOOR)
            yield means[values > 0], values[values > 0]
            yield 1 - means[values < 1], 1 - values[values < 1]
            continue
        for part in batches(len(values), rates.size):
            logs = model.family.log_table(values[part], rates)
            tables = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
            yield np.einsum("igh,ih->ig", tables, m[part]), np.ones(len(tables))


def _quantiles(
    a: float, b: float, slope: float, ratios: Array, weights: Array, tails: Array
) -> Array:
    """Of p(t) ∝ Beta(t | a, b) exp(−slope t) Π (1 − t + t ratio)^weight."""
    edges = EDGES
    for zoom in range(ZOOMS + 1):
        below, above = betainc(a, b, edges), betainc(b, a, 1 - edges)
        # Differences are exact only in the smaller tail.
        mass = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        t = (edges[1:] + edges[:-1]) / 2
        if edges[0] == 0:  # A spike's mass lies far from the middle of its cell.
            t[0] = edges[1] * a / (a + 1)
        if edges[-1] == 1:
            t[-1] = 1 - (1 - edges[-2]) * b / (b + 1)
        # Far out in a firm prior's tail the mass underflows, but the density's logarithm serves.
        far = np.log(np.diff(edges)) + xlogy(a - 1, t) + xlog1py(b - 1, -t) - betaln(a, b)
        logs = np.where(mass > UNDERFLOW, np.log(np.maximum(mass, UNDERFLOW)), far) - slope * t
        for part in batches(len(ratios), len(t)):
            logs += weights[part] @ np.log(1 - t + np.outer(ratios[part], t) + 1e-300)
        cumulative = np.cumsum([0, *np.exp(logs - logs.max())])
        cumulative /= cumulative[-1]
        first, last = np.searchsorted(cumulative, [IGNORED, 1 - IGNORED]) + np.array([-2, 1])
        if last - first > NARROW or zoom == ZOOMS:
            break
        span = edges[max(first, 0)], edges[min(last, len(edges) - 1)]
        edges = np.interp(EDGES, (0, 1), span)
    # Within a cell the likelihood is taken as flat, so the posterior there has the prior's shape.
    cells = np.searchsorted(cumulative, tails) - 1
    part_way = (tails - cumulative[cells]) / np.diff(cumulative)[cells]
    passed = part_way * mass[cells]
    from_below, from_above = np.clip([below[cells] + passed, above[cells] - passed], 0, 1)
    ends = betaincinv(a, b, from_below), 1 - betaincinv(b, a, from_above)
    evenly = edges[cells] + part_way * np.diff(edges)[cells]
    found = np.where(mass[cells] > UNDERFLOW, np.where(from_below < 0.5, *ends), evenly)
    return np.clip(found, edges[cells], edges[cells + 1])


def _calibrated(fitted: Fitted) -> Estimate:
    """The estimate; or under the paper's methods, a sparse refit from there.

    Mean field finds nodes too pure and α too small, and intervals given those would be as well.
    """
    estimate = fitted.estimate
    if not estimate.method.visits_every_pair or not costs.suits_sparse(fitted.data.network):
        return estimate
    settings = replace(fitted.settings, method=SPARSE).starting(memberships=estimate.memberships)
    return Problem(fitted.data.network, settings).solve(0, Workers())
