"""The overlap-weighted and the trimmed effect."""

import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLPLR
from sklearn.dummy import DummyRegressor

from fiddle_econml import FIDDLE, load
from tests.support import FIXTURES, linear, pair, with_poor_overlap

POOR = with_poor_overlap(shift=-1.5)


def fit(study=POOR, **options):
    return linear(per_arm=True, **options).fit(study.Y, study.T, W=study.W)


def test_the_overlap_effect_is_doublemls_partially_linear_one():
    ours = fit(min_propensity=0)
    pi, mean = ours.propensity_[:, 1:], (ours.outcomes_ * ours.propensity_).sum(axis=1, keepdims=True)
    data = DoubleMLData.from_arrays(POOR.W.to_numpy(), POOR.Y.to_numpy(), POOR.T.to_numpy())
    theirs = DoubleMLPLR(data, DummyRegressor(), DummyRegressor())
    theirs.fit(external_predictions={"d": {"ml_l": mean, "ml_m": pi}})
    assert pair(ours, "overlap") == pytest.approx((theirs.coef[0], theirs.se[0]), rel=1e-3)


def test_each_target_finds_its_own_population():
    estimator, e, effect = FIDDLE().fit(POOR.Y, POOR.T, W=POOR.W), POOR.propensity, 1 + POOR.W.x
    for target, tilt in {"overlap": e * (1 - e), "trimmed": e.between(0.1, 0.9)}.items():
        value, stderr = pair(estimator, target)
        assert value == pytest.approx(np.average(effect, weights=tilt), abs=4 * stderr)
        assert abs(value - effect.mean()) > 4 * stderr


def test_trimming_keeps_propensities_from_a_tenth_to_nine_tenths():
    estimator = fit()
    mask = (estimator.propensity_ >= 0.1).all(axis=1)
    assert pair(estimator, "trimmed") == pytest.approx(pair(estimator, mask))
    assert estimator.average_effect("trimmed").n == mask.sum() < 2000


@pytest.mark.parametrize("target", ["overlap", "trimmed"])
def test_clipping_does_not_change_whom_they_are_about(target):
    plain, clipped = (fit(min_propensity=clip).average_effect(target) for clip in (0, 0.15))
    assert clipped.n == plain.n
    assert clipped.value == pytest.approx(plain.value, abs=1e-9 if target == "overlap" else 0.02)


def test_three_arms_have_generalised_overlap_weights(study):
    T = study.T * (1 + np.arange(1500) % 2)
    estimator = linear(model_regression=DummyRegressor(strategy="constant", constant=0), min_propensity=0)
    pi = estimator.fit(study.Y, T, W=study.covariates).propensity_
    weight = 1 / (1 / pi).sum(axis=1) / pi[np.arange(1500), T]
    expected = [(weight * study.Y)[k == T].sum() / np.square(weight).sum() for k in range(3)]
    assert estimator.arm_means(target="overlap")["estimate"].tolist() == pytest.approx(expected)
    assert estimator.sensitivity_interval(2, c_y=0, c_t=0, target="overlap") == pytest.approx(
        estimator.average_effect("overlap", T1=2).conf_int
    )


def test_the_summary_shows_the_overlap_effect_and_suggests_only_what_has_support(fitted):
    both_ends, rare = fit(with_poor_overlap()), fit(with_poor_overlap(shift=-4.5))
    for estimator in (both_ends, rare):
        assert f"{estimator.average_effect('overlap').value:.4g}" in str(estimator.summary(decimals=4))
    assert "ATT" not in str(both_ends.summary())
    assert "The ATT has support" in " ".join(rare.diagnostics().warnings)
    assert "Poor overlap" in str(both_ends.summary(target="att"))
    assert "Poor overlap" not in str(both_ends.summary(target="overlap")) + str(rare.summary(target="att"))
    assert "differ from everyone most in 'x' (+" in " ".join(str(rare.summary(target="trimmed")).split())
    assert "Overlap" not in str(fitted.summary())


def test_with_no_rows_to_keep_trimming_is_refused(study):
    T = (np.arange(1500) % 40 == 0).astype(int)
    estimator = linear().fit(study.Y, T, W=study.W)
    with pytest.raises(ValueError, match="no trimmed effect"):
        estimator.average_effect("trimmed")


def test_a_released_file_gains_both_targets():
    estimator = load(next(FIXTURES.glob("release-f66b5ae/groups.fiddle")))
    assert pair(estimator, "trimmed") == pytest.approx(
        pair(estimator, estimator.propensity_.min(axis=1) >= 0.1)
    )
    assert "Unadjusted" in str(estimator.summary(target="overlap"))
    with pytest.raises(ValueError, match="no held-out predictions"):
        estimator.heterogeneity_test()
