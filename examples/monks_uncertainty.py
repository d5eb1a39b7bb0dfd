"""How sure the monks' memberships are, and whether the model fits them."""

import matplotlib.pyplot as plt
import networkx as nx

import nx_mmsb

G = nx_mmsb.datasets.sampson()
result = nx_mmsb.fit(G, k=3, seed=0)
names = result.match_labels(nx.get_node_attributes(G, "faction"))
posterior = result.sample(seed=0)
print(posterior)

low, high = posterior.interval("memberships")
for p, monk in enumerate(result.nodes):
    if G.nodes[monk]["group"] == "Waverers":
        g = int(result.memberships[p].argmax())
        print(
            f"{monk} in the {names[g]}: {result.memberships[p, g]:.2f} by the fit, "
            f"{posterior.memberships[p, g]:.2f} by sampling ({low[p, g]:.2f} to {high[p, g]:.2f})"
        )

nx_mmsb.draw_simplex(result, G, color_by="group", block_names=names, posterior=posterior)
plt.savefig("monks_regions.png")
nx_mmsb.draw_goodness_of_fit(result, seed=0)
plt.savefig("monks_fit.png")
