"""Set-up shared by the tests and the docstring examples."""

import matplotlib
import matplotlib.pyplot as plt
import networkx as nx
import pytest

import nx_mmsb

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _examples_namespace(doctest_namespace):
    doctest_namespace.update(nx=nx, nx_mmsb=nx_mmsb)
    yield
    plt.close("all")
