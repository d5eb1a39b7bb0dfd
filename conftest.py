"""Set-up shared by the tests and the docstring examples."""

import gc
import os

import matplotlib
import matplotlib.pyplot as plt
import networkx as nx
import pytest
from threadpoolctl import threadpool_limits

import nx_mmsb

matplotlib.use("Agg")
# Every core has a worker already, so BLAS's threads would only spin, here and in child processes.
threadpool_limits(1, "blas")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # Or else every full collection would go through all the imported modules.


@pytest.fixture(autouse=True)
def _examples_namespace(doctest_namespace):
    doctest_namespace.update(nx=nx, nx_mmsb=nx_mmsb)
    yield
    plt.close("all")
