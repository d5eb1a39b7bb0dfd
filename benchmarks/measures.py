"""Measures of accuracy, and the tables that report them."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.stats import entropy, mannwhitneyu

Array = NDArray[Any]


def auc(scores: Array, is_tie: Array) -> float:
    """The chance that a held-out tie scores above a pair without a tie."""
    wins = mannwhitneyu(scores[is_tie], scores[~is_tie], method="asymptotic").statistic
    return float(wins / is_tie.sum() / (~is_tie).sum())


def agreement(memberships: Array, labels: Sequence[Sequence[str]]) -> float:
    """NMI with the top blocks if each node has one label, or else the overlap F1.

    For F1, a node is in every block where its share exceeds 0.1; each block and each label is
    scored by its best match.
    """
    names = sorted(set().union(*labels))
    has = np.array([[name in own for name in names] for own in labels], dtype=float)
    if has.sum(axis=1).max() == 1:
        table = has.T @ np.eye(memberships.shape[1])[memberships.argmax(axis=1)]
        apart = entropy(table.sum(axis=0)) + entropy(table.sum(axis=1))
        return float(2 * (apart - entropy(table.ravel())) / apart)
    inside = memberships > 0.1 * memberships.sum(axis=1, keepdims=True)
    f1 = 2 * (has.T @ inside) / np.add.outer(has.sum(axis=0), inside.sum(axis=0))
    return float(np.mean([f1.max(axis=axis).mean() for axis in (0, 1)]))


def true_order(memberships: Array, true: Array) -> Array:
    """The found blocks, in the order of the true blocks that they match."""
    return linear_sum_assignment(true.T @ memberships, maximize=True)[1]


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_sections(*usual: Callable[[], None], on_request: Sequence[Callable[[], None]] = ()) -> None:
    """Run the functions that the command line names, or else the usual ones."""
    sections = {function.__name__: function for function in (*usual, *on_request)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"No section {unknown.pop()!r}. Choose from: {', '.join(sections)}.")
    for section in sys.argv[1:] or [function.__name__ for function in usual]:
        sections[section]()
