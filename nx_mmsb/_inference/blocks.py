"""The M step for B and ρ, from the expected ties and pairs between blocks.

The likelihood sees B and ρ only through their product, the *rates* (1 − ρ) B. The engines
work with the rates, and `factor` splits them again for the user.
"""

import numpy as np

from nx_mmsb._inference.families import Bernoulli, Family, counts_ties
from nx_mmsb._inference.settings import BlockRule
from nx_mmsb._types import Array

TINY = 1e-30
#: The least and the most pseudo-ties with which `shrink` pulls a rate toward its peers.
PSEUDO_TIES = (0.1, 10.0)


def estimate_rates(ties: Array, pairs: Array, rule: BlockRule, cap: float) -> Array:
    """The paper's B̂(g, h) = Σ R φ_g φ_h / Σ φ_g φ_h, under the rule's constraints.

    `cap` is the largest rate that the family allows.
    """
    k = len(ties)
    if rule.form in ("identity", "fixed"):
        B = np.eye(k) if rule.B is None else rule.B
        if rule.rho is not None:
            return (1 - rule.rho) * B
        scale = ties[B > 0].sum() / max((B * pairs).sum(), TINY)
        return min(scale, cap if rule.B is None else 1.0) * B

    rates = ties / np.maximum(pairs, TINY)
    if rule.form == "assortative":
        between = ~np.eye(k, dtype=bool)
        rates[between] = ties[between].sum() / max(pairs[between].sum(), TINY)
    return np.minimum(rates, cap * (1 - (rule.rho or 0.0)))


def most_likely_scale(ties: Array, pairs: Array, B: Array) -> float:
    """The 1 − ρ that maximises Σ ties log((1 − ρ) B) + (pairs − ties) log(1 − (1 − ρ) B)."""
    hits, misses = ties[B > 0].sum(), np.maximum(pairs - ties, 0)
    low, high = 0.0, 1.0
    for _ in range(50):  # The derivative falls in the scale, so bisect on its sign.
        scale = (low + high) / 2
        rising = hits / scale > (misses * B / (1 - scale * B)).sum()
        low, high = (scale, high) if rising else (low, scale)
    return high


def shrink(ties: Array, pairs: Array, adapt: bool) -> tuple[Array, Array]:
    """Add a Gamma prior's pseudo-ties and pseudo-pairs, centred on the pooled rate.

    Rates within blocks and rates between blocks are pooled separately. With `adapt`, the
    prior's shape is estimated by moments, so rates that differ by no more than Poisson noise
    are pulled together firmly, and rates that really differ are left alone.
    """
    least, most = PSEUDO_TIES
    within = np.eye(len(ties), dtype=bool)
    ties, pairs = ties.copy(), pairs.copy()
    for group in (within, ~within):
        seen, exposed = ties[group], pairs[group]
        pooled = (seen.sum() + least) / (exposed.sum() + least)
        shape = least
        if adapt:
            expected = pooled * exposed
            excess = ((seen - expected) ** 2 - seen).sum() / ((expected**2).sum() + TINY)
            shape = max(1 / max(excess, 1 / most), least)
        ties[group] += shape
        pairs[group] += shape / pooled
    return ties, pairs


def rate_cap(family: Family) -> float:
    return 1.0 if isinstance(family, Bernoulli) else np.inf


def factor(rates: Array, rule: BlockRule, family: Family) -> tuple[float, Array]:
    """Split the rates into ρ and B. A learned ρ is the largest that the data allow."""
    if rule.rho is not None:
        scale = 1 - rule.rho
    elif not counts_ties(family):
        scale = 1.0
    else:
        top = 1.0 if rule.B is None else rule.B.max()
        scale = float(np.clip(rates.max() / top, 1e-15, 1.0))
    return 1 - scale if rule.rho is None else rule.rho, rates / scale if rule.B is None else rule.B
