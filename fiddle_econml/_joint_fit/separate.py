"""FAST-NN nuisances that are fitted one at a time, by steps 1, 2 and 5 alone.

That is the case beside another kind of learner or a known propensity, with a model for each arm, and with the
dense solver. Each function takes a mask of the rows that are still `usable`, and returns it less any rows
that its own pretraining took.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor, SingleFit, Units, fit_predictor
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.diffuse import BiasAssessment, may_be_diffuse, score_residuals
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint_fit.smoother import Smoother
from fiddle_econml._joint_fit.targets import observation_target, outcome_target, treatment_targets
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array


@dataclass
class SeparateOutcome:
    fits: list[SingleFit]  # one for all arms, or one for each
    study_arms: list[slice]  # those that each fit is for
    usable: Array

    @property
    def model(self) -> OutcomeNetworks:
        return OutcomeNetworks([fit.predictor for fit in self.fits])

    @property
    def fitted(self) -> Array:
        """The (rows, arms) predictions for the fitted rows."""
        return np.hstack([fit.fitted[:, :, -1] for fit in self.fits])

    def smoothers(self) -> list[Smoother]:
        """For step 8. The dense solver has none, as it is no linear map of y."""
        return [
            Smoother.of(fit.linear_part, fit.predictor.scale, arms)
            for fit, arms in zip(self.fits, self.study_arms, strict=True)
            if fit.linear_part is not None
        ]


@one_pool()
def fit_outcome(designs: Designs, n_classes: int, settings: Settings, per_arm: bool) -> SeparateOutcome:
    """Fit E[y | x, arm]. `n_classes` is two for an event, and zero for a number."""
    stage("modelling the outcome")
    rows = designs.inputs.rows
    arms = range(len(designs.inputs.schema.arms))
    design, usable = designs.pooled(settings) if per_arm else designs.with_arms(settings)
    study_arms = [slice(arm, arm + 1) for arm in arms] if per_arm else [slice(None)]
    fits = []
    for part in study_arms:
        target, units = outcome_target(rows, usable & np.isin(rows.t, arms[part]), n_classes)
        fits.append(fit_predictor(design, target, units, settings))
    return SeparateOutcome(fits, study_arms, usable)


@one_pool()
def fit_propensity(
    designs: Designs, settings: Settings, usable: Array
) -> tuple[PropensityNetwork, Array, Array]:
    """Return the treatment's model, its (rows, arms) or (rows, doses) predictions, and the usable rows."""
    stage("modelling the treatment")
    design, not_pretrained = designs.pooled(settings)
    usable = usable & not_pretrained
    targets, all_units = treatment_targets(designs.inputs, usable)
    fits = [
        fit_predictor(design, target, units, settings)
        for target, units in zip(targets, all_units, strict=True)
    ]
    model = PropensityNetwork([fit.predictor for fit in fits], None)
    return model, np.hstack([fit.fitted[:, 0] for fit in fits]), usable


@one_pool()
def fit_observation(designs: Designs, settings: Settings, usable: Array) -> tuple[Predictor | None, Array]:
    """Return the model of having an outcome, if any are missing, and each row's probability of it."""
    rows = designs.inputs.rows
    target = observation_target(rows, usable)
    if target is None:
        return None, np.ones(len(usable))
    design, _ = designs.with_arms(settings)
    fit = fit_predictor(design, target, Units(), settings)
    return fit.predictor, fit.fitted[np.arange(len(usable)), rows.t, 1]


@one_pool()
def assess_bias(
    designs: Designs, outcome: OutcomeNetworks, n_classes: int, settings: Settings, usable: Array, allow: bool
) -> BiasAssessment | None:
    """Models that were fitted apart get no correction, but step 3's measure of what they leave.

    With `allow`, the interval is to allow for the bias that the test implies.
    """
    if settings.solver == "dense":
        return None
    design, _ = designs.with_arms(settings)
    target, _ = outcome_target(designs.inputs.rows, usable, n_classes)
    if not may_be_diffuse(design, target):
        return None
    treatments, _ = treatment_targets(designs.inputs, usable)
    terms = [term for predictor in outcome.predictors for term in predictor.model.base[0].terms]
    test = score_residuals(design, target, treatments, terms, None, settings.seed)
    return BiasAssessment(
        False, correction=0.0, left=test.possible_bias, allowed=test.implied_bias if allow else 0.0
    )
