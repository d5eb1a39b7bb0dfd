"""What the search begins with: the propensities' prior, and Louvain's partitions."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import gammaln

from nx_mmsb._compute.threads import Threads
from nx_mmsb._model.parameters import propensities
from nx_mmsb._starts.partitions import partition_into


@pytest.mark.parametrize("shape", [0.5, 3, 20])
def test_the_prior_of_the_propensities_suits_the_degrees(shape):
    rng = np.random.default_rng(0)
    baseline = rng.choice([10.0, 30.0], 3000)
    degrees = rng.poisson(baseline * rng.gamma(shape, 1 / shape, 3000))
    assert propensities.Degrees(degrees, baseline).shape == pytest.approx(shape, rel=0.2)
    assert propensities.Degrees(degrees, baseline).variance() == pytest.approx(1 / shape, rel=0.2)

    theta = propensities.posterior_mean(degrees, baseline, shape)
    plain = (degrees * np.log(baseline) - theta * baseline - gammaln(degrees + 1)).sum()
    exact = stats.nbinom.logpmf(degrees, shape, shape / (shape + baseline)).sum()
    assert plain + propensities.log_evidence(degrees, theta, shape) == pytest.approx(exact)


def test_modules_finds_cliques_and_merges_down_to_k():
    A = sparse.csr_array(nx.to_numpy_array(nx.ring_of_cliques(8, 6), dtype=np.float32))
    for k in (8, 4):
        labels = partition_into(A, k, Threads(), np.random.default_rng(0)).reshape(8, 6)
        assert (labels == labels[:, :1]).all()
        assert len(np.unique(labels)) == k
    assert len(np.unique(partition_into(A, 20, Threads(), np.random.default_rng(0)))) == 20
