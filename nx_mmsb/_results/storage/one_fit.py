"""The saved format: plain arrays and a JSON header, in one archive. See docs/file-format.md."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, replace
from typing import Any
from zipfile import ZipFile

import numpy as np

from nx_mmsb._input.observations import Observations, Reading
from nx_mmsb._model.data.network import Network, Relation, pair_keys
from nx_mmsb._model.estimate import Comparison, Estimate
from nx_mmsb._model.parameters.families import (
    FAMILIES,
    Family,
    NegativeBinomial,
    Normal,
    family_name,
)
from nx_mmsb._model.settings import METHODS, BlockRule
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.storage import archive
from nx_mmsb._results.storage import covariates as stored_covariates
from nx_mmsb._results.storage.archive import Reader, decode, encode
from nx_mmsb._types import Array

FORMAT, VERSION = "nx_mmsb", 4
#: No real file has more sweeps, restarts, folds or replicates than this.
MOST_RUNS = range(10**7)
#: Or more blocks.
MOST_BLOCKS = range(1, 10**5)
#: Or a header with more bytes.
MOST_HEADER = range(2**32)

#: The estimate's fields that are arrays, with their axes. A missing one takes its default.
ARRAYS: dict[str, tuple[Any, ...]] = {
    "gamma": ("n", "k"),
    "rates": ("parts", "k", "k"),
    "propensities": ("parts", 2, "n"),
    "node_alpha": ("n", "k"),
    "activity": ("n",),
    "trace": (MOST_RUNS,),
    "rivals": (MOST_RUNS, 2),
    "movements": (MOST_RUNS, 6),
}
#: Those that are in the header. In the second group, NaN is written as null.
SCALARS = ("converged", "alpha_learned", "coarse", "persistence")
UNKNOWABLE = ("support", "evidence")
#: A relation's arrays.
DATA = "ties", "values", "missing", "present"


class _Refusal(ValueError):
    """A reason not to read a file, other than damage."""


def contents(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    """A fit's header and arrays."""
    more_header, more_arrays = stored_covariates.contents(fitted)
    return _header(fitted) | more_header, _arrays(fitted) | more_arrays


def write(header: dict[str, Any], arrays: dict[str, Array], path: str | os.PathLike[str]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, "arrays": list(arrays)} | header)
    archive.write(path, arrays | {"header": np.frombuffer(text.encode(), np.uint8)})


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], Reader]]:
    """A file's header, in the current version, and its arrays. What goes wrong is a ValueError."""
    with open(path, "rb") as file:
        try:
            with ZipFile(file) as members:
                arrays = Reader(members)
                header = json.loads(arrays.take("header", MOST_HEADER).tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if header["version"] > VERSION:
                    raise _Refusal(
                        f"it has format version {header['version']}, and this release reads up "
                        f"to {VERSION}. Upgrade nx_mmsb."
                    )
                header = _migrate(header)
                if lost := [name for name in header["arrays"] if not arrays.has(name)]:
                    raise _Refusal(f"it has lost the array {lost[0]!r}. Copy or save it again.")
                yield header, arrays
        except _Refusal as reason:
            raise ValueError(f"Cannot load {os.fspath(path)!r}: {reason}") from None
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Damage surfaces in zip, zlib, JSON and NumPy alike.
            raise ValueError(
                f"Cannot load {os.fspath(path)!r}: it is cut short or damaged, or was not written "
                "by MMSBResult.save. Copy or save it again."
            ) from error


def _check_pairs(pairs: Array, n: int, replicates: int) -> None:
    """Look-ups trust these indices, and their order."""
    inside = ((pairs >= 0) & (pairs < [[n], [n], [replicates]])).all()
    if pairs.dtype.kind != "i" or not inside or (np.diff(pair_keys(pairs, n)) <= 0).any():
        raise ValueError("The pairs are out of range or out of order.")


def _migrate(header: dict[str, Any]) -> dict[str, Any]:
    """Bring an older file's header to the current version."""
    if header["version"] == 1:  # It did not record these, and its BIC always charged for α.
        header = header | {"alpha_learned": True, "coarse": False, "support": None}
        header |= {"rectangular": False, "remarks": [], "persistence": None}
        header |= {"block_names": None, "block_colors": None}
    if header["version"] <= 2:
        for fit in [period["fit"] for period in header.get("periods", [])] or [header]:
            fit |= {"evidence": None, "noise": 0.0}
    return {"arrays": []} | header  # Up to version 3, they were not listed.


def _header(fitted: Fitted) -> dict[str, Any]:
    data, estimate, weight = fitted.data, fitted.estimate, fitted.data.reading.weight
    relations = [
        {
            "name": encode(name),
            "directed": relation.directed,
            "reciprocal": relation.reciprocal,
            "family": family_name(family),
            "variance": family.variance if isinstance(family, Normal) else None,
            "bursts": astuple(family) if isinstance(family, NegativeBinomial) else None,
            "blocks": rule.form,
            "rho": rule.rho,
        }
        for name, relation, family, rule in zip(
            data.names, data.network.relations, fitted.families, fitted.rules, strict=True
        )
    ]
    by_relation = isinstance(weight, Mapping)
    return {
        "nodes": encode(data.nodes),
        "relations": relations,
        "weight": None if by_relation else encode(weight),
        "weights": encode(tuple(weight.items())) if by_relation else None,
        "relation": encode(data.reading.relation),
        "replicates": data.reading.replicates,
        "rectangular": data.reading.rectangular,
        "block_names": fitted.names,
        "block_colors": fitted.colors,
        "remarks": data.remarks,
        "self_loops": data.self_loops,
        "method": estimate.method.name,
        **{name: getattr(estimate, name) for name in SCALARS},
        **{
            name: None if np.isnan(x := float(getattr(estimate, name))) else x
            for name in UNKNOWABLE
        },
        "noise": fitted.comparison.noise if fitted.comparison else 0.0,
        "criterion": fitted.comparison and fitted.comparison.criterion,
    }


def _arrays(fitted: Fitted) -> dict[str, Array]:
    estimate, comparison = fitted.estimate, fitted.comparison
    arrays = {
        **{name: getattr(estimate, name) for name in (*ARRAYS, "alpha", "second")},
        "prior": fitted.prior,
        "ks": None if comparison is None else comparison.ks,
        "scores": None if comparison is None else comparison.scores,
    }
    for j, relation in enumerate(fitted.data.network.relations):
        arrays |= {f"{name}_{j}": getattr(relation, name) for name in DATA}
        arrays[f"B_{j}"] = fitted.rules[j].B
    return {name: array for name, array in arrays.items() if array is not None}


def rebuild(header: dict[str, Any], file: Reader, custom: Any) -> Fitted:
    """Each array is unpacked only once its shape is seen to suit the header."""
    entries, n = header["relations"], len(header["nodes"])
    families = tuple(_family(entry, custom) for entry in entries)
    second = file.maybe("second", n)
    second = None if second is None else second.astype(bool)
    relations = (_relation(header, file, j, family, second) for j, family in enumerate(families))
    weight = dict(decode(header["weights"])) if header["weights"] else decode(header["weight"])
    data = Observations(
        nodes=decode(header["nodes"]),
        names=tuple(decode(entry["name"]) for entry in entries),
        network=Network(tuple(relations)),
        reading=Reading(
            weight, decode(header["relation"]), header["replicates"], header["rectangular"]
        ),
        self_loops=header["self_loops"],
        remarks=tuple(header["remarks"]),
    )
    alpha = file.take("alpha", *[2] * (second is not None), MOST_BLOCKS)
    k = alpha.shape[-1]
    sizes = {"n": n, "k": k, "parts": len(data.network.owners)}
    fields: dict[str, Any] = {"propensities": None} | {name: header[name] for name in SCALARS}
    fields |= {name: header[name] for name in UNKNOWABLE if header[name] is not None}
    for name in filter(file.has, ARRAYS):
        fields[name] = file.take(name, *(sizes.get(axis, axis) for axis in ARRAYS[name]))
    families = data.network.for_each_part(families)
    estimate = Estimate(
        METHODS[header["method"]], alpha=alpha, families=families, second=second, **fields
    )
    rules = tuple(
        BlockRule(
            e["blocks"], file.take(f"B_{j}", k, k) if e["blocks"] == "fixed" else None, e["rho"]
        )
        for j, e in enumerate(entries)
    )
    comparison = None
    if header["criterion"]:
        ks = file.take("ks", MOST_BLOCKS, *[2] * (second is not None))
        comparison = Comparison(
            header["criterion"], ks, file.take("scores", len(ks), MOST_RUNS), header["noise"]
        )
    fitted = Fitted(
        data,
        rules,
        file.maybe("prior", n, k),
        estimate,
        comparison,
        decode(header["block_names"]),
        decode(header["block_colors"]),
    )
    return stored_covariates.restored(fitted, header, file)


def _relation(
    header: dict[str, Any], file: Reader, j: int, family: Family, second: Array | None
) -> Relation:
    n = len(header["nodes"])
    present = file.take(f"present_{j}", MOST_RUNS if header["replicates"] else 1, n)
    ties, missing = (
        file.take(f"{x}_{j}", 3, range(len(present) * n * n + 1)) for x in ("ties", "missing")
    )
    for pairs in (ties, missing):
        _check_pairs(pairs, n, len(present))
    values = file.take(f"values_{j}", ties.shape[1])
    entry = header["relations"][j]
    relation = Relation(entry["directed"], family, ties, values, missing, present)
    return replace(relation, second=second, reciprocal=entry.get("reciprocal", False))


def _family(entry: dict[str, Any], custom: Any) -> Family:
    if entry["family"] == "normal":
        return Normal(entry["variance"])
    if entry["family"] == "negative_binomial":
        return NegativeBinomial(*entry["bursts"])
    if entry["family"] != "custom":
        return FAMILIES[entry["family"]]()
    family = custom.get(decode(entry["name"])) if isinstance(custom, Mapping) else custom
    if isinstance(family, type) or not isinstance(family, Family):
        raise _Refusal(
            "it was fitted with a family of your own, and files hold no code. Pass the same "
            "object again: load(path, family=...)."
        )
    return family
