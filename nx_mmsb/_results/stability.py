"""What `MMSBResult.stability` returns, and putting one fit's blocks in the order of another's."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from nx_mmsb._compute.workers import watched_workers
from nx_mmsb._fitting.problem import fresh_runs
from nx_mmsb._input import checks
from nx_mmsb._model import matching
from nx_mmsb._model.data import modes
from nx_mmsb._model.matching import in_order
from nx_mmsb._results.export import frames
from nx_mmsb._results.export.views import read_only
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary import cautions
from nx_mmsb._results.summary.words import MOST_ROWS, Report, Table, plural, short
from nx_mmsb._types import Array, Seed

if TYPE_CHECKING:
    import pandas as pd

#: A node or a block is called firm from this stability on.
FIRM = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How far other runs agree with a fit, as `MMSBResult.stability` returns it.

    It prints as a short report. `draw_stability` draws it.
    """

    _fitted: Fitted
    _tops: Array  # (runs, n): each run's top blocks, in the fit's numbers.

    @property
    def nodes(self) -> Array:
        """For each node, the share of the runs that give it the same top block as the fit.

        It is 0 for a node without ties, whose block is only the prior's guess.
        """
        agreement = (self._tops == self._fitted.top_blocks).mean(axis=0)
        return read_only(agreement * ~self._fitted.data.network.isolated)

    @property
    def blocks(self) -> Array:
        """For each block, from 0 to 1, how well the runs find it again. Shaped like ``alpha``.

        It is the members that the block has in both the fit and a run, over the mean of its two
        sizes. A node that the fit divides about equally between two blocks hardly counts, whether
        it moves or stays.
        """
        scores = [
            2 * np.diag(flows) / np.maximum(flows.sum(axis=0) + flows.sum(axis=1), 1e-300)
            for flows in self._flows()
        ]
        return read_only(modes.stacked(scores))

    def to_pandas(self, table: Literal["nodes", "blocks"] = "nodes") -> "pd.DataFrame":
        """A row for each node or block, with its ``stability`` and whether that is ``firm``.

        ``"nodes"`` also has the top ``block``. ``"blocks"`` has its ``size``, and the block that it
        ``trades_with`` most.
        """
        pd, fitted = frames.pandas(), self._fitted
        if checks.choice("table", table, ["nodes", "blocks"]) == "nodes":
            frame = frames.of_nodes(fitted)[["block"]].assign(stability=self.nodes.copy())
        else:
            rows = self._rows()
            frame = pd.DataFrame(
                rows, columns=["mode", "block", "size", "trades_with", "stability"]
            )
            frame["trades_with"] = np.array([row[3] for row in rows], object)  # Not floats.
            frame = frame.set_index(["mode", "block"])
            frame = frame.droplevel("mode") if len(fitted.estimate.modes) == 1 else frame
        return frame.assign(firm=frame["stability"] >= FIRM)

    def __repr__(self) -> str:
        return f"<Stability: {self._headline()}>"

    def __str__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _flows(self) -> list[Array]:
        """By mode, how many of each block's members an average run puts in each block."""
        found, fitted = [], self._fitted
        for mode in fitted.estimate.modes:
            m, own = mode.of(fitted.memberships), fitted.top_blocks[mode.rows]
            flows = np.zeros((mode.k, mode.k))
            second = np.partition(np.pad(m, [(0, 0), (1, 0)]), -2, axis=1)[:, -2]
            clarity = (1 - second / m.max(axis=1)) * ~fitted.data.network.isolated[mode.rows]
            for tops in self._tops[:, mode.rows]:
                np.add.at(flows, (own, tops), clarity)
            found.append(flows / len(self._tops))
        return found

    def _rows(self) -> list[tuple[int, object, int, object, float]]:
        rows = []
        for i, (flows, scores) in enumerate(
            zip(self._flows(), np.atleast_2d(self.blocks), strict=True)
        ):
            labels = self._fitted.labels_of(self._fitted.estimate.modes[i])
            traded = (flows + flows.T) * (1 - np.eye(len(flows)))
            tops = self._fitted.top_blocks[self._fitted.estimate.modes[i].rows]
            for g, size in enumerate(np.bincount(tops, minlength=len(flows)).tolist()):
                partner = (
                    labels[traded[g].argmax()]
                    if traded[g].max() > (1 - FIRM) * flows[g].sum() / 2
                    else None
                )
                rows.append((i, labels[g], size, partner, float(scores[g])))
        return rows

    def _headline(self) -> str:
        share, runs = (self.nodes >= FIRM).mean(), plural(len(self._tops), "run")
        return f"{share:.0%} of the nodes are firm, over {runs}"

    def _report(self) -> Report:
        rows, is_two_mode = sorted(self._rows(), key=lambda row: row[-1]), self.blocks.ndim == 2
        lines = [["block", "nodes", "stability", ""]]
        for i, label, size, partner, score in rows[:MOST_ROWS]:
            name = short(label) + f" ({modes.NAMES[i]})" * is_two_mode
            verdict = "not firm" if partner is None else f"trades members with {short(partner)}"
            lines.append([name, f"{size:,}", f"{score:.2f}", "firm" if score >= FIRM else verdict])
        m = self._fitted.memberships
        moved = float(np.median([matching.moved(m, tops).mean() for tops in self._tops]))
        verdict = "A typical run finds the same blocks."
        if np.sum(self.nodes >= FIRM) <= np.sum(~self._fitted.data.network.isolated) / 2:
            verdict = "Most nodes are divided about equally, so their top blocks are chance."
        notes = [
            cautions.about_disagreement(moved) or verdict,
            f"A node is firm if at least {FIRM:.0%} of the runs give it the same top block.",
        ]
        table = Table(
            "Blocks, the least firm first (1 means that every run finds it again)", lines, 3
        )
        return Report("Stability", self._headline(), [table], notes)


def measure(
    fitted: Fitted, runs: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> Stability:
    runs, entropy, estimate = checks.integer("runs", runs, 1), checks.entropy(seed), fitted.estimate
    if estimate.persistence is not None:
        raise ValueError(
            "One period's blocks come from all the periods, so runs on it alone would not be "
            "comparable. Fit the periods with fit(graphs, k, replicates=True), and ask that fit."
        )
    with watched_workers(*checks.running(n_jobs, progress), "Other runs", True, runs) as workers:
        found = fresh_runs(fitted.data.network, fitted.settings, estimate, runs, entropy, workers)
    others = (
        matching.matched(fitted.memberships, run.memberships, estimate.modes) for run in found
    )
    return Stability(fitted, np.array([m.argmax(axis=1) for m in others]))


def aligned(fitted: Fitted, other: Fitted) -> Fitted:
    """The fit with its blocks in the order, and under the names, of the other's."""
    estimate, index = fitted.estimate, other.data.index
    theirs = np.array([index.get(node, -1) for node in fitted.data.nodes], int)
    shared, names, colors = theirs >= 0, other.names, other.colors
    their_modes = other.estimate.modes
    if estimate.second is not None and other.estimate.second is not None:
        is_swapped = estimate.second[shared] != other.estimate.second[theirs[shared]]
        if is_swapped.any() and not is_swapped.all():
            raise ValueError(
                "The two fits divide the nodes into modes differently, so their blocks cannot be "
                "paired. Fit both with the same bipartite=."
            )
        if is_swapped.any():
            their_modes = their_modes[::-1]
            names, colors = (
                x[::-1] if x and isinstance(x[0], tuple) else x for x in (names, colors)
            )
    if [mode.k for mode in estimate.modes] != [mode.k for mode in their_modes]:
        raise ValueError(
            f"This fit has k={estimate.shape} and the other k={other.estimate.shape}, so their "
            "blocks cannot be paired. Fit both with one k."
        )
    orders = []
    for mode in estimate.modes:
        rows = np.arange(len(theirs))[mode.rows]
        if len(rows := rows[shared[rows]]) < mode.k:
            raise ValueError(
                f"The other fit lacks {'too many' if len(rows) else 'all'} nodes, such as "
                f"{checks.listing([x for x in fitted.data.nodes if x not in index], 3)}. Blocks "
                "are matched on the nodes that both have, so use the same labels."
            )
        ours = fitted.memberships[rows, : mode.k]
        orders.append(matching.order_like(other.memberships[theirs[rows], : mode.k], ours))
    cells = np.ix_(orders[0], orders[-1])
    rules = tuple(
        replace(rule, B=None if rule.B is None else rule.B[cells]) for rule in fitted.rules
    )
    return replace(
        fitted,
        rules=rules,
        prior=None
        if fitted.prior is None
        else modes.reordered(fitted.prior, estimate.modes, orders),
        estimate=in_order(estimate, orders, fitted.data.network.covariates),
        names=names,
        colors=colors,
    )
