"""Fit a network with a given k, and say what else its fit could be.

Over time, the blocks are found in the pooled periods, and then the nodes may move.
"""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.costs import BATCH
from nx_mmsb._compute.workers import Workers
from nx_mmsb._fitting.race import Race, Run, as_jobs, by_evidence, by_score, contenders
from nx_mmsb._model import NOTABLE, SPARSE, Estimate, Network, Settings, Shape, matching
from nx_mmsb._model.data.encoding import Encoding, activity_of, structural_positions
from nx_mmsb._model.data.modes import modes_of
from nx_mmsb._model.data.timeline import Timeline
from nx_mmsb._model.estimate import FAR_BEHIND, SAME_SOLUTION, SLIGHT, margin_among
from nx_mmsb._model.matching import largest_first
from nx_mmsb._model.settings import Start
from nx_mmsb._model.treatment import treatments
from nx_mmsb._types import Array

#: So many times, a fit says anew which ties were returned where that was not observed.
DIVISIONS = 2
#: A run that is compared with a fit, and not averaged, has so many sweeps.
SWEEPS = 8


def within_caps(estimate: Estimate, caps: Array) -> Estimate:
    """Keep probabilities within 1. Any excess moves into θ, which changes no prediction."""
    if estimate.propensities is None:
        return replace(estimate, rates=np.minimum(estimate.rates, caps))
    excess = np.maximum(estimate.rates.max(axis=(1, 2), keepdims=True) / caps, 1)
    theta = estimate.propensities * np.sqrt(excess)
    return replace(estimate, rates=estimate.rates / excess, propensities=theta)


def caps_of(network: Network, settings: Settings) -> Array:
    found = treatments(network, settings.rules, corrected=False)
    return np.array([x.largest_reported for x in found])[:, None, None]


class Problem:
    def __init__(self, network: Network, settings: Settings) -> None:
        # Beside frozen nodes only some ties are kept, so having none of those means nothing.
        activity = activity_of(network) if settings.start.frozen is None else None
        self.given = network
        self.encoding = Encoding(network, settings.rules, activity, structural_positions(network))
        self.settings = self.encoding.settings(settings)

    @property
    def network(self) -> Network:
        return self.encoding.network

    def solve(
        self, entropy: int, workers: Workers, k: Shape | None = None, known: Estimate | None = None
    ) -> Estimate:
        """`known` is the fit by which k was chosen."""
        model = self.settings.with_k(k or self.settings.shape)
        score = by_score if known else by_evidence
        race = Race(self.network, as_jobs(self.network, workers), entropy, score)
        best = first = race.fit(model, 2 * BATCH if known else np.inf, known)
        for _ in range(DIVISIONS if self.encoding.needs_refreshing else 0):
            self.encoding.network = self.encoding.split(best)
            (best,) = as_jobs(self.network, workers)([Run(model, 0).resuming(best, search=0)])
        return self.present(replace(best, rivals=first.rivals, spread=first.spread))

    def present(self, estimate: Estimate) -> Estimate:
        """Give isolated nodes their prior, and put the nodes and the blocks in order."""
        prior = self.settings.with_k(estimate.shape).prior
        isolated, gamma = self.network.isolated, estimate.gamma
        if isolated.any():
            gamma = np.where(isolated[:, None], estimate.priors(prior), gamma)
        learned = self.settings.alpha is None
        estimate = replace(estimate, gamma=gamma, alpha_learned=learned)
        estimate = within_caps(estimate, caps_of(self.network, self.settings))
        if not self.settings.orders_blocks:
            estimate = largest_first(estimate, self.network.covariates)
        return self.encoding.decode(estimate)


def fresh_runs(
    network: Network, settings: Settings, fit: Estimate, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """The better two thirds of so many short runs, less any that are far behind the best.

    If most are far behind the `fit`, they are first repaired and converged as it was.
    Where the ties leave degree correction in doubt, half of the runs are of each model.
    """
    problem, found = Problem(network, settings), []
    race = Race(problem.network, as_jobs(problem.network, workers), entropy)
    models = race.models(replace(problem.settings, degree_correction=None))
    is_open = settings.method == SPARSE and not network.has_values and len(models) > 1 and count > 1
    if not is_open or race.for_choosing(count).compare(*models)[1] > 2 * NOTABLE:
        models = [problem.settings]
    for model, own in zip(models, np.array_split(range(count), len(models)), strict=True):
        field = race.fresh_starts(model.with_effort(n_init=len(own)), len(own), SWEEPS)
        found += contenders(field)[: len(own) - len(own) // 3]
    runs, enough = [x.estimate for x in found], fit.evidence - fit.far_behind
    if runs[len(runs) // 2].evidence < enough:  # A fit would not have stopped at these.
        runs = race.runner([x.run.resuming(x.estimate, sweeps=None) for x in found])
        runs = [x for x in runs if x.evidence >= enough] or runs
    return list(map(problem.present, runs))


def other_solutions(
    network: Network, settings: Settings, fit: Estimate, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """Of so many fits from other seeds, those that differ from this one and are about as good."""
    if fit.k == 1 or fit.persistence is not None or fit.disagreement <= SAME_SOLUTION:
        return []
    problem, found = Problem(network, settings), []
    runner = as_jobs(problem.network, workers)
    # Without runs of its own to show what chance does, it is a small part of what the blocks add.
    margin = FAR_BEHIND**2 * fit.log_bayes_factor
    margin = 2 * margin_among(fit.rivals[:, 1]) if len(fit.rivals) else margin
    for seed in np.random.default_rng(entropy).integers(2**62, size=count).tolist():
        other = problem.present(Race(problem.network, runner, seed).fit(problem.settings, BATCH))
        differs = matching.distance(fit.memberships, other.memberships, fit.modes) > SAME_SOLUTION
        if differs and not fit.evidence - other.evidence > margin:  # Either may be NaN.
            found.append(other)
    return found


def fit_over_time(
    timeline: Timeline, settings: Settings, pooled: Estimate, entropy: int, workers: Workers
) -> tuple[Estimate, list[Estimate]]:
    """The stacked network's fit, and each period's part of it."""
    (nodes, periods), network = timeline.rows, timeline.stacked
    position = np.argsort(np.lexsort((periods, structural_positions(timeline.ties)[nodes])))
    encoding = Encoding(network, settings.rules, position=position)
    model = replace(
        settings,
        degree_correction=pooled.propensities is not None,
        prior=None if settings.prior is None else settings.prior[nodes],
        start=Start(),
    )
    caps = caps_of(encoding.network, encoding.settings(model))

    def fit_from(m: Array) -> Estimate:
        run = Run(encoding.settings(model.starting(memberships=m)), 0)
        return within_caps(encoding.decode(as_jobs(encoding.network, workers)([run])[0]), caps)

    def aligned_fit(start: Array) -> Estimate:
        whole = fit_from(start[nodes])
        while not np.array_equal(m := _aligned(timeline, whole), whole.memberships):
            if _score(network, again := fit_from(m)) <= _score(network, whole) + 1:
                break
            whole = again
        return whole

    whole = aligned_fit(pooled.memberships)
    if (m := _from_one_period(timeline, settings, whole, entropy, workers)) is not None:
        other = aligned_fit(m)
        whole = other if _score(network, other) > _score(network, whole) + NOTABLE else whole
    whole = replace(whole, alpha_learned=settings.alpha is None, rivals=pooled.rivals)
    whole = replace(whole, log_bayes_factor=pooled.log_bayes_factor)
    if not settings.orders_blocks:
        whole = largest_first(whole, network.covariates)
    parts = (timeline.estimate_in(t, whole) for t in range(len(timeline.present)))
    return whole, [within_caps(part, caps) for part in parts]


def _from_one_period(
    timeline: Timeline, settings: Settings, whole: Estimate, entropy: int, workers: Workers
) -> Array | None:
    """Each node's membership in the busiest period alone, if that has other blocks than the whole.

    Pooling blurs the blocks that nodes move between, so a fainter pattern that stays can win.
    """
    if settings.orders_blocks or whole.k == 1:
        return None
    t = int(np.bincount(np.hstack([r.ties[2] for r in timeline.ties.relations])).argmax())
    nodes, network = timeline.period(t)
    if (network.mode_sizes < np.max(whole.shape)).any():
        return None
    corrected, effort = whole.propensities is not None, replace(settings.effort, n_init=1)
    model = replace(settings, degree_correction=corrected, effort=effort)
    alone = Problem(network, model).solve(entropy, workers)
    together = whole.memberships[timeline.rows_in(t)]
    moved = matching.distance(alone.memberships, together, alone.modes)
    if alone.log_bayes_factor < NOTABLE or moved < SLIGHT:
        return None
    m = np.zeros((timeline.ties.n, whole.k))
    m[nodes] = alone.memberships
    return m


def _score(network: Network, whole: Estimate) -> float:
    """The ties' objective, plus the log of how much likelier each row's past makes its blocks."""
    assert network.gaps is not None
    m, keeps = whole.memberships, (network.gaps > 0) * (whole.persistence or 0) ** network.gaps
    alike = np.einsum("pg,pg->p", m, np.roll(m, 1, axis=0) / (m.mean(axis=0) + 1e-300))
    return float(whole.trace[-1] + np.log(1 - keeps + keeps * alike + 1e-300).sum())


def _aligned(timeline: Timeline, whole: Estimate) -> Array:
    """The memberships, with each period's blocks in the order that moves its nodes least.

    Blocks with like ties can trade places in one period, and no single node can undo that.
    """
    m, latest = whole.memberships.copy(), np.zeros((timeline.ties.n, whole.k))
    for t, present in enumerate(timeline.present):
        rows = timeline.rows_in(t)
        second = None if whole.second is None else whole.second[rows]
        if latest[present].any():
            m[rows] = matching.matched(latest[present], m[rows], modes_of(second, whole.shape))
        latest[present] = m[rows]
    return m
