"""The posterior of a node's shares in all its periods, and its new messages.

Each share is a Markov chain on a fixed grid: it stays where it is, or is drawn afresh from its Beta
prior. In each period the likelihood is that of `shares`, and the forward–backward algorithm joins
the periods. The columns c run over the periods and, within each, over the blocks.
"""

import numpy as np

from nx_mmsb._compute.elementary import exp, log
from nx_mmsb._compute.jit import inlined, kernel
from nx_mmsb._engines.sparse.kernels.shares import (
    ONE,
    VECTOR,
    ZERO,
    F,
    add_log_likelihood,
    gather_links,
    gather_terms,
    leave_out,
    moments,
    send,
)
from nx_mmsb._types import Array

#: The grid's cells are equally wide in arcsin √t, where they hold as much information anywhere.
POINTS = 24
EDGES = np.sin(np.linspace(0, np.pi / 2, POINTS + 1)) ** 2
MIDDLES = (np.sin((np.arange(POINTS) + 0.5) * np.pi / 2 / POINTS) ** 2).astype(F)
#: The log of each inner cell's width in logit t.
LOG_WIDTHS = np.pad(np.log(np.diff(np.log(EDGES[1:-1] / (1 - EDGES[1:-1])))), 1).astype(F)
FIRST_EDGE = F(EDGES[1])
TINY = 1e-30


@inlined
def lay_grid(terms: Array, t: Array, rest: Array) -> Array:
    """Fill in each point's t and 1 − t. Returns the log of its mass under the prior."""
    logs = np.empty(t.shape, F)
    for j in range(POINTS):
        x, y = MIDDLES[j], MIDDLES[POINTS - 1 - j]
        for c in range(t.shape[1]):
            t[j, c], rest[j, c] = x, y
            logs[j, c] = terms[0, c] * log(x) + terms[1, c] * log(y) + LOG_WIDTHS[j]
    for end in range(2):  # The outer cells hold the spikes, as in `lay_points`.
        j, near, far = (POINTS - 1, rest, t) if end else (0, t, rest)
        for c in range(t.shape[1]):
            a = terms[end, c]
            near[j, c] = FIRST_EDGE * a / (a + ONE)
            far[j, c] = ONE - near[j, c]
            logs[j, c] = a * log(FIRST_EDGE) - log(a) + terms[1 - end, c] * log(far[j, c])
    return logs


@inlined
def normalised(logs: Array, c: int, out: Array) -> None:
    top, total = logs[0, c], 0.0
    for j in range(POINTS):
        top = max(top, logs[j, c])
    for j in range(POINTS):
        out[j] = max(exp(logs[j, c] - top), TINY)
        total += out[j]
    for j in range(POINTS):
        out[j] /= total


@inlined
def join_periods(
    g: int, k: int, keeps: Array, fresh: Array, likelihood: Array, work: Array, gains: Array
) -> None:
    """Replace the log prior of share g, in `fresh`, by that given the node's other periods."""
    count, (prior, seen, ahead) = len(keeps), (work[0], work[1], work[2])
    for i in range(count):  # ahead[i] is the share's distribution, given the periods before i.
        normalised(fresh, i * k + g, prior[i])
        normalised(likelihood, i * k + g, seen[i])
        before, total = max(i - 1, 0), TINY**4
        for j in range(POINTS if i else 0):
            total += ahead[before, j] * seen[before, j]
        for j in range(POINTS):
            kept = keeps[i] * ahead[before, j] * seen[before, j] / total if i else 0.0
            ahead[i, j] = kept + (1 - keeps[i]) * prior[i, j]
    later = work[3, 0]  # The likelihood of the periods after i.
    for j in range(POINTS):
        later[j] = 1
    for i in range(count - 1, -1, -1):
        before, if_fresh, if_kept, total, top = max(i - 1, 0), TINY**4, 0.0, TINY**4, 0.0
        for j in range(POINTS):
            fresh[j, i * k + g] = np.log(ahead[i, j] * later[j] + TINY**4)
            later[j] *= seen[i, j]
            if_fresh += prior[i, j] * later[j]
            if_kept += ahead[before, j] * seen[before, j] * later[j]
            total += ahead[before, j] * seen[before, j]
        gains[i, g] = min(max(if_kept / total / if_fresh, 1e-6), 1e6)
        for j in range(POINTS):
            later[j] = keeps[i] * later[j] + (1 - keeps[i]) * if_fresh
            top = max(top, later[j])
        for j in range(POINTS):
            later[j] /= top


@kernel
def update_histories(
    starts: Array,
    links: tuple[Array, Array, Array],
    heard: Array,
    sent: Array,
    prior: Array,
    exposure: Array,
    step: float,
    posterior: tuple[Array, Array, Array, Array],
    history: tuple[Array, Array],
) -> None:
    """`update_nodes`, where the rows from each of `starts` to the next are one node's periods.

    `history` has each row's chance of keeping the π of the row before, and room for what
    `StickyPrior` calls `found`.
    """
    (m, _, mixing, _), (keeps, found), k = posterior, history, exposure.shape[1]
    for node in range(len(starts) - 1):
        first, stop = starts[node], starts[node + 1]
        rows, size = np.arange(first, stop), -(-(stop - first) * k // VECTOR) * VECTOR
        ratios, weights, weighted = gather_links(rows, links, heard, sent, m, size)
        terms = gather_terms(rows, prior, exposure, m, size)
        t, rest = np.empty((POINTS, size), F), np.empty((POINTS, size), F)
        mass, likelihood = lay_grid(terms, t, rest), np.full((POINTS, size), ZERO, F)
        add_log_likelihood(ratios, weights, weighted, terms[2], t, rest, likelihood)
        work = np.empty((4, len(rows), POINTS))
        for g in range(k):
            join_periods(g, k, keeps[first:stop], mass, likelihood, work, found[0, first:stop])
        for j in range(POINTS):
            for c in range(size):
                likelihood[j, c] += mass[j, c]
        others, whole = moments(t, rest, mass), moments(t, rest, likelihood)
        if len(sent):
            leave_out(ratios, t, rest, likelihood)
        for c in range(len(rows) * k):
            p, g = first + c // k, c % k
            found[1, p, g], found[2, p, g], mixing[p, g] = others[0, c], others[1, c], whole[1, c]
        send(rows, links, whole, ratios, step, m, sent)
