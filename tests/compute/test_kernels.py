"""The compiled library: its arithmetic, its variates, its border and its builds."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from machinery import messages_for, parameters_for
from numpy.testing import assert_allclose
from scipy import stats

import nx_mmsb
from nx_mmsb import _kernels as kernels
from nx_mmsb._compute.sides import Rows
from nx_mmsb._kernels import library
from nx_mmsb._kernels.border import Kernel

EVERY_KERNEL = """
import hashlib, warnings, networkx as nx, nx_mmsb
warnings.simplefilter("ignore")
G = nx.planted_partition_graph(10, 12, 0.7, 0.03, seed=0, directed=True)
result = nx_mmsb.fit(G, 10, seed=0, n_init=1)
monks = nx_mmsb.fit(nx_mmsb.datasets.sampson(), 3, seed=0, n_init=1)
found = [result.gamma, monks.sample(20, seed=0).memberships]
found += [x.gamma for x in nx_mmsb.fit_dynamic([G, G], 3, seed=0, n_init=1).values()]
print(hashlib.sha256(b"".join(x.tobytes() for x in found)).hexdigest())
"""


def probed(x):
    x = np.asarray(x, "f").reshape(-1, 8)
    Kernel("probe_lanes")(x, out := np.empty((4, *x.shape), "f"))
    return dict(zip(["log", "exp", "others", "halves"], out.reshape(4, -1), strict=True))


def test_log_and_exp_have_single_precision():
    x = np.geomspace(1e-18, 1e18, 504, dtype=np.float32)
    assert_allclose(probed(x)["log"], np.log(x), rtol=1e-6, atol=1e-6)
    assert_allclose(probed(np.log(x))["exp"], x, rtol=2e-5)


def test_the_sum_of_the_others_does_not_cancel():
    x = np.array([1e-9, 2e-9, 1, 3e-9, 0, 0, 1e-9, 0])
    assert_allclose(probed(x)["others"], (1 - np.eye(8)) @ x, rtol=1e-6)


def test_halves_keep_the_range_and_two_digits():
    x = np.geomspace(1e-30, 1e30, 64, dtype=np.float32)
    assert_allclose(found := probed(x)["halves"], x, rtol=2**-8)
    assert (found.view(np.uint32) >> 16 == kernels.upper_halves(x)).all()


@pytest.mark.parametrize(
    ("size", "chance"), [(0.05, 0.5), (1, 0.3), (7.5, 0.9), (26, 0.5), (300, 0.02), (1e7, 0.7)]
)
def test_variates_have_their_distributions(size, chance):
    rng = np.random.default_rng(0)
    Kernel("probe_variates")(size, chance, draws := np.empty((200_000, 4)), rng)
    laws = stats.norm(), stats.gamma(size), stats.poisson(size), stats.binom(int(size), chance)
    for x, law in zip(draws.T, laws, strict=True):
        cuts = np.unique(law.ppf([1e-4, 0.003, *np.linspace(0.02, 0.98, 25), 0.997, 0.9999]))
        below = law.cdf(cuts)
        errors = np.sqrt(below * (1 - below) / len(x))
        assert (np.abs((x[:, None] <= cuts).mean(axis=0) - below) <= 4.5 * errors + 1e-9).all()


@pytest.mark.parametrize("size", [np.nan, np.inf, -3.0])
def test_variates_end_whatever_they_are_given(size):
    draws = np.full((5, 4), 0.5)
    Kernel("probe_variates")(size, size, draws, np.random.default_rng(0))
    assert (draws[:, 2:] % 1 == 0).all()


RING = nx.to_scipy_sparse_array(nx.cycle_graph(5), dtype="f")
X = np.ones((5, 8), "f")


@pytest.mark.parametrize(
    ("place", "wrong", "complaint"),
    [
        (0, RING, "must be a Rows"),
        (2, None, "must be an array of float32 with 2 axes, not NoneType"),
        (1, 1, "breaks the condition"),
        (1, -1, "breaks the condition"),
        (2, X.astype(float), "must be an array of float32 with 2 axes, not float64"),
        (2, X[:4], r"`X` must have the shape \(5, 8\)"),
        (2, X[:, :7], "columns % LANES"),
        (3, np.ones((5, 16), "f"), "`out` must have the shape"),
        (3, np.ones((8, 5), "f").T, "in C's order"),
        (3, np.broadcast_to(X, X.shape), "must be writable"),
    ],
)
def test_a_call_that_breaks_its_contract_is_refused(place, wrong, complaint):
    arguments = [Rows.of(RING), 0, X, np.empty_like(X), False]
    kernels.multiply(*arguments)
    assert (arguments[3] == 2).all()
    arguments[place] = wrong
    with pytest.raises(ValueError, match=complaint):
        kernels.multiply(*arguments)


@pytest.fixture(scope="module")
def messages():
    G, k = nx.karate_club_graph(), 12
    m = np.random.default_rng(0).dirichlet(np.ones(k), len(G))
    return messages_for(parameters_for(G, k), m, [np.full((k, k), 0.1)], np.ones(k))


@pytest.mark.parametrize(
    ("record", "fields"),
    [
        ("links", "degrees indptr partners reverse"),
        ("beliefs", "widths rows offsets heads blocks"),
        ("pairs", "layer_sides cells cell_indptr writes reads correction_indptr corrected"),
    ],
)
def test_no_index_of_a_record_can_leave_its_array(messages, record, fields):
    record = getattr(messages.lists if record == "beliefs" else messages, record)
    for name in fields.split():
        with pytest.raises(ValueError, match="read-only"):
            getattr(record, name).flat[0] = 0
        for value in (np.array(-1), np.array(10**6)):
            wrong = getattr(record, name).copy()
            wrong.flat[-1] = value.astype(wrong.dtype)
            with pytest.raises(ValueError, match="breaks the condition"):
                type(record)(**vars(record) | {name: wrong})


def test_records_of_different_networks_do_not_go_together(messages):
    pairs = parameters_for(nx.path_graph(5), 2).observed_pairs()
    with pytest.raises(ValueError, match="has n = 5, and not 34"):
        kernels.tally(
            messages.lists.beliefs, pairs, np.ones(1, bool), np.ones((1, 13)), np.ones((1, 13, 13))
        )
    with pytest.raises(ValueError, match="must have the shape"):
        messages.pairs.replace(theta=pairs.theta)


def test_a_matrix_needs_a_value_for_each_entry():
    with pytest.raises(ValueError, match=r"`data` must have the shape \(10,\)"):
        Rows(**vars(Rows.of(RING)) | {"data": RING.data[:-1]})


def test_a_pickled_record_points_at_its_own_arrays():
    pattern = pickle.loads(pickle.dumps(Rows.of(RING)))
    assert pattern.struct.indices == pattern.indices.ctypes.data


@pytest.fixture
def copy(tmp_path):
    """Of the package, with its built library."""
    package = Path(nx_mmsb.__file__).parent
    shutil.copytree(package, tmp_path / "nx_mmsb")
    shutil.copytree(package.parent / "datasets", tmp_path / "datasets")
    return tmp_path / "nx_mmsb" / "_kernels"


def run_in(kernels_folder, code):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=kernels_folder.parents[1], capture_output=True, text=True)


@pytest.mark.skipif("avx2" not in library.load()._name, reason="needs AVX2")
def test_a_seed_gives_the_same_bits_without_avx2(copy):
    fast = run_in(copy, EVERY_KERNEL)
    (copy / "built" / library.file_name("avx2")).unlink()
    assert fast.stdout == run_in(copy, EVERY_KERNEL).stdout != "", fast.stderr


def test_a_stale_or_missing_build_says_how_to_build(copy):
    fit = "import nx_mmsb; nx_mmsb.fit(nx_mmsb.datasets.sampson(), 3)"
    (copy / "lanes.h").write_text((copy / "lanes.h").read_text("utf-8") + "\n", "utf-8")
    assert "from other sources" in run_in(copy, fit).stderr
    shutil.rmtree(copy / "built")
    assert "not built. Build them with `pip install -e" in run_in(copy, fit).stderr
