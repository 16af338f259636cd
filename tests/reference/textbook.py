"""Steps 4, 6 and 8 of docs/method.md in plain NumPy, with dense matrices and the textbooks' formulas.

Nothing here imports the package. All variances are in units of the noise.
"""

import numpy as np
from scipy.optimize import minimize


def blup(columns, weight, variances, y):
    """The best linear unbiased predictor of coefficients with prior `variances`: D C'(C D C' + W^-1)^-1 y."""
    covariance = columns * variances @ columns.T + np.diag(1 / weight)
    return variances * (columns.T @ np.linalg.solve(covariance, y))


def hat_matrix(columns, weight, variances):
    """The (coefficients, rows) map from y to that predictor."""
    covariance = columns * variances @ columns.T + np.diag(1 / weight)
    return np.linalg.solve(covariance, columns * variances).T


def penalised_logistic(columns, weight, variances, y):
    """Maximise the log likelihood less b'D^-1 b / 2, by iteratively reweighted least squares."""
    coefficients = np.zeros(len(variances))
    for _ in range(20):
        logit = columns @ coefficients
        p = 1 / (1 + np.exp(-logit))
        coefficients = blup(columns, weight * p * (1 - p), variances, logit + (y - p) / (p * (1 - p)))
    return coefficients


def restricted_fit(variances, kernels, fixed, weight, y):
    """Generalised least squares at given variance components (Searle, Casella and McCulloch 1992)."""
    inverse = np.linalg.inv(np.diag(1 / weight) + np.tensordot(variances, kernels, 1))
    covariance = np.linalg.inv(fixed.T @ inverse @ fixed)
    P = inverse - inverse @ fixed @ covariance @ fixed.T @ inverse
    dof = len(y) - fixed.shape[1]
    noise = y @ P @ y / dof
    moved = kernels @ P @ y
    with_y = moved @ P @ y
    information = (moved @ P @ moved.T - np.outer(with_y, with_y) / (y @ P @ y)) / (2 * noise)
    return {
        "deviance": dof * np.log(noise) - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(covariance)[1],
        "variances": variances,
        "errors": np.diag(information) ** -0.5,
        "noise": noise,
        "coefficients": covariance @ fixed.T @ inverse @ y,
        "covariance": noise * covariance,
        "effective_dof": np.trace(np.tensordot(variances, kernels, 1) @ P),
    }


def reml(kernels, fixed, weight, y):
    """Step 4: the same at the variance components that maximise the restricted likelihood."""

    def deviance(logs):
        return restricted_fit(np.exp(logs), kernels, fixed, weight, y)["deviance"]

    best = minimize(deviance, np.full(len(kernels), -1.0), method="Nelder-Mead")
    return restricted_fit(np.exp(best.x), kernels, fixed, weight, y)


def correction_columns(Z, components, variances, errors, slab, treatment_scores, arm_fractions):
    """Step 6's covariates Z D Z'v, as (rows, arms, corrections). `treatment_scores` is sqrt(ratio) Z'v."""
    D = variances @ components + slab
    in_all_arms = np.ones(len(arm_fractions))
    parts = [(D, in_all_arms), (0.3 * slab, in_all_arms)]
    for component, variance, error in zip(components, variances, errors, strict=True):
        parts.append((np.sqrt((0.15 * variance) ** 2 + (0.5 * error) ** 2) * component, in_all_arms))
    for is_arm in np.eye(len(arm_fractions)):
        parts.append((0.15 * D, is_arm - arm_fractions))
    return np.stack(
        [np.outer(Z @ (diagonal * treatment_scores), by_arm) for diagonal, by_arm in parts], axis=2
    )


def variance_of_ate(by_arm, variances, noise, fit_weight, t, propensity, weight, units, y, outcomes, signs):
    """Step 8 for two arms.

    `by_arm` is the outcome model's (rows, arms, columns), and `signs` is (draws, rows).
    """
    n = len(y)
    rows = np.arange(n)
    columns = by_arm[rows, t]
    members = np.eye(units.max() + 1)[units].T  # (units, rows)
    averaging = weight / weight.sum()
    balancing = averaging * (t / propensity[:, 1] - (1 - t) / propensity[:, 0])
    residuals = y - outcomes[rows, t]
    effects = outcomes[:, 1] - outcomes[:, 0]
    ate = averaging @ effects + balancing @ residuals

    # The estimate is sum(w y), and it leaves `left_out` of each true coefficient in its error.
    to_coefficients = hat_matrix(columns, fit_weight, variances)
    gradient = averaging @ (by_arm[:, 1] - by_arm[:, 0]) - balancing @ columns
    w = balancing + gradient @ to_coefficients
    left_out = gradient - gradient @ to_coefficients @ columns
    shrinkage_variance = noise * variances @ left_out**2

    refitted = np.mean(
        [s * (s * residuals - columns @ to_coefficients @ (s * residuals)) for s in signs], axis=0
    )
    by_unit = members @ (w * residuals)
    one_minus_leverage = by_unit @ (members @ (w * refitted)) / (by_unit @ by_unit)

    deviations = averaging * (effects - ate)
    of_scores = np.sum((members @ (deviations + balancing * residuals)) ** 2)
    sampling = np.sum((members @ (deviations + w * residuals / np.sqrt(one_minus_leverage))) ** 2)

    # Satterthwaite's degrees of freedom, if the residuals of a unit are equally correlated.
    are_paired = members.T @ members - np.eye(n)
    variance = np.mean(residuals**2)
    covariance = np.clip(residuals @ are_paired @ residuals / max(are_paired.sum(), 1), 0, variance)
    working = variance * np.eye(n) + covariance * are_paired
    parts = np.einsum("gi,gi->g", (members * w) @ working, members * w)
    return {
        "variance": max(sampling + shrinkage_variance, of_scores),
        "of_scores": of_scores,
        "shrinkage_variance": shrinkage_variance,
        "dof": min(
            max(parts.sum(), sampling + shrinkage_variance) ** 2 / (parts @ parts) * one_minus_leverage,
            len(members),
        ),
    }
