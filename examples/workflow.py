"""Read a graph, fit it, carry on in networkx, and export for Gephi.

python workflow.py [GRAPH.graphml]. Without a file it uses the characters of Les Misérables.
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx

import nx_mmsb

G = nx.read_graphml(sys.argv[1]) if sys.argv[1:] else nx.les_miserables_graph()
result = nx_mmsb.fit(G, seed=0, attach="columns")
print(result)

print(f"\nModularity of the top blocks: {nx.community.modularity(G, result.communities()):.2f}")
print(f"Assortativity by top block: {nx.attribute_assortativity_coefficient(G, 'mmsb_block'):.2f}")
betweenness = nx.betweenness_centrality(G, min(len(G), 200), seed=0)
for node in sorted(G, key=betweenness.__getitem__, reverse=True)[:3]:
    print(
        f"{node}: betweenness {betweenness[node]:.2f}, entropy {G.nodes[node]['mmsb_entropy']:.2f}"
    )
for u, v, probability in result.likely_links(3):
    print(f"Not tied, but likely: {u} and {v} ({probability:.2f})")

nx_mmsb.draw_network(result)
plt.savefig("workflow.png")
result.annotate_edges(G, "columns")
nx.write_gexf(G, "workflow.gexf")
result.save("workflow.npz")
print("Wrote workflow.png, workflow.gexf for Gephi, and workflow.npz for nx_mmsb.load")
