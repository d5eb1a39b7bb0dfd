"""Merging blocks, cheapest first, by the tables of expected ties and pairs between them.

At its best rate, a cell with t ties in p pairs has the Poisson log-likelihood t log(t / p), less
terms that no merge changes. A merge loses what pooling its cells takes from that sum. That looks at
whole rows and columns of B, so it serves any pattern, and not only communities.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr

from nx_mmsb._model.batches import batches
from nx_mmsb._model.data.modes import Mode, Shape, cropped, joined, sizes, squared, stacked
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._types import TINY, Array

#: A level of a descent loses the blocks that are useless, within these shares of all.
FEWEST_MERGED, MOST_MERGED = 0.15, 0.5


class Merge(NamedTuple):
    kept: int
    lost: int
    loss: float


def merges(tables: Sequence[Array], is_square: bool, members: Array) -> Iterator[Merge]:
    """Down to one block. The blocks keep their first numbers.

    Each table is (2, k, columns): one side's ties and pairs, with these blocks as the rows. If it
    `is_square`, they are its columns too. Given how many `members` each has, a merge is credited
    with no longer having to say which of the two a node is in.
    """
    stack = np.array([x / [[[1]], [[max(x[1].mean(), TINY)]]] for x in tables], np.float32)
    stack[:, 1] += np.float32(1e-12)
    k = stack.shape[2]
    losses, members = np.zeros((k, k)), members.astype(float)
    for columns in batches(stack.shape[3], 8 * k * k):
        _add_columns(losses, stack[..., columns], 1)
    corners = _corner_losses(stack, np.arange(k)[:, None], is_square)
    losses += corners - _label_costs(members[:, None], members)
    np.fill_diagonal(losses, np.inf)
    is_lost = np.zeros(k, bool)
    for _ in range(k - 1):
        g, h = sorted(divmod(int(losses.argmin()), k))
        yield Merge(g, h, float(losses[g, h]))
        is_lost[h] = True
        if is_square:  # Every other pair of rows now has another column.
            _add_columns(losses, stack[..., [g, h]], -1)
            stack[..., g] += stack[..., h]
            stack[:, 0, :, h] = 0
            _add_columns(losses, stack[..., [g]], 1)
        stack[:, :, g] += stack[:, :, h]
        stack[:, 0, h] = 0
        members[g] += members[h]
        left = np.flatnonzero(~is_lost)
        row = np.full(k, np.inf)
        row[left] = _pooling(stack[:, :, [g]], stack[:, :, left]).sum(axis=(0, 2))
        row += _corner_losses(stack, g, is_square)
        losses[g] = losses[:, g] = row - _label_costs(members[g], members)
        losses[h] = losses[:, h] = np.inf
        np.fill_diagonal(losses, np.inf)


def merges_of(network: Network, fit: Estimate, mode: int = 0) -> Iterator[Merge]:
    """The merges of one mode's blocks in a fit, with each node in its top block.

    The fit's own table of roles would not do. Where the rates between blocks are alike, it explains
    a tie between two of them by a mixed node, and no longer shows which blocks are neighbours.
    """
    own, m, tables = fit.modes[mode], fit.memberships, []
    members = sparse.csr_array((np.ones(len(m)), m.argmax(axis=1), np.arange(len(m) + 1)), m.shape)
    for j, relation in enumerate(network.relations):
        senders, receivers = (members * x[:, None] for x in fit.node_factors[j] * relation.factors)
        pairs = np.outer(senders.sum(axis=0), receivers.sum(axis=0))
        pairs -= (senders.T @ receivers).toarray()
        sides = [side for side in [False, True][: 1 + relation.directed] if own.acts_on(side)]
        for counts in relation.as_counts():
            ties = (members.T @ counts.adjacency() @ members).toarray()
            table = cropped(np.array([ties, np.maximum(pairs, 0)]), fit.shape)
            tables += [table.swapaxes(1, 1 + side) for side in sides]
    return merges(tables, own.index is None, own.of(m).sum(axis=0))


def coarser(network: Network, level: Estimate, shape: Shape | None = None) -> Estimate:
    """Where the next level of a descent begins, which may have exactly this `shape`."""
    joins = []
    for i, mode in enumerate(level.modes):
        fewest, most = (max(int(x * mode.k), 1) for x in (FEWEST_MERGED, MOST_MERGED))
        if shape is not None:
            fewest = most = mode.k - sizes(shape)[i]
        order = merges_of(network, level, i)
        chosen = list(islice(order, fewest))
        chosen += takewhile(lambda merge: not merge.loss > 0, islice(order, most - fewest))
        joins.append(joining(mode.k, chosen))
    return merged(network, level, joins)


def summed(X: Array, old: list[Mode], joins: Sequence[Array]) -> Array:
    """An n×k array, with each mode's columns joined by its matrix."""
    return joined(old, [mode.of(X) @ J for mode, J in zip(old, joins, strict=True)])


def merged(network: Network, fit: Estimate, joins: Sequence[Array]) -> Estimate:
    """The fit with each mode's blocks joined by its matrix. It has had no sweeps.

    Shares and α add up, because merging blocks keeps a Dirichlet a Dirichlet. A rate is the
    expected ties of its cells over their expected pairs.
    """
    factors = fit.node_factors * network.for_each_part([x.factors for x in network.relations])
    senders, receivers = (factors @ fit.memberships + 1e-12).swapaxes(0, 1)
    pairs = senders[:, :, None] * receivers[:, None]
    ties, pairs = joins[0].T @ cropped(np.array([fit.rates * pairs, pairs]), fit.shape) @ joins[-1]
    alphas = [mode.entries(fit.alpha) for mode in fit.modes]
    effects = fit.effects
    if effects is not None and network.covariates is not None:
        # To first order, the effect on a sum of shares is the mean of theirs, weighted by α.
        beta = np.zeros((len(effects.beta), max(J.shape[1] for J in joins)))
        for mode, alpha, J in zip(fit.modes, alphas, joins, strict=True):
            columns = network.covariates.columns_of(mode)
            means = effects.beta[columns, : len(J)] * alpha @ J / (alpha @ J)
            beta[columns, : J.shape[1]] = means - means.mean(axis=1, keepdims=True)
        effects = replace(effects, beta=beta)
    return replace(
        fit.restarted(),
        gamma=summed(fit.gamma, fit.modes, joins),
        alpha=stacked([alpha @ J for alpha, J in zip(alphas, joins, strict=True)]),
        rates=squared(ties / pairs),
        node_alpha=None if fit.node_alpha is None else summed(fit.node_alpha, fit.modes, joins),
        effects=effects,
    )


def joining(k: int, chosen: Sequence[Merge]) -> Array:
    """The matrix of 0s and 1s that takes shares in k blocks to those that are left."""
    joins = np.eye(k, dtype=np.float32)
    for kept, lost, _ in chosen:
        joins[:, kept] += joins[:, lost]
    return np.delete(joins, [merge.lost for merge in chosen], axis=1)


def _fit(ties: Array, pairs: Array) -> Array:
    return ties * np.log(ties / pairs + np.float32(TINY))


def _pooling(cells: Array, others: Array) -> Array:
    """By table, what it loses to give two cells one rate."""
    (t, p), (u, q) = cells.swapaxes(0, 1), others.swapaxes(0, 1)
    return _fit(t, p) + _fit(u, q) - _fit(t + u, p + q)


def _add_columns(losses: Array, columns: Array, sign: int) -> None:
    """Their part in the loss of every two rows. Two cells without ties lose nothing."""
    tied = np.flatnonzero(columns[:, 0].any(axis=(0, 2)))
    cells = np.ascontiguousarray(columns.swapaxes(2, 3))
    part = _pooling(cells.take(tied, axis=3)[..., None], cells[..., None, :])
    part = sign * part.sum(axis=(0, 1))
    part[:, tied] /= 2
    losses[tied] += part
    losses[:, tied] += part.T


def _corner_losses(stack: Array, g: Array | int, is_square: bool) -> Array | float:
    """The 2×2 corner of g and h becomes one cell. Each side pooled it by rows, and has half."""
    if not is_square:
        return 0.0
    g, h = np.broadcast_arrays(g, np.arange(stack.shape[2]))
    gg, gh, hg, hh = (stack[:, :, x, y] for x in (g, h) for y in (g, h))
    return (_pooling(gg + hg, gh + hh) - _pooling(gg, hg) - _pooling(gh, hh)).sum(axis=0) / 2


def _label_costs(size: Array, others: Array) -> Array:
    return entr(size) + entr(others) - entr(size + others)
