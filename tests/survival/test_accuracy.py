"""Censoring that follows the confounder in one arm, crossed with the other options."""

from unittest.mock import patch

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from fiddle_econml import FIDDLE, Survival
from tests.support import assert_within_four_errors
from tests.survival.studies import HORIZON, censored

STUDY = censored(6000)


def risk_difference(study, time, weights=None):
    return np.average(study.risks(time) @ [-1, 1], weights=weights)


@pytest.fixture(scope="module")
def fitted():
    return FIDDLE(horizon=HORIZON).fit(STUDY.Y, STUDY.T, X=STUDY.W[["risk"]], W=STUDY.W[["age", "noise"]])


def test_every_target_and_a_subgroup(fitted):
    overlap = fitted.propensity_.prod(axis=1)
    old = STUDY.W.age > 0
    for target, weights in (
        ("ate", None),
        ("att", STUDY.T),
        ("atc", 1 - STUDY.T),
        ("overlap", overlap),
        (old, old),
    ):
        effect = fitted.average_effect(target)
        assert_within_four_errors(effect, np.average(STUDY.gained, weights=weights))
        assert effect.stderr < 0.035
        risk = fitted.average_effect(target, at=1.3)
        assert_within_four_errors(risk, risk_difference(STUDY, 1.3, weights))
        assert risk.stderr < 0.03


def test_ratios_and_their_labels(fitted):
    control, treated = STUDY.risks(1).mean(axis=0)
    ratio = fitted.average_effect(scale="ratio", at=1)
    assert_within_four_errors(ratio, treated / control)
    assert ratio.measure == "risk ratio for the event by time 1"
    assert fitted.average_effect().measure == "difference in restricted mean survival time up to time 2"
    assert fitted.tidy(at=[1, 2])["measure"].str.startswith("risk difference").all()


def test_the_curves_rise_and_their_bands_hold_the_truth(fitted):
    curves = fitted.risk_curves(alpha=1e-4)
    for arm in (0, 1):
        curve = curves[curves.curve == str(arm)]
        truth = [STUDY.risks(time)[:, arm].mean() for time in curve.time]
        assert curve[["estimate", "band_lower", "band_upper"]].diff().min().min() >= 0
        assert ((curve.band_lower <= truth) & (truth <= curve.band_upper)).all()
        assert 0 <= curve.band_lower.min() < curve.band_upper.max() <= 1
        assert (curve.band_upper - curve.band_lower).max() < 0.15
    difference = fitted.risk_curves().query("curve == '1 vs 0' and time > 0")
    assert (difference.band_upper - difference.estimate).div(difference.stderr).between(2.3, 3.3).all()


def test_an_answer_does_not_depend_on_what_else_is_asked(fitted):
    alone = fitted.average_effect(at=0.77)
    line = fitted.risk_curves([0.2, 0.77, 1.9]).query("curve == '1 vs 0' and time == 0.77").iloc[0]
    assert (line.estimate, line.stderr) == pytest.approx((alone.value, alone.stderr))


def test_hazards_by_arm_alone_would_be_biased():
    study = censored(30_000, selective=1.5)
    truth = HORIZON - study.lost[:, 1].mean()

    def error():
        models = {"model_regression": LinearRegression(), "model_propensity": LogisticRegression()}
        means = FIDDLE(horizon=HORIZON, **models).fit(study.Y, study.T, W=study.W).arm_means()
        return abs(means.estimate[1] - truth) / means.stderr[1]

    assert error() < 4
    with patch("fiddle_econml._estimator.modelling.hazard_indices", lambda *_: np.empty((30_000, 2, 0))):
        assert error() > 4


@pytest.mark.parametrize(
    "options",
    [{"cv": 3}, {"per_arm": True}, {"model_regression": LinearRegression(), "cv": 2}],
    ids=["folds", "per arm", "own model"],
)
def test_other_routes(options):
    study = censored(3000, seed=1)
    estimator = FIDDLE(horizon=HORIZON, **options).fit(study.Y, study.T, W=study.W)
    assert_within_four_errors(estimator.average_effect(), study.gained.mean())
    assert_within_four_errors(estimator.average_effect(at=1), risk_difference(study, 1))
    assert estimator.average_effect().stderr < 0.04


def test_competing_risks():
    study = censored(5000, competing=0.4)
    estimator = FIDDLE(horizon=HORIZON).fit(study.Y, study.T, W=study.W)
    lost = estimator.average_effect()
    assert_within_four_errors(lost, -study.gained.mean())
    assert_within_four_errors(estimator.average_effect(at=HORIZON), risk_difference(study, HORIZON))
    assert lost.stderr < 0.03
    assert "time lost to 'relapse'" in lost.measure
    assert "'death', which rule out 'relapse'" in " ".join(estimator.summary().as_text().split())


def test_weights_undo_a_sample_that_follows_the_risk():
    chance = np.where(STUDY.W.risk > 0, 1, 0.3)
    kept = np.random.default_rng(1).random(len(chance)) < chance
    estimator = FIDDLE(horizon=HORIZON).fit(
        STUDY.Y[kept], STUDY.T[kept], W=STUDY.W[kept], sample_weight=1 / chance[kept]
    )
    means = estimator.arm_means(at=1)
    assert (means.estimate - STUDY.risks(1).mean(axis=0)).abs().lt(4 * means.stderr).all()
    assert means.stderr.max() < 0.02


def test_copies_within_clusters_add_nothing():
    study = censored(800)
    thrice = np.repeat(np.arange(800), 3)
    once = FIDDLE(horizon=HORIZON).fit(study.Y, study.T, W=study.W, groups=np.arange(800))
    copied = FIDDLE(horizon=HORIZON).fit(
        study.Y[thrice], study.T.iloc[thrice], W=study.W.iloc[thrice], groups=thrice
    )
    for at in (None, 1):
        first, second = (estimator.average_effect(at=at) for estimator in (once, copied))
        assert second.value == pytest.approx(first.value, abs=0.2 * first.stderr)
        assert second.stderr == pytest.approx(first.stderr, rel=0.1)


def test_three_arms_and_a_confounder_in_a_note():
    rng = np.random.default_rng(0)
    is_frail = rng.random(3000) < 0.4
    words = rng.choice([f"word{k}" for k in range(300)], (3000, 6))
    notes = [
        " ".join([*own, "frail" if frail else "stable"]) for own, frail in zip(words, is_frail, strict=True)
    ]
    T = np.where(rng.random(3000) < np.where(is_frail, 0.7, 0.2), 2, rng.integers(2, size=3000))
    death, leaving = rng.exponential(np.where(is_frail, 0.5, 3)), rng.exponential(4, 3000)
    estimator = FIDDLE(horizon=HORIZON).fit(
        Survival(np.minimum(death, leaving), death < leaving), T, W={"note": notes}
    )
    table = estimator.tidy()
    assert table.contrast.tolist() == ["1 vs 0", "2 vs 0"]
    assert table.estimate.abs().lt(4 * table.stderr).all()
    assert table.stderr.max() < 0.06
    assert estimator.risk_curves([1]).curve.tolist() == ["0", "1", "2", "1 vs 0", "2 vs 0"]


def test_effects_that_vary_and_sensitivity(fitted):
    slope = np.polyfit(STUDY.W.risk, STUDY.gained, 1)[0]
    assert fitted.coef_[0] == pytest.approx(slope, abs=4 * fitted.coef__inference().stderr[0])
    for at in (None, 1):
        effect = fitted.average_effect(at=at)
        assert fitted.sensitivity_interval(c_y=0, at=at) == pytest.approx(effect.conf_int, rel=0.02)
        low, high = fitted.sensitivity_interval(at=at)
        assert low < effect.conf_int[0] < effect.conf_int[1] < high


def test_a_benchmark_for_the_risk():
    study = censored(1500)
    estimator = FIDDLE(horizon=HORIZON).fit(study.Y, study.T, W=study.W)
    like = estimator.sensitivity_benchmark("risk", study.Y, study.T, W=study.W, at=1).iloc[0]
    assert like.c_y > 0.05
    assert like.change > 0.05
