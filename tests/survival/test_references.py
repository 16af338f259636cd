"""Where another method gives the answer, a fit to censored times gives the same."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from fiddle_econml import FIDDLE, Survival
from tests.support import pair
from tests.survival.studies import HORIZON, censored

TIMES = [0.0, 0.3, 1.0, 1.45, HORIZON]


def kaplan_meier(source, own):
    """The survival after each time. lifelines needs pandas 2, so it is used only where it is installed."""
    if source == "lifelines":
        fitter = pytest.importorskip("lifelines").KaplanMeierFitter()
        return fitter.fit(own.days, own.died, weights=own.w).survival_function_.iloc[:, 0]
    curve = SurvfuncRight(own.days, own.died, freq_weights=own.w)
    return pd.Series([1, *curve.surv_prob], [-1, *curve.surv_times])


def aalen_johansen(source, days, codes):
    if source == "lifelines":
        fitter = pytest.importorskip("lifelines").AalenJohansenFitter(calculate_variance=False)
        return fitter.fit(days, codes, 1).cumulative_density_.iloc[:, 0]
    curve = CumIncidenceRight(days, codes)
    return pd.Series(curve.cinc[0], curve.times)


@pytest.mark.parametrize("source", ["statsmodels", "lifelines"])
@pytest.mark.parametrize("decimals", [1, 8], ids=["ties and zeros", "distinct"])
@pytest.mark.parametrize("weighted", [False, True])
def test_without_covariates_it_is_kaplan_meier(source, decimals, weighted):
    frame = censored(600).frame
    frame = frame.assign(days=frame.days.round(decimals), w=1 + weighted * np.arange(600) % 3)
    estimator = FIDDLE(horizon=HORIZON).fit(Survival(frame.days, frame.died), frame.t, sample_weight=frame.w)
    curves = estimator.risk_curves(TIMES).set_index("curve")
    for arm, own in frame.groupby("t"):
        survival = kaplan_meier(source, own)
        risks = 1 - survival.asof(TIMES).to_numpy()
        assert curves.loc[str(arm), "estimate"].to_numpy() == pytest.approx(risks, abs=1e-6)
        area = survival.to_numpy() @ np.diff(np.append(survival.index, np.inf).clip(0, HORIZON))
        assert estimator.arm_means().loc[arm, "estimate"] == pytest.approx(area, abs=1e-6)
        assert curves.loc[str(arm), "at_risk"].tolist() == [(own.days >= time).sum() for time in TIMES]


def test_without_covariates_the_error_is_greenwoods():
    frame = censored(3000).frame
    estimator = FIDDLE(horizon=HORIZON).fit(Survival(frame.days, frame.died), frame.t)
    own = frame[frame.t == 1].sort_values("days")
    at_risk = np.arange(len(own), 0, -1)[(own.days <= 1) & own.died]
    greenwood = np.prod(1 - 1 / at_risk) * np.sqrt(np.sum(1 / (at_risk * (at_risk - 1))))
    assert estimator.arm_means(at=1).loc[1, "stderr"] == pytest.approx(greenwood, rel=0.01)


@pytest.mark.parametrize("source", ["statsmodels", "lifelines"])
def test_without_covariates_competing_risks_are_aalen_johansens(source):
    study = censored(600, competing=0.3)
    curves = FIDDLE(horizon=HORIZON).fit(study.Y, study.T).risk_curves(TIMES[1:]).set_index("curve")
    for arm, own in study.frame.groupby("t"):
        codes = own.status.map({"censored": 0, "relapse": 1, "death": 2})
        expected = aalen_johansen(source, own.days, codes).asof(TIMES[1:]).to_numpy()
        assert curves.loc[str(arm), "estimate"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_without_censoring_it_is_the_ordinary_fit():
    study = censored(1000)
    days = study.frame.days
    timed = FIDDLE(horizon=HORIZON).fit(Survival(days, np.ones(1000)), study.T, W=study.W)
    ordinary = FIDDLE().fit(days.clip(upper=HORIZON), study.T, W=study.W)
    for target in ("ate", "att"):
        assert pair(timed, target) == pytest.approx(pair(ordinary, target), rel=1e-6)


def test_the_aids_trial_agrees_with_grf_and_riskregression(data_file):
    frame = pd.read_csv(data_file("trials/actg175.csv")).query("arms < 2")
    names = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 symptom cd40 cd80"
    estimator = FIDDLE(horizon=1000).fit(Survival(frame.days, frame.cens), frame.arms, W=frame[names.split()])
    for at, value, stderr in ((None, 99.2, 14.5), (730, -0.138, 0.024)):
        effect = estimator.average_effect(at=at)
        assert effect.value == pytest.approx(value, abs=stderr / 2)
        assert effect.stderr == pytest.approx(stderr, rel=0.1)
    assert "Unadjusted: 1 vs 0 93.1 14.7" in " ".join(estimator.summary(decimals=3).as_text().split())
