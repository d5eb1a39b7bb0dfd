"""The posterior of a node's shares in all its periods.

Each share is a Markov chain on a fixed grid: it stays where it is, or is drawn afresh from its Beta
prior. In each period the likelihood is that of `shares`, and the forward–backward algorithm joins
the periods.
"""

from typing import NamedTuple

import numpy as np

from nx_mmsb._compute.jit import step
from nx_mmsb._compute.lanes import Lanes, fill, load, log, maximum, minimum, store
from nx_mmsb._engines.sparse.kernels.shares import (
    MASS,
    REST,
    Likelihood,
    T,
    add_log_likelihood,
    normalise,
)
from nx_mmsb._types import Array

#: The grid's cells are equally wide in arcsin √t, where they hold as much information anywhere.
POINTS = 24
EDGES = np.sin(np.linspace(0, np.pi / 2, POINTS + 1)) ** 2
MIDDLES = np.sin((np.arange(POINTS) + 0.5) * np.pi / 2 / POINTS) ** 2
#: Each inner cell's width in logit t.
WIDTHS = np.pad(np.diff(np.log(EDGES[1:-1] / (1 - EDGES[1:-1]))), 1)
#: Beyond what `shares` keeps of a point in a period: its chance if drawn afresh, the likelihood of
#: the period's data, its chance given the earlier periods, and the later periods' likelihood.
FRESH, SEEN, AHEAD, LATER = 3, 4, 5, 6
#: A product of two such numbers stays within float32.
TINY = 1e-18


class History(NamedTuple):
    keeps: Array  # (n,): the chance that a row keeps the π of the row before.
    gains: Array  # (rows, 8): how much likelier the node's other periods make "it kept its π".
    if_fresh: Array  # (rows, 8): the mean t if it did not.
    means: Array  # (rows, 8): the mean t that the other periods alone would give.
    mixing: Array  # (rows, 8): and the mean t (1 − t).


@step
def lay_grid(a: Lanes, b: Lanes, data: Likelihood, points: Array) -> None:
    """Fill in one period's T, REST, FRESH and SEEN."""
    last, edge = POINTS - 1, EDGES[1]
    for j in range(POINTS):
        t, rest = fill(MIDDLES[j]), fill(MIDDLES[last - j])
        if j == 0:  # The outer cells hold the spikes, as in `lay_points`.
            t = edge * a / (a + 1.0)
            rest = 1.0 - t
            mass = a * np.log(edge) - log(a) + b * log(rest)
        elif j == last:
            rest = edge * b / (b + 1.0)
            t = 1.0 - rest
            mass = b * np.log(edge) - log(b) + a * log(t)
        else:
            mass = a * log(t) + b * log(rest) + np.log(WIDTHS[j])
        store(points, (T, j), t)
        store(points, (REST, j), rest)
        store(points, (FRESH, j), mass)
        store(points, (SEEN, j), 0.0)
    add_log_likelihood(data, points, SEEN, POINTS)
    normalise(points, FRESH, POINTS)
    normalise(points, SEEN, POINTS)


@step
def _weigh(points: Array, left: int, right: int) -> None:
    """MASS becomes the product of two rows, scaled to sum to 1."""
    whole = fill(0)
    for j in range(POINTS):
        mass = maximum(load(points, (left, j)), TINY) * maximum(load(points, (right, j)), TINY)
        store(points, (MASS, j), mass)
        whole += mass
    for j in range(POINTS):
        store(points, (MASS, j), load(points, (MASS, j)) / whole)


@step
def forward(before: Array, now: Array, keep: float) -> None:
    """Fill in AHEAD, and MASS with the share's chances given the periods up to this one."""
    for j in range(POINTS):
        kept = keep * load(before, (MASS, j)) if keep > 0 else fill(0)
        store(now, (AHEAD, j), kept + (1 - keep) * load(now, (FRESH, j)))
        store(now, (LATER, j), 1.0)
    _weigh(now, AHEAD, SEEN)


@step
def backward(before: Array, now: Array, keep: float) -> tuple[Lanes, Lanes]:
    """Fill in LATER for the period before. Returns `History`'s gain, and its mean if fresh."""
    if_fresh, if_kept, moment = fill(0), fill(0), fill(0)
    _weigh(now, LATER, SEEN)
    for j in range(POINTS):
        mass = load(now, (FRESH, j)) * load(now, (MASS, j))
        if_fresh, moment = if_fresh + mass, moment + mass * load(now, (T, j))
        if_kept += load(before, (MASS, j)) * load(now, (MASS, j))
    for j in range(POINTS):
        store(before, (LATER, j), keep * load(now, (MASS, j)) + (1 - keep) * if_fresh)
    if_fresh = maximum(if_fresh, TINY)
    return minimum(maximum(if_kept / if_fresh, 1e-6), 1e6), moment / if_fresh


@step
def given_other_periods(points: Array) -> None:
    _weigh(points, AHEAD, LATER)


@step
def given_all_periods(points: Array) -> None:
    """After `given_other_periods`."""
    _weigh(points, MASS, SEEN)
