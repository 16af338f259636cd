"""A placebo treatment that is confounded with the caller's own outcome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, ndtri
from scipy.stats import rankdata

from fiddle_econml._data.columns import as_column, check_aligned
from fiddle_econml._utils.matrix import Covariates, as_dense, column_moments, column_sums
from fiddle_econml._utils.shards import Array
from fiddle_econml.datasets._study import Study

_FEWEST_ROWS = 150  # so that the teacher's third can make a split
_MOST_COLUMNS = 500  # that the trees read; a limit on time
_FOLDS = 5


def placebo_study(X: Any, encoded: Covariates, outcome: Any, rng: np.random.Generator) -> Study:
    """Return the study that `simulate_on` describes. `encoded` holds the table `X` as numbers."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    y = _read_outcome(outcome, X, encoded.shape[0])
    order = rng.permutation(len(y))
    taught = order[: len(y) // 3]
    studied = np.sort(order[len(y) // 3 :])
    columns = _most_correlated(encoded[taught], y[taught])
    seed = int(rng.integers(2**31))
    trees = HistGradientBoostingRegressor(early_stopping=False, random_state=seed)

    covariates = as_dense(encoded[studied][:, columns])
    prediction = trees.fit(as_dense(encoded[taught][:, columns]), y[taught]).predict(covariates)
    if not np.ptp(prediction):
        raise ValueError(
            "Nothing about the outcome could be learnt from X. Give more rows or other covariates."
        )
    confounder = ndtri((rankdata(prediction) - 0.5) / len(studied))
    propensity = 0.1 + 0.8 * expit(1.2 * confounder)
    T = (rng.random(len(studied)) < propensity).astype(int)
    mean = cross_val_predict(trees, covariates, y[studied], cv=KFold(_FOLDS, shuffle=True, random_state=seed))
    return Study(y[studied], T, _rows_of(X, studied), propensity, mean, mean, 0.0)


def _read_outcome(outcome: Any, X: Any, n_rows: int) -> Array:
    column = as_column(outcome, "outcome")
    if len(column) != n_rows:
        raise ValueError(f"outcome has {len(column)} values, but X has {n_rows} rows. Give one for each row.")
    if n_rows < _FEWEST_ROWS:
        raise ValueError(f"With an outcome, X needs at least {_FEWEST_ROWS} rows; it has {n_rows}.")
    check_aligned(
        **{name: value for name, value in {"X": X, "outcome": outcome}.items() if hasattr(value, "iloc")}
    )
    if column.isna().any():
        raise ValueError(f"outcome is missing in {column.isna().sum()} rows. Leave those rows out of both.")
    if not pd.api.types.is_numeric_dtype(column):
        if column.nunique() != 2:
            raise ValueError(f"outcome must hold numbers, or two values; it has {column.nunique()} labels.")
        return pd.factorize(column, sort=True)[0].astype(float)
    y = column.to_numpy(dtype=float)
    if not np.isfinite(y).all():
        raise ValueError("outcome has infinite values. Leave those rows out of both, or bound them.")
    return y


def _most_correlated(X: Covariates, y: Array) -> Array:
    center, inverse_scale = column_moments(X)
    [sums] = column_sums(X, lambda x, j: (x - center[j]) * inverse_scale[j], (y - y.mean())[None])
    return np.sort(np.argsort(-np.abs(sums), kind="stable")[:_MOST_COLUMNS])


def _rows_of(X: Any, rows: Array) -> Any:
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.iloc[rows]
    if sparse.issparse(X):
        return sparse.csr_array(X)[rows]
    return X.to_pandas().iloc[rows] if hasattr(X, "to_pandas") else np.asarray(X)[rows]
