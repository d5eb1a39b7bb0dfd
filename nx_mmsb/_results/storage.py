"""The saved format: plain arrays and a JSON header, in one archive. See docs/file-format.md."""

import json
import os
from collections.abc import Mapping
from typing import Any
from zipfile import ZipFile

import numpy as np

from nx_mmsb._input.observations import Observations, Reading
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.families import FAMILIES, Family, Normal, family_name
from nx_mmsb._model.methods import METHODS
from nx_mmsb._model.network import Network, Relation, pair_keys
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._results import archive
from nx_mmsb._results.fitted import Comparison, Fitted
from nx_mmsb._types import Array

FORMAT, VERSION = "nx_mmsb", 2
#: No real file has more sweeps, restarts, folds or replicates than this.
MOST_RUNS = range(10**7)
#: Or a header with more bytes.
MOST_HEADER = range(2**32)


class _Refusal(ValueError):
    """A reason not to read a file, other than damage."""


def write(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    header = np.frombuffer(json.dumps(_header(fitted)).encode(), np.uint8)
    archive.write(path, _arrays(fitted) | {"header": header})


def read(path: str | os.PathLike[str], family: Any) -> Fitted:
    with open(path, "rb") as file:
        try:
            with ZipFile(file) as members:
                header = json.loads(archive.read(members, "header", (MOST_HEADER,)).tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if header["version"] > VERSION:
                    raise _Refusal(
                        f"it has format version {header['version']}, and this release reads up "
                        f"to {VERSION}. Upgrade nx_mmsb."
                    )
                arrays = _read_arrays(members, header)
            return _rebuild(*_migrate(header, arrays), family)
        except _Refusal as reason:
            raise ValueError(f"Cannot load {os.fspath(path)!r}: {reason}") from None
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces in zip, zlib, JSON and NumPy alike.
            raise ValueError(
                f"Cannot load {os.fspath(path)!r}: it is cut short or damaged, or was not written "
                "by MMSBResult.save. Copy or save it again."
            ) from error


def _read_arrays(members: ZipFile, header: dict[str, Any]) -> dict[str, Array]:
    """Each array that the format knows, once its shape is seen to suit the header."""
    n, relations = len(header["nodes"]), len(header["relations"])
    arrays: dict[str, Array] = {}

    def take(name: str, *shape: int | range, needed: bool = True) -> None:
        if needed or f"{name}.npy" in members.namelist():
            arrays[name] = archive.read(members, name, shape)

    take("alpha", range(1, n + 1))
    k = len(arrays["alpha"])
    take("gamma", n, k)
    take("rates", relations, k, k)
    take("trace", MOST_RUNS)
    take("rivals", MOST_RUNS, 2, needed=header["version"] > 1)
    take("propensities", relations, 2, n, needed=False)
    take("activity", n, needed=False)
    take("prior", n, k, needed=False)
    if header["criterion"]:
        take("ks", range(1, n + 1))
        take("scores", len(arrays["ks"]), MOST_RUNS)
    for j, entry in enumerate(header["relations"]):
        take(f"present_{j}", MOST_RUNS if header["replicates"] else 1, n)
        replicates = len(arrays[f"present_{j}"])
        for name in (f"ties_{j}", f"missing_{j}"):
            take(name, 3, range(replicates * n * n))
            _check_pairs(arrays[name], n, replicates)
        take(f"values_{j}", arrays[f"ties_{j}"].shape[1])
        take(f"B_{j}", k, k, needed=entry["blocks"] == "fixed")
    return arrays


def _check_pairs(pairs: Array, n: int, replicates: int) -> None:
    """Compiled code trusts these indices, and look-ups their order."""
    inside = ((pairs >= 0) & (pairs < [[n], [n], [replicates]])).all()
    if pairs.dtype.kind != "i" or not inside or (np.diff(pair_keys(pairs, n)) <= 0).any():
        raise ValueError("The pairs are out of range or out of order.")


def _migrate(
    header: dict[str, Any], arrays: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Bring an older file's contents to the current version."""
    if header["version"] == 1:  # It did not record these, and its BIC always charged for α.
        header = header | {"alpha_learned": True, "coarse": False, "support": None}
        arrays = arrays | {"rivals": np.empty((0, 2))}
    return header, arrays


def _encode(label: Any) -> Any:
    """A label as JSON, where a list stands for a tuple."""
    if isinstance(label, np.integer | np.floating | np.bool_ | np.str_):
        label = label.item()
    if type(label) is tuple:
        return [_encode(part) for part in label]
    if label is None or (type(label) in (str, int, float, bool) and label == label):
        return label
    raise ValueError(
        f"The label {label!r}, a {type(label).__name__}, would not come back from a file as it "
        "is. Use integers, strings, floats or tuples of them, as nx.relabel_nodes(G, str) does, "
        "and fit again. Nothing was written."
    )


def _decode(label: Any) -> Any:
    return tuple(map(_decode, label)) if isinstance(label, list) else label


def _header(fitted: Fitted) -> dict[str, Any]:
    data, estimate, weight = fitted.data, fitted.estimate, fitted.data.reading.weight
    relations = [
        {
            "name": _encode(name),
            "directed": relation.directed,
            "family": family_name(family),
            "variance": family.variance if isinstance(family, Normal) else None,
            "blocks": rule.form,
            "rho": rule.rho,
        }
        for name, relation, family, rule in zip(
            data.names, data.network.relations, estimate.families, fitted.rules, strict=True
        )
    ]
    by_relation = isinstance(weight, Mapping)
    return {
        "format": FORMAT,
        "version": VERSION,
        "nodes": _encode(data.nodes),
        "relations": relations,
        "weight": None if by_relation else _encode(weight),
        "weights": _encode(tuple(weight.items())) if by_relation else None,
        "relation": _encode(data.reading.relation),
        "replicates": data.reading.replicates,
        "self_loops": data.self_loops,
        "method": estimate.method.name,
        "converged": estimate.converged,
        "alpha_learned": estimate.alpha_learned,
        "coarse": estimate.coarse,
        "support": None if np.isnan(estimate.support) else float(estimate.support),
        "criterion": fitted.comparison and fitted.comparison.criterion,
    }


def _arrays(fitted: Fitted) -> dict[str, Array]:
    estimate, comparison = fitted.estimate, fitted.comparison
    arrays = {
        "gamma": estimate.gamma,
        "alpha": estimate.alpha,
        "rates": estimate.rates,
        "trace": estimate.trace,
        "propensities": estimate.propensities,
        "activity": estimate.activity,
        "rivals": estimate.rivals,
        "prior": fitted.prior,
        "ks": None if comparison is None else comparison.ks,
        "scores": None if comparison is None else comparison.scores,
    }
    for j, relation in enumerate(fitted.data.network.relations):
        arrays |= {f"{part}_{j}": getattr(relation, part) for part in _RELATION_ARRAYS}
        arrays[f"B_{j}"] = fitted.rules[j].B
    return {name: array for name, array in arrays.items() if array is not None}


_RELATION_ARRAYS = ("ties", "values", "missing", "present")


def _rebuild(header: dict[str, Any], arrays: dict[str, Array], custom: Any) -> Fitted:
    entries = header["relations"]
    families = tuple(_family(entry, custom) for entry in entries)
    relations = []
    for j, entry in enumerate(entries):
        ties, values, missing, present = (arrays[f"{part}_{j}"] for part in _RELATION_ARRAYS)
        relations.append(Relation(entry["directed"], families[j], ties, values, missing, present))
    weight = dict(_decode(header["weights"])) if header["weights"] else _decode(header["weight"])
    data = Observations(
        nodes=_decode(header["nodes"]),
        names=tuple(_decode(entry["name"]) for entry in entries),
        network=Network(tuple(relations)),
        reading=Reading(weight, _decode(header["relation"]), header["replicates"]),
        self_loops=header["self_loops"],
    )
    estimate = Estimate(
        method=METHODS[header["method"]],
        gamma=arrays["gamma"],
        alpha=arrays["alpha"],
        rates=arrays["rates"],
        families=families,
        propensities=arrays.get("propensities"),
        trace=arrays["trace"],
        converged=header["converged"],
        alpha_learned=header["alpha_learned"],
        coarse=header["coarse"],
        activity=arrays.get("activity"),
        support=np.nan if header["support"] is None else header["support"],
        rivals=arrays["rivals"],
    )
    rules = tuple(
        BlockRule(entry["blocks"], arrays.get(f"B_{j}"), entry["rho"])
        for j, entry in enumerate(entries)
    )
    comparison = header["criterion"] and Comparison(
        header["criterion"], arrays["ks"], arrays["scores"]
    )
    return Fitted(data, rules, arrays.get("prior"), estimate, comparison)


def _family(entry: dict[str, Any], custom: Any) -> Family:
    if entry["family"] == "normal":
        return Normal(entry["variance"])
    if entry["family"] != "custom":
        return FAMILIES[entry["family"]]()
    family = custom.get(_decode(entry["name"])) if isinstance(custom, Mapping) else custom
    if isinstance(family, type) or not isinstance(family, Family):
        raise _Refusal(
            "it was fitted with a family of your own, and files hold no code. Pass the same "
            "object again: load(path, family=...)."
        )
    return family
