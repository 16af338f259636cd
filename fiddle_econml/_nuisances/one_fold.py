"""Fit the nuisance models of one or more outcomes on one set of rows. They all get the same propensity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from fiddle_econml._data.inputs import Inputs, rows_of_all, sharing_designs
from fiddle_econml._joint_fit.algorithm import fit_jointly
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions
from fiddle_econml._joint_fit.predictors import PropensityNetwork
from fiddle_econml._joint_fit.problem import Fold, GivenPropensity, Problem
from fiddle_econml._nuisances.folds import Split
from fiddle_econml._nuisances.learners import PropensityLearner, best_of_search, is_search_of_fastnn
from fiddle_econml._nuisances.one_by_one import fit_observation, fit_outcome, fit_propensity
from fiddle_econml._nuisances.recipe import Nuisances, Recipe, predict_propensity, shared_settings
from fiddle_econml._utils.warning import collecting_notes

FoldFit = tuple[Nuisances, FoldPredictions]


def fit_fold(studies: list[Inputs], recipes: list[Recipe], split: Split | None = None) -> list[FoldFit]:
    """Return each outcome's models of a `split`'s training rows, and their predictions for the held-out rows.

    Without a split they are fitted to all rows, and their predictions come with variance adjustments.
    """
    with collecting_notes() as notes:
        recipes = _after_searches(studies, recipes, split)
        fit = _fit_jointly if recipes[0].is_joint else _fit_one_by_one
        fits = fit(studies, recipes, split)
    return [(models, replace(predictions, notes=list(notes))) for models, predictions in fits]


def _after_searches(studies: list[Inputs], recipes: list[Recipe], split: Split | None) -> list[Recipe]:
    """Put the best FAST-NN of a search in its place, so that a tuned model takes every step too.

    The first outcome's search settles the design, which all of them share.
    """
    first = recipes[0]
    if not is_search_of_fastnn(first.regression) and not is_search_of_fastnn(first.propensity):
        return recipes
    training = studies if split is None else rows_of_all(studies, split[0])
    if is_search_of_fastnn(first.regression):
        found = [
            best_of_search(recipe.regression, "model_regression", inputs)
            for recipe, inputs in zip(recipes, training, strict=True)
        ]
        of_design = shared_settings(found[0]) | {"background": found[0].background}
        recipes = [
            replace(recipe, regression=clone(best).set_params(**of_design))
            for recipe, best in zip(recipes, found, strict=True)
        ]
    if is_search_of_fastnn(first.propensity):
        best = best_of_search(first.propensity, "model_propensity", training[0])
        recipes = [replace(recipe, propensity=best) for recipe in recipes]
    return recipes


def _fit_jointly(studies: list[Inputs], recipes: list[Recipe], split: Split | None) -> list[FoldFit]:
    first = recipes[0]
    fold = None
    if split is not None:
        positions = np.arange(len(studies[0].rows.y))
        fold = Fold(np.isin(positions, split[0]), np.isin(positions, split[1]))
        studies = [replace(inputs, shared=None) for inputs in studies]
    propensity_model = given = None
    if not first.shares_design:
        propensity_model, given = _given_propensity(first, studies[0], split)

    problems: list[Problem] = []
    for recipe, inputs in zip(recipes, sharing_designs(studies), strict=True):
        problems.append(
            recipe.problem(inputs, fold, given, problems[0].dose_start.mixing if problems else None)
        )
    fits = []
    for fit in fit_jointly(problems, first.min_propensity):
        models = fit.models
        propensity = models.propensity if given is None else propensity_model
        nuisances = Nuisances(models.outcome, propensity, fit.bias, models.observation, models.dose_slopes)
        fits.append((nuisances, fit.predictions if split is None else fit.predictions.take(split[1])))
    return fits


def _given_propensity(
    recipe: Recipe, inputs: Inputs, split: Split | None
) -> tuple[PropensityNetwork | PropensityLearner | None, GivenPropensity]:
    """Fit a propensity model that the joint fit cannot, and predict every row."""
    is_known = recipe.propensity is None or isinstance(recipe.propensity, FrozenEstimator)
    if split is None:
        model, values, usable = fit_propensity(recipe.propensity, inputs)
        return model, GivenPropensity(values, usable, is_known)
    model, _, _ = fit_propensity(recipe.propensity, inputs.take(split[0]))
    values = predict_propensity(model, inputs.covariates, inputs.named, inputs.propensity)
    return model, GivenPropensity(values, np.ones(len(values), dtype=bool), is_known)


def _fit_one_by_one(studies: list[Inputs], recipes: list[Recipe], split: Split | None) -> list[FoldFit]:
    training = sharing_designs(studies if split is None else rows_of_all(studies, split[0]))
    outcome_fits = [
        fit_outcome(recipe.regression, inputs, recipe.outcome_classes, recipe.per_arm)
        for recipe, inputs in zip(recipes, training, strict=True)
    ]
    _, _, usable = outcome_fits[0]
    propensity_model, propensity, usable = fit_propensity(recipes[0].propensity, training[0], usable)
    test = None if split is None else studies[0].take(split[1])
    fits = []
    for recipe, inputs, (outcome_model, outcomes, _) in zip(recipes, training, outcome_fits, strict=True):
        observation, observed = fit_observation(recipe.observation, inputs, usable)
        models = Nuisances(outcome_model, propensity_model, None, observation)
        if test is None:
            fits.append((models, FoldPredictions(outcomes, propensity, usable, observed)))
        else:
            fits.append((models, models.predict(test.covariates, test.named, test.propensity, test.rows.t)))
    return fits
