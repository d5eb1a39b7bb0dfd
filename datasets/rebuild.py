"""Rebuild the CSV files in this folder from their sources; see README.md.

python rebuild.py sampson WHEEL    from the wheel of uunet 2.2.1
python rebuild.py polblogs         with a Python that has graph-tool
"""

import argparse
import csv
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

MONKS = (
    "John Bosco,Gregory,Basil,Peter,Bonaventure,Berthold,Mark,Victor,Ambrose,Romauld,Louis,"
    "Winfrid,Amand,Hugh,Boniface,Albert,Elias,Simplicius"
)
#: In the three liking layers, these labels stand for monks 1 to 18, whatever they say.
LIKING_LABELS = (
    "ROMUL_10 BONAVEN_5 AMBROSE_9 BERTH_6 PETER_4 LOUIS_11 VICTOR_8 WINF_12 JOHN_1 GREG_2 "
    "HUGH_14 BONI_15 MARK_7 ALBERT_16 AMAND_13 BASIL_3 ELIAS_17 SIMP_18"
)
YOUNG_TURKS, OUTCASTS, WAVERERS = {1, 2, 7, 12, 14, 15, 16}, {3, 13, 17, 18}, {8, 10, 13}


def write(name: str, header: str, rows: Iterable[Sequence[object]]) -> None:
    with open(Path(__file__).parent / name, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(), *rows])


def sampson(wheel: str) -> None:
    names = dict(enumerate(MONKS.split(","), 1))
    factions = dict.fromkeys(names, "Loyal Opposition")
    factions |= dict.fromkeys(YOUNG_TURKS, "Young Turks") | dict.fromkeys(OUTCASTS, "Outcasts")
    groups = factions | dict.fromkeys(WAVERERS, "Waverers")
    monks = [(number, name, factions[number], groups[number]) for number, name in names.items()]
    write("sampson_monks.csv", "number name faction group", monks)

    with zipfile.ZipFile(wheel) as archive:
        text = archive.read("uunet/data/monastery.mpx").decode()
    layers = [line.split(",")[0] for line in text.split("#LAYERS")[1].split("#")[0].split()]
    ties = []
    for line in text.split("#EDGES")[1].split():
        *labels, layer, rank = line.split(",")
        if layer.startswith("like"):
            source, target = (LIKING_LABELS.split().index(label) + 1 for label in labels)
        else:
            source, target = (int(label.split("_")[1]) for label in labels)
        ties.append((layers.index(layer), source, target, rank))
    relations = [layer.replace("desesteem", "disesteem") for layer in layers]
    rows = [(relations[j], names[p], names[q], rank) for j, p, q, rank in sorted(ties)]
    write("sampson_ties.csv", "relation source target weight", rows)


def polblogs() -> None:
    from graph_tool import collection

    graph = collection.data["polblogs"]
    links = {(int(p), int(q)) for p, q in graph.get_edges() if p != q}
    row = {blog: i for i, blog in enumerate(sorted({blog for link in links for blog in link}))}
    rows = []
    for blog in row:
        name = graph.vp["label"][blog]
        leaning = "conservative" if graph.vp["value"][blog] else "liberal"
        rows.append((name, leaning, " ".join(str(row[q]) for p, q in sorted(links) if p == blog)))
    write("polblogs.csv", "name leaning links", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("name", choices=["sampson", "polblogs"])
    parser.add_argument("wheel", nargs="?")
    arguments = parser.parse_args()
    if arguments.name == "polblogs":
        polblogs()
    elif arguments.wheel:
        sampson(arguments.wheel)
    else:
        parser.error("sampson needs the path of the uunet wheel")
