"""Where the paper's EM begins. It hardly moves a node, so the start has to be good already."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.sides import sides_of
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.sparse.engine import fit_sparse
from nx_mmsb._model.data.modes import modes_of
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.methods import SPARSE
from nx_mmsb._model.parameters.families import counts_ties
from nx_mmsb._model.settings import Effort, Settings
from nx_mmsb._starts.anchoring import anchored_starts
from nx_mmsb._starts.spectral import soften, spectral_start
from nx_mmsb._types import Array

#: Mean field hardly moves a node, so these starts spread little of a membership over the blocks.
GIVEN_SOFTENING, SPECTRAL_SOFTENING = 1e-3, 0.05
#: With values on this share of the pairs, 0 is no longer the level that others stand out from.
NEARLY_ALL = 0.95


def first_memberships(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> tuple[Array, float]:
    """The user's start; or else the sparse engine's fit where it applies; or a spectral start.

    Also returns that fit's support for having blocks at all, or NaN.
    """
    has_ties = all(counts_ties(relation.family) for relation in network.relations)
    if settings.start.memberships is not None and not (
        has_ties and settings.start.frozen is not None
    ):
        return soften(settings.start.memberships, GIVEN_SOFTENING), np.nan
    if has_ties:
        effort = Effort(search=settings.effort.search)
        plain = replace(settings, method=SPARSE, degree_correction=False, effort=effort)
        draft = fit_sparse(network, plain, threads, rng)
        return draft.memberships, draft.support

    sides = sides_of(Network(tuple(map(_standardised, network.relations))), settings.k)
    modes = modes_of(None, settings.k)
    kind = settings.start.kind if settings.start.kind in ("roles", "communities") else "levels"
    m = spectral_start(sides, kind, modes, threads, rng)
    m = soften(np.eye(settings.k)[m.argmax(axis=1)], SPECTRAL_SOFTENING)
    if not settings.orders_blocks:
        return m, np.nan
    means = [np.divide(*block_totals(relation, m)) for relation in network.relations]
    return next(anchored_starts(m, means, settings, modes, rng)), np.nan


def block_totals(relation: Relation, m: Array) -> tuple[Array, Array]:
    """Σ R m_pg m_qh and Σ m_pg m_qh over the observed ordered pairs."""
    pairs = m.T @ relation.evenly.times(m)
    return m.T @ (relation.adjacency() @ m), np.maximum(pairs, 1e-30)


def _standardised(relation: Relation) -> Relation:
    """Put relations on one scale, and stop a common level from drowning the contrasts."""
    values = relation.values
    if len(values) > NEARLY_ALL * relation.observed_pairs:
        values = values - values.mean()
    scale = np.sqrt((values**2).sum() / max(len(values), 1)) or 1.0
    return replace(relation, values=values / scale)
