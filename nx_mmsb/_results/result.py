"""What `fit` returns. The methods check their arguments and hand the work on."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import networkx as nx
import numpy as np

from nx_mmsb._compute.workers import watched_workers
from nx_mmsb._input import checks
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._input.pair_table import PairTable
from nx_mmsb._model.merging import Merge
from nx_mmsb._model.prediction import likelihood
from nx_mmsb._results import evaluation
from nx_mmsb._results import hierarchy as _hierarchy
from nx_mmsb._results.export import coefficients, frames, graphs, naming
from nx_mmsb._results.export.graphs import read_only
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.inference import links, unseen
from nx_mmsb._results.inference.marginals import marginals_of
from nx_mmsb._results.link_predictor import LinkPredictor
from nx_mmsb._results.posterior import Posterior, checked, run_chains
from nx_mmsb._results.selection import Selection
from nx_mmsb._results.stability import Stability, aligned, measure
from nx_mmsb._results.storage import layout as storage
from nx_mmsb._results.summary import reports
from nx_mmsb._results.summary.words import Printed, Report
from nx_mmsb._types import Array, DataFrame, Node, Seed


@dataclass(frozen=True, eq=False, repr=False)
class MMSBResult(coefficients.HasCoefficients, Printed):
    """A fitted blockmodel, as `fit` and `load` return it.

    It is immutable, can be pickled, and is unaffected by later changes to the graph. Blocks are
    ordered largest first, unless `blocks`, `alpha`, `prior` or `init` gave them an order.

    With several relations, `rho`, `B`, `block_probabilities` and `propensities` are dicts by
    relation, and methods about pairs need ``relation=``.
    """

    _fitted: Fitted

    @property
    def nodes(self) -> tuple[Node, ...]:
        """The nodes, in the order of the arrays' rows."""
        return self._fitted.data.nodes

    @property
    def k(self) -> int:
        """The number of blocks. With two modes, that of the mode with more."""
        return self._fitted.k

    @property
    def memberships(self) -> Array:
        """The posterior means of π, n×k. Each row sums to 1.

        With two modes, the mode with fewer blocks has 0 in its spare columns.
        """
        return read_only(self._fitted.memberships)

    @property
    def gamma(self) -> Array:
        """The parameters of each node's approximate Dirichlet posterior, n×k."""
        return read_only(self._fitted.estimate.gamma)

    @property
    def alpha(self) -> Array:
        """The Dirichlet prior's parameter, a k-vector, or with two modes 2×k.

        With covariates it is that of an average node.
        """
        return read_only(self._fitted.estimate.alpha)

    @property
    def rho(self) -> Any:
        """The sparsity ρ; 0 for a family without ties, such as the normal."""
        return self._fitted.by_relation(float(rho) for rho, _ in self._fitted.factors)

    @property
    def B(self) -> Any:
        """The k×k block matrix, with the sender's block, or the first mode's, as the row."""
        return self._fitted.by_relation(read_only(B) for _, B in self._fitted.factors)

    @property
    def block_probabilities(self) -> Any:
        """``(1 - rho) * B``: the probability of a tie between pure members, or its mean value.

        With degree correction or pair covariates it is a rate, which each pair multiplies by
        factors of its own. Then compare the data with ``expected`` in ``to_pandas("blocks")``.
        """
        return self._fitted.by_relation(map(read_only, self._fitted.rates))

    @property
    def mutual_probabilities(self) -> Any:
        """With ``reciprocity=True``, the k×k probabilities of ties both ways. Otherwise None.

        Divided by `block_probabilities`, they are the chances that a tie is returned.
        """
        return self._fitted.by_relation(self._fitted.mutual_rates)

    @property
    def propensities(self) -> Any:
        """Each node's factors for sending and for receiving, n×2.

        Without degree correction they are 1, except for isolated nodes that were set aside. With
        ``reciprocity=True`` they are for one-way ties, and a third column is for mutual ones.
        """
        theta, owners = self._fitted.estimate.node_factors, self._fitted.data.network.owners
        own = (np.vstack(list(theta[np.equal(owners, j)])) for j in range(len(self._fitted.rules)))
        return self._fitted.by_relation(read_only(rows[:3].T) for rows in own)

    @property
    def dispersion(self) -> Any:
        """A pair's variance over its expected weight, in the weights' unit.

        It is 1 for the Poisson family, and None for families that are not of counts.
        """
        return self._fitted.by_relation(family.dispersion for family in self._fitted.families)

    @property
    def degree_corrected(self) -> bool:
        """Whether nodes have propensities of their own."""
        return self._fitted.estimate.propensities is not None

    @property
    def method(self) -> str:
        """``"sparse"``, ``"nested"`` or ``"naive"``."""
        return self._fitted.estimate.method.name

    @property
    def converged(self) -> bool:
        """Whether the memberships, B and α stopped moving within ``max_iter`` sweeps."""
        return self._fitted.estimate.converged

    @property
    def n_iter(self) -> int:
        """The number of sweeps after the start."""
        return len(self.trace)

    @property
    def trace(self) -> Array:
        """The objective at each sweep.

        For ``"nested"`` and ``"naive"`` it is the paper's lower bound, and never falls. For
        ``"sparse"`` it is a leave-one-out quasi-log-likelihood: not a bound, and it may fall.
        """
        return read_only(self._fitted.estimate.trace)

    @property
    def log_likelihood(self) -> float:
        """The log-probability of the observed pairs, given the estimated memberships and B.

        For a Bernoulli relation on more than 5,000 nodes, the unlikely pairs without a tie are
        summed by a series, which is within 0.4%.
        """
        return self._fitted.log_likelihood

    @property
    def log_evidence(self) -> float | None:
        """About the log-probability of the data given k, with all parameters integrated out.

        Of two fits to the same ties, the higher explains them better; a difference under 5 is no
        difference. That margin holds only if both have degree correction, or both lack it: between
        the two, the approximations err differently. It is not a bound. It is None for the paper's
        methods, for one period of several, and for a file of format version 1 or 2.
        """
        estimate = self._fitted.estimate
        is_known = not (estimate.method.visits_every_pair or np.isnan(estimate.evidence))
        return float(estimate.evidence) if is_known else None

    @property
    def bic(self) -> float:
        """The paper's approximate BIC, which counts only what was learned. Higher is better."""
        fit = self._fitted
        return likelihood.bic(fit.data.network, fit.rules, fit.estimate, self.log_likelihood)

    @property
    def selection(self) -> "Selection[MMSBResult] | None":
        """How k was chosen, or None if it was given."""
        compared = self._fitted.comparison
        if compared is None:
            return None
        ks = compared.candidates
        scores = dict(zip(ks, compared.scores.mean(axis=1).tolist(), strict=True))
        errors = dict(zip(ks, compared.standard_errors().tolist(), strict=True))
        k = self._fitted.estimate.shape
        return Selection(k, compared.criterion, scores, errors, self, compared.plausible())

    def membership(self, node: Node) -> Array:
        """One node's membership vector."""
        return self.memberships[self._row(node)]

    def credible_interval(self, node: Node, level: float = 0.9) -> tuple[Array, Array]:
        """The lower and upper ends of a central interval for each of a node's k memberships.

        They come from the node's posterior given the rest of the fit, which is quick. `sample`
        also allows for the uncertainty in B, α and the other nodes. In two cases the first call is
        slower. Where two modes have different numbers of blocks, it runs the sampler. After the
        paper's methods, which are far too sure of their `gamma`, it refits by the sparse engine,
        so the intervals need not be centred on `memberships`.
        """
        return self._marginals(self._row(node), checks.number("level", level, "(0, 1)"))

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw the memberships, B, α and any coefficients from their posterior, by a Gibbs sampler.

        The first chain starts at this fit. Where other seeds find other blocks that are about as
        good, the other chains start there, so that the intervals span those solutions. All keep
        this fit's order of the blocks. What the fit held fixed stays fixed, and so do the
        propensities.

        Parameters
        ----------
        draws : int
            The draws that count in each chain. Half as many again come first, to warm it up. From
            1,000 on, a small graph whose chains disagree gets several sweeps for each draw.
        chains : int
            Independent chains. Each is a joblib job.
        seed, n_jobs, progress
            As for `fit`.

        Warns
        -----
        ConvergenceWarning
            If the chains need more draws, or describe several solutions.

        Examples
        --------
        >>> result = nx_mmsb.fit(nx_mmsb.datasets.sampson(), k=3, seed=0)
        >>> low, high = result.sample(seed=0).interval("block_probabilities")
        >>> bool(low[0, 0] < result.block_probabilities[0, 0] < high[0, 0])
        True
        """
        found = run_chains(self._fitted, draws, chains, seed, n_jobs, progress)
        return Posterior(self._fitted, checked(found, draws))

    def stability(
        self,
        runs: int = 24,
        *,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Stability:
        """Which nodes and blocks another run would find again.

        It makes fresh short runs of the same model, drops the third that fits worst and any that
        are far behind the best, and matches the others' blocks to this fit's. Runs that are far
        behind this fit are first given the repair that it had.

        Parameters
        ----------
        runs : int
            How many runs to make. Each is a joblib job.
        seed, n_jobs, progress
            As for `fit`.

        Examples
        --------
        >>> result = nx_mmsb.fit(nx_mmsb.datasets.sampson(), k=3, seed=0)
        >>> bool(result.stability(seed=0).blocks.min() > 0.9)
        True
        """
        if self._fitted.estimate.persistence is not None:
            raise ValueError(
                "One period's blocks come from all the periods, so runs on it alone would not be "
                "comparable. Ask the whole fit: dynamic.stability()."
            )
        return measure(self._fitted, None, runs, seed, n_jobs, progress)

    def aligned_to(self, other: "MMSBResult") -> "MMSBResult":
        """The same fit, with its blocks in the order, and under the names, of another fit's.

        Both must have the same k. The blocks are matched on the nodes that both have.
        """
        checks.instance("other", other, MMSBResult, "what fit returns")
        return MMSBResult(aligned(self._fitted, other._fitted))

    def simulate(self, seed: Seed = None) -> Any:
        """A new graph on the same nodes, drawn from the fit, or a dict of them by relation.

        Every pair is drawn, whether or not it was observed. Counts and real values are in the edge
        attribute ``"weight"``. Replicates give one graph, a further measurement.
        """
        rng = np.random.default_rng(checks.entropy(seed))
        return self._fitted.by_relation(graphs.simulated_graphs(self._fitted, rng))

    def goodness_of_fit(
        self, simulations: int | None = None, *, seed: Seed = None, relation: Hashable = None
    ) -> DataFrame:
        """Compare the network with networks simulated from the fit, as ergm's ``gof`` does.

        The statistics are degrees, the partners that the two ends of a tie share (in either
        direction) and distances, each as the share with every value. On a large network the last
        two come from samples, and a wide range of values is put in bins. A directed network also
        has the share of ties that are returned, and the triad census, as counts. Pairs that were
        not observed are left out of the simulations too.

        Parameters
        ----------
        simulations : int, optional
            How many networks to draw. By default 100, or as few as 20 if they are large.
        seed : int, Generator, RandomState or random.Random, optional
            With one seed, `draw_goodness_of_fit` shows these very numbers.
        relation : hashable, optional
            Which of several relations to check. It must be of ties or counts.

        Returns
        -------
        DataFrame
            Indexed by ``statistic`` and ``value``. ``low`` and ``high`` hold the central 90% of the
            simulations. ``p`` is twice the share of the networks, the ``observed`` one included,
            that lie as far out on its side.

        Examples
        --------
        >>> result = nx_mmsb.fit(nx_mmsb.datasets.sampson(), k=3, seed=0)
        >>> int(result.goodness_of_fit(seed=0).loc[("Triads", "300"), "observed"])
        8
        """
        return evaluation.table([self._fitted], relation, simulations, seed)

    def prior_shifts(self) -> list[tuple[Node, float]]:
        """``(node, distance)`` for the nodes in ``prior``, those that moved furthest first.

        The distance is the total variation between the prior mean and the posterior mean.
        """
        return list(self._fitted.prior_shifts)

    def communities(
        self, threshold: float | None = None, *, connected: bool = False
    ) -> list[set[Node]]:
        """The blocks as k sets of nodes, which ``nx.community`` functions take.

        By default each node is in its top block only. With a `threshold` it is also in every
        block where its membership is at least that. A block that no node is in gives an empty set.

        A group of two or three nodes cannot pay for a block, so one sparse block collects many.
        With `connected`, each block gives a set for each of its connected parts, largest first.

        Examples
        --------
        >>> G = nx.karate_club_graph()
        >>> result = nx_mmsb.fit(G, k=2, seed=0)
        >>> nx.community.is_partition(G, result.communities())
        True
        """
        least = np.inf if threshold is None else checks.number("threshold", threshold, "[0, 1]")
        return graphs.communities(self._fitted, least, checks.flag("connected", connected))

    @property
    def hierarchy(self) -> Any:
        """The order in which the blocks merge, as a SciPy linkage matrix; with two modes, a pair.

        Each merge joins the two blocks whose ties are most alike. Its height is the log-likelihood
        that has been lost so far, with each node in its top block.
        """
        trees = tuple(map(_hierarchy.linkage, self._merges))
        return trees if len(trees) > 1 else trees[0]

    def merged(self, k: int | tuple[int, int] | None = None) -> "MMSBResult":
        """The fit at a coarser level of its `hierarchy`, with `k` blocks.

        Without `k`, it is the level whose top blocks have the highest modularity. Shares and α are
        sums of this fit's, and B is the expected ties over the expected pairs. An effect of a node
        covariate is the mean of the merged blocks' effects, which is only approximate. No sweep is
        made, so to refine the result, pass it to `fit` as ``init``.

        Examples
        --------
        >>> result = nx_mmsb.fit(nx.ring_of_cliques(12, 6), seed=0)
        >>> result.k, result.merged(3).k
        (12, 3)
        """
        return MMSBResult(_hierarchy.merged(self._fitted, self._merges, k))

    def node_order(self) -> list[Node]:
        """The nodes by top block, and purest first within each: the order of `draw_adjacency`."""
        return [self.nodes[row] for row in self._fitted.block_order()]

    def predict(self, pairs: Any, relation: Hashable = None) -> Array:
        """The probability of a tie for each ``(u, v)``: (1 − ρ) π_u′ B π_v.

        It is multiplied by any propensities and effects of pair covariates, and then stops at 0.99.
        For counts it is the probability of at least one. The normal family and your own have
        no ties, so for them it is the same as `expected_values`. With ``reciprocity=True`` it is
        the probability given what was observed of ``(v, u)``, which `expected_values` ignores.

        `pairs` is a list, a table of two columns, or a `PairTable`. Each row of that has its own
        pair covariates, and a node that was not fitted has the prior that its covariates give it.
        """
        if isinstance(pairs, PairTable):
            return unseen.by_period(pairs, relation, lambda _: (self._fitted, 1, 1))
        return links.pair_scores(self._fitted, relation, *self._fitted.pairs(pairs), "pi")

    def expected_values(self, pairs: Any, relation: Hashable = None) -> Array:
        """The mean value of each ``(u, v)``, such as its expected count."""
        model = self._fitted.relation(relation)[1]
        return model.bounded(model.raw_means(*self._fitted.pairs(pairs)))

    def edge_roles(self, u: Node, v: Node, relation: Hashable = None) -> tuple[Array, Array]:
        """The sender's and the receiver's φ: in which block each acted toward the other.

        These are the marginals of φ_gh ∝ π_ug f(R(u, v) | B_gh) π_vh, for any pair, tied or not.
        For counts or with degree correction, the sparse engine's form applies: a tie has
        φ_gh ∝ π_ug B_gh π_vh, whatever its count, and a pair without one keeps the memberships.
        So to see why a pair is predicted to have a tie, use `explain`.
        """
        self._pair(u, v)
        rows = np.array([[self._row(u)], [self._row(v)]])
        sender, receiver = links.pair_roles(self._fitted, relation, *rows)
        return sender[0], receiver[0]

    def explain(self, u: Node, v: Node, relation: Hashable = None) -> DataFrame:
        """Which pairs of blocks make up `predict`'s figure for ``(u, v)``, largest first.

        A row is the block in which the ``sender`` u acts, and that of the ``receiver`` v. With two
        modes the sender is the node of the first. ``probability`` sums to the figure, and ``share``
        to 1.
        """
        return links.explain(self._fitted, relation, *self._pair(u, v))

    def likely_links(
        self, n: int = 10, relation: Hashable = None, *, node: Node = None
    ) -> list[tuple[Node, Node, float]]:
        """The `n` likeliest pairs that have no tie, as ``(u, v, probability)``, best first.

        With `node`, they are its likeliest new partners, and it comes first in each. Unobserved
        pairs are candidates too. The search is exact, and builds no n×n array. The blocks do not
        see triangles, so on most real networks `link_predictor` finds more.
        """
        count = links.checked_count(n, self._fitted.relation(relation)[0], node)
        return links.likely_links(self._fitted, relation, count, node)

    def link_predictor(
        self,
        *,
        relation: Hashable = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinkPredictor:
        """Learn how the blocks and the paths between two nodes together point to a missing tie.

        It hides a tenth of the ties and fits again, up to ten times, and trains boosted trees to
        find them. With under 100 ties it warns, and gives the blocks' own ranking. `seed`, `n_jobs`
        and `progress` are as for `fit`.

        Examples
        --------
        >>> result = nx_mmsb.fit(nx.les_miserables_graph(), k=6, seed=0)
        >>> precision = result.link_predictor(seed=0).validation["average_precision"]
        >>> bool(precision["both"] > precision["blocks"])
        True
        """
        entropy, running = checks.entropy(seed), checks.running(n_jobs, progress)
        with watched_workers(*running, "Hiding ties", by_job=True) as workers:
            return LinkPredictor(self._fitted, relation, entropy, workers)

    def denoise(
        self, threshold: float, using: Literal["pi", "phi"] = "pi", relation: Hashable = None
    ) -> nx.Graph:
        """The estimated network: the pairs that score at least `threshold`, as a new graph.

        ``"pi"`` scores a pair by π′Bπ, as `predict` does. ``"phi"`` uses the pair's own roles,
        φ′Bφ, and so stays closer to the data. The score is the edge attribute ``"probability"``.
        """
        ties = self._fitted.relation(relation)[1].family.has_ties
        threshold = checks.number("threshold", threshold, "[0, 1]" if ties else "(-inf, inf)")
        using = checks.choice("using", using, ["pi", "phi"])
        return links.denoise(self._fitted, relation, threshold, using)

    def transform(
        self,
        G: Any,
        *,
        missing: Any = None,
        covariates: Any = None,
        pair_covariates: Mapping[Any, Any] | None = None,
    ) -> dict[Node, Array]:
        """Memberships for the nodes that G adds, with the fitted model held still.

        Pass the whole grown graph, in the form that `fit` was given. It is left untouched.
        `missing` adds to the pairs that were unobserved in the fit.

        Covariates that were node attributes are read from G. Those that were tables or arrays must
        be passed again, for the grown graph. A pair covariate that was a graph has no edges at the
        new nodes unless it is passed again; the exception is ``G.reverse()``, which follows G.
        """
        return unseen.transform(self._fitted, G, missing, covariates, pair_covariates)

    def marginal_effects(self, covariate: Hashable, change: Any = 1) -> DataFrame:
        """What if a node's `covariate` were higher by `change`, or for a category at that level?

        A row is one node, changed alone. It has the change in the node's expected share in each
        block, and then in its expected ``ties``, sent and received. Expected shares are what the
        covariates predict, before its own ties are seen. The pair covariates stay as they are.
        """
        what_if = coefficients.Scenario(self._fitted, covariate)
        models = [self._fitted.relation(name)[1] for name in self._fitted.data.names]
        found = what_if.changes(change, self._fitted.estimate.alpha, self._effects()[0], models)
        index = frames.index_of([self.nodes[row] for row in what_if.rows], "node")
        return frames.pandas().DataFrame(found, index, [*what_if.mode.labels, "ties"])

    def match_labels(
        self, labels: Mapping[Any, Any], *, distinct: bool = True, mode: int | None = None
    ) -> dict[int, Hashable]:
        """Map each block to the known label that it overlaps most.

        `labels` gives some of the nodes a label, or a list or set of labels; nodes that were not
        fitted are ignored. With `distinct`, blocks get different labels as far as the labels go
        round, by the best overall match. A block never gets a label of which it holds less than a
        third as much as of its commonest, and a block without labelled members is left out.
        With two modes, `mode` is 0 or 1 for the blocks of that mode alone.

        Examples
        --------
        >>> G = nx_mmsb.datasets.sampson()
        >>> result = nx_mmsb.fit(G, k=3, seed=0)
        >>> result.match_labels(nx.get_node_attributes(G, "faction"))[2]
        'Outcasts'
        """
        return evaluation.match_labels(
            self._fitted, labels, checks.flag("distinct", distinct), mode
        )

    def compare(self, labels: Mapping[Any, Any]) -> evaluation.Agreement:
        """How well the blocks agree with known groups, as a record that prints as a table.

        `labels` is as for `match_labels`, and unlabelled nodes are left out. The record's ``score``
        is the adjusted mutual information of the labels and the top blocks: 0 for chance, and 1
        for perfect agreement. If a node has several labels, it is the mean F1 of each label's and
        each block's best match, with a node in every block where its share is at least 0.1.
        ``measure`` says which it is, and ``table`` is a DataFrame of nodes by label and block.

        Examples
        --------
        >>> G = nx_mmsb.datasets.sampson()
        >>> result = nx_mmsb.fit(G, k=3, seed=0)
        >>> round(result.compare(nx.get_node_attributes(G, "faction")).score, 2)
        1.0
        """
        return evaluation.compare(self._fitted, labels)

    def with_names(self, names: Any, colors: Any = None) -> "MMSBResult":
        """The same fit, with names and colours for its blocks.

        Each is a sequence with one for each block, or a mapping from some of the blocks' numbers,
        such as `match_labels` returns. They reach the summary, tables, pictures, `block_graph`,
        `annotate` and saved files. Arrays and arguments still go by the blocks' numbers.
        Where a mapping gives two blocks one name, each gets its number after it.

        With two modes, pass a pair, ``(first, second)``, with a sequence or a mapping for each.
        """
        return MMSBResult(naming.named(self._fitted, names, colors))

    def precision_recall(
        self,
        labels: Mapping[Any, Any],
        using: Literal["pi", "phi", "observed"] = "pi",
        relation: Hashable = None,
    ) -> tuple[Array, Array, Array]:
        """How well predicted ties pick out the pairs of labelled nodes that share a label.

        Returns the precision, the recall and the threshold, from the highest threshold down.
        `using` is as for `denoise`; ``"observed"`` scores the data's own ties, for comparison.
        """
        using = checks.choice("using", using, ["pi", "phi", "observed"])
        return evaluation.precision_recall(self._fitted, labels, using, relation)

    def annotate(
        self, G: Any, attach: Literal["vector", "columns"] = "vector", prefix: str = "mmsb"
    ) -> None:
        """Write the memberships onto the nodes of a graph, or of each of several.

        Every fitted node gets ``mmsb_block``, its top block, and ``mmsb_entropy``, from 0 for a
        pure node to 1 for an even one. ``"vector"`` adds the list ``mmsb_membership``.
        ``"columns"`` adds ``mmsb_0``, ``mmsb_1``, … instead, which GraphML and GEXF can hold.
        With named blocks, ``mmsb_block_name`` is the top one's name.
        What an earlier fit wrote under the same `prefix` is removed.
        """
        graphs.attach_to_nodes([(self._fitted, self._graphs(G, attach, prefix))], attach, prefix)

    def annotate_edges(
        self,
        G: nx.Graph,
        attach: Literal["vector", "columns"] = "vector",
        prefix: str = "mmsb",
        relation: Hashable = None,
    ) -> None:
        """Write each edge's `edge_roles` onto it.

        The source's are ``mmsb_source_block`` with ``mmsb_source_roles``, or for ``"columns"``
        with ``mmsb_source_0``, …, and the target's likewise. The source of an undirected edge
        is the end that comes first in `nodes`.
        """
        if len(found := self._graphs(G, attach, prefix)) > 1:
            raise TypeError("annotate_edges takes one graph. Call it for each, with relation=.")
        graphs.attach_to_edges(self._fitted, found[0], relation, attach, prefix)

    def block_graph(
        self, relation: Hashable = None, *, attach: Literal["vector", "columns"] = "vector"
    ) -> nx.Graph:
        """A graph of the blocks, with `block_probabilities` as the edges' ``"weight"``.

        A block has ``"size"``, the sum of its memberships, and ``"members"``, the set of nodes
        whose top block it is. With ``attach="columns"`` that is their number, so that GraphML
        and GEXF can hold it. Any name is its ``"label"``. Ties within a block are its self-loop.
        With two modes, the second's blocks are numbered on from the first's.
        """
        attach = checks.choice("attach", attach, ["vector", "columns"])
        return graphs.block_graph(self._fitted, relation, attach)

    def to_pandas(
        self, table: Literal["nodes", "blocks", "coefficients", "effects"] = "nodes"
    ) -> DataFrame:
        """The fit as a table.

        ``"nodes"`` has a column for each block, then ``block`` and ``entropy``.

        ``"blocks"`` has a row for each pair of blocks. The ``observed`` density is ``ties`` over
        ``pairs``, with each node in its top block. ``expected`` is the model's mean for those very
        pairs, with any propensities and covariates. ``model`` is `block_probabilities`.

        ``"effects"`` is a regression table, with each ``estimate`` indexed by the covariate and
        what it acts on. A level is measured against a reference level, which has no row: the first
        of a pandas categorical or polars enum, or else the commonest. ``sd`` is an approximate
        standard error. It can be too small where the blocks are faint or a covariate decides or
        mimics them, and is NaN for thousands of effects. `Posterior.to_pandas` has intervals.
        ``"coefficients"`` has a row for every level, measured against the average level.
        """
        makers: dict[str, Any] = {
            "nodes": frames.of_nodes,
            "blocks": frames.of_blocks,
            "coefficients": lambda x: coefficients.table(x, {"estimate": self._effects()}),
            "effects": coefficients.table_with_errors,
        }
        return makers[checks.choice("table", table, list(makers))](self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, ties included, to one ``.npz`` file that `load` reads.

        The file is replaced whole or not at all. Node labels must be integers, strings, floats
        or tuples of these.
        """
        storage.write(*storage.contents(self._fitted), path)

    def __repr__(self) -> str:
        return f"<MMSBResult: {reports.headline(self._fitted)}>"

    def _report(self) -> Report:
        return reports.report(self._fitted)

    @cached_property
    def _marginals(self) -> Any:
        return marginals_of(self._fitted)

    @cached_property
    def _merges(self) -> list[list[Merge]]:
        return _hierarchy.orders_of(self._fitted)

    def _row(self, node: Node) -> int:
        return int(checks.rows_of("The call", [node], self._fitted.data.index)[0])

    def _pair(self, u: Node, v: Node) -> tuple[Array, Array]:
        if self._row(u) == self._row(v):
            raise ValueError(f"{u!r} has no roles toward itself. Pass two different nodes.")
        return self._fitted.pairs([(u, v)])

    def _graphs(self, G: Any, attach: Any, prefix: Any) -> list[nx.Graph]:
        graphs.check_form(attach, prefix, ["vector", "columns"])
        found = graphs_in(G)
        if not any(node in self._fitted.data.index for graph in found for node in graph):
            raise ValueError(
                f"G must be a networkx graph with fitted nodes, such as "
                f"{checks.listing(self.nodes, 3)}. Check that its labels have the same type."
            )
        return found
