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
from nx_mmsb._results import archive, stored_covariates
from nx_mmsb._results.archive import Reader, decode, encode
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
    more_header, more_arrays = stored_covariates.contents(fitted)
    header = np.frombuffer(json.dumps(_header(fitted) | more_header).encode(), np.uint8)
    archive.write(path, _arrays(fitted) | more_arrays | {"header": header})


def read(path: str | os.PathLike[str], family: Any) -> Fitted:
    with open(path, "rb") as file:
        try:
            with ZipFile(file) as members:
                header = json.loads(Reader(members).take("header", MOST_HEADER).tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if header["version"] > VERSION:
                    raise _Refusal(
                        f"it has format version {header['version']}, and this release reads up "
                        f"to {VERSION}. Upgrade nx_mmsb."
                    )
                return _rebuild(_migrate(header), Reader(members), family)
        except _Refusal as reason:
            raise ValueError(f"Cannot load {os.fspath(path)!r}: {reason}") from None
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces in zip, zlib, JSON and NumPy alike.
            raise ValueError(
                f"Cannot load {os.fspath(path)!r}: it is cut short or damaged, or was not written "
                "by MMSBResult.save. Copy or save it again."
            ) from error


def _check_pairs(pairs: Array, n: int, replicates: int) -> None:
    """Compiled code trusts these indices, and look-ups their order."""
    inside = ((pairs >= 0) & (pairs < [[n], [n], [replicates]])).all()
    if pairs.dtype.kind != "i" or not inside or (np.diff(pair_keys(pairs, n)) <= 0).any():
        raise ValueError("The pairs are out of range or out of order.")


def _migrate(header: dict[str, Any]) -> dict[str, Any]:
    """Bring an older file's header to the current version."""
    if header["version"] == 1:  # It did not record these, and its BIC always charged for α.
        header = header | {"alpha_learned": True, "coarse": False, "support": None}
    return header


def _header(fitted: Fitted) -> dict[str, Any]:
    data, estimate, weight = fitted.data, fitted.estimate, fitted.data.reading.weight
    relations = [
        {
            "name": encode(name),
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
        "nodes": encode(data.nodes),
        "relations": relations,
        "weight": None if by_relation else encode(weight),
        "weights": encode(tuple(weight.items())) if by_relation else None,
        "relation": encode(data.reading.relation),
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
        "node_alpha": estimate.node_alpha,
        "prior": fitted.prior,
        "ks": None if comparison is None else comparison.ks,
        "scores": None if comparison is None else comparison.scores,
    }
    for j, relation in enumerate(fitted.data.network.relations):
        arrays |= {
            f"{part}_{j}": getattr(relation, part)
            for part in ("ties", "values", "missing", "present")
        }
        arrays[f"B_{j}"] = fitted.rules[j].B
    return {name: array for name, array in arrays.items() if array is not None}


def _rebuild(header: dict[str, Any], file: Reader, custom: Any) -> Fitted:
    """Each array is unpacked only once its shape is seen to suit the header."""
    entries, n = header["relations"], len(header["nodes"])
    families = tuple(_family(entry, custom) for entry in entries)
    relations = (_relation(header, file, j, family) for j, family in enumerate(families))
    weight = dict(decode(header["weights"])) if header["weights"] else decode(header["weight"])
    data = Observations(
        nodes=decode(header["nodes"]),
        names=tuple(decode(entry["name"]) for entry in entries),
        network=Network(tuple(relations)),
        reading=Reading(weight, decode(header["relation"]), header["replicates"]),
        self_loops=header["self_loops"],
    )
    alpha = file.take("alpha", range(1, n + 1))
    k = len(alpha)
    estimate = Estimate(
        method=METHODS[header["method"]],
        gamma=file.take("gamma", n, k),
        alpha=alpha,
        rates=file.take("rates", len(entries), k, k),
        families=families,
        propensities=file.maybe("propensities", len(entries), 2, n),
        trace=file.take("trace", MOST_RUNS),
        converged=header["converged"],
        alpha_learned=header["alpha_learned"],
        coarse=header["coarse"],
        activity=file.maybe("activity", n),
        support=np.nan if header["support"] is None else header["support"],
        rivals=file.take("rivals", MOST_RUNS, 2) if header["version"] > 1 else np.empty((0, 2)),
        node_alpha=file.maybe("node_alpha", n, k),
    )
    rules = tuple(
        BlockRule(
            e["blocks"], file.take(f"B_{j}", k, k) if e["blocks"] == "fixed" else None, e["rho"]
        )
        for j, e in enumerate(entries)
    )
    comparison = None
    if header["criterion"]:
        ks = file.take("ks", range(1, n + 1))
        comparison = Comparison(header["criterion"], ks, file.take("scores", len(ks), MOST_RUNS))
    fitted = Fitted(data, rules, file.maybe("prior", n, k), estimate, comparison)
    return stored_covariates.restored(fitted, header, file)


def _relation(header: dict[str, Any], file: Reader, j: int, family: Family) -> Relation:
    n = len(header["nodes"])
    present = file.take(f"present_{j}", MOST_RUNS if header["replicates"] else 1, n)
    ties, missing = (
        file.take(f"{x}_{j}", 3, range(len(present) * n * n)) for x in ("ties", "missing")
    )
    for pairs in (ties, missing):
        _check_pairs(pairs, n, len(present))
    values = file.take(f"values_{j}", ties.shape[1])
    return Relation(header["relations"][j]["directed"], family, ties, values, missing, present)


def _family(entry: dict[str, Any], custom: Any) -> Family:
    if entry["family"] == "normal":
        return Normal(entry["variance"])
    if entry["family"] != "custom":
        return FAMILIES[entry["family"]]()
    family = custom.get(decode(entry["name"])) if isinstance(custom, Mapping) else custom
    if isinstance(family, type) or not isinstance(family, Family):
        raise _Refusal(
            "it was fitted with a family of your own, and files hold no code. Pass the same "
            "object again: load(path, family=...)."
        )
    return family
