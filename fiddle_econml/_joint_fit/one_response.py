"""The model of one response, by steps 2 to 5 of docs/method.md.

This is all of FAST-NN where there is no treatment to correct with: in a plain regression or classification,
and for a propensity beside another kind of outcome model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._fastnn.dense import fit_dense
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._fastnn.small_network import fit_network
from fiddle_econml._fastnn.working_set import screen_for_shapes, select_terms
from fiddle_econml._joint_fit.assembly import outcome_predictor
from fiddle_econml._joint_fit.diffuse import detect_diffuse_effects
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.variance_components import fit_outcome_effects
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array


@dataclass
class ResponseFit:
    predictor: Predictor
    fitted: Array  # (rows, arms, outputs), in the response's own units
    held_out: Array | None  # as in `NetworkFit`; None from the dense solver


@one_pool()
def fit_response(problem: Problem) -> ResponseFit:
    """Fit the problem's outcome. With more than two classes, each has variance components of its own."""
    design = problem.design
    target = problem.outcome
    settings = problem.outcome_settings
    if settings.solver == "dense":
        predictor = Predictor(design.projection, fit_dense(design, target, settings), *problem.outcome_units)
        return ResponseFit(predictor, predictor.in_original_units(predictor.model.predict(design)), None)

    # 2. Select the terms.
    selected = screen_for_shapes(select_terms(design, target, settings))

    # 3. Test whether the residuals still follow the covariates.
    features = detect_diffuse_effects(problem, selected)

    # 4. Fit the random effects, if they do.
    by_task = [fit_outcome_effects(features, task) for task in selected.by_task()]
    working_set = replace(
        selected,
        target=replace(target, offset=np.column_stack([task.random_part for task in by_task])),
        selections=[task.working_set.selections[0] for task in by_task],
    )

    # 5. Train the small network.
    fit = fit_network(working_set, float(np.mean([task.leverage for task in by_task])))

    coefficients = np.column_stack([task.coefficients for task in by_task])
    random_effects = features.fitted(coefficients[:, None])
    predictor = outcome_predictor(problem, fit.model, by_task, random_effects, problem.outcome_units)
    fitted = predictor.in_original_units(fit.fitted)
    return ResponseFit(problem.designs.limited(predictor, fitted, settings), fitted, fit.held_out)
