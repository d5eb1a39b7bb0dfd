"""Two-mode networks, such as people and events, in which each mode has blocks of its own.

The modes share the columns of one n×k array of memberships. The mode with fewer blocks has a prior
of 0 in its spare columns. B has the first mode's blocks as rows and the second's as columns, and
a spare row or column is a copy of the first, so that no node has anything to gain there.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nx_mmsb._types import Array

#: The number of blocks, or that of each mode.
Shape: TypeAlias = int | tuple[int, int]
NAMES = ("first mode", "second mode")
#: A share, or a pseudo-count, in a spare column.
SPARE = 1e-12


@dataclass(frozen=True, eq=False)
class Mode:
    """The nodes that share a set of blocks. A one-mode network has one of these."""

    index: int | None  # None for the only mode.
    rows: Array | slice
    k: int

    @property
    def whose(self) -> str:
        """A phrase for messages."""
        return "" if self.index is None else f" of the {NAMES[self.index]}"

    def of(self, X: Array) -> Array:
        """This mode's part of an n×k array."""
        return X[self.rows, : self.k]

    def entries(self, alpha: Array) -> Array:
        """This mode's part of α, which has a row for each mode or one for all."""
        return (alpha if alpha.ndim == 1 else alpha[self.index or 0])[: self.k]

    def acts_on(self, incoming: bool) -> bool:
        """Whether its nodes have ties on this side. The first mode sends; the second receives."""
        return self.index is None or self.index == incoming


def modes_of(second: Array | None, shape: Shape) -> list[Mode]:
    """`second` says which nodes are in the second mode, if there is one."""
    if second is None:
        return [Mode(None, slice(None), width(shape))]
    return [Mode(i, np.flatnonzero(second == i), k) for i, k in enumerate(sizes(shape))]


def sizes(shape: Shape) -> tuple[int, int]:
    """The rows and columns of B."""
    return shape if isinstance(shape, tuple) else (shape, shape)


def width(shape: Shape) -> int:
    return max(sizes(shape))


def shape_of(m: Array, second: Array | None) -> Shape:
    """The shape of memberships whose spare columns are 0."""
    if second is None:
        return m.shape[1]
    used = [np.flatnonzero(m[second == i].any(axis=0)) for i in (0, 1)]
    return int(used[0].max(initial=0)) + 1, int(used[1].max(initial=0)) + 1


def joined(modes: list[Mode], parts: list[Array], fill: float = 0.0) -> Array:
    """The n×k array that has these parts."""
    if len(parts) == 1:
        return parts[0]
    rows = [len(np.asarray(mode.rows)) for mode in modes]
    whole = np.full((sum(rows), max(part.shape[1] for part in parts)), fill, parts[0].dtype)
    for mode, part in zip(modes, parts, strict=True):
        whole[mode.rows, : part.shape[1]] = part
    return whole


def reordered(X: Array, modes: list[Mode], orders: list[Array]) -> Array:
    """An n×k array with each mode's columns in its order."""
    return joined(modes, [X[x.rows].take(orders[i], axis=1) for i, x in enumerate(modes)])


def stacked(parts: list[Array]) -> Array:
    """The α that has these entries."""
    k = max(map(len, parts))
    return parts[0] if len(parts) == 1 else np.array([np.pad(x, (0, k - len(x))) for x in parts])


def cropped(table: Array, shape: Shape) -> Array:
    """A table by pair of blocks, or a stack of them, without spare rows and columns."""
    rows, columns = sizes(shape)
    return table[..., :rows, :columns]


def squared(rates: Array) -> Array:
    """Rates, or a stack of them, with their spare rows or columns."""
    k = max(rates.shape[-2:])
    if rates.shape[-2:] == (k, k):
        return rates
    rows, columns = (np.arange(k) * (np.arange(k) < size) for size in rates.shape[-2:])
    return rates[..., rows, :][..., columns]
