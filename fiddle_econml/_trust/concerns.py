"""Warnings that follow from the fitted nuisance models."""

from __future__ import annotations

from fiddle_econml._aipw.inference import contrast
from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Means
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._joint.networks import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint.thin import Thin
from fiddle_econml._nuisances.recipe import ROLES, Nuisances
from fiddle_econml._trust.factor_error import factor_bias

_BIAS_IN_ERRORS = 0.5  # at this bias, a 95% interval covers 92%
_THIN_IN_ERRORS = 1.0  # and at this, 83%; the measure is rough, and sees only what the background does


def thin_concerns(thin: Thin | None, in_sample: bool) -> list[str]:
    if thin is None or thin.left <= _THIN_IN_ERRORS:
        return []
    if thin.corrected:
        cause = (
            "Confounding is spread over many covariates. Correcting for it moved the estimate by "
            f"{thin.correction:.1f} standard errors, and a"
        )
    else:
        cause = "Confounding may be spread over many covariates, each too weak to tell from noise. A"
    remedy = "Check it with datasets.simulate_on, and" if in_sample else "Only cv=1 corrects for this. Also"
    return [
        f"{cause} bias of about {thin.left:.1f} standard errors may be left, which the interval does not "
        f"show. {remedy} see sensitivity_interval."
    ]


def model_concerns(nuisances: Nuisances) -> list[str]:
    notes = []
    models = [network.model for role in ROLES for network in nuisances.networks(role)]
    if not all(model.complete for model in models):
        notes.append("More covariates matter than these rows can support, so the estimate may be biased.")
    return notes


def factor_concerns(
    nuisances: Nuisances, inputs: Inputs, kept: PerRow, means: Means, clip: float, seed: int
) -> list[str]:
    outcome, propensity, schema = nuisances.outcome, nuisances.propensity, inputs.schema
    if not isinstance(outcome, OutcomeNetworks) or not isinstance(propensity, PropensityNetwork):
        return []
    biases = factor_bias(outcome, propensity, inputs.covariates, kept, clip, seed)
    notes = []
    for comparison, bias in zip(schema.comparisons(), () if biases is None else biases, strict=False):
        stderr = contrast(means, comparison, schema, "ate", "difference", 0.05).stderr
        if abs(bias) > _BIAS_IN_ERRORS * stderr > 0:
            effect = (
                "effect of a unit"
                if schema.is_dose
                else "ATE of {1!r} against {0!r}".format(*comparison.labels)
            )
            notes.append(
                "The covariates measure their latent factors with error. If those factors confound, the "
                f"{effect} is too {'high' if bias > 0 else 'low'} by roughly "
                f"{abs(bias):.2g}, or {abs(bias) / stderr:.1f} standard errors, which the interval leaves "
                "out. More covariates that reflect the factors would lower this; more rows would not."
            )
    return notes
