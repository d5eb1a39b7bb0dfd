"""The race: its rules on made-up candidates, and what it finds in planted networks."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from planted import planted

import nx_mmsb
from nx_mmsb._call import Call
from nx_mmsb._compute.workers import Threads
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._fitting.race import Candidate, Race, Run, in_turn, with_rivals
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters import blocks, propensities
from nx_mmsb._model.settings import SPARSE, BlockRule, Settings

RUN = Run(Settings(3, (BlockRule(),), degree_correction=False), 0)


def candidate(blocks_seed, evidence, gain=0.0, head_start=0.0):
    """Its evidence rises by `gain` in each round."""
    m = np.eye(3)[np.random.default_rng(blocks_seed).integers(3, size=60)] + 0.01
    rates = np.full((1, 3, 3), gain)
    estimate = Estimate(SPARSE, m, np.ones(3), rates, (), None, np.empty(0), False)
    return Candidate(RUN, replace(estimate, evidence=evidence), head_start)


def raced(field, margin=50):
    rounds = []

    def runner(runs):
        rounds.append([run.settings.effort.sweeps for run in runs])
        earlier = [run.settings.start.earlier for run in runs]
        return [replace(x, evidence=x.evidence + x.rates.max()) for x in earlier]

    return Race(None, runner, 0).run(field, 2, margin).estimate, rounds


def test_a_slow_starter_wins_and_every_round_has_equal_sweeps():
    field = [candidate(i, -i, gain=10 * (i == 2)) for i in range(12)]
    winner, rounds = raced(field)
    assert winner.gamma is field[2].estimate.gamma
    assert rounds == [[8] * 4, [32] * 2]


def test_duplicates_and_stragglers_get_no_more_sweeps():
    relabelled = candidate(0, -1)
    relabelled.estimate.gamma[:] = relabelled.estimate.gamma[:, ::-1].copy()
    winner, rounds = raced([candidate(0, 0), relabelled, candidate(1, -51)])
    assert (winner.evidence, rounds) == (0, [])


@pytest.mark.parametrize(("head_start", "evidence"), [(6, -5), (4, 0)])
def test_a_head_start_decides_only_a_close_race(head_start, evidence):
    assert raced([candidate(0, 0), candidate(1, -5, 0, head_start)])[0].evidence == evidence


@pytest.mark.parametrize(("n_init", "made"), [(None, 3), (7, 7)])
def test_starts_end_when_they_agree_unless_their_number_is_given(n_init, made):
    call = Call(planted(90, 3), 3, DEFAULTS | {"degree_correction": False, "n_init": n_init})
    race = Race(call.data.network, in_turn(call.data.network, Threads()), 0)
    field = race.fresh_starts(call.settings, n_init or 24)
    assert len(field) == made
    assert len({x.run.settings.start.kinds for x in field}) >= 3


def test_seeds_agree_on_the_model_and_reach_one_optimum():
    fits = [nx_mmsb.fit(nx.les_miserables_graph(), 6, seed=seed) for seed in range(4)]
    assert len({fit.degree_corrected for fit in fits}) == 1
    assert np.ptp([fit.log_evidence for fit in fits]) < 5


@pytest.mark.parametrize("directed", [False, True])
def test_many_small_groups_beside_large_ones(directed):
    sizes = [50] * 3 + [7] * 20
    B = np.diag([0.3] * 3 + [0.9] * 20) + 0.002
    G = nx.stochastic_block_model(sizes, B, seed=1, directed=directed)
    result = nx_mmsb.fit(G, seed=0)
    assert result.k == len(sizes)
    assert result.compare(dict(G.nodes(data="block"))).score > 0.99
    near = [score for k, score in result.selection.scores.items() if abs(k - result.k) <= 2]
    assert np.ptp(near) < 100


def test_a_long_cycle_of_blocks_is_found_by_the_climb():
    B = np.roll(np.eye(9), 1, axis=1) * 0.4 + 0.005
    G = nx.stochastic_block_model([20] * 9, B, seed=0, directed=True)
    assert nx_mmsb.fit(G, seed=0).k == 9


def test_two_separate_ties_are_two_blocks():
    found = nx_mmsb.fit(nx.Graph(["ab", "cd"]), 2, seed=0).communities()
    assert sorted(map(sorted, found)) == [["a", "b"], ["c", "d"]]


def test_runs_that_are_far_behind_are_no_cause_for_caution():
    B = np.diag([0.03, 0.6, 0.9]) + 0.005
    G = nx.stochastic_block_model([400, 20, 10], B, seed=2, directed=True)
    result = nx_mmsb.fit(G, 3, seed=0)
    assert result.compare(dict(G.nodes(data="block"))).score > 0.97
    assert "disagree" not in str(result)
    assert (result.stability(6, seed=0).nodes >= 0.9).mean() > 0.95


def test_one_hub_among_many_nodes_shapes_the_prior_of_the_propensities():
    degrees = np.random.default_rng(0).poisson(8, 50_000).astype(float)
    degrees[1] = 20_000
    even = np.full(len(degrees), degrees.mean())
    theta = propensities.Degrees(degrees, even).posterior_mean(even)
    assert theta[1] * even[1] > 10_000


def test_the_few_rates_that_hold_ties_count_wherever_they_lie():
    k, found = 80, []
    for h in range(1, 9):
        ties = np.eye(k) * 50
        ties[0, h] = 40
        found.append(blocks.counted_rates(ties, np.full((k, k), 100.0), "directed"))
    assert found[0][0] == k + 1
    assert np.ptp(found, axis=0).max() < 1e-3


def test_a_poor_kind_of_start_does_not_widen_the_plausible_range():
    kinds = {"modules": [-100, -102, -104], "roles": [-900, -902, -904]}
    fit = nx_mmsb.fit(nx.karate_club_graph(), 3, seed=0)._fitted.estimate
    field = [
        Candidate(Run(RUN.settings.starting(kinds=(kind,)), 0), replace(fit, evidence=x))
        for kind, own in kinds.items()
        for x in own
    ]
    assert with_rivals(fit, field).spread == pytest.approx(2)
