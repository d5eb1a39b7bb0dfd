import signal

import pytest
from planted import planted

import nx_mmsb


@pytest.fixture
def monks():
    return nx_mmsb.datasets.sampson()


@pytest.fixture
def ctrl_c():
    """Make an interrupt raise, even in a background job, which inherits ignoring it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture(scope="session")
def known():
    """A planted graph and its fit. Tests must not change the graph."""
    G = planted(alpha=0.1)
    return G, nx_mmsb.fit(G, 3, seed=0, attach=False, degree_correction=False)


@pytest.fixture
def sums_as_on_large_graphs(monkeypatch):
    monkeypatch.setattr("nx_mmsb._model.covariates.pairs.FEW_NODES", 0)


@pytest.fixture
def no_reruns(monkeypatch):
    """Chains that have not mixed are not run again."""
    monkeypatch.setattr("nx_mmsb._fitting.sampling.AFFORDABLE", 0)
