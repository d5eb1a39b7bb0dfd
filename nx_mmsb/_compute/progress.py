"""One progress bar for a fit or a whole selection."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

from nx_mmsb._compute.blas import one_blas_thread
from nx_mmsb._compute.workers import Workers

#: Seconds before a bar that was not asked for appears.
DELAY = 2.0


@contextmanager
def watched_workers(
    n_jobs: int | None, progress: bool | None, label: str, by_job: bool, total: int | None = None
) -> Iterator[Workers]:
    """Workers that report to a bar: of jobs done, or else of sweeps, out of any `total`."""
    # Between the jobs too, where more threads would only spin.
    with one_blas_thread(), _with_a_bar(Workers(n_jobs), progress, label, by_job, total) as workers:
        yield workers


@contextmanager
def _with_a_bar(
    workers: Workers, progress: bool | None, label: str, by_job: bool, total: int | None
) -> Iterator[Workers]:
    if not (_is_interactive() if progress is None else progress):
        yield workers
        return

    # A notebook's own bar needs ipywidgets, and tqdm warns if it is asked for one without.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
    unit, delay = " fits" if by_job else " sweeps", 0 if progress else DELAY
    with tqdm(desc=label, total=total, unit=unit, delay=delay, leave=False) as bar:
        if by_job:  # How many there will be is not known, so they are only counted.
            workers.on_job = bar.update
        else:
            workers.monitor.on_sweep = bar.update
        yield workers


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
