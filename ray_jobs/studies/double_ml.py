"""DoubleML's interactive regression model, with the learners that its guide advises.

The guide scales the columns for the lasso, and tunes every learner for its held-out loss. Like DoubleML's own
`tune`, each set-up here tunes once on the whole sample, and then cross-fits with the settings that it found.
The untuned set-ups are the quickest that a user might run, so speed is compared with them too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from ray_jobs.studies.cells import Draw

_FOLDS = 5
_INVERSE_PENALTIES = np.logspace(-4, 0, 10)  # the grid of the guide's example on 401(k) plans
_PATIENCE = 2  # weaker penalties that may do worse before the search ends
_TOLERANCE = 1e-3  # of the lasso's duality gap; a smaller one takes minutes on correlated columns
_LEAVES = (7, 31)
_MOST_TREES = 1000
_MANY_COLUMNS = 500
_COLUMNS_TRIED = 0.2  # by each tree beyond so many, as LightGBM advises against overfitting and for speed
_MOST_LEVELS = 250  # of a column that gets an indicator for each


def doubleml_lasso(draw: Draw, seed: int) -> tuple[float, float]:
    """Scaled columns, and penalties that are chosen by five-fold cross-validation."""
    X = _numbers(draw.X, seed)
    X = StandardScaler(with_mean=not sparse.issparse(X)).fit_transform(X)
    settings = {
        f"ml_g{arm}": {"alpha": _lasso_penalty(X[arm == draw.T], draw.Y[arm == draw.T], seed)}
        for arm in (0, 1)
    }
    classifier = LogisticRegression(l1_ratio=1, solver="liblinear", random_state=seed)
    settings["ml_m"] = {"C": _inverse_penalty(classifier, X, draw.T, seed)}
    n_rows, n_columns = X.shape
    regressor = Lasso(tol=_TOLERANCE, precompute=n_rows > n_columns and not sparse.issparse(X))
    return _cross_fit(draw, X, seed, regressor, classifier, settings)


def doubleml_lightgbm(draw: Draw, seed: int) -> tuple[float, float]:
    """The size and the number of the trees are chosen on a held-out fifth of the rows."""
    X = _numbers(draw.X, seed)
    columns_tried = _COLUMNS_TRIED if X.shape[1] > _MANY_COLUMNS else 1.0
    regressor, classifier = _boosted_trees(seed, columns_tried)
    settings = {
        f"ml_g{arm}": _tree_settings(regressor, X[arm == draw.T], draw.Y[arm == draw.T], seed)
        for arm in (0, 1)
    }
    settings["ml_m"] = _tree_settings(classifier, X, draw.T, seed)
    return _cross_fit(draw, X, seed, regressor, classifier, settings)


def doubleml_lasso_untuned(draw: Draw, seed: int) -> tuple[float, float]:
    """Columns as they come, a short path for the outcome, and a fixed penalty for the propensity."""
    regressor = LassoCV(cv=3, alphas=20, eps=3e-3, tol=1e-3, max_iter=300)
    classifier = LogisticRegression(C=0.05, l1_ratio=1, solver="liblinear", random_state=seed)
    return _cross_fit(draw, _with_dummies(draw, seed), seed, regressor, classifier, {})


def doubleml_lightgbm_untuned(draw: Draw, seed: int) -> tuple[float, float]:
    """A hundred trees, which learn the propensity slowly so that it stays clear of 0 and 1."""
    regressor, classifier = _boosted_trees(seed)
    classifier.set_params(learning_rate=0.03, num_leaves=15)
    return _cross_fit(draw, _with_dummies(draw, seed), seed, regressor, classifier, {})


def _with_dummies(draw: Draw, seed: int) -> Any:
    """An indicator for each level, unless most rows have their own, as with notes and dates."""
    others = draw.X.select_dtypes(exclude=["number", "bool"]) if isinstance(draw.X, pd.DataFrame) else None
    is_raw = others is not None and (2 * others.nunique() > len(others)).any()
    return _numbers(draw.X, seed) if is_raw else draw.numeric


def _numbers(X: Any, seed: int) -> Any:
    """A table is read by skrub's defaults, with more indicators, and with the weekday of a date."""
    if not isinstance(X, pd.DataFrame):
        return X
    from skrub import DatetimeEncoder, StringEncoder, TableVectorizer

    vectorizer = TableVectorizer(
        cardinality_threshold=_MOST_LEVELS,
        datetime=DatetimeEncoder(add_weekday=True),
        high_cardinality=StringEncoder(random_state=seed),
    )
    return vectorizer.fit_transform(X).to_numpy(dtype=float)


def _lasso_penalty(X: Any, y: Any, seed: int) -> float:
    n_rows, n_columns = X.shape
    path = LassoCV(
        cv=KFold(_FOLDS, shuffle=True, random_state=seed),
        alphas=30,
        eps=1e-2 if n_columns > n_rows else 1e-3,
        tol=_TOLERANCE,
    )
    return float(path.fit(X, y).alpha_)


def _inverse_penalty(classifier: Any, X: Any, T: Any, seed: int) -> float:
    """The search goes from the strongest penalty to weaker ones, which are far slower to fit."""
    folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=seed)
    losses: list[float] = []
    for inverse_penalty in _INVERSE_PENALTIES:
        candidate = clone(classifier).set_params(C=inverse_penalty)
        losses.append(-cross_val_score(candidate, X, T, cv=folds, scoring="neg_log_loss").mean())
        if min(losses[-_PATIENCE:]) > min(losses):
            break
    return float(_INVERSE_PENALTIES[np.argmin(losses)])


def _boosted_trees(seed: int, columns_tried: float = 1.0) -> tuple[Any, Any]:
    from lightgbm import LGBMClassifier, LGBMRegressor

    shared: dict[str, Any] = {"max_bin": 63, "n_jobs": 1, "verbose": -1, "random_state": seed}
    shared["colsample_bytree"] = columns_tried
    return LGBMRegressor(**shared), LGBMClassifier(**shared)


def _tree_settings(learner: Any, X: Any, y: Any, seed: int) -> dict[str, Any]:
    from lightgbm import early_stopping

    X_train, X_held_out, y_train, y_held_out = train_test_split(
        X, y, test_size=1 / _FOLDS, stratify=y if is_classifier(learner) else None, random_state=seed
    )
    tried = []
    for n_leaves in _LEAVES:
        trees = clone(learner).set_params(num_leaves=n_leaves, n_estimators=_MOST_TREES)
        stopping = early_stopping(20, verbose=False)
        trees.fit(X_train, y_train, eval_X=X_held_out, eval_y=y_held_out, callbacks=[stopping])
        [loss] = trees.best_score_["valid_0"].values()
        tried.append((loss, n_leaves, trees.best_iteration_))
    _, n_leaves, n_trees = min(tried)
    return {"num_leaves": n_leaves, "n_estimators": n_trees}


def _cross_fit(
    draw: Draw, X: Any, seed: int, regressor: Any, classifier: Any, settings: dict[str, dict[str, Any]]
) -> tuple[float, float]:
    """DoubleML is given the rows' numbers and each learner looks its rows up, so a sparse X stays sparse."""
    from doubleml import DoubleMLData, DoubleMLIRM

    def looking_up(learner: Any) -> Pipeline:
        rows = FunctionTransformer(lambda numbers: X[numbers[:, 0].astype(int)])
        return Pipeline([("rows", rows), ("learner", learner)])

    row_numbers = np.arange(len(draw.T))[:, None]
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(row_numbers, draw.Y, draw.T),
        looking_up(regressor),
        looking_up(classifier),
        score="ATTE" if draw.target == "att" else "ATE",
        draw_sample_splitting=False,
    )
    folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=seed)
    model.set_sample_splitting(list(folds.split(row_numbers, draw.T)))
    for nuisance, values in settings.items():
        model.set_ml_nuisance_params(
            nuisance, "d", {f"learner__{key}": value for key, value in values.items()}
        )
    model.fit()
    return float(model.coef[0]), float(model.se[0])
