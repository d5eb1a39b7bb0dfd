"""The way from the user's network to the engines', and back.

The engines know nothing of returned ties, bursts, isolated nodes or the order in which the nodes
were listed. The fit, the sampler, the intervals, newcomers and time all hide those here.

With returned ties, a pair is one draw with four outcomes: none, p→q only, q→p only, or both. The
pairs with one tie are then a directed relation, and the mutual pairs an undirected one, on the same
memberships. The engines get those two *parts*.

The negative binomial family is a Poisson number of *bursts*, whose sizes are log-series. So the
engines get the expected bursts, as counts, in place of the weights.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, digamma

from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.covariates.pairs import MatrixTerm
from nx_mmsb._model.data.network import Network, Relation, Weights, sorted_pairs
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters.families import NegativeBinomial, Poisson
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._types import Array

#: So many standard deviations above the number of isolated nodes in a random graph is too many.
TOO_MANY = 3
#: Real values are centred if their mean is so many standard deviations from 0.
FAR_FROM_ZERO = 100
#: The steps from a node that its place in the order depends on.
ROUNDS = 4
#: The limits on L. At the first the family is all but Poisson, and at the second 1 − e^−L is 1.
BURSTINESS = 1e-3, 35.0
#: If they are all multiples, weights are counts of the smallest, or of up to this fraction of it.
FINEST = 100


class Encoding:
    """The nodes with an `activity` below 1 are set aside, and node p is called position[p].

    `network` and `rules` have a relation for each *part*: after the user's come their mutual ties.
    """

    def __init__(
        self,
        given: Network,
        rules: Sequence[BlockRule],
        activity: Array | None = None,
        position: Array | None = None,
    ) -> None:
        self.rules, self.activity, self.position = given.for_each_part(rules), activity, position
        centres = list(map(_centre, given.relations, rules))
        #: What was taken off each part's values, and so off its rates.
        self.centres = np.array(given.for_each_part(centres))[:, None, None]
        whole = given if activity is None else given.without(activity < 1)
        if any(centres):
            whole = replace(whole, relations=tuple(map(_less, whole.relations, centres)))
        self._whole = whole if position is None else whole.renumbered(position)
        self.network = split_dyads(self._whole)

    @property
    def needs_refreshing(self) -> bool:
        """Whether the network depends on the fit, because it says which ties were returned."""
        reciprocal = (r for r in self._whole.relations if r.reciprocal)
        return not all(reverses(r, r.ties)[1].all() for r in reciprocal)

    def split(self, estimate: Estimate) -> Network:
        """The network, with the returned ties that an engine's estimate expects."""
        return split_dyads(self._whole, estimate)

    def settings(self, given: Settings) -> Settings:
        settings = replace(given, rules=self.rules)
        return settings if self.position is None else settings.renumbered(self.position)

    def encode(self, fit: Estimate) -> tuple[Network, Estimate]:
        """A finished fit, and the network that it is a fit of. Weights become expected bursts."""
        fit = replace(fit, rates=fit.rates - self.centres)
        fit = fit if self.position is None else fit.take(np.argsort(self.position))
        return as_fitted(self.split(fit), fit)

    def decode(self, estimate: Estimate) -> Estimate:
        """An engine's estimate, for the user's nodes and values."""
        if self.position is not None:
            estimate = estimate.take(self.position)
        return replace(estimate, rates=estimate.rates + self.centres, activity=self.activity)


def _centre(relation: Relation, rule: BlockRule) -> float:
    """Single precision would lose the differences between values that are far from 0."""
    if not (relation.family.has_variance and rule.is_learned and not rule.rho):
        return 0.0
    is_far = relation.density**2 * relation.observed_pairs > FAR_FROM_ZERO**2 * relation.variation
    return relation.density if is_far else 0.0


def _less(relation: Relation, centre: float) -> Relation:
    if not centre:
        return relation
    pairs, values = relation.every_pair()
    kept = values != centre
    return replace(relation, ties=pairs[:, kept], values=values[kept] - centre)


def activity_of(network: Network) -> Array | None:
    """Each node's factor on its rate of ties: below 1 if it is set aside. None if no node is.

    If more nodes were seen to have no tie than chance explains, they would dilute every block.
    """
    isolates, n = network.isolated & network.observed, np.count_nonzero(network.observed)
    sizes = (network.relations[0].acts & network.observed).sum(axis=1)[: len(network.mode_sizes)]
    by_chance = sizes @ np.exp(-2 * network.n_ties / len(sizes) / np.maximum(sizes, 1))
    if isolates.sum() <= by_chance + TOO_MANY * np.sqrt(by_chance):
        return None
    # Good and Turing: those who made no tie can expect as many as those who made just one.
    expected = (np.count_nonzero(network.ties_by_node == 1) + 0.5) / isolates.sum()
    typical = 2 * network.n_ties / (n - isolates.sum())
    return np.where(isolates, min(expected / typical, 0.5), 1.0)


def structural_positions(network: Network) -> Array:
    """Rank the nodes by a hash of their surroundings (colour refinement).

    Fitting in this order gives one result for a seed, whichever file or view the graph came
    from. Nodes that the hash cannot tell apart keep their relative order.
    """
    links = []
    for j, relation in enumerate(network.relations):
        value = relation.values - relation.density * relation.is_valued
        value = value.astype(np.float32).view(np.uint32).astype(np.uint64)
        source, target = relation.ties[:2]
        sent = scramble(value + np.uint64((2 * j) << 32))
        received = scramble(sent) if relation.directed else sent
        links += [(source, target, sent), (target, source, received)]

    colour = np.ones(network.n, np.uint64)
    for _ in range(ROUNDS):
        total = colour.copy()
        for own, other, kind in links:
            np.add.at(total, own, colour[other] * kind)
        colour = scramble(total)
    return np.argsort(np.argsort(colour, kind="stable")).astype(np.int32)


def scramble(x: Array) -> Array:
    """Mix the bits of 64-bit integers. The results are odd, so products lose nothing."""
    for _ in range(2):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return x | np.uint64(1)


def split_dyads(network: Network, estimate: Estimate | None = None) -> Network:
    """The network's parts.

    A tie whose reverse was not observed is divided between them: by the chance that an `estimate`
    gives it of being returned, or else by the share of all ties that are.
    """
    count, parts = len(network.relations), list(network.for_each_part(network.relations))
    if len(parts) == count:
        return network
    rough = None if estimate is None else split_dyads(network)
    for i, j in list(enumerate(network.owners))[count:]:
        relation = network.relations[j]
        returned, seen = reverses(relation, relation.ties)
        returned[~seen] = returned @ relation.values / max(relation.values @ seen, 1)
        if rough and estimate and not seen.all():
            models = (Predictor(rough, estimate, x) for x in (j, i))
            alone, both = (model.raw_means(*relation.ties[:2]) for model in models)
            returned[~seen] = (both / (alone + both + 1e-300))[~seen]
        parts[j], parts[i] = _one_way(relation, returned), _mutual(relation, returned, seen)
    return replace(network, relations=tuple(parts))


def dyad_chances(network: Network, rates: Array) -> tuple[Array, Array]:
    """From the parts' rates, or draws of them: by relation, those of p→q and of both ties.

    The second are NaN where they are not modelled.
    """
    count = len(network.relations)
    sent, both = rates[..., :count, :, :].copy(), np.full_like(rates[..., :count, :, :], np.nan)
    for i, j in list(enumerate(network.owners))[count:]:
        alone, mutual = rates[..., j, :, :], rates[..., i, :, :]
        whole = np.maximum(alone + alone.swapaxes(-1, -2) + mutual, 1)  # They exclude each other.
        sent[..., j, :, :], both[..., j, :, :] = (alone + mutual) / whole, mutual / whole
    return sent, both


def reverses(relation: Relation, pairs: Array) -> tuple[Array, Array]:
    """The value of each pair's reverse, and whether that was observed."""
    return relation.values_in(pairs[2], pairs[1], pairs[0])


def _one_way(relation: Relation, returned: Array) -> Relation:
    values = relation.values * (1 - returned)
    ties = relation.ties[:, values > 0]
    return replace(relation, reciprocal=False, ties=ties, values=values[values > 0])


def _mutual(relation: Relation, returned: Array, seen: Array) -> Relation:
    """A pair is listed once, and is unobserved only if both of its directions are."""
    ties, gaps, values = relation.ties, relation.missing, relation.values * returned
    kept = (values > 0) & ((ties[0] < ties[1]) | ~seen)
    p, q, replicates = ties[:, kept]
    ties, order = sorted_pairs(np.minimum(p, q), np.maximum(p, q), replicates, relation.n)
    terms = tuple(
        MatrixTerm((x.matrix + x.matrix.T) / 2) if isinstance(x, MatrixTerm) else x
        for x in relation.terms
    )
    missing = gaps[:, (gaps[0] < gaps[1]) & ~reverses(relation, gaps)[1]]
    mutual = replace(relation, reciprocal=False, directed=False, terms=terms)
    return replace(mutual, ties=ties, values=values[kept][order], missing=missing)


def is_bursty(network: Network) -> bool:
    return any(relation.family.is_bursty for relation in network.relations)


def expected_bursts(network: Network, estimate: Estimate | None = None) -> Network:
    """Replace bursty weights by their expected bursts: under a fit, or else without blocks."""
    if not is_bursty(network):
        return network
    relations = list(network.relations)
    for j, relation in enumerate(relations):
        if isinstance(relation.family, NegativeBinomial) and len(relation.values):
            means = np.full(len(relation.values), relation.density)
            if estimate is not None:
                means = Predictor(network, estimate, j).raw_means(*relation.ties[:2])
            relations[j] = _as_counts(relation, relation.family, np.maximum(means, 1e-300))
    return replace(network, relations=tuple(relations))


def in_weights(counts: Network, estimate: Estimate) -> Estimate:
    """A fit of the bursts, as one of the weights."""
    families = tuple(r.weights.family if r.weights else r.family for r in counts.relations)
    return _rescaled(counts, replace(estimate, families=families), 1)


def in_counts(counts: Network, estimate: Estimate) -> Estimate:
    """The other way."""
    pairs = zip(counts.relations, estimate.families, strict=True)
    families = tuple(r.family if r.weights else family for r, family in pairs)
    return _rescaled(counts, replace(estimate, families=families), -1)


def as_fitted(network: Network, estimate: Estimate) -> tuple[Network, Estimate]:
    """The expected bursts under a finished fit, and that fit as one of them."""
    if not is_bursty(network):
        return network, estimate
    pairs = zip(network.relations, estimate.families, strict=True)
    network = replace(network, relations=tuple(replace(r, family=family) for r, family in pairs))
    counts = expected_bursts(network, estimate)
    return counts, in_counts(counts, estimate)


def _rescaled(counts: Network, estimate: Estimate, sign: int) -> Estimate:
    weights = [relation.weights for relation in counts.relations]
    sizes = np.array([x.size if x else 1.0 for x in weights])[:, None, None]
    offset = sum(x.log_offset for x in weights if x)
    evidence = estimate.evidence + sign * offset
    return replace(estimate, rates=estimate.rates * sizes**sign, evidence=evidence)


def unit_of(values: Array) -> float:
    """What the weights are counts of, so that their own unit makes no difference."""
    multiples = np.unique(values) / values.min()
    for parts in range(1, FINEST + 1):
        if np.abs(parts * multiples - np.round(parts * multiples)).max() < 1e-6:
            return float(values.min() / parts)
    return float(max(values.min(), values.max() * np.exp(-BURSTINESS[1])))


def _as_counts(relation: Relation, given: NegativeBinomial, means: Array) -> Relation:
    """E ℓ = r (ψ(r + y) − ψ(r)) for each tie, where `means` are those of the weights."""
    unit = given.unit if given.burstiness else unit_of(relation.values)
    y = np.maximum(relation.values / unit, 1)
    family = given if given.burstiness else NegativeBinomial(_likeliest(y, means / unit), unit)
    r = means / unit / np.expm1(family.burstiness)
    bursts, rates = 1 + r * (digamma(r + y) - digamma(r + 1)), means / family.burst
    size = family.burst if given.burstiness else relation.values.sum() / bursts.sum()
    # As in any EM, this takes the bursts' log-likelihood to a bound on that of the weights.
    offset = (family.log_density(relation.values, means) + rates - bursts * np.log(rates)).sum()
    weights = Weights(relation.values, family, size, float(offset))
    return replace(relation, family=Poisson(), values=bursts, weights=weights)


def _likeliest(y: Array, means: Array) -> float:
    """L, given the ties' counts and means. The means of all the pairs add up to Σ y."""
    # A few ties can hold most of the weight. So only the term that grows as log y is sampled.
    total, sample = y.sum(), sample_of(len(y))
    share, y, means = len(y) / len(y[sample]), y[sample], means[sample]

    def cost(log_burstiness: float) -> float:
        L = np.exp(log_burstiness)
        r = means / np.expm1(L)
        # log Γ(r + y) − log Γ(r) − log Γ(y), which betaln finds without cancellation.
        ties = -share * betaln(r, y).sum() + total * np.log1p(-np.exp(-L))
        return total * L / np.expm1(L) - ties

    best = minimize_scalar(cost, bounds=np.log(BURSTINESS), options={"xatol": 1e-4})
    return float(np.exp(best.x))
