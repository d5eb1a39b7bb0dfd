"""Compare nx_mmsb with its peers: held-out AUC / agreement with labels / seconds.

    python benchmarks/peers.py                                 generated graphs
    python benchmarks/peers.py --graph FOLDER K directed ...   your own

A FOLDER holds edges.txt, with a pair of nodes 0..n-1 on each line. It may hold labels.txt, whose
line i has node i's labels, and pairs.txt, with lines "u v 1" for the ties to hold out and "u v 0"
for pairs without a tie; otherwise a tenth of the ties are drawn. AUC and time come from fits
without those ties, and agreement from fits to the whole graph. Figures are medians over seeds.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measures import Array, agreement, auc, heading, row
from methods import METHODS

import nx_mmsb


@dataclass
class Case:
    name: str
    edges: Array
    directed: bool
    k: int
    labels: list[list[str]] | None
    pairs: Array | None = None

    def __post_init__(self) -> None:
        self.n = len(self.labels) if self.labels else int(self.edges.max()) + 1
        if not self.directed:
            self.edges = np.unique(np.sort(self.edges, axis=1), axis=0)
        if self.pairs is None:
            rng = np.random.default_rng(0)
            held = rng.permutation(self.edges)[: len(self.edges) // 10]
            others = rng.integers(self.n, size=(3 * len(held), 2))
            free = ~np.isin(self.keys(others), self.keys(self.edges)) & (np.ptp(others, axis=1) > 0)
            others = others[free][: len(held)]
            self.pairs = np.vstack(
                [np.c_[held, np.ones(len(held), int)], np.c_[others, 0 * others[:, 0]]]
            )

    def keys(self, pairs: Array) -> Array:
        return (pairs if self.directed else np.sort(pairs, axis=1)) @ np.array([self.n, 1])


def generated() -> Iterator[Case]:
    for name, n, B in (
        ("communities", 1000, 0.2 * np.eye(8) + 0.002),
        ("cycle", 600, 0.2 * np.roll(np.eye(4), 1, axis=1) + 0.005),
    ):
        G = nx_mmsb.mmsb_graph(n, B, 0.05, seed=0)
        labels = [[str(np.argmax(pi))] for _, pi in G.nodes(data="true_membership")]
        yield Case(name, np.array(G.edges), True, len(B), labels)


def from_folder(folder: str, k: str, kind: str) -> Case:
    if kind not in ("directed", "undirected"):
        sys.exit(f"--graph takes FOLDER K directed, or FOLDER K undirected; received {kind!r}.")
    edges, labels, pairs = (Path(folder, f"{name}.txt") for name in ("edges", "labels", "pairs"))
    return Case(
        Path(folder).name,
        np.loadtxt(edges, int, usecols=(0, 1)),
        kind == "directed",
        int(k),
        [line.split() for line in labels.read_text().splitlines()] if labels.exists() else None,
        np.loadtxt(pairs, int) if pairs.exists() else None,
    )


def run(method: str, python: str, case: Case, edges: Array, seed: int, limit: float) -> Any:
    entries = edges.T if case.directed else np.hstack([edges.T, edges.T[::-1]])
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        given: dict[str, Any] = {
            "n": case.n,
            "directed": case.directed,
            "k": case.k,
            "pairs": case.pairs,
        }
        np.savez(source, entries=entries, seed=seed, **given)
        command = [
            python,
            str(Path(__file__).with_name("methods.py")),
            method,
            str(source),
            str(target),
        ]
        subprocess.run(command, timeout=limit, check=True, capture_output=True, cwd=folder)
        return dict(np.load(target))


def score(method: str, python: str, case: Case, seeds: range, limit: float) -> str:
    assert case.pairs is not None
    is_tie = case.pairs[:, 2] == 1
    train = case.edges[~np.isin(case.keys(case.edges), case.keys(case.pairs[is_tie, :2]))]
    try:
        fits = [run(method, python, case, train, seed, limit) for seed in seeds]
        match = "–"
        if case.labels:
            wholes = [run(method, python, case, case.edges, seed, limit) for seed in seeds]
            match = f"{np.median([agreement(x['memberships'], case.labels) for x in wholes]):.2f}"
    except subprocess.TimeoutExpired:
        return f"over {limit:g} s"
    except subprocess.CalledProcessError as error:
        print(f"{method} on {case.name}: {error.stderr.decode()[-300:]}", file=sys.stderr)
        return "failed"
    area = np.median([auc(fit["scores"], is_tie) for fit in fits])
    return f"{area:.3f} / {match} / {np.median([fit['seconds'] for fit in fits]):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--graph", nargs=3, action="append", metavar=("FOLDER", "K", "KIND"))
    parser.add_argument(
        "--python",
        nargs=2,
        action="append",
        default=[],
        metavar=("METHOD", "PATH"),
        help="run a method under another Python",
    )
    parser.add_argument("--only", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds for one process")
    arguments = parser.parse_args()

    pythons = {}
    for method in arguments.only:
        python = dict(arguments.python).get(method, sys.executable)
        probe = subprocess.run([python, "-c", f"import {METHODS[method][1]}"], capture_output=True)
        if probe.returncode:
            print(f"Skipping {method}, which is not installed.")
        else:
            pythons[method] = python
    heading("AUC / agreement / seconds", "graph", *pythons)
    for case in (
        (from_folder(*graph) for graph in arguments.graph) if arguments.graph else generated()
    ):
        seeds = range(arguments.seeds)
        row(
            case.name, *(score(*method, case, seeds, arguments.limit) for method in pythons.items())
        )


if __name__ == "__main__":
    main()
