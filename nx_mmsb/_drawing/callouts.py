"""Number the points of a scatter so that every one can be told apart, and give the key."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing import style
from nx_mmsb._types import Array

KEY_ROWS = 25


def tags_for(nodes: Sequence[object]) -> Array:
    """What to write at each node's point: its name if all are short, or else its number."""
    names = [str(node) for node in nodes]
    short = max(map(len, names)) <= 2 and len(set(names)) == len(names)
    return np.array(names if short else [str(row + 1) for row in range(len(names))])


def tag_points(
    ax: Axes, points: Array, tags: Array, room: float, blocked: Array, outline: Array
) -> None:
    """Put each tag at the nearest free spot, with a line to its point if that is far.

    `room` is the width of a tag in data units, `blocked` are spots that hold other text, and
    `outline` are the corners of a frame to keep clear of.
    """
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = np.vstack([radius * room * ring for radius in np.arange(0.85, 7, 0.35)])
    frame = np.linspace(outline, np.roll(outline, 1, axis=0), 60).reshape(-1, 2)
    taken, lines = blocked, np.empty((0, 2))
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    crowding = (_distances(points, points) < 2 * room).sum(axis=1)
    for i in np.argsort(crowding, kind="stable"):
        spots, lengths = points[i] + offsets, np.linalg.norm(offsets, axis=1)
        paths = points[i] + offsets[:, None] * np.linspace(0.1, 0.9, 9)[:, None]
        to_points = _distances(spots, points).min(axis=1)
        cost = lengths + 20 * np.maximum(0.8 * room - to_points, 0) + 0.5 * (lengths - to_points)
        cost += 20 * np.maximum(room - _nearest(spots, taken), 0)
        cost += 10 * np.maximum(0.5 * room - _nearest(spots, lines), 0)
        cost += 10 * np.maximum(0.5 * room - _nearest(paths, taken).min(axis=1), 0)
        cost += 4 * np.maximum(0.5 * room - _nearest(spots, frame), 0)
        cost += ((spots < (left, bottom)) | (spots > (right, top))).any(axis=1)
        best = cost.argmin()
        taken, lines = np.vstack([taken, spots[best]]), np.vstack([lines, paths[best]])
        if crowding[i] > 1:
            end = spots[best] - offsets[best] / lengths[best] * 0.42 * room
            ax.plot(*np.array([points[i], end]).T, color="#777777", linewidth=0.5, zorder=2)
        x, y = spots[best]
        ax.text(x, y, tags[i], ha="center", va="center", fontsize=8, **style.PLAIN)


def add_key(ax: Axes, tags: Array, names: Sequence[object]) -> None:
    """List the tags and their names to the right of the axes, unless they are the same."""
    if list(tags) == [str(name) for name in names]:
        return
    shift = 22.0
    for start in range(0, len(names), KEY_ROWS):
        column = [str(name).replace("\n", " ") for name in names[start : start + KEY_ROWS]]
        for row, name in enumerate(column):
            height = 12.0 * ((min(len(names), KEY_ROWS) - 1) / 2 - row)
            for text, dx, align in ((tags[start + row], 0, "right"), (name, 5, "left")):
                ax.annotate(
                    text,
                    (1, 0.5),
                    (shift + dx, height),
                    "axes fraction",
                    "offset points",
                    ha=align,
                    fontsize=8.5,
                    **style.PLAIN,
                )
        shift += 24 + 5.2 * max(map(len, column))


def _distances(a: Array, b: Array) -> Array:
    return np.linalg.norm(a[..., None, :] - b, axis=-1)


def _nearest(a: Array, b: Array) -> Array:
    return _distances(a, b).min(axis=-1, initial=np.inf)
