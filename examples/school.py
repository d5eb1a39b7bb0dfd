"""Friendships in a school: do the blocks follow the grades?

python school.py [NOMINATIONS GRADES]. The grades are used only after each fit.
"""

from collections import Counter
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from user_files import from_command_line

import nx_mmsb

if files := from_command_line(__doc__, directed=True):
    G, grades = files[0], {student: labels[0] for student, labels in files[1].items()}
else:
    G = nx_mmsb.mmsb_graph(69, 0.45 * np.eye(6) + 0.003, 0.03, seed=0)
    grades = {p: str(7 + np.argmax(pi)) for p, pi in G.nodes(data="true_membership")}
levels = sorted(set(grades.values()), key=lambda grade: (len(grade), grade))
k = len(levels)

fits: dict[str, dict[str, Any]] = {"The paper's method": {"method": "nested"}, "The default": {}}
for title, options in fits.items():
    result = nx_mmsb.fit(G, k, seed=0, **options)
    names = result.match_labels(grades)
    table = Counter((grade, names[G.nodes[p]["mmsb_block"]]) for p, grade in grades.items())
    print(
        f"{title} puts {sum(table[x, x] for x in levels)} of {len(grades)} in their grade's block."
    )
    within = np.sort(np.diag(result.block_probabilities)).round(2)
    print(f"alpha {result.alpha.mean():.4f}, rho {result.rho:.3f}, within blocks {within}")
    print("grade \\ block" + "".join(f"{name:>4}" for name in levels))
    for grade in levels:
        print(f"{grade:>13}" + "".join(f"{table[grade, name]:4}" for name in levels))
    print()

print(f"One minus the density is {1 - nx.density(G):.3f}.")
for criterion in ("bic", "cv"):
    print(criterion, "chooses k =", nx_mmsb.select_k(G, criterion=criterion, seed=0).k)

by_grade = {p: f"Grade {grade:>2}" for p, grade in grades.items()}
nx_mmsb.draw_memberships(
    result, group_by=by_grade, block_names={g: f"Block of grade {x}" for g, x in names.items()}
)
plt.savefig("school.png")
