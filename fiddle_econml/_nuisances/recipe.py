"""The outcome and propensity models of a study, whatever learners they are: before and after their fit."""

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
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._designs.likelihoods import Likelihood, likelihood_of
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._fastnn.selection.greedy import class_weights
from fiddle_econml._joint_fit.designs import SHARED_SETTINGS, Designs, design_key
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions, with_dose_effects
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint_fit.problem import Fold, GivenPropensity, Problem, find_factors
from fiddle_econml._nuisances.learners import (
    OutcomeLearners,
    PropensityLearner,
    check_probabilities,
    gives_classes,
    is_search_of_fastnn,
)
from fiddle_econml._sklearn.estimators import FASTNN, FASTNNClassifier, FASTNNRegressor
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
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
        propensity = predict_propensity(self.propensity, X, named, known, outcomes)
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
    observation: FASTNN  # a working-set model for being observed, and for the corrections' treatment model
    min_propensity: float | str
    seed: int
    wants_second_correction: bool = True

    @classmethod
    def resolve(cls, parameters: Parameters, inputs: Inputs, seed: int) -> Recipe:
        discrete = bool(parameters.discrete_outcome) and inputs.schema.event is not None
        device = parameters.device
        predicts_means = not treatment_of(inputs.schema).n_classes  # as both models of a dose do
        has_classes = discrete or (
            isinstance(parameters.model_regression, str) and _is_case_control(inputs.rows)
        )
        default = FASTNNClassifier() if has_classes and not predicts_means else FASTNNRegressor()
        regression = _prepare("model_regression", parameters.model_regression, default, seed, device)
        default = FASTNNRegressor() if predicts_means else FASTNNClassifier()
        if isinstance(regression, FASTNN) and is_working_set(regression):
            default.set_params(**shared_settings(regression))
        propensity = _prepare("model_propensity", parameters.model_propensity, default, seed, device)
        is_like_default = isinstance(propensity, FASTNN) and is_working_set(propensity)
        observation = _prepare("", propensity if is_like_default else "auto", default, seed, device)
        if gives_classes(regression) and not has_classes:
            raise ValueError(
                "model_regression is a classifier. Use a regressor, or set discrete_outcome=True."
            )
        if predicts_means:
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
        if inputs.schema.timing is not None and isinstance(regression, FrozenEstimator):
            raise ValueError(
                "A frozen model_regression cannot be used with a Survival outcome, since the model is "
                "fitted to pseudo-outcomes that the fit itself makes. Pass it unfitted."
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
        """Whether the models are fitted together, by all eight steps. It depends on the outcome's alone."""
        return is_working_set(self.regression)

    @property
    def shares_design(self) -> bool:
        """Whether the joint fit's own treatment model is the propensity model too."""
        models = self.regression, self.propensity
        if not all(isinstance(model, FASTNN) and is_working_set(model) for model in models):
            return False
        regression, propensity = (clone(model).set_params(device="cpu")._settings("") for model in models)
        return design_key(regression) == design_key(propensity)

    @property
    def outcome_classes(self) -> int:
        return 2 if self.discrete_outcome else 0

    @property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.outcome_classes)

    @property
    def hazard_settings(self) -> Settings:
        """Those of the FAST-NNs that find the hazards' indices, on the outcome's design if they can."""
        is_ours = isinstance(self.regression, FASTNN) and self.is_joint
        model = clone(self.regression if is_ours else self.observation)
        return model.set_params(device="cpu")._settings("hazards")

    def problem(
        self,
        inputs: Inputs,
        fold: Fold | None = None,
        given: GivenPropensity | None = None,
        mixing: Array | None = None,
    ) -> Problem:
        """Take step 1 of a joint fit.

        The corrections need a treatment model on the outcome's design. Where the propensity model is not one,
        the fit makes its own, with the settings of `observation`.
        """
        of_treatment = self.propensity if self.shares_design else self.observation
        treatment = of_treatment._settings("propensity")
        outcome = self.regression._settings("outcome")
        outcome = replace(
            outcome, background=outcome.background and treatment.background, per_arm=self.per_arm
        )
        if inputs.is_auxiliary:
            outcome = replace(outcome, max_epochs=0)
        problem = find_factors(
            Designs(inputs), self.outcome_classes, outcome, treatment, self.seed, fold, given, mixing
        )
        return replace(
            problem, wants_second_correction=self.wants_second_correction and not inputs.is_auxiliary
        )

    def on_cpu(self) -> Recipe:
        """The same for work on the driver, where the models' device may not exist.

        A search is replaced by the model that it starts from.
        """

        def moved(model: Any) -> Any:
            model = model.estimator if is_search_of_fastnn(model) else model
            return clone(model).set_params(device="cpu") if isinstance(model, FASTNN) else model

        regression, propensity, observation = map(moved, (self.regression, self.propensity, self.observation))
        return replace(self, regression=regression, propensity=propensity, observation=observation)


def predict_propensity(
    model: PropensityNetwork | PropensityLearner | None,
    X: Covariates,
    named: Named | None,
    known: Any,
    outcomes: Array | None = None,
) -> Array:
    """Without a model, the `known` propensity is passed on. Older networks read the `outcomes`."""
    if model is None:
        return known
    return model.predict(X, outcomes) if isinstance(model, PropensityNetwork) else model.predict(X, named)


def is_working_set(model: Any) -> bool:
    """Whether a model is a FAST-NN with the default solver, or a search among such."""
    if isinstance(model, str):
        return model == "auto"
    model = model.estimator if is_search_of_fastnn(model) else model
    return isinstance(model, FASTNN) and model.solver != "dense"


def shared_settings(model: FASTNN) -> dict[str, Any]:
    """The parameters with which another FAST-NN shares this one's design."""
    names = [*SHARED_SETTINGS, *(["random_state"] if model.n_pretrain else [])]  # the seed draws those rows
    return {name: getattr(model, name) for name in names}


def _is_case_control(rows: Rows) -> bool:
    """Whether the outcome is 0 or 1, with weights that follow it.

    A linear model of such an outcome would chase the few heavy rows that happen to be sampled.
    """
    rows = rows.with_outcome
    if rows.status is not None or total(rows.weight @ ~np.isin(rows.y, (0, 1))):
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
