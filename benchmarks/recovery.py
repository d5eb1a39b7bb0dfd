"""Recovery of planted parameters, and coverage: python benchmarks/recovery.py [SECTION ...]

A membership's error is its total-variation distance from the truth. B's is Σ |error| / Σ B.
Unless a table says otherwise, coverage is over the shares that are estimated between 0.05 and 0.95.
"""

import time
import warnings
from typing import Any

import networkx as nx
import numpy as np
from measures import Array, heading, row, run_sections, true_order
from reference import informed_means
from scipy.special import softmax

import nx_mmsb

SEEDS = range(3)


def even(k: int, within: float, between: float) -> Array:
    return (within - between) * np.eye(k) + between


IRREGULAR = np.random.default_rng(0).random((5, 5)) ** 2 * 0.45 + 0.005
#: Nodes, B, α, and whether the graph is directed.
CASES: dict[str, tuple[int, Array, Any, bool]] = {
    "2:1, dense": (200, even(3, 0.8, 0.4), 0.05, False),
    "2:1": (500, even(3, 0.3, 0.15), 0.05, False),
    "3:1": (400, even(4, 0.35, 0.12), 0.05, False),
    "5:1, sparse": (1500, even(3, 0.06, 0.012), 0.03, False),
    "16:1, eight ties a node": (2000, even(4, 0.0135, 0.00085), 0.05, False),
    "20:1, very mixed": (300, even(3, 0.4, 0.02), 0.5, True),
    "80:1, ten blocks": (300, even(10, 0.8, 0.01), 0.1, True),
    "Unequal sizes": (700, even(4, 0.13, 0.02), [0.14, 0.06, 0.03, 0.015], True),
    "Unequal densities": (400, np.diag([0.1, 0.3, 0.6]) + 0.02, 0.03, False),
    "Irregular B": (300, IRREGULAR, 0.08, True),
    "Core and periphery": (400, np.array([[0.4, 0.1], [0.1, 0.02]]), [0.03, 0.08], False),
}


def planted(name: str, seed: int) -> tuple[nx.Graph, Array]:
    n, B, alpha, directed = CASES[name]
    G = nx_mmsb.mmsb_graph(n, B, alpha, directed=directed, seed=seed)
    return G, np.array([pi for _, pi in G.nodes(data="true_membership")])


def error(m: Array, true: Array) -> float:
    return float(np.abs(m[:, true_order(m, true)] - true).sum(axis=1).mean() / 2)


def coverage(m: Array, ends: Any, true: Array, least: float = 0.05) -> str:
    true = true[:, np.argsort(true_order(m, true))]
    # A share of 1 − 10⁻¹² cannot be told from 1.
    covered = (ends[0] - 1e-3 <= true) & (true <= ends[1] + 1e-3)
    return f"{covered[(m >= least) & (m <= 1 - least)].mean():.0%}"


def parameters() -> None:
    heading("Recovery, over three graphs", "case", "error", "÷ informed", "α ÷ truth", "B error")
    for name, (_, B, alpha, directed) in CASES.items():
        figures = []
        for seed in SEEDS:
            G, true = planted(name, seed)
            result = nx_mmsb.fit(G, len(B), seed=seed)
            order = true_order(result.memberships, true)
            informed = informed_means(np.array(G.edges), true, B, np.array(alpha), directed)
            off = np.abs(result.block_probabilities[np.ix_(order, order)] - B).sum() / B.sum()
            own = error(result.memberships, true)
            figures.append(
                [own, own / error(informed, true), result.alpha.mean() / np.mean(alpha), off]
            )
        low, high = np.min(figures, axis=0), np.max(figures, axis=0)
        spans = (f"{a:.2f}–{b:.2f}" for a, b in zip(low[1:], high[1:], strict=True))
        row(name, f"{np.mean(figures, axis=0)[0]:.3f}", *spans)


def intervals() -> None:
    heading("Coverage of 90% intervals", "case", "sample", "its B", "R-hat", "credible_interval")
    for name, (_, B, _, _) in CASES.items():
        G, true = planted(name, 0)
        result = nx_mmsb.fit(G, len(B), seed=0)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            posterior = result.sample(seed=0)
        cells = np.ix_(*[true_order(result.memberships, true)] * 2)
        low, high = (end[cells] for end in posterior.interval("block_probabilities"))
        by_node = np.array([result.credible_interval(p) for p in G]).swapaxes(0, 1)
        row(
            name,
            coverage(posterior.memberships, posterior.interval(), true),
            f"{((low <= B) & (high >= B)).sum()} of {B.size}",
            f"{posterior.r_hat:.2f}{', warned' if warned else ''}",
            coverage(result.memberships, by_node, true),
        )


def methods() -> None:
    heading(
        "The paper's methods (200 nodes, k = 4, α = 0.25)",
        "method",
        "error",
        "α",
        "coverage of all shares",
    )
    G = nx_mmsb.mmsb_graph(200, even(4, 0.4, 0.01), 0.25, seed=0)
    true = np.array([pi for _, pi in G.nodes(data="true_membership")])
    # Real values, each from the roles of its pair, as the paper has it.
    rng, below = np.random.default_rng(0), true.cumsum(axis=1)[:, None, :-1]
    sent, received = (below < rng.random((2, 200, 200, 1))).sum(axis=3)
    values = rng.normal(1.0 * (sent == received.T))
    runs: dict[str, tuple[Any, dict[str, Any]]] = {
        **{method: (G, {"method": method}) for method in ("sparse", "nested", "naive")},
        **{
            f"{x}, normal": (values, {"family": "normal", "method": x})
            for x in ("sparse", "nested")
        },
    }
    for name, (data, options) in runs.items():
        result = nx_mmsb.fit(data, 4, n_init=1, seed=0, **options)
        m, ends = result.memberships, np.array([result.credible_interval(p) for p in G])
        covered = coverage(m, ends.swapaxes(0, 1), true, least=0)
        row(name, f"{error(m, true):.3f}", f"{result.alpha.mean():.3f}", covered)


def sampling() -> None:
    heading("A default sample()", "network", "k", "seconds", "R-hat")
    monks, blogs = nx_mmsb.datasets.sampson(), nx_mmsb.datasets.polblogs()
    for name, G, k in (("monks", monks, 3), ("blogs", blogs, 2)):
        result, start = nx_mmsb.fit(G, k, seed=0), time.perf_counter()
        r_hat = result.sample(seed=0).r_hat
        row(name, k, f"{time.perf_counter() - start:.1f}", f"{r_hat:.2f}")


#: The effects on three blocks' log shares, and on the log rate of ties.
NODE_EFFECTS = {"age": [0.08, 0, -0.08], "senior": [-0.5, 1, -0.5], "useless": [0, 0, 0]}
PAIR_EFFECTS = {"same office": 1.0, "age gap": -0.02, "same sign": 0.0}


def with_covariates(seed: int, n: int = 400) -> tuple[nx.Graph, Array]:
    """Every other graph has hubs."""
    rng = np.random.default_rng(seed)
    age, office, sign = rng.integers(25, 57, n), rng.integers(2, size=n), rng.integers(2, size=n)
    X = np.column_stack([age - 40, rng.random(n) < 0.5, rng.normal(size=n)])
    shares = softmax(X @ list(NODE_EFFECTS.values()), axis=1)
    true = np.array([rng.dirichlet(0.3 * row) for row in shares])
    d = [office[:, None] == office, np.abs(age[:, None] - age), sign[:, None] == sign]
    theta = rng.gamma(3, 1 / 3, (2, n)) if seed % 2 else np.ones((2, n))
    chances = true @ even(3, 0.05, 0.004) @ true.T * np.outer(*theta)
    chances *= np.exp(np.tensordot(list(PAIR_EFFECTS.values()), d, 1))
    G = nx.from_numpy_array(rng.random((n, n)) < chances, create_using=nx.DiGraph)
    for name, values in {
        **dict(zip(NODE_EFFECTS, X.T, strict=True)),
        "office": office,
        "sign": sign,
    }.items():
        nx.set_node_attributes(G, dict(enumerate(values.tolist())), name)
    return G, true


def coefficients(graphs: int = 50) -> None:
    terms = [nx_mmsb.same("office"), nx_mmsb.difference("age"), nx_mmsb.same("sign")]
    options: dict[str, Any] = {
        "covariates": list(NODE_EFFECTS),
        "pair_covariates": dict(zip(PAIR_EFFECTS, terms, strict=True)),
    }
    found: dict[str, list[Any]] = {name: [] for name in NODE_EFFECTS | PAIR_EFFECTS}
    for seed in range(graphs):
        G, true = with_covariates(seed)
        result = nx_mmsb.fit(G, 3, seed=seed, **options)
        with warnings.catch_warnings(action="ignore", category=nx_mmsb.ConvergenceWarning):
            posterior = result.sample(500, chains=1, seed=seed, n_jobs=1)
        order = true_order(result.memberships, true)
        for name in NODE_EFFECTS:
            ends = result.coefficients, *posterior.interval("coefficients")
            found[name].append([end[name][order] for end in ends])
        for name in PAIR_EFFECTS:
            ends = result.pair_coefficients, *posterior.interval("pair_coefficients")
            found[name].append([[end[name]] for end in ends])
    heading(
        f"Coefficients, over {graphs} graphs",
        "covariate",
        "truth",
        "mean estimate",
        "90% intervals",
    )
    hits = []
    for name, truth in (NODE_EFFECTS | PAIR_EFFECTS).items():
        estimates, low, high = np.swapaxes(found[name], 0, 1)
        hits.append(((low <= truth) & (truth <= high)).ravel())
        row(name, truth, estimates.mean(axis=0).round(3).tolist(), f"{hits[-1].mean():.0%}")
    row("all", "", "", f"{np.concatenate(hits).mean():.0%}")


if __name__ == "__main__":
    run_sections(parameters, intervals, methods, sampling, coefficients)
