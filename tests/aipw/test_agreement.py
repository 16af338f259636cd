"""The same nuisances give the same numbers as EconML, DoubleML and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLIRM
from econml.dr import LinearDRLearner
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.model_selection import StratifiedKFold

from fiddle_econml import FIDDLE
from tests.support import linear, linear_models, pair


def scores(estimator, Y, T):
    received = np.eye(len(estimator.categories_))[T]
    return (
        estimator.outcomes_
        + received * (np.asarray(Y)[:, None] - estimator.outcomes_) / estimator.propensity_
    )


def doubleml(estimator, study, score):
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(study.W.to_numpy(), study.Y.to_numpy(), study.T.to_numpy()),
        DummyRegressor(),
        DummyClassifier(),
        score=score,
    )
    mu, pi = estimator.outcomes_, estimator.propensity_
    return model.fit(external_predictions={"d": {"ml_g0": mu[:, :1], "ml_g1": mu[:, 1:], "ml_m": pi[:, 1:]}})


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("folds", [1, 3])
def test_linear_dr_learner(study, arms, folds):
    T = study.T + (arms - 2) * (np.arange(1500) % 2)
    cv = 1 if folds == 1 else list(StratifiedKFold(folds).split(T, T))
    ours = linear(cv=cv, min_propensity=0.1).fit(study.Y, T, W=study.covariates)
    theirs = LinearDRLearner(**linear_models(), cv=cv, min_propensity=0.1).fit(study.Y, T, W=study.covariates)
    for arm in range(1, arms):
        assert ours.ate(T1=arm) == pytest.approx(theirs.ate(T1=arm), abs=1e-8)
        assert ours.ate_inference(T1=arm).stderr_mean == pytest.approx(
            theirs.ate_inference(T1=arm).stderr_mean, abs=1e-8
        )
        assert ours.ate_interval(T1=arm, alpha=0.1) == pytest.approx(
            theirs.ate_interval(T1=arm, alpha=0.1), abs=1e-8
        )


FORMS_OF_X = {
    "none": lambda X: None,
    "all": lambda X: X,
    "some": lambda X: X[:7],
    "array": lambda X: X.to_numpy()[:7],
}
FORMS_OF_T = {
    "default": lambda n: {},
    "both": lambda n: {"T0": 2, "T1": 1},
    "first alone": lambda n: {"T0": 1},
    "last alone": lambda n: {"T1": 2},
    "control alone": lambda n: {"T1": 0},
    "list": lambda n: {"T1": (np.arange(n) % 3).tolist()},
    "series": lambda n: {"T0": pd.Series(np.arange(n) % 3)},
    "columns": lambda n: {"T0": np.arange(n)[:, None] % 2, "T1": np.full((n, 1), 2)},
}
INFERENCE = {
    "effect": ("point_estimate", "stderr"),
    "ate": ("mean_point", "stderr_mean", "std_point"),
}


@pytest.fixture(scope="module")
def twins(study):
    """Both estimators, with and without modifiers, on three arms and the same nuisances."""
    T, fits = study.T * (1 + np.arange(1500) // 2 % 2), {}
    for with_modifiers in (False, True):
        data = {"X": study.X, "W": study.W} if with_modifiers else {"W": study.covariates}
        theirs = LinearDRLearner(**linear_models(), cv=1).fit(study.Y, T, **data)
        fits[with_modifiers] = linear(min_propensity=1e-6).fit(study.Y, T, **data), theirs
    return fits


@pytest.mark.parametrize("x_form", FORMS_OF_X)
@pytest.mark.parametrize("t_form", FORMS_OF_T)
def test_every_shared_method_with_every_form_of_input(study, twins, x_form, t_form):
    X = FORMS_OF_X[x_form](study.X)
    n = 7 if X is None else len(X)
    arms, T = FORMS_OF_T[t_form](n), np.ones(n, dtype=int)
    calls = {"effect": ((X,), arms), "ate": ((X,), arms)}
    if t_form == "default":
        calls |= {f"const_marginal_{kind}": ((X,), {}) for kind in INFERENCE}
        calls |= {f"marginal_{kind}": ((T, X), {}) for kind in INFERENCE}
    fiddle, econml = twins[X is not None]
    for method, (arguments, options) in calls.items():
        kind = method.split("_")[-1]
        ours = [
            getattr(fiddle, method + suffix)(*arguments, **options)
            for suffix in ("", "_interval", "_inference")
        ]
        agree(ours[0], getattr(econml, method)(*arguments, **options))
        agree(np.mean(ours[1], axis=0), ours[0])
        agree(getattr(ours[2], INFERENCE[kind][0]), ours[0])
        # EconML's own inference fails for marginal effects, and for any control but the first arm.
        if t_form in ("default", "last alone") and not method.startswith("marginal"):
            plain = [None if X is None else np.asarray(X)]
            theirs = getattr(econml, method + "_inference")(*plain, **options)
            for field in INFERENCE[kind]:
                # On the fitted rows our error also counts the sampling of X, which EconML holds fixed.
                wider = x_form == "all" and field == "stderr_mean"
                agree(getattr(ours[2], field), getattr(theirs, field), 0.1 if wider else 1e-5)


def agree(ours, theirs, tolerance=1e-5):
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-6)


def test_linear_dr_learner_with_modifiers(study):
    Y, T, X, W = (part.to_numpy() for part in (study.Y, study.T, study.X, study.W))
    ours = linear(min_propensity=1e-6).fit(Y, T, X=X, W=W)
    theirs = LinearDRLearner(**linear_models(), cv=1).fit(Y, T, X=X, W=W)
    rows = X[:7]
    for method in (
        "effect",
        "effect_interval",
        "ate",
        "ate_interval",
        "const_marginal_effect",
        "const_marginal_ate",
    ):
        np.testing.assert_allclose(
            getattr(ours, method)(rows), getattr(theirs, method)(rows), atol=1e-8, strict=True
        )


@pytest.mark.parametrize(("target", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_doubleml_effects_and_sensitivity(study, target, score):
    ours = linear(min_propensity=0.01, cv=2).fit(study.Y, study.T, W=study.covariates)
    theirs = doubleml(ours, study, score)
    value, stderr = pair(ours, target)
    assert value == pytest.approx(theirs.coef[0], abs=1e-8)
    assert stderr * np.sqrt(1499 / 1500) == pytest.approx(theirs.se[0], abs=1e-8)  # they divide by n

    expected = theirs.sensitivity_analysis(cf_y=0.04, cf_d=0.07, rho=0.8, level=0.975).sensitivity_params
    options = {"rho": 0.8, "target": target}
    bounds = ours.sensitivity_interval(c_y=0.04, c_t=0.07, interval_type="theta", **options)
    assert bounds == pytest.approx((expected["theta"]["lower"][0], expected["theta"]["upper"][0]), abs=1e-8)
    assert ours.robustness_value(interval_type="theta", **options) == pytest.approx(
        expected["rv"][0], abs=1e-4
    )
    # DoubleML scales the score by its derivative, -1, and so has each end's standard error at the other.
    margins = np.abs(np.subtract(ours.sensitivity_interval(c_y=0.04, c_t=0.07, **options), bounds))
    stderrs = margins / 1.959964 * np.sqrt(1499 / 1500)
    assert sorted(stderrs) == pytest.approx(sorted(se[0] for se in expected["se"].values()), rel=1e-6)


def test_each_sensitivity_bound_has_its_own_jackknife_error():
    T = np.arange(200) % 2
    # Exponential quantiles are skewed, so the estimate and the residual variance move together.
    Y = T * -np.log1p(-np.arange(200) / 200)

    def bounds(rows, kind):
        estimator = FIDDLE(model_regression=DummyRegressor(), per_arm=True).fit(
            Y[rows], T[rows], propensity=0.5
        )
        return np.array(estimator.sensitivity_interval(c_y=0.3, c_t=0.3, interval_type=kind))

    jackknife = np.std([bounds(np.arange(200) != k, "theta") for k in range(200)], axis=0) * np.sqrt(199)
    stderrs = np.abs(bounds(slice(None), "ci") - bounds(slice(None), "theta")) / 1.959964
    assert stderrs == pytest.approx(jackknife, rel=0.08)
    assert stderrs[1] > 1.5 * stderrs[0]


def test_atc_is_the_att_of_the_swapped_arms(study):
    straight = linear().fit(study.Y, study.T, W=study.covariates)
    swapped = linear().fit(study.Y, 1 - study.T, W=study.covariates)
    value, stderr = pair(swapped, "att")
    assert pair(straight, "atc") == pytest.approx((-value, stderr))


@pytest.mark.parametrize("clustered", [False, True])
def test_weights_and_clusters_match_statsmodels(study, clustered):
    rng = np.random.default_rng(0)
    weight, groups = rng.exponential(size=1500), rng.integers(30, size=1500) if clustered else None
    ours = linear().fit(study.Y, study.T, X=study.X, W=study.W, sample_weight=weight, groups=groups)
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "use_t": True}
        if clustered
        else {"cov_type": "HC1"}
    )
    psi = scores(ours, study.Y, study.T) @ [-1, 1]
    mean = sm.WLS(psi, np.ones(1500), weight).fit(**robust)
    assert pair(ours) == pytest.approx((mean.params[0], mean.bse[0]))
    assert ours.ate_interval() == pytest.approx(mean.conf_int()[0])
    line = sm.WLS(psi, sm.add_constant(study.X.to_numpy()), weight).fit(**robust)
    np.testing.assert_allclose(np.ravel(ours.effect_interval([[0.0]])), line.conf_int()[0])


def test_subgroups_match_doubleml(study):
    ours = linear(min_propensity=0.01).fit(study.Y, study.T, W=study.covariates)
    older = study.X.age > 0
    theirs = doubleml(ours, study, "ATE").gate(older.astype(str).to_frame()).summary
    table = ours.subgroup_effects(older)
    np.testing.assert_allclose(table["estimate"], theirs["coef"])
    np.testing.assert_allclose(table["stderr"], theirs["std err"], rtol=2e-3)


def test_ratios_match_a_two_by_two_table(study):
    event = (study.Y > 2).astype(int)
    ours = FIDDLE(
        model_regression=DummyClassifier(),
        model_propensity=DummyClassifier(),
        per_arm=True,
        discrete_outcome=True,
    )
    ours.fit(event, study.T)
    table = sm.stats.Table2x2.from_data(np.column_stack([1 - study.T, 1 - event]))
    ratio, odds = ours.average_effect(scale="ratio"), ours.average_effect(scale="odds_ratio")
    assert (ratio.value, odds.value) == pytest.approx((table.riskratio, table.oddsratio))
    assert ratio.conf_int == pytest.approx(table.riskratio_confint(), rel=1e-3)
    assert odds.conf_int == pytest.approx(table.oddsratio_confint(), rel=1e-3)
    np.testing.assert_allclose(ours.arm_means()["estimate"], event.groupby(study.T).mean())
