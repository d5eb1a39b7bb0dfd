"""Check the options that describe the model, and bundle them as `Settings`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.limits import refuse_if_too_large
from nx_mmsb._input.observations import Observations
from nx_mmsb._model.families import Bernoulli, counts_ties, family_name
from nx_mmsb._model.methods import METHODS, NESTED, SPARSE, Method
from nx_mmsb._model.network import Network, Relation
from nx_mmsb._model.settings import BlockRule, Effort, Settings, Start
from nx_mmsb._types import Array


def read_settings(
    data: Observations, k: int | None, options: Mapping[str, Any]
) -> tuple[Settings, bool]:
    """The settings, and whether k is still open. If it is, `settings.k` is the least possible."""
    network, names = data.network, data.names
    _refuse_empty(data)
    forms = checks.by_relation("blocks", options["blocks"], names, "full")
    rhos = checks.by_relation("rho", options["rho"], names, None)
    rules = tuple(map(_block_rule, network.relations, forms, rhos))
    alpha = (
        None if options["alpha"] is None else checks.array("alpha", options["alpha"], "(0, 1e9]")
    )
    known = _known_nodes(options["prior"], data)
    init = None if options["init"] is None else _start(options["init"], data)

    sizes = [("blocks", len(rule.B)) for rule in rules if rule.B is not None]
    sizes += [("prior", len(value)) for value in known.values() if not isinstance(value, int)]
    if alpha is not None and alpha.ndim > 0:
        if alpha.ndim > 1:
            raise ValueError(f"alpha must be a number or a k-vector; received shape {alpha.shape}.")
        sizes.append(("alpha", len(alpha)))
    if init is not None:
        sizes.append(("init", init.shape[1]))
    is_open = k is None and not sizes
    if k is None:
        highest = max((value for value in known.values() if isinstance(value, int)), default=0)
        k = sizes[0][1] if sizes else highest + 1
    check_k(k, network)
    for name, size in sizes:
        if size != k:
            raise ValueError(f"{name} is for {size} blocks, but k is {k}. Make them agree.")

    correction = checks.choice(
        "degree_correction", options["degree_correction"], ["auto", True, False]
    )
    method = _method(network, options["method"], correction)
    may_choose = correction == "auto" and not method.visits_every_pair
    n_init, tol = options["n_init"], options["tol"]
    settings = Settings(
        k=k,
        rules=rules,
        method=method,
        alpha=None if alpha is None else np.broadcast_to(alpha, k).copy(),
        degree_correction=None if may_choose else correction is True,
        prior=_pseudo_counts(known, k, data) if known else None,
        effort=Effort(
            n_init=None if n_init is None else checks.integer("n_init", n_init, 1),
            search=checks.number("effort", options["effort"], "[0, 1000]"),
            max_iter=checks.integer("max_iter", options["max_iter"], 1),
            tol=None if tol is None else checks.number("tol", tol, "[0, inf)"),
        ),
        start=Start(memberships=init),
    )
    refuse_if_too_large(network, settings)
    return settings, is_open


def check_k(k: Any, network: Network) -> int:
    k = checks.integer("k", k, 1)
    if k > network.n:
        raise ValueError(
            f"k={k} is more than the {network.n} nodes. Choose a smaller k, or let k='auto' choose."
        )
    return k


def _refuse_empty(data: Observations) -> None:
    for name, relation in zip(data.names, data.network.relations, strict=True):
        if len(relation.values) == 0:
            what = "The graph" if name is None else f"The relation {name!r}"
            raise ValueError(
                f"{what} has no edges to learn from. Self-loops, weights of 0 and pairs listed in "
                "missing= do not count. Check how it was read, or leave it out."
            )


def _method(network: Network, name: Any, degree_correction: Any) -> Method:
    name = checks.choice("method", name, ["auto", *METHODS])
    others = [family_name(r.family) for r in network.relations if not counts_ties(r.family)]
    method = METHODS.get(name, NESTED if others else SPARSE)
    if others and not method.visits_every_pair:
        raise ValueError(
            f"method='sparse' skips pairs without an edge, which the {others[0]} family does not "
            "allow. Use method='auto' or 'nested', or family='bernoulli' or 'poisson'."
        )
    extras = {
        "degree_correction=True": degree_correction is True,
        "covariates=": network.covariates is not None,
        "pair_covariates=": network.has_pair_terms,
    }
    for option in (option for option, used in extras.items() if used and method.visits_every_pair):
        cause = f"the {others[0]} family" if others else f"method={name!r}"
        raise ValueError(
            f"{option} needs the sparse engine, which {cause} rules out. Leave it out, or fit ties "
            "or counts with method='sparse'."
        )
    return method


def _block_rule(relation: Relation, blocks: Any, rho: Any) -> BlockRule:
    if not counts_ties(relation.family):
        if not (rho is None or (isinstance(rho, int | float) and rho == 0)):
            raise ValueError(
                f"rho={rho!r} thins out ties, which means nothing for the "
                f"{family_name(relation.family)} family. Leave rho out, or give it by relation."
            )
        rho = 0.0
    elif isinstance(rho, str):
        checks.choice("rho", rho, ["density"], ", None, or a number in [0, 1)")
        rho = 1 - len(relation.values) / relation.observed_pairs
    elif rho is not None:
        rho = checks.number("rho", rho, "[0, 1)")

    if isinstance(blocks, str) or blocks is None:
        forms = ["full", "assortative", "identity"]
        return BlockRule(checks.choice("blocks", blocks, forms, ", or a k×k array"), None, rho)
    span = "[0, 1]" if isinstance(relation.family, Bernoulli) else "[0, inf)"
    B = block_matrix(
        "blocks", blocks, span if counts_ties(relation.family) else "(-inf, inf)", relation.directed
    )
    if counts_ties(relation.family) and not B.any():
        raise ValueError("blocks is all zeros, which allows no tie. Make some entry positive.")
    return BlockRule("fixed", B, rho)


def block_matrix(name: str, value: Any, span: str, directed: bool) -> Array:
    B = checks.array(name, value, span)
    if B.ndim != 2 or B.shape[0] != B.shape[1] or B.size == 0:
        raise ValueError(f"{name} must be a square k×k array; received shape {B.shape}.")
    if not directed and not np.allclose(B, B.T, rtol=1e-9, atol=0):
        raise ValueError(f"{name} must be symmetric for an undirected graph. Pass (B + B.T) / 2.")
    return B if directed else (B + B.T) / 2


def _known_nodes(prior: Any, data: Observations) -> dict[int, int | Array]:
    """Each known node's block or pseudo-counts, by row."""
    if prior is None:
        return {}
    if not isinstance(prior, Mapping):
        raise TypeError(
            "prior must map nodes to a block index or to k pseudo-counts, as in {'Ann': 0}; "
            f"received a {type(prior).__name__}."
        )
    known: dict[int, int | Array] = {}
    rows = checks.rows_of("prior", prior, data.index).tolist()
    for row, (node, value) in zip(rows, prior.items(), strict=True):
        name = f"prior[{node!r}]"
        if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
            known[row] = checks.integer(name, value, 0)
        else:
            known[row] = checks.array(name, value, "[0, 1e9]").reshape(-1)
    return known


def _pseudo_counts(known: Mapping[int, int | Array], k: int, data: Observations) -> Array:
    """A block index weighs as much as an average node's ties, so the ties can still object."""
    network = data.network
    weight = sum(
        r.values.sum() if counts_ties(r.family) else len(r.values) for r in network.relations
    )
    counts = np.zeros((network.n, k))
    for row, value in known.items():
        if isinstance(value, int):
            block = checks.integer(f"prior[{data.nodes[row]!r}]", value, 0, k - 1)
            counts[row, block] = max(1, 2 * weight / network.n)
        else:
            counts[row] = value
    return counts


def _start(init: Any, data: Observations) -> Array:
    """Memberships from an array, or from a mapping of nodes to rows that need not cover all."""
    n = len(data.nodes)
    if hasattr(init, "columns"):  # A DataFrame, perhaps from to_pandas: go by its index.
        table = init.drop(columns=["block", "entropy"], errors="ignore")
        init = dict(zip(table.index, table.to_numpy(), strict=True))
    if isinstance(init, Mapping):
        shared = [node for node in data.nodes if node in init]
        if not shared:
            raise ValueError(
                f"init has none of the graph's nodes: it has {checks.listing(init, 3)}, and the "
                f"graph {checks.listing(data.nodes, 3)}. Give the same nodes the same labels."
            )
        given = checks.array("init", [init[node] for node in shared], "[0, inf)")
        m = np.zeros((n, given.shape[-1]))
        m[checks.rows_of("init", shared, data.index)] = given
    else:
        m = checks.array("init", init, "[0, inf)")
    if m.ndim != 2 or len(m) != n or not m.any():
        raise ValueError(
            f"init must be an earlier result, or an array of shape ({n}, k) that is not all zeros; "
            f"received shape {m.shape}."
        )
    return m / np.maximum(m.sum(axis=1, keepdims=True), 1e-300)
