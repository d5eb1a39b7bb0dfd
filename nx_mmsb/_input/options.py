"""Check the options that describe the model, and bundle them as `Settings`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from nx_mmsb._compute import costs
from nx_mmsb._compute.costs import machine_memory
from nx_mmsb._input import checks, columns, tables
from nx_mmsb._input.observations import Observations
from nx_mmsb._model import SPARSE, BlockRule, Network, Relation, Settings, Shape, modes
from nx_mmsb._model.data.encoding import expected_bursts
from nx_mmsb._model.settings import METHODS, NESTED, Effort, Method, Start
from nx_mmsb._types import Array

DAY = 86_400


def read_settings(data: Observations, k: Any, options: Mapping[str, Any]) -> tuple[Settings, bool]:
    """The settings, and whether k is still open. If it is, `settings.k` is the least possible."""
    network, names = data.network, data.names
    _refuse_empty(data)
    forms = checks.by_relation("blocks", options["blocks"], names, "full")
    rhos = checks.by_relation("rho", options["rho"], names, None)
    rules = tuple(map(_block_rule, network.relations, forms, rhos))
    alpha = _alpha(options["alpha"], network)
    known = known_nodes(options["prior"], data)
    init = None if options["init"] is None else read_start(options["init"], data)

    sizes = [] if init is None else [("init", modes.shape_of(init, network.second))]
    sizes += [("blocks", len(rule.B)) for rule in rules if rule.B is not None]
    sizes += [("alpha", len(alpha))] if alpha is not None and alpha.ndim else []
    if network.second is None:
        sizes += [("prior", len(value)) for value in known.values() if not isinstance(value, int)]
    is_auto = isinstance(k, str) and checks.choice("k", k, ["auto"], " or an integer")
    is_open = bool(is_auto) and not sizes
    if is_auto:
        least = max((x + 1 if isinstance(x, int) else len(x) for x in known.values()), default=1)
        k = sizes[0][1] if sizes else least
    shape = check_k(k, network)
    for name, size in sizes:
        if size != shape:
            raise ValueError(f"{name} is for {size} blocks, but k is {shape}. Make them agree.")

    correction = options["degree_correction"]
    correction = checks.choice("degree_correction", correction, ["auto", True, False])
    method = _method(network, options["method"], correction)
    may_choose = correction == "auto" and not (method.visits_every_pair or network.has_values)
    n_init, tol = options["n_init"], options["tol"]
    settings = Settings(
        shape=shape,
        rules=rules,
        method=method,
        alpha=None if alpha is None else np.broadcast_to(alpha, modes.width(shape)).copy(),
        degree_correction=None if may_choose else correction is True,
        prior=pseudo_counts(known, shape, data) if known else None,
        effort=Effort(
            n_init=None if n_init is None else checks.repeats("n_init", n_init, 1),
            search=checks.number("effort", options["effort"], "[0, 1000]"),
            max_iter=checks.integer("max_iter", options["max_iter"], 1),
            tol=None if tol is None else checks.number("tol", tol, "[0, inf)"),
        ),
        start=Start(memberships=init),
    )
    refuse_if_too_large(network, settings)
    return settings, is_open


def check_k(k: Any, network: Network, name: str = "k") -> Shape:
    """A number of blocks, or with two modes a pair of them."""
    is_pair = isinstance(k, tuple | list) and len(k) == 2
    if network.second is None:
        if is_pair:
            raise TypeError(f"{name}={k!r} is for two modes. Pass bipartite= too, or one integer.")
        if (k := checks.integer(name, k, 1)) > network.n:
            raise ValueError(
                f"k={k} is more than the {network.n} nodes. Choose a smaller k, or let k='auto' "
                "choose."
            )
        return k
    first, second = (checks.integer(name, x, 1) for x in (k if is_pair else (k, k)))
    for mode, blocks, nodes in zip(modes.NAMES, (first, second), network.mode_sizes, strict=True):
        if blocks > nodes:
            raise ValueError(
                f"{blocks} blocks are more than the {nodes} nodes of the {mode}. Choose fewer."
            )
    return first, second


def _alpha(alpha: Any, network: Network) -> Array | None:
    if alpha is None:
        return None
    values = checks.array("alpha", alpha, "(0, 1e9]")
    if network.second is not None and values.ndim:
        raise ValueError(
            "With two modes, alpha must be one number. Or leave it out, to learn each mode's."
        )
    if values.ndim > 1:
        raise ValueError(f"alpha must be a number or a k-vector; received shape {values.shape}.")
    return values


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
    of_ties = {
        "degree_correction=True": degree_correction is True,
        "pair_covariates=": network.has_pair_terms,
        "The negative binomial family": any(r.family.is_bursty for r in network.relations),
    }
    for option, relation in product(of_ties, network.relations):
        if of_ties[option] and relation.is_valued:
            raise ValueError(
                f"{option} is about the rate of ties, which the {relation.family.name} "
                "family does not have. Leave it out, or fit ties or counts."
            )
    extras = of_ties | {
        "covariates=": network.covariates is not None,
        "bipartite=": network.second is not None,
        "reciprocity=True": any(r.reciprocal for r in network.relations),
    }
    used = [option for option, is_used in extras.items() if is_used]
    method = METHODS.get(name, SPARSE if used or costs.suits_sparse(network) else NESTED)
    if used and method.visits_every_pair:
        raise ValueError(
            f"{used[0]} needs the sparse engine, which method={name!r} rules out. Leave it out, "
            "or use method='sparse'."
        )
    return method


def _block_rule(relation: Relation, blocks: Any, rho: Any) -> BlockRule:
    is_named = isinstance(blocks, str) or blocks is None
    if relation.second is not None and not (is_named and blocks == "full"):
        raise ValueError(
            "With two modes, B is always learned in full, because the modes' blocks are not the "
            "same blocks. Leave blocks= out; prior= and init= can give them an order."
        )
    if relation.family.is_bursty and (rho is not None or not is_named):
        raise ValueError(
            "The negative binomial family learns its scale together with its dispersion, so "
            "neither rho nor B can be fixed. Leave them out, or use family='poisson'."
        )
    if relation.reciprocal and (rho is not None or not is_named):
        raise ValueError(
            "reciprocity=True learns one B for one-way ties and another for mutual ones, so "
            "neither rho nor B can be fixed. Leave them out, or it."
        )
    if not relation.family.has_ties:
        if not (rho is None or (isinstance(rho, int | float) and rho == 0)):
            raise ValueError(
                f"rho={rho!r} thins out ties, which means nothing for the "
                f"{relation.family.name} family. Leave rho out, or give it by relation."
            )
        rho = 0.0
    elif isinstance(rho, str):
        checks.choice("rho", rho, ["density"], ", None, or a number in [0, 1)")
        rho = 1 - len(relation.values) / relation.observed_pairs
    elif rho is not None:
        rho = checks.number("rho", rho, "[0, 1)")

    if is_named:
        forms = ["full", "assortative", "identity"]
        return BlockRule(checks.choice("blocks", blocks, forms, ", or a k×k array"), None, rho)
    B = block_matrix("blocks", blocks, relation.family.span, relation.directed)
    if relation.family.has_ties and not B.any():
        raise ValueError("blocks is all zeros, which allows no tie. Make some entry positive.")
    return BlockRule("fixed", B, rho)


def block_matrix(name: str, value: Any, span: str, directed: bool) -> Array:
    B = checks.array(name, value, span)
    if B.ndim != 2 or B.shape[0] != B.shape[1] or B.size == 0:
        raise ValueError(f"{name} must be a square k×k array; received shape {B.shape}.")
    if not directed and not np.allclose(B, B.T, rtol=1e-9, atol=0):
        raise ValueError(f"{name} must be symmetric for an undirected graph. Pass (B + B.T) / 2.")
    return B if directed else (B + B.T) / 2


def with_returned_ties(data: Observations, reciprocity: Any) -> Observations:
    """Mark the directed relations of ties. Any others beside them are left alone."""
    if not checks.flag("reciprocity", reciprocity):
        return data
    directed = [r for r in data.network.relations if r.symmetry == "directed"]
    if not directed:
        raise ValueError(
            f"reciprocity=True has nothing to model: the ties are "
            f"{data.network.relations[0].symmetry}, so none can go unreturned. Leave it out."
        )
    if not any(relation.family.is_binary for relation in directed):
        raise ValueError(
            "reciprocity=True is for ties that are present or absent, not for the "
            f"{directed[0].family.name} family. Leave out family= and weight=, or it."
        )
    for label in (label for label in data.terms if label.kind == "reverse"):
        raise ValueError(
            f"The pair covariate {label.name!r} is G reversed, which reciprocity=True already "
            "models. Leave that covariate out."
        )
    timeline = data.timeline and replace(data.timeline, ties=_marked(data.timeline.ties))
    return replace(data, network=_marked(data.network), timeline=timeline)


def _marked(network: Network) -> Network:
    marks = (r.symmetry == "directed" and r.family.is_binary for r in network.relations)
    relations = (replace(r, reciprocal=next(marks)) for r in network.relations)
    return replace(network, relations=tuple(relations))


def refuse_if_too_large(network: Network, settings: Settings) -> None:
    memory, available = costs.memory(network, settings), machine_memory()
    seconds = costs.seconds(network, settings)
    if memory > available:
        need = f"{memory / 2**30:,.0f} GiB of memory, and this machine has {available / 2**30:,.0f}"
    elif seconds > DAY:
        need = f"{seconds / DAY:,.0f} days on one core"
    else:
        return
    if not settings.method.visits_every_pair:
        remedy = "Choose a smaller k, or fit a subgraph."
    elif all(relation.family.has_ties for relation in network.relations):
        remedy = "It visits every pair. Use method='sparse', whose cost follows the edges."
    else:
        remedy = "It visits every pair. Fit a subgraph, or turn the values into ties or counts."
    raise ValueError(
        f"method={settings.method.name!r} with k={settings.k:,} on {network.n:,} nodes would "
        f"need about {need}. {remedy}"
    )


def known_nodes(prior: Any, data: Observations) -> dict[int, int | Array]:
    """Each known node's block or pseudo-counts, by row."""
    if prior is None:
        return {}
    if tables.is_tabular(prior):
        table = tables.keyed("prior", prior, data.nodes_as_given)
        cells = tables.as_mapping("prior", table).items()
        prior = {p: int(x) if isinstance(x, float) and x.is_integer() else x for p, x in cells}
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


def pseudo_counts(known: Mapping[int, int | Array], shape: Shape, data: Observations) -> Array:
    """A block index weighs as much as an average node's ties, so the ties can still object."""
    network = data.network
    relations = expected_bursts(network).relations
    weight = sum(len(r.values) if r.is_valued else r.values.sum() for r in relations)
    counts = np.zeros((network.n, modes.width(shape)))
    for row, value in known.items():
        k = modes.sizes(shape)[0 if network.second is None else int(network.second[row])]
        if isinstance(value, int):
            block = checks.integer(f"prior[{data.nodes[row]!r}]", value, 0, k - 1)
            counts[row, block] = max(1, 2 * weight / network.n)
        elif value[k:].any() or len(value) > counts.shape[1]:
            raise ValueError(
                f"prior[{data.nodes[row]!r}] has {len(value)} entries, but its mode has {k} blocks."
            )
        else:
            counts[row, : len(value)] = value
    return counts


def read_start(init: Any, data: Observations) -> Array:
    """Memberships, in which a row of zeros is a node that `init` does not have."""
    n = len(data.nodes)
    if tables.is_table(init) or tables.is_series(init):
        table = tables.keyed("init", init, data.nodes_as_given)
        if len(table.columns) > 1:  # Perhaps from to_pandas.
            table = table.without(["block", "entropy", "bipartite"])
        init = tables.as_mapping("init", table)
    elif isinstance(init, Iterable) and not isinstance(init, Mapping | np.ndarray | str):
        init = list(init)
        if _is_partition(init, n):
            return _normalised(_from_sets(init, data), n)
    if not isinstance(init, Mapping):  # A row or a label for each node, in the result's order.
        if not isinstance(init, list | np.ndarray) or np.ndim(init[:1]) == 0 or len(init) != n:
            raise _misshapen(n, np.shape(init))
        init = dict(zip(data.nodes_as_given, init, strict=True))

    shared = [node for node in data.nodes if node in init]
    if not shared:
        raise ValueError(
            f"init has none of the graph's nodes: it has {checks.listing(init, 3)}, and the "
            f"graph {checks.listing(data.nodes, 3)}. Give the same nodes the same labels."
        )
    if np.ndim(init[shared[0]]) == 0:
        return _normalised(_from_sets(_by_label({node: init[node] for node in shared}), data), n)
    given = checks.array("init", [init[node] for node in shared], "[0, inf)")
    if given.ndim != 2:
        raise _misshapen(n, given.shape)
    m = np.zeros((n, given.shape[1]))
    m[checks.rows_of("init", shared, data.index)] = given
    return _normalised(m, n)


def _is_partition(parts: list[Any], n: int) -> bool:
    """Sets of nodes; or lists of them, unless those could be the rows of an n×k array."""
    if not all(isinstance(part, Set | list | tuple) for part in parts):
        return False
    sizes = set(map(len, parts))
    return (
        any(isinstance(part, Set) for part in parts)
        or len(sizes) > 1
        or len(parts) * max(sizes, default=0) == n > len(parts)
    )


def _by_label(labels: Mapping[Any, Hashable]) -> list[list[Any]]:
    """The nodes with each label, in the labels' order."""
    groups: dict[Any, list[Any]] = {}
    for node, label in labels.items():
        if not columns.is_missing(label):
            groups.setdefault(label, []).append(node)
    are_text = any(isinstance(label, str) for label in groups)
    order = sorted(groups, key=(lambda x: columns.natural_order(str(x))) if are_text else None)
    return [groups[label] for label in order]


def _from_sets(parts: Sequence[Iterable[Any]], data: Observations) -> Array:
    m = np.zeros((len(data.nodes), len(parts)))
    for g, part in enumerate(parts):
        m[checks.rows_of("init", part, data.index), g] = 1
    return m


def _normalised(m: Array, n: int) -> Array:
    if not m.any():
        raise _misshapen(n, m.shape)
    return m / np.maximum(m.sum(axis=1, keepdims=True), 1e-300)


def _misshapen(n: int, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        "init must be an earlier result, a list of sets of nodes, a label for each node, or an "
        f"array of shape ({n}, k) that is not all zeros; received shape {shape}."
    )
