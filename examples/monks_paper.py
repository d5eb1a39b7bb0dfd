"""The paper's study of the monks: B = I, BIC, and six relations apart and together."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import nx_mmsb

G = nx_mmsb.datasets.sampson()
factions = nx.get_node_attributes(G, "faction")


def report(title: str, result: nx_mmsb.MMSBResult) -> dict:
    names = result.match_labels(factions)
    right = sum(names[int(result.membership(monk).argmax())] == factions[monk] for monk in G)
    mixed = [str(result.nodes[row]) for row in np.argsort(result.memberships.max(axis=1))[:4]]
    print(f"{title}: {right} of 18 in their faction, alpha {result.alpha.mean():.3f}.", end=" ")
    print("Most mixed:", ", ".join(mixed))
    return names


identity = nx_mmsb.fit(G, 3, blocks="identity", method="nested", seed=0)
nx_mmsb.draw_simplex(identity, G, color_by="group", block_names=report("B = I", identity))
plt.savefig("monks_identity.png")

selection = nx_mmsb.select_k(G, range(1, 7), criterion="bic", method="nested", seed=0)
print("BIC chooses k =", selection.k)
nx_mmsb.draw_selection(selection)
plt.savefig("monks_bic.png")

nx_mmsb.draw_adjacency(
    selection.best, probabilities=True, block_names=report("B learned", selection.best)
)
plt.savefig("monks_estimated.png")

relations = nx_mmsb.datasets.sampson_relations()
six = ["esteem", "positive_influence", "praise", "disesteem", "negative_influence", "blame"]
apart = {
    name: nx_mmsb.fit(relations[name], 3, blocks="identity", method="nested", seed=0)
    for name in six
}
names = [report(name, result) for name, result in apart.items()]
nx_mmsb.draw_simplices(apart, G, color_by="group", block_names=names[0])
plt.savefig("monks_apart.png")

together = nx_mmsb.fit({name: relations[name] for name in six}, 3, seed=0)
nx_mmsb.draw_simplex(together, G, color_by="group", block_names=report("All six", together))
plt.savefig("monks_together.png")
