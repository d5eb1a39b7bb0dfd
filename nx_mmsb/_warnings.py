"""The package's warnings, and the remarks that only the summary shows."""

import sys
import warnings
from contextvars import ContextVar

REMARKS: ContextVar[list[str]] = ContextVar("remarks")


class MMSBWarning(UserWarning):
    """The base class of every warning that nx_mmsb gives."""


class ConvergenceWarning(MMSBWarning):
    """The fit reached ``max_iter`` before it settled, or the sampler's chains disagree."""


class SparsityWarning(MMSBWarning):
    """A fixed ``rho`` holds some blocks below the density that their ties show."""


class SelectionWarning(MMSBWarning):
    """The best k is at the edge of the range that was tried."""


class InputWarning(MMSBWarning):
    """The input was read in a way that you may not have meant."""


def remark(message: str) -> None:
    """Tell the summary what was inferred or noticed, if a fit's input is being read."""
    REMARKS.get([]).append(message)


def warn(message: str, category: type[MMSBWarning] = InputWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("nx_mmsb."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
