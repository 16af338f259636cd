"""The steps of one fit, from validated inputs to its result."""

from __future__ import annotations

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions, index_digest
from fiddle_econml._aipw.scores import Key
from fiddle_econml._aipw.variance import count_clusters
from fiddle_econml._assumptions.concerns import bias_concerns, factor_concerns, model_concerns
from fiddle_econml._assumptions.leaks import leak_concerns
from fiddle_econml._assumptions.overlap import (
    Overlap,
    few_groups,
    stated_probabilities,
)
from fiddle_econml._assumptions.populations import Population, survey
from fiddle_econml._cate.fitting import check_modifiers, fit_effects
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._designs.choice import outcome_of, treatment_of
from fiddle_econml._designs.treatment import Treatment
from fiddle_econml._estimator.modelling import Modelled, fit_models, kaplan_meier
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._nuisances.crossfit import Fitted, loss_weights, row_losses
from fiddle_econml._nuisances.description import model_facts
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import as_seed
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import total, weighted_mean


@plain_torch()
def estimate(
    parameters: Parameters,
    studies: list[Inputs],
    second_correction: bool = True,
    with_final_model: bool = True,
) -> list[Result]:
    """Fit the nuisances, and then form and summarise each outcome's scores."""
    seed = as_seed(parameters.random_state)
    check_modifiers(parameters, studies[0].schema)
    results: list[Result] = []
    for modelled in fit_models(parameters, studies, seed, second_correction):
        alike = [result for result in results if _have_same_weights(result.predictions, modelled.predictions)]
        populations = alike[0].populations if alike else None
        results.append(_summarise(parameters, modelled, populations, seed, with_final_model))
    return results


def _have_same_weights(first: NuisancePredictions, second: NuisancePredictions) -> bool:
    has_all_outcomes = first.response is None and second.response is None
    return has_all_outcomes and not total(not np.array_equal(first.propensity, second.propensity))


def _summarise(
    parameters: Parameters,
    modelled: Modelled,
    alike: dict[Key, Population] | None,
    seed: int,
    with_final_model: bool,
) -> Result:
    inputs, fitted, predictions, follow_up = modelled
    schema = inputs.schema
    treatment = treatment_of(schema)
    stage("checking overlap and balance")
    bias = fitted.bias
    clip = fitted.clip
    rows = predictions.rows
    predictions.index_digest = None if inputs.index is None else index_digest(inputs.index)
    plain = predictions.unadjusted()

    populations = survey(predictions, inputs.covariates, schema, clip, alike)
    everyone = populations["ate"]
    assert everyone.means is not None
    assert everyone.balance is not None
    assert everyone.events is not None
    effects = featurizer = None
    if with_final_model and schema.modifiers is not None:
        equations = predictions.equations()
        effects, featurizer = fit_effects(parameters, inputs, predictions, equations, fitted.models, seed)
    losses = _losses(fitted, plain, treatment)
    notes = (
        inputs.notes + leak_concerns(inputs, predictions, plain, fitted.models, losses, seed) + fitted.notes
    )
    if inputs.propensity is not None:
        notes += stated_probabilities(rows, inputs.propensity, treatment.labels)
    p_observed = treatment.probability_observed(rows, fitted.predictions.observed, predictions.raw)
    notes += outcome_of(schema).concerns(rows, everyone.events, p_observed, treatment)
    notes += treatment.concerns(predictions)
    notes += everyone.warnings
    notes += few_groups(rows, len(schema.arms))
    notes += model_concerns(fitted.models)
    notes += bias_concerns(bias)
    notes += factor_concerns(fitted.models, inputs, predictions, everyone.means, clip, seed)
    return Result(
        schema=schema,
        models=fitted.models,
        everyone=everyone.means,
        by_arm=[p.means for key, p in populations.items() if isinstance(key, int) and p.means],
        effects=effects,
        overlap=Overlap.measure(predictions, everyone, clip),
        balance=np.stack([everyone.balance.before, everyone.balance.after]),
        losses=losses,
        design=_design_facts(parameters, inputs, fitted),
        warnings=notes,
        row_predictions=predictions,
        bias=bias,
        populations=populations,
        plain=(plain if follow_up is None else kaplan_meier(follow_up, predictions, schema)).scores().means(),
        featurizer=featurizer,
        follow_up=follow_up,
    )


def _losses(
    fitted: Fitted, plain: NuisancePredictions, treatment: Treatment
) -> dict[str, tuple[str, float, float]]:
    """Set each held-out loss beside that of a model without covariates."""
    rows = plain.rows
    losses = {}
    for role, loss in fitted.held_out_loss.items():
        by_row = row_losses(
            role,
            plain.outcomes if role == "outcome" else plain.propensity,
            rows,
            treatment,
            fitted.likelihood,
        )
        metric = (fitted.likelihood if role == "outcome" else treatment).metric
        losses[role] = metric, loss, float(weighted_mean(by_row, loss_weights(role, rows)))
    return losses


def _design_facts(parameters: Parameters, inputs: Inputs, fitted: Fitted) -> list[tuple[str, str]]:
    repeats = parameters.mc_iters or 1
    folds = len(fitted.models) // repeats
    cross_fitting = "none" if folds == 1 else f"{folds} folds"
    if repeats > 1:
        cross_fitting += f", {repeats} repeats"
    facts = [("Cross-fitting", cross_fitting)]
    if n_pretraining := int(total(np.count_nonzero(~fitted.predictions.usable))):
        facts.append(("Pretraining", f"{n_pretraining} rows, left out of the estimate"))
    if (clusters := inputs.rows.clusters) is not None:
        facts.append(("Groups", f"{count_clusters(inputs.rows.weight, clusters)}, cluster-robust"))
    if inputs.weighted:
        facts.append(("Weights", "sample weights"))
    if inputs.propensity is not None:
        facts.append(("Propensity", "known"))
    return facts + model_facts(fitted, inputs.schema)
