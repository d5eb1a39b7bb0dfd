"""What the summary says below its tables: cautions, and notes on covariates, ties and weights."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nx_mmsb._input.graphs.measurements import as_number
from nx_mmsb._model import Predictor, Relation
from nx_mmsb._model.estimate import EMPTY, NOTABLE
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import MOST_COLUMNS, MOST_ROWS, in_words, plural, short

#: An excess of returned ties is worth advice if it is this share of the ties, and beyond chance by
#: so many standard deviations.
MORE_RETURNED, DEVIATIONS = 0.1, 3
BURSTY = "family='negative_binomial'"
#: Counts this many times what the ties' means allow are not Poisson. Nor are those whose variance
#: is over the second figure times their mean.
EXCESS, DISPERSED = 1.5, 3.0
#: Values with more skewness than this are not normal.
SKEWED = 2.0
#: Confidences that average less than this are taken for weights on another scale.
FAINT = 0.1
#: A block is scattered if no component has over half of it, and it spans at least this many.
SEVERAL = 3
#: A caution names at most so many blocks.
MOST_NAMED = 6
#: Runs disagree if a typical one moves more than this share of the nodes.
MANY_MOVED = 0.05


def covariate_notes(fitted: Fitted) -> Iterator[str]:
    data = fitted.data
    variables = data.coding.variables if data.coding else ()
    if data.terms:
        shifted = [f"{x.name} is at its mean, {x.origin:.4g}" for x in data.terms if x.origin]
        but = f", except that {in_words(shifted)}" if shifted else ""
        yield f"block_probabilities are rates, for a pair whose covariates are all 0{but}."
        tied = [family.is_binary for family in fitted.estimate.families]
        if (fitted.estimate.rates[tied] > 1).any():
            yield "A rate above 1 means that a tie is all but certain. Predictions stop at 0.99."
    for label in (label for label in data.terms if label.kind == "reverse"):
        yield f"{label.name!r} is reciprocity: each tie is modelled given the one that returns it."
    gaps = [f"{v.label} for {plural(v.missing, 'node')}" for v in variables if v.missing]
    gaps += [
        f"{x.name} for {plural(x.missing, 'node' if x.kind in ('same', 'difference') else 'pair')}"
        for x in data.terms
        if x.missing
    ]
    if gaps:
        yield f"Missing values, each marked by an indicator: {in_words(gaps, MOST_COLUMNS)}."
    if len(variables) > MOST_ROWS:  # Such as counts of words, which are no codes.
        variables = ()
    for variable in variables:
        if variable.like_codes:
            yield (
                f"{variable.name!r} was read as a number, but has only a few whole values. If they "
                "are codes for categories, convert them to text."
            )
        levels = variable.levels or ()
        if len(levels) > 2 and np.isfinite(list(map(as_number, levels))).mean() > 0.5:
            yield (
                f"{variable.name!r} was read as {len(levels)} categories. If it is a quantity, "
                "convert it to numbers."
            )
    if data.terms or fitted.estimate.effects:
        yield "to_pandas('effects') has the effects' standard errors, and sample() their intervals."


def returned_notes(fitted: Fitted) -> Iterator[str]:
    for name in fitted.data.names:
        relation, model = fitted.relation(name)
        if relation.symmetry != "directed" or not model.family.is_binary:
            continue
        p, q, replicates = relation.ties
        back, seen = relation.values_in(replicates, q, p)
        if not (ties := relation.values * seen).any():
            continue
        chances = model.bounded(model.raw_means(q, p))
        if relation.reciprocal:
            alone, both = (part.raw_means(p, q) for part in model.parts)
            chances = both / (alone + both + 1e-300)
        observed, expected = np.average([back, chances], axis=1, weights=ties)
        # A mutual pair holds two of the ties.
        deviation = np.sqrt(2 * expected * (1 - expected) / ties.sum())
        where = "" if name is None else f" in {short(name)}"
        note = f"{observed:.0%} of the ties{where} are returned, and the fit expects {expected:.0%}"
        if relation.reciprocal:
            yield f"{note}."
        elif observed - expected > max(MORE_RETURNED, DEVIATIONS * deviation):
            yield f"{note}. {_advice(fitted, observed)}"


def _advice(fitted: Fitted, returned: float) -> str:
    if returned == 1:
        return "Direction adds nothing here, so fit G.to_undirected()."
    obstacles = {
        "method=": fitted.estimate.method.visits_every_pair,
        "blocks=": any(rule.B is not None for rule in fitted.rules),
        "rho=": any(rule.rho is not None for rule in fitted.rules),
        "G.reverse()": any(label.kind == "reverse" for label in fitted.data.terms),
    }
    without = " or ".join(option for option, is_used in obstacles.items() if is_used)
    return f"To model that, pass reciprocity=True{f', without {without}' * bool(without)}."


def weight_notes(fitted: Fitted) -> Iterator[str]:
    for name in fitted.data.names:
        relation, model = fitted.relation(name)
        if len(relation.values) and (note := _note(relation, model)):
            yield f"The weights{'' if name is None else f' in {short(name)}'} {note}"


def _note(relation: Relation, model: Predictor) -> str | None:
    family, values = model.family, relation.values
    if family.is_bursty:
        return (
            f"have a dispersion of {family.dispersion:,.3g}, in their own unit: a pair's variance "
            "over the mean that the model gives it."
        )
    if family.is_binary and values.mean() < FAINT:
        return (
            f"average {values.mean():.2g}, and as confidences each is that share of one tie. If "
            f"their scale is arbitrary, use {BURSTY}, or leave weight= out."
        )
    if family.is_count:
        return _poisson_note(relation, model)
    if family.has_variance and values.min() > 0:
        zeros, mean = relation.observed_pairs - len(values), relation.density
        spread = np.sqrt(relation.variation / relation.observed_pairs) or 1.0
        cubes = (((values - mean) / spread) ** 3).sum() - zeros * (mean / spread) ** 3
        if cubes / relation.observed_pairs > SKEWED:
            return (
                "are never negative, and far too skewed to be normal, so a few large ones decide "
                f"the fit. Use {BURSTY}."
            )
    return None


def _poisson_note(relation: Relation, model: Predictor) -> str | None:
    """The Poisson family takes a weight for that many independent ties. Say if it cannot be."""
    values, means = relation.values, np.maximum(model.raw_means(*relation.ties[:2]), 1e-12)
    given_a_tie = means / -np.expm1(-means)
    variances = given_a_tie * (1 + means - given_a_tie)
    excess = values.sum() / given_a_tie.sum()
    dispersed = ((values - given_a_tie) ** 2).sum() > DISPERSED * variances.sum() + len(values)
    if (excess > EXCESS or dispersed) and not model.is_mixture:
        return (
            f"are far burstier than Poisson counts, so the fit is too sure of itself. Use {BURSTY}."
        )
    if np.median(values) < 1:
        return f"are mostly below 1, so each tie is weak evidence. Rescale them, or use {BURSTY}."
    return None


def cautions(fitted: Fitted) -> Iterator[str]:
    yield from about_the_runs(fitted)
    if fitted.k > 1 and fitted.data.network.n_ties:
        found = filter(None, (_empty_blocks(fitted), _scattered_blocks(fitted)))
        yield from (f"Caution: {caution}" for caution in found)


def about_the_runs(fitted: Fitted) -> Iterator[str]:
    """The cautions that, over time, are the same for every period."""
    if fitted.k == 1:
        if fitted.comparison is not None and len(fitted.comparison.ks) > 1:
            yield "No blocks were found: one group explains the ties best."
        return
    if (factor := fitted.estimate.log_bayes_factor) < NOTABLE:
        verdict = "at least as well" if factor <= 0 else "almost as well"
        remedy = " Leave k out to have it chosen." if fitted.comparison is None else ""
        yield (
            f"Caution: a model with no blocks explains the ties {verdict} (log Bayes factor "
            f"{factor:.1f}), so these may be fitted to noise.{remedy}"
        )
    if moved := about_disagreement(fitted.estimate.disagreement):
        whose = "" if fitted.estimate.persistence is None else "The whole fit's "
        yield f"Caution: {moved[0].lower()}{moved[1:]} {whose}stability() says which those are."
    if fitted.estimate.coarse:
        yield (
            "Caution: this many ties and blocks needed a coarser approximation. The top blocks "
            "hold up, but nodes can look too mixed, and B too sharp. A smaller k avoids it."
        )


def _empty_blocks(fitted: Fitted) -> str | None:
    places = []
    for mode in fitted.modes:
        sizes = np.bincount(mode.tops, minlength=mode.k)
        empty = np.flatnonzero((mode.memberships.sum(axis=0) < EMPTY) | (sizes == 0))
        places += [_blocks(empty.tolist()) + mode.whose] if len(empty) else []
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


def about_disagreement(moved: float) -> str | None:
    """`moved` is the share of the nodes that a typical other run moves."""
    if not moved > MANY_MOVED:  # NaN too.
        return None
    return (
        f"Other runs disagree: a typical one puts {moved:.0%} of the nodes in another block. "
        "Report only the firm nodes and blocks."
    )


def _blocks(numbers: Sequence[int]) -> str:
    if (more := len(numbers) - MOST_NAMED) > 1:
        return f"blocks {', '.join(map(str, numbers[:MOST_NAMED]))} and {more} more"
    return f"block{'s' if len(numbers) > 1 else ''} {in_words(numbers)}"
