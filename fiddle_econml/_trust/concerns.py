"""Warnings that follow from the fitted nuisance models."""

from __future__ import annotations

import numpy as np

from fiddle_econml._aipw.inference import contrast
from fiddle_econml._aipw.scores import Means
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._nuisances.networks import OutcomeNetworks, PropensityNetwork
from fiddle_econml._nuisances.recipe import ROLES, Nuisances
from fiddle_econml._trust.factor_error import factor_bias
from fiddle_econml._trust.overlap import Overlap

_MANY_WEAK = 25
_BIAS_IN_ERRORS = 0.5  # at this bias, a 95% interval covers 92%


def model_concerns(
    nuisances: Nuisances, overlap: Overlap, losses: dict[str, tuple[str, float, float]], inputs: Inputs
) -> list[str]:
    notes = []
    models = [network.model for role in ROLES for network in nuisances.networks(role)]
    p, n = inputs.covariates.shape[1], 2 * int(overlap.sizes.min())
    # A column just under the selection threshold in both models biases by 2 log(p) / sqrt(n) errors.
    if models and p > n / 10 and 2 * np.log(p) > 0.75 * np.sqrt(n):
        notes.append(
            f"With {n // 2} rows in the smallest arm and {p} covariates, only strong confounders can be "
            "told from noise. Weaker ones may bias the estimate by more than the interval shows."
        )
    weak = max((model.n_weak for model in models), default=0)
    if weak >= _MANY_WEAK and p > min(n / 10, 200):
        notes.append(
            f"Many covariates each matter a little. {weak} of them were adjusted for linearly, but "
            "weaker ones may leave some bias that the interval does not show."
        )
    if not all(model.complete for model in models):
        notes.append("More covariates matter than these rows can support, so the estimate may be biased.")
    if "outcome" in losses and losses["outcome"][1] < 1e-3 * losses["outcome"][2]:
        notes.append(
            "The covariates determine the outcome almost exactly. Check that none of them was "
            "measured after the treatment, or derived from the outcome."
        )
    return notes


def factor_concerns(nuisances: Nuisances, inputs: Inputs, means: Means, clip: float, seed: int) -> list[str]:
    outcome, propensity, arms = nuisances.outcome, nuisances.propensity, inputs.schema.arms
    if not isinstance(outcome, OutcomeNetworks) or not isinstance(propensity, PropensityNetwork):
        return []
    by_arm = factor_bias(outcome, propensity, inputs.covariates, inputs.rows.weight, clip, seed)
    if by_arm is None:
        return []
    notes = []
    for k in range(1, len(arms)):
        bias, stderr = by_arm[k] - by_arm[0], contrast(means, (0, k), arms, "ate", "difference", 0.05).stderr
        if abs(bias) > _BIAS_IN_ERRORS * stderr > 0:
            notes.append(
                "The covariates measure their latent factors with error. If those factors confound, the ATE "
                f"of {arms[k]!r} against {arms[0]!r} is too {'high' if bias > 0 else 'low'} by roughly "
                f"{abs(bias):.2g}, or {abs(bias) / stderr:.1f} standard errors, which the interval leaves "
                "out. More covariates that reflect the factors would lower this; more rows would not."
            )
    return notes
