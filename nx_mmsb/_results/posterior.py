"""What `MMSBResult.sample` returns."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from nx_mmsb._compute.workers import watched_workers
from nx_mmsb._engines.sampler.chain import Target
from nx_mmsb._fitting import problem, sampling
from nx_mmsb._input import checks
from nx_mmsb._model import Draws, Predictor, modes
from nx_mmsb._model.data.encoding import dyad_chances, split_dyads
from nx_mmsb._model.estimate import AGREED, Sample, central
from nx_mmsb._model.prediction.dyads import predictor
from nx_mmsb._model.settings import SPARSE
from nx_mmsb._results.export import coefficients, frames
from nx_mmsb._results.export.coefficients import Scenario
from nx_mmsb._results.export.graphs import read_only
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import plural
from nx_mmsb._types import Array, DataFrame, Seed
from nx_mmsb._warnings import ConvergenceWarning, warn

#: Among thousands of nodes, a few make a rare move that only one chain sees. This share may.
STRAGGLERS = 0.05
#: Each half of a chain needs two draws to have a variance.
LEAST_DRAWS = 4
#: What has to be computed afresh for each draw uses at most this many, evenly spaced.
BAND_DRAWS = 200
#: More draws are advised only if they would take no longer than this.
MOST_MINUTES = 240
NUMBERED = "mode", "block", "sender", "receiver"
#: From the public name of a parameter to the sampler's.
NAMES = {
    "memberships": "memberships",
    "block_probabilities": "rates",
    "alpha": "alpha",
    "coefficients": "beta",
    "pair_coefficients": "pair_effects",
}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(coefficients.HasCoefficients):
    """Draws from the posterior of a fit, as `MMSBResult.sample` returns them.

    Means and R-hat use every draw. Intervals, predictions and exports use evenly spaced ones:
    about ten million numbers in all, and at least 48 draws. Blocks and rows are in the fit's order.
    """

    _fitted: Fitted
    _draws: Mapping[str, Draws]

    @property
    def memberships(self) -> Array:
        """The posterior means of π, n×k."""
        return read_only(self._draws["memberships"].mean)

    @property
    def block_probabilities(self) -> Any:
        """The posterior mean of ``(1 - rho) * B``, k×k; a dict by relation, with several."""
        return self._fitted.by_relation(map(read_only, self._reported("rates").mean))

    @property
    def alpha(self) -> Array:
        """The posterior mean of α."""
        return read_only(self._draws["alpha"].mean)

    @property
    def r_hat(self) -> float:
        """The worst split R-hat of any number, among chains that describe one solution.

        It nears 1 as the chains agree.
        """
        return max(float(draws.r_hat.max()) for draws in self._draws.values())

    def interval(
        self,
        name: Literal[
            "memberships", "block_probabilities", "alpha", "coefficients", "pair_coefficients"
        ] = "memberships",
        level: float = 0.9,
    ) -> tuple[Any, Any]:
        """The lower and upper ends of central intervals, each shaped like the member `name`."""
        key = NAMES[checks.choice("name", name, list(NAMES))]
        low, high = self._reported(key).interval(checks.number("level", level, "(0, 1)"))
        return self._shaped(key, low), self._shaped(key, high)

    def predict(self, pairs: Any, relation: Hashable = None) -> Array:
        """The probability of a tie for each ``(u, v)``, averaged over the draws."""
        (p, q), j = self._fitted.pairs(pairs), self._fitted.data.relation_index(relation)
        total = sum(model.predict(p, q) for model in self._models(j, in_bursts=True))
        return np.asarray(total) / len(self._draws["alpha"].pooled)

    def marginal_effects(self, covariate: Any, change: Any = 1, *, level: float = 0.9) -> DataFrame:
        """`MMSBResult.marginal_effects` averaged over the nodes, with a row for each block and one
        for ``ties``. The columns are the ``estimate``, ``sd``, ``low`` and ``high``."""
        what_if, alpha = Scenario(self._fitted, covariate), self._draws["alpha"].pooled
        step, beta = -(-len(alpha) // BAND_DRAWS), self._reported("beta").pooled
        models = zip(*(self._models(j, step) for j in range(len(self._fitted.rules))), strict=True)
        draws = zip(alpha[::step], beta[::step], models, strict=True)
        found = np.array([what_if.changes(change, *draw).mean(axis=0) for draw in draws])
        columns = _summary(found.mean(axis=0), found, checks.number("level", level, "(0, 1)"))
        return frames.pandas().DataFrame(columns, [*what_if.mode.labels, "ties"])

    def to_pandas(
        self,
        table: Literal["nodes", "blocks", "alpha", "coefficients", "effects"] = "nodes",
        *,
        level: float = 0.9,
    ) -> DataFrame:
        """A row for each number, with the columns ``mean``, ``low``, ``high`` and ``r_hat``.

        ``"nodes"`` is indexed by node and block, ``"blocks"`` by any relation, the sender's block
        and the receiver's, ``"alpha"`` by block, and ``"coefficients"`` by the covariate and what
        it acts on.

        ``"effects"`` is the regression table of `MMSBResult.to_pandas`. Its columns are the
        posterior mean as the ``estimate``, its standard deviation ``sd``, ``low``, ``high`` and
        ``r_hat``.
        """
        tables = {"nodes": "memberships", "blocks": "rates", "alpha": "alpha"}
        level = checks.number("level", level, "(0, 1)")

        def columns(name: str) -> dict[str, Array]:
            draws = self._reported(name)
            low, high = draws.interval(level)
            return {"mean": draws.mean, "low": low, "high": high, "r_hat": draws.r_hat}

        if checks.choice("table", table, [*tables, "coefficients", "effects"]) == "effects":
            return self._regression(level)
        if table == "coefficients":
            nodes, pairs = columns("beta"), columns("pair_effects")
            return coefficients.table(self._fitted, {x: (nodes[x], pairs[x]) for x in nodes})
        frame = frames.product_table(self._axes(tables[table]), columns(tables[table]))
        if table == "blocks" or not self._fitted.has_names_by_mode:
            return frame
        second: Any = self._fitted.estimate.second if table == "nodes" else np.array([False, True])
        return frames.with_names_by_mode(self._fitted, frame, second)

    def to_arviz(self) -> Any:
        """The draws in ArviZ's format, for its diagnostics and plots. Nodes are named as text."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Install it: pip install arviz") from None
        variables, dims = {}, {}
        coords: dict[str, list[Any]] = {}
        for public, name in (item for item in NAMES.items() if item[1] in self._draws):
            axes, kept = self._axes(name), self._reported(name).kept
            variables[public] = kept.reshape(*kept.shape[:2], *map(len, axes.values())).copy()
            dims[public] = list(axes)
            coords |= {a: x if a in NUMBERED else list(map(str, x)) for a, x in axes.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(variables, coords=coords, dims=dims)
        layout: Any = {"sample_dims": ["chain", "draw"], "coords": coords, "dims": dims}
        return arviz.from_dict({"posterior": variables}, **layout)

    def __repr__(self) -> str:
        chains, kept = self._draws["alpha"].kept.shape[:2]
        draws = f"{plural(chains, 'chain')}, {kept:,} draws kept of each"
        return f"<Posterior: {draws}, R-hat {self.r_hat:.2f}>"

    def _effects(self) -> tuple[Array, Array]:
        return self._reported("beta").mean, self._reported("pair_effects").mean

    def _regression(self, level: float) -> DataFrame:
        rows = coefficients.contrasts(self._fitted)
        beta, eta = self._reported("beta"), self._reported("pair_effects")
        kept: Any = coefficients.in_rows(rows, beta.kept, eta.kept).astype(float)
        columns = _summary(coefficients.in_rows(rows, beta.mean, eta.mean), np.vstack(kept), level)
        halves = np.vstack(np.split(kept[:, kept.shape[1] % 2 :], 2, axis=1))
        means, squares = np.nan_to_num([halves, halves**2]).mean(axis=2)
        columns["r_hat"] = sampling.split_r_hat(means, squares, max(halves.shape[1], 2))
        return coefficients.regression_table(self._fitted, rows, columns)

    def _reported(self, name: str) -> Draws:
        """The draws in the user's units. With one block, any node covariates' effects are 0."""
        fitted, draws = self._fitted, self._draws.get(name)
        if draws is None:
            of = coefficients.raw_effects if name == "beta" else coefficients.pair_effects
            fixed = of(fitted)
            shape = *self._draws["alpha"].kept.shape[:2], *fixed.shape
            return Draws(fixed, np.broadcast_to(fixed, shape), np.ones(fixed.shape))
        if name == "rates":  # A relation's R-hat is the worst of its parts'.
            network = fitted.data.network
            mean, kept = (dyad_chances(network, x)[0] for x in (draws.mean, draws.kept))
            np.maximum.at(r_hat := np.zeros_like(mean), network.owners, draws.r_hat)
            return Draws(mean, kept, r_hat)
        if name == "pair_effects":
            arrays = draws.mean, draws.kept, draws.r_hat
            return Draws(*(coefficients.pair_effects(fitted, x) for x in arrays))
        if name != "beta":
            return draws
        mean, kept = (coefficients.node_effects(fitted, x) for x in (draws.mean, draws.kept))
        return Draws(mean, kept, draws.r_hat)

    def _models(self, j: int, step: int = 1, in_bursts: bool = False) -> Iterator[Predictor]:
        """A relation under each draw. With `in_bursts`, it is for chances of ties, not means."""
        fitted, draws = self._fitted, {name: own.pooled for name, own in self._draws.items()}
        parts, family = split_dyads(fitted.data.network), fitted.families[j]
        for i in range(0, len(draws["alpha"]), step):
            m, rates = draws["memberships"][i].astype(float), modes.squared(draws["rates"][i])
            if in_bursts and "burst_sizes" in draws and family.is_count:
                rates = rates * family.burst / draws["burst_sizes"][i, j]
            eta = draws["pair_effects"][i] if "pair_effects" in draws else None
            drawn = replace(fitted.estimate, gamma=m, rates=rates, pair_effects=eta)
            yield predictor(fitted.data.network, drawn, j, parts)

    def _expected(self, j: int) -> Array:
        """The blocks table's ``expected``, for some draws. Nodes keep the fit's top blocks."""
        fitted, step = self._fitted, -(-len(self._draws["alpha"].pooled) // BAND_DRAWS)
        totals = [frames.expected(fitted, j, model) for model in self._models(j, step)]
        return frames.densities(np.array(totals), frames.between_blocks(fitted, j)[1])

    def _shaped(self, name: str, values: Array) -> Any:
        if name == "rates":
            return self._fitted.by_relation(values)
        if name == "beta":
            return coefficients.by_covariate(self._fitted, values)
        return coefficients.by_term(self._fitted, values) if name == "pair_effects" else values

    def _axes(self, name: str) -> dict[str, list[Any]]:
        data, is_apart = self._fitted.data, self._fitted.has_names_by_mode
        blocks = list(range(self._fitted.k)) if is_apart else self._fitted.block_labels
        between = frames.block_axes(self._fitted)
        relations = {name: labels for name, labels in between.items() if name == "relation"}
        axes: dict[str, dict[str, list[Any]]] = {
            "memberships": {"node": list(data.nodes), "block": blocks},
            "rates": between,
            "alpha": ({} if data.network.second is None else {"mode": [0, 1]}) | {"block": blocks},
            "beta": {"covariate": coefficients.node_names(self._fitted), "block": blocks},
            "pair_effects": relations | {"pair_covariate": coefficients.pair_names(self._fitted)},
        }
        return axes[name]


def _summary(mean: Array, draws: Array, level: float) -> dict[str, Array]:
    low, high = central(draws, level)
    return {"estimate": mean, "sd": draws.std(axis=0, ddof=1), "low": low, "high": high}


def run_chains(
    fitted: Fitted,
    draws: int,
    chains: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
    learns_persistence: bool = False,
) -> Sample:
    draws = checks.repeats("draws", draws, LEAST_DRAWS, checks.MOST_DRAWS)
    chains, estimate = checks.repeats("chains", chains, 1), fitted.estimate
    if not fitted.data.network.n_ties:
        raise ValueError(
            "This period has no ties, so there is nothing to sample. Use credible_interval."
        )
    network, entropy = fitted.data.network, checks.entropy(seed)
    n_jobs, progress = checks.running(n_jobs, progress)
    with watched_workers(n_jobs, progress, "Looking for other solutions", True) as workers:
        model = replace(fitted.settings, method=SPARSE)
        others = problem.other_solutions(network, model, estimate, chains - 1, entropy, workers)
    given = fitted.rules, fitted.prior, estimate.memberships, learns_persistence
    targets = [Target(x, *given) for x in [estimate, *others, *[estimate] * chains][:chains]]
    total = chains * (int(sampling.WARM_UP * draws) + draws)
    with watched_workers(n_jobs, progress, "Sampling", False, total) as workers:
        return sampling.sample(network, targets, draws, entropy, workers)


def checked(found: Sample, draws: int) -> dict[str, Draws]:
    """The draws, after a warning if the chains disagree."""
    if found.spans_solutions:
        warn(
            "The chains disagree because they describe different solutions, which more draws will "
            "not join. The intervals span them, and the means blend them; stability() says which "
            f"nodes and blocks they share. The worst among like chains is R-hat {found.r_hat:.2f}.",
            ConvergenceWarning,
        )
        return found.draws
    r_hats = {name: own.r_hat for name, own in found.draws.items()}
    worst = {
        "the memberships": np.quantile(r_hats["memberships"].max(axis=1), 1 - STRAGGLERS),
        "B": r_hats["rates"].max(),
        "alpha": r_hats["alpha"].max(),
        "the persistence": np.max(r_hats.get("persistence", 1)),
    }
    if effects := [r_hats[name].ravel() for name in ("beta", "pair_effects") if name in r_hats]:
        # Among a few that is the worst, and among thousands of words not quite.
        every = np.concatenate(effects)
        worst["the coefficients"] = np.quantile(every, 1 - STRAGGLERS, method="higher")
    if apart := [name for name, value in worst.items() if value > AGREED]:
        enough = float(f"{draws * found.thinning * max(found.shortfall, 4):.1e}")
        minutes = enough * found.seconds / 60
        advice = f"Try draws={enough:.0f}, for about {plural(int(np.ceil(minutes)), 'minute')}."
        if minutes > MOST_MINUTES or enough > checks.MOST_DRAWS:
            advice = (
                f"Enough would take over {MOST_MINUTES // 60} hours, so trust only the rows of "
                f"to_pandas whose r_hat is below {AGREED}."
            )
        warn(
            f"The chains disagree on {' and '.join(apart)} (R-hat "
            f"{found.r_hat:.2f}), so there are too few draws for the intervals to be reliable. "
            f"{advice} Chains move slowly where k is too large or counts are high.",
            ConvergenceWarning,
        )
    return found.draws
