from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE, FiddleWarning
from tests.support import linear, pair, simulate

STUDY = simulate(400)
Y, T, W = STUDY.Y, STUDY.T, STUDY.covariates
EXPECTED = pair(linear().fit(Y, T, W=W))


@pytest.mark.parametrize(
    ("treatment", "control"),
    [
        (T.tolist(), 0),
        (T.to_numpy(dtype=float)[:, None], 0),
        (T.astype(bool), False),
        (T.astype("boolean"), False),
        (T.astype("Int8").to_frame(), 0),
        (T.map({0: "no", 1: "yes"}), "no"),
        (pd.Categorical(T.map({0: "usual", 1: "new"}), ["usual", "unused", "new"]), "usual"),
    ],
)
def test_forms_of_treatment(treatment, control):
    estimator = linear().fit(Y.tolist(), treatment, W=W.to_numpy().tolist())
    assert pair(estimator) == pytest.approx(EXPECTED)
    assert estimator.categories_[0] == control
    assert f"Control arm {estimator.categories_[0]!r} ".replace(".0 ", " ") in " ".join(
        str(estimator.summary()).split()
    )


def test_a_control_that_sorts_last_is_pointed_out():
    labels = T.map({0: "untreated", 1: "treated"})
    with pytest.warns(FiddleWarning, match="control arm is 'treated'"):
        linear().fit(Y, labels, W=W)
    assert pair(linear(categories=["untreated", "treated"]).fit(Y, labels, W=W)) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "table",
    [
        W.astype("Float64"),
        W.astype(object),
        W.map(lambda value: Decimal(repr(value))),
        W.astype(str),
        W.to_dict("list"),
        W.to_numpy().astype(object),
    ],
)
def test_forms_of_numbers(table):
    assert pair(linear().fit(Y, T, W=table)) == pytest.approx(EXPECTED)


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_a_text_confounder_is_adjusted_for(dtype):
    rng = np.random.default_rng(0)
    level = rng.integers(4, size=1000)
    t = rng.random(1000) < np.array([0.2, 0.8, 0.3, 0.7])[level]
    y = t + np.array([0, 4, 1, 3])[level] + rng.normal(0, 0.3, 1000)
    table = pd.DataFrame({"region": pd.Series(np.array(list("NESW"))[level], dtype=dtype), "constant": 7})
    table = table.assign(flag=level == 9, copy=table.region, when=pd.date_range("2020", periods=1000))
    assert FIDDLE().fit(y, t, W=table).ate() == pytest.approx(1, abs=0.07)


def test_duplicated_and_constant_columns():
    table = pd.concat([W, W, W * 0], axis=1)
    assert FIDDLE().fit(Y, T, W=table).ate() == pytest.approx(FIDDLE().fit(Y, T, W=W).ate(), abs=0.04)


@pytest.mark.parametrize("n_noise", [0, 200])
@pytest.mark.parametrize("fault", ["typing error", "large outlier", "long tails"])
def test_extreme_values_do_not_hide_a_confounder(fault, n_noise):
    study = simulate(1000)
    table = np.column_stack([study.covariates, np.random.default_rng(1).normal(size=(1000, n_noise))])
    clean = FIDDLE().fit(study.Y, study.T, W=table).ate()
    if fault == "long tails":
        table = np.exp(3 * table)
    else:
        table[0, 1] = 1e9 if fault == "typing error" else 60
    estimator = FIDDLE().fit(study.Y, study.T, W=table)
    assert estimator.ate() == pytest.approx(clean, abs=0.15)  # 0.03 by chance; 0.9 if it is hidden
    assert {"W0", "W1", "W2"} <= set(estimator.selected_features_["outcome"])
    np.testing.assert_allclose(estimator.predict_nuisances(W=table)[0], estimator.outcomes_, atol=1e-3)


@pytest.mark.parametrize("table", [None, np.ones((400, 3)), np.ones((400, 50))])
def test_without_information_the_effect_is_the_difference_in_means(table):
    assert FIDDLE().fit(Y, T, W=table).ate() == pytest.approx(Y[T == 1].mean() - Y[T == 0].mean(), abs=1e-3)


def test_a_constant_outcome_has_no_effect():
    assert pair(FIDDLE().fit(0 * Y + 3, T, W=W)) == (0, 0)


def test_missing_covariates_get_an_indicator_at_fit_and_predict():
    rng = np.random.default_rng(0)
    absent = rng.random(1000) < 0.3
    t = rng.random(1000) < np.where(absent, 0.8, 0.3)
    y = t * (1 + absent) + 3 * absent + rng.normal(0, 0.2, 1000)
    X = pd.DataFrame({"income": np.where(absent, np.nan, rng.normal(size=1000))})
    with pytest.warns(FiddleWarning, match=r"income \(\d+\)"):
        estimator = FIDDLE().fit(y, t, X=X)
    assert estimator.diagnostics().imputed == {"income": absent.sum()}
    np.testing.assert_allclose(estimator.effect(pd.DataFrame({"income": [0, np.nan]})), [1, 2], atol=0.1)
    np.testing.assert_allclose(estimator.predict_nuisances(X)[0], estimator.outcomes_, atol=1e-4)


def test_a_thousand_levels_and_an_unseen_one():
    study = simulate(3000)
    table = study.covariates.assign(town=[f"town {k % 1000}" for k in range(3000)])
    estimator = FIDDLE().fit(study.Y, study.T, W=table)
    assert estimator.ate() == pytest.approx(2, abs=0.15)
    with pytest.warns(FiddleWarning, match="'town' has categories not seen"):
        outcomes, _ = estimator.predict_nuisances(W=table[:50].assign(town="elsewhere").iloc[:, ::-1])
    assert np.abs(outcomes - estimator.outcomes_[:50]).mean() < 0.1


def test_poor_overlap_is_reported_with_its_count():
    t = (W.age + np.random.default_rng(0).normal(0, 0.1, 400) > 0).astype(int)
    with pytest.warns(FiddleWarning, match=r"Poor overlap: the propensity of \d+ of 400 rows"):
        estimator = FIDDLE().fit(Y, t, W=W)
    assert estimator.diagnostics().clipped_share > 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Y": Y.mask(Y.index < 3)}, r"Y \('y'\) is missing \(NaN\) in 3 rows"),
        ({"Y": Y.mask(Y.index < 2, np.inf)}, "infinite in 2 rows"),
        ({"Y": Y.astype(object).mask(Y.index < 1, "high")}, "must be numeric, but holds 'high'"),
        ({"sample_weight": W}, "sample_weight must be a single column"),
        ({"T": T.astype("Int64").mask(T.index < 4)}, r"T \('t'\) is missing \(NaN\) in 4 rows"),
        ({"T": T.astype(float).mask(T.index < 1, np.inf)}, "infinite in 1 rows"),
        ({"T": W.age.to_numpy()}, "looks continuous"),
        ({"T": T * 0}, "only one value"),
        ({"T": (T.index < 2)}, "Arm True of T is too small to fit: it has 2 rows"),
        ({"T": T[:-1]}, "Y has 400, T has 399"),
        ({"W": W[::-1]}, "Y and W have different indexes"),
        ({"W": W.assign(w1=np.inf)}, "infinite values in 'w1'"),
        ({"W": W.assign(w1=W.w1.astype(object).mask(W.index < 1, "about 3"))}, "'w1' is mostly numbers"),
        ({"W": STUDY.frame}, "contains 'y', the outcome or treatment"),
        ({"sample_weight": W.age}, "sample_weight is negative"),
        ({"sample_weight": T}, "Arm 0 .* 0 rows with positive weight"),
        ({"groups": T}, "it has 1 groups"),
        ({"groups": T.mask(T.index < 1)}, "groups .* is missing"),
        ({"propensity": 1.0}, "strictly between 0 and 1"),
        ({"propensity": [0.2, 0.3, 0.5]}, r"got shape \(3,\)"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        FIDDLE().fit(**{"Y": Y, "T": T, "W": W} | changes)
