"""Each compiled operation on eight numbers against its definition in NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nx_mmsb._compute import lanes
from nx_mmsb._compute.lanes import load, store


def everything(X, lists, out, sums, numbers):
    x, y = load(X, 0), load(X, (1, 0))
    store(out, 0, (x + y) * 2 - x / y + 1 / x)
    store(out, 1, lanes.others(x) + lanes.total(y) + lanes.largest(x))
    store(out, 2, lanes.maximum(x, y) - lanes.minimum(x, 1.0) + lanes.above(x, y))
    store(out, 3, lanes.sqrt(x) + lanes.fill(3) + lanes.first(y))
    store(out, 4, lanes.gather(X, 1, lists, 0))
    lanes.prefetch(X, (1, 3))
    lanes.scatter(sums, 1, lists, 0, x)
    store(out, 5, load(sums, 1))
    lanes.copy_numbers(numbers, 2, lists, 0, 10)


def test_compiled_operations_match_their_definitions():
    X = np.random.default_rng(0).lognormal(size=(2, 8)).astype("f")
    lists, found = np.array([[7, 7, 0, 3, 2, 2, 2, 5]], np.uint32), []
    for run in (everything, numba.njit(everything)):
        found.append((np.zeros((6, 8), "f"), np.ones((2, 8)), np.zeros(12, np.uint32)))
        run(X, lists, *found[-1])
    for plain, compiled in zip(*found, strict=True):
        assert_allclose(compiled, plain, rtol=1e-5)
    assert found[1][1][1, 7] == pytest.approx(1 + X[0, :2].sum())


def test_halves_keep_the_range_and_two_digits():
    x = np.geomspace(1e-30, 1e30, 8, dtype=np.float32)[None]
    packed, out = np.empty((1, 8), np.uint16), np.empty_like(x)
    numba.njit(lambda x, a, b: (store(a, 0, load(x, 0)), store(b, 0, load(a, 0))))(x, packed, out)
    assert (packed == lanes.halves(x)).all()
    assert_allclose(out, x, rtol=2**-8)
    assert (out[0] == load(packed, 0)).all()


def test_log_and_exp_have_single_precision():
    @numba.njit
    def both(x, logs, out):
        for i in range(len(x)):
            store(out, (0, i), lanes.log(load(x, i)))
            store(out, (1, i), lanes.exp(load(logs, i)))

    x = np.geomspace(1e-18, 1e18, 504, dtype=np.float32).reshape(-1, 8)
    both(x, np.log(x), out := np.empty((2, *x.shape), "f"))
    assert_allclose(out[0], np.log(x), rtol=1e-6, atol=1e-6)
    assert_allclose(out[1], x, rtol=2e-5)
