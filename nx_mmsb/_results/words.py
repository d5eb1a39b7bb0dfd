"""Numbers in English."""

from collections.abc import Sequence


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_words(numbers: Sequence[int]) -> str:
    """A list such as "2, 3 and 5"."""
    *rest, last = map(str, numbers)
    return f"{', '.join(rest)} and {last}" if rest else last
