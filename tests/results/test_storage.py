import json
import os
from datetime import date
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import Exponential, complete_weighted, planted

import nx_mmsb
from nx_mmsb._results.storage import layout as storage

DATA = Path(__file__).parent.parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


def test_everything_comes_back(path):
    relations = nx_mmsb.datasets.sampson_relations()
    options = {"weight": {"esteem": "weight"}, "family": {"esteem": "poisson"}, "seed": 0}
    options |= {"n_init": 2, "effort": 0}
    result = nx_mmsb.fit(relations, prior={"Peter": 0}, missing=[("Mark", "Hugh")], **options)
    result.save(path)
    loaded = nx_mmsb.load(path)
    assert str(loaded) == str(result)
    assert loaded.selection.scores == result.selection.scores
    assert (loaded.bic, loaded.rho) == (result.bic, result.rho)
    assert loaded.likely_links(5, "blame") == result.likely_links(5, "blame")
    relations["esteem"].add_edge("Novice", "Peter", weight=3)
    assert (loaded.transform(relations)["Novice"] == result.transform(relations)["Novice"]).all()


def test_what_version_2_adds_comes_back(path):
    G = nx.gnp_random_graph(40, 0.3, seed=0)
    G.add_nodes_from(range(40, 60))
    result = nx_mmsb.fit(G, 4, alpha=0.01, tol=1, seed=0)
    result.save(path)
    loaded = nx_mmsb.load(path)
    for words in ("no blocks", "more than chance"):
        assert words in " ".join(str(loaded).split())
    rivals = result._fitted.estimate.rivals
    assert len(rivals) > 1
    assert (loaded._fitted.estimate.rivals == rivals).all()
    assert (str(loaded), loaded.bic) == (str(result), result.bic)
    assert loaded.predict([(0, 50)]) == result.predict([(0, 50)])


def test_labels_come_back_as_they_were(path):
    labels = [1, "1", 2.5, 3.0, -(2**70), "é\0\ud800", (1, ("a", 2.0)), (), float("inf"), False]
    with pytest.warns(nx_mmsb.InputWarning, match="differ only in type"):
        nx_mmsb.fit(nx.path_graph([*labels, np.int64(7)]), 2, seed=0).save(path)
    assert repr(nx_mmsb.load(path).nodes) == repr((*labels, 7))


@pytest.mark.parametrize("label", [frozenset([1]), date(2020, 1, 1), (1, b"x"), float("nan")])
@pytest.mark.filterwarnings("ignore:.*called nan")
def test_other_labels_are_refused_before_anything_is_written(path, label):
    with pytest.raises(ValueError, match="would not come back"):
        nx_mmsb.fit(nx.path_graph([1, 2, label]), 2, seed=0).save(path)
    assert list(path.parent.iterdir()) == []


def test_a_failed_save_leaves_the_earlier_file(known, path, monkeypatch):
    known[1].save(path)
    before = path.read_bytes()

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="No space"):
        known[1].save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "text", "foreign", "npy", "newer"])
def test_an_unreadable_file_is_named(known, path, damage):
    known[1].save(path)
    whole = path.read_bytes()
    if damage == "foreign":
        np.savez(path, x=np.array([{}], dtype=object))
    elif damage == "npy":
        with open(path, "wb") as file:
            np.save(file, np.eye(2))
    elif damage == "newer":
        header = json.dumps({"format": "nx_mmsb", "version": storage.VERSION + 1}).encode()
        np.savez(path, header=np.frombuffer(header, np.uint8))
    else:
        flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
        path.write_bytes(
            {"empty": b"", "cut": whole[:-200], "flipped": flipped, "text": b"a,b"}[damage]
        )
    with pytest.raises(
        ValueError, match=rf"fit\.npz.*{'Upgrade' if damage == 'newer' else 'damaged'}"
    ):
        nx_mmsb.load(path)


def test_a_family_of_your_own_is_passed_again(path):
    rng = np.random.default_rng(0)
    G, _ = complete_weighted(lambda same: rng.exponential(1 + 5 * same), n=18)
    result = nx_mmsb.fit(G, 3, weight="w", family=Exponential(), seed=0)
    result.save(path)
    with pytest.raises(ValueError, match=r"load\(path, family="):
        nx_mmsb.load(path)
    assert nx_mmsb.load(path, family=Exponential()).log_likelihood == result.log_likelihood


def test_the_path_is_used_as_given(tmp_path):
    nx_mmsb.fit(planted(20), 2, seed=0).save(str(tmp_path / "model"))
    assert nx_mmsb.load(tmp_path / "model").k == 2


@pytest.mark.parametrize("name", ["version1_sparse", "version1_nested"])
def test_version_1_files_still_open(name):
    """Never regenerate these files: they stand for what users have saved."""
    result = nx_mmsb.load(DATA / f"{name}.npz")
    saved = json.loads((DATA / f"{name}.json").read_text())
    assert repr(result.nodes) == saved["nodes"]
    assert_allclose(result.memberships, saved["memberships"])
    assert result.log_likelihood == pytest.approx(saved["log_likelihood"])
    assert_allclose(result.predict([result.nodes[:2]], saved["relation"]), saved["predict"])
    assert_allclose([shift for _, shift in result.prior_shifts()], saved["prior_shifts"])
    assert f"{result.k} blocks" in str(result)
    assert (result.selection and list(result.selection.scores.values())) == pytest.approx(
        saved["scores"]
    )


@pytest.mark.parametrize(
    "name",
    [
        "2_covariates",
        "2_two_modes",
        "2_bursts",
        "2_over_time",
        "3_chosen",
        "3_returned_over_time",
        "4_merged",
    ],
)
def test_later_files_still_open(name):
    """Never regenerate these either."""
    result = nx_mmsb.load(DATA / f"version{name}.npz")
    saved = json.loads((DATA / f"version{name}.json").read_text())
    if "plausible" in saved:
        assert result.selection.plausible == saved["plausible"]
    # A file does not hold its forecast, whose level and propensities have since been corrected.
    tolerance = 0.2 if isinstance(result, nx_mmsb.DynamicResult) else 1e-7
    found = result.predict([result.nodes[:1] + result.nodes[-1:]])
    assert_allclose(found, saved["predict"], tolerance)
    table = result.to_pandas().select_dtypes("number")
    assert_allclose(table, saved["table"])
    assert list(map(str, table.columns)) == saved["columns"]
    for attribute, values in saved["attributes"].items():
        found = getattr(result, attribute)
        assert_allclose(np.hstack([*found.values()]) if isinstance(found, dict) else found, values)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_files_mode(known, path, mode):
    known[1].save(path)
    path.chmod(mode)
    known[1].save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_no_flipped_bit_changes_what_is_loaded(path):
    result = nx_mmsb.fit(planted(30), 3, n_init=1, seed=0)
    result.save(path)
    whole, outcomes = path.read_bytes(), set()
    for place in range(0, len(whole), 3):
        flipped = bytes([whole[place] ^ (1 << place % 8)])
        path.write_bytes(whole[:place] + flipped + whole[place + 1 :])
        try:
            loaded = nx_mmsb.load(path)
            outcomes.add((loaded.log_likelihood, loaded.gamma.tobytes()))
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {"refused", (result.log_likelihood, result.gamma.tobytes())}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("ties_0", lambda ties: ties + np.array([[0], [100], [0]], np.int32)),
        ("ties_0", lambda ties: ties[:, ::-1]),
        ("values_0", lambda values: values[1:]),
        ("gamma", lambda gamma: gamma * np.nan),
        ("gamma", lambda gamma: np.zeros((len(gamma), 10_000))),
    ],
    ids=["out of range", "out of order", "too few", "NaN", "far too large"],
)
def test_arrays_that_do_not_suit_the_header_are_refused(known, path, name, change, monkeypatch):
    known[1].save(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez_compressed(path, **arrays | {name: change(arrays[name])})
    sizes, read_array = [], np.lib.format.read_array

    def watched(*arguments, **options):
        array = read_array(*arguments, **options)
        sizes.append(array.size)
        return array

    monkeypatch.setattr(np.lib.format, "read_array", watched)
    with pytest.raises(ValueError, match="damaged"):
        nx_mmsb.load(path)
    assert max(sizes) < 100_000


def test_a_file_that_has_lost_any_array_is_refused(path):
    nx_mmsb.fit(planted(30), 2, n_init=1, seed=0, degree_correction=True).save(path)
    with np.load(path) as file:
        arrays = dict(file)
    assert "propensities" in arrays
    for lost in arrays.keys() - {"header"}:
        with open(path, "wb") as file:
            np.savez(file, **{name: x for name, x in arrays.items() if name != lost})
        with pytest.raises(ValueError, match=f"lost the array '{lost}'"):
            nx_mmsb.load(path)
