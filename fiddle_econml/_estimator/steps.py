"""The steps of one fit, from validated inputs to its result."""

from __future__ import annotations

from typing import Any

import numpy as np

from fiddle_econml._aipw.per_row import PerRow, index_digest
from fiddle_econml._aipw.variance import count_clusters
from fiddle_econml._base.checks import as_seed
from fiddle_econml._base.progress import stage
from fiddle_econml._base.shards import total, weighted_mean
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._effects.fitting import fit_effects
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._nuisances.crossfit import Fitted, fit_nuisances, loss_weights, row_losses
from fiddle_econml._result.result import Result
from fiddle_econml._trust.concerns import factor_concerns, model_concerns, thin_concerns
from fiddle_econml._trust.curvature import curvature_concerns
from fiddle_econml._trust.leaks import leak_concerns
from fiddle_econml._trust.overlap import Overlap, few_events, few_groups, rarely_observed, stated_chances
from fiddle_econml._trust.populations import survey


@plain_torch()
def estimate(parameters: dict[str, Any], inputs: Inputs, linear: bool = True) -> Result:
    """Fit the nuisances, form the scores and summarise them. With `linear`, a curved response warns."""
    seed, schema = as_seed(parameters["random_state"]), inputs.schema
    if schema.modifiers is None and (
        parameters["featurizer"] is not None or parameters["model_final"] != "auto"
    ):
        raise ValueError(
            "model_final and featurizer model how the effect varies with X. Pass X, or leave them out."
        )
    fitted = fit_nuisances(parameters, inputs, seed)
    stage("checking overlap and balance")
    kept, thin, first, clip = fitted.scored(inputs.rows), fitted.thin, fitted.models[0], fitted.clip
    rows, kept.index_digest = kept.rows, None if inputs.index is None else index_digest(inputs.index)
    plain = kept.unadjusted()
    if not schema.is_dose and total(np.count_nonzero(kept.propensity == 0)):
        raise ValueError("model_propensity predicted a probability of zero. Set min_propensity above 0.")

    populations = survey(kept, inputs.covariates, schema, clip)
    everyone = populations["ate"]
    assert everyone.means is not None
    assert everyone.balance is not None
    effects, featurizer = fit_effects(parameters, inputs, kept, fitted.models, seed)
    notes = inputs.notes + leak_concerns(inputs, kept, plain, first, seed) + fitted.notes
    notes += [] if inputs.propensity is None else stated_chances(rows, inputs.propensity, schema.labels)
    notes += few_events(everyone, schema.labels) if schema.event is not None else []
    notes += [] if rows.observed is None else rarely_observed(rows, fitted.predictions.observed)
    notes += curvature_concerns(kept) if schema.is_dose and not schema.doses and linear else []
    notes += everyone.warnings + few_groups(rows, len(schema.arms)) + model_concerns(first)
    notes += thin_concerns(thin, fitted.in_sample) + factor_concerns(
        first, inputs, kept, everyone.means, clip, seed
    )
    return Result(
        schema=schema,
        models=fitted.models,
        everyone=everyone.means,
        by_arm=[p.means for key, p in populations.items() if isinstance(key, int) and p.means],
        effects=effects,
        overlap=Overlap.measure(kept, everyone, clip),
        balance=np.stack([everyone.balance.before, everyone.balance.after]),
        losses=_losses(fitted, plain),
        design=_design_facts(parameters, inputs, fitted),
        warnings=notes,
        kept=kept,
        thin=thin,
        populations=populations,
        plain=plain.scores().means(),
        featurizer=featurizer,
    )


def _losses(fitted: Fitted, plain: PerRow) -> dict[str, tuple[str, float, float]]:
    """Set each held-out loss beside that of a model without covariates."""
    rows, losses = plain.rows, {}
    for role, loss in fitted.held_out_loss.items():
        by_row = row_losses(
            role, plain.outcomes if role == "outcome" else plain.propensity, rows, fitted.discrete_outcome
        )
        has_classes = fitted.discrete_outcome if role == "outcome" else rows.dose is None
        metric = "log loss" if has_classes else "squared error"
        losses[role] = metric, loss, float(weighted_mean(by_row, loss_weights(role, rows)))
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
