"""Bundled networks. Each call returns new graphs."""

import csv
from pathlib import Path

import networkx as nx

__all__ = ["polblogs", "sampson", "sampson_relations"]


def sampson() -> nx.DiGraph:
    """Sampson's monastery: 18 novices, and whom each named as liked at any of three times.

    Nodes are names, with the attributes ``number`` (Sampson's own), ``faction`` (Young Turks,
    Loyal Opposition or Outcasts) and ``group``, which is the same but for the three Waverers.
    An edge's ``waves`` is how many times it was named.

    References
    ----------
    S. F. Sampson (1968). A Novitiate in a Period of Change. PhD thesis, Cornell University.

    Examples
    --------
    >>> G = nx_mmsb.datasets.sampson()
    >>> len(G), G.number_of_edges()
    (18, 88)
    """
    G = _monks()
    for tie in _rows("sampson_ties.csv"):
        if tie["relation"].startswith("like"):
            u, v = tie["source"], tie["target"]
            G.add_edge(u, v, waves=G.get_edge_data(u, v, {"waves": 0})["waves"] + 1)
    return G


def sampson_relations() -> dict[str, nx.DiGraph]:
    """Sampson's ten relations, on the same nodes as `sampson`.

    They are ``like1``, ``like2``, ``like3``, ``dislike``, ``esteem``, ``disesteem``,
    ``positive_influence``, ``negative_influence``, ``praise`` and ``blame``. An edge's
    ``weight`` is 3 for a monk's first choice, 2 for his second and 1 for his third.

    Examples
    --------
    >>> nx_mmsb.datasets.sampson_relations()["esteem"].number_of_edges()
    54
    """
    relations: dict[str, nx.DiGraph] = {}
    for tie in _rows("sampson_ties.csv"):
        if tie["relation"] not in relations:
            relations[tie["relation"]] = _monks()
        relations[tie["relation"]].add_edge(tie["source"], tie["target"], weight=int(tie["weight"]))
    return relations


def polblogs() -> nx.DiGraph:
    """Links among 1,224 American political blogs in 2005.

    Nodes are addresses, with the attribute ``leaning``: liberal or conservative. Self-links,
    repeated links and blogs without a link are left out.

    References
    ----------
    L. A. Adamic and N. Glance (2005). The political blogosphere and the 2004 US election.
    Proceedings of the WWW-2005 Workshop on the Weblogging Ecosystem.

    Examples
    --------
    >>> G = nx_mmsb.datasets.polblogs()
    >>> len(G), G.number_of_edges()
    (1224, 19022)
    """
    blogs = _rows("polblogs.csv")
    G = nx.DiGraph()
    G.add_nodes_from((blog["name"], {"leaning": blog["leaning"]}) for blog in blogs)
    for blog in blogs:
        G.add_edges_from((blog["name"], blogs[int(row)]["name"]) for row in blog["links"].split())
    return G


def _monks() -> nx.DiGraph:
    G = nx.DiGraph()
    for monk in _rows("sampson_monks.csv"):
        name, number = monk["name"], int(monk["number"])
        G.add_node(name, number=number, faction=monk["faction"], group=monk["group"])
    return G


def _rows(name: str) -> list[dict[str, str]]:
    """A wheel carries the data inside the package; a checkout has it beside the package."""
    folder = Path(__file__).with_name("_bundled")
    folder = folder if folder.is_dir() else folder.parent.with_name("datasets")
    with open(folder / name, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
