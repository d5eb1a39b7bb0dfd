"""Choose k on a Dask cluster, here one of two processes on this machine."""

import joblib
import networkx as nx
from dask.distributed import Client

import nx_mmsb

if __name__ == "__main__":
    G = nx.planted_partition_graph(4, 50, 0.3, 0.02, seed=0)
    cluster = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, joblib.parallel_config(backend="dask"):
        selection = nx_mmsb.select_k(G, seed=0)
    print(selection)
