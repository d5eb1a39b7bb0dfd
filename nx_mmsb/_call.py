"""One call's work: read the input, run the inference, and warn about the outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nx_mmsb._compute.progress import watched_workers
from nx_mmsb._engines import costs
from nx_mmsb._input import checks
from nx_mmsb._input.limits import refuse_if_too_large
from nx_mmsb._input.model import check_k, read_settings
from nx_mmsb._input.observations import Reading, observe
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.families import Bernoulli
from nx_mmsb._results.fitted import Comparison, Fitted
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._warnings import ConvergenceWarning, SelectionWarning, SparsityWarning, warn

#: BIC does not charge for memberships, so with more pairs than this it finds blocks in noise.
BIC_PAIRS = 400


class Call:
    """Checked input, ready to fit. The engines, and Numba, are imported only when it runs."""

    def __init__(self, G: Any, k: int | None, options: Mapping[str, Any]) -> None:
        weight, init = options["weight"], options["init"]
        weight = None if weight is False else weight
        replicates = checks.flag("replicates", options["replicates"])
        reading = Reading(
            dict(weight) if isinstance(weight, Mapping) else weight, options["relation"], replicates
        )
        if isinstance(init, MMSBResult):
            options = {**options, "init": dict(zip(init.nodes, init.memberships, strict=True))}
        self.n_jobs, self.progress = checks.running(options["n_jobs"], options["progress"])
        self.data = observe(G, reading, options)
        self.settings, self.k_is_open = read_settings(self.data, k, options)
        self.entropy = checks.entropy(options["seed"])

    def fit(self) -> Fitted:
        from nx_mmsb._fitting.restarts import Problem

        with watched_workers(self.n_jobs, self.progress, "Fitting", by_job=False) as workers:
            estimate = Problem(self.data.network, self.settings).solve(self.entropy, workers)
        return self._conclude(estimate)

    def select(self, ks: list[int] | None, criterion: str, folds: int) -> Fitted:
        from nx_mmsb._fitting.restarts import Problem
        from nx_mmsb._fitting.selection import Selector

        network, least = self.data.network, self.settings.k
        most = max(least, costs.largest_k(network, self.settings)) if ks is None else ks[-1]
        if criterion == "auto" and not self.settings.method.visits_every_pair:
            criterion = "evidence"
        elif criterion == "auto":
            pairs = network.n * (network.n - 1) * sum(len(r.present) for r in network.relations)
            criterion = "bic" if pairs <= BIC_PAIRS or network.n_ties < 4 * folds else "cv"
        self._check_selection(least if ks is None else ks[0], most, criterion, folds)
        with watched_workers(self.n_jobs, self.progress, "Choosing k", by_job=True) as workers:
            problem = Problem(network, self.settings)
            selector = Selector(problem, criterion, folds, self.entropy, workers)
            if ks is None:
                selector.explore(most)
            else:
                selector.evaluate(ks)
            estimate = selector.winner()

        tried, best = sorted(selector.scores), selector.best
        if len(tried) > 1 and (best == tried[-1] < network.n or best == tried[0] > least):
            side = "larger" if best == tried[-1] else "smaller"
            warn(
                f"The best k, {best}, is at the edge of the range tried ({tried[0]} to "
                f"{tried[-1]}). Try {side} values with select_k(G, ks=...).",
                SelectionWarning,
            )
        scores = np.array([selector.scores[k] for k in tried])
        return self._conclude(estimate, Comparison(criterion, np.array(tried), scores))

    def _check_selection(self, least: int, most: int, criterion: str, folds: int) -> None:
        network = self.data.network
        if not self.k_is_open:
            raise ValueError(
                f"An array in blocks, alpha, prior or init already fixes k at {self.settings.k}. "
                "Leave it out, or call fit."
            )
        if least < self.settings.k:
            raise ValueError(
                f"prior names block {self.settings.k - 1}, so k={least} is too small. Start ks at "
                f"{self.settings.k}."
            )
        refuse_if_too_large(network, self.settings.with_k(check_k(most, network)))
        if criterion == "evidence" and self.settings.method.visits_every_pair:
            raise ValueError(
                f"criterion='evidence' needs the sparse engine, but this fit uses "
                f"method={self.settings.method.name!r}. Use criterion='cv' or 'bic'."
            )
        if criterion == "cv" and folds > network.n_ties:
            raise ValueError(
                f"{folds} folds are more than the {network.n_ties} ties. Use criterion='bic'."
            )

    def _conclude(self, estimate: Estimate, comparison: Comparison | None = None) -> Fitted:
        settings = self.settings.with_k(len(estimate.alpha))
        if not estimate.converged:
            remedy = "Raise max_iter or tol, or continue from this result with init=."
            if estimate.support < 0 and settings.k > 1:
                remedy += " It finds no blocks to settle on, so first try leaving k out."
            warn(
                f"The fit did not converge in max_iter={settings.effort.max_iter} sweeps. {remedy}",
                ConvergenceWarning,
            )
        for name, rule, rates, family in zip(
            self.data.names, settings.rules, estimate.rates, estimate.families, strict=True
        ):
            if rule.is_learned and rule.rho and rates.max() > (1 - rule.rho) * (1 - 1e-6):
                where = "" if name is None else f" in {name!r}"
                what = "tie probability" if isinstance(family, Bernoulli) else "expected count"
                warn(
                    f"rho={rule.rho:.4g} caps every block's {what}{where} at "
                    f"{1 - rule.rho:.4g}, and some blocks are denser. Lower rho, or pass "
                    "rho=None to learn it.",
                    SparsityWarning,
                )
        return Fitted(self.data, settings.rules, settings.prior, estimate, comparison)
