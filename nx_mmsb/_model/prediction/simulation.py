"""Draw a relation from the model. For sparse ties and counts, the time follows the edges."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nx_mmsb._model.batches import batches
from nx_mmsb._model.prediction.dyads import DyadPredictor
from nx_mmsb._model.prediction.predictor import HUB_CEILING, Predictor
from nx_mmsb._types import Array

Rng = np.random.Generator
#: With more proposals than this for each pair, it is quicker to visit the pairs.
CROWDED = 0.1


def simulate(model: Predictor, directed: bool, rng: Rng) -> tuple[Array, Array]:
    """The pairs whose value is not 0, as (2, pairs), and their values."""
    if isinstance(model, DyadPredictor):
        return _dyads(model, rng)
    family, relation = model.family, model.relation
    if family.is_binary and not relation.terms:
        senders, receivers = model.m * model.theta[:, :, None]
        pairs = draw_ties(senders, receivers, model.rates, directed, rng, model.ceiling)
        return pairs, np.ones(pairs.shape[1])

    def draw(means: Array) -> Array:
        return family.draw(model.bounded(means), rng)

    excess, n = 1 / family.burst if family.is_count else _excess(HUB_CEILING), relation.n
    if model.is_mixture:
        k = len(model.rates)
        return _every_pair(lambda rows: draw(_role_means(model, rows, rng)), n, directed, k)
    if (found := _proposals(model, excess, rng)) is None:
        return _every_pair(lambda rows: draw(model.row_means(rows)), n, directed, 8)
    # Pairs that a matrix gives a value are drawn one by one, and the rest by a Poisson process.
    special = relation.sums.special
    ordinary = ~np.isin(found[0], special[0] * np.int64(n) + special[1])
    pairs, values = np.array(np.divmod(found[0][ordinary], n)), found[1][ordinary]
    if family.is_binary:
        means = model.raw_means(*pairs)
        values = 1 * (rng.random(len(means)) * -np.expm1(-excess * means) < model.bounded(means))
    values = np.concatenate([family.sum_bursts(values, rng), draw(model.raw_means(*special))])
    pairs = np.hstack([pairs, special])
    kept = _is_listed(pairs, directed) & (values != 0)
    return pairs[:, kept], values[kept]


def _excess(top: float) -> float:
    """The least c for which 1 − exp(−c x) ≥ x at every probability x up to the `top`."""
    return -np.log1p(-top) / top


def draw_ties(
    senders: Array, receivers: Array, rates: Array, directed: bool, rng: Rng, ceiling: float = 1.0
) -> Array:
    """Tie p to q with the chance senders[p]′ rates receivers[q], up to the `ceiling`."""
    n, k = senders.shape
    most = rates.max() * senders.sum(axis=1).max(initial=0) * receivers.sum(axis=1).max(initial=0)
    excess = _excess(np.clip(min(most, ceiling), 1e-300, 1 - 1e-12))
    if n == 0 or excess * senders.mean(axis=0) @ rates @ receivers.mean(axis=0) > CROWDED:

        def flips(rows: slice) -> Array:
            chances = np.minimum(senders[rows] @ rates @ receivers.T, ceiling)
            return rng.random(chances.shape) < chances

        return _every_pair(flips, n, directed)[0]

    # Propose pairs by a Poisson process with `excess` times their probability, then thin them.
    pairs = _poisson_process(senders, receivers, excess * rates, rng)
    kept, left = np.empty(pairs.shape[1], bool), senders @ rates
    for part in batches(len(kept), k):
        mean = np.einsum("ig,ig->i", left[pairs[0, part]], receivers[pairs[1, part]])
        kept[part] = rng.random(len(mean)) * -np.expm1(-excess * mean) < np.minimum(mean, ceiling)
    return pairs[:, kept & _is_listed(pairs, directed)]


def _dyads(model: DyadPredictor, rng: Rng) -> tuple[Array, Array]:
    """Pairs are proposed by all their outcomes' Poisson processes, and then draw one outcome."""
    n, excess = model.relation.n, _excess(HUB_CEILING)

    def draw(p: Array, q: Array, proposed: Array | float) -> Array:
        points = rng.random(len(p)) * proposed
        outcome = (model.outcomes(p, q).cumsum(axis=0) < points).sum(axis=0)
        sent, returned = outcome % 2 == 0, outcome % 3 > 0
        return np.hstack([[p[sent], q[sent]], [q[returned], p[returned]]])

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
    steps = [C, model.weights.U, model.weights.U.T.tocsr()[sums.transposed], C.T.tocsr()]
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


def _is_listed(pairs: Array, directed: bool) -> Array:
    return pairs[0] != pairs[1] if directed else pairs[0] < pairs[1]


def _poisson_process(senders: Array, receivers: Array, rates: Array, rng: Rng) -> Array:
    """The ordered pairs that have a point: first ties between roles, then who plays them."""
    (n, k), sizes = senders.shape, (senders.sum(axis=0), receivers.sum(axis=0))
    counts = rng.poisson(rates * np.outer(*sizes))
    roles = np.divmod(np.repeat(np.arange(k * k), counts.ravel()), k)
    ends = np.empty((2, counts.sum()), np.int64)
    for end, role, weights, size in zip(ends, roles, (senders, receivers), sizes, strict=True):
        for g in np.unique(role):
            playing = role == g
            end[playing] = rng.choice(n, playing.sum(), p=weights[:, g] / size[g])
    return np.array(np.divmod(np.unique(ends[0] * n + ends[1]), n))


def _role_means(model: Predictor, rows: slice, rng: Rng) -> Array:
    """For some senders and every receiver, the rate between one drawn role of each."""
    below = model.m.cumsum(axis=1)[:, :-1]
    points = rng.random((2, rows.stop - rows.start, len(below), 1))
    roles = (below[rows, None] < points[0]).sum(axis=2), (below < points[1]).sum(axis=2)
    return model.rates[roles] * np.outer(model.theta[0, rows], model.theta[1])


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
