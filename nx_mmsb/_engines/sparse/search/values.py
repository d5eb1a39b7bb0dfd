"""Starts for pairs that all have a value. The search knows only counts, so it gets stand-ins."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.sparse.search.starts import Starter, unordered
from nx_mmsb._model.data.modes import modes_of
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.parameters.families import Poisson
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._starts.anchoring import anchored_starts
from nx_mmsb._types import Array


def starts_for_values(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Iterator[Array]:
    relations = tuple(part for relation in network.relations for part in _as_counts(relation))
    counts = replace(network, relations=relations)
    free = replace(unordered(settings), rules=(BlockRule(),) * len(relations))
    for _, m in Starter(counts, threads, rng).beginnings(free):
        if not settings.orders_blocks:
            yield m
            continue
        means = [np.divide(*relation.block_totals(m)) for relation in network.relations]
        yield from anchored_starts(m, means, settings, modes_of(network.second, free.shape), rng)


def _as_counts(relation: Relation) -> Iterator[Relation]:
    """How far each pair is above the median, and how far below it."""
    if not relation.is_valued:
        yield relation
        return
    pairs, scores = relation.every_pair()[0], relation.rounded.scores()[relation.rounded.codes]
    sides = [side for side in (scores > 0, scores < 0) if side.any()]
    for side in sides or [scores == 0]:  # Unless all are equal.
        values = np.abs(scores[side]) + (not sides)
        yield replace(relation, family=Poisson(), ties=pairs[:, side], values=values)
