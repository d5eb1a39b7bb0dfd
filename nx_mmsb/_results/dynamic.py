"""What `fit_dynamic` returns, and what its `sample` does."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

from nx_mmsb._input import checks
from nx_mmsb._input.pair_table import PairTable
from nx_mmsb._model import Draws
from nx_mmsb._results import evaluation
from nx_mmsb._results.export.coefficients import HasCoefficients
from nx_mmsb._results.export.frames import index_of, pandas
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import ByPeriod, History
from nx_mmsb._results.inference import links, unseen
from nx_mmsb._results.posterior import Posterior, checked, run_chains
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.stability import Stability, measure
from nx_mmsb._results.storage import layout as storage
from nx_mmsb._results.summary import reports
from nx_mmsb._results.summary.words import Printed, Report
from nx_mmsb._types import Array, DataFrame, Node, Seed

SHARED = "persistence", "alpha", "coefficients", "pair_coefficients"


class DynamicPosterior(HasCoefficients, ByPeriod[Posterior]):
    """Draws from the posterior of a fit over time: a mapping from each period to its `Posterior`.

    Its own members are about what the periods share.
    """

    def __init__(self, _history: History, _draws: Mapping[str, Draws]) -> None:
        self._whole, self._by_period = Posterior(_history.whole, _draws), {}
        self._fitted, self._persistence = _history.whole, _draws["persistence"]
        draws = {name: own for name, own in _draws.items() if name != "persistence"}
        m, rates = draws["memberships"], draws["rates"]
        for t, (period, fitted) in enumerate(_history.periods.items()):
            rows, scales = _history.stacked_rows[t], _history.scales_in(t)
            own = {
                "memberships": Draws(m.mean[rows], m.kept[:, :, rows], m.r_hat[rows]),
                "rates": Draws(rates.mean * scales, rates.kept * scales, rates.r_hat),
            }
            self._by_period[period] = Posterior(fitted, draws | own)

    @property
    def persistence(self) -> float:
        """The posterior mean of the persistence."""
        return float(self._persistence.mean[0])

    @property
    def r_hat(self) -> float:
        """The worst split R-hat of any number in any period. It nears 1 as the chains agree."""
        return self._whole.r_hat

    def interval(
        self,
        name: Literal["persistence", "alpha", "coefficients", "pair_coefficients"] = "persistence",
        level: float = 0.9,
    ) -> tuple[Any, Any]:
        """The lower and upper ends of central intervals for something that the periods share."""
        shared = checks.choice("name", name, SHARED, ", or else ask one period: posterior[period]")
        if shared != "persistence":
            return self._whole.interval(shared, level)
        low, high = self._persistence.interval(checks.number("level", level, "(0, 1)"))[:, 0]
        return float(low), float(high)

    def to_pandas(self, table: str = "nodes", *, level: float = 0.9) -> DataFrame:
        """As `Posterior.to_pandas`. ``"nodes"`` and ``"blocks"`` are indexed by period first."""
        name: Any = table
        if name not in ("nodes", "blocks"):
            return self._whole.to_pandas(name, level=level)
        tables = [x.to_pandas(name, level=level) for x in self.values()]
        return pandas().concat(tables, keys=index_of(self, "period"))

    def marginal_effects(self, covariate: Any, change: Any = 1, *, level: float = 0.9) -> DataFrame:
        """As `Posterior.marginal_effects`, averaged over the nodes of all the periods."""
        return self._whole.marginal_effects(covariate, change, level=level)

    def __repr__(self) -> str:
        return f"<DynamicPosterior: {len(self)} periods, R-hat {self.r_hat:.2f}>"

    def _effects(self) -> tuple[Array, Array]:
        return self._whole._effects()


class DynamicResult(HasCoefficients, Printed, ByPeriod[MMSBResult]):
    """A blockmodel over time: a mapping from each period, in order, to an ordinary `MMSBResult`.

    The periods' blocks correspond, and share one B up to each period's level of activity. A
    period's result has the nodes that were present then, and each node's prior there is what its
    other periods say about it.
    """

    def __init__(self, _history: History) -> None:
        self._history, self._fitted = _history, _history.first
        self._by_period = {period: MMSBResult(fit) for period, fit in _history.periods.items()}

    @property
    def nodes(self) -> tuple[Node, ...]:
        """Every node that is in some period."""
        return self._history.nodes

    @property
    def k(self) -> int:
        """The number of blocks."""
        return self._history.first.k

    @property
    def persistence(self) -> float:
        """The chance that a node keeps its membership from one period to the next.

        Otherwise it draws a new one, which may happen to be like the old. Where the periods are
        unevenly spaced, it is for the median gap between them.
        """
        return self._history.persistence

    def trajectory(self, node: Node) -> Array:
        """A node's memberships, periods×k, with NaN where it is absent."""
        (row,) = checks.rows_of("The call", [node], self._history.index)
        return self._history.memberships[:, row].copy()

    def movers(self, *, by: Literal["ends", "path"] = "ends") -> list[tuple[Node, float]]:
        """``(node, distance)``, furthest first.

        The distance is the total variation between a node's first and last memberships. With
        ``by="path"`` it is the sum over all its steps, so that a round trip counts.
        """
        return self._history.movers(checks.choice("by", by, ["ends", "path"]))

    def predict(self, pairs: Any, relation: Hashable = None, *, ahead: float = 1) -> Array:
        """The probability of a tie for each ``(u, v)``, so many usual gaps after the last period.

        Each node keeps its last membership with the chance `persistence` for each such gap since.
        The level of activity and any propensities are averages, in which recent periods weigh more.
        A node's covariates are its latest, and a pair's are those of the last period that had both.

        `pairs` may also be a `PairTable`. Each row then has its own covariates and period. A later
        period is a forecast that far ahead, and a new node has the prior that its covariates give.
        It is taken to be as active as earlier newcomers were in their first period.
        """
        history, ahead = self._history, checks.number("ahead", ahead, "(0, inf)")
        if isinstance(pairs, PairTable):
            return unseen.predict_table(history, self._following, pairs, relation, ahead)
        keeps, design = unseen.keeps(history, ahead), self._following.data.network.covariates
        fitted = unseen.redrawn(self._following, keeps, design)
        return links.pair_scores(fitted, relation, *fitted.pairs(pairs), "pi")

    def stability(
        self, runs: int = 6, *, seed: Seed = None, n_jobs: Any = None, progress: Any = None
    ) -> Stability:
        """As `MMSBResult.stability`, for the whole fit. Its nodes are ``(node, period)``."""
        return measure(self._history.whole, self._history, runs, seed, n_jobs, progress)

    def goodness_of_fit(
        self, simulations: int | None = None, *, seed: Seed = None, relation: Hashable = None
    ) -> DataFrame:
        """As `MMSBResult.goodness_of_fit`. Each period is simulated, and they are pooled."""
        return evaluation.table(list(self._history.periods.values()), relation, simulations, seed)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DynamicPosterior:
        """Draw every period's memberships, any coefficients and the persistence, all together.

        The arguments are those of `MMSBResult.sample`. Every chain starts at this fit. Each
        period's level of activity stays as it was fitted, as do any propensities.
        """
        history = self._history
        options = draws, chains, seed, n_jobs, progress
        found = run_chains(history.whole, *options, history.persistence_learned)
        return DynamicPosterior(history, checked(found, draws))

    def with_names(self, names: Any, colors: Any = None) -> "DynamicResult":
        """The same fit, with `MMSBResult.with_names` applied to every period."""
        periods = {t: result.with_names(names, colors)._fitted for t, result in self.items()}
        return DynamicResult(replace(self._history, periods=periods))

    def to_pandas(self, table: str = "nodes") -> DataFrame:
        """As `MMSBResult.to_pandas`. ``"nodes"`` and ``"blocks"`` are long, by ``period``."""
        name: Any = table
        if name not in ("nodes", "blocks"):
            return MMSBResult(self._history.whole).to_pandas(name)
        tables = {t: x.to_pandas(name).reset_index() for t, x in self.items() if x.nodes}
        frame = pandas().concat(tables.values(), ignore_index=True)
        frame.insert(0, "period", [t for t, own in tables.items() for _ in own.index])
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every period to one ``.npz`` file that `load` reads.

        A period that is an object of your own class comes back as its text, with a warning.
        """
        storage.write_history(self._history, path)

    def __repr__(self) -> str:
        return f"<DynamicResult: {reports.history_headline(self._history)}>"

    @cached_property
    def _following(self) -> Fitted:
        return unseen.next_period(self._history)

    def _report(self) -> Report:
        return reports.history_report(self._history)
