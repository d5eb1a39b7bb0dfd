"""The covariates' effects in the user's units: as dicts, and as the rows of a table."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.export.views import read_only
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._results.summary.words import short
from nx_mmsb._types import Array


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
