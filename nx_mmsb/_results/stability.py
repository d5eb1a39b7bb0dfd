"""What `MMSBResult.stability` returns, and putting one fit's blocks in the order of another's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from nx_mmsb._compute.workers import watched_workers
from nx_mmsb._fitting.problem import fit_over_time, fresh_runs
from nx_mmsb._input import checks
from nx_mmsb._model import matching, modes
from nx_mmsb._results.export import frames
from nx_mmsb._results.export.graphs import read_only
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._results.summary.notes import about_disagreement
from nx_mmsb._results.summary.words import MOST_ROWS, Printed, Report, Table, plural, short
from nx_mmsb._types import Array, DataFrame, Seed

#: A node or a block is called firm from this stability on.
FIRM = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Printed):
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
        return read_only(modes.stacked([np.diag(shares) for shares in self._trades]))

    def to_pandas(self, table: Literal["nodes", "blocks"] = "nodes") -> DataFrame:
        """A row for each node or block, with its ``stability`` and whether that is ``firm``.

        ``"nodes"`` also has the top ``block``. ``"blocks"`` has its ``size``, and the block that it
        ``trades_with`` most.
        """
        pd, fitted = frames.pandas(), self._fitted
        if checks.choice("table", table, ["nodes", "blocks"]) == "nodes":
            frame = frames.of_nodes(fitted)[["block"]].assign(stability=self.nodes.copy())
        else:
            rows = self._rows()
            names = ["mode", "block", "size", "trades_with", "stability"]
            frame = pd.DataFrame(rows, columns=names)
            frame["trades_with"] = np.array([row[3] for row in rows], object)  # Not floats.
            frame = frame.set_index(["mode", "block"])
            frame = frame.droplevel("mode") if len(fitted.estimate.modes) == 1 else frame
        return frame.assign(firm=frame["stability"] >= FIRM)

    def __repr__(self) -> str:
        return f"<Stability: {self._headline()}>"

    @cached_property
    def _trades(self) -> list[Array]:
        """By mode, the share of each block's members that it keeps, or trades with each other."""
        found = []
        for mode in self._fitted.modes:
            m, flows = mode.memberships, np.zeros((mode.k, mode.k))
            second = np.partition(np.pad(m, [(0, 0), (1, 0)]), -2, axis=1)[:, -2]
            clarity = (1 - second / m.max(axis=1)) * ~self._fitted.data.network.isolated[mode.rows]
            for tops in self._tops[:, mode.rows]:
                np.add.at(flows, (mode.tops, tops), clarity)
            flows = flows + flows.T
            found.append(flows / np.maximum(flows.sum(axis=1, keepdims=True), 1e-300))
        return found

    def _rows(self) -> list[tuple[int, object, int, object, float]]:
        rows = []
        for i, mode in enumerate(self._fitted.modes):
            traded = self._trades[i] * (1 - np.eye(mode.k))
            for g, size in enumerate(np.bincount(mode.tops, minlength=mode.k).tolist()):
                other = traded[g].argmax()
                partner = mode.labels[other] if traded[g, other] > (1 - FIRM) / 4 else None
                rows.append((i, mode.labels[g], size, partner, float(self._trades[i][g, g])))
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
            about_disagreement(moved) or verdict,
            f"A node is firm if at least {FIRM:.0%} of the runs give it the same top block.",
        ]
        caption = "Blocks, the least firm first (1 means that every run finds it again)"
        return Report("Stability", self._headline(), [Table(caption, lines, 3)], notes)


def measure(
    fitted: Fitted, history: History | None, runs: int, seed: Seed, n_jobs: Any, progress: Any
) -> Stability:
    """Over time, each run is of the pooled periods, and then lets the nodes move."""
    runs, entropy = checks.repeats("runs", runs, 1), checks.entropy(seed)
    network, model, estimate = fitted.data.network, fitted.settings, fitted.estimate
    if history is not None:
        network, latest = history.timeline.pooled, history.timeline.row.max(axis=0)
        given = None if history.persistence_learned else history.persistence
        prior = None if model.prior is None else model.prior[latest]
        model = replace(model, prior=prior, persistence=given)
    with watched_workers(*checks.running(n_jobs, progress), "Other runs", True, runs) as workers:
        found = fresh_runs(network, model, estimate, runs, entropy, workers)
        if history is not None:
            found = [fit_over_time(history.timeline, model, x, entropy, workers)[0] for x in found]
    others = (matching.matched(fitted.memberships, x.memberships, estimate.modes) for x in found)
    return Stability(fitted, np.array([m.argmax(axis=1) for m in others]))


def aligned(fitted: Fitted, other: Fitted) -> Fitted:
    """The fit with its blocks in the order, and under the names, of the other's."""
    estimate, index = fitted.estimate, other.data.index
    theirs = np.array([index.get(node, -1) for node in fitted.data.nodes], int)
    shared, way = theirs >= 0, 1
    if estimate.second is not None and other.estimate.second is not None:
        is_swapped = estimate.second[shared] != other.estimate.second[theirs[shared]]
        if is_swapped.any() and not is_swapped.all():
            raise ValueError(
                "The two fits divide the nodes into modes differently, so their blocks cannot be "
                "paired. Fit both with the same bipartite=."
            )
        way = -1 if is_swapped.any() else 1
    if [mode.k for mode in fitted.modes] != [mode.k for mode in other.modes[::way]]:
        raise ValueError(
            f"This fit has k={estimate.shape} and the other k={other.estimate.shape}, so their "
            "blocks cannot be paired. Fit both with one k."
        )
    orders = []
    for mode in fitted.modes:
        if len(rows := mode.rows[shared[mode.rows]]) < mode.k:
            raise ValueError(
                f"The other fit lacks {'too many' if len(rows) else 'all'} nodes, such as "
                f"{checks.listing([x for x in fitted.data.nodes if x not in index], 3)}. Blocks "
                "are matched on the nodes that both have, so use the same labels."
            )
        ours = fitted.memberships[rows, : mode.k]
        orders.append(matching.order_like(other.memberships[theirs[rows], : mode.k], ours))
    cells, prior = np.ix_(orders[0], orders[-1]), fitted.prior
    return replace(
        fitted,
        rules=tuple(x if x.B is None else replace(x, B=x.B[cells]) for x in fitted.rules),
        prior=None if prior is None else modes.reordered(prior, estimate.modes, orders),
        estimate=matching.in_order(estimate, orders, fitted.data.network.covariates),
        names=other.names and other.names[::way],
        colors=other.colors and other.colors[::way],
    )
