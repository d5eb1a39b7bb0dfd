"""Where the paper's EM begins. It hardly moves a node, so the start has to be good already."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.costs import DRAFT_SWEEPS
from nx_mmsb._engines.sparse.engine import fit_sparse
from nx_mmsb._engines.sparse.search.values import starts_for_values
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.methods import SPARSE
from nx_mmsb._model.settings import Effort, Settings
from nx_mmsb._starts.spectral import soften
from nx_mmsb._types import Array

#: Mean field hardly moves a node, so these starts spread little of a membership over the blocks.
GIVEN_SOFTENING, SEARCHED_SOFTENING = 1e-3, 0.05


def first_memberships(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> tuple[Array, float]:
    """The user's start, or else the sparse engine's: its fit of ties, or its search for values.

    Also returns that fit's support for having blocks at all, or NaN.
    """
    start, effort = settings.start, Effort(search=settings.effort.search, max_iter=DRAFT_SWEEPS)
    if start.memberships is not None and (network.has_values or start.frozen is None):
        return soften(start.memberships, GIVEN_SOFTENING), np.nan
    plain = replace(settings, method=SPARSE, degree_correction=False, effort=effort)
    if network.has_values:  # Its finish would keep a message for every pair.
        m = next(starts_for_values(network, plain, threads, rng))
        return soften(np.eye(settings.k)[m.argmax(axis=1)], SEARCHED_SOFTENING), np.nan
    draft = fit_sparse(network, plain, threads, rng)
    return draft.memberships, draft.support
