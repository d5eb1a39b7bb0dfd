"""The mixed membership stochastic blockmodel for networkx graphs.

The names in ``__all__`` are the public interface. Pictures, and with them Matplotlib, are
imported on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from nx_mmsb import datasets
from nx_mmsb._fit import fit, fit_dynamic, load, select_k
from nx_mmsb._generators import mmsb_graph
from nx_mmsb._input.covariates.of_pairs import difference, same
from nx_mmsb._input.pair_table import PairTable
from nx_mmsb._model.parameters.families import Family
from nx_mmsb._results.dynamic import DynamicPosterior, DynamicResult
from nx_mmsb._results.link_predictor import LinkPredictor
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.selection import Selection
from nx_mmsb._results.stability import Stability
from nx_mmsb._warnings import (
    ConvergenceWarning,
    InputWarning,
    MMSBWarning,
    SelectionWarning,
    SparsityWarning,
)

if TYPE_CHECKING:
    from nx_mmsb._drawing import *

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DynamicPosterior",
    "DynamicResult",
    "Family",
    "InputWarning",
    "LinkPredictor",
    "MMSBResult",
    "MMSBWarning",
    "PairTable",
    "Posterior",
    "Selection",
    "SelectionWarning",
    "SparsityWarning",
    "Stability",
    "datasets",
    "difference",
    "draw_adjacency",
    "draw_blocks",
    "draw_coefficients",
    "draw_convergence",
    "draw_flows",
    "draw_goodness_of_fit",
    "draw_hierarchy",
    "draw_memberships",
    "draw_network",
    "draw_precision_recall",
    "draw_relations",
    "draw_selection",
    "draw_shares",
    "draw_simplex",
    "draw_simplices",
    "draw_stability",
    "draw_trajectories",
    "fit",
    "fit_dynamic",
    "load",
    "mmsb_graph",
    "same",
    "select_k",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(_import_module("nx_mmsb._drawing"), name)
    raise AttributeError(f"module 'nx_mmsb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
