"""Protein interactions: match blocks to functions, and score the estimated networks.

python proteins.py [INTERACTIONS.csv FUNCTIONS.csv]. The first has the columns source, target and
perhaps weight, a confidence in [0, 1]. The second has node and function, with a row for each of a
protein's functions. Those are used only after each fit.
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import nx_mmsb

if sys.argv[1:]:
    interactions, labels = map(pd.read_csv, sys.argv[1:])
    G = nx.from_pandas_edgelist(
        interactions, edge_attr="weight" if "weight" in interactions else None
    )
    functions = labels[labels["node"].isin(G)].groupby("node")["function"].agg(list).to_dict()
else:
    print("No files given, so this runs on a GENERATED STAND-IN, not on real data.\n")
    G = nx_mmsb.mmsb_graph(200, 0.4 * np.eye(6) + 0.01, 0.05, directed=False, seed=0)
    planted = nx.get_node_attributes(G, "true_membership")
    functions = {p: [f"function {g}" for g in range(6) if pi[g] > 0.2] for p, pi in planted.items()}
weight = "weight" if nx.get_edge_attributes(G, "weight") else None

result = nx_mmsb.fit(G, weight=weight, seed=0)
print(result)

# Name the blocks from half of the proteins, and test the names on the other half.
proteins = np.random.default_rng(0).permutation(np.array(sorted(functions), dtype=object))
seen, unseen = proteins[::2], proteins[1::2]
names = result.match_labels({p: functions[p] for p in seen}, distinct=False)
right = np.mean([names.get(G.nodes[p]["mmsb_block"]) in functions[p] for p in unseen])
guess = max(
    np.mean([name in functions[p] for p in unseen]) for name in set().union(*functions.values())
)
print(
    f"\nA protein has its block's function {right:.0%} of the time, and the commonest {guess:.0%}."
)

precision, recall, _ = result.precision_recall(functions, "observed")
print(f"The observed ties have precision {precision[-1]:.3f} at recall {recall[-1]:.4f}.")
for using in ("pi", "phi"):
    precisions, recalls, _ = result.precision_recall(functions, using)
    for factor in (0.25, 1, 2):
        at = min(np.searchsorted(recalls, factor * recall[-1]), len(recalls) - 1)
        print(f"  {using:>3}: precision {precisions[at]:.3f} at recall {recalls[at]:.4f}")
nx_mmsb.draw_precision_recall(result, functions)
plt.savefig("proteins.png")
