"""What some nodes hear, when every node has a short list of blocks and one share for all the rest.

The last column of a membership or a message is that rest. In a table of rates it is block k, the
average of all blocks under the prior.
"""

from typing import Any, NamedTuple

import numpy as np

from nx_mmsb._compute.elementary import log
from nx_mmsb._compute.jit import AHEAD, inlined, kernel, prefetch
from nx_mmsb._types import Array

U = np.uint32  # Unsigned indices need no check of sign.
#: A smaller share of a message has no vote, and sounds alike to all blocks but the one that it
#: offers. A smaller chance of a pair of roles is not counted.
SMALL, NEGLIGIBLE = 0.02, 1e-4
#: A block that joins a list begins with this share. It needs this many more votes than the last.
FIRST_SHARE, MARGIN = 1e-4, 0.25
#: Taking the listed blocks out of an average leaves at least this share of it.
LEAST_REST = 1e-4


class Ends(NamedTuple):
    """The two ends of every tie, by node, as a CSR matrix has them."""

    indptr: Array
    partners: Array
    twins: Array  # Where the tie's other end is.
    sides: Array
    weights: Array


class Beliefs(NamedTuple):
    blocks: Array  # (nodes, width)
    m: Array  # (nodes, width)
    sent: Array  # (ends, width)


class Model(NamedTuple):
    tables: Array  # (sides, k + 1, k + 1): the rates, with a node's own block as the column.
    offers: Array  # (sides, k): the block that best explains a tie to each.
    peaks: Array  # (sides, k, 3): a block's rate with that one, with all, and with all others.
    fields: Array  # (sides, k + 1): the ties that a member of each block expects, if its θ is 1.
    theta: Array  # (2, sides, n): a node's θ on each side, and its θ as a partner there.
    alpha: Array
    columns: tuple[int, ...]  # Its length is the width, which is so known when the loops compile.
    counted: Array  # By side, the relation whose roles are counted there, or −1.


@kernel
def revise(
    first: int, ends: Ends, everyone: Beliefs, model: Model, own: Beliefs, told: Beliefs
) -> None:
    """Let their partners vote on the lists of the nodes from `first` on, whose copies are in `own`.

    For each of their ends, `told` gets the partner's list and message.
    """
    (indptr, partners, twins, sides, weights), (all_blocks, _, all_sent) = ends, everyone
    (blocks, m, sent), (their_blocks, _, theirs) = own, told
    offset, last, offers = indptr[first], len(model.columns) - 1, model.offers
    for e in range(len(theirs)):
        later = min(offset + e + AHEAD, len(twins) - 1)
        prefetch(all_sent, twins[later])
        prefetch(all_blocks, partners[later])
        twin, q = twins[offset + e], partners[offset + e]
        for i in range(last + 1):
            theirs[e, i], their_blocks[e, i] = all_sent[twin, i], all_blocks[q, i]

    votes, seen = np.zeros(offers.shape[1]), np.empty(offers.shape[1], np.int64)
    for row in range(len(m)):
        start, stop = indptr[first + row] - offset, indptr[first + row + 1] - offset
        count, degree = 0, 0.0
        for e in range(start, stop):
            degree += weights[offset + e]
            for i in range(last):
                if theirs[e, i] > SMALL:
                    g = offers[sides[offset + e], their_blocks[e, i]]
                    if votes[g] == 0:
                        seen[count] = g
                        count += 1
                    votes[g] += weights[offset + e] * theirs[e, i]
        slot, least = 0, 1e300
        for j in range(last):
            support = votes[blocks[row, j]] + degree * m[row, j]
            if support < least:
                slot, least = j, support
            votes[blocks[row, j]] = 0
        best, most = -1, least + MARGIN
        for i in range(count):
            offered = seen[i]
            if votes[offered] > most:
                best, most = offered, votes[offered]
            votes[offered] = 0
        if best >= 0:
            blocks[row, slot] = best
            m[row, last] += m[row, slot]
            m[row, slot] = FIRST_SHARE
            for e in range(start, stop):
                sent[e, last] += sent[e, slot]
                sent[e, slot] = FIRST_SHARE


@inlined
def _without_the_listed(
    values: Array, row: int, prior: Array, node: int, total: float, last: Any
) -> None:
    """Turn the last of `values` from an average over all the blocks into one over the rest."""
    whole = rest = total * values[row, last]
    for j in range(last):
        rest -= prior[node, j] * values[row, j]
    values[row, last] = max(rest, LEAST_REST * whole) / prior[node, last]


@kernel
def expose(first: int, model: Model, own: Beliefs, prior: Array, exposure: Array) -> None:
    """Fill in the nodes' priors and exposures, as `update_nodes` takes them."""
    (tables, _, _, fields, theta, alpha, columns, _), (blocks, m, _) = model, own
    width, total = len(columns), alpha.sum()
    for row in range(len(m)):
        rest = total
        for j in range(width - 1):
            prior[row, j] = max(alpha[blocks[row, j]], 1e-8)
            rest -= prior[row, j]
        prior[row, -1] = max(rest, LEAST_REST * total)
        for j in range(width):
            exposure[row, j] = 0
        for side in range(len(fields)):
            acts = theta[0, side, first + row]
            for j in range(width):
                exposure[row, j] += acts * fields[side, blocks[row, j]]
            for i in range(width):  # A node is not its own partner.
                itself = acts * theta[1, side, first + row] * m[row, i]
                for j in range(width if m[row, i] > SMALL else 0):
                    exposure[row, j] -= itself * tables[side, blocks[row, i], blocks[row, j]]
        _without_the_listed(exposure, row, prior, row, total, width - 1)


@kernel
def listen(
    first: int,
    ends: Ends,
    model: Model,
    own: Beliefs,
    told: Beliefs,
    prior: Array,
    heard: Array,
    roles: Array,
) -> float:
    """Fill in what the nodes' ends hear, and add the ties' Σ φ_gh to `roles`.

    Returns Σ log p(tie | all other ties) over the ends.
    """
    (indptr, _, _, sides, weights) = ends
    (tables, offers, peaks, _, _, alpha, columns, counted) = model
    (blocks, m, sent), (their_blocks, _, theirs) = own, told
    offset, width, k, total, logs = indptr[first], U(len(columns)), U(len(alpha)), alpha.sum(), 0.0
    last, slots = U(width - U(1)), np.full(k, -1)  # Where each block is in the node's list.
    for row in range(U(len(m))):
        for j in range(last):
            slots[U(blocks[row, j])] = j
        for e in range(U(indptr[first + row] - offset), U(indptr[first + row + 1] - offset)):
            side, weight, chance = sides[offset + e], weights[offset + e], np.float32(1e-30)
            for j in range(width):
                heard[e, j] = theirs[e, last] * tables[side, k, U(blocks[row, j])]
            murmur = np.float32(0)
            for i in range(last):
                share, h = theirs[e, i], U(their_blocks[e, i])
                if share > SMALL:
                    for j in range(width):
                        heard[e, j] += share * tables[side, h, U(blocks[row, j])]
                else:
                    floor, slot = peaks[side, h, 2], slots[offers[side, h]]
                    murmur += share * floor
                    heard[e, last] += share * (peaks[side, h, 1] - floor)
                    if slot >= 0:
                        heard[e, U(slot)] += share * (peaks[side, h, 0] - floor)
            for j in range(width):
                heard[e, j] += murmur
                chance += sent[e, j] * heard[e, j]
            logs += weight * log(chance)
            for j in range(width if counted[side] >= 0 else U(0)):
                scale, g = sent[e, j] / chance, U(blocks[row, j])
                for i in range(width if scale * heard[e, j] > NEGLIGIBLE else U(0)):
                    share, h = theirs[e, i], U(their_blocks[e, i])
                    if share > SMALL or i == last:
                        rate = tables[side, h, g]
                    else:
                        rate = peaks[side, h, 1 if j == last else 0 if offers[side, h] == g else 2]
                    if scale * share * rate > NEGLIGIBLE:
                        roles[counted[side], g, h] += weight * scale * share * rate
            _without_the_listed(heard, e, prior, row, total, last)
        for j in range(last):
            slots[U(blocks[row, j])] = -1
    return logs


@kernel
def add_up(blocks: Array, m: Array, weights: Array, totals: Array) -> None:
    """Add Σ_p weights[i, p] m_p to totals[i], by block."""
    for i in range(len(weights)):
        for p in range(len(m)):
            for j in range(m.shape[1]):
                totals[i, blocks[p, j]] += weights[i, p] * m[p, j]


@kernel
def add_up_squares(blocks: Array, m: Array, weights: Array, totals: Array) -> None:
    """Add Σ_p weights[p] m_p m_p′ to `totals`, by pair of blocks."""
    for p in range(len(m)):
        for i in range(m.shape[1]):
            for j in range(m.shape[1] if m[p, i] > FIRST_SHARE else 0):
                totals[blocks[p, i], blocks[p, j]] += weights[p] * m[p, i] * m[p, j]


@kernel
def place_ends(
    side: int,
    indptr: Array,
    indices: Array,
    data: Array,
    starts: Array,
    opposite: Array,
    ends: Ends,
) -> None:
    """Copy in one side's ties. `opposite` has where each node's next end on the other side is."""
    _, partners, twins, sides, weights = ends
    for p in range(len(starts)):
        for i in range(indptr[p], indptr[p + 1]):
            e, q = starts[p] + i - indptr[p], indices[i]
            partners[e], twins[e], sides[e], weights[e] = q, opposite[q], side, data[i]
            opposite[q] += 1
