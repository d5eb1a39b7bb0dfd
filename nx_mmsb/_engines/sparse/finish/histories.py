"""Memberships over time: from one period to the next, a node keeps its π or draws a new one."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from nx_mmsb._engines.sparse.finish.concentration import PSEUDO_NODES
from nx_mmsb._engines.sparse.finish.evidence import dirichlet_weight
from nx_mmsb._engines.sparse.finish.lists import Lists
from nx_mmsb._engines.sparse.finish.messages import History
from nx_mmsb._engines.sparse.finish.priors import SharedPrior
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._types import Array

FIRST_PERSISTENCE = 0.8
#: The persistence stays within these.
LIMITS = 1e-4, 1 - 1e-4


class StickyPrior(SharedPrior):
    """Another prior, for a `fresh` π. A row of the network is one node in one period."""

    def __init__(
        self, parameters: Parameters, fresh: SharedPrior, persistence: float | None
    ) -> None:
        self.fresh, self.alpha = fresh, fresh.alpha
        assert parameters.network.gaps is not None
        self.gaps, given = parameters.network.gaps, parameters.settings.persistence
        self.learns_persistence = given is None
        self.persistence = (persistence or FIRST_PERSISTENCE) if given is None else given

    def history(self, lists: Lists) -> History:
        keeps = np.where(self.gaps > 0, self.persistence**self.gaps, 0).astype(np.float32)
        self.found = History.blank(keeps, lists.m)
        return self.found

    def by_node(self) -> Array:
        return self.fresh.by_node()

    def parameters(self) -> Array:
        return self.fresh.parameters()

    def adopt(self, point: Array) -> None:
        self.fresh.adopt(point)
        self.alpha = self.fresh.alpha

    def update(self, lists: Lists, drawn: Array | None = None) -> None:
        self.fresh.update(lists, self._as_draws(lists))
        self.alpha = self.fresh.alpha
        self._update_persistence(lists)

    def _as_draws(self, lists: Lists) -> Array:
        """The prior's mean s, plus P(fresh) × (E[π | fresh] − s).

        A π that was kept says nothing about the covariates that the node has now.
        """
        keeps, prior = self.found.keeps[lists.owners, None], lists.prior
        means = prior / lists.by_node(prior)[lists.owners, None]
        chances = (1 - keeps) / (1 - keeps + keeps * self.found.bayes_factors)
        pulls = chances * (np.where(keeps > 0, self.found.if_fresh, lists.m) - means)
        return pulls + means * (1 - lists.by_node(pulls))[lists.owners, None]

    def _update_persistence(self, lists: Lists) -> None:
        rows, k = np.flatnonzero(self.gaps[lists.owners]), lists.k
        if not (self.learns_persistence and len(rows) and k > 1):
            return
        sample = sample_of(len(rows))
        gaps = self.gaps[lists.owners[rows[sample]], None]
        gains = self.found.bayes_factors[rows[sample], : k + 1] - 1.0

        def slope(persistence: float) -> float:
            """Of Σ log(1 + keep × gain), averaged over the shares, times the persistence."""
            keeps = persistence**gaps
            ties = sample.step * (gaps * keeps * gains / (1 + keeps * gains)).sum() / k
            return ties + PSEUDO_NODES * (1 - persistence / (1 - persistence))

        rising = [slope(limit) > 0 for limit in LIMITS]
        best = brentq(slope, *LIMITS) if rising == [True, False] else LIMITS[int(rising[1])]
        # Neighbouring steps of a history explain the same evidence, so go only halfway.
        self.persistence = float(expit((logit(best) + logit(self.persistence)) / 2))

    def watched(self) -> Array:
        return np.array([self.persistence])

    def recorded_in(self, estimate: Estimate, lists: Lists) -> Estimate:
        """Each row's prior is the Dirichlet that matches what the other periods say of it."""
        estimate = replace(self.fresh.recorded_in(estimate, lists), persistence=self.persistence)
        if estimate.k == 1:
            return estimate
        means = lists.dense(self.found.means, float)
        mixing = lists.heterogeneity(self.found.means, self.found.mixing)
        means /= means.sum(axis=1, keepdims=True)
        total = np.clip(dirichlet_weight(means, mixing), 1e-3, 1e3)
        own = np.maximum(means * total[:, None], 1e-8) * (estimate.gamma > 0)  # No spare blocks.
        return replace(estimate, node_alpha=own)
