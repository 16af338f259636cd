"""Fit the outcome and propensity models on one set of rows, whatever learners they are."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key, clip_propensity, default_clip, response_weights
from fiddle_econml._base.matrix import Covariates
from fiddle_econml._base.shards import Array, total
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import Named
from fiddle_econml._fastnn.estimators import FASTNN, FASTNNClassifier, FASTNNRegressor
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._joint.networks import NetworkFitter, fit_together
from fiddle_econml._joint.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint.thin import Thin
from fiddle_econml._joint.widening import Widening
from fiddle_econml._nuisances.identification import check_doses_vary
from fiddle_econml._nuisances.learners import (
    OutcomeLearners,
    PropensityLearner,
    check_probabilities,
    gives_classes,
)
from fiddle_econml._stored import stored

ROLES = ("outcome", "propensity")


@dataclass
class Predictions:
    outcomes: Array  # (rows, arms)
    propensity: Array  # (rows, arms), before clipping
    unspent: Array  # false for rows that went to pretraining
    observed: Array  # the chance of having an outcome, in the row's own arm
    widenings: dict[Key, Widening] = field(default_factory=dict)  # for rows that the models were fitted to

    def scored(self, rows: Rows, clip: float) -> PerRow:
        response, raw = (
            None if rows.observed is None else response_weights(rows, self.observed),
            self.propensity,
        )
        return PerRow(rows, self.outcomes, clip_propensity(raw, clip), unclipped=raw, response=response)


@stored
@dataclass
class Nuisances:
    outcome: OutcomeNetworks | OutcomeLearners
    propensity: PropensityNetwork | PropensityLearner | None  # None if it is known
    thin: Thin | None = None  # None if it was not looked for
    observation: Predictor | None = None  # None if every row had an outcome
    slope: Any = 0.0  # `outcome` predicts y less the doses times this number or vector

    def predict(self, X: Covariates, named: Named | None, known: Any, t: Array | None = None) -> Predictions:
        """Without a propensity model, the `known` one is passed on. Being observed needs the arms `t`."""
        mu, pi, propensity = self.outcome, self.propensity, known
        outcomes = mu.predict(X) if isinstance(mu, OutcomeNetworks) else mu.predict(X, named)
        if pi is not None:
            propensity = (
                pi.predict(X, outcomes) if isinstance(pi, PropensityNetwork) else pi.predict(X, named)
            )
        observed = np.ones(X.shape[0])
        if self.observation is not None and t is not None:
            observed = self.observation.predict(X)[np.arange(len(t)), t, 1]
        return Predictions(
            self.with_dose(outcomes, propensity), propensity, np.ones(X.shape[0], dtype=bool), observed
        )

    def with_dose(self, outcomes: Array, propensity: Array) -> Array:
        return outcomes + (propensity @ np.ravel(self.slope))[:, None] if np.any(self.slope) else outcomes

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
    def resolve(cls, parameters: dict[str, Any], inputs: Inputs, seed: int) -> Recipe:
        discrete, device = bool(parameters["discrete_outcome"]), parameters["device"]
        is_dose = inputs.schema.is_dose
        default = FASTNNClassifier() if discrete and not is_dose else FASTNNRegressor()
        regression = _prepare("model_regression", parameters["model_regression"], default, seed, device)
        default = FASTNNRegressor() if is_dose else FASTNNClassifier()
        propensity = _prepare("model_propensity", parameters["model_propensity"], default, seed, device)
        observation = _prepare(
            "", propensity if is_working_set(propensity) else "auto", default, seed, device
        )
        if gives_classes(regression) and not discrete:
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
        if parameters["per_arm"] and isinstance(regression, FrozenEstimator):
            raise ValueError("A frozen model_regression cannot be fitted per arm. Set per_arm=False.")
        return cls(
            regression,
            propensity,
            bool(parameters["per_arm"]),
            gives_classes(regression),
            observation,
            parameters["min_propensity"],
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
        return fit_together(regression, propensity, self.per_arm)

    def clip(self, rows: Rows, inputs: Inputs) -> float:
        request, n_arms = self.min_propensity, len(inputs.schema.arms)
        if not isinstance(request, str):
            clip = float(request)
        elif inputs.propensity is not None or inputs.schema.is_dose:
            clip = 0.0
        elif request == "paper":
            clip = float(1 / np.log(total(np.count_nonzero(rows.weight))))
        else:
            clip = default_clip(rows.t, rows.weight, n_arms)
        if clip >= 1 / n_arms:
            raise ValueError(
                f"min_propensity is {clip:.3g}, but must be below 1/{n_arms} with {n_arms} arms."
            )
        return clip

    def fit(self, inputs: Inputs, scored: bool = False) -> tuple[Nuisances, Predictions]:
        """Return the fitted models, and their predictions for these rows, which may also be `scored`."""
        rows = inputs.rows
        networks = NetworkFitter(inputs, 2 * self.discrete_outcome)
        both = isinstance(self.regression, FASTNN) and isinstance(self.propensity, FASTNN)
        (mu, outcomes), (pi, propensity) = (
            networks.both(self.regression, self.propensity, self.per_arm)
            if both
            else self._fit_apart(inputs, networks)
        )
        observation, observed = networks.observation(self.observation)
        models = Nuisances(mu, pi, None, observation, networks.slopes)
        predictions = Predictions(
            models.with_dose(outcomes, propensity), propensity, networks.unspent, observed
        )
        if (
            scored
            and np.isfinite(propensity).all()
            and propensity.shape == rows.exposure(outcomes.shape[1]).shape
        ):
            rows = rows.only(networks.unspent)
            check_doses_vary(rows, propensity, inputs.schema)
            kept = predictions.scored(rows, self.clip(rows, inputs))
            predictions.widenings, predictions.outcomes = networks.finish(kept, self.seed), kept.outcomes
        models.thin = networks.thin
        return models, predictions

    def _fit_apart(
        self, inputs: Inputs, networks: NetworkFitter
    ) -> tuple[tuple[Any, Array], tuple[Any, Array]]:
        X = inputs.covariates
        mu: OutcomeNetworks | OutcomeLearners
        pi: PropensityNetwork | PropensityLearner | None
        if isinstance(self.regression, FASTNN):
            mu, outcomes = networks.outcome(self.regression, self.per_arm)
        else:
            mu = OutcomeLearners.fit(self.regression, inputs, self.per_arm)
            outcomes = mu.predict(X, inputs.named)
        if inputs.propensity is not None:
            pi, propensity = None, inputs.propensity
        elif isinstance(self.propensity, FASTNN):
            pi, propensity = networks.propensity(self.propensity)
        else:
            pi = PropensityLearner.fit(self.propensity, inputs)
            propensity = pi.predict(X, inputs.named)
        if isinstance(mu, OutcomeNetworks) and pi is not None:
            networks.look_for_thin(self.regression, mu)
        return (mu, outcomes), (pi, propensity)


def is_working_set(model: Any) -> bool:
    return (
        model == "auto" if isinstance(model, str) else isinstance(model, FASTNN) and model.solver != "dense"
    )


def seeded(model: Any, seed: int) -> Any:
    """Copy a model, and give the seed to the parts that have none of their own."""
    model = clone(model, safe=False)
    if hasattr(model, "set_params") and not isinstance(model, FrozenEstimator):
        unseeded = [
            k for k, v in model.get_params().items() if k.split("__")[-1] == "random_state" and v is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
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
    model = seeded(model, seed)
    if isinstance(model, FASTNN):
        model._check_parameters()
        if model.device == "auto":
            model.set_params(device=device)
    return model
