"""Steps 6 and 8 against the textbook's formulas, within real fits by both solvers, with weights and clusters.

The fit's earlier steps give the terms, the variances and the small network. The reference takes those as
given.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from fiddle_econml import FIDDLE
from fiddle_econml._fastnn.random_effects import features, henderson
from fiddle_econml._joint_fit import algorithm, correction, smoother, variance_adjustment
from tests.reference import textbook
from tests.support import recording

N = 500


@pytest.fixture(
    scope="module",
    params=[
        (solver, design) for solver in ("Gram", "iteration") for design in ("plain", "weights", "clusters")
    ],
    ids=" with ".join,
)
def fit(request):
    solver, design = request.param
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 150))
    confounder = X @ rng.normal(size=150) / np.sqrt(150) + X[:, 0] / 2
    T = rng.binomial(1, expit(confounder))
    units = rng.permutation(N) % 60 if design == "clusters" else np.arange(N)
    Y = confounder + T * (1 + X[:, 1]) + rng.normal(size=N) + rng.normal(size=N)[units] / 2
    weight = np.ones(N) if design == "plain" else rng.uniform(0.3, 2, N)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(features, "_GRAM_CELLS_PER_ROW", 1e9 if solver == "Gram" else 0)
        patch.setattr(henderson, "_MOST_ITERATIONS", 500)
        patch.setattr(correction, "_TOLERANCE", 1e-6)
        patch.setattr(correction, "_ROUGH_TOLERANCE", 1e-6)
        patch.setattr(smoother, "_TOLERANCE", 1e-6)
        step_6 = recording(patch, algorithm, "correct")
        step_8 = recording(patch, algorithm, "adjust_variances")
        signs = recording(patch, variance_adjustment, "random_signs")
        estimator = FIDDLE().fit(
            Y, T, W=X, sample_weight=weight, groups=units if design == "clusters" else None
        )

    problem, linear_part, outcome, [assignment] = step_6.arguments
    assert outcome.features.are_few == (solver == "Gram")
    Z = outcome.features.matvec(np.eye(len(outcome.variances))).astype(float)
    terms = linear_part.glm.terms
    acts_in_arm = np.array([[term.arm in (-1, arm) for term in terms] for arm in (0, 1)])
    fixed = problem.design.evaluate(terms, in_received_arm=False).T[:, None] * acts_in_arm
    fit_weight = linear_part.target.weight
    corrections = textbook.correction_columns(
        Z,
        outcome.features.components,
        outcome.component_variances,
        outcome.component_errors,
        outcome.slab,
        *assignment.feature_scores,
        arm_fractions=np.bincount(T, fit_weight) / fit_weight.sum(),
    )
    by_arm = np.concatenate([fixed, corrections, np.stack([Z, Z], axis=1)], axis=2)
    is_correction = np.repeat([False, True, False], [len(terms), corrections.shape[2], Z.shape[1]])
    variances = np.concatenate(
        [linear_part.prior_variances / outcome.noise, np.ones(corrections.shape[2]), outcome.variances]
    )

    def outcomes(variances):
        center, scale = problem.outcome_units
        network = linear_part.network
        left = (Y - center) / scale - network[np.arange(N), T]
        return center + scale * (
            by_arm @ textbook.blup(by_arm[np.arange(N), T], fit_weight, variances, left) + network
        )

    noise = outcome.noise * problem.outcome_units.scale**2
    return SimpleNamespace(
        estimator=estimator,
        X=X,
        Y=Y,
        T=T,
        weight=weight,
        n_units=units.max() + 1,
        adjustment=step_8.result["ate"],
        corrected=outcomes(variances),
        uncorrected=outcomes(np.where(is_correction, 0, variances)),
        expected=textbook.variance_of_ate(
            by_arm,
            variances,
            noise,
            fit_weight,
            T,
            estimator.propensity_,
            weight,
            units,
            Y,
            outcomes(variances),
            signs.result,
        ),
    )


def test_the_corrected_outcome_model(fit):
    assert np.abs(fit.corrected - fit.uncorrected).max() > 0.1
    np.testing.assert_allclose(fit.estimator.outcomes_, fit.corrected, atol=1e-3)
    np.testing.assert_allclose(fit.estimator.predict_nuisances(W=fit.X)[0], fit.corrected, atol=1e-3)


def test_how_far_the_correction_moved_the_estimate(fit):
    def aipw(outcomes):
        received = np.arange(N), fit.T
        balancing = (2 * fit.T - 1) / fit.estimator.propensity_[received]
        return np.average(
            outcomes[:, 1] - outcomes[:, 0] + balancing * (fit.Y - outcomes[received]), weights=fit.weight
        )

    assert fit.estimator.ate() == pytest.approx(aipw(fit.corrected), abs=1e-4)
    assert fit.adjustment.correction[0] == pytest.approx(
        aipw(fit.corrected) - aipw(fit.uncorrected), abs=1e-4
    )


def test_the_variance_and_its_degrees_of_freedom(fit):
    expected = fit.expected
    assert expected["variance"] > 1.02 * expected["of_scores"]
    assert expected["shrinkage_variance"] > 0.005 * expected["variance"]
    assert fit.adjustment.stderr[0] ** 2 == pytest.approx(expected["variance"], rel=1e-3)
    assert fit.adjustment.dof_fractions[0] == pytest.approx(expected["dof"] / fit.n_units, rel=1e-3)


def test_the_interval_that_users_get(fit):
    """It has the small-sample factor G / (G - 1), the allowance for bias, and Student's tails."""
    stderr = fit.adjustment.stderr[0]
    c = abs(fit.adjustment.correction[0]) / stderr
    u = fit.adjustment.correction_error[0] / stderr
    left = min(0.35 * c, np.sqrt(u * c))
    variance = fit.expected["variance"] * (1 + left**2) * fit.n_units / (fit.n_units - 1)
    dof = fit.expected["dof"] * (fit.n_units - 1) / fit.n_units
    critical = stats.t.isf(0.025, dof) if dof < 100 else stats.norm.isf(0.025)
    effect = fit.estimator.average_effect()
    assert effect.stderr**2 == pytest.approx(variance, rel=1e-3)
    assert effect.conf_int[1] - effect.value == pytest.approx(critical * np.sqrt(variance), rel=1e-3)
