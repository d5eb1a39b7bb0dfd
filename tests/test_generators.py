import numpy as np
import pytest
from planted import truth

import nx_mmsb
from nx_mmsb._model.prediction import simulation

B = np.array([[0.9, 0.1], [0.1, 0.5]])


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(("rho", "alpha"), [(0, 0.3), (0.9, 0.3), (0.98, [0.05, 0.5])])
def test_each_pair_is_tied_with_its_own_probability(rho, alpha, directed):
    G = nx_mmsb.mmsb_graph(700, B, alpha, rho=rho, directed=directed, seed=0)
    m, tied = truth(G), np.zeros((700, 700))
    tied[tuple(np.array(G.edges).T)] = 1
    assert not tied.diagonal().any()
    listed = ~np.eye(700, dtype=bool) if directed else ~np.tri(700, dtype=bool)
    chance = ((1 - rho) * m @ B @ m.T)[listed]
    for part in np.array_split(np.argsort(chance), 8):
        spread = np.sqrt((chance[part] * (1 - chance[part])).sum())
        assert abs(tied[listed][part].sum() - chance[part].sum()) < 4 * spread


def test_thinning_is_exact_even_for_likely_pairs(monkeypatch):
    monkeypatch.setattr(simulation, "CROWDED", np.inf)
    m, rates = np.eye(2)[[0] * 150 + [1] * 150], np.array([[0.9, 0.0], [0.3, 0.05]])
    p, q = simulation.draw_ties(m, m, rates, True, np.random.default_rng(0))
    np.testing.assert_allclose(m[p].T @ m[q] / 150**2, rates, atol=0.012)


def test_a_large_sparse_graph_never_visits_every_pair(monkeypatch):
    monkeypatch.delattr(simulation, "_every_pair")
    G = nx_mmsb.mmsb_graph(100_000, np.eye(4), 0.1, rho=1 - 8e-5, seed=0)
    assert G.size() == pytest.approx(200_000, rel=0.02)


def test_a_seed_repeats():
    first, second, other = (nx_mmsb.mmsb_graph(50, B, 0.1, seed=seed) for seed in (1, 1, 2))
    assert list(first.edges) == list(second.edges) != list(other.edges)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"B": 2 * B}, r"\[0, 1\]"),
        ({"B": np.tri(2), "directed": False}, "symmetric"),
        ({"alpha": [1, 1, 1]}, "2 entries"),
        ({"n": 10**7}, "do not fit in memory"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        nx_mmsb.mmsb_graph(**{"n": 10, "B": B, "alpha": 0.1} | arguments)
