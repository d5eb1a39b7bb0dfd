"""Numbers and lists in English."""

from collections.abc import Iterable, Sequence

from nx_mmsb._model.parameters.families import Bernoulli, NegativeBinomial, Poisson

CRITERIA = {"evidence": "the evidence", "bic": "BIC", "cv": "cross-validation"}


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_words(items: Sequence[object], most: int = 100) -> str:
    """A list such as "2, 3 and 5"."""
    more = [f"{len(items) - most:,} more"] * (len(items) > most)
    *rest, last = *map(str, items[:most]), *more
    return f"{', '.join(rest)} and {last}" if rest else last


def short(label: object, most: int = 24) -> str:
    text = str(label)
    return text if len(text) <= most else text[: most - 3] + "..."


def signed(value: float) -> str:
    if value != value:
        return "-"
    return f"{value:+.2f}" if 0.095 <= abs(value) < 1000 else f"{value:+.2g}"


def period_names(periods: Iterable[object]) -> list[str]:
    """Times that are all at midnight are shown as dates."""
    names, midnight = list(map(str, periods)), " 00:00:00"
    if all(name.endswith(midnight) for name in names):
        return [name.removesuffix(midnight) for name in names]
    return names


def quantity(family: object) -> str:
    if isinstance(family, Bernoulli):
        return "Probability of a tie"
    if isinstance(family, NegativeBinomial):
        return "Expected weight"
    return "Expected count" if isinstance(family, Poisson) else "Mean value"
