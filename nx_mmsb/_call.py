"""One call's work: read the input, run the inference, and warn about the outcome."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from nx_mmsb._compute import costs
from nx_mmsb._compute.workers import Workers, watched_workers
from nx_mmsb._fitting.problem import Problem
from nx_mmsb._fitting.selection import Selector
from nx_mmsb._input import checks
from nx_mmsb._input.observations import Reading, observe
from nx_mmsb._input.options import check_k, read_settings, refuse_if_too_large, with_returned_ties
from nx_mmsb._model import Shape
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._warnings import ConvergenceWarning, SelectionWarning, SparsityWarning, warn

#: BIC does not charge for memberships, so with more pairs than this it finds blocks in noise.
BIC_PAIRS = 400
FOLDS = 5
Function = TypeVar("Function", bound=Callable[..., Any])


class Call:
    """Checked input, ready to fit."""

    def __init__(self, G: Any, k: Any, options: Mapping[str, Any]) -> None:
        weight, init = options["weight"], options["init"]
        weight = None if weight is False else weight
        weight = dict(weight) if isinstance(weight, Mapping) else weight
        replicates = checks.flag("replicates", options["replicates"])
        reading = Reading(weight, options["relation"], replicates)
        if isinstance(init, MMSBResult):
            options = {**options, "init": dict(zip(init.nodes, init.memberships, strict=True))}
        self.n_jobs, self.progress = checks.running(options["n_jobs"], options["progress"])
        self.data = with_returned_ties(observe(G, reading, options), options["reciprocity"])
        self.settings, self.k_is_open = read_settings(self.data, k, options)
        self.entropy = checks.entropy(options["seed"])

    def watched(self, label: str) -> AbstractContextManager[Workers]:
        """The workers for the whole call, with its one progress bar."""
        return watched_workers(self.n_jobs, self.progress, label, by_job=self.k_is_open)

    def run(self, workers: Workers) -> Fitted:
        """Fit, and choose k if it is open. The rows are those of `data`."""
        if self.k_is_open:
            return self.select(None, "auto", FOLDS, workers)
        estimate = Problem(self.data.network, self.settings).solve(self.entropy, workers)
        return Fitted(self.data, self.settings.rules, self.settings.prior, estimate)

    def conclude(self, fitted: Fitted) -> Fitted:
        self.warn_about(fitted.estimate)
        return fitted.in_order(self.data.order)

    def select(
        self, candidates: list[Any] | None, criterion: str, folds: int, workers: Workers
    ) -> Fitted:
        network, least = self.data.network, self.settings.k
        ks = candidates and sorted({check_k(k, network, "Each of ks") for k in candidates})
        most = int(np.max(ks)) if ks else max(least, costs.largest_k(network, self.settings))
        if criterion == "auto" and not self.settings.method.visits_every_pair:
            criterion = "evidence"
        elif criterion == "auto":
            pairs = network.n * (network.n - 1) * sum(len(r.present) for r in network.relations)
            criterion = "bic" if pairs <= BIC_PAIRS or network.n_ties < 4 * folds else "cv"
        self._check_selection(int(np.min(ks or least)), most, criterion, folds)
        problem = Problem(network, self.settings)
        selector = Selector(problem, problem.settings, criterion, folds, self.entropy, workers)
        estimate, comparison = selector.choose(ks, most)
        self._warn_if_at_the_edge(comparison.candidates, estimate.shape)
        prior = self.settings.with_k(estimate.shape).prior
        return Fitted(self.data, self.settings.rules, prior, estimate, comparison)

    def _warn_if_at_the_edge(self, tried: list[Shape], best: Shape) -> None:
        network = self.data.network
        limits = network.mode_sizes // len(network.mode_sizes)
        by_mode = np.reshape(tried, (len(tried), -1)).T
        for values, k, limit in zip(by_mode, np.ravel(best), limits, strict=True):
            low, high = values.min(), values.max()
            if low < high and (k == high < limit or k == low > self.settings.k):
                warn(
                    f"The best k, {best}, is at the edge of the range tried ({low} to {high}). Try "
                    f"{'larger' if k == high else 'smaller'} values with select_k(G, ks=...).",
                    SelectionWarning,
                )
                return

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
        refuse_if_too_large(network, self.settings.with_k(most))
        if criterion == "evidence" and self.settings.method.visits_every_pair:
            raise ValueError(
                f"criterion='evidence' needs the sparse engine, but this fit uses "
                f"method={self.settings.method.name!r}. Use criterion='cv' or 'bic'."
            )
        if criterion == "cv" and folds > network.n_ties:
            raise ValueError(
                f"{folds} folds are more than the {network.n_ties} ties. Use criterion='bic'."
            )

    def warn_about(self, estimate: Estimate) -> None:
        settings = self.settings.with_k(estimate.shape)
        if not estimate.converged:
            remedy = "Raise max_iter or tol, or continue from this result with init=."
            if estimate.log_bayes_factor < 0 and settings.k > 1:
                remedy += " It finds no blocks to settle on, so first try leaving k out."
            warn(
                f"The fit did not converge in max_iter={settings.effort.max_iter} sweeps. {remedy}",
                ConvergenceWarning,
            )
        for j, (name, rule) in enumerate(zip(self.data.names, settings.rules, strict=True)):
            rates, family = estimate.rates[j], estimate.families[j]
            if rule.is_learned and rule.rho and rates.max() > (1 - rule.rho) * (1 - 1e-6):
                where = "" if name is None else f" in {name!r}"
                what = "tie probability" if family.is_binary else "expected count"
                warn(
                    f"rho={rule.rho:.4g} caps every block's {what}{where} at "
                    f"{1 - rule.rho:.4g}, and some blocks are denser. Lower rho, or pass "
                    "rho=None to learn it.",
                    SparsityWarning,
                )


def plain_signature(function: Function) -> Function:
    """Show the names and the defaults alone. The types stay for checkers, and in the docstring."""
    parameters = inspect.signature(function).parameters.values()
    shown = [x.replace(annotation=x.empty) for x in parameters if x.name != "unknown"]
    function.__dict__["__signature__"] = inspect.Signature(shown)
    return function
