"""What a node hears from its partners, at a cost that follows their lists and not k."""

from typing import Any

import numpy as np

from nx_mmsb._compute.jit import step
from nx_mmsb._compute.lanes import (
    AHEAD,
    LANES,
    Lanes,
    copy_numbers,
    fill,
    first,
    gather,
    load,
    maximum,
    prefetch,
    store,
    total,
)
from nx_mmsb._engines.pairs import Pairs
from nx_mmsb._engines.sparse.kernels.arrays import Beliefs, Inbox, Links, Model
from nx_mmsb._types import Array

#: 1 in the rest's place, in the first row.
REST = np.eye(1, LANES, dtype=np.float32)


@step
def weight_of(weights: Array, e: int) -> Any:
    return weights[np.uint64(e)] if len(weights) else np.float32(1)


@step
def width_of(b: Beliefs, p: int) -> int:
    """How many rows a node has."""
    return 1 if b.may_grow is None else b.rows[np.uint64(p + 1)] - b.rows[np.uint64(p)]


@step
def amounts(shares: Array, start: int, rests: Array, row: int, v: int) -> Lanes:
    """Row v of the amounts for the shares from row `start` on, whose node begins at `row`."""
    return load(shares, start + v) + first(load(shares, start)) * load(rests, row + v)


@step
def collect(
    head: int, tail: int, k: int, links: Links, pairs: Pairs, b: Beliefs, box: Inbox
) -> slice:
    """Fill in the inbox's lines for the nodes from `head` to `tail`. Says where their sources are.

    A line is a sum of amounts, each of one source: a partner's message, or the memberships of the
    partners that the totals count wrongly.
    """
    line, entry, sides, used = 0, box.lines[0], pairs.theta.shape[1], min(k + 1, LANES)
    for p in range(head, tail):
        for kind in range(links.kinds):
            run = p * links.kinds + kind
            for e in range(links.indptr[run], links.indptr[run + 1]):
                if e + 6 * AHEAD < len(links.partners):  # Where a message is, and then the message.
                    prefetch(b.rows, links.partners[e + 6 * AHEAD])
                    prefetch(b.letters, links.partners[e + 6 * AHEAD])
                    row, letter, _ = _message(links, b, e + 3 * AHEAD)
                    prefetch(b.blocks, row)
                    prefetch(b.rests, row)
                    prefetch(b.sent, letter)
                row, letter, width = _message(links, b, e)
                for v in range(width):
                    store(box.amounts, entry, amounts(b.sent, letter, b.rests, row, v))
                    copy_numbers(box.sources, entry, b.blocks, row + v, kind * (k + 1))
                    entry += used
                line += 1
                box.lines[line] = entry
    indptr, partners, weights = pairs.corrections
    for p in range(head, tail):
        for side in range(sides):
            for e in range(indptr[p * sides + side], indptr[p * sides + side + 1]):
                q, row = partners[e], b.rows[partners[e]]
                size = weights[e] * pairs.theta[0, side, p] * pairs.theta[1, side, q]
                for v in range(width_of(b, q)):
                    store(box.amounts, entry, size * amounts(b.m, row, b.rests, row, v))
                    copy_numbers(box.sources, entry, b.blocks, row + v, side * (k + 1))
                    entry += used
        line += 1
        box.lines[line] = entry
    # Some come twice, so it can be quicker to take every source that there is.
    every = box.lines[0]
    return slice(every, entry) if entry < 2 * every else slice(0, every)


@step
def _message(links: Links, b: Beliefs, e: int) -> tuple[int, int, int]:
    """The partner's first row, that of its message, and how many rows each has."""
    q = links.partners[np.uint64(e)]
    width = width_of(b, q)
    return b.rows[q], b.letters[q] + links.twins[np.uint64(e)] * width, width


@step
def hear(
    head: int,
    tail: int,
    ends: int,
    sources: Array,
    pairs: Pairs,
    model: Model,
    b: Beliefs,
    box: Inbox,
) -> None:
    """Fill in `heard` for each end, and then each node's exposure."""
    row, width, lines = b.rows[head], width_of(b, head), ends + tail - head
    indptr, totals, weights = pairs.reads
    for v in range(width):
        for source in sources:
            store(box.by_source, source, gather(model.tables, source, b.blocks, row + v))
        for line in range(lines):
            heard = fill(0)
            for i in range(np.uint64(box.lines[line]), np.uint64(box.lines[line + 1])):
                heard += box.amounts[i] * load(box.by_source, box.sources[i])
            store(box.heard, line * width + v, heard)
        for p in range(head, tail):
            place = (ends + p - head) * width + v
            exposure = load(box.heard, place)
            for layer in range(len(pairs.cells)):
                cell, theta = pairs.cells[layer, p], pairs.theta[0, pairs.layer_sides[layer], p]
                for e in range(indptr[cell], indptr[cell + 1]):
                    field = gather(model.fields, totals[e], b.blocks, row + v)
                    exposure += theta * weights[e] * field
            store(box.heard, place, exposure)
    if model.k < LANES:  # There is no rest.
        return
    for line in range(lines):  # From the average of all blocks to that of the rest.
        change = fill(0)
        for v in range(width):
            change += load(b.rests, row + v) * load(box.heard, line * width + v)
        store(
            box.heard, line * width, load(box.heard, line * width) + total(change) * load(REST, 0)
        )


@step
def dot(left: Array, i: int, right: Array, j: int, width: int) -> float:
    """Of the rows from left[i] and from right[j] on. A likelihood, so never quite 0."""
    products = fill(0)
    for v in range(width):
        products += load(left, i + v) * load(right, j + v)
    return total(maximum(products, 0)) + np.float32(1e-30)
