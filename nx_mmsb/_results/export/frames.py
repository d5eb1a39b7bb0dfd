"""The fit as pandas tables."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nx_mmsb._results.export import observed
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array

if TYPE_CHECKING:
    import pandas as pd


def pandas() -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from None
    return pd


def of_nodes(fitted: Fitted) -> "pd.DataFrame":
    pd, blocks = pandas(), fitted.block_labels
    index = pd.Index(list(fitted.data.nodes), name="node", tupleize_cols=False)
    frame = pd.DataFrame(fitted.memberships.copy(), index=index, columns=blocks)
    if fitted.estimate.second is not None:
        frame["bipartite"] = 1 * fitted.estimate.second
    return frame.assign(block=np.array(blocks)[fitted.top_blocks], entropy=fitted.entropies.copy())


def of_blocks(fitted: Fitted) -> "pd.DataFrame":
    ties, pairs = np.swapaxes(
        [observed.between_blocks(fitted, j) for j in range(len(fitted.rates))], 0, 1
    )
    columns = {
        "model": fitted.rates,
        "observed": observed.densities(ties, pairs),
        "ties": ties,
        "pairs": pairs.round().astype(int),
    }
    return product_table(block_axes(fitted), columns)


def block_axes(fitted: Fitted) -> dict[str, list[Any]]:
    """The labels along each axis of the rates."""
    (rows, columns), names = fitted.rates.shape[1:], fitted.data.names
    relations: dict[str, list[Any]] = {} if names == (None,) else {"relation": list(names)}
    return relations | {
        "sender": fitted.block_labels[:rows],
        "receiver": fitted.block_labels[:columns],
    }


def product_table(axes: dict[str, list[Any]], columns: dict[str, Array]) -> "pd.DataFrame":
    """A row for each entry of some arrays, indexed by the labels along their axes."""
    pd = pandas()
    levels = [pd.Index(labels, name=axis, tupleize_cols=False) for axis, labels in axes.items()]
    codes = np.indices([len(labels) for labels in levels]).reshape(len(levels), -1)
    index = levels[0] if len(levels) == 1 else pd.MultiIndex(levels, codes, names=list(axes))
    return pd.DataFrame({name: values.flatten() for name, values in columns.items()}, index=index)
