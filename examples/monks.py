"""Sampson's monks on the simplex. Prints the fit, and writes two pictures where it is run."""

import matplotlib.pyplot as plt
import networkx as nx

import nx_mmsb

G = nx_mmsb.datasets.sampson()
result = nx_mmsb.fit(G, k=3, seed=0)
print(result)

# The fit never saw the factions. They only name the blocks afterwards.
result = result.with_names(result.match_labels(nx.get_node_attributes(G, "faction")))
nx_mmsb.draw_simplex(result, G, color_by="group", posterior=result.sample(seed=0))
plt.savefig("monks_simplex.png", dpi=120)
nx_mmsb.draw_adjacency(result, probabilities=True)
plt.savefig("monks_adjacency.png", dpi=100)
print("\nWrote monks_simplex.png and monks_adjacency.png")
