"""A network in several periods: pooled, stacked into one, and taken apart again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from nx_mmsb._model.batches import pair_products
from nx_mmsb._model.covariates.design import Design
from nx_mmsb._model.covariates.pairs import MOST_STEPS, SAFE_STEP, MatrixTerm, NodeTerm, Term
from nx_mmsb._model.data.network import Network, Relation, sorted_pairs
from nx_mmsb._model.estimate import BY_NODE, Estimate
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Timeline:
    """Stacked, a row is one node in one period. The covariates and the terms are by row."""

    ties: Network  # It has a replicate for each period, and no covariates.
    positions: Array  # (periods,): in units of the usual gap.
    covariates: Design | None = None
    terms: tuple[tuple[Term, ...], ...] = ()  # By relation.
    adjusted_levels: Array | None = None  # See `adjusted`.

    @classmethod
    def joined(cls, networks: Sequence[Network], nodes: Sequence[Array], positions: Array) -> Self:
        """From each period's network, and which of all the `nodes` its rows are."""
        everyone = np.concatenate(nodes)
        n, relations = int(everyone.max()) + 1, []
        for parts in zip(*(network.relations for network in networks), strict=True):
            present, pairs = np.zeros((len(parts), n), bool), dict[str, Any]()
            for t, part in enumerate(parts):
                present[t, nodes[t]] = part.present[0]
            for name in ("ties", "missing"):
                ends = (nodes[t][getattr(part, name)[:2]] for t, part in enumerate(parts))
                pairs[name] = np.hstack([np.insert(x, 2, t, axis=0) for t, x in enumerate(ends)])
            second = None
            if parts[0].second is not None:
                second = np.isin(np.arange(n), everyone[np.concatenate([x.acts[1] for x in parts])])
            values = np.concatenate([part.values for part in parts])
            one = replace(parts[0], values=values, present=present, terms=(), second=second)
            one = replace(one, **pairs)
            relations.append(one.renumbered(np.arange(n)))  # That sorts the pairs.

        order = np.argsort(everyone, kind="stable")
        networks = [network for network in networks if network.n]
        if design := networks[0].covariates:
            X = sparse.vstack([x.covariates.X for x in networks if x.covariates], format="csr")
            design = replace(design, X=X[order])
        terms = tuple(
            tuple(_joined(x).take(order) for x in zip(*(r.terms for r in parts), strict=True))
            for parts in zip(*(network.relations for network in networks), strict=True)
        )
        return cls(Network(tuple(relations)), positions, design, terms)

    @cached_property
    def present(self) -> Array:
        """(periods, n)"""
        return np.any([relation.present for relation in self.ties.relations], axis=0)

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """Each row's node and period. A node's rows are together, and in order."""
        nodes, periods = np.nonzero(self.present.T)
        return nodes, periods

    @cached_property
    def row(self) -> Array:
        """(periods, n): the row of each node that is present."""
        row = np.zeros(self.present.shape, np.int32)
        row[self.rows[::-1]] = np.arange(len(self.rows[0]))
        return row

    def rows_in(self, t: int) -> Array:
        return self.row[t, self.present[t]]

    @cached_property
    def levels(self) -> Array:
        """(relations, periods): each period's density over that of all the periods."""
        if self.adjusted_levels is not None:
            return self.adjusted_levels
        levels, count = [], len(self.present)
        for r in self.ties.relations:
            senders, receivers = r.present & r.acts[0], r.present & r.acts[1]
            pairs = senders.sum(axis=1) * receivers.sum(axis=1) - (senders & receivers).sum(axis=1)
            pairs = pairs / r.ends - np.bincount(r.missing[2], minlength=count)
            ties = np.bincount(r.ties[2], r.values, count)
            levels.append(ties / np.maximum(pairs, 1) / (r.density or 1))
        return np.array(levels)

    def adjusted(self) -> Self:
        """With levels that leave to the pair covariates what those explain, as fixed effects do.

        Otherwise a covariate that drifts would count twice, and its effect would shrink.
        """
        levels, periods = self.levels.copy(), self.rows[1]
        for j, relation in enumerate(self.stacked.relations if any(self.terms) else ()):
            regression, effects = relation.regression, np.zeros(len(relation.terms))
            ties = np.bincount(periods[relation.ties[0]], relation.values, levels.shape[1])
            senders, receivers = 1.0 * relation.acts[..., None]
            for _ in range(MOST_STEPS):
                before, left = effects, senders * levels[j, periods, None]
                effects = regression.newton_step(effects, left, receivers, free_level=True)
                by_row = senders * relation.sums.at(effects).times(receivers)
                pairs = np.bincount(periods, by_row[:, 0], len(ties))
                levels[j] = ties / np.maximum(pairs, 1e-300) * pairs.sum() / ties.sum()
                if np.abs((effects - before) * regression.units).max() < SAFE_STEP / 10:
                    break
        return replace(self, adjusted_levels=levels)

    def scales(self, t: int) -> Array:
        """What multiplies an estimate's rates in a period, along their axis of relations."""
        return self.levels[self.ties.owners, t, None, None]

    @cached_property
    def stacked(self) -> Network:
        (nodes, periods), row = self.rows, self.row

        def moved(pairs: Array) -> tuple[Array, Array]:
            p, q, t = pairs
            return sorted_pairs(row[t, p], row[t, q], 0 * t, len(nodes))

        relations = []
        for r, levels in zip(self.ties.relations, self.levels, strict=True):
            ties, order = moved(r.ties)
            one = _on(r, nodes, periods, ties, r.values[order], moved(r.missing)[0])
            relations.append(replace(one, periods=periods, nodes=nodes, levels=levels[periods]))
        gaps = np.diff(self.positions[periods], prepend=0.0) * (np.diff(nodes, prepend=-1) == 0)
        return Network(self._with_terms(relations, lambda term: term), self.covariates, gaps)

    @cached_property
    def pooled(self) -> Network:
        """A replicate for each period. Each node and pair has the covariates typical of it."""
        if design := self.covariates:
            X = sparse.diags_array(1 / self.present.sum(axis=0)) @ self._summing @ design.X
            design = replace(design, X=sparse.csr_array(X)).centred(self.ties.mode_sizes)
        return Network(self._with_terms(self.ties.relations, self._typical), design)

    @cached_property
    def latest(self) -> Network:
        """All the nodes, unobserved, and each node and pair with its latest covariates."""
        n, nothing = self.ties.n, np.empty((3, 0), np.int32)
        blank: Any = {"ties": nothing, "missing": nothing, "present": np.zeros((1, n), bool)}
        relations = [replace(r, values=np.empty(0), **blank) for r in self.ties.relations]
        design = self.covariates and self.covariates.take(self.row.max(axis=0))
        return Network(self._with_terms(relations, self._latest), design)

    def period(self, t: int) -> tuple[Array, Network]:
        """The nodes that are present in a period, and its network on those."""
        nodes, rows = np.flatnonzero(self.present[t]), self.rows_in(t)
        row = np.cumsum(self.present[t], dtype=np.int32) - 1

        def part(pairs: Array) -> tuple[Array, slice]:
            own = slice(*np.searchsorted(pairs[2], [t, t + 1]))
            return np.vstack([row[pairs[:2, own]], 0 * pairs[2, own]]), own

        relations = []
        for r in self.ties.relations:
            ties, own = part(r.ties)
            relations.append(_on(r, nodes, t, ties, r.values[own], part(r.missing)[0]))
        design = self.covariates and self.covariates.take(rows)
        return nodes, Network(self._with_terms(relations, lambda term: _part(term, rows)), design)

    def estimate_in(self, t: int, whole: Estimate) -> Estimate:
        """A period's part of the stacked network's fit."""
        return replace(whole.take(self.rows_in(t)), rates=whole.rates * self.scales(t))

    def whole_of(self, parts: Sequence[Estimate], rows: Sequence[Array]) -> Estimate:
        """The inverse, for parts that have these `rows`.

        A cap may have lowered a busy period's rates, and have moved the excess into its θ.
        """
        shared = [x.rates / np.maximum(self.scales(t), 1e-300) for t, x in enumerate(parts)]
        rates, parts = np.max(shared, axis=0), list(parts)
        for t, (part, own) in enumerate(zip(parts, shared, strict=True)):
            if part.propensities is not None:
                kept = own.sum(axis=(1, 2)) / np.maximum(rates.sum(axis=(1, 2)), 1e-300)
                factors = np.sqrt(np.where(kept > 0, kept, 1))[:, None, None]
                parts[t] = replace(part, propensities=part.propensities * factors)
        order = np.argsort(np.concatenate(rows))
        by_row: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], axis).take(order, axis)
            for name, axis in BY_NODE.items()
            if getattr(parts[0], name) is not None
        }
        return replace(parts[0], rates=rates, **by_row)

    def _with_terms(
        self, relations: Sequence[Relation], change: Callable[[Term], Term]
    ) -> tuple[Relation, ...]:
        change = cache(change)  # Relations that share a term go on sharing it.
        by_relation = zip(relations, self.terms or [()] * len(relations), strict=True)
        return tuple(replace(r, terms=tuple(map(change, own))) for r, own in by_relation)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        """(n, rows): it adds up each node's rows."""
        nodes = self.rows[0]
        return sparse.csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))))

    def _typical(self, term: Term) -> Term:
        """A pair's mean, or a node's median: the category of most of its periods, if any is."""
        if isinstance(term, NodeTerm):
            nodes, known = self.rows[0], term.codes >= 0
            ends, counts = self.row.max(axis=0), np.bincount(nodes, known).astype(int)
            return term.take(np.lexsort((term.codes, nodes))[ends - counts // 2])
        total = sparse.coo_array(self._summing @ term.matrix @ self._summing.T)
        present = np.ascontiguousarray(self.present.T, float)
        total.data /= pair_products(present, present, total.row, total.col)
        return MatrixTerm(sparse.csr_array(total))

    def _latest(self, term: Term) -> Term:
        if isinstance(term, NodeTerm):
            return term.take(np.lexsort((term.codes >= 0, self.rows[0]))[self.row.max(axis=0)])
        (nodes, periods), entries = self.rows, sparse.coo_array(term.matrix)
        p, q, kept = nodes[entries.row], nodes[entries.col], np.arange(entries.nnz)
        for t, present in reversed(list(enumerate(self.present))):  # Drop what t overrules.
            kept = kept[(periods[entries.row[kept]] >= t) | ~(present[p[kept]] & present[q[kept]])]
        shape = (self.ties.n,) * 2
        return MatrixTerm(sparse.csr_array((entries.data[kept], (p[kept], q[kept])), shape))


def _on(r: Relation, nodes: Array, t: Any, ties: Array, values: Array, missing: Array) -> Relation:
    """A relation with one replicate, whose rows are these nodes in the periods `t`."""
    second = None if r.second is None else r.second[nodes]
    present = r.present[t, nodes][None]
    return replace(r, ties=ties, values=values, missing=missing, present=present, second=second)


def _part(term: Term, rows: Array) -> Term:
    """Some rows of a term, with no more levels than they have."""
    if not len(rows):
        return MatrixTerm(sparse.csr_array((0, 0)))
    return _joined([term.take(rows)])


def _joined(parts: Sequence[Any]) -> Term:
    """One term from those of several sets of nodes, between which there are no pairs."""
    if isinstance(parts[0], MatrixTerm):
        return MatrixTerm(sparse.csr_array(sparse.block_diag([part.matrix for part in parts])))
    values = np.concatenate([np.where(x.codes < 0, np.nan, x.levels[x.codes]) for x in parts])
    return node_term(parts[0].kind, values)


def node_term(kind: Any, values: Array) -> NodeTerm:
    """From each node's number, or NaN."""
    known, codes = ~np.isnan(values), np.full(len(values), -1, np.int32)
    levels, codes[known] = np.unique(values[known], return_inverse=True)
    return NodeTerm(kind, codes, levels if len(levels) else np.zeros(1))
