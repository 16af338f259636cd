"""Any scikit-learn estimator as a nuisance model, fitted the way EconML's DR learners fit it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from fiddle_econml._base.matrix import beside
from fiddle_econml._base.shards import Array
from fiddle_econml._data.inputs import Rows
from fiddle_econml._stored import stored

_LEFT_OUT = "The {} model was left out by save(learners=False), so it cannot predict new rows."


@stored
@dataclass
class OutcomeLearners:
    estimators: list[Any]  # one on [covariates, arm indicators], or one for each arm
    n_arms: int

    @classmethod
    def fit(cls, model: Any, X: Array, rows: Rows, n_arms: int, per_arm: bool) -> OutcomeLearners:
        if not per_arm:
            return cls([_fit(model, _with_arms(X, rows.t, n_arms), rows.y, rows.weight)], n_arms)
        arms = [rows.t == arm for arm in range(n_arms)]
        return cls([_fit(model, X[arm], rows.y[arm], rows.weight[arm]) for arm in arms], n_arms)

    def predict(self, X: Array) -> Array:
        if not self.estimators:
            raise ValueError(_LEFT_OUT.format("outcome"))
        if len(self.estimators) > 1:
            return np.column_stack([_mean(estimator, X) for estimator in self.estimators])
        tables = (_with_arms(X, np.full(X.shape[0], arm), self.n_arms) for arm in range(self.n_arms))
        return np.column_stack([_mean(self.estimators[0], table) for table in tables])


@stored
@dataclass
class PropensityLearner:
    estimator: Any

    @classmethod
    def fit(cls, model: Any, X: Array, rows: Rows) -> PropensityLearner:
        return cls(_fit(model, X, rows.t, rows.weight))

    def predict(self, X: Array, outcomes: Array | None = None) -> Array:
        if self.estimator is None:
            raise ValueError(_LEFT_OUT.format("propensity"))
        if hasattr(self.estimator, "predict_proba"):
            return np.asarray(self.estimator.predict_proba(X), dtype=float)
        treated = np.clip(_mean(self.estimator, X), 0, 1)
        return np.column_stack([1 - treated, treated])


def _with_arms(X: Array, t: Array, n_arms: int) -> Array:
    return beside([X, np.eye(n_arms)[t, 1:]])


def _mean(estimator: Any, X: Array) -> Array:
    if hasattr(estimator, "predict_proba"):
        return np.asarray(estimator.predict_proba(X), dtype=float) @ np.asarray(
            estimator.classes_, dtype=float
        )
    return np.asarray(estimator.predict(X), dtype=float).reshape(X.shape[0])


def _fit(model: Any, X: Array, y: Array, weight: Array) -> Any:
    if isinstance(model, FrozenEstimator):
        return model
    weights = {} if (weight == 1).all() else {_weight_keyword(model): weight}
    if any(value is False for key, value in model.get_params().items() if key.endswith(("copy", "copy_X"))):
        X = X.copy()
    fitted = clone(model)
    fitted.fit(X, y, **weights)
    return fitted


def _weight_keyword(model: Any) -> str:
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if has_fit_parameter(model, "sample_weight"):
        return "sample_weight"
    if getattr(model, "estimator", None) is not None:  # a search passes keywords on
        return _weight_keyword(model.estimator)
    raise ValueError(
        f"{type(model).__name__} does not accept sample_weight. "
        "Use a model that does, or fit without weights."
    )
