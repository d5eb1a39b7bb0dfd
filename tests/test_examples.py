"""The examples run as a user would run them."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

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


def test_an_example_reads_a_spreadsheet(run, tmp_path):
    G = nx.relabel_nodes(nx.ring_of_cliques(2, 8), "é, {}".format)
    nx.to_pandas_edgelist(G).assign(weight=0.9, note="").to_csv(
        tmp_path / "edges", encoding="utf-8-sig"
    )
    pd.DataFrame({"node": list(G), "function": list("a" * 8 + "b" * 8)}).to_csv(tmp_path / "labels")
    printed = run("proteins", "edges", "labels")
    assert "16 nodes, 58 undirected ties" in printed
    assert "block's function 100%" in printed


def test_the_cluster_script_runs_cleanly():
    done = subprocess.run(
        [sys.executable, ROOT / "examples/cluster.py"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "Choice of k: 4" in done.stdout
