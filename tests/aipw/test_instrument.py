"""An instrument's estimate is a ratio of two of its own effects."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIIVM, DoubleMLPLIV
from dowhy import CausalModel
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from fiddle_econml import FIDDLE, FiddleWarning, load
from fiddle_econml._aipw.ratio import strength
from fiddle_econml._cli.main import main
from fiddle_econml._data.leave_out import _held_out
from tests.support import assert_within_four_errors, linear, pair


def encouraged(push=2.0, one_sided=False, n=2000):
    """The effect is 2, and an unmeasured taste confounds it."""
    rng = np.random.default_rng(0)
    data, taste = pd.DataFrame(rng.normal(size=(n, 2)), columns=["u", "v"]), rng.normal(size=n)
    data["z"] = (rng.random(n) < expit(0.7 * data.u)).astype(int)
    data["t"] = (push * data.z + 0.5 * data.v + taste > 1).astype(int) * (data.z if one_sided else 1)
    return data.assign(y=2 * data.t + data.u + data.v + taste + rng.normal(size=n))


def fit(data, estimator=None, **options):
    return (estimator or FIDDLE()).fit(data.y, data.t, W=data[["u", "v"]], Z=data.z, **options)


DATA = encouraged()
SPLITS = list(KFold(3).split(DATA))


def doubleml(kind, data, *learners, **options):
    model = kind(
        DoubleMLData(data, "y", "t", ["u", "v"], "z"), *learners, draw_sample_splitting=False, **options
    )
    model.set_sample_splitting(SPLITS)
    return pytest.approx((model.fit().coef[0], model.se[0]), rel=5e-4)


@pytest.mark.parametrize("one_sided", [False, True])
def test_doubleml_agrees_on_compliers(one_sided):
    data, logit = encouraged(one_sided=one_sided), LogisticRegression(tol=1e-10)
    subgroups = {"always_takers": not one_sided, "never_takers": True}
    ours = fit(data, linear(cv=SPLITS, per_arm=True, min_propensity=0.01))
    assert pair(ours) == doubleml(DoubleMLIIVM, data, LinearRegression(), logit, logit, subgroups=subgroups)


def test_doubleml_agrees_on_the_partially_linear_form():
    data = DATA.assign(t=DATA.t + DATA.v, z=DATA.z + DATA.u**2 / 3)
    ours = fit(data, linear(model_propensity=LinearRegression(), discrete_treatment=False, cv=SPLITS))
    assert pair(ours) == doubleml(DoubleMLPLIV, data, *[LinearRegression()] * 3)
    assert ours.average_effect(T0=1, T1=-1).anderson_rubin[0] == pytest.approx(
        -2 * np.array(ours.average_effect().anderson_rubin[0])[::-1]
    )


@pytest.mark.parametrize("data", [DATA, encouraged(one_sided=True), DATA.assign(z=DATA.z + DATA.v / 9)])
def test_the_default_removes_unmeasured_confounding(data, tmp_path):
    weight = np.random.default_rng(0).uniform(0.5, 2, len(data))
    estimator = fit(data, sample_weight=weight, groups=data.index // 10)
    low, high = estimator.ate_interval()
    assert_within_four_errors(estimator.average_effect(), 2)
    assert high < FIDDLE().fit(data.y, data.t, W=data[["u", "v"]]).ate()
    assert estimator.diagnostics().warnings == []
    assert (low, high) == pytest.approx(estimator.average_effect().anderson_rubin[0], abs=0.03)
    estimator.save(tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(estimator))):
        assert copy.subgroup_effects(data.u > 0).equals(estimator.subgroup_effects(data.u > 0))
        assert str(copy.summary()) == str(estimator.summary())
    assert ("compliers" in str(estimator.summary())) == (data.z.nunique() == 2)
    assert "First stage: on t" in str(estimator.summary())
    assert len(estimator.plot().axes) == 3


@pytest.mark.parametrize("push", [0.02, 0.12])
def test_a_weak_instrument_gets_the_anderson_rubin_set(push):
    """The errors are made orthogonal to the instrument, so that F is about 0.2 or 6.5 in every draw."""
    errors, known = np.random.default_rng(1).normal(size=(len(DATA), 2)), DATA[["u", "v", "z"]]
    taste, noise = (errors - LinearRegression().fit(known, errors).predict(known)).T
    dose = push * DATA.z + 0.5 * DATA.v + taste
    data = DATA.assign(t=dose, y=2 * dose + DATA.u + DATA.v + taste + noise)
    with pytest.warns(FiddleWarning, match="'z' is weak"):
        estimator = fit(data, linear(model_propensity=LinearRegression(), discrete_treatment=False))
    effect = estimator.average_effect()
    assert any(low <= 2 <= high for low, high in effect.anderson_rubin)
    assert estimator.ate_interval() == pytest.approx(effect.conf_int)
    assert np.isinf(effect.conf_int).all() == (push < 0.1)
    assert estimator.ate_inference().pvalue() == pytest.approx(effect.pvalue)
    plain = linear(model_propensity=LinearRegression(), discrete_treatment=False)
    # There the instrument's own effect has p = 0.05.
    for end in filter(np.isfinite, np.ravel(effect.anderson_rubin)):
        left = plain.fit(data.y - end * data.t, data.z, W=data[["u", "v"]])
        assert left.average_effect().pvalue == pytest.approx(0.05)
    assert estimator.plot().axes


def test_labels_and_a_known_chance():
    named = DATA.assign(t=DATA.t.map({0: "no", 1: "yes"}), z=DATA.z.map({0: "letter", 1: "call"}))
    assert pair(fit(named, linear())) == pytest.approx(pair(fit(DATA, linear())), rel=1e-5)
    assert_within_four_errors(fit(DATA, propensity=expit(0.7 * DATA.u)).average_effect(), 2)


def test_what_an_instrument_cannot_give_is_refused():
    estimator = fit(DATA, linear())
    for ask in (
        lambda: estimator.average_effect("att"),
        lambda: estimator.average_effect(scale="ratio"),
        estimator.arm_means,
        estimator.sensitivity_interval,
    ):
        with pytest.raises(ValueError, match="With an instrument"):
            ask()
    for changes, message in (
        ({"T": DATA.t + DATA.z}, "more than two arms.*set discrete_treatment=False"),
        ({"Z": pd.Series(DATA.index).map("judge {}".format)}, "few rows share"),
        ({"Z": DATA.z * 0}, "only one value"),
        ({"Z": DATA.z[::-1]}, "different indexes"),
        ({"Z": DATA.z.mask(DATA.index == 0)}, "missing"),
        ({"W": DATA[["u", "z"]]}, "contains 'z'"),
        ({"Y": DATA.y.mask(DATA.u > 2)}, "missing outcomes"),
    ):
        with pytest.raises(ValueError, match=message):
            FIDDLE(missing_outcome="weight").fit(
                **{"Y": DATA.y, "T": DATA.t, "W": DATA[["u"]], "Z": DATA.z} | changes
            )


@pytest.mark.parametrize("stubborn", [0, 8])
def test_full_compliance_gives_the_trials_own_interval(stubborn):
    data = DATA[:800].assign(t=lambda rows: rows.z.where(rows.index >= stubborn, 1 - rows.z))
    data = data.assign(y=2 * data.t + data.u + np.random.default_rng(1).normal(size=800))
    estimator, trial = fit(data), FIDDLE().fit(data.y, data.t, W=data[["u", "v"]])
    assert np.ptp(estimator.ate_interval()) == pytest.approx(
        np.ptp(trial.ate_interval()), rel=0.15 if stubborn else 1e-6
    )
    assert ("everyone complies" in str(estimator.summary())) == (not stubborn)


def test_the_first_stage_does_not_depend_on_the_outcome():
    data = encouraged(0.5, n=600)
    wild = data.assign(y=np.exp(2 * data.u + data.y / 2))
    first, second = (fit(rows)._result.joint() for rows in (data, wild))
    assert strength(first) == pytest.approx(strength(second), rel=1e-9)


def test_an_instrument_set_by_state_agrees_with_two_stage_least_squares():
    """Terms of the states' own covariates could fit each state's instrument, and leave nothing of it."""
    distances = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        state = rng.integers(30, size=1500)
        W = np.column_stack([rng.normal(size=1500), rng.normal(size=(30, 5))[state]])
        z = rng.normal(size=30)[state] + W[:, 1] / 2
        taste = rng.normal(size=1500)
        t = 0.6 * z + W[:, :2].sum(axis=1) / 2 + taste
        y = t + W[:, :2].sum(axis=1) + taste + 0.3 * rng.normal(size=30)[state] + rng.normal(size=1500)
        effect = FIDDLE(discrete_treatment=False).fit(y, t, W=W, Z=z, groups=state).average_effect()
        left = z - LinearRegression().fit(W, z).predict(W)
        distances.append(abs(effect.value - left @ y / (left @ t)) / effect.stderr)
    assert np.median(distances) < 0.02


def judged(seed, spread=0.4, n=3000):
    """150 judges in 30 courts. The effect is 1, and least squares finds about 2.6."""
    rng = np.random.default_rng(seed)
    judge = rng.integers(150, size=n)
    court = rng.normal(size=30)[judge // 5]
    data = pd.DataFrame({"age": rng.normal(size=n), "court": pd.Categorical(judge // 5), "judge": judge})
    risk = rng.normal(size=n)
    data["t"] = (spread * rng.normal(size=150)[judge] + (data.age + court) / 2 + risk > 0).astype(int)
    return data.assign(y=data.t + data.age + court + risk + rng.normal(size=n) / 2)


@pytest.mark.parametrize("by_judge", [False, True])
def test_judges_are_a_category_with_a_leave_out_first_stage(by_judge, tmp_path):
    data = judged(0, spread=0.7)
    arguments = {"W": data[["age", "court"]], "groups": data.judge if by_judge else None}
    estimator = FIDDLE(column_kinds={"judge": "category"}).fit(data.y, data.t, Z=data.judge, **arguments)
    assert_within_four_errors(estimator.average_effect(), 1)
    assert estimator.average_effect().stderr < 0.25
    for labels in (data.judge.astype("category"), data.judge.map("judge {}".format)):
        assert pair(FIDDLE().fit(data.y, data.t, Z=labels, **arguments)) == pytest.approx(pair(estimator))
    unnamed = FIDDLE(column_kinds={"Z": "category"}).fit(data.y, data.t, Z=data.judge.to_numpy(), **arguments)
    assert pair(unnamed) == pytest.approx(pair(estimator))
    estimator.save(tmp_path / "model")
    older = data.age > 0
    assert load(tmp_path / "model").subgroup_effects(older).equals(estimator.subgroup_effects(older))
    assert "from other rows" in str(estimator.summary())


def test_judges_who_are_all_alike_give_no_first_stage():
    """Fitted in sample, their 150 effects would give a slope of one, and the estimate of least squares."""
    lines = linear(model_propensity=LinearRegression(), column_kinds={"judge": "category"})
    fits = (
        clone(lines).fit(d.y, d.t, W=d[["age", "court"]], Z=d.judge)
        for d in (judged(k, 0) for k in range(12))
    )
    z = [
        joint.values[1] / np.sqrt(joint.covariance[1, 1]) for joint in (each._result.joint() for each in fits)
    ]
    assert abs(np.mean(z)) < 4 / np.sqrt(12)
    assert np.std(z) < 2


def test_several_instruments_agree_with_two_stage_least_squares():
    second = np.random.default_rng(3).normal(size=len(DATA))
    data = DATA.assign(t=DATA.t + second / 2, y=DATA.y + second, second=second)
    lines = linear(model_propensity=LinearRegression(), discrete_treatment=False)
    value, stderr = pair(lines.fit(data.y, data.t, W=data[["u", "v"]], Z=data[["z", "second"]]))
    known = data[["u", "v", "z", "second"]]
    predicted = data[["u", "v"]].assign(t=LinearRegression().fit(known, data.t).predict(known))
    assert value == pytest.approx(LinearRegression().fit(predicted, data.y).coef_[-1], abs=stderr / 4)


def test_the_overlap_warning_names_what_an_instrument_can_do():
    data = DATA.assign(z=(3 * DATA.u + np.random.default_rng(1).logistic(size=len(DATA)) > 0).astype(int))
    [note] = [text for text in fit(data, linear()).diagnostics().warnings if "Poor overlap" in text]
    assert "a mask" in note
    assert "trimmed" not in note


def test_dowhy_adjusts_for_the_common_causes():
    model = CausalModel(DATA, "t", "y", common_causes=["u", "v"], instruments=["z"])
    estimand = model.identify_effect()
    estimate, direct = model.estimate_effect(estimand, "iv.fiddle"), fit(DATA)
    assert (estimate.value, estimate.get_standard_error()) == pytest.approx(pair(direct))
    assert FIDDLE().dowhy.fit(DATA.y, DATA.t, W=DATA[["u", "v"]], Z=DATA.z).estimate_.value == pytest.approx(
        direct.ate()
    )
    for name, options, expected in (
        ("placebo_treatment_refuter", {"placebo_type": "permute"}, 0),
        ("random_common_cause", {}, 2),
        ("data_subset_refuter", {}, 2),
    ):
        found = model.refute_estimate(estimand, estimate, name, num_simulations=2, random_state=1, **options)
        assert found.new_effect == pytest.approx(expected, abs=0.4)


def test_the_command(tmp_path, capsys):
    def run(data):
        data.to_csv(tmp_path / "a.csv", index=False)
        assert main(f"estimate {tmp_path}/a.csv --treatment t --outcome y --instrument z --json".split()) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    assert run(DATA)["estimate"] == pytest.approx(fit(DATA).ate())
    weak = run(encouraged(0))
    assert (weak["ci_lower"], weak["instrument"]["anderson_rubin"][0][0]) == (None, None)


def test_the_command_takes_judges_and_several_instruments(tmp_path, capsys):
    data = judged(0, spread=0.7)
    data["lottery"] = np.random.default_rng(0).normal(size=len(data))
    data.to_csv(tmp_path / "a.csv", index=False)
    options = "--treatment t --outcome y --instrument judge,lottery --categorical judge,court --json"
    assert main(["estimate", str(tmp_path / "a.csv"), *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["estimate"] == pytest.approx(1, abs=4 * found["stderr"])
    assert found["instrument"]["f_statistic"] > 100


def test_two_categories_are_predicted_as_by_a_dense_ridge_regression():
    rng = np.random.default_rng(0)
    judge, clerk, folds = rng.integers(40, size=600), rng.integers(30, size=600), np.arange(600) % 20
    columns, weight = np.column_stack([np.ones(600), rng.normal(size=600)]), rng.uniform(0.5, 2, 600)
    y = rng.normal(size=40)[judge] + rng.normal(size=30)[clerk] + columns[:, 1] + rng.normal(size=600)
    table, used = np.hstack([columns, np.eye(40)[judge], np.eye(30)[clerk]]), weight * (folds != 3)
    slopes = np.linalg.solve(table.T * used @ table + np.diag([0, 0, *[1] * 70]), table.T * used @ y)
    found = _held_out(y, [columns], [judge, clerk], weight, folds)
    np.testing.assert_allclose(found[folds == 3], table[folds == 3] @ slopes, atol=1e-5)
