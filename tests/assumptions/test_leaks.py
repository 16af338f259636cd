import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE, FiddleWarning
from tests.support import linear, simulate

STUDY = simulate(800)
Y, T, W = STUDY.Y, STUDY.T, STUDY.covariates
DAYS = np.where(Y > 1, np.arange(800) % 29, 30)


@pytest.mark.parametrize(
    ("outcome", "columns", "message"),
    [
        (Y > 1, {"days": DAYS}, "'days' all but determines the outcome"),
        (Y > 1, {"status": np.where(Y > 1, "dead", np.where(W.w1 > 0, "home", "ward"))}, "'status' all but"),
        (
            Y,
            {"before": 5 * W.w2, "after": 5 * W.w2 + Y},
            "('after' and '(before|w2)'|'(before|w2)' and 'after') all but",
        ),
        (Y, {"dose": T * (1 + W.w1**2)}, "'dose' all but determines the treatment 't'"),
    ],
)
def test_a_leak_is_named(outcome, columns, message):
    with pytest.warns(FiddleWarning, match=message):
        FIDDLE(discrete_outcome=outcome.dtype == bool).fit(outcome, T, W=W.assign(**columns))


def test_a_strong_predictor_or_a_large_effect_is_no_leak():
    assert FIDDLE().fit(Y + 2 * W.w0 + 100 * T, T, W=W).diagnostics().warnings == []


def test_days_survived_in_the_catheter_study(data_file):
    data = pd.read_csv(data_file("rhc.csv"))
    with pytest.warns(FiddleWarning, match="'survial_d30' all but determines"):
        FIDDLE(discrete_outcome=True).fit(data.death_d30, data.rhc, W=data.drop(columns=["rhc", "death_d30"]))


def test_a_ratio_needs_events_in_both_arms():
    estimator = linear().fit((Y > 0) & ((T == 1) | (W.age > 1)), T, W=W)
    assert estimator.average_effect(scale="ratio").value > 1
    with pytest.raises(ValueError, match="No row of arm 0 has the event"):
        estimator.average_effect(W.age < 0, "ratio")
    with pytest.raises(ValueError, match="No row of arm 0 has the event"):
        FIDDLE(discrete_outcome=True).fit((Y > 2) & (T == 1), T, W=W).average_effect(scale="ratio")
    with pytest.raises(ValueError, match="Every row of arm 1 has the event"):
        linear().fit((Y > 0) | (T == 1), T, W=W).average_effect("att", "odds_ratio")
