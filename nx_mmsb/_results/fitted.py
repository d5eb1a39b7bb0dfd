"""Everything that a fit leaves behind. `MMSBResult` is its public face."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import entr

from nx_mmsb._input import checks
from nx_mmsb._input.observations import Observations
from nx_mmsb._model.data import dyads, modes
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.estimate import Comparison, Estimate
from nx_mmsb._model.parameters import blocks
from nx_mmsb._model.parameters.families import Family
from nx_mmsb._model.prediction import likelihood
from nx_mmsb._model.prediction.dyads import predictor
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Fitted:
    data: Observations
    rules: tuple[BlockRule, ...]
    prior: Array | None
    estimate: Estimate
    comparison: Comparison | None = None
    #: One for each block or, where two modes have their own, a tuple of those for each mode.
    names: tuple[Any, ...] | None = None
    colors: tuple[Any, ...] | None = None

    @property
    def k(self) -> int:
        return self.estimate.k

    @property
    def settings(self) -> Settings:
        """The model, for fitting it afresh."""
        estimate = self.estimate
        alpha = None if estimate.alpha_learned else np.atleast_2d(estimate.alpha).max(axis=0)
        corrected = estimate.propensities is not None
        return Settings(estimate.shape, self.rules, estimate.method, alpha, corrected, self.prior)

    def mode(self, index: Any) -> modes.Mode:
        """The mode that the user asks for."""
        if self.estimate.second is None:
            raise ValueError("The fit has one kind of node, so leave mode= out.")
        return self.estimate.modes[checks.integer("mode", index, 0, 1)]

    def labels_of(self, mode: modes.Mode) -> list[Any]:
        """The names of a mode's blocks if they have any, and otherwise their numbers."""
        return _part(self.names or tuple(range(self.k)), mode)

    def colors_of(self, mode: modes.Mode) -> list[str | None]:
        return _part(self.colors or (None,) * self.k, mode)

    @property
    def has_names_by_mode(self) -> bool:
        return self.names is not None and isinstance(self.names[0], tuple)

    @cached_property
    def block_labels(self) -> list[Any]:
        """The labels of all the modes, each once."""
        return list(dict.fromkeys(x for mode in self.estimate.modes for x in self.labels_of(mode)))

    @cached_property
    def shares_by_label(self) -> Array:
        """The memberships, with a column for each of `block_labels`."""
        if not self.has_names_by_mode:
            return self.memberships
        shares = np.zeros((len(self.data.nodes), len(self.block_labels)))
        for mode in self.estimate.modes:
            for label, column in zip(
                self.labels_of(mode), mode.of(self.memberships).T, strict=True
            ):
                shares[mode.rows, self.block_labels.index(label)] = column
        return shares

    @property
    def block_names(self) -> list[str]:
        return list(map(str, self.block_labels))

    @property
    def memberships(self) -> Array:
        return self.estimate.memberships

    @cached_property
    def top_blocks(self) -> Array:
        return self.memberships.argmax(axis=1)

    @cached_property
    def entropies(self) -> Array:
        """0 for a node wholly in one block, 1 for a node spread evenly."""
        entropies = entr(self.memberships).sum(axis=1)
        for mode in self.estimate.modes:
            entropies[mode.rows] /= np.log(max(mode.k, 2))
        return np.clip(entropies, 0, 1)

    @property
    def families(self) -> tuple[Family, ...]:
        """By relation. The estimate's are by part."""
        return self.estimate.families[: len(self.rules)]

    @cached_property
    def factors(self) -> list[tuple[float, Array]]:
        """ρ and B for each relation."""
        return list(map(blocks.factor, self.rates, self.rules, self.estimate.families))

    @property
    def rates(self) -> Array:
        """By relation, without spare blocks."""
        return dyads.chances(
            self.data.network, modes.cropped(self.estimate.rates, self.estimate.shape)
        )[0]

    @property
    def mutual_rates(self) -> list[Array | None]:
        """By relation, the chances of both ties, where they are modelled."""
        both = dyads.chances(self.data.network, self.estimate.rates)[1]
        return [
            x if r.reciprocal else None
            for x, r in zip(both, self.data.network.relations, strict=True)
        ]

    @cached_property
    def log_likelihood(self) -> float:
        return likelihood.log_likelihood(self.data.network, self.estimate)

    @cached_property
    def prior_shifts(self) -> list[tuple[Hashable, float]]:
        """Each known node's total-variation distance from its prior mean, largest first."""
        if self.prior is None:
            return []
        rows = np.flatnonzero(self.prior.any(axis=1))
        prior = self.estimate.priors(self.prior)[rows]
        shifts = np.abs(self.memberships[rows] - prior / prior.sum(axis=1)[:, None]).sum(axis=1) / 2
        order = np.argsort(-shifts, kind="stable")
        return [(self.data.nodes[rows[i]], float(shifts[i])) for i in order]

    def in_order(self, rows: Array | None) -> Self:
        """The same fit with these `rows` first to last."""
        if rows is None or (rows[1:] > rows[:-1]).all():
            return replace(self, data=replace(self.data, order=None))
        position, nodes = np.argsort(rows), tuple(self.data.nodes[row] for row in rows.tolist())
        data = replace(
            self.data, nodes=nodes, network=self.data.network.renumbered(position), order=None
        )
        prior = None if self.prior is None else self.prior[rows]
        return replace(self, data=data, prior=prior, estimate=self.estimate.renumbered(position))

    def by_relation(self, values: Iterable[Any]) -> Any:
        """A dict by the relations' names, or the one value of a lone relation."""
        named = dict(zip(self.data.names, values, strict=True))
        return named.get(None, named)

    def block_order(self) -> Array:
        """The rows by any mode, by top block, and then from the purest to the most mixed."""
        by_mode = [] if self.estimate.second is None else [self.estimate.second]
        return np.lexsort((-self.memberships.max(axis=1), self.top_blocks, *by_mode))

    def pairs(self, pairs: Any) -> tuple[Array, Array]:
        """The rows of the user's pairs. With two modes, that of the first mode comes first."""
        (p, q), second = checks.pairs_of("pairs", pairs, self.data.index), self.estimate.second
        if second is None:
            return p, q
        for i in np.flatnonzero(second[p] == second[q])[:1]:
            raise ValueError(
                f"{self.data.nodes[p[i]]!r} and {self.data.nodes[q[i]]!r} are in one mode, so "
                "they are not a pair. Pass a node of each mode."
            )
        return self.data.network.relations[0].oriented(p, q)

    def relation(self, name: Hashable) -> tuple[Relation, Predictor]:
        """One relation's data, and the model's view of it."""
        j = self.data.relation_index(name)
        if j not in self._predictors:
            self._predictors[j] = predictor(self.data.network, self.estimate, j)
        return self.data.network.relations[j], self._predictors[j]

    @cached_property
    def _predictors(self) -> dict[int, Predictor]:
        return {}


def _part(values: tuple[Any, ...], mode: modes.Mode) -> list[Any]:
    return list(values[mode.index or 0] if isinstance(values[0], tuple) else values[: mode.k])
