"""A confounder that a model has learnt from real labels, such as the garment in a picture."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.columns import as_column, check_aligned
from fiddle_econml._utils.matrix import Covariates, as_dense, blocks_of
from fiddle_econml._utils.shards import Array

# labels with more values are cut at quantiles, or their rare ones merged
_MAX_CLASSES = 30
_QUANTILES = 5
_TAUGHT_FRACTION = 1 / 3
_MAX_TAUGHT = 10_000
_MAX_CELLS = 2**25
_MAX_COLUMNS = 5000
_MAX_TREE_COLUMNS = 500


def read_labels(labels: Any, X: Any, n_rows: int) -> Array:
    """Return a class code for each row."""
    column = as_column(labels, "labels")
    if len(column) != n_rows:
        raise ValueError(f"labels has {len(column)} values, but X has {n_rows} rows. Give one for each row.")
    check_aligned(
        **{name: value for name, value in {"X": X, "labels": labels}.items() if hasattr(value, "iloc")}
    )
    if column.isna().any():
        raise ValueError(f"labels is missing in {column.isna().sum()} rows. Give every row a label.")
    codes = as_classes(column)
    if np.count_nonzero(np.bincount(codes) > 1) < 2:
        raise ValueError(
            "labels needs two values that each occur twice or more, or there is nothing to learn."
        )
    return codes


def as_classes(column: pd.Series) -> Array:
    if column.nunique() > _MAX_CLASSES and pd.api.types.is_numeric_dtype(column):
        cuts = np.unique(np.quantile(column, np.arange(1, _QUANTILES) / _QUANTILES))
        side = "left" if cuts[0] < column.max() else "right"
        column = pd.Series(np.searchsorted(cuts, column.to_numpy(dtype=float), side))  # type: ignore[call-overload]
    codes = pd.factorize(column)[0]
    by_frequency = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    return np.minimum(by_frequency[codes], _MAX_CLASSES - 1)


def taught(table: Covariates, codes: Array, rng: np.random.Generator) -> Array:
    """Return a teacher's class probabilities times evenly spaced effects in a random order.

    The teacher is a network or boosted trees, by the toss of a coin. It learns from some of the rows.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.feature_selection import f_classif
    from sklearn.neural_network import MLPClassifier

    n, p = table.shape
    seed = int(rng.integers(2**31))
    by_trees = rng.random() < 0.5
    width = min(p, _MAX_TREE_COLUMNS if by_trees else _MAX_COLUMNS)
    order = rng.permutation(n)
    one_of_each = order[np.unique(codes[order], return_index=True)[1]]
    rows = np.union1d(order[: int(min(n * _TAUGHT_FRACTION, _MAX_TAUGHT, _MAX_CELLS / width))], one_of_each)
    teacher: Any = MLPClassifier((64,), batch_size=min(len(rows), 64), max_iter=8, random_state=seed)
    if by_trees:
        settings = {"max_leaf_nodes": 15, "max_bins": 32, "min_samples_leaf": min(len(rows) // 8, 20)}
        teacher = HistGradientBoostingClassifier(
            max_iter=30, early_stopping=False, random_state=seed, **settings
        )
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        for category in (ConvergenceWarning, UserWarning):  # few passes, and constant columns
            warnings.simplefilter("ignore", category)
        table = table[
            :, np.argsort(-np.nan_to_num(f_classif(table[rows], codes[rows])[0]), kind="stable")[:width]
        ]
        teacher.fit(as_dense(table[rows]), codes[rows])
    probabilities = np.vstack(
        [teacher.predict_proba(as_dense(table[part])) for part in blocks_of(table, 4096)]
    )
    return probabilities @ rng.permutation(np.linspace(-1, 1, probabilities.shape[1]))
