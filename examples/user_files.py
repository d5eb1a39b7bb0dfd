"""Read the edge list and labels that school.py and proteins.py take.

Both are text files, in UTF-8 or UTF-16, with fields separated by tabs, semicolons, commas or
spaces. Blank lines and lines that start with # are skipped.

    edges:   source  target  [weight]      a first line that starts "source" is a header
    labels:  node  label[,label ...]       further fields, and unknown nodes, are ignored
"""

import argparse
import csv
import sys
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

    G = nx.DiGraph() if directed else nx.Graph()
    for i, (line, fields) in enumerate(_rows(files.edges)):
        if len(fields) not in (2, 3):
            sys.exit(f"{files.edges}, line {line}: {fields} is not source, target [, weight].")
        if i or fields[0].lower() != "source":
            G.add_edge(*fields[:2], **dict(zip(["weight"], fields[2:], strict=False)))
    rows = [fields for _, fields in _rows(files.labels) if fields[0] in G and len(fields) > 1]
    labels = {node: [x.strip() for x in own.split(",")] for node, own, *_ in rows if own}
    if not labels:
        sys.exit(f"{files.labels} labels none of the nodes in {files.edges}. Use the same names.")
    print(f"Read {len(G):,} nodes, {G.size():,} edges, and labels for {len(labels):,} nodes.\n")
    return G, labels


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        sys.exit(f"Cannot read {path}: {error}. It must be a text file saved as UTF-8.")
    lines = {i: line.strip() for i, line in enumerate(text.splitlines(), 1)}
    lines = {i: line for i, line in lines.items() if line.strip(",;") and line[0] != "#"}
    delimiter = next((x for x in "\t;," if x in next(iter(lines.values()), "")), " ")
    rows = csv.reader(
        (line.rstrip(delimiter) for line in lines.values()),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    return [(i, [field.strip() for field in row]) for i, row in zip(lines, rows, strict=True)]
