"""The held-out test of a constant effect."""

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

from tests.support import linear, simulate


def pvalues(draws, **options):
    for seed in range(draws):
        study = simulate(400, seed)
        constant = study.Y - study.T * study.X.age
        yield (
            linear(**options)
            .fit(constant, study.T, study.covariates, propensity=study.propensity)
            .heterogeneity_test()
            .pvalue
        )


def test_a_constant_effect_is_seldom_rejected():
    found = np.array(list(pvalues(100)))
    assert (found < 0.05).mean() <= 0.08
    assert 0.35 < (found < 0.5).mean() < 0.65


def test_a_final_model_that_memorises_gains_nothing():
    assert min(pvalues(5, model_final=KNeighborsRegressor(1))) > 0.01


def test_quantiles_rise_with_a_real_effect(fitted):
    test = fitted.heterogeneity_test()
    assert test.pvalue < 1e-10
    assert test.effects["n"].tolist() == [300] * 4
    assert test.effects["estimate"].tolist() == pytest.approx(
        2 + np.array([-1.27, -0.32, 0.32, 1.27]), abs=0.35
    )
    backwards = fitted.heterogeneity_test(T0=1, T1=0, n_quantiles=2)
    assert backwards.statistic == pytest.approx(test.statistic)
    assert backwards.effects["estimate"].is_monotonic_increasing
    assert "one-sided p" in repr(test)


def test_rows_with_the_same_prediction_stay_together(study):
    old = study.X > 0
    assert len(linear().fit(study.Y, study.T, old, study.W).heterogeneity_test().effects) == 2
    assert linear().fit(study.Y, study.T, 0 * old, study.W).heterogeneity_test().pvalue == 1


def test_clusters_are_held_out_whole(study):
    """Each row stands five times, so a split of a cluster would show its noise to the predictor."""
    rows = np.repeat(np.arange(300), 5)
    Y, T, X = (
        values.to_numpy()[rows] for values in (study.Y - study.T * study.X.age, study.T, study.covariates)
    )
    estimator = linear(model_final=KNeighborsRegressor(1))
    assert estimator.fit(Y, T, X).heterogeneity_test().pvalue < 1e-6
    assert estimator.fit(Y, T, X, groups=rows).heterogeneity_test().pvalue > 0.01


def test_refusals(study):
    with pytest.raises(ValueError, match="X was None"):
        linear().fit(study.Y, study.T, W=study.W).heterogeneity_test()
    with pytest.raises(ValueError, match="10 groups"):
        linear().fit(study.Y, study.T, study.X, groups=np.arange(1500) % 8).heterogeneity_test()


def test_a_group_too_small_for_an_interval_is_merged(study):
    rare = study.X > 2.5
    test = linear().fit(study.Y, study.T, rare, study.W).heterogeneity_test()
    assert test.effects["n"].sum() == 1200
    assert test.effects["n"].min() >= 30  # the rare rows alone are about nine
    assert 0 < test.pvalue <= 1
