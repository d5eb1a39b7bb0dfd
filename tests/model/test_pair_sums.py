"""Sums over all pairs against the n×n arrays that they avoid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from nx_mmsb._model.covariates import pairs
from nx_mmsb._model.covariates.pairs import MatrixTerm, NodeTerm

N = 40


def term(kind, rng):
    """A term, and its values written out."""
    if kind in ("graph", "dense"):
        values = rng.normal(size=(N, N)) * (rng.random((N, N)) < (1 if kind == "dense" else 0.1))
        np.fill_diagonal(values, 0)
        return MatrixTerm(values if kind == "dense" else sparse.csr_array(values)), values
    levels = np.sort(rng.normal(size=rng.choice([2, 5, 30])))
    codes = rng.integers(-1, len(levels), N)
    x = np.where(codes < 0, np.nan, levels[codes])
    gaps = np.abs(x[:, None] - x)
    values = {"same": gaps == 0, "difference": np.nan_to_num(gaps), "unknown": np.isnan(gaps)}
    return NodeTerm(kind, codes, levels), 1.0 * values[kind]


@pytest.mark.parametrize(
    "kinds",
    [
        "same",
        "difference",
        "graph",
        "unknown difference",
        "same same difference difference graph graph unknown",
        "same dense graph",
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_sums_and_moments(kinds, seed, monkeypatch):
    monkeypatch.setattr("nx_mmsb._model.covariates.pairs.FEW_NODES", 0)
    rng = np.random.default_rng(seed)
    terms, d = zip(*(term(kind, rng) for kind in kinds.split()), strict=True)
    effects, present = rng.normal(size=len(terms)), rng.random((2, N)) < 0.8
    times = 1.0 * present.T @ present * (1 - np.eye(N))
    missing = np.array(np.nonzero((times > 0) & (rng.random((N, N)) < 0.1)))
    times[tuple(missing)] -= 1
    w = times * np.exp(np.einsum("i,ipq->pq", effects, d))

    weights = pairs.PairSums(terms, present, missing).at(effects)
    left, right = rng.random((2, N, 3))
    assert_allclose(weights.times(right), w @ right, atol=1e-8)
    assert_allclose(weights.times(left, incoming=True), w.T @ left, atol=1e-8)
    means = w * (left @ right.T)
    expected = means.sum(), np.einsum("pq,ipq->i", means, d), np.einsum("pq,ipq,jpq", means, d, d)
    found = *weights.moments(left, right), *weights.first_moments(left, right)
    for ours, theirs in zip(found, expected + expected[:2], strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)


def test_the_cover_of_a_difference_is_far_smaller_than_the_pairs():
    n = 4096
    terms = [NodeTerm("difference", np.arange(n), np.linspace(0, 1, n))]
    sums = pairs.PairSums(terms, np.ones((1, n), bool), np.empty((2, 0), int))
    assert len(sums.cover.rows) == 13 * n
    assert len(sums.corrections.rows) == n


@pytest.mark.parametrize("kind", ["same", "difference", "unknown"])
def test_spans_hold_every_value(kind):
    rng = np.random.default_rng(1)
    one, values = term(kind, rng)
    tiles = np.array_split(np.argsort(one.codes), 13)
    low, high = one.span(tiles, tiles)
    for i, j in np.ndindex(13, 13):
        inside = values[np.ix_(tiles[i], tiles[j])]
        assert low[i, j] <= inside.min() <= inside.max() <= high[i, j]
