"""The types of the public interface's arguments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]

Column: TypeAlias = Array | pd.Series | pd.DataFrame | Sequence[Any]
"""One value for each row. Polars and Arrow columns are read too."""

Table: TypeAlias = Array | pd.DataFrame | pd.Series | sparse.sparray | sparse.spmatrix | Sequence[Any]
"""Rows of covariates. Polars and Arrow tables are read too."""

Treatment: TypeAlias = Hashable | Column | None
"""An arm's label or a dose, once or for each row. Several doses take a list."""

Population: TypeAlias = Literal["ate", "att", "atc", "overlap", "trimmed"] | str
Scale: TypeAlias = Literal["difference", "ratio", "odds_ratio"] | str
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Splitter(Protocol):
    """A scikit-learn splitter, such as `KFold`."""

    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[Array, Array]]: ...


Folds: TypeAlias = int | Splitter | Iterable[tuple[Array, Array]]
