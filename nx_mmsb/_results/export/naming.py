"""Names and colours for the blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Fitted

#: The other columns of the table of nodes.
RESERVED = ("block", "entropy", "bipartite", "node", "period")


def named(fitted: Fitted, names: Any, colors: Any) -> Fitted:
    texts = tuple(map(str, for_blocks("names", names, fitted.block_names)))
    for text in (text for text in texts if texts.count(text) > 1 or text in RESERVED or not text):
        raise ValueError(
            f"A block cannot be called {text!r}: names must differ from each other, and from "
            f"{checks.listing(RESERVED)}."
        )
    given = for_blocks("colors", colors, fitted.colors or [None] * fitted.k)
    shades = tuple(None if color is None else as_hex(color) for color in given)
    return replace(
        fitted,
        names=fitted.names if names is None else texts,
        colors=shades if any(shades) else None,
    )


def for_blocks(option: str, given: Any, earlier: Sequence[Any]) -> list[Any]:
    """A value for each block, from a sequence, or from a mapping with some of the blocks."""
    k = len(earlier)
    if given is None or isinstance(given, Mapping):
        for block in given or {}:
            checks.integer(f"A key of {option}", block, 0, k - 1)
        return [(given or {}).get(g, earlier[g]) for g in range(k)]
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != k:
        what = "colours" if option == "colors" else "names"
        raise ValueError(f"{option} must have {k} {what}, one for each block; received {given!r}.")
    return list(given)


def as_hex(color: Any) -> str:
    from matplotlib.colors import is_color_like, to_hex

    if not is_color_like(color):
        raise ValueError(
            f"colors has {color!r}, which is not a colour. Use a name, such as 'teal', or "
            "'#008080'."
        )
    return to_hex(color, keep_alpha=True)
