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
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._designs.likelihoods import Likelihood, likelihood_of
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._fastnn.selection.greedy import class_weights
from fiddle_econml._joint_fit.algorithm import fit_jointly
from fiddle_econml._joint_fit.designs import SHARED_SETTINGS, Designs, design_key
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions, with_dose_effects
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint_fit.problem import Fold, GivenPropensity, Problem, find_factors
from fiddle_econml._nuisances.folds import Split
from fiddle_econml._nuisances.learners import (
    OutcomeLearners,
    PropensityLearner,
    best_of_search,
    check_probabilities,
    gives_classes,
    is_search_of_fastnn,
)
from fiddle_econml._nuisances.one_by_one import fit_observation, fit_outcome, fit_propensity, sharing_designs
from fiddle_econml._sklearn.estimators import FASTNN, FASTNNClassifier, FASTNNRegressor
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array, total
from fiddle_econml._utils.warning import collecting_notes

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
        discrete = bool(parameters.discrete_outcome)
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

    def fit(self, inputs: Inputs, split: Split | None = None) -> tuple[Nuisances, FoldPredictions]:
        """Return the models of a `split`'s training rows, and their predictions for its held-out rows.

        Without a split they are fitted to all rows, and their predictions come with variance adjustments.
        """
        with collecting_notes() as notes:
            recipe = self._after_searches(inputs, split)
            fit = recipe._fit_jointly if recipe.is_joint else recipe._fit_one_by_one
            models, predictions = fit(inputs, split)
        return models, replace(predictions, notes=notes)

    def problem(
        self, inputs: Inputs, fold: Fold | None = None, given: GivenPropensity | None = None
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
        problem = find_factors(
            Designs(inputs), self.outcome_classes, outcome, treatment, self.seed, fold, given
        )
        return replace(problem, wants_second_correction=self.wants_second_correction)

    def on_cpu(self) -> Recipe:
        """The same for work on the driver, where the models' device may not exist.

        A search is replaced by the model that it starts from.
        """

        def moved(model: Any) -> Any:
            model = model.estimator if is_search_of_fastnn(model) else model
            return clone(model).set_params(device="cpu") if isinstance(model, FASTNN) else model

        regression, propensity, observation = map(moved, (self.regression, self.propensity, self.observation))
        return replace(self, regression=regression, propensity=propensity, observation=observation)

    def _after_searches(self, inputs: Inputs, split: Split | None) -> Recipe:
        """Put the best FAST-NN of a search in its place, so that a tuned model takes every step too."""
        searches = {
            name: model
            for name, model in (("regression", self.regression), ("propensity", self.propensity))
            if is_search_of_fastnn(model)
        }
        if not searches:
            return self
        training = inputs if split is None else inputs.take(split[0])
        best = {name: best_of_search(search, f"model_{name}", training) for name, search in searches.items()}
        return replace(self, **best)

    def _fit_jointly(self, inputs: Inputs, split: Split | None) -> tuple[Nuisances, FoldPredictions]:
        fold = None
        if split is not None:
            positions = np.arange(len(inputs.rows.y))
            fold = Fold(np.isin(positions, split[0]), np.isin(positions, split[1]))
            inputs = replace(inputs, shared=None)
        propensity_model = given = None
        if not self.shares_design:
            propensity_model, given = self._given_propensity(inputs, split)
        fit = fit_jointly(self.problem(inputs, fold, given), self.min_propensity)
        models = fit.models
        nuisances = Nuisances(
            models.outcome,
            models.propensity if given is None else propensity_model,
            fit.bias,
            models.observation,
            models.dose_slopes,
        )
        return nuisances, fit.predictions if split is None else fit.predictions.take(split[1])

    def _given_propensity(
        self, inputs: Inputs, split: Split | None
    ) -> tuple[PropensityNetwork | PropensityLearner | None, GivenPropensity]:
        """Fit a propensity model that the joint fit cannot, and predict every row."""
        is_known = self.propensity is None or isinstance(self.propensity, FrozenEstimator)
        if split is None:
            model, values, usable = fit_propensity(self.propensity, inputs)
            return model, GivenPropensity(values, usable, is_known)
        model, _, _ = fit_propensity(self.propensity, inputs.take(split[0]))
        values = predict_propensity(model, inputs.covariates, inputs.named, inputs.propensity)
        return model, GivenPropensity(values, np.ones(len(values), dtype=bool), is_known)

    def _fit_one_by_one(self, inputs: Inputs, split: Split | None) -> tuple[Nuisances, FoldPredictions]:
        training = sharing_designs(inputs if split is None else inputs.take(split[0]))
        outcome_model, outcomes, usable = fit_outcome(
            self.regression, training, self.outcome_classes, self.per_arm
        )
        propensity_model, propensity, usable = fit_propensity(self.propensity, training, usable)
        observation, observed = fit_observation(self.observation, training, usable)
        models = Nuisances(outcome_model, propensity_model, None, observation)
        if split is None:
            return models, FoldPredictions(outcomes, propensity, usable, observed)
        test = inputs.take(split[1])
        return models, models.predict(test.covariates, test.named, test.propensity, test.rows.t)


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
