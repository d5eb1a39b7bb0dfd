"""Recovery of planted memberships and α, and the coverage of 90% credible intervals.

Error is the mean total-variation distance from the true memberships. Coverage is given over all
memberships, and over the real mixtures: those between 0.05 and 0.95.
"""

import numpy as np
from measures import heading, row, true_order

import nx_mmsb

if __name__ == "__main__":
    heading("Recovery", "nodes, k, α", "method", "error", "estimated α", "coverage", "of mixtures")
    for n, k, alpha, within in ((100, 4, 0.1, 0.8), (300, 10, 0.05, 0.8), (300, 4, 0.25, 0.3)):
        G = nx_mmsb.mmsb_graph(n, (within - 0.01) * np.eye(k) + 0.01, alpha, seed=0)
        true = np.array([pi for _, pi in G.nodes(data="true_membership")])
        for method in ("sparse", "nested", "naive"):
            result = nx_mmsb.fit(G, k, method=method, n_init=1, seed=0)
            order = true_order(result.memberships, true)
            low, high = np.array([result.credible_interval(p) for p in G]).swapaxes(0, 1)[
                ..., order
            ]
            covered, mixed = (low <= true) & (true <= high), (true > 0.05) & (true < 0.95)
            error = np.abs(result.memberships[:, order] - true).sum(axis=1).mean() / 2
            coverage = f"{covered.mean():.0%}", f"{covered[mixed].mean():.0%}"
            row(
                f"{n}, {k}, {alpha}",
                method,
                f"{error:.3f}",
                f"{result.alpha.mean():.3f}",
                *coverage,
            )
