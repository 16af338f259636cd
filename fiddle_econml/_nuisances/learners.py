"""Any scikit-learn estimator as a nuisance model, fitted the way EconML's DR learners fit it."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.schema import Named
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._nuisances.feeds import Feed
from fiddle_econml._sklearn.estimators import FASTNN
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

LEFT_OUT = "The {} was left out by learners=False, so it cannot predict new rows."


@stored
@dataclass
class OutcomeLearners:
    estimators: list[Any]  # one on [covariates, arm indicators], or one for each arm
    n_arms: int
    feed: Feed | None = None  # None is the encoded array
    event: Any = 1  # the class whose probability is the prediction

    @classmethod
    def fit(cls, model: Any, inputs: Inputs, per_arm: bool) -> OutcomeLearners:
        inputs = inputs.with_outcome
        rows = inputs.rows
        schema = inputs.schema
        with_arms = len(schema.arms) > 1 and not per_arm
        if isinstance(model, FrozenEstimator):
            feed = Feed.of_fitted(model, "model_regression", inputs, with_arms)
            return cls([model], len(schema.arms), feed, _event_class(model, schema.event))
        parts = (
            [inputs.take(np.flatnonzero(rows.t == arm)) for arm in range(len(schema.arms))]
            if per_arm
            else [inputs]
        )
        bounded = Feed.bounded(inputs)
        fits = [  # a classifier refuses an arm in which nobody, or everybody, has the event
            _fit(
                model if np.ptp(part.rows.y) or not per_arm else DummyRegressor(),
                "model_regression",
                part,
                part.rows.y,
                with_arms,
                bounded,
            )
            for part in parts
        ]
        feed = next((feed for _, feed in fits if feed), None)
        learners = cls([estimator for estimator, _ in fits], len(schema.arms), feed)
        if (
            learners.feed
            and learners.feed.names
            and with_arms
            and not np.ptp(learners.predict(inputs.covariates, inputs.named), axis=1).any()
        ):
            warn(
                f"model_regression picks columns by name, and predicts the same in every arm. Keep "
                f"{listing(learners.feed.treatment)} among its columns, or set per_arm=True."
            )
        return learners

    def predict(self, X: Covariates, named: Named | None) -> Array:
        if not self.estimators:
            raise ValueError(LEFT_OUT.format("outcome model"))
        feed = self.feed or Feed()
        if len(self.estimators) > 1:
            return np.column_stack(
                [_mean(estimator, feed.table(X, named), 1) for estimator in self.estimators]
            )
        arms = [np.full(X.shape[0], arm) for arm in range(self.n_arms)] if self.n_arms > 1 else [None]
        tables = (feed.table(X, named, t, self.n_arms) for t in arms)
        return np.column_stack([_mean(self.estimators[0], table, self.event) for table in tables])


@stored
@dataclass
class PropensityLearner:
    estimator: Any  # or a list, with one for each of several doses
    feed: Feed | None = None
    order: list[int] | None = None  # each arm's place among the estimator's classes
    predicts_means: bool = False  # and not probabilities

    @classmethod
    def fit(cls, model: Any, inputs: Inputs) -> PropensityLearner:
        treatment = treatment_of(inputs.schema)
        predicts_means = not treatment.n_classes
        if isinstance(model, FrozenEstimator):
            feed = Feed.of_fitted(model, "model_propensity", inputs, with_arms=False)
            return cls(
                model, feed, None if predicts_means else _arm_order(model, treatment.arms), predicts_means
            )
        bounded = Feed.bounded(inputs)
        fits = [
            _fit(model, "model_propensity", inputs, response, False, bounded)
            for response in treatment.assignments(inputs.rows)
        ]
        estimators = [estimator for estimator, _ in fits]
        return cls(estimators if len(fits) > 1 else estimators[0], fits[0][1], None, predicts_means)

    def predict(self, X: Covariates, named: Named | None) -> Array:
        if self.estimator is None:
            raise ValueError(LEFT_OUT.format("propensity model"))
        table = (self.feed or Feed()).table(X, named)
        if self.predicts_means:
            each = self.estimator if isinstance(self.estimator, list) else [self.estimator]
            return np.column_stack(
                [np.reshape(model.predict(table), (X.shape[0], -1)) for model in each]
            ).astype(float)
        if hasattr(self.estimator, "predict_proba"):
            probabilities = np.asarray(self.estimator.predict_proba(table), dtype=float)
        else:
            treated = np.clip(_mean(self.estimator, table, 1), 0, 1)
            probabilities = np.column_stack([1 - treated, treated])
        return probabilities if self.order is None else probabilities[:, self.order]


def is_search_of_fastnn(model: Any) -> bool:
    """Whether a model tunes a FAST-NN, as `GridSearchCV` and its relatives do."""
    return isinstance(getattr(model, "estimator", None), FASTNN) and hasattr(type(model), "_run_search")


def best_of_search(search: Any, name: str, inputs: Inputs) -> FASTNN:
    """Run a search for the model called `name`, and return its best FAST-NN, not fitted.

    Several doses share the settings that are best for the first.
    """
    is_outcome = name == "model_regression"
    inputs = inputs.with_outcome if is_outcome else inputs
    rows = inputs.rows
    y = rows.y if is_outcome else treatment_of(inputs.schema).assignments(rows)[0]
    if search.refit is True:  # the best settings are all that is needed
        search = clone(search).set_params(refit=False)
    table = Feed().table(inputs.covariates, None, rows.t if is_outcome else None, len(inputs.schema.arms))
    search = clone(search).fit(table, y, **weight_options(search, rows.weight))
    return clone(search.estimator).set_params(**search.best_params_)


def gives_classes(model: Any) -> bool:
    """Some classifiers, such as a stack, get their `predict_proba` only once they are fitted."""
    return hasattr(model, "predict_proba") or (hasattr(model, "__sklearn_tags__") and is_classifier(model))


def check_probabilities(name: str, model: Any) -> None:
    if gives_classes(model) and not hasattr(model, "predict_proba"):
        raise ValueError(f"{name} has no predict_proba. Use a classifier that gives probabilities.")


def _mean(estimator: Any, table: Any, event: Any) -> Array:
    if hasattr(estimator, "predict_proba"):
        is_event = [label == event for label in np.asarray(estimator.classes_).tolist()]
        return np.asarray(estimator.predict_proba(table), dtype=float) @ np.array(is_event, dtype=float)
    return np.asarray(estimator.predict(table), dtype=float).reshape(table.shape[0])


def _event_class(model: Any, event: Any) -> Any:
    """A fitted classifier knows the outcome by its own labels, or else as 0 and 1."""
    classes = np.asarray(getattr(model, "classes_", [0, 1])).tolist()
    if event not in classes and classes != [0, 1]:
        raise ValueError(
            f"The frozen model_regression has the classes {listing(classes)}, but the event is {event!r}. "
            "Fit it on the outcome's own labels."
        )
    return event if event in classes else 1


def _arm_order(model: Any, arms: list[Any]) -> list[int] | None:
    """A fitted model knows the arms by their own labels, or else as 0 for the control, 1, and so on."""
    codes = list(range(len(arms)))
    classes = np.asarray(getattr(model, "classes_", codes)).tolist()
    if len(classes) == len(arms) and all(arm in classes for arm in arms):
        return [classes.index(arm) for arm in arms]
    if classes != codes:
        raise ValueError(
            f"The frozen model_propensity has the classes {listing(classes)}, but the arms are "
            f"{listing(arms)}. Fit it on the treatment's own labels."
        )
    return None


def _fit(
    model: Any, name: str, inputs: Inputs, y: Array, with_arms: bool, feed: Feed | None
) -> tuple[Any, Feed | None]:
    """Fit to the encoded array, as EconML does, or to the part of it that a `feed` takes.

    A model that cannot use that gets the caller's columns.
    """
    weight = inputs.rows.weight
    schema = inputs.schema
    options = weight_options(model, weight)
    overwrites = any(
        value is False for key, value in model.get_params().items() if key.endswith(("copy", "copy_X"))
    )

    def attempt(feed: Feed) -> Any:
        table = feed.table(
            inputs.covariates, inputs.named, inputs.rows.t if with_arms else None, len(schema.arms)
        )
        fitted = clone(model)
        fitted.fit(table.copy() if overwrites else table, y, **options)
        return fitted

    try:
        fitted = attempt(feed or Feed())
    except (ValueError, TypeError, LookupError, AttributeError):
        if inputs.named is None:
            raise
        feed = Feed.by_name(schema, with_arms)
        fitted = attempt(feed)
    check_probabilities(name, fitted)
    return fitted, feed


def weight_options(model: Any, weight: Array) -> dict[str, Array]:
    return {} if (weight == 1).all() else {_weight_keyword(model): weight}


def _weight_keyword(model: Any) -> str:
    if get_config()["enable_metadata_routing"] or has_fit_parameter(model, "sample_weight"):
        return "sample_weight"
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if any(p.kind is p.VAR_KEYWORD for p in inspect.signature(model.fit).parameters.values()):
        inner = [
            part for name in ("estimator", "regressor") if (part := getattr(model, name, None)) is not None
        ]
        return _weight_keyword(inner[0]) if inner else "sample_weight"  # a wrapper passes keywords on
    raise ValueError(
        f"{type(model).__name__} does not accept sample_weight. Use a model that does, or fit without "
        "weights. A dose's model_final always needs them."
    )
