"""The fit in the forms that other tools take: sets, a graph of blocks, a table."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Node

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


def data_frame(fitted: Fitted) -> "pd.DataFrame":
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from None
    index = pd.Index(list(fitted.data.nodes), name="node", tupleize_cols=False)
    frame = pd.DataFrame(fitted.memberships.copy(), index=index)
    return frame.assign(block=fitted.top_blocks.copy(), entropy=fitted.entropies.copy())
