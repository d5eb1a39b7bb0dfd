"""What all pictures share: inks, the blocks' looks, and text that fits. Sizes are in points."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.colors import hsv_to_rgb, to_rgba, to_rgba_array
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path

from nx_mmsb._input import checks
from nx_mmsb._model import modes
from nx_mmsb._model.estimate import Draws
from nx_mmsb._results.export import naming
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array

#: The hues of Okabe and Ito's set for colour-blind readers, with the first five made to differ in
#: grey too. Then colours from Paul Tol's schemes.
_COLORS = """
    #004A8F #E69F00 #008F68 #C9609F #A0D4F2 #D55E00 #F0E442 #6655BB #999933 #882255
    #99DDFF #117733 #FFAABB #666666 #44BB99 #AA4499 #BBCC33 #884444 #EEDD88 #AAAAAA
"""
PALETTE = to_rgba_array(_COLORS.split())
BLUE, ORANGE = map(tuple, PALETTE[:2])
#: Shapes back the first few colours, so that they survive printing in grey.
MARKERS = "os^DvPX"
#: Keeps a "$" in a name from starting a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Up to this many nodes are named in a picture.
NAMED_NODES = 40
#: Successive multiples of this fall far from all earlier ones, modulo 1.
GOLDEN = 0.618034

BlockNames = Sequence[Any] | Mapping[int, Any] | None
Colors = Sequence[Any] | Mapping[Any, Any] | None
Color = tuple[float, float, float, float]
#: The height of a line, in type sizes.
LEADING = 1.2
#: Type shrinks to no less than this share of its usual size.
LEAST_SCALE = 0.7
#: A layout engine may still shrink the Axes, and hinting widens small type.
SLACK = 1.08


def em() -> float:
    """The size of ordinary text, in points. Every other size is a multiple of it."""
    return float(rcParams["font.size"])


def small() -> float:
    return 0.85 * em()


def paper() -> Color:
    color = to_rgba(rcParams["figure.facecolor"])
    return color if color[3] else to_rgba("white")


def ink(strength: float = 1.0) -> Color:
    """The colour of text, or a fainter one."""
    mixed = np.dot([strength, 1 - strength], [to_rgba(rcParams["text.color"]), paper()])
    return to_rgba(tuple(mixed.clip(0, 1)))


def ink_on(color: Any) -> str:
    """Black or white, whichever shows on this colour."""
    return "black" if np.dot(to_rgba(color)[:3], (0.3, 0.59, 0.11)) > 0.5 else "white"


def block_colors(k: int) -> Array:
    """The default colours. A block's depends on its number alone, and none repeats."""
    more = np.arange(max(k - len(PALETTE), 0))
    shades = np.array([(0.75, 0.85), (0.45, 0.7), (0.9, 0.6), (0.4, 0.95)])[more % 4]
    rgb = hsv_to_rgb(np.column_stack([more * GOLDEN % 1, shades]))
    return np.vstack([PALETTE, np.column_stack([rgb, np.ones(len(more))])])[:k]


@dataclass(frozen=True)
class Look:
    """The blocks' names and colours: the call's, or else the result's, or else the defaults."""

    names: list[str]
    colors: Array
    title: str = "Block"

    @classmethod
    def by_mode(
        cls, fitted: Fitted, names: BlockNames, colors: Colors, spelt_up_to: int = 12
    ) -> list[Self]:
        """A second mode's default colours go on from the first's.

        With more than `spelt_up_to` blocks, a default name is just the number.
        """
        form = "Block {}" if fitted.k <= spelt_up_to else "{}"
        earlier = fitted.names or [list(map(form.format, range(x.k))) for x in fitted.modes]
        texts = naming.for_modes(fitted, "block_names", names, earlier)
        given = naming.for_modes(fitted, "colors", colors, [x.colors for x in fitted.modes])
        defaults, looks = iter(block_colors(sum(mode.k for mode in fitted.modes))), []
        for mode, own, chosen in zip(fitted.modes, texts, given, strict=True):
            both = zip(chosen, defaults, strict=False)
            shades = [default if x is None else naming.as_hex(x) for x, default in both]
            title = "Block" if mode.index is None else modes.NAMES[mode.index].capitalize()
            looks.append(cls(list(map(str, own)), to_rgba_array(shades), title))
        return looks

    @classmethod
    def of(cls, fitted: Fitted, names: BlockNames, colors: Colors, spelt_up_to: int = 12) -> Self:
        """Of the memberships' columns, each of which may hold a block of both modes."""
        looks = cls.by_mode(fitted, names, colors, spelt_up_to)
        both = zip_longest(*(look.names for look in looks))
        texts = [" / ".join(filter(None, dict.fromkeys(column))) for column in both]
        return cls(texts, max((look.colors for look in looks), key=len))


def patches(colors: Array) -> list[Artist]:
    return [Patch(color=tuple(color)) for color in colors]


def fitted_of(result: Any) -> Fitted:
    checks.instance("The first argument", result, MMSBResult, "a result of nx_mmsb.fit")
    if not result.nodes:
        raise ValueError("This period has no nodes, so there is nothing to draw.")
    return result._fitted


def modes_of(fitted: Fitted, mode: Any) -> list[Blocks]:
    return fitted.modes if mode is None else [fitted.mode(mode)]


def side_by_side(fitted: Fitted) -> Array:
    """The memberships, with columns of their own for a second mode's blocks."""
    m, second = fitted.memberships, fitted.estimate.second
    if second is None:
        return m
    return np.hstack([m[:, : x.k] * (second == x.index)[:, None] for x in fitted.estimate.modes])


def draws_of(posterior: Any, fitted: Fitted, name: str) -> Draws:
    checks.instance("posterior", posterior, Posterior, "from result.sample()")
    if not np.array_equal(posterior._fitted.estimate.gamma, fitted.estimate.gamma):
        raise ValueError("posterior was sampled from another fit. Pass this result's own sample().")
    return posterior._reported(name)


def relation_title(fitted: Fitted, relation: Hashable) -> str:
    name = fitted.data.names[fitted.data.relation_index(relation)]
    return "" if name is None else f"Relation {name}" if isinstance(name, int) else str(name)


def ring_order(m: Array) -> list[int]:
    """An order of the blocks round a ring, in which those that share members are neighbours."""
    k = m.shape[1]
    if k <= 3:
        return list(range(k))
    from scipy.cluster.hierarchy import leaves_list, linkage  # Slow to import.

    shared = m.T @ m
    shared /= np.sqrt(np.outer(np.diag(shared), np.diag(shared))) + 1e-300
    apart = np.maximum(1 - np.sqrt(shared[np.triu_indices(k, 1)]), 0)
    order = leaves_list(linkage(apart, "average", optimal_ordering=k <= 100)).tolist()
    return order[order.index(0) :] + order[: order.index(0)]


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
    return nodes <= NAMED_NODES and points_each >= LEAST_SCALE * small() * SLACK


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
    size = small()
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
    look = {"fontsize": size, "rotation": 90 * turned, **PLAIN}
    getattr(ax, f"set_{axis}ticks")(places[kept], [texts[i] for i in kept], **look)
