"""The outcome and propensity models of one study, each helped by what the other finds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from fiddle_econml._base.shards import Array
from fiddle_econml._fastnn.design import Design, Target, Term, variables_of
from fiddle_econml._fastnn.model import Model, Settings, predictors
from fiddle_econml._fastnn.working_set import WorkingSet


def guides(outcomes: Array) -> Array:
    """What the propensity model reads of (rows, arms) outcome predictions: level and contrasts."""
    return np.hstack([outcomes[:, :1], outcomes[:, 1:] - outcomes[:, :1]])


def fit_jointly(
    design: Design, outcome: Target, treatment: Target, settings: tuple[Settings, Settings]
) -> tuple[tuple[Model, Array], tuple[Model, Array]]:
    """Fit both models, and return each with its predictions for the training rows.

    Confounders are what the two have in common. So the propensity model may use the outcome
    model's terms and predictions, and the outcome model takes every column that predicts the
    treatment: a confounder that is weak in one of them is kept by the other.
    """
    regression = WorkingSet(design, outcome, settings[0])
    first_guess = predictors(regression.selected_fit(), design)[:, :, 0]
    if outcome.n_classes:
        first_guess = expit(first_guess)

    pooled = replace(design, arms=np.ones((len(design), 1), dtype=np.float32))
    hints = list(dict.fromkeys(Term(term.atoms) for term in regression.terms))
    propensity = WorkingSet(pooled.guided_by(guides(first_guess)), treatment, settings[1], hints)

    regression.shared = variables_of(propensity.terms)
    regression.weak = regression.weak_columns() + propensity.weak_columns()
    propensity.shared = variables_of(regression.terms)
    outcome_fit = regression.fit()
    propensity.guide_by(pooled.guided_by(guides(outcome_fit[1][:, :, -1])))
    return outcome_fit, propensity.fit()
