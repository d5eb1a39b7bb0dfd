"""What `DynamicResult.sample` returns."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

from nx_mmsb._input import checks
from nx_mmsb._model.draws import Draws
from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.history import ByPeriod, History
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._types import Array

if TYPE_CHECKING:
    import pandas as pd

SHARED = "persistence", "alpha", "coefficients", "pair_coefficients"


class DynamicPosterior(ByPeriod[Posterior]):
    """Draws from the posterior of a fit over time: a mapping from each period to its `Posterior`.

    Its own members are about what the periods share.
    """

    def __init__(self, _history: History, _draws: Mapping[str, Draws]) -> None:
        self._history, self._persistence = _history, _draws["persistence"]
        draws = {name: own for name, own in _draws.items() if name != "persistence"}
        self._whole, self._by_period = Posterior(_history.whole, draws), {}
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
    def coefficients(self) -> dict[Hashable, Array]:
        """The posterior means of the node covariates' effects."""
        return self._whole.coefficients

    @property
    def pair_coefficients(self) -> dict[Hashable, Any]:
        """The posterior means of the pair covariates' effects."""
        return self._whole.pair_coefficients

    @property
    def r_hat(self) -> float:
        """The worst split R-hat of any number in any period. It nears 1 as the chains agree."""
        return max(self._whole.r_hat, float(self._persistence.r_hat[0]))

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

    def to_pandas(self, table: str = "nodes", *, level: float = 0.9) -> "pd.DataFrame":
        """As `Posterior.to_pandas`. ``"nodes"`` and ``"blocks"`` are indexed by period first."""
        name: Any = table
        if name not in ("nodes", "blocks"):
            return self._whole.to_pandas(name, level=level)
        tables = [x.to_pandas(name, level=level) for x in self.values()]
        index = pandas().Index(list(self), name="period", tupleize_cols=False)
        return pandas().concat(tables, keys=index)

    def __repr__(self) -> str:
        return f"<DynamicPosterior: {len(self)} periods, R-hat {self.r_hat:.2f}>"
