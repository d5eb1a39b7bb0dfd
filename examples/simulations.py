"""The paper's simulations: recovery, nested against naive, and the choice of k.

The paper does not give its B. Here it is 0.8 within blocks and 0.01 between them. That is
too faint for the last setting, with 600 nodes, 20 blocks and α = 0.25: no blocks are found there,
even from a start at the truth.
"""

import argparse
import time
import warnings
from typing import Literal

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment

import nx_mmsb


def simulate(n: int, k: int, alpha: float) -> nx.Graph:
    return nx_mmsb.mmsb_graph(n, 0.79 * np.eye(k) + 0.01, alpha, seed=0)


def recovery(sizes: list[tuple[int, int]]) -> None:
    _, axes = plt.subplots(3, 3, figsize=(11, 10), layout="constrained")
    for (n, k), panels in zip(sizes, axes, strict=True):
        for alpha, ax in zip((0.05, 0.1, 0.25), panels, strict=True):
            G = simulate(n, k, alpha)
            result = nx_mmsb.fit(G, k, seed=0)
            true = {p: int(np.argmax(pi)) for p, pi in G.nodes(data="true_membership")}
            table = result.compare(true).table.to_numpy()
            right = table[linear_sum_assignment(table, maximize=True)].sum() / n
            title = f"{n} nodes, {k} blocks, α = {alpha}"
            print(f"{title}: {right:.0%} in their top block, estimated α {result.alpha.mean():.3f}")
            nx_mmsb.draw_adjacency(result, ax=ax).set(title=title, xticks=[], yticks=[])
    plt.savefig("simulations_grid.png", dpi=80)


def schedules(n: int, starts: int) -> None:
    """Both schedules from the same random starts. A run's sweeps are spread over its time."""
    G = simulate(n, 4, 0.05)
    inits = np.eye(4)[np.random.default_rng(0).integers(4, size=(starts, n))]
    _, ax = plt.subplots(figsize=(5.8, 3.9), layout="constrained")
    colors: dict[Literal["nested", "naive"], str] = {"nested": "#004A8F", "naive": "#E69F00"}
    for method, color in colors.items():
        ends = []
        for i, init in enumerate(inits):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=nx_mmsb.ConvergenceWarning):
                trace = nx_mmsb.fit(G, init=init, method=method, tol=1e-5).trace
            seconds = time.perf_counter() - start
            clock = np.linspace(0, seconds, len(trace) + 1)[1:]
            ax.plot(clock, trace, color=color, alpha=0.5, lw=1, label=None if i else method)
            ends.append((trace[-1], seconds, len(trace)))
        print(
            "{}: mean bound {:.0f} after {:.2f} s and {:.0f} sweeps".format(
                method, *np.mean(ends, axis=0)
            )
        )
    own = nx_mmsb.fit(G, 4, method="nested", seed=0).trace[-1]
    print(f"nested from the default start: bound {own:.0f}")
    ax.axhline(own, color="#555555", linestyle=":", label="nested, default start")
    ax.set(xlabel="Seconds", ylabel="Lower bound", xscale="log")
    ax.legend(frameon=False, loc="center left")
    plt.savefig("simulations_schedules.png")


def choice(n: int, k: int) -> None:
    selection = nx_mmsb.select_k(simulate(n, k, 0.05), range(2, 2 * k + 1), criterion="cv", seed=0)
    print(f"Cross-validation chooses k = {selection.k}; the truth is {k}")
    nx_mmsb.draw_selection(selection)
    plt.savefig("simulations_k.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run on small graphs")
    small = parser.parse_args().small
    recovery([(50, 2), (60, 3), (80, 4)] if small else [(100, 4), (300, 10), (600, 20)])
    schedules(*((30, 1) if small else (100, 26)))
    choice(*((60, 3) if small else (300, 10)))
