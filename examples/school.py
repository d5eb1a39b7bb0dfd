"""Friendships in a school: do the blocks follow the grades?

python school.py [NOMINATIONS.csv STUDENTS.csv], with the columns source and target, and node and
grade. The grades are used only after each fit.
"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import nx_mmsb

if sys.argv[1:]:
    nominations, students = map(pd.read_csv, sys.argv[1:])
    G = nx.from_pandas_edgelist(nominations, create_using=nx.DiGraph)
    grades = students.set_index("node")["grade"].dropna().astype(int).to_dict()
else:
    print("No files given, so this runs on a GENERATED STAND-IN, not on real data.\n")
    G = nx_mmsb.mmsb_graph(69, 0.45 * np.eye(6) + 0.003, 0.03, seed=0)
    grades = {p: 7 + int(np.argmax(pi)) for p, pi in G.nodes(data="true_membership")}

fits: dict[str, dict[str, Any]] = {
    "The paper's method": {"method": "nested"},
    "The default": {},
    "With returned ties": {"reciprocity": True},
}
for title, options in fits.items():
    result = nx_mmsb.fit(G, len(set(grades.values())), seed=0, **options)
    agreement = result.compare(grades)
    table = agreement.table.to_numpy()
    right = table[linear_sum_assignment(table, maximize=True)].sum()  # One block for each grade.
    print(f"{title} puts {right} of {table.sum()} in their grade's block.")
    within = np.sort(np.diag(result.block_probabilities)).round(2)
    print(f"alpha {result.alpha.mean():.4f}, rho {result.rho:.3f}, within blocks {within}")
    print(agreement, "\n")

print(f"One minus the density is {1 - nx.density(G):.3f}.")
for criterion in ("evidence", "bic", "cv"):
    print(criterion, "chooses k =", nx_mmsb.select_k(G, criterion=criterion, seed=0).k)

nx_mmsb.draw_memberships(result, group_by=pd.Series(grades, name="Grade"))
plt.savefig("school.png")
