"""A fit's nuisances and scores on rows that it has not seen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.columns import (
    check_aligned,
    one_or_more_columns,
    read_propensity,
    read_weights,
)
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array


def predict_rows(
    result: Result, X: Any, W: Any, known: Array | None = None, t: Array | None = None
) -> FoldPredictions:
    """Average over folds and repeats. Without covariates there is one row, or one for each of `t`."""
    schema = result.schema
    covariates = schema.encode(X, W)
    named = schema.named(X, W)
    if t is not None and not schema.encoders:
        covariates = np.zeros((len(t), 1))
    parts = [vars(models.predict(covariates, named, known, t)) for models in result.models]
    means: dict[str, Any] = {
        name: value if value is None else np.mean([part[name] for part in parts], axis=0)
        for name, value in parts[0].items()
        if name in ("outcomes", "propensity", "usable", "observed")
    }
    return FoldPredictions(**means)


def effects_at(result: Result, X: Any) -> Array:
    """Each row's effects against the first arm; without modifiers, the averages."""
    if result.effects is None or result.schema.modifiers is None:
        return result.everyone.against_control()[0]
    encoder = result.schema.modifiers
    return result.effects.predict(result.features(encoder.transform(encoder.as_table(X))))


def outcomes_again(results: list[Result], Y: Any) -> list[pd.Series]:
    """Return the columns of several outcomes in their fitted order, which is by name if they have names."""
    names = [result.schema.outcome for result in results]
    columns = {column.name: column for column in one_or_more_columns(Y, "Y")}
    if set(names) <= set(columns):
        return [columns[name] for name in names]
    if len(columns) != len(names) or (
        isinstance(Y, pd.DataFrame) and "Y" not in (results[0].schema.unnamed or [])
    ):
        raise ValueError(f"Y must have the outcomes that were fitted: {listing(names)}.")
    return list(columns.values())


def score_rows(
    result: Result, Y: Any, T: Any, X: Any, W: Any, weight: Any, propensity: Any, may_lack: bool
) -> float:
    schema = result.schema
    result.require_means("the effect in a single row, which score needs,")
    check_aligned(Y=Y, T=T, X=X, W=W, sample_weight=weight)
    if (result.models[0].propensity is None) != (propensity is not None):
        raise ValueError("Give score a propensity if fit was given one, and otherwise leave it out.")
    if not len(Y):
        raise ValueError("Y and T have no rows.")
    rows = result.treatment.read_again(T, result.outcome.read_again(Y, may_lack))
    rows.weight = read_weights(weight, len(rows.y))
    predictions = predict_rows(
        result, X, W, read_propensity(propensity, len(rows.y), len(schema.arms)), rows.t
    )
    losses = predictions.beside(result.treatment, rows, result.overlap.clip).effect_losses(
        effects_at(result, X)
    )
    return float(np.average(losses, weights=rows.weight))
