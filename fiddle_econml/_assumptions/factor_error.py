"""How much confounding is left because the covariates measure their factors with error.

Given the covariates, the factors are still uncertain. If both nuisances depend on them, the AIPW
mean of arm k is off by the average of Cov(mu_k, pi_k) / pi_k over that uncertainty, and a dose's slope
by Cov(mu, dose) over the variance that is left of the dose. The covariance is
found by moving rows both ways along the factors, with the selected columns held still. So a model
that depends only on a few measured columns does not move, and gives no bias.
"""

from __future__ import annotations

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._utils.matrix import as_dense
from fiddle_econml._utils.shards import Array

# Limits on time.
_SAMPLE_CELLS = 2**17
_MAX_ROWS = 2000
_MIN_ROWS = 16


def factor_bias(
    outcome: OutcomeNetworks,
    propensity: PropensityNetwork,
    X: Array,
    predictions: NuisancePredictions,
    clip: float,
    seed: int,
) -> Array | None:
    """Return the bias of each effect. None unless both models read the same, clearly distinct factors."""
    weight = predictions.rows.weight
    projection = propensity.predictors[0].projection
    if not projection.rank_is_clear or any(p.projection is not projection for p in outcome.predictors):
        return None
    rng = np.random.default_rng(seed)
    # A worker's rows may weigh nothing.
    used = np.flatnonzero(weight) if weight.any() else np.arange(len(weight))
    # With many columns the error is small, and matters only if rows are many too.
    size = min(max(_SAMPLE_CELLS // X.shape[1], len(used) // 100, _MIN_ROWS), _MAX_ROWS, len(used))
    rows = rng.choice(used, size, replace=False)
    sample = as_dense(X[rows])

    # Draw an error of the factors for each row, and find the step in the unselected columns that makes it.
    covariance = projection.error_covariance(as_dense(propensity.predictors[0].core_of(sample)))
    error = rng.multivariate_normal(np.zeros(projection.rank), covariance, size, check_valid="ignore")
    selected = [j for p in (*outcome.predictors, *propensity.predictors) for j in p.model.columns]
    directions = projection.loadings.copy()
    directions[:, selected] = 0
    reach = np.trace(directions @ projection.weights) / projection.rank  # how far the factors follow
    step = error @ directions / max(reach, 0.5)
    outcomes = np.array([outcome.predict(sample, move) for move in (step, -step)])
    treatments = np.array(
        [propensity.predict(sample, mu, move) for mu, move in zip(outcomes, (step, -step), strict=True)]
    )
    return predictions.bias_from_errors(outcomes, treatments, weight[rows], clip)
