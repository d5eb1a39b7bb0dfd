"""The fit as pandas tables."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nx_mmsb._results.export import observed
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array

if TYPE_CHECKING:
    import pandas as pd


def pandas(caller: str = "to_pandas") -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError(f"{caller} needs pandas. Install it: pip install pandas") from None
    return pd


def of_nodes(fitted: Fitted) -> "pd.DataFrame":
    pd, blocks, shares = pandas(), fitted.block_labels, fitted.shares_by_label
    index = pd.Index(list(fitted.data.nodes), name="node", tupleize_cols=False)
    frame = pd.DataFrame(shares.copy(), index=index, columns=blocks)
    if fitted.estimate.second is not None:
        frame["bipartite"] = 1 * fitted.estimate.second
    return frame.assign(
        block=np.array(blocks)[shares.argmax(axis=1)], entropy=fitted.entropies.copy()
    )


def of_blocks(fitted: Fitted) -> "pd.DataFrame":
    relations = range(len(fitted.rates))
    ties, pairs = np.swapaxes([observed.between_blocks(fitted, j) for j in relations], 0, 1)
    columns = {
        "model": fitted.rates,
        "observed": observed.densities(ties, pairs),
        "ties": ties,
        "pairs": pairs.round().astype(int),
        "expected": observed.densities(
            np.array([observed.expected(fitted, j) for j in relations]), pairs
        ),
    }
    return product_table(block_axes(fitted), columns)


def block_axes(fitted: Fitted) -> dict[str, list[Any]]:
    """The labels along each axis of the rates."""
    own_modes, names = fitted.estimate.modes, fitted.data.names
    relations: dict[str, list[Any]] = {} if names == (None,) else {"relation": list(names)}
    return relations | {
        "sender": fitted.labels_of(own_modes[0]),
        "receiver": fitted.labels_of(own_modes[-1]),
    }


def product_table(axes: dict[str, list[Any]], columns: dict[str, Array]) -> "pd.DataFrame":
    """A row for each entry of some arrays, indexed by the labels along their axes."""
    pd = pandas()
    levels = [pd.Index(labels, name=axis, tupleize_cols=False) for axis, labels in axes.items()]
    codes = np.indices([len(labels) for labels in levels]).reshape(len(levels), -1)
    index = levels[0] if len(levels) == 1 else pd.MultiIndex(levels, codes, names=list(axes))
    return pd.DataFrame({name: values.flatten() for name, values in columns.items()}, index=index)


def with_names_by_mode(fitted: Fitted, table: "pd.DataFrame", second: Array) -> "pd.DataFrame":
    """A product table of some rows and the blocks' numbers, under the names of each row's mode."""
    first, other = map(fitted.labels_of, fitted.estimate.modes)
    exists = np.arange(fitted.k) < np.where(second, len(other), len(first))[:, None]
    names = [name for is_second in second for name in (other if is_second else first)]
    table = table[exists.ravel()].droplevel("block")
    return table.set_index(pandas().Index(names, name="block"), append=True)
