"""Read the edge list and labels that school.py and proteins.py take.

Both are text files, in UTF-8 or UTF-16, with fields separated by tabs, semicolons, commas or
spaces. Blank lines and lines that start with # are skipped.

    edges:   source  target  [weight]      or any order, under a header with these names
    labels:  node  label[,label ...]       further fields, and unknown nodes, are ignored
"""

import argparse
import csv
import sys
import unicodedata
from pathlib import Path

import networkx as nx


def from_command_line(
    about: str | None, directed: bool
) -> tuple[nx.Graph, dict[str, list[str]]] | None:
    """The user's graph and labels, or None if the command line names no files."""
    parser = argparse.ArgumentParser(
        description=about, epilog=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("edges", nargs="?", type=Path)
    parser.add_argument("labels", nargs="?", type=Path)
    files = parser.parse_args()
    if files.edges is None:
        print("No files given, so this runs on a GENERATED STAND-IN, not on real data.\n")
        return None
    if files.labels is None:
        parser.error("give a file of labels after the edge list")

    G = _read_edges(files.edges, nx.DiGraph() if directed else nx.Graph())
    rows = [fields for _, fields in _rows(files.labels) if fields[0] in G and len(fields) > 1]
    labels = {node: [x.strip() for x in own.split(",")] for node, own, *_ in rows if own}
    if not labels:
        sys.exit(f"{files.labels} labels none of the nodes in {files.edges}. Use the same names.")
    print(f"Read {len(G):,} nodes, {G.size():,} edges, and labels for {len(labels):,} nodes.\n")
    return G, labels


def _read_edges(path: Path, G: nx.Graph) -> nx.Graph:
    rows = _rows(path)
    columns = [field.lower() for field in rows[0][1]] if rows else []
    has_header = {"source", "target"} <= set(columns)
    if not has_header:
        columns = ["source", "target", "weight"][: max(2, len(columns))]
    wanted = [name for name in ("source", "target", "weight") if name in columns]
    for line, fields in rows[has_header:]:
        edge = dict(zip(columns, fields, strict=False))
        if len(fields) > len(columns) or not all(edge.get(name) for name in wanted):
            sys.exit(f"{path}, line {line}: expected {', '.join(wanted)}; found {fields}.")
        G.add_edge(edge["source"], edge["target"], **{name: edge[name] for name in wanted[2:]})
    if not G:
        sys.exit(f"{path} has no edges.")
    return G


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        sys.exit(f"Cannot read {path}: {error}. It must be a text file saved as UTF-8.")
    lines = dict(enumerate(map(str.strip, unicodedata.normalize("NFC", text).splitlines()), 1))
    lines = {i: line for i, line in lines.items() if line.strip(",;") and line[0] != "#"}
    delimiter = next((x for x in "\t;," if x in next(iter(lines.values()), "")), " ")
    rows = []
    for i, line in lines.items():
        (fields,) = csv.reader([line.rstrip(delimiter)], delimiter=delimiter, skipinitialspace=True)
        rows.append((i, [field.strip() for field in fields]))
    return rows
