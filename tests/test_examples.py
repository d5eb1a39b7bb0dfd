"""The examples and the manual's code run as a user would run them."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    yield run
    plt.close("all")


@pytest.mark.parametrize(
    ("command", "printed", "pictures"),
    [
        ("monks", "3 blocks, 18 nodes, 88 directed ties", 2),
        ("monks_paper", "B = I: 18 of 18 .*BIC chooses k = 3", 5),
        ("monks_uncertainty", "Amand in the Outcasts", 2),
        ("simulations --small", "chooses k = 3; the truth is 3", 3),
        ("school", r"STAND-IN.*The default puts [56]\d of 69", 1),
        ("proteins", "STAND-IN.*6 blocks", 1),
        ("workflow", "Valjean: betweenness", 1),
        ("own_family", r"0 +15 .*1 +15 .*2 +15", 0),
    ],
)
def test_example(run, tmp_path, command, printed, pictures):
    assert re.search(printed, run(*command.split()), re.DOTALL)
    assert len(list(tmp_path.glob("*.png"))) == pictures


@pytest.mark.parametrize(
    ("separator", "encoding"), [(" ", "utf-8"), (";", "utf-8-sig"), ("\t", "utf-16")]
)
def test_an_example_reads_the_users_files(run, tmp_path, separator, encoding):
    G = nx.relabel_nodes(nx.ring_of_cliques(2, 8), "é{}".format)
    edges = [("source", "target", "weight"), *((u, v, "0.9") for u, v in G.edges)]
    labels = [(node, "ab"[int(node[1:]) // 8]) for node in G]
    for name, rows in (("edges", edges), ("labels", labels)):
        (tmp_path / name).write_text("\r\n".join(map(separator.join, rows)), encoding)
    printed = run("proteins", "edges", "labels")
    assert "16 nodes, 58 edges, and labels for 16" in printed
    assert "block's function 100%" in printed


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_the_manuals_code(run, page):
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    namespace = {}
    exec("\n".join(block for block in blocks if "dask" not in block), namespace)
    assert "mmsb_block" in namespace["G"].nodes["Amand"]
