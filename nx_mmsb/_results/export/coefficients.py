"""The covariates' effects in the user's units: as dicts and tables, and what they imply."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._model import Predictor
from nx_mmsb._model.batches import batches, sample_of
from nx_mmsb._model.covariates.design import softmax
from nx_mmsb._model.covariates.pairs import PRIOR_SPREAD
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.export.graphs import read_only
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._results.summary.words import short
from nx_mmsb._types import TINY, Array, DataFrame

#: The covariance of more effects than this is not computed.
MOST_EFFECTS = 2000
#: η is moved by this many of its units, and the other parameters follow it for so many rounds.
NUDGE, ROUNDS = 1e-3, 12


def raw_effects(fitted: Fitted) -> Array:
    """β in the design's units, (columns, k). With one block there is nothing to affect."""
    effects, coding = fitted.estimate.effects, fitted.data.coding
    return effects.beta if effects else np.zeros((len(coding.names) if coding else 0, fitted.k))


def node_effects(fitted: Fitted, beta: Array | None = None) -> Array:
    """β, the fit's or some draws, in the user's units."""
    beta = raw_effects(fitted) if beta is None else beta
    return fitted.data.coding.in_users_units(beta) if fitted.data.coding else beta


def pair_effects(fitted: Fitted, eta: Array | None = None) -> Array:
    """η, the fit's or some draws, as (relations, `pair_names`). NaN stands for no such effect."""
    eta, count = fitted.estimate.pair_effects if eta is None else eta, len(fitted.rules)
    if eta is None:
        return np.empty((count, 0))
    mutual = np.full_like(eta[..., :count, :], np.nan)
    mutual[..., fitted.data.network.owners[count:], :] = eta[..., count:, :]
    return np.concatenate([eta[..., :count, :], mutual], axis=-1)[..., : len(pair_names(fitted))]


def pair_names(fitted: Fitted) -> list[Hashable]:
    """The terms, and with reciprocity the same again for mutual ties."""
    names = [label.name for label in fitted.data.terms]
    is_reciprocal = any(relation.reciprocal for relation in fitted.data.network.relations)
    return names + [f"{name} (mutual)" for name in names if is_reciprocal]


def node_names(fitted: Fitted) -> list[Hashable]:
    return fitted.data.coding.names if fitted.data.coding else []


def strengths(fitted: Fitted) -> Array:
    """How much each column of the design moves the log shares, over the nodes."""
    design = fitted.data.network.covariates
    assert design is not None
    return np.ptp(raw_effects(fitted), axis=1) * np.sqrt(design.squares)


@dataclass(frozen=True)
class Contrast:
    """A column of the design in the regression table: a number, or a level against another."""

    name: Hashable
    mode: Blocks
    column: int
    reference: int | None = None  # The other level's column,
    against: str | None = None  # and its name.

    def of(self, effects: Array) -> Array:
        """(..., the mode's blocks), from effects in the user's units."""
        base = 0 if self.reference is None else effects[..., self.reference, : self.mode.k]
        return effects[..., self.column, : self.mode.k] - base

    @property
    def label(self) -> str:
        name = f"column {self.name}" if isinstance(self.name, int) else short(self.name, 32)
        return name if self.against is None else f"{name} (vs {short(self.against)})"


def contrasts(fitted: Fitted, most: int | None = None) -> list[Contrast]:
    """All in their order, or if they are more than `most`, the strongest first."""
    coding, design, found = fitted.data.coding, fitted.data.network.covariates, []
    if coding is None or design is None:
        return []
    counts = (design.X != 0).sum(axis=0)
    for variable, own, mark in coding.places():
        mode, reference, against = fitted.modes[variable.mode or 0], None, None
        if variable.levels:
            level = 0 if variable.ordered else int(counts[own].argmax())
            reference, against = own.start + level, variable.levels[level]
        found += [
            Contrast(coding.names[column], mode, column, reference, against)
            for column in (*range(own.start, own.stop), mark)
            if column is not None and column != reference
        ]
    if most is None or len(found) <= most:
        return found
    strength = strengths(fitted)
    return sorted(found, key=lambda contrast: -strength[contrast.column])[:most]


def in_rows(rows: list[Contrast], nodes: Array, pairs: Array) -> Array:
    """The `rows` block by block, and then the pair covariates, along the last axis."""
    by_term = pairs.swapaxes(-1, -2).reshape(*pairs.shape[:-2], pairs.shape[-1] * pairs.shape[-2])
    return np.concatenate([*(row.of(nodes) for row in rows), by_term], axis=-1)


class HasCoefficients:
    """What the results and the posteriors have in common."""

    _fitted: Fitted

    @property
    def coefficients(self) -> dict[Hashable, Array]:
        """For each node covariate, its k effects on the log expected shares. They sum to 0.

        A number's are for one of its own units. A category has an entry for each level, such as
        ``"office=Boston"``, which is measured against the average level. ``"age missing"`` compares
        the nodes that lack a value with those at the mean. A matrix's columns are numbered.
        A posterior's are means, and over time all the periods share them.
        """
        return by_covariate(self._fitted, self._effects()[0])

    @property
    def pair_coefficients(self) -> dict[Hashable, Any]:
        """Each pair covariate's effect on the log rate of ties; by relation, with several.

        With ``reciprocity=True``, ``"x"`` acts on one-way ties and ``"x (mutual)"`` on mutual ones.
        """
        return by_term(self._fitted, self._effects()[1])

    def _effects(self) -> tuple[Array, Array]:
        return node_effects(self._fitted), pair_effects(self._fitted)


def by_covariate(fitted: Fitted, effects: Array) -> dict[Hashable, Array]:
    return dict(zip(node_names(fitted), read_only(effects), strict=True))


def by_term(fitted: Fitted, effects: Array) -> dict[Hashable, Any]:
    """From each term's name to its effect, or with several relations to a dict of them."""
    columns = zip(pair_names(fitted), effects.T.tolist(), strict=True)
    return {name: fitted.by_relation(column) for name, column in columns}


def table(fitted: Fitted, columns: dict[str, tuple[Array, Array]]) -> Any:
    """A DataFrame with a row for each coefficient. A column has values for nodes, and for pairs."""
    owners: Any = fitted.data.coding.modes() if fitted.data.coding else []
    rows = [
        (name, on)
        for name, owner in zip(node_names(fitted), owners, strict=True)
        for on in _targets(fitted, fitted.modes[owner], fitted.k)
    ]
    return _frame(fitted, rows, {name: np.append(a, b.T) for name, (a, b) in columns.items()})


def regression_table(fitted: Fitted, rows: list[Contrast], columns: dict[str, Array]) -> Any:
    """The columns are as `in_rows` gives them."""
    index = [(row.name, on) for row in rows for on in _targets(fitted, row.mode, row.mode.k)]
    return _frame(fitted, index, columns)


def _targets(fitted: Fitted, mode: Blocks, count: int) -> list[str]:
    """What the effects on the first so many of a mode's columns act on. Some may be spare."""
    names = mode.labels if fitted.names else ()
    return [names[g] if g < len(names) else f"block {g}" for g in range(count)]


def _frame(fitted: Fitted, rows: list[tuple[Hashable, str]], columns: dict[str, Array]) -> Any:
    """The node covariates have these `rows`, and the pair covariates follow."""
    pd, data = pandas(), fitted.data
    if not (data.coding or data.terms):
        raise ValueError(
            "The fit has no coefficients. Pass covariates= or pair_covariates= to fit."
        )
    ties = ["ties" if name is None else f"ties in {name}" for name in data.names]
    rows = rows + [(name, on) for name in pair_names(fitted) for on in ties]
    index = pd.MultiIndex.from_tuples(rows, names=["covariate", "on"])
    return pd.DataFrame(columns, index).dropna(subset=list(columns)[:1])


class Scenario:
    """The expected shares of some nodes, were one covariate different. They may be a sample."""

    def __init__(self, fitted: Fitted, covariate: Hashable, most: int = 2**62) -> None:
        coding, design = fitted.data.coding, fitted.data.network.covariates
        if coding is None or design is None:
            raise ValueError("The fit has no effects of node covariates. Pass covariates= to fit.")
        places = {place[0].label: place for place in coding.places()}
        self.variable, self.own, mark = places[checks.choice("covariate", covariate, list(places))]
        self.mode, self.units = fitted.modes[self.variable.mode or 0], np.ones(design.columns)
        for variable, own, _ in places.values():
            self.units[own] = variable.unit
        self.units *= np.isin(np.arange(design.columns), design.columns_of(self.mode))
        self.rows = self.mode.rows[sample_of(len(self.mode.rows), most)]
        self.design, self.others = design.take(self.rows), np.ones((design.columns, 1))
        self.others[self.own] = self.others[[] if mark is None else [mark]] = 0

    def shares(self, alpha: Array, effects: Array, value: Any = None, more: float = 0) -> Array:
        """With the covariate at a `value` or level, or else `more` than now.

        The `effects` are in the user's units.
        """
        variable, beta = self.variable, effects[:, : self.mode.k] * self.units[:, None]
        logits = np.log(self.mode.entries(alpha)) - self.design.mean @ beta
        if value is None:
            logits += more / variable.unit * beta[self.own][0]
            return softmax(logits + self.design.X @ beta)
        if variable.levels is None:
            logits += (value - variable.origin) / variable.unit * beta[self.own][0]
        else:
            logits += beta[self.own][variable.levels.index(value)]
        return softmax(logits + self.design.X @ (beta * self.others))

    def changes(self, change: Any, alpha: Array, effects: Array, models: Any) -> Array:
        """By node, the change in its expected shares, and then in its ties under the `models`."""
        if (levels := self.variable.levels) is None:
            after = self.shares(alpha, effects, more=checks.number("change", change))
        else:
            after = self.shares(alpha, effects, checks.choice("change", str(change), levels))
        moved, ties = after - self.shares(alpha, effects), np.zeros(len(after))
        for model in (x for x in models if x.family.has_ties):
            exposure = np.sum([part.exposures() for part in model.parts], axis=(0, 1))
            ties += (moved * exposure[self.rows, : self.mode.k]).sum(axis=1) / model.relation.ends
        return np.column_stack([moved, ties])


def table_with_errors(fitted: Fitted) -> DataFrame:
    """The regression table, with standard errors by Laplace's approximation."""
    rows, eta = contrasts(fitted), pair_effects(fitted)
    errors = pair_effects(fitted, _pair_errors(fitted))
    roots = np.concatenate([_root_of_covariance(fitted, mode) for mode in fitted.modes])
    parts = in_rows(rows, node_effects(fitted, roots), roots[:, :0])
    sd = np.append(np.linalg.norm(parts, axis=0), errors.T)
    columns = {"estimate": in_rows(rows, node_effects(fitted), eta)}
    return regression_table(fitted, rows, columns | {"sd": sd})


def _root_of_covariance(fitted: Fitted, mode: Blocks) -> Array:
    """Arrays like β, whose outer products add up to the covariance of one mode's effects.

    The information is the sum of the squares of the nodes' scores. A score is that of the node's
    posterior mean, so a node whose membership is in doubt says little (Louis, 1982).
    """
    estimate, network, beta = fitted.estimate, fitted.data.network, raw_effects(fitted)
    if estimate.effects is None or network.covariates is None:
        return np.zeros((1, *beta.shape))
    own, design = network.covariates.columns_of(mode), network.covariates.part(mode)
    size, ridge = (len(own) + 1) * mode.k, estimate.effects.ridges[mode.index or 0]
    if size > MOST_EFFECTS or not ridge:
        return np.full((1, *beta.shape), np.nan if size > MOST_EFFECTS else 0)
    alpha, m = mode.entries(estimate.alpha), mode.memberships
    shares = design.shares(alpha, beta[own, : mode.k])
    scores = m - shares
    if network.gaps is not None:  # A membership that was kept says nothing new.
        gaps, before = network.gaps[mode.rows, None], np.roll(m, 1, axis=0)
        keeps = (gaps > 0) * (estimate.persistence or 0) ** gaps
        odds = keeps * (m * before / shares).sum(axis=1, keepdims=True)
        scores -= odds / (odds + 1 - keeps + TINY) * (before - shares)
    information = np.diag(np.repeat([*[ridge] * len(own), 1], mode.k).astype(float))
    for rows in batches(len(m), size):
        Z = np.column_stack([design.X[rows].toarray() - design.mean, np.ones(len(m[rows]))])
        by_node = (Z[..., None] * scores[rows, None]).reshape(-1, size) * (alpha.sum() + 1)
        information += by_node.T @ by_node
    root = np.linalg.inv(np.linalg.cholesky(information)).reshape(size, -1, mode.k)[:, :-1]
    roots = np.zeros((size, *beta.shape))
    roots[:, own, : mode.k] = root - root.mean(axis=2, keepdims=True)
    return roots


def _pair_errors(fitted: Fitted) -> Array | None:
    """η's, from the Poisson regression's curvature, with the rates and θ profiled out."""
    if fitted.estimate.pair_effects is None:
        return None
    network, fit = Encoding(fitted.data.network, fitted.rules).encode(fitted.estimate)
    errors, corrected = np.zeros_like(fitted.estimate.pair_effects), fit.propensities is not None
    for j, relation in enumerate(network.relations):
        model, units = Predictor(network, fit, j), relation.regression.units
        totals = [_profiled(model, step, corrected) for step in np.diag(NUDGE / units)]
        curvature = (totals - _profiled(model, 0 * units, False)) / units / NUDGE / relation.ends
        curvature = (curvature + curvature.T) / 2 + np.eye(len(units)) / PRIOR_SPREAD**2
        errors[j] = np.sqrt(np.abs(np.diag(np.linalg.inv(curvature)))) / units
    return errors


def _profiled(model: Predictor, step: Array, corrected: bool) -> Array:
    """Σ μ d after a step in η, once the blocks' and the nodes' expected ties are as before."""
    m, rates, theta = model.m, model.rates, model.theta
    weights, relation = model.relation.sums.at(model.effects + step), model.relation

    def shrunk(degrees: Array, theta: Array) -> Array:
        baselines = degrees * relation.factors / np.maximum(theta, TINY)
        return np.array([relation.degrees[-s].posterior_mean(baselines[s]) for s in (0, 1)])

    scales = theta / shrunk(model.expected_degrees(), theta)
    ties = rates * ((m.T * theta[0]) @ model.weights.times(model.receivers))
    for _ in range(ROUNDS if corrected else 0):
        senders, receivers = m * theta[..., None]
        rates = ties / np.maximum(senders.T @ (reached := weights.times(receivers)), TINY)
        now = senders * (reached @ rates.T), receivers * (weights.times(senders, True) @ rates)
        theta = np.sqrt(theta * scales * shrunk(np.sum(now, axis=2), theta))
    senders, receivers = m * theta[..., None]
    rates = ties / np.maximum(senders.T @ weights.times(receivers), TINY)
    return weights.first_moments(senders @ rates, receivers)[1]
