"""The arrays that the finish's kernels work on.

A node lists some of the k blocks, in one or more *rows* of eight places. Its first place stands for
all the other blocks together, the *rest*. In a list or a table that is block k, the average of all
blocks under the prior. A place that is not in use has block k too, and a prior of 0.
"""

from typing import NamedTuple

from nx_mmsb._types import Array


class Links(NamedTuple):
    """The ends of all links, by node and then by kind, as a CSR matrix has them.

    A link is a pair that is visited. A *kind* is one side's ties, its absent ties, or its pairs of
    one value. A weight below 1 is a fraction of a link, and one above 1 is so many copies.
    """

    kinds: int
    indptr: Array  # By node × kinds + kind.
    partners: Array
    twins: Array  # The link's place among the partner's ends.
    weights: Array  # Empty if all are 1.


class Beliefs(NamedTuple):
    """Each node's list, with its membership and its messages in the list's order."""

    rows: Array  # (n + 1,): each node's first row.
    letters: Array  # (n + 1,): the first row in `sent` of the message from its first end.
    blocks: Array  # (rows, 8)
    #: (rows, 8): adding this, times the rest's share, turns shares into *amounts*. Those give the
    #: rest to block k, less what that would give the listed blocks, so some are negative.
    rests: Array
    prior: Array  # (rows, 8)
    m: Array  # (rows, 8)
    sent: Array  # A message is the node's membership as it would be without that link.
    centres: Array  # (rows, 8): where each share's posterior has its bump, in logit t.
    mixing: Array  # (rows, 8): E t (1 − t) for each share t.
    #: None if one row holds all k blocks. The kernels are then compiled without loops over rows.
    may_grow: bool | None


class Model(NamedTuple):
    k: int
    #: A link's likelihood. The row kind × (k + 1) + h is a *source*: a partner in block h, by that
    #: kind of link. The column is the node's own block.
    tables: Array
    fields: Array  # By total of `Pairs`, the ties that a node would expect in each block.
    #: Over time, a node has a row of the network in each period. These are the first of each.
    heads: Array


class Inbox(NamedTuple):
    """Room for what one node is told, and what it makes of that.

    It has a *line* for each of its ends, and then one for the corrections to its exposure.
    """

    lines: Array  # Where each line's entries begin.
    sources: Array  # By entry. Before the first line come all the sources that there are.
    amounts: Array  # By entry.
    by_source: Array  # (sources, 8)
    heard: Array  # By line and row: its likelihood, were the node wholly in each block.
    ratios: Array  # Likewise. It ends up as the new messages, and then the new membership.
    points: Array  # The quadrature's.


class Outbox(NamedTuple):
    """Where a run of nodes leaves its results."""

    first_row: int
    first_letter: int
    m: Array  # From that row on.
    sent: Array  # From that letter on.
    roles: Array  # By source and own block, Σ φ over the table.
    integrals: Array  # (rows, 8) or empty: log ∫ p(t) dt, over the likelihood at m.
    chances: Array  # By end, or empty: the link's likelihood, given all the others.
