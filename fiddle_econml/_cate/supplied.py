"""A caller's own featurizer and final regressor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from fiddle_econml._aipw.scores import Scores
from fiddle_econml._cate.linear import Fingerprint
from fiddle_econml._nuisances.learners import LEFT_OUT, gives_classes, weight_options
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import as_dense
from fiddle_econml._utils.shards import Array


@stored
@dataclass
class Featurizer:
    transformer: Any  # None if it was left out of a saved file
    columns: list[str] | None  # the names that it reads its input by, if it cannot read an array
    outputs: list[str]

    @classmethod
    def fit(cls, transformer: Any, X: Array, names: list[str]) -> tuple[Featurizer, Array]:
        fitted, columns = _on_either(
            lambda table: clone(transformer, safe=False).fit(table), X, names, "featurizer"
        )
        featurizer = cls(fitted, columns, [])
        features = featurizer.transform(X)
        try:
            featurizer.outputs = [str(name) for name in fitted.get_feature_names_out(names)]
        except (AttributeError, TypeError, ValueError):
            featurizer.outputs = [f"feature {j}" for j in range(features.shape[1])]
        return featurizer, features

    def transform(self, X: Array) -> Array:
        if self.transformer is None:
            raise ValueError(LEFT_OUT.format("featurizer"))
        features = np.asarray(as_dense(self.transformer.transform(_table(X, self.columns))), dtype=float)
        if len(features) != len(X) or not features.size or not np.isfinite(features).all():
            raise ValueError(
                "featurizer must give finite numbers for every row of X. Check it on these rows."
            )
        return features.reshape(len(X), -1)


@stored
@dataclass
class RegressorEffects:
    fitted: Fingerprint
    estimators: list[Any]  # one for each effect; none if they were left out of a saved file
    columns: list[str] | None

    refusal = (
        "A model_final of your own has no intervals for effects that depend on X. Use heterogeneity_test() "
        "or subgroup_effects, or the default model_final with a featurizer. ate_interval() is unaffected."
    )

    @classmethod
    def fit(
        cls, model: Any, X: Array, names: list[str], scores: Scores, fitted: Fingerprint
    ) -> RegressorEffects:
        """Fit N / D with weights D, as EconML's DRLearner and NonParamDML do."""
        weight = scores.rows.weight * scores.denominator
        used = weight > 0
        options = weight_options(model, weight[used] / weight[used].mean())

        def fit_each(table: Any) -> list[Any]:
            return [clone(model).fit(table.copy(), effect, **options) for effect in scores.by_row[used].T]

        return cls(fitted, *_on_either(fit_each, X[used], names, "model_final"))

    def predict(self, X: Array) -> Array:
        if not self.estimators:
            raise ValueError(LEFT_OUT.format("final model"))
        effects = np.column_stack([model.predict(_table(X, self.columns)) for model in self.estimators])
        if not np.isfinite(effects).all():
            raise ValueError(
                "model_final did not give a finite prediction for every row. Use another regressor."
            )
        return effects.astype(float)


def check_final(model_final: Any, featurizer: Any, treatment_featurizer: Any) -> None:
    def can(model: Any, *methods: str) -> bool:
        return not isinstance(model, type) and all(hasattr(model, method) for method in methods)

    if isinstance(model_final, str):
        usable = model_final in ("auto", "flexible")
    else:
        usable = can(model_final, "fit", "predict", "get_params") and not gives_classes(model_final)
    if not usable:
        raise ValueError(
            f"model_final must be 'auto', 'flexible' or a scikit-learn regressor; got {model_final!r}."
        )
    if featurizer is not None and not can(featurizer, "fit", "transform"):
        raise ValueError(f"featurizer must be None or a scikit-learn transformer; got {featurizer!r}.")
    given = treatment_featurizer
    if not (given == "spline" if isinstance(given, str) else given is None or can(given, "fit", "transform")):
        raise ValueError(
            f"treatment_featurizer must be None, 'spline' or a scikit-learn transformer; got {given!r}."
        )


def _table(X: Array, columns: list[str] | None) -> Any:
    return X.copy() if columns is None else pd.DataFrame(X, columns=columns, copy=True)


def _on_either(
    fit: Callable[[Any], Any], X: Array, names: list[str], role: str
) -> tuple[Any, list[str] | None]:
    """Fit to an array, as EconML does; or, for what picks columns by name, to a DataFrame."""
    for columns in (None, names):
        try:
            return fit(_table(X, columns)), columns
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            problem = error
    raise ValueError(
        f"{role} could not be fitted to X, whose categories are by then indicators such as 'sex=male': "
        f"{problem}"
    ) from problem
