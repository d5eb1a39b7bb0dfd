"""Reasons not to take a fit's blocks at face value. The summary prints them first."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nx_mmsb._model.data import modes
from nx_mmsb._model.estimate import EMPTY, NOTABLE
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import in_words

#: A block is scattered if no component has over half of it, and it spans at least this many.
SEVERAL = 3
#: A caution names at most so many blocks.
MOST_NAMED = 6
#: Runs disagree if a typical one moves more than this share of the nodes.
MANY_MOVED = 0.05


def cautions(fitted: Fitted) -> Iterator[str]:
    yield from about_the_runs(fitted)
    if fitted.k > 1 and fitted.data.network.n_ties:
        yield from (
            f"Caution: {x}" for check in (_empty_blocks, _scattered_blocks) if (x := check(fitted))
        )


def about_the_runs(fitted: Fitted) -> Iterator[str]:
    """The cautions that, over time, are the same for every period."""
    if fitted.k == 1:
        if fitted.comparison is not None and len(fitted.comparison.ks) > 1:
            yield "No blocks were found: one group explains the ties best."
        return
    for check in (_no_support, _disagreement, _coarse):
        if caution := check(fitted):
            yield f"Caution: {caution}"


def _no_support(fitted: Fitted) -> str | None:
    support = fitted.estimate.support
    if not support < NOTABLE:  # NaN too.
        return None
    verdict = "at least as well" if support <= 0 else "almost as well"
    remedy = " Leave k out to have it chosen." if fitted.comparison is None else ""
    return (
        f"a model with no blocks explains the ties {verdict} (log Bayes factor {support:.1f}), "
        f"so these may be fitted to noise.{remedy}"
    )


def _empty_blocks(fitted: Fitted) -> str | None:
    places = []
    for mode in fitted.estimate.modes:
        sizes = np.bincount(fitted.top_blocks[mode.rows], minlength=mode.k)
        empty = np.flatnonzero((mode.of(fitted.memberships).sum(axis=0) < EMPTY) | (sizes == 0))
        whose = "" if mode.index is None else f" of the {modes.NAMES[mode.index]}"
        places += [_blocks(empty.tolist()) + whose] if len(empty) else []
    if not places:
        return None
    return (
        f"no node has its largest share in {' or '.join(places)}, so what B says there rests on "
        "little or nothing. Try a smaller k."
    )


def _scattered_blocks(fitted: Fitted) -> str | None:
    network = fitted.data.network
    count, components = connected_components(network.any_ties(), directed=False)
    tied = ~network.isolated
    entries = fitted.top_blocks[tied], components[tied]
    members = sparse.csr_array((np.ones(tied.sum()), entries), (fitted.k, count))
    largest = members.max(axis=1).toarray().ravel()
    scattered = (2 * largest <= members.sum(axis=1)) & (np.diff(members.indptr) >= SEVERAL)
    if not scattered.any():
        return None
    return (
        f"the members of {_blocks(np.flatnonzero(scattered).tolist())} are scattered over "
        "components that have no ties to each other, so they are not a group. "
        "communities(connected=True) gives the parts."
    )


def _disagreement(fitted: Fitted) -> str | None:
    verdict = about_disagreement(fitted.estimate.disagreement)
    return verdict and f"{verdict[0].lower()}{verdict[1:]} stability() says which those are."


def about_disagreement(moved: float) -> str | None:
    """`moved` is the share of the nodes that a typical other run moves."""
    if not moved > MANY_MOVED:  # NaN too.
        return None
    return (
        f"Other runs disagree: a typical one puts {moved:.0%} of the nodes in another block. "
        "Report only the firm nodes and blocks."
    )


def _coarse(fitted: Fitted) -> str | None:
    if not fitted.estimate.coarse:
        return None
    return (
        "this many ties and blocks needed a coarser approximation. The top blocks hold up, but "
        "nodes can look too mixed, and B too sharp. A smaller k avoids it."
    )


def _blocks(numbers: Sequence[int]) -> str:
    if (more := len(numbers) - MOST_NAMED) > 1:
        return f"blocks {', '.join(map(str, numbers[:MOST_NAMED]))} and {more} more"
    return f"block{'s' if len(numbers) > 1 else ''} {in_words(numbers)}"
