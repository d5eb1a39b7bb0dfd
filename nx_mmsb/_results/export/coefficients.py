"""The covariates' effects in the user's units: as dicts, and as the rows of a table."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from nx_mmsb._model.covariates.design import softmax
from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.export.views import read_only
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array

#: A curve has this many points, each an average over at most so many evenly spaced nodes.
POINTS, MOST_NODES = 30, 1000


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


def strongest(fitted: Fitted, count: int) -> list[int]:
    """All the columns in their order, or if they are more than `count`, the strongest first."""
    order = np.argsort(-strengths(fitted), kind="stable").tolist()
    return sorted(order) if len(order) <= count else order[:count]


class ShareCurve:
    """The nodes' average expected shares, were one covariate set to each of some `values`."""

    def __init__(self, fitted: Fitted, place: int) -> None:
        coding, design = fitted.data.coding, fitted.data.network.covariates
        assert coding is not None
        assert design is not None
        self.variable, self.own, mark = list(coding.places())[place]
        self.units = np.ones(design.columns)
        for variable, own, _ in coding.places():
            self.units[own] = variable.unit
        self.mode = fitted.estimate.modes[self.variable.mode or 0]
        design = design.take(np.arange(len(fitted.data.nodes))[self.mode.rows])
        self.design = design.take(
            np.arange(0, design.X.shape[0], design.X.shape[0] // MOST_NODES + 1)
        )
        self.units[np.setdiff1d(np.arange(design.columns), design.columns_of(self.mode))] = 0
        self.others = np.ones(design.columns, bool)
        self.others[self.own] = self.others[[] if mark is None else [mark]] = False
        if self.variable.levels is None:
            seen = design.X[:, self.own].toarray()
            self.rows = np.linspace(seen.min(), seen.max(), POINTS)[:, None]
            self.values = self.variable.origin + self.variable.unit * self.rows[:, 0]
        else:
            self.rows = np.eye(len(self.variable.levels))
            self.values = np.arange(len(self.rows), dtype=float)

    def at(self, alpha: Array, effects: Array) -> Array:
        """(values, blocks), for effects in the user's units."""
        alpha, beta = self.mode.entries(alpha), effects[:, : self.mode.k] * self.units[:, None]
        logits = (
            self.design.X @ (beta * self.others[:, None]) - self.design.mean @ beta + np.log(alpha)
        )
        return np.array([softmax(logits + row @ beta[self.own]).mean(axis=0) for row in self.rows])


def by_covariate(fitted: Fitted, effects: Array) -> dict[Hashable, Array]:
    return dict(zip(node_names(fitted), read_only(effects), strict=True))


def by_term(fitted: Fitted, effects: Array) -> dict[Hashable, Any]:
    """From each term's name to its effect, or with several relations to a dict of them."""
    columns = zip(pair_names(fitted), effects.T.tolist(), strict=True)
    return {name: fitted.by_relation(column) for name, column in columns}


def table(fitted: Fitted, columns: dict[str, tuple[Array, Array]]) -> Any:
    """A DataFrame with a row for each effect. A column has its values for nodes, and for pairs."""
    pd, data = pandas(), fitted.data
    if not (data.coding or data.terms):
        raise ValueError(
            "The fit has no coefficients. Pass covariates= or pair_covariates= to fit."
        )
    ties = ["ties" if name is None else f"ties in {name}" for name in data.names]
    rows = [
        (name, on)
        for name in node_names(fitted)
        for on in fitted.names or map("block {}".format, range(fitted.k))
    ]
    rows += [(name, on) for name in pair_names(fitted) for on in ties]
    index = pd.MultiIndex.from_tuples(rows, names=["covariate", "on"])
    values = {name: np.append(nodes, pairs.T) for name, (nodes, pairs) in columns.items()}
    return pd.DataFrame(values, index=index).dropna(how="all")
