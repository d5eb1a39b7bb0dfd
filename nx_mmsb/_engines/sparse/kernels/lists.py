"""Which blocks each node lists, and moving its shares when that changes."""

import numpy as np

from nx_mmsb._compute.jit import kernel, step
from nx_mmsb._compute.lanes import LANES, fill, load, store, total
from nx_mmsb._engines.pairs import Pairs
from nx_mmsb._engines.sparse.kernels.arrays import Beliefs, Inbox, Links, Model
from nx_mmsb._engines.sparse.kernels.hearing import collect, dot, hear, weight_of, width_of
from nx_mmsb._types import Array

#: A block stays listed while the node plays this many roles in it. A list full of such grows.
ENOUGH_ROLES = 0.1
#: A block takes another's place only with this many times its claim, or else lists would flicker.
MARGIN = 2.0


@kernel
def revise(
    first: int,
    stop: int,
    links: Links,
    pairs: Pairs,
    model: Model,
    b: Beliefs,
    box: Inbox,
    prior: Array,
    claims: Array,
    lists: Array,
) -> None:
    """Write each node's new list to `lists`, where it has one more row than it has now.

    `prior` has a row of k for each node, or one for all. `claims` is room for one row of a table.
    """
    k = model.k
    for node in range(first, stop):
        head, tail = model.heads[node], model.heads[node + 1]
        own, row, width = prior[min(head, len(prior) - 1)], b.rows[head], width_of(b, head)
        degree = _pull(head, tail, links, pairs, model, b, box, claims)
        wanted, used = _claim(own, degree, claims), 0
        places, new = width * LANES, lists[(row + node) * LANES :]
        for i in range(places):
            new[i], roles = b.blocks[row + i // LANES, i % LANES], 0.0
            for p in range(head, tail):
                ends = links.indptr[(p + 1) * links.kinds] - links.indptr[p * links.kinds]
                roles += ends * b.m[b.rows[p] + i // LANES, i % LANES]
            is_used = roles > ENOUGH_ROLES or i == 0
            claims[new[i]] = np.inf if is_used else MARGIN * max(claims[new[i]], roles)
            used += is_used
        if places <= min(max(wanted, used), degree, k - 1):
            places += LANES
        claims[k] = -1
        _admit(new[:places], k, claims, box.amounts)


@step
def _pull(
    head: int,
    tail: int,
    links: Links,
    pairs: Pairs,
    model: Model,
    b: Beliefs,
    box: Inbox,
    pull: Array,
) -> float:
    """Fill in each block's pull, Σ heard / chance less its excess exposure. Returns the degree."""
    first, width = links.indptr[head * links.kinds], width_of(b, head)
    ends = links.indptr[tail * links.kinds] - first
    sources = box.sources[collect(head, tail, model.k, links, pairs, b, box)]
    hear(head, tail, ends, sources, pairs, model, b, box)
    for source in sources:
        box.by_source[source, 0] = 0
    degree, expected = 0.0, 0.0
    for line in range(ends + tail - head):
        if line < ends:
            weight = weight_of(links.weights, first + line)
            scale = weight / dot(
                b.sent, b.letters[head] + line * width, box.heard, line * width, width
            )
            degree += weight
        else:
            scale = -1
            expected += dot(b.m, b.rows[head + line - ends], box.heard, line * width, width)
        for i in range(np.uint64(box.lines[line]), np.uint64(box.lines[line + 1])):
            box.by_source[box.sources[i], 0] += scale * box.amounts[i]
    for g in range(0, len(pull), LANES):
        store(pull, g, expected)
    for source in sources:
        if box.by_source[source, 0]:
            _add(pull, box.by_source[source, 0], model.tables, source)
            box.by_source[source, 0] = 0
    indptr, totals, weights = pairs.reads
    for p in range(head, tail):
        for layer in range(len(pairs.cells)):
            cell, theta = pairs.cells[layer, p], pairs.theta[0, pairs.layer_sides[layer], p]
            for e in range(indptr[cell], indptr[cell + 1]):
                _add(pull, -theta * weights[e], model.fields, totals[e])
    return degree


@step
def _add(sums: Array, size: float, table: Array, row: int) -> None:
    for g in range(0, len(sums), LANES):
        store(sums, g, load(sums, g) + size * load(table, (row, g)))


@step
def _claim(prior: Array, degree: float, pull: Array) -> int:
    """Turn each pull into a guess at the roles that the node would play in that block.

    To first order that is α × pull / degree. Each role makes the next likelier, which multiplies
    it by a geometric series. Where that diverges, the block beats those that are listed. One
    stray tie can make it diverge too, so this counts the blocks with enough roles to first order.
    """
    strength, wanted = 0.0, 0
    for g in range(len(prior)):
        strength += prior[g]
    first = np.float32(1 / (strength + max(degree - 1, 0)))
    growth = np.float32(max(degree - 1, 0) / max(degree, 1) / (strength + degree))
    for g in range(len(prior)):
        size = max(pull[g], np.float32(1e-3))
        least = min(prior[g], np.float32(1)) + np.float32(1e-20)
        pull[g] = prior[g] * size * first / max(np.float32(1) - size * growth, least)
        wanted += prior[g] * size * first > ENOUGH_ROLES
    return wanted


@step
def _admit(listed: Array, k: int, claims: Array, held: Array) -> None:
    """Let the strongest claims take the places of the weakest. The first place is the rest's."""
    for i in range(len(listed)):
        held[i] = claims[listed[i]]
    for i in range(len(listed)):
        claims[listed[i]] = -1
    while True:
        weakest, best = 1, k
        for i in range(1, len(listed)):
            weakest = i if held[i] < held[weakest] else weakest
        most = max(held[weakest], np.float32(0))
        for g in range(k):
            if claims[g] > most:
                best, most = g, claims[g]
        if best == k:
            return
        listed[weakest], held[weakest], claims[best] = best, most, -1


@kernel
def relist(
    shares: Array, old: Array, new: Array, old_rows: Array, rows: Array, kept: Array, parts: Array
) -> None:
    """Move each node's run of `shares` from the `old` start to the `new`, which is no earlier.

    By row of the new lists, `kept` is 1 where the block stays. The other blocks join the rest,
    which is then dealt out in these `parts`.
    """
    for p in range(len(rows) - 2, -1, -1):
        row, width, before = rows[p], rows[p + 1] - rows[p], old_rows[p + 1] - old_rows[p]
        for i in range((new[p + 1] - new[p]) // width - 1, -1, -1):
            rest = fill(0)
            for v in range(before):
                rest += load(shares, old[p] + i * before + v) * (1.0 - load(kept, row + v))
            for v in range(width - 1, -1, -1):
                own = load(shares, old[p] + i * before + v) if v < before else fill(0)
                dealt = total(rest) * load(parts, row + v)
                store(shares, new[p] + i * width + v, own * load(kept, row + v) + dealt)
