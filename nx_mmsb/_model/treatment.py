"""One relation's observation model, which the finish, the sampler and the intervals share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.parameters.families import FLOOR, Distribution
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array

#: Absent ties are visited in a relation with this few pairs, or in a dense one with up to so many.
FEW_PAIRS, DENSE_PAIRS = 20_000, 1_000_000
#: And only among this many nodes, because the sampler keeps them in an n×n array.
LISTED_NODES = 3000
#: An absent tie between blocks that are fully tied stays this likely.
LEAST_ABSENCE = 1e-4


def treatments(network: Network, rules: Sequence[BlockRule], corrected: bool) -> list["Treatment"]:
    """`corrected` says whether the nodes have propensities."""
    return [
        (ValuedTreatment if relation.is_valued else Treatment)(relation, rule, corrected)
        for relation, rule in zip(network.relations, rules, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Treatment:
    """Of ties or counts. A *link* is a pair that is visited, and its *level* is its value."""

    relation: Relation
    rule: BlockRule
    corrected: bool

    @cached_property
    def has_exact_form(self) -> bool:
        """Whether, without propensities, the Bernoulli likelihood is worth visiting every pair."""
        r = self.relation
        is_plain = r.family.is_binary and r.retention == 1 and not r.terms
        is_small = r.observed_pairs <= (DENSE_PAIRS if r.is_dense else FEW_PAIRS)
        return is_plain and is_small and r.periods is None and r.n <= LISTED_NODES

    @property
    def visits_every_pair(self) -> bool:
        return self.has_exact_form and not self.corrected

    @property
    def largest_reported(self) -> float:
        """The largest entry of B.

        Unless a fixed ρ caps the means at 1 − ρ, counts have none. Nor have ties with pair
        covariates, where a cap on the pairs whose covariates are 0 would bias the effects.
        """
        is_probability = self.relation.family.is_binary and not self.relation.terms
        return 1.0 if is_probability or self.rule.rho else np.inf

    @property
    def cap(self) -> float:
        """The largest rate. Unless ρ is fixed, θ can absorb any excess afterwards."""
        if self.corrected and self.rule.rho is None:
            return np.inf
        return self.largest_reported * (1 - (self.rule.rho or 0))

    @property
    def level_values(self) -> Array:
        return np.array([1.0, 0.0][: 1 + self.visits_every_pair])

    def links(self) -> Iterator[tuple[Array, Array]]:
        """By level, the pairs and their weights."""
        yield self.relation.ties, self.relation.values
        if self.visits_every_pair:
            yield self.relation.absences()

    def tables(self, rates: Array, family: Distribution) -> tuple[Array, float]:
        """By level, a link's likelihood. Also what scaling those took from the log-likelihood."""
        tied = self.floored(rates)[None]
        if self.visits_every_pair:
            return np.concatenate([tied, np.maximum(1 - tied, LEAST_ABSENCE)]), 0.0
        return tied, 0.0

    def floored(self, rates: Array) -> Array:
        return np.maximum(rates, FLOOR * max(self.relation.density, FLOOR)).astype(np.float32)

    def information(self, ties: Array, pairs: Array) -> Array:
        """How many observations each rate rests on."""
        return ties

    def deviations(self, rates: Array) -> Array:
        """The rates, measured so that a relative change in them has a meaning."""
        return rates

    def coordinates(self, rates: Array) -> Array:
        """The rates, on the scale on which momentum carries them along."""
        return np.log(self.floored(rates), dtype=float)

    def rates_at(self, coordinates: Array, now: Array) -> Array:
        """The other way. Where 1 is a limit, they go at most halfway there from `now`."""
        rates = np.exp(coordinates)
        return np.minimum(rates, (1 + now) / 2) if self.visits_every_pair else rates


class ValuedTreatment(Treatment):
    """Of a relation in which every pair has a value."""

    visits_every_pair = True

    @property
    def level_values(self) -> Array:
        return self.relation.rounded.means

    @cached_property
    def spread(self) -> float:
        return float(np.sqrt(self.relation.variation / self.relation.observed_pairs)) or 1.0

    def links(self) -> Iterator[tuple[Array, Array]]:
        levels, pairs = self.relation.rounded, self.relation.every_pair()[0]
        for own in np.split(np.argsort(levels.codes, kind="stable"), levels.counts.cumsum()[:-1]):
            yield pairs[:, own], np.ones(len(own))

    def tables(self, rates: Array, family: Distribution) -> tuple[Array, float]:
        levels = self.relation.rounded
        logs = family.log_table(levels.typical, rates)
        tops = logs.max(axis=(1, 2))
        tables = np.maximum(np.exp(logs - tops[:, None, None]), FLOOR)
        return tables.astype(np.float32), float(levels.counts @ tops)

    def lost_in_rounding(self, family: Distribution) -> float:
        """Of the log-likelihood, with every B at the overall mean."""
        relation, levels = self.relation, self.relation.rounded
        zeros = round(relation.observed_pairs) - len(relation.values)
        values = np.concatenate([relation.values, levels.typical, [0.0] * (zeros > 0)])
        times = np.concatenate([np.ones(len(relation.values)), -levels.counts, [zeros]])
        logs = family.log_table(values, np.array([[relation.density]]))[:, 0, 0]
        return float(times[: len(logs)] @ logs)

    def floored(self, rates: Array) -> Array:
        return rates

    def information(self, ties: Array, pairs: Array) -> Array:
        return pairs

    def deviations(self, rates: Array) -> Array:
        return rates - self.relation.density

    def coordinates(self, rates: Array) -> Array:
        return self.deviations(rates) / self.spread

    def rates_at(self, coordinates: Array, now: Array) -> Array:
        """A mean lies among the values, beyond which a density may not be defined."""
        least, most = self.level_values[[0, -1]]
        rates = self.relation.density + coordinates * self.spread
        return np.clip(rates, (least + now) / 2, (most + now) / 2)
