"""From the search's best candidate to the estimate: converge, and learn α meanwhile."""

import numpy as np

from nx_mmsb._inference import costs
from nx_mmsb._inference.blocks import rate_cap
from nx_mmsb._inference.settings import Estimate
from nx_mmsb._inference.sparse import smoothed
from nx_mmsb._inference.sparse.collapsed import Roles
from nx_mmsb._inference.sparse.concentration import Concentration
from nx_mmsb._inference.sparse.state import State
from nx_mmsb._types import Array

#: The default tolerance is tighter where sweeps are cheap.
TOLERANCES = (1e-4, 2e-3)
#: The objective may rise or fall, so it has to be still for several sweeps, not one.
STILL_SWEEPS = 4
#: Smoothed EM drives small rates to 0, from where they would take many sweeps to recover.
#: So the finish begins with this share of the ties spread evenly over the pairs.
BACKGROUND = 0.1


def finish(state: State, alpha: Array) -> Estimate:
    """Sweep until the objective is still. `alpha` is the start, unless the settings fix α."""
    network, settings = state.network, state.settings
    if settings.alpha is not None:
        alpha = settings.alpha
    state.searching = False
    spread = [
        (1 - BACKGROUND) * ties + BACKGROUND * ties.sum() * pairs / max(pairs.sum(), 1e-30)
        for ties, pairs in zip(state.ties, state.pairs, strict=True)
    ]
    state.update_rates(spread)
    smoothed.sweep(state, alpha)
    engine = Roles(state) if costs.collapsed_finish_fits(network, state.k) else _Smoothed(state)
    engine.sweep(alpha)

    concentration = Concentration(state)
    tolerance = settings.tol
    if tolerance is None:
        tolerance = float(np.clip(costs.seconds(network, settings) / 100, *TOLERANCES))
    still = STILL_SWEEPS * tolerance * network.degrees.sum() / 2
    trace: list[float] = []
    converged = False
    while len(trace) < settings.max_iter and not converged:
        if settings.alpha is None and trace:
            alpha = concentration.estimate(engine.squares, alpha)
        trace.append(engine.sweep(alpha))
        recent = trace[-STILL_SWEEPS - 1 :]
        converged = len(trace) > 2 * STILL_SWEEPS and max(recent) - min(recent) < still
    return _estimate(state, alpha, np.array(trace), converged)


class _Smoothed:
    """Smoothed EM in place of `Roles`, where a φ for every tie would cost too much."""

    def __init__(self, state: State) -> None:
        self.state = state

    def sweep(self, alpha: Array) -> float:
        self.squares = smoothed.squared_roles(self.state)
        smoothed.sweep(self.state, alpha)
        return smoothed.objective(self.state, 0 * alpha)


def _estimate(state: State, alpha: Array, trace: Array, converged: bool) -> Estimate:
    network, settings = state.network, state.settings
    rates = np.array(state.exact_rates)
    theta = None
    if settings.degree_correction:
        theta = np.empty((len(rates), 2, network.n))
        for side, values in zip(state.sides, state.theta, strict=True):
            theta[side.j, int(side.incoming) :] = values
        for j, relation in enumerate(network.relations):
            # Move any excess over 1 from the rates into θ, which changes no prediction.
            excess = max(rates[j].max() / rate_cap(relation.family), 1)
            rates[j] /= excess
            theta[j] *= np.sqrt(excess)

    # The Dirichlet with mean m whose weight is that of the node's prior and ties.
    prior = alpha + (0 if settings.prior is None else settings.prior)
    gamma = state.m.astype(float)
    gamma *= ((network.degrees + prior.sum(axis=-1)) / gamma.sum(axis=1))[:, None]
    families = tuple(relation.family for relation in network.relations)
    return Estimate("sparse", gamma, alpha, rates, families, theta, trace, bool(converged))
