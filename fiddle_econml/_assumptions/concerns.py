"""Warnings that follow from the fitted nuisance models."""

from __future__ import annotations

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.inference import contrast
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Means
from fiddle_econml._assumptions.factor_error import factor_bias
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._nuisances.recipe import ROLES, Nuisances

_BIAS_IN_ERRORS = 0.5  # at this bias, a 95% interval covers 92%
_WORRYING_BIAS = 1.0  # and at this, 83%; the measure is rough


def bias_concerns(bias: BiasAssessment | None) -> list[str]:
    if bias is None:
        return []
    if bias.left <= _WORRYING_BIAS:
        if bias.leftover_z <= tuned.LEFTOVER_Z:
            return []
        return [
            "Some confounding may be left: on held-out rows, what the treatment's model misses can still be "
            f"predicted, and the outcome's residuals follow it too (z = {bias.leftover_z:.1f}). The interval "
            "does not allow for that bias. Check it with datasets.simulate_on(X, outcome=y)."
        ]
    cause = "Confounding may be spread over many covariates, each too weak to tell from noise"
    if bias.corrected:
        cause = (
            "Confounding here is hard to learn, "
            f"and correcting for it moved the estimate by {bias.correction:.1f} standard errors"
        )
    allowance = (
        "The interval allows for that, though only roughly"
        if bias.allowed >= bias.left
        else "The interval does not allow for all of it"
    )
    remedy = "Check it on your covariates with datasets.simulate_on"
    return [f"{cause}. A bias of about {bias.left:.1f} standard errors may be left. {allowance}. {remedy}."]


def model_concerns(folds: list[Nuisances]) -> list[str]:
    notes = []
    models = [network.model for nuisances in folds for role in ROLES for network in nuisances.networks(role)]
    if not all(model.complete for model in models):
        notes.append("More covariates matter than these rows can support, so the estimate may be biased.")
    return notes


def factor_concerns(
    folds: list[Nuisances],
    inputs: Inputs,
    predictions: NuisancePredictions,
    means: Means,
    clip: float,
    seed: int,
) -> list[str]:
    """The bias is the mean over those folds and repeats whose factors are clear."""
    treatment = treatment_of(inputs.schema)
    by_fold = [
        factor_bias(models.outcome, models.propensity, inputs.covariates, predictions, clip, seed)
        for models in folds
        if isinstance(models.outcome, OutcomeNetworks) and isinstance(models.propensity, PropensityNetwork)
    ]
    found = [each for each in by_fold if each is not None]
    if not found:
        return []
    biases = np.mean(found, axis=0)
    notes = []
    for comparison in treatment.comparisons():
        bias = biases @ comparison.weights(len(biases))
        stderr = contrast(means, comparison, False, "ate", "difference", 0.05).stderr
        if abs(bias) > _BIAS_IN_ERRORS * stderr > 0:
            effect = f"effect of {treatment.phrase(comparison)}"
            notes.append(
                "The covariates measure their latent factors with error. If those factors confound, the "
                f"{effect} is too {'high' if bias > 0 else 'low'} by roughly "
                f"{abs(bias):.2g}, or {abs(bias) / stderr:.1f} standard errors, which the interval leaves "
                "out. More covariates that reflect the factors would lower this; more rows would not."
            )
    return notes
