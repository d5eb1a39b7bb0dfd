"""The posterior of each of a node's shares, by quadrature, eight shares at a time.

Write t for the node's share in block g, the other shares keeping their proportions. Then

    p(t) ∝ t^(a − 1) (1 − t)^(b − 1) · exp(−slope · t) · Π_links (1 − t + t · ratio)^weight,

the product of its Beta prior, its pairs without a tie, and its links. A link's `ratio` says how
much better block g explains it than the node's other blocks do. With a small α this density
has spikes at 0 and 1 beside a bump, and no formula for its mean is good for all three. So a few
points cover the bump, and one point stands for each spike.
"""

from typing import NamedTuple

import numpy as np

from nx_mmsb._compute.jit import step
from nx_mmsb._compute.lanes import (
    Lanes,
    above,
    exp,
    fill,
    load,
    log,
    maximum,
    minimum,
    others,
    sqrt,
    store,
    total,
)
from nx_mmsb._engines.sparse.kernels.hearing import weight_of
from nx_mmsb._types import Array

#: The points of the quadrature, the two spikes included.
POINTS = 8
#: Between the bump's points, in standard deviations of logit t.
SPACING = 1.1
#: Each point's place, in those steps. The spikes begin at the outer edges of the bump's cells.
OFFSETS = np.clip(np.arange(POINTS), 0.5, POINTS - 1.5) - (POINTS - 1) / 2
#: Ratios stay within this factor of 1, so that float32 holds a product of four.
WIDEST_RATIO = 1e9
#: The search for a bump: its longest step in logit t, and the most steps.
LONGEST_STEP, MOST_STEPS = 1.5, 30
#: What `points` holds of each point: t, 1 − t, and its mass or the log of that.
T, REST, MASS = 0, 1, 2
#: Keeps a share, or a likelihood, from 0.
SMALL, TINY = 1e-12, 1e-24


class Likelihood(NamedTuple):
    """Of eight shares. Link i has the ratios[first + i × stride], and is the end `end` + i."""

    slope: Lanes
    links: int
    ratios: Array
    first: int
    stride: int
    weights: Array
    end: int


@step
def beta_prior(prior: Array, row: int, width: int, v: int) -> tuple[Lanes, Lanes]:
    """a and b. A place that is not in use gets a = 1, which does no harm."""
    a, elsewhere = load(prior, row + v), fill(0)
    for w in range(width):
        elsewhere += (w != v) * load(prior, row + w)
    return a + above(TINY, a), maximum(others(a) + total(elsewhere), SMALL)


@step
def by_the_others(shares: Array, i: int, values: Array, j: int, width: int, v: int) -> Lanes:
    """For each share in row v, the mean of the `values` over the node's other shares."""
    own = load(shares, i + v)
    weight, weighted = others(own), others(own * load(values, j + v))
    if width > 1:
        more, products = fill(0), fill(0)
        for w in range(width):
            share = (w != v) * load(shares, i + w)
            more, products = more + share, products + share * load(values, j + w)
        weight, weighted = weight + total(more), weighted + total(products)
    return weighted / maximum(weight, TINY)


@step
def ratio_of(heard: Lanes, by_others: Lanes) -> Lanes:
    return minimum(maximum(heard / maximum(by_others, TINY), 1 / WIDEST_RATIO), WIDEST_RATIO)


@step
def expit(logit: Lanes) -> tuple[Lanes, Lanes]:
    """t and 1 − t, each to full precision."""
    odds = exp(logit)
    rest = 1.0 / (1.0 + odds)
    return odds * rest, rest


@step
def find_bump(a: Lanes, b: Lanes, data: Likelihood, centre: Lanes) -> tuple[Lanes, Lanes]:
    """The mode of t (1 − t) p(t) in logit t and its curvature, by Newton's method from `centre`.

    The factor t (1 − t) flattens the spikes, and leaves one mode.
    """
    curvature = fill(1)
    for _ in range(MOST_STEPS):
        t, rest = expit(centre)
        up, down = (a + 1.0) * rest, (b + 1.0) * t
        score, curvature = up - down - data.slope * t * rest, up * rest + down * t
        for i in range(data.links):
            ratio = load(data.ratios, data.first + i * data.stride)
            pull = t * rest * (ratio - 1.0) / (rest + t * ratio)
            weighted = weight_of(data.weights, data.end + i) * pull
            score, curvature = score + weighted, curvature + weighted * pull
        centre += minimum(maximum(score / curvature, -LONGEST_STEP), LONGEST_STEP)
        if total(above(score * score, curvature)) == 0:  # All were within a standard deviation.
            break
    return centre, curvature


@step
def lay_points(a: Lanes, b: Lanes, centre: Lanes, curvature: Lanes, points: Array) -> None:
    """Fill in each point's t and 1 − t, and the log of its mass under t^(a−1) (1−t)^(b−1)."""
    spacing, last = SPACING / sqrt(curvature), POINTS - 1
    for j in range(POINTS):
        logit = centre + OFFSETS[j] * spacing
        t, rest = expit(logit)
        store(points, (T, j), t)
        store(points, (REST, j), rest)
        store(points, (MASS, j), a * logit + (a + b) * log(rest) + log(spacing))
    # Below an edge t near 0 lies the mass t^a / a, whose mean is t a / (a + 1). Likewise near 1.
    for j, near, far, shape in ((0, T, REST, a), (last, REST, T, b)):
        edge = load(points, (near, j))
        store(points, (MASS, j), load(points, (MASS, j)) - log(shape * spacing))
        store(points, (near, j), edge * shape / (shape + 1.0))
        store(points, (far, j), load(points, (far, j)) + edge / (shape + 1.0))


@step
def add_log_likelihood(data: Likelihood, points: Array, which: int, count: int) -> None:
    """Add the log-likelihood at each point to a row of `points`."""
    for j in range(count):
        store(points, (which, j), load(points, (which, j)) - data.slope * load(points, (T, j)))
    i = 0
    while i < data.links:
        # Where every weight is 1, four links share a logarithm.
        weight, stop = weight_of(data.weights, data.end + i), i + (1 if len(data.weights) else 4)
        stop = stop if stop < data.links else data.links
        r, s = _ratio(data, i, stop), _ratio(data, i + 1, stop)
        u, v = _ratio(data, i + 2, stop), _ratio(data, i + 3, stop)
        for j in range(count):
            t, rest = load(points, (T, j)), load(points, (REST, j))
            product = (rest + t * r) * (rest + t * s) * ((rest + t * u) * (rest + t * v))
            store(points, (which, j), load(points, (which, j)) + weight * log(product))
        i = stop


@step
def _ratio(data: Likelihood, i: int, stop: int) -> Lanes:
    return load(data.ratios, data.first + i * data.stride) if i < stop else fill(1)


@step
def normalise(points: Array, which: int, count: int) -> Lanes:
    """Turn a row of logs into masses that sum to 1. Returns the log of what they summed to."""
    top, whole = load(points, (which, 0)), fill(0)
    for j in range(count):
        top = maximum(top, load(points, (which, j)))
    for j in range(count):
        mass = exp(load(points, (which, j)) - top)
        store(points, (which, j), mass)
        whole += mass
    for j in range(count):
        store(points, (which, j), load(points, (which, j)) * (1.0 / whole))
    return top + log(whole)


@step
def moments(points: Array, which: int, count: int) -> tuple[Lanes, Lanes]:
    """E t and E t (1 − t), under a row of masses."""
    mean, mixing = fill(0), fill(0)
    for j in range(count):
        part = load(points, (which, j)) * load(points, (T, j))
        mean, mixing = mean + part, mixing + part * load(points, (REST, j))
    return mean, mixing


@step
def leave_out(data: Likelihood, points: Array, count: int, mean: Lanes) -> None:
    """Replace each link's ratio by the mean of t when that link's factor is divided out."""
    for i in range(data.links):
        place, moment, whole = data.first + i * data.stride, fill(0), fill(0)
        ratio = load(data.ratios, place)
        for j in range(count):
            t = load(points, (T, j))
            mass = load(points, (MASS, j)) / (load(points, (REST, j)) + t * ratio)
            moment, whole = moment + mass * t, whole + mass
        # Leaving out a fraction of a link has that share of the effect.
        part = minimum(weight_of(data.weights, data.end + i), 1)
        store(data.ratios, place, (1.0 - part) * mean + part * moment / whole)
