"""How strong an unmeasured confounder would be, if it were like some measured columns.

The study is fitted again without them. With sigma^2 for the outcome's residual variance and nu^2 for the
second moment of the weights, in that short model and in the long one (Chernozhukov et al. 2022, appendix D),

    c_y = (sigma_short^2 - sigma_long^2) / sigma_long^2,    c_t = (nu_long^2 - nu_short^2) / nu_short^2,
    rho = (effect_short - effect_long) / sqrt((sigma_short^2 - sigma_long^2) (nu_long^2 - nu_short^2)).

Terms that were selected flatter the longer model more, so both models are compared on held-out rows. They
go without the second correction, which adds noise to each prediction on purpose. The denominator of c_y is
the fit's own sigma^2, which the bounds multiply it by.

With arms and a FAST-NN propensity, c_t comes from the gain in the Brier score; see `_designs/confounder.py`.
"""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, ratio_of_means
from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._data.kinds.declared import unexpanded_columns
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.table import as_table, column_names
from fiddle_econml._designs.confounder import gain_in_weights
from fiddle_econml._estimator.fitting import read_data
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._nuisances.recipe import is_working_set
from fiddle_econml._result.result import Result
from fiddle_econml._result.risks import risk_by
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import as_seed, listing, nearest
from fiddle_econml._utils.progress import showing_progress
from fiddle_econml._utils.shards import Array

_FOLDS = 3
_NEARLY_ALL = 0.999  # a fraction of one would bound nothing


def benchmark(
    parameters: Parameters,
    result: Result,
    columns: Any,
    data: tuple[Any, ...],
    key: Key,
    comparison: Comparison,
    with_errors: bool,
) -> pd.DataFrame:
    """`data` is the fitted Y, T, X and W. The weights and clusters are the fit's own."""
    names = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    known = result.schema.column_kinds
    if not names:
        raise ValueError("columns is empty. Name one or more columns of X or W.")
    for name in (name for name in names if name not in known):
        hint = nearest(name, known) or f" They have {listing(list(known))}."
        raise ValueError(f"columns has {name!r}, which is not a column of X or W.{hint}")
    if result.models[0].propensity is None:
        raise ValueError(
            "The propensity is known, so no confounder is like these columns. There is no benchmark."
        )

    Y, T, X, W = data
    result.schema.encode(X, W)  # it raises an error unless these have the fitted columns
    rows = result.predictions.rows
    if (n_rows := len(pd.DataFrame(Y) if isinstance(Y, dict) else Y)) != len(rows.y):
        raise ValueError(
            f"Y has {n_rows} rows, but {len(rows.y)} were fitted. Pass the data that fit was given."
        )
    as_read = rows if result.follow_up is None else replace(rows, y=result.follow_up.time)
    parameters = replace(
        parameters, model_final="auto", featurizer=None, random_state=as_seed(parameters.random_state)
    )
    fitted = Sensitivity.estimate(result.predictions, key, comparison)

    def refitted(parameters: Parameters, X: Any, W: Any) -> tuple[Sensitivity, NuisancePredictions]:
        studies = read_data(parameters, Y, T, X, W, rows.weight, rows.clusters, None)
        inputs = next((each for each in studies if each.schema.outcome == result.schema.outcome), studies[0])
        if not _are_the_same(inputs.rows, as_read):
            raise ValueError(
                "Y and T differ from the fitted ones. Pass the data that fit was given, in its order."
            )
        with showing_progress():
            [refit] = estimate(parameters, [inputs], second_correction=False, with_final_model=False)
        if (timing := result.schema.timing) is not None and timing.at is not None:
            refit = risk_by(refit, timing.at)
        same = refit.treatment.compare(*comparison.labels)  # a curve may have other columns now
        return Sensitivity.estimate(refit.predictions, key, same), refit.predictions

    is_in_sample = isinstance(parameters.cv, Integral) and parameters.cv == 1
    if is_in_sample:
        parameters = replace(parameters, cv=_FOLDS)
    may_be_shifted = is_working_set(parameters.model_regression)
    long, with_them = fitted, result.predictions
    if is_in_sample or may_be_shifted:
        long, with_them = refitted(parameters, X, W)
    kinds = {name: kind for name, kind in (parameters.column_kinds or {}).items() if str(name) not in names}
    others = [_without(table, role, names, parameters) for role, table in (("X", X), ("W", W))]
    short, without_them = refitted(replace(parameters, column_kinds=kinds), *others)

    in_outcome = max(short.sigma_squared - long.sigma_squared, 0)
    error_in_outcome, error_in_weights = _errors(long.influence - short.influence, rows)
    c_t = ratio_or_zero(max(long.nu_squared - short.nu_squared, 0), short.nu_squared)
    c_t_error = ratio_or_zero(error_in_weights, short.nu_squared)
    if result.treatment.n_classes and result.models[0].networks("propensity"):
        c_t, c_t_error = _from_brier_score(with_them, without_them, key, comparison, result.overlap.clip)
    in_weights = c_t * short.nu_squared
    change = short.effect - long.effect
    found = {
        "c_y": min(ratio_or_zero(in_outcome, fitted.sigma_squared), _NEARLY_ALL),
        "c_t": min(c_t, _NEARLY_ALL),
        "rho": np.clip(ratio_or_zero(change, np.sqrt(in_outcome * in_weights)), -1, 1),
        "change": change,
    }
    if with_errors:
        found |= {
            "c_y_stderr": ratio_or_zero(error_in_outcome, fitted.sigma_squared),
            "c_t_stderr": c_t_error,
        }
    return pd.DataFrame(found, index=pd.Index([", ".join(names)], name="like"))


def _from_brier_score(
    long: NuisancePredictions, short: NuisancePredictions, key: Key, comparison: Comparison, clip: float
) -> tuple[float, float]:
    """Return c_t, and how far it would rise with a gain that was one standard error larger."""
    rows = long.rows
    losses = [np.square(fit.exposure - fit.raw).sum(axis=1, keepdims=True) for fit in (short, long)]
    [gain], influence = ratio_of_means(losses[0] - losses[1], np.ones(len(rows.y)), rows)
    [error] = _errors(influence, rows)
    gain = max(gain, 0)
    c_t, higher = (gain_in_weights(short, each, key, comparison.pair, clip) for each in (gain, gain + error))
    return c_t, higher - c_t


def _errors(influence: Array, rows: Rows) -> Array:
    return np.sqrt(np.diag(sandwich(influence, rows)[0]))


def _without(data: Any, role: str, names: list[str], parameters: Parameters) -> Any:
    """Drop the named columns of a table, with all the places of an embedding. The others keep their names."""
    if data is None:
        return None
    table = as_table(data, role, unexpanded_columns(parameters.column_kinds))
    present = column_names(table, role)
    kept = [j for j, name in enumerate(present) if name not in names and name.rpartition("[")[0] not in names]
    if len(kept) == len(present):
        return data
    if not kept:
        return None
    if issparse(table):
        return table[:, kept]
    return pd.DataFrame(table).iloc[:, kept].set_axis([present[j] for j in kept], axis=1)


def _are_the_same(given: Rows, fitted: Rows) -> bool:
    """A curve's first column is its dose, or else that of the same transformer."""
    same_doses = np.array_equal(given.doses[:, :1], fitted.doses[:, :1])
    return np.array_equal(given.y, fitted.y) and np.array_equal(given.t, fitted.t) and same_doses
