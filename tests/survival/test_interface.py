"""Censored times as users have them, what is refused, and the other ways in."""

import datetime
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

from fiddle_econml import FIDDLE, FiddleWarning, Survival, load
from fiddle_econml._cli.main import main
from tests.support import on_threads, pair
from tests.survival.studies import HORIZON, censored

STUDY = censored(700)
FRAME = STUDY.frame


def fit(Y=STUDY.Y, horizon=HORIZON, **options):
    return FIDDLE(horizon=horizon, **options).fit(Y, STUDY.T, W=STUDY.W)


@pytest.fixture(scope="module")
def fitted():
    return fit()


def test_other_forms_give_the_same_fit(fitted, tmp_path):
    structured = np.array(list(zip(FRAME.died, FRAME.days, strict=True)), dtype=[("e", bool), ("t", float)])
    durations = Survival(pd.to_timedelta(FRAME.days, unit="D"), FRAME.died.astype(float))
    assert pair(fit(structured)) == pytest.approx(pair(fitted))
    in_days = fit(durations, datetime.timedelta(days=2))
    assert pair(in_days, at=pd.Timedelta(hours=24)) == pytest.approx(pair(fitted, at=1), rel=1e-4)
    assert in_days.average_effect(at=1).measure.endswith("by day 1")
    in_days.save(tmp_path / "model")
    assert load(tmp_path / "model").horizon == datetime.timedelta(days=2)


def test_the_unit_of_time_only_scales_the_answer(fitted):
    in_hours = fit(Survival(24 * FRAME.days, FRAME.died), 24 * HORIZON)
    assert pair(in_hours) == pytest.approx(24 * np.array(pair(fitted)), rel=1e-3)
    assert pair(in_hours, at=24) == pytest.approx(pair(fitted, at=1), rel=1e-3)


def test_a_missing_status_is_censored_beside_a_cause():
    study = censored(700, competing=0.3)
    status = study.frame.status.replace("censored", None)
    codes = study.frame.status.map({"censored": 0, "relapse": 2, "death": 1})
    forms = (
        study.Y,
        Survival(study.frame.days, status, cause="relapse"),
        Survival(study.frame.days, codes, cause=2),
    )
    first, *others = (pair(FIDDLE(horizon=1).fit(Y, study.T)) for Y in forms)
    assert others == [first, first]


def test_an_arm_without_events():
    with pytest.warns(FiddleWarning, match="Only 0 rows of arm 1 have the event"):
        estimator = fit(Survival(FRAME.days, FRAME.died & (FRAME.t == 0)))
    assert estimator.arm_means().estimate[1] == pytest.approx(HORIZON, abs=0.05)
    treated = estimator.risk_curves([1]).iloc[1]
    assert treated.ci_lower <= 0.01 < treated.ci_upper < 0.08
    assert estimator.average_effect(scale="ratio").value > 1
    with pytest.raises(ValueError, match="No row of arm 1 has the event"):
        estimator.average_effect(scale="ratio", at=1)


def test_the_horizons_that_are_suggested_work():
    with pytest.raises(ValueError, match="needs a horizon") as error:
        fit(horizon=None)
    assert fit(horizon=float(re.search(r"horizon=([\d.]+\d)", str(error.value))[1])).ate() > 0

    days = np.where(FRAME.risk < -0.5, FRAME.days.clip(upper=np.linspace(0.6, 1, 700)), FRAME.days)
    cut_short = Survival(days, FRAME.died & (days == FRAME.days))
    with pytest.warns(FiddleWarning, match="seldom followed to the horizon") as caught:
        fit(cut_short)
    supported = float(
        re.search(r"horizon of (\S+) is supported", " ".join(str(w.message) for w in caught))[1]
    )
    assert 0.5 < supported < 1.5
    assert "seldom followed" not in fit(cut_short, supported).summary().as_text()


FROZEN = FrozenEstimator(LinearRegression().fit(np.eye(4), np.arange(4)))
REFUSED = {
    "negative in 1 rows": lambda: fit(Survival(FRAME.days.where(FRAME.index > 0, -1), FRAME.died)),
    "holds dates": lambda: fit(Survival(pd.to_datetime(FRAME.days, unit="D"), FRAME.died)),
    "is missing .* in 1 rows": lambda: fit(Survival(FRAME.days.where(FRAME.index > 0), FRAME.died)),
    "name one as the cause": lambda: fit(Survival(FRAME.days, FRAME.status)),
    "Did you mean 'relapse'": lambda: fit(Survival(FRAME.days, FRAME.status, cause="relaps")),
    "horizon must be above zero": lambda: fit(horizon=0),
    "beyond the longest follow-up": lambda: fit(Survival(FRAME.days.clip(upper=1), FRAME.days < 1)),
    "horizon is for a time to an event": lambda: fit(FRAME.days),
    "combined with a dose": lambda: fit(discrete_treatment=False),
    "combined with a Survival": lambda: FIDDLE(horizon=1).fit(STUDY.Y, STUDY.T, Z=FRAME.age > 0),
    "frozen model_regression": lambda: fit(model_regression=FROZEN),
    "one of several": lambda: fit({"days": STUDY.Y, "age": FRAME.age}),
    "W contains 'died'": lambda: FIDDLE(horizon=1).fit(STUDY.Y, STUDY.T, W=FRAME[["age", "died"]]),
    "different indexes": lambda: fit(STUDY.Y[::-1]),
    "between 0 and the horizon": lambda: fit().average_effect(at=3),
    "needs a risk": lambda: fit().average_effect(scale="odds_ratio"),
    "score cannot be used": lambda: fit().score(STUDY.Y, STUDY.T, W=STUDY.W),
    "at is for a time to an event": lambda: fit(FRAME.days, None).average_effect(at=1),
    "risk_curves is for a time": lambda: fit(FRAME.days, None).risk_curves(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_it_is_stored_whole(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        pd.testing.assert_frame_equal(copy.risk_curves(), fitted.risk_curves())
        assert copy.summary().as_text() == fitted.summary().as_text()


def test_the_plot_has_the_numbers_at_risk(fitted):
    axes = fitted.plot().axes[0]
    assert axes.get_ylabel() == "Risk of the event"
    counts = [
        str(((FRAME.t == arm) & (FRAME.days >= time)).sum()) for arm in (0, 1) for time in axes.get_xticks()
    ]
    assert [text.get_text() for text in axes.texts] == ["Numbers at risk", *counts]


def test_two_workers_agree_with_one(fitted):
    def share(rank):
        rows = slice(rank, None, 2)
        return FIDDLE(horizon=HORIZON).fit(STUDY.Y[rows], STUDY.T.iloc[rows], W=STUDY.W.iloc[rows]).ate()

    first, second = on_threads(share)
    assert first == second == pytest.approx(fitted.ate(), abs=0.3 * fitted.average_effect().stderr)


def test_through_dowhy(fitted):
    model = CausalModel(FRAME, "t", "days", common_causes=list(STUDY.W), effect_modifiers=[])
    estimand = model.identify_effect(optimize_backdoor=True)
    for at in (None, 1):
        options = {"status": "died", "horizon": HORIZON, "at": at}
        estimate = model.estimate_effect(estimand, "backdoor.fiddle", method_params=options)
        assert (estimate.value, estimate.get_standard_error()) == pytest.approx(pair(fitted, at=at))
    naive = FIDDLE(horizon=HORIZON).fit(STUDY.Y, STUDY.T).average_effect(at=1)
    assert estimate.estimator.estimate_effect_naive(FRAME).value == pytest.approx(naive.value, abs=1e-6)
    placebo = model.refute_estimate(
        estimand,
        estimate,
        "placebo_treatment_refuter",
        placebo_type="permute",
        num_simulations=3,
        random_state=0,
    )
    assert abs(placebo.new_effect) < 0.1
    with pytest.raises(ValueError, match="censored times for a plain outcome"):
        model.refute_estimate(estimand, estimate, "add_unobserved_common_cause")
    assert FIDDLE(horizon=HORIZON).dowhy.fit(STUDY.Y, STUDY.T, W=STUDY.W).ate() == pytest.approx(fitted.ate())


def test_through_the_command(fitted, tmp_path, capsys):
    frame = FRAME.assign(died=FRAME.died.map({True: "Yes", False: "No"}))
    frame.to_csv(tmp_path / "study.csv", index=False)
    command = (
        f"estimate {tmp_path / 'study.csv'} --treatment t --outcome days --covariates risk,age,noise --json"
    )

    def run(options):
        code = main([*command.split(), *options.split()])
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out)

    assert run("--status died --horizon 2")["estimate"] == pytest.approx(fitted.ate(), rel=1e-3)
    risk = run("--status status --cause relapse --horizon 2 --at 1")
    assert risk["estimate"] == pytest.approx(fitted.average_effect(at=1).value, abs=0.01)
    assert risk["measure"] == "risk difference for 'relapse' by time 1"
    assert risk["risk_curves"][-1]["time"] == HORIZON
    assert "Try --horizon" in run("--status died")
    assert "give --cause" in run("--status status --horizon 2")
    assert "--horizon needs --status" in run("--horizon 2")
