"""Names and colours for the blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from nx_mmsb._input import checks
from nx_mmsb._model import modes
from nx_mmsb._results.fitted import Fitted

#: The other columns of the table of nodes.
RESERVED = ("block", "entropy", "bipartite", "node", "period")


def named(fitted: Fitted, names: Any, colors: Any) -> Fitted:
    texts = for_modes(fitted, "names", names, [mode.labels for mode in fitted.modes])
    shades = for_modes(fitted, "colors", colors, [mode.colors for mode in fitted.modes])
    given = names if _is_by_mode(fitted, names) else [names] * len(fitted.modes)
    texts = [_distinct(x, isinstance(y, Mapping)) for x, y in zip(texts, given, strict=True)]
    shades = [[None if color is None else as_hex(color) for color in x] for x in shades]
    fitted = replace(fitted, colors=shades if any(map(any, shades)) else None)
    return fitted if names is None else replace(fitted, names=texts)


def _distinct(names: list[Any], numbered: bool) -> list[str]:
    """`match_labels` can give two blocks one label. If `numbered`, their numbers part them."""
    texts = list(map(str, names))
    if numbered:
        texts = [f"{x} ({g})" if texts.count(x) > 1 else x for g, x in enumerate(texts)]
    for text in (text for text in texts if texts.count(text) > 1 or text in RESERVED or not text):
        raise ValueError(
            f"A block cannot be called {text!r}: names must differ from each other, and from "
            f"{checks.listing(RESERVED)}."
        )
    return texts


def for_modes(fitted: Fitted, option: str, given: Any, earlier: Sequence[Any]) -> list[list[Any]]:
    """A value for each block of each mode, from a pair with each mode's, or one set for all."""
    if _is_by_mode(fitted, given):
        return [
            for_blocks(f"{option} for the {mode}", own, old)
            for mode, own, old in zip(modes.NAMES, given, earlier, strict=True)
        ]
    if len(earlier) == 2 and _is_listed(given) and len(given) != fitted.k:
        raise ValueError(
            f"{option} must be a pair of lists, with {len(earlier[0])} for the first mode's blocks "
            f"and {len(earlier[1])} for the second's; received {given!r}."
        )
    spare = [None] * fitted.k
    return [for_blocks(option, given, [*x, *spare][: fitted.k])[: len(x)] for x in earlier]


def _is_by_mode(fitted: Fitted, given: Any) -> bool:
    def is_part(x: Any) -> bool:
        is_rgb = _is_listed(x) and all(isinstance(v, Real) and v <= 1 for v in x)
        return isinstance(x, Mapping) or (_is_listed(x) and not (is_rgb and len(x) in (3, 4)))

    is_pair = fitted.estimate.second is not None and _is_listed(given) and len(given) == 2
    return is_pair and any(map(is_part, given))


def _is_listed(given: Any) -> bool:
    return hasattr(given, "__len__") and not isinstance(given, str | Mapping)


def for_blocks(option: str, given: Any, earlier: Sequence[Any]) -> list[Any]:
    """A value for each block, from a sequence, or from a mapping with some of the blocks."""
    k = len(earlier)
    if given is None or isinstance(given, Mapping):
        for block in given or {}:
            checks.integer(f"A key of {option}", block, 0, k - 1)
        return [(given or {}).get(g, earlier[g]) for g in range(k)]
    if not _is_listed(given) or len(given) != k:
        what = "colours" if option.startswith("colors") else "names"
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
