"""Everything that a fit leaves behind. `MMSBResult` is its public face."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import ne
from typing import Any, Self

import numpy as np
from scipy.special import entr

from nx_mmsb._input import checks, tables
from nx_mmsb._input.observations import Observations
from nx_mmsb._model import Mode, Predictor, Relation
from nx_mmsb._model.data.encoding import dyad_chances
from nx_mmsb._model.data.modes import cropped
from nx_mmsb._model.estimate import Comparison, Estimate
from nx_mmsb._model.parameters import blocks
from nx_mmsb._model.parameters.families import Distribution
from nx_mmsb._model.prediction import likelihood
from nx_mmsb._model.prediction.dyads import predictor
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Blocks(Mode):
    """One mode's part of a fit, without spare columns. A one-mode fit has one of these."""

    rows: Array
    memberships: Array
    labels: Sequence[Any]  # The blocks' names if they have any, and otherwise their numbers.
    colors: Sequence[str | None]

    @cached_property
    def tops(self) -> Array:
        return self.memberships.argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Fitted:
    data: Observations
    rules: tuple[BlockRule, ...]
    prior: Array | None
    estimate: Estimate
    comparison: Comparison | None = None
    #: By mode, one for each block.
    names: Sequence[Sequence[str]] | None = None
    colors: Sequence[Sequence[str | None]] | None = None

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

    @cached_property
    def modes(self) -> list[Blocks]:
        found, everyone = [], np.arange(len(self.data.nodes))
        for i, x in enumerate(self.estimate.modes):
            labels = self.names[i] if self.names else range(x.k)
            colors, m = self.colors[i] if self.colors else [None] * x.k, x.of(self.memberships)
            found.append(Blocks(x.index, everyone[x.rows], x.k, m, labels, colors))
        return found

    @property
    def all_modes(self) -> Blocks:
        """All the nodes as if they were one mode, with the memberships' columns for blocks."""
        return Blocks(None, np.arange(len(self.data.nodes)), self.k, self.memberships, (), ())

    def mode(self, index: Any) -> Blocks:
        """The mode that the user asks for."""
        if len(self.modes) == 1:
            raise ValueError("The fit has one kind of node, so leave mode= out.")
        return self.modes[checks.integer("mode", index, 0, 1)]

    @property
    def has_names_by_mode(self) -> bool:
        return any(map(ne, self.modes[0].labels, self.modes[-1].labels))

    @cached_property
    def block_labels(self) -> list[Any]:
        """The labels of all the modes, each once."""
        return list(dict.fromkeys(x for mode in self.modes for x in mode.labels))

    @cached_property
    def shares_by_label(self) -> Array:
        """The memberships, with a column for each of `block_labels`."""
        if not self.has_names_by_mode:
            return self.memberships
        shares = np.zeros((len(self.data.nodes), len(self.block_labels)))
        for mode in self.modes:
            columns = list(map(self.block_labels.index, mode.labels))
            shares[mode.rows[:, None], columns] = mode.memberships
        return shares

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
    def families(self) -> tuple[Distribution, ...]:
        """By relation. The estimate's are by part."""
        return self.estimate.families[: len(self.rules)]

    @cached_property
    def factors(self) -> list[tuple[float, Array]]:
        """ρ and B for each relation."""
        return list(map(blocks.factor, self.rates, self.rules, self.estimate.families))

    @property
    def rates(self) -> Array:
        """By relation, without spare blocks."""
        rates = cropped(self.estimate.rates, self.estimate.shape)
        return dyad_chances(self.data.network, rates)[0]

    @property
    def mutual_rates(self) -> list[Array | None]:
        """By relation, the chances of both ties, where they are modelled."""
        both = dyad_chances(self.data.network, self.estimate.rates)[1]
        return [None if np.isnan(x).all() else x for x in both]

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
        network = self.data.network.renumbered(position)
        data = replace(self.data, nodes=nodes, network=network, order=None)
        prior = None if self.prior is None else self.prior[rows]
        return replace(self, data=data, prior=prior, estimate=self.estimate.take(rows))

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
        p, q = checks.pairs_of("pairs", tables.as_pairs("pairs", pairs), self.data.index)
        if (second := self.estimate.second) is None:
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
