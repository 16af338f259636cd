"""The steps of one fit, from validated inputs to its result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.scores import (
    arm_scores,
    count_clusters,
    default_clip,
    spent_share,
)
from fiddle_econml._base.checks import as_seed
from fiddle_econml._base.shards import total, weighted_mean
from fiddle_econml._data.inputs import Inputs, Rows
from fiddle_econml._estimator.heterogeneity import fit_effects
from fiddle_econml._estimator.result import PerRow, Result, count_events, index_digest
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._nuisances.crossfit import Fitted, fit_nuisances, row_losses
from fiddle_econml._trust.concerns import factor_concerns, model_concerns, thin_concerns
from fiddle_econml._trust.leaks import leak_concerns
from fiddle_econml._trust.overlap import (
    Overlap,
    clip_propensity,
    few_events,
    standardised_differences,
    stated_chances,
)


@plain_torch()
def estimate(parameters: dict[str, Any], inputs: Inputs) -> Result:
    """Fit the nuisances, form the scores, and summarise them."""
    seed, schema = as_seed(parameters["random_state"]), inputs.schema
    fitted = fit_nuisances(parameters, inputs, seed)
    predictions = fitted.predictions
    rows = replace(inputs.rows, weight=inputs.rows.weight * predictions.unspent)
    rows.spent = spent_share(fitted.cluster_parameters, rows)
    thin = fitted.thin
    rows.inflation = thin.inflation if thin else 1.0
    clip = _clip(parameters["min_propensity"], rows, inputs)
    propensity = clip_propensity(predictions.propensity, clip)
    if total(np.count_nonzero(propensity == 0)):
        raise ValueError("model_propensity predicted a probability of zero. Set min_propensity above 0.")

    digest = None if inputs.index is None else index_digest(inputs.index)
    per_row = PerRow(rows, predictions.outcomes, propensity, digest)
    effects = None
    if inputs.modifiers is not None:
        scores, _ = arm_scores(rows.y, rows.t, predictions.outcomes, propensity)
        effects = fit_effects(inputs.modifiers, scores, rows, seed)
    overlap, losses = Overlap.measure(rows, predictions.propensity, clip), _losses(fitted, rows)
    notes = inputs.notes + leak_concerns(inputs, predictions, fitted.models[0], seed) + fitted.notes
    notes += [] if inputs.propensity is None else stated_chances(rows, inputs.propensity, schema.arms)
    notes += few_events(rows, schema.arms) if schema.event is not None else []
    notes += overlap.concerns(rows, schema.arms) + model_concerns(fitted.models[0])
    notes += thin_concerns(thin, fitted.in_sample)
    everyone = per_row.means()
    notes += factor_concerns(fitted.models[0], inputs, everyone, clip, seed)
    return Result(
        schema=schema,
        models=fitted.models,
        everyone=everyone,
        by_arm=[per_row.means(among=arm) for arm in range(len(schema.arms))],
        effects=effects,
        overlap=overlap,
        balance=standardised_differences(inputs.covariates, rows, propensity)[..., : len(schema.features)],
        losses=losses,
        design=_design_facts(parameters, inputs, fitted),
        warnings=notes,
        kept=per_row,
        thin=thin,
        events=count_events(rows, len(schema.arms)),
    )


def _clip(request: Any, rows: Rows, inputs: Inputs) -> float:
    n_arms = len(inputs.schema.arms)
    if not isinstance(request, str):
        clip = float(request)
    elif inputs.propensity is not None:
        clip = 0.0
    elif request == "paper":
        clip = float(1 / np.log(total(np.count_nonzero(rows.weight))))
    else:
        clip = default_clip(rows.t, rows.weight, n_arms)
    if clip >= 1 / n_arms:
        raise ValueError(f"min_propensity is {clip:.3g}, but must be below 1/{n_arms} with {n_arms} arms.")
    return clip


def _losses(fitted: Fitted, rows: Rows) -> dict[str, tuple[str, float, float]]:
    """Set each held-out loss beside that of a model without covariates."""
    member = np.eye(fitted.predictions.outcomes.shape[1])[rows.t]
    shares = weighted_mean(member, rows.weight)
    constants = {
        "outcome": weighted_mean(member * rows.y[:, None], rows.weight) / shares,
        "propensity": shares,
    }
    losses = {}
    for role, loss in fitted.held_out_loss.items():
        by_row = row_losses(
            role, np.broadcast_to(constants[role], member.shape), rows, fitted.discrete_outcome
        )
        metric = "log loss" if role == "propensity" or fitted.discrete_outcome else "squared error"
        losses[role] = metric, loss, float(weighted_mean(by_row, rows.weight))
    return losses


def _design_facts(parameters: dict[str, Any], inputs: Inputs, fitted: Fitted) -> list[tuple[str, str]]:
    repeats, facts = parameters["mc_iters"] or 1, []
    folds = len(fitted.models) // repeats
    facts.append(
        (
            "Cross-fitting",
            ("none" if folds == 1 else f"{folds} folds") + f", {repeats} repeats" * (repeats > 1),
        )
    )
    if spent := int(total(np.count_nonzero(~fitted.predictions.unspent))):
        facts.append(("Pretraining", f"{spent} rows, left out of the estimate"))
    if (clusters := inputs.rows.clusters) is not None:
        facts.append(("Groups", f"{count_clusters(inputs.rows.weight, clusters)}, cluster-robust"))
    if inputs.weighted:
        facts.append(("Weights", "sample weights"))
    if inputs.propensity is not None:
        facts.append(("Propensity", "known"))
    return facts
