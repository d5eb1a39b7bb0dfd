"""The fit in the forms that other tools take: sets, graphs, a table."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from nx_mmsb._model.families import Bernoulli
from nx_mmsb._model.simulation import simulate
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Node

if TYPE_CHECKING:
    import pandas as pd


def communities(fitted: Fitted, threshold: float = np.inf) -> list[set[Node]]:
    """Each node is in its top block, and in every block where it reaches the threshold."""
    inside = fitted.memberships >= threshold
    inside[np.arange(len(inside)), fitted.top_blocks] = True
    return [{fitted.data.nodes[p] for p in np.flatnonzero(column).tolist()} for column in inside.T]


def block_graph(fitted: Fitted, name: Hashable) -> nx.Graph:
    relation, model = fitted.relation(name)
    G = nx.DiGraph() if relation.directed else nx.Graph()
    sizes = fitted.memberships.sum(axis=0).tolist()
    for block, members in enumerate(communities(fitted)):
        G.add_node(block, size=sizes[block], members=members)
    G.add_weighted_edges_from((g, h, float(x)) for (g, h), x in np.ndenumerate(model.rates) if x)
    return G


def simulated_graphs(fitted: Fitted, rng: np.random.Generator) -> Iterator[nx.Graph]:
    nodes = fitted.data.nodes
    for relation, model in map(fitted.relation, fitted.data.names):
        pairs, values = simulate(model, relation.directed, rng)
        edges = [(nodes[p], nodes[q]) for p, q in pairs.T.tolist()]
        G = nx.empty_graph(nodes, nx.DiGraph if relation.directed else nx.Graph)
        if isinstance(model.family, Bernoulli):
            G.add_edges_from(edges)
        else:
            G.add_weighted_edges_from(
                (*edge, x) for edge, x in zip(edges, values.tolist(), strict=True)
            )
        yield G


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def pandas() -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from None
    return pd


def data_frame(fitted: Fitted) -> "pd.DataFrame":
    pd = pandas()
    index = pd.Index(list(fitted.data.nodes), name="node", tupleize_cols=False)
    frame = pd.DataFrame(fitted.memberships.copy(), index=index)
    return frame.assign(block=fitted.top_blocks.copy(), entropy=fitted.entropies.copy())
