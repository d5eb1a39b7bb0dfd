"""The posterior of each of a node's shares, by quadrature, and the node's new messages.

Write t for the node's share in block g, the other shares keeping their proportions. Then

    p(t) ∝ t^(a − 1) (1 − t)^(b − 1) · exp(−slope · t) · Π_links (1 − t + t · ratio)^weight,

the product of its Beta prior, its pairs without a tie, and its links. A link's `ratio` says how
much better block g explains it than the node's other blocks do. With a small α this density
has spikes at 0 and 1 beside a bump, and no formula for its mean is good for all three. So a few
points cover the bump, and one point stands for each spike.

The shares of a few nodes are integrated side by side, as the columns c of arrays with a row for
each link i or point j. That makes the innermost loops long enough for vector instructions.
"""

import numpy as np

from nx_mmsb._compute.elementary import exp, log
from nx_mmsb._compute.jit import AHEAD, inlined, kernel, prefetch
from nx_mmsb._types import Array

F = np.float32
ZERO, HALF, ONE = F(0), F(0.5), F(1)
#: The points of the quadrature, the two spikes included.
POINTS = 8
#: Between the bump's points, in standard deviations of logit t.
SPACING = F(1.1)
#: Ratios stay within this factor of 1, so that float32 holds a product of four.
WIDEST_RATIO = 1e9
#: The search for a bump: its longest step in logit t, and the most steps.
LONGEST_STEP, MOST_STEPS = F(1.5), 30
#: A batch has about this many columns, and a multiple of the widest vector's length.
COLUMNS, VECTOR = 128, 16


@inlined
def expit(logit: np.float32) -> tuple[np.float32, np.float32]:
    """t and 1 − t, each to full precision."""
    odds = exp(logit)
    rest = ONE / (ONE + odds)
    return odds * rest, rest


@inlined
def find_bumps(ratios: Array, weights: Array, terms: Array, centre: Array) -> Array:
    """Move `centre` to the mode of t (1 − t) p(t) in logit t, by Newton's method.

    The factor t (1 − t) flattens the spikes, and leaves one mode. Returns the curvature there.
    `terms` has the rows a, b and slope.
    """
    links, columns = ratios.shape
    work = np.empty((4, columns), F)
    t, rest, score, curvature = work[0], work[1], work[2], work[3]
    for _ in range(MOST_STEPS):
        for c in range(columns):
            t[c], rest[c] = expit(centre[c])
        for c in range(columns):
            up, down = (terms[0, c] + ONE) * rest[c], (terms[1, c] + ONE) * t[c]
            score[c] = up - down - terms[2, c] * t[c] * rest[c]
            curvature[c] = up * rest[c] + down * t[c]
        for i in range(links):
            for c in range(columns):
                pull = t[c] * rest[c] * (ratios[i, c] - ONE) / (rest[c] + t[c] * ratios[i, c])
                score[c] += weights[i, c] * pull
                curvature[c] += weights[i, c] * pull * pull
        for c in range(columns):
            centre[c] += min(max(score[c] / curvature[c], -LONGEST_STEP), LONGEST_STEP)
        distant = False  # Whether any mode was over a standard deviation away.
        for c in range(columns):
            distant |= score[c] * score[c] > curvature[c]
        if not distant:
            break
    return curvature


@inlined
def lay_points(centre: Array, curvature: Array, terms: Array, t: Array, rest: Array) -> Array:
    """Fill in each point's t and 1 − t. Returns the log of its mass under t^(a−1) (1−t)^(b−1)."""
    columns, last = len(centre), POINTS - 1
    logs = np.empty((POINTS, columns), F)
    for j in range(POINTS):
        # The spikes begin at the outer edges of the bump's cells.
        offset = F(min(max(j, 0.5), last - 0.5) - last / 2)
        for c in range(columns):
            spacing = SPACING / np.sqrt(curvature[c])
            x, y = expit(centre[c] + offset * spacing)
            t[j, c], rest[j, c] = x, y
            logs[j, c] = terms[0, c] * log(x) + terms[1, c] * log(y) + log(spacing)
    # Below an edge t near 0 lies the mass t^a / a, whose mean is t a / (a + 1). Likewise near 1.
    for end in range(2):
        j, near, far = (last, rest, t) if end else (0, t, rest)
        for c in range(columns):
            a, edge = terms[end, c], near[j, c]
            logs[j, c] -= log(a * SPACING / np.sqrt(curvature[c]))
            near[j, c], far[j, c] = edge * a / (a + ONE), far[j, c] + edge / (a + ONE)
    return logs


@inlined
def add_log_likelihood(
    ratios: Array, weights: Array, weighted: bool, slope: Array, t: Array, rest: Array, logs: Array
) -> None:
    """Add the log-likelihood at each point to `logs`. Unless `weighted`, every weight is 1."""
    links, columns = ratios.shape
    for j in range(len(t)):
        for c in range(columns):
            logs[j, c] -= slope[c] * t[j, c]
        if weighted:
            for i in range(links):
                for c in range(columns):
                    logs[j, c] += weights[i, c] * log(rest[j, c] + t[j, c] * ratios[i, c])
            continue
        for i in range(0, links, 4):  # Four links share a logarithm.
            for c in range(columns):
                x, y = t[j, c], rest[j, c]
                first = (y + x * ratios[i, c]) * (y + x * ratios[i + 1, c])
                second = (y + x * ratios[i + 2, c]) * (y + x * ratios[i + 3, c])
                logs[j, c] += log(first * second)


@inlined
def moments(t: Array, rest: Array, logs: Array) -> Array:
    """Turn `logs` into masses. Returns the rows E t, E t (1 − t) and the log of the integral."""
    out = np.zeros((4, t.shape[1]), F)
    mean, mixing, top, total = out[0], out[1], out[2], out[3]
    for c in range(t.shape[1]):
        top[c] = logs[0, c]
    for j in range(1, len(t)):
        for c in range(t.shape[1]):
            top[c] = max(top[c], logs[j, c])
    for j in range(len(t)):
        for c in range(t.shape[1]):
            logs[j, c] = exp(logs[j, c] - top[c])
        for c in range(t.shape[1]):
            total[c] += logs[j, c]
            mean[c] += logs[j, c] * t[j, c]
            mixing[c] += logs[j, c] * t[j, c] * rest[j, c]
    for c in range(t.shape[1]):
        mean[c], mixing[c], top[c] = (
            mean[c] / total[c],
            mixing[c] / total[c],
            top[c] + log(total[c]),
        )
    return out


@inlined
def leave_out(ratios: Array, t: Array, rest: Array, mass: Array) -> None:
    """Replace each link's ratio by the mean of t when that link's factor is divided out."""
    sums = np.empty((2, t.shape[1]), F)
    for i in range(len(ratios)):
        for c in range(t.shape[1]):
            sums[0, c], sums[1, c] = ZERO, ZERO
        for j in range(len(t)):
            for c in range(t.shape[1]):
                share = mass[j, c] / (rest[j, c] + t[j, c] * ratios[i, c])
                sums[0, c] += share * t[j, c]
                sums[1, c] += share
        for c in range(t.shape[1]):
            ratios[i, c] = sums[0, c] / sums[1, c]


@inlined
def gather_links(
    nodes: Array, links: tuple[Array, Array, Array], heard: Array, sent: Array, m: Array, size: int
) -> tuple[Array, Array, bool]:
    """A batch's ratios and weights, and whether any weight is not 1. Spare ratios are 1."""
    indptr, ends, values = links
    k, most = m.shape[1], 0
    for p in nodes:
        most = max(most, indptr[p + 1] - indptr[p])
    ratios = np.empty((-(-most // 4) * 4, size), F)
    weights, weighted = np.empty(ratios.shape, F), False
    for i in range(len(ratios)):
        for c in range(size):
            ratios[i, c], weights[i, c] = ONE, ONE
    own = sent if len(sent) else m
    for place in range(len(nodes)):
        p, first = nodes[place], np.uint32(place * k)  # Unsigned indices need no check of sign.
        for i in range(indptr[p + 1] - indptr[p]):
            link = indptr[p] + i
            e, later = ends[link], ends[min(link + AHEAD, len(ends) - 1)]
            row = e if len(sent) else np.uint32(p)
            prefetch(heard, later)
            prefetch(own, later if len(sent) else row)
            total, rate = 0.0, 0.0  # In float64, a share of nearly 1 can be taken out again.
            for g in range(k):
                total += own[row, g]
                rate += np.float64(own[row, g]) * heard[e, g]
            for g in range(np.uint32(k)):
                by_others = max(F(rate - np.float64(own[row, g]) * heard[e, g]), F(1e-35))
                ratio = heard[e, g] * F(total - own[row, g]) / by_others
                ratios[i, first + g] = min(max(ratio, F(1 / WIDEST_RATIO)), F(WIDEST_RATIO))
            if values[link] != 1:
                weighted = True
                for g in range(np.uint32(k)):
                    weights[i, first + g] = values[link]
    return ratios, weights, weighted


@inlined
def move_toward(shares: Array, row: int, targets: Array, i: int, first: int, step: float) -> None:
    """Move a row of `shares` a `step` toward a run of targets[i], scaled to sum to 1."""
    k, start, total = np.uint32(shares.shape[1]), np.uint32(first), ZERO
    for g in range(k):
        total += targets[i, start + g]
    keep, scale = ONE - F(step), F(step) / total
    for g in range(k):
        shares[row, g] = keep * shares[row, g] + scale * targets[i, start + g]


@inlined
def gather_terms(nodes: Array, prior: Array, exposure: Array, m: Array, size: int) -> Array:
    """A batch's rows a, b and slope, and then each share as it stands, and the others' sum."""
    k, terms = m.shape[1], np.empty((5, size), F)
    for c in range(len(nodes) * k, size):  # A spare column has a flat prior and no data.
        terms[0, c], terms[1, c], terms[2, c], terms[3, c], terms[4, c] = ONE, ONE, ZERO, HALF, HALF
    for place in range(len(nodes)):
        p, row = nodes[place], min(nodes[place], len(prior) - 1)
        strength, whole, expected = 0.0, 0.0, 0.0
        for g in range(k):
            strength += prior[row, g]
            whole += m[p, g]
            expected += np.float64(m[p, g]) * exposure[p, g]
        for g in range(k):
            c, others = place * k + g, max(whole - m[p, g], 1e-12)
            terms[0, c], terms[1, c] = prior[row, g], max(strength - prior[row, g], 1e-12)
            terms[2, c] = (whole * exposure[p, g] - expected) / others
            terms[3, c], terms[4, c] = m[p, g], others
    return terms


@inlined
def send(
    nodes: Array,
    links: tuple[Array, Array, Array],
    means: Array,
    left_out: Array,
    step: float,
    m: Array,
    sent: Array,
) -> None:
    """Move a batch's memberships toward the first row of `means`, and likewise its messages."""
    (indptr, ends, values), k = links, m.shape[1]
    for place in range(len(nodes)):
        p, first = nodes[place], place * k
        move_toward(m, p, means, 0, first, step)
        for i in range(indptr[p + 1] - indptr[p] if len(sent) else 0):
            link = indptr[p] + i
            if values[link] < 1:  # Leaving out a fraction of a link has that share of the effect.
                for c in range(first, first + k):
                    left_out[i, c] = means[0, c] + values[link] * (left_out[i, c] - means[0, c])
            move_toward(sent, ends[link], left_out, i, first, step)


@inlined
def update_batch(
    nodes: Array,
    links: tuple[Array, Array, Array],
    heard: Array,
    sent: Array,
    prior: Array,
    exposure: Array,
    step: float,
    posterior: tuple[Array, Array, Array, Array],
) -> None:
    """`update_nodes` for a few nodes."""
    (m, centres, mixing, integrals), k = posterior, exposure.shape[1]
    size = -(-len(nodes) * k // VECTOR) * VECTOR
    ratios, weights, weighted = gather_links(nodes, links, heard, sent, m, size)
    terms, centre = gather_terms(nodes, prior, exposure, m, size), np.zeros(size, F)
    for place in range(len(nodes)):
        for g in range(k):
            centre[place * k + g] = centres[nodes[place], g]

    t, rest, now = np.empty((POINTS, size), F), np.empty((POINTS, size), F), np.zeros((1, size), F)
    mass = lay_points(centre, find_bumps(ratios, weights, terms, centre), terms, t, rest)
    add_log_likelihood(ratios, weights, weighted, terms[2], t, rest, mass)
    found = moments(t, rest, mass)
    if len(integrals):
        add_log_likelihood(ratios, weights, weighted, terms[2], terms[3:4], terms[4:], now)
    if len(sent):
        leave_out(ratios, t, rest, mass)

    for place in range(len(nodes)):
        p, first = nodes[place], place * k
        for g in range(k):
            centres[p, g], mixing[p, g] = centre[first + g], found[1, first + g]
        for g in range(k if len(integrals) else 0):
            integrals[p, g] = found[2, first + g] - now[0, first + g]
    send(nodes, links, found, ratios, step, m, sent)


@kernel
def update_nodes(
    nodes: Array,
    links: tuple[Array, Array, Array],
    heard: Array,
    sent: Array,
    prior: Array,
    exposure: Array,
    step: float,
    posterior: tuple[Array, Array, Array, Array],
) -> None:
    """Update the posteriors of `nodes`, and move their memberships and messages a `step`.

    The nodes come in order of falling degree. `links` is (indptr, ends, weights), a CSR matrix
    whose columns index `heard` and `sent`. heard[e, g] is the likelihood of a link, were this end
    wholly in block g. sent[e] is the node's membership without that link; if `sent` is empty, the
    membership itself stands in. `prior` has a row for each node, or one for all.

    `posterior` holds four (n, k) arrays: the memberships m; the bumps' centres; E t (1 − t); and,
    unless it is empty, the log of ∫ p(t) dt over the likelihood at m.
    """
    indptr, most, start = links[0], max(COLUMNS // exposure.shape[1], 1), 0
    while start < len(nodes):
        stop = min(start + most, len(nodes))
        enough = (indptr[nodes[start] + 1] - indptr[nodes[start]]) // 2  # Limits the padding.
        while indptr[nodes[stop - 1] + 1] - indptr[nodes[stop - 1]] < enough:
            stop -= 1
        update_batch(nodes[start:stop], links, heard, sent, prior, exposure, step, posterior)
        start = stop
