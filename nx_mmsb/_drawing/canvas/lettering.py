"""Measure text, and fit it to the room that there is. Sizes are in points."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from nx_mmsb._drawing.canvas import style
from nx_mmsb._types import Array

#: The height of a line, in type sizes.
LEADING = 1.2
#: Type shrinks to no less than this share of its usual size.
LEAST_SCALE = 0.7
#: A layout engine may still shrink the Axes, and hinting widens small type.
SLACK = 1.08


def size_of(text: str, size: float) -> Array:
    """The width and the height."""
    lines, font = text.split("\n"), FontProperties(size=100)
    return size * np.array([max(_width(line, font) for line in lines), LEADING * len(lines)])


@lru_cache(4096)
def _width(line: str, font: FontProperties) -> float:
    return SLACK * text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] / 100


def wrapped(text: str, size: float, width: float) -> str:
    lines = [""]
    for word in text.split():
        if lines[-1] and size_of(f"{lines[-1]} {word}", size)[0] > width:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".strip()
    return "\n".join(lines)


def can_name(nodes: int, points_each: float) -> bool:
    return nodes <= style.NAMED_NODES and points_each >= LEAST_SCALE * style.small() * SLACK


def name_ticks(
    ax: Any,
    axis: str,
    places: Array,
    names: Sequence[Any],
    per_unit: float,
    weights: Array | None = None,
) -> None:
    """Name some places on an axis, on which a unit of data takes `per_unit` points.

    Names are broken or turned to fit. Those that still do not are left out, the lightest first.
    """
    texts = [str(name) for name in names]
    places = np.asarray(places, float)
    size = style.small()
    turned = False
    room = per_unit * np.diff(places).min(initial=np.inf) / SLACK
    if axis == "x":
        broken = [wrapped(text, size, room) for text in texts]
        widths = np.array([size_of(text, size)[0] + size / 2 for text in broken])
        cramped = ((widths[1:] + widths[:-1]) / 2 > per_unit * np.diff(places)).any()
        turned = cramped and max(map(len, texts)) > 2
        texts = texts if turned else broken
    if axis == "y" or turned:
        size = float(np.clip(room, LEAST_SCALE * size, size))
        widths = np.full(len(texts), size * SLACK * 0.999)
    kept: list[int] = []
    for i in np.argsort(-(np.ones(len(texts)) if weights is None else weights), kind="stable"):
        if (per_unit * np.abs(places[kept] - places[i]) >= (widths[kept] + widths[i]) / 2).all():
            kept.append(i)
    kept.sort()
    look = {"fontsize": size, "rotation": 90 * turned, **style.PLAIN}
    getattr(ax, f"set_{axis}ticks")(places[kept], [texts[i] for i in kept], **look)
