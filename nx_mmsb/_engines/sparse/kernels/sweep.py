"""The finish's E step: belief propagation, one node after another.

Each end of a link tells the other its membership as it would be without that link, so that no link
confirms its own guess. A node hears its partners, finds the posterior of each share, and answers.
"""

import numpy as np

from nx_mmsb._compute.jit import kernel, step
from nx_mmsb._compute.lanes import LANES, above, fill, load, maximum, scatter, store, total
from nx_mmsb._engines.pairs import Pairs
from nx_mmsb._engines.sparse.kernels import histories, shares
from nx_mmsb._engines.sparse.kernels.arrays import Beliefs, Inbox, Links, Model, Outbox
from nx_mmsb._engines.sparse.kernels.hearing import amounts, collect, dot, hear, weight_of, width_of
from nx_mmsb._engines.sparse.kernels.histories import History
from nx_mmsb._engines.sparse.kernels.shares import MASS, REST, SMALL, Likelihood, T
from nx_mmsb._types import Array

#: A smaller change in a share is not passed on to the fields before the sweep's end.
NEGLIGIBLE = 1e-4


@kernel
def sweep(
    first: int,
    stop: int,
    links: Links,
    pairs: Pairs,
    model: Model,
    b: Beliefs,
    box: Inbox,
    out: Outbox,
    steps: Array,
    history: History | None,
) -> tuple[float, float]:
    """Move each node's membership and messages a share, `steps[node]`, of the way to the new ones.

    Returns Σ log p(link | all other links) over the links, and if `out` has room for the integrals,
    Σ log p(link | m) over the ends.
    """
    by_links, by_ends = 0.0, 0.0
    for node in range(first, stop):
        head, tail = model.heads[node], model.heads[node + 1]
        ends = links.indptr[tail * links.kinds] - links.indptr[head * links.kinds]
        sources = box.sources[collect(head, tail, model.k, links, pairs, b, box)]
        hear(head, tail, ends, sources, pairs, model, b, box)
        for v in range(width_of(b, head)):
            if history is None:
                _infer(head, ends, v, links, b, box, out)
            else:
                _infer_over_time(head, tail, ends, v, links, b, box, history)
        for p in range(head, tail):
            by_ends += _answer(p, head, ends, steps[head], links, pairs, model, b, box, out)
        by_links += _count_roles(head, tail, sources, links, b, box, out)
    return by_links, by_ends


@step
def _likelihood(
    p: int, head: int, ends: int, v: int, links: Links, b: Beliefs, box: Inbox
) -> Likelihood:
    """Of the shares in row v of node p."""
    row, width, end = b.rows[p], width_of(b, p), links.indptr[p * links.kinds]
    count = links.indptr[(p + 1) * links.kinds] - end
    first = (end - links.indptr[head * links.kinds]) * width
    for i in range(count):
        place = first + i * width
        usual = shares.by_the_others(b.sent, b.letters[p] + i * width, box.heard, place, width, v)
        store(box.ratios, place + v, shares.ratio_of(load(box.heard, place + v), usual))
    place = (ends + p - head) * width
    slope = load(box.heard, place + v) - shares.by_the_others(b.m, row, box.heard, place, width, v)
    return Likelihood(slope, count, box.ratios, first + v, width, links.weights, end)


@step
def _infer(p: int, ends: int, v: int, links: Links, b: Beliefs, box: Inbox, out: Outbox) -> None:
    """Leave the posterior means of row v in `ratios`: without each link, and then with all."""
    row, width, points = b.rows[p], width_of(b, p), box.points[0]
    data = _likelihood(p, p, ends, v, links, b, box)
    own, other = shares.beta_prior(b.prior, row, width, v)
    centre, curvature = shares.find_bump(own, other, data, load(b.centres, row + v))
    shares.lay_points(own, other, centre, curvature, points)
    now, last = load(b.m, row + v), shares.POINTS  # One more point, for the likelihood at m.
    store(points, (T, last), now)
    store(points, (REST, last), maximum(1.0 - now, SMALL))
    store(points, (MASS, last), 0.0)
    shares.add_log_likelihood(data, points, MASS, last + (len(out.integrals) > 0))
    integral = shares.normalise(points, MASS, shares.POINTS)
    if len(out.integrals):
        store(out.integrals, row + v, integral - load(points, (MASS, last)))
    mean, mixing = shares.moments(points, MASS, shares.POINTS)
    shares.leave_out(data, points, shares.POINTS, mean)
    store(box.ratios, ends * width + v, mean)
    store(b.centres, row + v, centre)
    store(b.mixing, row + v, mixing * above(load(b.prior, row + v), 0))


@step
def _infer_over_time(
    head: int, tail: int, ends: int, v: int, links: Links, b: Beliefs, box: Inbox, history: History
) -> None:
    """The same for all of a node's periods."""
    width, grid = width_of(b, head), box.points
    for p in range(head, tail):
        own, other = shares.beta_prior(b.prior, b.rows[p], width, v)
        histories.lay_grid(own, other, _likelihood(p, head, ends, v, links, b, box), grid[p - head])
        histories.forward(grid[max(p - head - 1, 0)], grid[p - head], history.keeps[p])
    for p in range(tail - 1, head - 1, -1):
        row, points = b.rows[p] + v, grid[p - head]
        used = above(load(b.prior, row), 0)
        if p > head:
            gain, mean = histories.backward(grid[p - head - 1], points, history.keeps[p])
            store(history.gains, row, gain * used + (1.0 - used))
            store(history.if_fresh, row, mean * used)
        histories.given_other_periods(points)
        mean, mixing = shares.moments(points, MASS, histories.POINTS)
        store(history.means, row, mean * used)
        store(history.mixing, row, mixing * used)
        histories.given_all_periods(points)
        mean, mixing = shares.moments(points, MASS, histories.POINTS)
        data = _likelihood(p, head, ends, v, links, b, box)
        shares.leave_out(data, points, histories.POINTS, mean)
        store(box.ratios, (ends + p - head) * width + v, mean)
        store(b.mixing, row, mixing * used)


@step
def _answer(
    p: int,
    head: int,
    ends: int,
    share: float,
    links: Links,
    pairs: Pairs,
    model: Model,
    b: Beliefs,
    box: Inbox,
    out: Outbox,
) -> float:
    """Send node p's new messages, and tell the fields of its new membership."""
    row, width, end = b.rows[p], width_of(b, p), links.indptr[p * links.kinds]
    line, logs = end - links.indptr[head * links.kinds], 0.0
    for i in range(links.indptr[(p + 1) * links.kinds] - end):
        place, letter = (line + i) * width, b.letters[p] + i * width
        _move(b.sent, letter, box.ratios, place, share, b.prior, row, width)
        for v in range(width):
            store(out.sent, letter - out.first_letter + v, load(box.ratios, place + v))
        if len(out.integrals):
            logs += weight_of(links.weights, end + i) * np.log(
                dot(b.m, row, box.heard, place, width)
            )
    place, (indptr, totals, weights) = (ends + p - head) * width, pairs.writes
    _move(b.m, row, box.ratios, place, share, b.prior, row, width)
    for v in range(width):
        change = amounts(box.ratios, place, b.rests, row, v) - amounts(b.m, row, b.rests, row, v)
        store(box.heard, place + v, change)
    for v in range(width):
        store(out.m, row - out.first_row + v, load(box.ratios, place + v))
    for i in range(width * LANES):
        change = box.heard[place + i // LANES, i % LANES]
        if abs(change) < NEGLIGIBLE:
            continue
        for layer in range(len(pairs.cells)):
            cell, side = pairs.cells[layer, p], pairs.layer_sides[layer]
            source = side * (model.k + 1) + b.blocks[row + i // LANES, i % LANES]
            for e in range(indptr[cell], indptr[cell + 1]):
                size = change * weights[e] * pairs.theta[1, side, p]
                for g in range(0, model.k + 1, LANES):
                    more = size * load(model.tables, (source, g))
                    store(model.fields, (totals[e], g), load(model.fields, (totals[e], g)) + more)
    return logs


@step
def _move(
    old: Array, i: int, new: Array, j: int, share: float, prior: Array, row: int, width: int
) -> None:
    """Scale the `new` shares to sum to 1, and then go only a `share` of the way to them."""
    whole = fill(0)
    for v in range(width):
        shares = maximum(load(new, j + v), SMALL) * above(load(prior, row + v), 0)
        store(new, j + v, shares)
        whole += shares
    scale = share / total(whole)
    for v in range(width):
        store(new, j + v, (1 - share) * load(old, i + v) + scale * load(new, j + v))


@step
def _count_roles(
    head: int, tail: int, sources: Array, links: Links, b: Beliefs, box: Inbox, out: Outbox
) -> float:
    """Add up φ_gh / B_gh = u_g u_h / chance over the links whose other end has answered too."""
    row, width, logs = b.rows[head], width_of(b, head), 0.0
    first, stop = links.indptr[head * links.kinds], links.indptr[tail * links.kinds]
    for v in range(width):
        for source in sources:
            store(box.by_source, source, 0.0)
        for e in range(first, stop):
            if links.partners[e] > head:
                continue
            place, weight = (e - first) * width, weight_of(links.weights, e)
            chance = dot(box.ratios, place, box.heard, place, width)
            own = weight / chance * amounts(box.ratios, place, b.rests, row, v)
            for i in range(np.uint64(box.lines[e - first]), np.uint64(box.lines[e - first + 1])):
                source = box.sources[i]
                store(box.by_source, source, load(box.by_source, source) + box.amounts[i] * own)
            if v == 0:
                logs += weight * np.log(chance)
                if len(out.chances):
                    out.chances[e] = chance
        for source in sources:
            scatter(out.roles, source, b.blocks, row + v, load(box.by_source, source))
            store(box.by_source, source, 0.0)
    return logs


@kernel
def tally(
    k: int, sending: Array, pairs: Pairs, b: Beliefs, totals: Array, corrections: Array
) -> None:
    """Add up the amounts of all memberships: into the `totals` of `Pairs`, and their products.

    corrections[source, g] is what the totals get wrong of the expected pairs, on the `sending`
    sides.
    """
    (indptr, columns, weights), (starts, partners, sizes) = pairs.writes, pairs.corrections
    sides = pairs.theta.shape[1]
    for p in range(len(b.rows) - 1):
        row = b.rows[p]
        for v in range(width_of(b, p)):
            own = amounts(b.m, row, b.rests, row, v)
            for layer in range(len(pairs.cells)):
                cell, theta = pairs.cells[layer, p], pairs.theta[1, pairs.layer_sides[layer], p]
                for e in range(indptr[cell], indptr[cell + 1]):
                    scatter(totals, columns[e], b.blocks, row + v, theta * weights[e] * own)
            for side in sending:
                for e in range(starts[p * sides + side], starts[p * sides + side + 1]):
                    q = partners[e]
                    size = sizes[e] * pairs.theta[0, side, p] * pairs.theta[1, side, q]
                    for other in range(b.rows[q], b.rows[q + 1]):
                        for i in range(min(k + 1, LANES)):
                            amount = b.m[other, i] + b.m[b.rows[q], 0] * b.rests[other, i]
                            source = side * (k + 1) + b.blocks[other, i]
                            scatter(corrections, source, b.blocks, row + v, size * amount * own)
