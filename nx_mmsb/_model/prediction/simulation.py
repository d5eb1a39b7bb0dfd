"""Draw a relation from the model. For sparse ties and counts, the time follows the edges."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nx_mmsb._model.batches import batches
from nx_mmsb._model.parameters.families import Bernoulli, Counts, Normal
from nx_mmsb._model.prediction.dyads import DyadPredictor
from nx_mmsb._model.prediction.predictor import HUB_CEILING, Predictor
from nx_mmsb._types import Array

Rng = np.random.Generator
#: With more proposals than this for each pair, it is quicker to visit the pairs.
CROWDED = 0.1


def simulate(model: Predictor, directed: bool, rng: Rng) -> tuple[Array, Array]:
    """The pairs whose value is not 0, as (2, pairs), and their values."""
    family, m, rates = model.family, model.m, model.rates
    if not isinstance(family, Bernoulli | Counts | Normal):
        raise ValueError(
            f"{type(family).__name__} gives only a density, so values cannot be drawn from it. "
            "Draw them yourself from memberships and block_probabilities."
        )
    if isinstance(model, DyadPredictor):
        return _dyads(model, rng)
    if model.relation.terms:
        return _with_pair_terms(model, rng)
    senders, receivers = m * model.theta[:, :, None]
    if isinstance(family, Bernoulli):
        pairs = draw_ties(senders, receivers, rates, directed, rng, model.ceiling)
        return pairs, np.ones(pairs.shape[1])
    if (
        isinstance(family, Counts)
        and not model.is_mixture
        and _density(senders, receivers, rates) <= CROWDED * family.burst
    ):
        pairs, bursts = _poisson_process(senders, receivers, rates / family.burst, rng)
        listed = _is_listed(pairs, directed)
        return pairs[:, listed], family.sum_bursts(bursts[listed], rng)

    def values(rows: slice) -> Array:
        means = (
            _role_means(model, rows, rng)
            if model.is_mixture
            else senders[rows] @ rates @ receivers.T
        )
        if isinstance(family, Normal):
            return rng.normal(means, np.sqrt(family.variance))
        return family.draw(means, rng)

    return _every_pair(values, len(m), directed, len(rates))


def draw_ties(
    senders: Array, receivers: Array, rates: Array, directed: bool, rng: Rng, ceiling: float = 1.0
) -> Array:
    """Tie p to q with the chance senders[p]′ rates receivers[q], up to the `ceiling`."""
    n, k = senders.shape
    most = rates.max() * senders.sum(axis=1).max(initial=0) * receivers.sum(axis=1).max(initial=0)
    # The least c for which 1 − exp(−c x) ≥ x at every tie probability x that can occur.
    top = np.clip(min(most, ceiling), 1e-300, 1 - 1e-12)
    excess = -np.log1p(-top) / top
    if n == 0 or excess * _density(senders, receivers, rates) > CROWDED:

        def flips(rows: slice) -> Array:
            chances = np.minimum(senders[rows] @ rates @ receivers.T, ceiling)
            return rng.random(chances.shape) < chances

        return _every_pair(flips, n, directed)[0]

    # Propose pairs by a Poisson process with `excess` times their probability, then thin them.
    pairs = _poisson_process(senders, receivers, excess * rates, rng)[0]
    kept, left = np.empty(pairs.shape[1], bool), senders @ rates
    for part in batches(len(kept), k):
        mean = np.einsum("ig,ig->i", left[pairs[0, part]], receivers[pairs[1, part]])
        kept[part] = rng.random(len(mean)) * -np.expm1(-excess * mean) < np.minimum(mean, ceiling)
    return pairs[:, kept & _is_listed(pairs, directed)]


def _with_pair_terms(model: Predictor, rng: Rng) -> tuple[Array, Array]:
    """Pairs that a matrix gives a value are drawn one by one, and the rest by a Poisson process."""
    relation, sums, family, n = model.relation, model.relation.sums, model.family, model.relation.n
    counts = family if isinstance(family, Counts) else None
    excess = 1 / counts.burst if counts else -np.log1p(-model.ceiling) / model.ceiling

    def draw(means: Array) -> Array:
        return (
            counts.draw(means, rng)
            if counts
            else 1 * (rng.random(means.shape) < model.bounded(means))
        )

    if (found := _proposals(model, excess, rng)) is None:
        return _every_pair(lambda rows: draw(model.row_means(rows)), n, relation.directed, 8)
    ordinary = ~np.isin(found[0], sums.special[0] * np.int64(n) + sums.special[1])
    pairs, values = np.array(np.divmod(found[0][ordinary], n)), found[1][ordinary]
    if counts is None:
        means = model.raw_means(*pairs)
        values = 1 * (rng.random(len(means)) * -np.expm1(-excess * means) < model.bounded(means))
    else:
        values = counts.sum_bursts(values, rng)
    pairs = np.hstack([pairs, sums.special])
    values = np.concatenate([values, draw(model.raw_means(*sums.special))])
    kept = _is_listed(pairs, relation.directed) & (values != 0)
    return pairs[:, kept], values[kept]


def _dyads(model: DyadPredictor, rng: Rng) -> tuple[Array, Array]:
    """Pairs are proposed by all their outcomes' Poisson processes, and then draw one outcome."""
    n, excess = model.relation.n, -np.log1p(-HUB_CEILING) / HUB_CEILING

    def draw(p: Array, q: Array, proposed: Array | float) -> Array:
        points = rng.random(len(p)) * proposed
        outcome = (model.outcomes(p, q).cumsum(axis=0) < points).sum(axis=0)
        return np.hstack(
            [[p[outcome % 2 == 0], q[outcome % 2 == 0]], [q[outcome % 3 > 0], p[outcome % 3 > 0]]]
        )

    def unordered(keys: Array) -> Array:
        p, q = np.divmod(keys[keys % (n + 1) > 0], n)
        return np.unique(np.minimum(p, q) * n + np.maximum(p, q))

    # A mutual pair is proposed from both of its ends.
    alone, both = _proposals(model.one_way, excess, rng), _proposals(model.mutual, excess / 2, rng)
    if alone is None or both is None:
        ties = []
        for rows in batches(n, 8 * n):
            p, q = np.nonzero(np.arange(rows.start, rows.stop)[:, None] < np.arange(n))
            ties.append(draw(p + rows.start, q, 1.0))
    else:
        special = unordered(np.array([n, 1], np.int64) @ model.one_way.relation.sums.special)
        p, q = np.divmod(np.setdiff1d(unordered(np.append(alone[0], both[0])), special), n)
        proposed = -np.expm1(-excess * model.raw_outcomes(p, q).sum(axis=0))
        ties = [draw(p, q, proposed), draw(special // n, special % n, 1.0)]
    return np.hstack(ties), np.ones(sum(x.shape[1] for x in ties))


def _proposals(model: Predictor, excess: float, rng: Rng) -> tuple[Array, Array] | None:
    """Ordered pairs, as p × n + q, and their Poisson counts, with `excess` times the model's means.

    Those are wrong at the special pairs. It is None if it would be quicker to visit every pair.
    """
    sums, n = model.relation.sums, model.relation.n
    # w is the product of these, so a tie's receiver is found by a random walk from its sender.
    C = sparse.csr_array((np.ones(n), (np.arange(n), sums.cells)))
    steps = [C, model.weights.U, model.weights.U.T.tocsr()[sums.mirror], C.T.tocsr()]
    ahead = [model.receivers]
    for step in steps[::-1]:
        ahead.insert(0, step @ ahead[0])
    expected = excess * model.senders * ahead[0]
    if sums.lists_all or expected.sum() > CROWDED * n * n:
        return None
    keys = []
    for h, sent in enumerate(rng.poisson(expected).T):
        senders = places = np.repeat(np.arange(n, dtype=np.int64), sent)
        for step, weights in zip(steps, ahead[1:], strict=True):
            places = _walk(step, weights[:, h], places, rng)
        keys.append(senders * n + places)
    return np.unique(np.concatenate(keys), return_counts=True)


def _walk(step: sparse.csr_array, weights: Array, rows: Array, rng: Rng) -> Array:
    """From each of `rows` to a column, with chances ∝ the entry times the column's weight."""
    mass = np.concatenate([[0], np.cumsum(step.data * weights[step.indices])])
    first, stop = step.indptr[rows], step.indptr[rows + 1]
    points = mass[first] + rng.random(len(rows)) * (mass[stop] - mass[first])
    return step.indices[(np.searchsorted(mass, points, "right") - 1).clip(first, stop - 1)]


def _density(senders: Array, receivers: Array, rates: Array) -> float:
    return float(senders.mean(axis=0) @ rates @ receivers.mean(axis=0))


def _is_listed(pairs: Array, directed: bool) -> Array:
    return pairs[0] != pairs[1] if directed else pairs[0] < pairs[1]


def _poisson_process(
    senders: Array, receivers: Array, rates: Array, rng: Rng
) -> tuple[Array, Array]:
    """Ordered pairs with their Poisson counts: first ties between roles, then who plays them."""
    (n, k), sizes = senders.shape, (senders.sum(axis=0), receivers.sum(axis=0))
    counts = rng.poisson(rates * np.outer(*sizes))
    roles = np.divmod(np.repeat(np.arange(k * k), counts.ravel()), k)
    ends = np.empty((2, counts.sum()), np.int64)
    for end, role, weights, size in zip(ends, roles, (senders, receivers), sizes, strict=True):
        for g in np.unique(role):
            playing = role == g
            end[playing] = rng.choice(n, playing.sum(), p=weights[:, g] / size[g])
    keys, counts = np.unique(ends[0] * n + ends[1], return_counts=True)
    return np.array(np.divmod(keys, n)), counts


def _role_means(model: Predictor, rows: slice, rng: Rng) -> Array:
    """For some senders and every receiver, the rate between one drawn role of each."""
    below = model.m.cumsum(axis=1)[:, :-1]
    points = rng.random((2, rows.stop - rows.start, len(below), 1))
    means = model.rates[
        (below[rows, None] < points[0]).sum(axis=2), (below < points[1]).sum(axis=2)
    ]
    return means * np.outer(model.theta[0, rows], model.theta[1])


def _every_pair(
    draw: Callable[[slice], Array], n: int, directed: bool, width: int = 1
) -> tuple[Array, Array]:
    """The values other than 0, from a function that draws rows with `width` numbers a pair."""
    pairs, values = [np.empty((2, 0), int)], [np.empty(0, int)]
    for rows in batches(n, max(n * width, 1)):
        drawn = draw(rows)
        found = np.array(np.nonzero(drawn)) + np.array([[rows.start], [0]])
        listed = _is_listed(found, directed)
        pairs.append(found[:, listed])
        values.append(drawn[drawn != 0][listed])
    return np.hstack(pairs), np.concatenate(values)
