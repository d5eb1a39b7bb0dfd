"""`load`, for either kind of result."""

import os
from collections.abc import Mapping
from typing import Any

from nx_mmsb._model.parameters.families import Family
from nx_mmsb._results.dynamic import DynamicResult
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.storage import one_fit as storage
from nx_mmsb._results.storage import periods as stored_history


def load(
    path: str | os.PathLike[str], *, family: Family | Mapping[Any, Family] | None = None
) -> Any:
    """Read a result that ``save`` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : str or path
        The file. It holds only numbers and text, so opening it runs no code.
    family : Family or mapping by relation, optional
        Needed only if the fit used a family of your own.

    Returns
    -------
    MMSBResult or DynamicResult

    Raises
    ------
    ValueError
        If the file is damaged, foreign, or from a newer release.
    """
    with storage.opened(path) as (header, file):
        if "periods" in header:
            return DynamicResult(stored_history.rebuild(header, file, family))
        return MMSBResult(storage.rebuild(header, file, family))
