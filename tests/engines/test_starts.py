"""What a run begins with: the propensities' prior, and Louvain's partitions."""

import networkx as nx
import numpy as np
import pytest
from machinery import parameters_for
from scipy import sparse, stats
from scipy.special import gammaln

from nx_mmsb._compute.workers import Threads
from nx_mmsb._model.parameters import propensities
from nx_mmsb._starts.memberships import factorised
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


@pytest.mark.parametrize("k", [3, 8, 11])
def test_an_update_of_the_factorisation_is_the_plain_em_step(k):
    """For R_pq ~ Poisson(out-degree_p · in-degree_q · m_p B m_q), with pseudo-counts."""
    sides = parameters_for(nx.gnp_random_graph(30, 0.3, seed=0, directed=True), k).sides
    R, alpha = sides[0].ties.matrix().toarray(), 0.1
    m = np.random.default_rng(0).dirichlet(np.ones(k), 30)
    sent, received = R.sum(axis=1)[:, None], R.sum(axis=0)[:, None]
    B = (m.T @ R @ m + alpha) / ((sent * m).sum(axis=0)[:, None] * (received * m).sum(axis=0))
    roles = np.einsum("pq,pg,gh,qh->pqgh", R / (m @ B @ m.T), m, B, m)
    counts = roles.sum(axis=(1, 3)) + roles.sum(axis=(0, 2))
    exposure = sent * (B @ (received * m).sum(axis=0)) + received * ((sent * m).sum(axis=0) @ B)
    new = (counts + alpha) / (exposure + k * alpha)
    found = factorised(m, sides, alpha, Threads(), most=1)
    np.testing.assert_allclose(found, new / new.sum(axis=1, keepdims=True), rtol=1e-4)
