"""The type aliases, and the one number, that the whole package shares."""

import random
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas

Array: TypeAlias = NDArray[Any]
DataFrame: TypeAlias = "pandas.DataFrame"
Node: TypeAlias = Hashable
Seed: TypeAlias = (
    int | np.integer | np.random.Generator | np.random.RandomState | random.Random | None
)

#: Stands in for 0 in a division or a logarithm. float32 can hold it.
TINY = 1e-30
