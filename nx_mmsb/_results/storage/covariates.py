"""The covariates' part of a saved file."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
from scipy import sparse

from nx_mmsb._input.covariates.coding import Coding, Variable
from nx_mmsb._input.covariates.of_pairs import TermLabel
from nx_mmsb._model.covariates.design import Design
from nx_mmsb._model.covariates.pair_terms import MatrixTerm, NodeTerm, Term
from nx_mmsb._model.estimate import Effects
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.storage.archive import Reader, decode, encode
from nx_mmsb._types import Array


def contents(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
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


def restored(fitted: Fitted, header: dict[str, Any], file: Reader) -> Fitted:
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
                _term(file, name, labels[i], n) if j and file.has_any(name) else term
                for i, term in enumerate(first)
                for name in [f"term_{j}_{i}"]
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
