"""Several arms, binary outcomes, weights, clusters, experiments and subgroups."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.model_selection import KFold

from fiddle_econml import FIDDLE, FiddleWarning, load
from fiddle_econml._data.rows import Rows
from fiddle_econml._nuisances.folds import stratified_splits
from tests.support import assert_within_four_errors, linear, pair, simulate


def test_several_arms_against_a_chosen_control():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(3000, 5))
    probabilities = softmax(0.6 * np.column_stack([W[:, 0], -W[:, 0], W[:, 1]]), axis=1)
    arm = (rng.random((3000, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    Y = 2 * W[:, 0] + W[:, 1] + np.array([1, -2, 0])[arm] + rng.normal(size=3000)
    estimator = FIDDLE(categories=["sleeve", "band", "bypass"])
    estimator.fit(Y, np.array(["bypass", "band", "sleeve"])[arm], W=W)
    np.testing.assert_allclose(estimator.const_marginal_ate(), [-2, 1], atol=0.15)
    assert estimator.average_effect("att", T0="band", T1="bypass").value == pytest.approx(3, abs=0.2)
    assert estimator.propensity_.shape == (3000, 3)
    assert "ATE: bypass vs sleeve" in str(estimator.summary())


@pytest.mark.parametrize("intercept", [-0.5, -4.2])
def test_binary_outcome_on_three_scales(intercept):
    study, rng = simulate(8000), np.random.default_rng(1)
    risks = expit(intercept + 0.8 * study.W.w0.to_numpy()[:, None] + [0, 1.0])
    died = np.where(rng.random(8000) < risks[np.arange(8000), study.T], "yes", "no")
    estimator = FIDDLE(discrete_outcome=True).fit(died, study.T, W=study.covariates)
    r0, r1 = risks.mean(axis=0)
    for scale, truth in {
        "difference": r1 - r0,
        "ratio": r1 / r0,
        "odds_ratio": r1 * (1 - r0) / r0 / (1 - r1),
    }.items():
        effect = estimator.average_effect(scale=scale)
        assert_within_four_errors(effect, truth)
        assert effect.pvalue < 0.01
    assert 0 < estimator.outcomes_.min() < estimator.outcomes_.max() < 1


def test_too_few_events_are_reported(study):
    with pytest.warns(FiddleWarning, match="Only 0 rows of arm 0 have the event"):
        linear().fit((study.Y > 5) & (study.T == 1), study.T, W=study.covariates)


def test_ratios_that_make_no_sense_are_refused(study):
    estimator = linear().fit(study.Y - 1, study.T, W=study.covariates)
    with pytest.raises(ValueError, match="needs a binary outcome"):
        estimator.average_effect(scale="odds_ratio")
    with pytest.raises(ValueError, match="needs arm means above 0"):
        estimator.average_effect(scale="ratio")


def test_weights_move_the_population(study):
    weight = np.where(study.X.age > 0, 5, 1)
    effect = FIDDLE().fit(study.Y, study.T, W=study.covariates, sample_weight=weight).average_effect()
    assert_within_four_errors(effect, 2 + np.average(study.X.age, weights=weight))
    assert effect.value > 2.2  # 2.53, give or take 0.08; without the weights, 2


def test_rows_of_weight_zero_do_not_count(study):
    weight = (study.Y.index >= 500).astype(float)
    spoilt = study.Y.where(weight > 0, 1e6)
    kept = linear().fit(study.Y[500:], study.T[500:], W=study.covariates[500:])
    assert pair(linear().fit(spoilt, study.T, W=study.covariates, sample_weight=weight)) == pytest.approx(
        pair(kept)
    )
    assert FIDDLE().fit(spoilt, study.T, W=study.covariates, sample_weight=weight).ate() == pytest.approx(
        kept.ate(), abs=0.1
    )


def test_clusters_widen_the_interval_and_stay_whole():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    T, W = groups % 2, rng.normal(size=(1000, 5))
    Y = T + W[:, 0] + rng.normal(size=40)[groups] + rng.normal(size=1000)
    clustered = FIDDLE(cv=2).fit(Y, T, W=W, groups=[f"school {g}" for g in groups])
    assert pair(clustered)[1] > 2.5 * pair(FIDDLE().fit(Y, T, W=W))[1]
    means = (Y - W[:, 0]).reshape(20, 2, 25).mean(axis=2)
    by_cluster = np.diff(means.mean(axis=0))[0], np.sqrt(means.var(axis=0, ddof=1).sum() / 20)
    assert pair(clustered)[0] == pytest.approx(by_cluster[0], abs=by_cluster[1])
    assert 0.85 < pair(clustered)[1] / by_cluster[1] < 1.4  # without clusters, 0.28
    for train, test in stratified_splits(Rows(Y, T, np.ones(1000), groups), 4, seed=0):
        assert not set(groups[train]) & set(groups[test])
    with pytest.raises(ValueError, match="cv splits groups"):
        FIDDLE(cv=KFold(3)).fit(Y, T, W=W, groups=groups)
    with pytest.raises(ValueError, match="Arm True of the training rows of fold"):
        FIDDLE(cv=2).fit(Y, groups < 2, W=W, groups=groups)


def test_an_arm_that_is_extrapolated_widens_its_own_interval_and_no_other(tmp_path):
    rng = np.random.default_rng(0)
    W, T = rng.normal(size=(3000, 4)), rng.integers(3, size=3000)
    T = np.where((T == 2) & (W[:, 0] > -0.5), rng.integers(2, size=3000), T)  # arm 2 needs a low W[:, 0]
    Y = T + W[:, 0] + 1.5 * (T == 2) * W[:, 0] + rng.normal(size=3000)
    fit = FIDDLE().fit(Y, T, W[:, 1:2], W[:, [0, 2, 3]])
    fit.save(tmp_path / "model")
    design = np.column_stack([np.eye(3)[T], W, (T == 2) * W[:, 0]])
    covariance = np.linalg.inv(design.T @ design)  # of the regression that is true
    # Two thirds of the rows have no counterpart in arm 2, whose interval allows for a drift among them.
    for arm, fewest, most in ((1, 0.8, 1.15), (2, 1.5, 4.5)):
        least = np.sqrt(covariance[arm, arm] + covariance[0, 0] - 2 * covariance[0, arm])
        effect = load(tmp_path / "model").average_effect(T1=arm)
        assert fewest < effect.stderr / least < most
        assert np.ptp(fit.intercept__interval(arm)) == pytest.approx(np.ptp(effect.conf_int), rel=0.05)
        assert fit.sensitivity_interval(c_y=0, c_t=0, T=arm) == pytest.approx(effect.conf_int)


def test_covariates_of_whole_clusters_cost_degrees_of_freedom():
    rng, groups = np.random.default_rng(1), np.repeat(np.arange(40), 25)
    W = rng.normal(size=(40, 8))[groups]
    for T, least, most in ((groups % 2, 1.25, 3), (np.arange(1000) % 2, 1, 1.25)):
        estimator = FIDDLE().fit(T + W.sum(axis=1) + rng.normal(size=1000), T, W=W, groups=groups)
        assert (
            least <= estimator._result.predictions.variance_factors["ate"] <= most
        )  # 40 / (40 - 10) is 1.33


def test_a_known_propensity_is_used_as_given(study):
    by_row = FIDDLE().fit(study.Y, study.T, W=study.W[["w1"]], propensity=study.propensity)
    np.testing.assert_array_equal(by_row.propensity_[:, 1], study.propensity)
    assert_within_four_errors(by_row.average_effect(), 2)
    assert by_row.selected_features_["propensity"] == []
    constant = linear().fit(study.Y, study.T, W=study.W, propensity=0.25)
    assert (constant.propensity_ == [0.75, 0.25]).all()


def test_subgroups(study, fitted):
    band = np.where(study.X.age > 0, "older", "younger")
    table, truth = fitted.subgroup_effects(band), (2 + study.X.age).groupby(band).mean()
    assert ((table["estimate"] - truth).abs() < 4 * table["stderr"]).all()
    assert np.average(table["estimate"], weights=table["n"]) == pytest.approx(fitted.ate())
    for mask, message in (
        (np.arange(1500) < 4, "needs at least 5"),
        (np.arange(1500) % 2, "boolean row mask"),
        ((study.X.age > 0)[::-1], "different index"),
        (band[:9] == "older", "9 values"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.average_effect(mask)
