"""Fit the outcome and propensity models on one set of rows, whatever learners they are."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import Named
from fiddle_econml._fastnn.estimators import FASTNN, FASTNNClassifier, FASTNNRegressor
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._fastnn.selection.greedy import class_weights
from fiddle_econml._joint_fit import separate
from fiddle_econml._joint_fit.algorithm import can_fit_jointly, fit_jointly
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions, with_dose_effects
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint_fit.problem import Fold
from fiddle_econml._joint_fit.variance_adjustment import adjust_variances
from fiddle_econml._nuisances.folds import Split
from fiddle_econml._nuisances.learners import (
    OutcomeLearners,
    PropensityLearner,
    check_probabilities,
    gives_classes,
)
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array, total

ROLES = ("outcome", "propensity")


@stored
@dataclass
class Nuisances:
    """The fitted models of one fold."""

    outcome: OutcomeNetworks | OutcomeLearners
    propensity: PropensityNetwork | PropensityLearner | None  # None if it is known
    bias: BiasAssessment | None = None  # None if diffuse confounding was not looked for
    observation: Predictor | None = None  # None if every row had an outcome
    slope: Any = 0.0  # `outcome` predicts y less the doses times this number or vector

    def predict(
        self, X: Covariates, named: Named | None, known: Any, t: Array | None = None
    ) -> FoldPredictions:
        """Without a propensity model, the `known` one is passed on. Being observed needs the arms `t`."""
        n_rows = X.shape[0]
        if isinstance(self.outcome, OutcomeNetworks):
            outcomes = self.outcome.predict(X)
        else:
            outcomes = self.outcome.predict(X, named)
        if self.propensity is None:
            propensity = known
        elif isinstance(self.propensity, PropensityNetwork):
            propensity = self.propensity.predict(X, outcomes)
        else:
            propensity = self.propensity.predict(X, named)
        observed = np.ones(n_rows)
        if self.observation is not None and t is not None:
            observed = self.observation.predict(X)[np.arange(n_rows), t, 1]
        outcomes = with_dose_effects(outcomes, propensity, self.slope)
        return FoldPredictions(outcomes, propensity, np.ones(n_rows, dtype=bool), observed)

    def networks(self, role: str) -> list[Predictor]:
        """The FAST-NNs that play a role; none if another learner does."""
        return getattr(getattr(self, role), "predictors", [])


@dataclass
class Recipe:
    """Unfitted nuisance models, seeded and ready to fit."""

    regression: Any
    propensity: Any  # None if it is known
    per_arm: bool
    discrete_outcome: bool
    observation: FASTNN
    min_propensity: float | str
    seed: int

    @classmethod
    def resolve(cls, parameters: Parameters, inputs: Inputs, seed: int) -> Recipe:
        discrete = bool(parameters.discrete_outcome)
        device = parameters.device
        is_dose = inputs.schema.is_dose
        has_classes = discrete or (
            isinstance(parameters.model_regression, str) and _is_case_control(inputs.rows)
        )
        default = FASTNNClassifier() if has_classes and not is_dose else FASTNNRegressor()
        regression = _prepare("model_regression", parameters.model_regression, default, seed, device)
        default = FASTNNRegressor() if is_dose else FASTNNClassifier()
        propensity = _prepare("model_propensity", parameters.model_propensity, default, seed, device)
        observation = _prepare(
            "", propensity if is_working_set(propensity) else "auto", default, seed, device
        )
        if gives_classes(regression) and not has_classes:
            raise ValueError(
                "model_regression is a classifier. Use a regressor, or set discrete_outcome=True."
            )
        if is_dose:
            if gives_classes(propensity) or isinstance(regression, FASTNNClassifier):
                name = "model_propensity" if gives_classes(propensity) else "model_regression"
                raise ValueError(
                    f"With a dose, {name} predicts a mean. Use a regressor, such as FASTNNRegressor."
                )
        elif inputs.propensity is not None:
            propensity = None
        elif not gives_classes(propensity) and (
            len(inputs.schema.arms) > 2 or isinstance(propensity, FASTNN)
        ):
            raise ValueError(
                "model_propensity must be a classifier with predict_proba, such as FASTNNClassifier."
            )
        if parameters.per_arm and isinstance(regression, FrozenEstimator):
            raise ValueError("A frozen model_regression cannot be fitted per arm. Set per_arm=False.")
        return cls(
            regression,
            propensity,
            bool(parameters.per_arm),
            gives_classes(regression),
            observation,
            parameters.min_propensity,
            seed,
        )

    @property
    def models(self) -> list[Any]:
        """Those that are to be fitted."""
        given = self.regression, self.propensity, self.observation
        return [model for model in given if model is not None and not isinstance(model, FrozenEstimator)]

    @property
    def is_joint(self) -> bool:
        models = self.regression, self.propensity
        if not all(isinstance(model, FASTNN) for model in models):
            return False
        regression, propensity = (clone(model).set_params(device="cpu")._settings("") for model in models)
        return can_fit_jointly(regression, propensity, self.per_arm)

    @property
    def outcome_classes(self) -> int:
        return 2 if self.discrete_outcome else 0

    def fit(self, inputs: Inputs, split: Split | None = None) -> tuple[Nuisances, FoldPredictions]:
        """Return the models of a `split`'s training rows, and their predictions for its held-out rows.

        Without a split they are fitted to all rows, and their predictions come with variance adjustments.
        """
        if split is None:
            return self._fit_jointly(inputs, None) if self.is_joint else self._fit_separately(inputs, True)
        training, held_out = split
        if self.is_joint:
            positions = np.arange(len(inputs.rows.y))
            fold = Fold(np.isin(positions, training), np.isin(positions, held_out))
            models, predictions = self._fit_jointly(replace(inputs, shared=None), fold)
            return models, predictions.take(held_out)
        models, _ = self._fit_separately(inputs.take(training), in_sample=False)
        test = inputs.take(held_out)
        return models, models.predict(test.covariates, test.named, test.propensity, test.rows.t)

    def _fit_jointly(self, inputs: Inputs, fold: Fold | None) -> tuple[Nuisances, FoldPredictions]:
        fit = fit_jointly(
            inputs,
            self.outcome_classes,
            self.regression._settings("outcome"),
            self.propensity._settings("propensity"),
            self.min_propensity,
            fold,
            self.seed,
        )
        models = fit.models
        nuisances = Nuisances(
            models.outcome, models.propensity, fit.bias, models.observation, models.dose_slopes
        )
        return nuisances, fit.predictions

    def _fit_separately(self, inputs: Inputs, in_sample: bool) -> tuple[Nuisances, FoldPredictions]:
        designs = Designs(inputs)
        usable = np.ones(len(inputs.rows.y), dtype=bool)

        outcome_model: OutcomeNetworks | OutcomeLearners
        network = None
        if isinstance(self.regression, FASTNN):
            settings = self.regression._settings("outcome")
            network = separate.fit_outcome(designs, self.outcome_classes, settings, self.per_arm)
            outcome_model = network.model
            outcomes = network.fitted
            usable = network.usable
        else:
            outcome_model = OutcomeLearners.fit(self.regression, inputs, self.per_arm)
            outcomes = outcome_model.predict(inputs.covariates, inputs.named)

        propensity_model: PropensityNetwork | PropensityLearner | None
        if inputs.propensity is not None:
            propensity_model = None
            propensity = inputs.propensity
        elif isinstance(self.propensity, FASTNN):
            propensity_settings = self.propensity._settings("propensity")
            propensity_model, propensity, usable = separate.fit_propensity(
                designs, propensity_settings, usable
            )
        else:
            propensity_model = PropensityLearner.fit(self.propensity, inputs)
            propensity = propensity_model.predict(inputs.covariates, inputs.named)

        bias = None
        if network is not None and propensity_model is not None:
            # Another learner may have caught what the test sees, so only two FAST-NNs widen the interval for
            # it.
            allow = isinstance(propensity_model, PropensityNetwork)
            bias = separate.assess_bias(designs, network.model, self.outcome_classes, settings, usable, allow)
        observation = None
        observed = np.ones(len(usable))
        if inputs.rows.observed is not None:
            observation, observed = separate.fit_observation(
                designs, self.observation._settings("observation"), usable
            )

        predictions = FoldPredictions(outcomes, propensity, usable, observed)
        if in_sample:
            scored = predictions.in_sample(inputs, self.min_propensity)
            with one_pool():
                if network is not None and (smoothers := network.smoothers()):
                    predictions = replace(
                        predictions, adjustments=adjust_variances(scored, smoothers, self.seed)
                    )
        return Nuisances(outcome_model, propensity_model, bias, observation), predictions


def is_working_set(model: Any) -> bool:
    return (
        model == "auto" if isinstance(model, str) else isinstance(model, FASTNN) and model.solver != "dense"
    )


def _is_case_control(rows: Rows) -> bool:
    """Whether the outcome is 0 or 1, with weights that follow it.

    A linear model of such an outcome would chase the few heavy rows that happen to be sampled.
    """
    rows = rows.with_outcome
    if total(rows.weight @ ~np.isin(rows.y, (0, 1))):
        return False
    return class_weights(rows.y, rows.weight) is not None


def seeded(model: Any, seed: int, device: str = "auto") -> Any:
    """Copy a model. Its parts get the seed, and its FAST-NNs the device, unless they have their own."""
    model = clone(model, safe=False)
    if not hasattr(model, "set_params") or isinstance(model, FrozenEstimator):
        return model
    parameters = model.get_params()
    unseeded = [
        key for key, value in parameters.items() if key.split("__")[-1] == "random_state" and value is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    for part in (model, *parameters.values()):
        if isinstance(part, FASTNN) and part.device == "auto":
            part.set_params(device=device)
    return model


def _prepare(name: str, model: Any, default: FASTNN, seed: int, device: str) -> Any:
    """Copy a model, and give FIDDLE's seed and device to the parts that have none of their own."""
    if isinstance(model, str) and model == "auto":
        model = default
    if isinstance(model, type) or not all(
        a in dir(type(model)) or hasattr(model, a) for a in ("fit", "predict", "get_params")
    ):
        raise TypeError(
            f"{name} must be 'auto' or one scikit-learn estimator; got {model!r}. "
            "To choose among models, wrap them in GridSearchCV."
        )
    if isinstance(model, FrozenEstimator):
        check_probabilities(name, model)
        return model
    model = seeded(model, seed, device)
    if isinstance(model, FASTNN):
        model._check_parameters()
    return model
