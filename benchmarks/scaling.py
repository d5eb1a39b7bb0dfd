"""How time and memory grow: python benchmarks/scaling.py [SECTION ...]

Each fit runs in a new process, after a small one that loads the kernels. Memory is that
process's peak, the interpreter and the graph included. It needs a Unix-like system.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from measures import heading, row, run_sections
from scipy import sparse

import nx_mmsb


def planted(n: int, k: int, degree: int, relations: int) -> list[sparse.csr_array]:
    """k equal blocks with four arcs in five inside them, dealt out among the relations."""
    rng, arcs = np.random.default_rng(0), degree * n // relations
    name, matrices = rng.permutation(n).astype(np.int32), []
    for _ in range(relations):
        sources, targets = rng.integers(n // k * k, size=(2, arcs))
        targets += (sources % k - targets % k) * (rng.random(arcs) < 0.8)
        ends = (name[sources], name[targets])
        matrices.append(sparse.csr_array((np.ones(arcs, bool), ends), shape=(n, n)))
    return matrices


def _measure(
    n: int, k: int, degree: int, relations: int, options: dict[str, Any]
) -> tuple[float, float]:
    nx_mmsb.fit(planted(60, 2, 10, 1), 2, seed=0, method=options.get("method", "auto"))
    G = planted(n, k, degree, relations)
    fit: Any = nx_mmsb.fit_dynamic if options.pop("over_time", False) else nx_mmsb.fit
    if fit is nx_mmsb.fit_dynamic:
        fit(planted(60, 2, 20, 2), 2, seed=0)
    start = time.perf_counter()
    fit(G, k, seed=0, **options)
    return time.perf_counter() - start, peak_megabytes()


def peak_megabytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(n: int, k: int, degree: int = 10, relations: int = 1, **options: Any) -> list[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, megabytes = pool.submit(_measure, n, k, degree, relations, options).result()
    return [f"{seconds:.2f}", f"{megabytes:,.0f}"]


def edges() -> None:
    heading("Edges (ten arcs a node, k = 20)", "arcs", "seconds", "MiB")
    for n in (1_000, 10_000, 100_000, 1_000_000):
        row(f"{10 * n:,}", *measure(n, 20))


def largest() -> None:
    """Not run by default, because it takes many minutes, and a machine with over 32 GiB."""
    heading("Ten million nodes (k = 20)", "arcs", "seconds", "MiB")
    row(f"{10**8:,}", *measure(10**7, 20))


def blocks() -> None:
    heading("Blocks (20,000 nodes, 200,000 arcs)", "k", "seconds", "MiB")
    for k in (5, 20, 80, 1000):
        row(k, *measure(20_000, k))


def threads() -> None:
    heading("Threads (100,000 nodes, a million arcs, k = 20)", "n_jobs", "seconds", "MiB")
    for n_jobs in (1, 2):
        row(n_jobs, *measure(100_000, 20, n_jobs=n_jobs))


def relations() -> None:
    heading(
        "Relations (20,000 nodes, a million arcs in all, k = 10)", "relations", "seconds", "MiB"
    )
    for count in (1, 3, 10):
        row(count, *measure(20_000, 10, 50, count))


def periods() -> None:
    heading("Periods (10,000 nodes, 50,000 arcs in each, k = 5)", "periods", "seconds", "MiB")
    for count in (5, 50):
        row(count, *measure(10_000, 5, 5 * count, count, over_time=True))


def engines() -> None:
    heading("Engines (twenty arcs a node, k = 4, one run)", "nodes", "method", "seconds", "MiB")
    for n in (100, 300, 1000):
        for method in ("sparse", "nested", "naive"):
            row(n, method, *measure(n, 4, 20, method=method, n_init=1))


def covariates() -> None:
    heading("Covariates (100,000 nodes, a million arcs, k = 20)", "model", "seconds", "MiB")
    rng, n = np.random.default_rng(0), 100_000
    terms = {
        str(levels): nx_mmsb.same(dict(enumerate(rng.integers(levels, size=n))))
        for levels in (5, 40)
    }
    row("plain", *measure(n, 20))
    row(
        "five node covariates, two same terms",
        *measure(n, 20, covariates=rng.normal(size=(n, 5)), pair_covariates=terms),
    )


def _links(n: int, has_hub: bool) -> list[str]:
    A = planted(n, 20, 10, 1)[0].tolil()
    A[0, ::2] = has_hub
    G, times = sparse.csr_array(A + A.T), [time.perf_counter()]
    result = nx_mmsb.fit(G, 20, seed=0)
    times.append(time.perf_counter())
    result.link_predictor(seed=0).likely_links(1000)
    fit, rest = np.diff([*times, time.perf_counter()])
    return [f"{fit:.1f}", f"{rest:.1f}", f"{rest / fit:.1f}", f"{peak_megabytes():,.0f}"]


def links() -> None:
    title = "The link predictor and its top 1,000 (ten ties a node, k = 20)"
    heading(title, "nodes", "a hub", "fit, seconds", "predictor, seconds", "÷ fit", "MiB")
    for n, has_hub in ((10_000, False), (100_000, False), (100_000, True)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(f"{n:,}", has_hub, *pool.submit(_links, n, has_hub).result())


def selection() -> None:
    heading("Choosing k", "task", "k chosen", "seconds")
    monks = nx_mmsb.datasets.sampson()
    nx_mmsb.fit(monks, seed=0)
    proteins = nx_mmsb.mmsb_graph(871, 0.9 * np.eye(50) + 0.002, 0.005, directed=False, seed=0)
    for task, G, ks in (
        ("the monks, by default", monks, None),
        (f"871 nodes, {proteins.size():,} ties, 50 blocks, by default", proteins, None),
    ):
        start = time.perf_counter()
        k = nx_mmsb.select_k(G, ks, seed=0).k
        row(task, k, f"{time.perf_counter() - start:.2f}")


if __name__ == "__main__":
    run_sections(
        edges,
        blocks,
        threads,
        relations,
        periods,
        engines,
        covariates,
        links,
        selection,
        on_request=[largest],
    )
