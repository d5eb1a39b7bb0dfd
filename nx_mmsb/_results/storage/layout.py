"""The saved format: plain arrays and a JSON header, in one archive. See docs/file-format.md."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, replace
from typing import Any
from zipfile import ZipFile

import numpy as np
from scipy import sparse

from nx_mmsb._input.covariates.of_nodes import Coding, Variable
from nx_mmsb._input.covariates.of_pairs import TermLabel
from nx_mmsb._input.observations import Observations, Reading
from nx_mmsb._model import BlockRule, Design, Estimate, Network, Relation
from nx_mmsb._model.covariates.pairs import MatrixTerm, NodeTerm, Term
from nx_mmsb._model.data.network import pair_keys
from nx_mmsb._model.estimate import Comparison, Effects
from nx_mmsb._model.parameters.families import (
    FAMILIES,
    Custom,
    Distribution,
    Family,
    NegativeBinomial,
    Normal,
)
from nx_mmsb._model.settings import METHODS
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._results.storage import archive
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
#: Those that are in the header. The second group is by key there, with NaN written as null.
SCALARS = ("converged", "alpha_learned", "coarse", "persistence")
UNKNOWABLE = {"support": "log_bayes_factor", "evidence": "evidence"}
READING = "relation", "replicates", "rectangular"
#: A relation's arrays.
DATA = "ties", "values", "missing", "present"


class _Refusal(ValueError):
    """A reason not to read a file, other than damage."""


def contents(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    """A fit's header and arrays."""
    more_header, more_arrays = _covariates_contents(fitted)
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
            "family": family.name,
            "variance": getattr(family, "variance", None),
            "bursts": [*vars(family).values()] if family.is_bursty else None,
            "blocks": rule.form,
            "rho": rule.rho,
        }
        for name, relation, family, rule in zip(
            data.names, data.network.relations, fitted.families, fitted.rules, strict=True
        )
    ]
    unknowable = {key: getattr(estimate, name) for key, name in UNKNOWABLE.items()}
    by_relation = isinstance(weight, Mapping)
    return {
        "nodes": encode(data.nodes),
        "relations": relations,
        "weight": None if by_relation else encode(weight),
        "weights": encode(tuple(weight.items())) if by_relation else None,
        **{name: encode(getattr(data.reading, name)) for name in READING},
        "block_names": fitted.names,
        "block_colors": fitted.colors,
        "remarks": data.remarks,
        "self_loops": data.self_loops,
        "method": estimate.method.name,
        **{name: getattr(estimate, name) for name in SCALARS},
        **{key: None if np.isnan(x) else float(x) for key, x in unknowable.items()},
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
    reading = Reading(weight, *(decode(header[name]) for name in READING))
    labels, network = tuple(decode(entry["name"]) for entry in entries), Network(tuple(relations))
    data = Observations(decode(header["nodes"]), labels, network, reading, header["self_loops"])
    data = replace(data, remarks=tuple(header["remarks"]))
    alpha = file.take("alpha", *[2] * (second is not None), MOST_BLOCKS)
    k = alpha.shape[-1]
    sizes = {"n": n, "k": k, "parts": len(data.network.owners)}
    fields: dict[str, Any] = {"propensities": None} | {name: header[name] for name in SCALARS}
    fields |= {name: header[key] for key, name in UNKNOWABLE.items() if header[key] is not None}
    for name in filter(file.has, ARRAYS):
        fields[name] = file.take(name, *(sizes.get(axis, axis) for axis in ARRAYS[name]))
    fields |= {"families": network.for_each_part(families), "second": second}
    estimate = Estimate(METHODS[header["method"]], alpha=alpha, **fields)
    rules = tuple(
        BlockRule(
            x["blocks"], file.take(f"B_{j}", k, k) if x["blocks"] == "fixed" else None, x["rho"]
        )
        for j, x in enumerate(entries)
    )
    comparison = None
    if header["criterion"]:
        ks = file.take("ks", MOST_BLOCKS, *[2] * (second is not None))
        scores = file.take("scores", len(ks), MOST_RUNS)
        comparison = Comparison(header["criterion"], ks, scores, header["noise"])
    names, colors = (
        x if not x or isinstance(x[0], list) else [x[: mode.k] for mode in estimate.modes]
        for x in (header["block_names"], header["block_colors"])  # Up to version 3, one list.
    )
    fitted = Fitted(data, rules, file.maybe("prior", n, k), estimate, comparison, names, colors)
    return _with_covariates(fitted, header, file)


def _relation(
    header: dict[str, Any], file: Reader, j: int, family: Distribution, second: Array | None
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


def _family(entry: dict[str, Any], custom: Any) -> Distribution:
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
    return Custom(family)


def _covariates_contents(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    """What covariates add to the header, and to the arrays."""
    data, estimate, design = fitted.data, fitted.estimate, fitted.data.network.covariates
    header: dict[str, Any] = {}
    arrays: dict[str, Array] = {}
    if data.coding is not None and design is not None:
        header["covariates"] = {
            "variables": [encode(astuple(variable)) for variable in data.coding.variables],
            "from_attributes": data.coding.from_attributes,
            "ridges": estimate.effects and estimate.effects.ridges,
            "free": estimate.effects and estimate.effects.free,
        }
        arrays |= _sparse_arrays("design", design.X) | {"design_mean": design.mean}
        arrays |= {"beta": estimate.effects.beta} if estimate.effects else {}
    if estimate.pair_effects is not None:
        header["pair_covariates"] = [encode(astuple(label)) for label in data.terms]
        arrays["pair_effects"] = estimate.pair_effects
        first = data.network.relations[0].terms
        for j, relation in enumerate(data.network.relations):
            for i, term in enumerate(relation.terms):
                if j == 0 or term is not first[i]:
                    arrays |= _term_arrays(f"term_{j}_{i}", term)
    return header, arrays


def _with_covariates(fitted: Fitted, header: dict[str, Any], file: Reader) -> Fitted:
    """The fit, with any covariates that the file has."""
    data, estimate, (n, k) = fitted.data, fitted.estimate, fitted.estimate.gamma.shape
    if entry := header.get("covariates"):
        variables = tuple(Variable(*decode(fields)) for fields in entry["variables"])
        coding = Coding(variables, entry["from_attributes"])
        size = len(coding.names)
        design = Design(
            _sparse(file, "design", (n, size)),
            file.take("design_mean", size),
            None if estimate.second is None else coding.modes(),
        )
        data = replace(data, network=replace(data.network, covariates=design), coding=coding)
        if entry["ridges"] is not None:
            effects = Effects(file.take("beta", size, k), tuple(entry["ridges"]), entry["free"])
            estimate = replace(estimate, effects=effects)
    if labels := tuple(TermLabel(*decode(fields)) for fields in header.get("pair_covariates", [])):
        first = [_term(file, f"term_0_{i}", label, n) for i, label in enumerate(labels)]
        relations = []
        for j, relation in enumerate(data.network.relations):
            own = (
                _term(file, f"term_{j}_{i}", labels[i], n)
                if j and any(file.has(f"term_{j}_{i}_{x}") for x in ("dense", "codes", "data"))
                else term
                for i, term in enumerate(first)
            )
            relations.append(replace(relation, terms=tuple(own)))
        network = replace(data.network, relations=tuple(relations))
        data = replace(data, network=network, terms=labels)
        estimate = replace(
            estimate, pair_effects=file.take("pair_effects", len(network.owners), len(labels))
        )
    return replace(fitted, data=data, estimate=estimate)


def _term_arrays(name: str, term: Term) -> dict[str, Array]:
    if isinstance(term, NodeTerm):
        return {f"{name}_codes": term.codes, f"{name}_levels": term.levels}
    if isinstance(term.matrix, np.ndarray):
        return {f"{name}_dense": term.matrix}
    return _sparse_arrays(name, term.matrix)


def _term(file: Reader, name: str, label: TermLabel, n: int) -> Term:
    if file.has(f"{name}_dense"):
        return MatrixTerm(file.take(f"{name}_dense", n, n))
    if not file.has(f"{name}_codes"):
        return MatrixTerm(_sparse(file, name, (n, n)))
    codes, levels = file.take(f"{name}_codes", n), file.take(f"{name}_levels", range(1, n + 1))
    if codes.dtype.kind != "i" or codes.min() < -1 or codes.max() >= len(levels):
        raise ValueError("The codes are out of range.")
    kind: Any = label.kind
    return NodeTerm(kind, codes, levels)


def _sparse_arrays(name: str, matrix: sparse.csr_array) -> dict[str, Array]:
    return {f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def _sparse(file: Reader, name: str, shape: tuple[int, int]) -> sparse.csr_array:
    data = file.take(f"{name}_data", range(shape[0] * shape[1] + 1))
    indices = file.take(f"{name}_indices", len(data))
    indptr = file.take(f"{name}_indptr", shape[0] + 1)
    matrix = sparse.csr_array((data, indices, indptr), shape)
    matrix.check_format()
    return matrix


def write_history(history: History, path: str | os.PathLike[str]) -> None:
    """Each period is a saved fit, under a prefix of its own."""
    entries = []
    arrays: dict[str, Any] = {"positions": history.positions, "levels": history.levels}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    labels = archive.encode_periods(list(history.periods))
    for t, fitted in enumerate(history.periods.values()):
        header, own = contents(fitted)
        entries.append({"period": labels[t], "fit": header})
        arrays |= {f"period_{t}_{name}": array for name, array in own.items()}
    header = {"nodes": encode(history.nodes), "periods": entries, "is_log": history.is_log}
    write(header | {"persistence_learned": history.persistence_learned}, arrays, path)


def rebuild_history(header: dict[str, Any], file: Reader, family: Any) -> History:
    periods = {
        archive.decode_period(x["period"]): rebuild(x["fit"], file.under(f"period_{t}_"), family)
        for t, x in enumerate(header["periods"])
    }
    positions = np.arange(len(periods), dtype=float)  # As earlier versions were fitted.
    if file.has("positions"):
        positions = file.take("positions", len(periods))
    if not (np.diff(positions) > 0).all():
        raise ValueError("The periods are out of order.")
    levels = file.maybe("levels", len(header["periods"][0]["fit"]["relations"]), len(periods))
    flags = header["persistence_learned"], header.get("is_log", False)
    return History(decode(header["nodes"]), periods, positions, *flags, levels)
