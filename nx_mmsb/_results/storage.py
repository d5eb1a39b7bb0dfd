"""The saved format: one .npz of plain arrays and a JSON header. See docs/file-format.md."""

import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nx_mmsb._input.observations import Observations, Reading
from nx_mmsb._model.families import FAMILIES, Family, Normal, family_name
from nx_mmsb._model.network import Network, Relation
from nx_mmsb._model.settings import BlockRule, Estimate
from nx_mmsb._results.fitted import Comparison, Fitted
from nx_mmsb._types import Array

FORMAT, VERSION = "nx_mmsb", 2


class _Refusal(ValueError):
    """A reason not to read a file, other than damage."""


def write(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure leaves any earlier file whole."""
    arrays: dict[str, Any] = _arrays(fitted)
    arrays["header"] = np.frombuffer(json.dumps(_header(fitted)).encode(), np.uint8)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: create its folder first.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], family: Any) -> Fitted:
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if header["version"] > VERSION:
                    raise _Refusal(
                        f"it has format version {header['version']}, and this release reads up "
                        f"to {VERSION}. Upgrade nx_mmsb."
                    )
                return _rebuild(*_migrate(header, dict(archive)), family)
        except _Refusal as reason:
            raise ValueError(f"Cannot load {os.fspath(path)!r}: {reason}") from None
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces in zip, zlib, JSON and NumPy alike.
            raise ValueError(
                f"Cannot load {os.fspath(path)!r}: it is cut short or damaged, or was not written "
                "by MMSBResult.save. Copy or save it again."
            ) from error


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
        "method": estimate.method,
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
        method=header["method"],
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
    n, k = len(data.nodes), len(estimate.alpha)
    if (estimate.gamma.shape, estimate.rates.shape, data.network.n) != (
        (n, k),
        (len(entries), k, k),
        n,
    ):
        raise ValueError("The arrays' shapes disagree.")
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
