"""Effects that vary with X for an instrument, for several doses and for a curve."""

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from econml.dml import LinearDML
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from sklearn.preprocessing import PolynomialFeatures

from fiddle_econml import FIDDLE, FiddleWarning, load
from fiddle_econml._cli.main import main
from ray_jobs.benchmarks import awkward_designs as designs
from tests.support import assert_within_four_errors, linear

STUDIES = {
    "instrument": (designs.instrument_with_a_modifier, {}, 0.5),
    "two doses": (designs.two_doses_with_a_modifier, {"T0": [0, 0], "T1": [1, 0]}, 0.5),
    "curve": (designs.curve_with_a_modifier, {"T0": 0, "T1": 1}, np.tanh(0.5)),
}
REGRESSIONS = {"model_regression": LinearRegression(), "model_propensity": LinearRegression()}


@pytest.mark.parametrize("name", ["two doses", "curve"])
def test_econml_agrees(name):
    make, arms, _ = STUDIES[name]
    data = make(np.random.default_rng(0)).data
    data["W"] = data["W"][:, None]
    data["T"] = data["T"].reshape(len(data["Y"]), -1)
    splits = list(KFold(2).split(data["Y"]))
    powers = PolynomialFeatures(2, include_bias=False) if name == "curve" else None
    ours = FIDDLE(discrete_treatment=False, treatment_featurizer=powers, cv=splits, **REGRESSIONS)
    theirs = LinearDML(
        model_y=LinearRegression(), model_t=LinearRegression(), treatment_featurizer=powers, cv=splits
    )
    ours.fit(**data)
    theirs.fit(**data)
    np.testing.assert_allclose(np.ravel(ours.coef_), np.ravel(theirs.coef_), rtol=1e-6)
    np.testing.assert_allclose(*(np.ravel(fit.coef__interval()) for fit in (ours, theirs)), rtol=1e-5)
    X = data["X"][:5]
    assert ours.effect(X, **arms).shape == (5,)
    assert ours.const_marginal_effect(X).shape == theirs.const_marginal_effect(X).shape
    assert ours.marginal_effect(data["T"][:5], X).shape == theirs.marginal_effect(data["T"][:5], X).shape


@pytest.mark.filterwarnings("ignore::fiddle_econml.FiddleWarning")
@pytest.mark.parametrize("final", ["auto", "flexible", GradientBoostingRegressor(max_depth=1)])
@pytest.mark.parametrize("name", STUDIES)
def test_every_final_model_finds_the_slope(name, final, tmp_path):
    make, arms, slope = STUDIES[name]
    rng = np.random.default_rng(0)
    study = make(rng)
    n = len(study.data["Y"])
    by_row = {"sample_weight": rng.uniform(1, 2, n), "groups": np.arange(n) // 3}
    fit = FIDDLE(**study.parameters, model_final=final).fit(**study.data, **by_row)
    X = np.linspace(-1.5, 1.5, 31)[:, None]
    assert np.polyfit(X[:, 0], fit.effect(X, **arms), 1)[0] == pytest.approx(slope, abs=0.45)
    assert len(fit.heterogeneity_test(**arms).effects) > 1
    assert "Variation with X" in str(fit.summary())
    if isinstance(final, str):
        fit.save(tmp_path / "model")
        np.testing.assert_array_equal(load(tmp_path / "model").effect(X, **arms), fit.effect(X, **arms))


@pytest.mark.parametrize("name", ["instrument", "two doses"])
def test_the_test_of_variation_keeps_its_level_and_has_power(name):
    """The instrument's strength, and the dose's spread, vary with X whether or not the effect does."""
    make, arms, _ = STUDIES[name]
    statistics = {"constant": [], "varying": []}
    for seed in range(12):
        study = make(np.random.default_rng(seed))
        data = study.data
        estimator = FIDDLE(**study.parameters, **REGRESSIONS) if study.parameters else linear()
        varying_part = 0.5 * data["X"][:, 0] * np.reshape(data["T"], (len(data["Y"]), -1))[:, 0]
        for kind, Y in (("constant", data["Y"] - varying_part), ("varying", data["Y"] + varying_part)):
            statistics[kind].append(estimator.fit(**data | {"Y": Y}).heterogeneity_test(**arms).statistic)
    assert abs(np.mean(statistics["constant"])) < 1.1
    assert np.mean(statistics["varying"]) > 2.5


def test_an_instrument_that_does_not_move_some_rows_is_reported():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"urban": rng.integers(2, size=2000)})
    Z = rng.integers(2, size=2000)
    T = 2 * Z * X.urban + rng.normal(size=2000) > 1
    with pytest.warns(FiddleWarning, match="some at which the instrument is weak"):
        linear().fit(T + rng.normal(size=2000), T, X=X, Z=Z)


def test_score_prefers_the_model_in_which_several_doses_effects_vary():
    training, new = (designs.two_doses_with_a_modifier(np.random.default_rng(seed)).data for seed in (0, 1))
    fit = FIDDLE(discrete_treatment=False, **REGRESSIONS).fit(**training, cache_values=True)
    varying = fit.score(**new)
    fit.set_params(model_final=GradientBoostingRegressor(n_estimators=1, learning_rate=1e-6)).refit_final()
    assert varying < fit.score(**new) - 0.1


def test_dowhy_and_the_command_pass_the_modifiers_on(tmp_path):
    data = designs.instrument_with_a_modifier(np.random.default_rng(0)).data
    frame = pd.DataFrame({name.lower(): np.ravel(values) * 1 for name, values in data.items()})
    model = CausalModel(frame, "t", "y", common_causes=["w"], instruments=["z"], effect_modifiers=["x"])
    estimate = model.estimate_effect(model.identify_effect(), "iv.fiddle")
    assert np.polyfit(frame.x, estimate.cate_estimates, 1)[0] == pytest.approx(0.5, abs=0.45)

    frame.to_csv(tmp_path / "study.csv", index=False)
    options = ["--outcome", "y", "--treatment", "t", "--instrument", "z", "--modifiers", "x", "--effects"]
    assert not main(["estimate", str(tmp_path / "study.csv"), *options, str(tmp_path / "effects.csv")])
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "effects.csv").effect, estimate.cate_estimates, atol=0.1
    )


def test_small_cells_of_modifiers_do_not_stop_dowhy():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 6)), columns=list("abcsty"))
    model = CausalModel(frame, ["s", "t"], "y", common_causes=["a"], effect_modifiers=list("abc"))
    options = {"control_value": [0, 0], "treatment_value": [1, 0]}
    options["method_params"] = {"discrete_treatment": False, **REGRESSIONS}
    with pytest.warns(FiddleWarning, match="cells are too small"):
        estimate = model.estimate_effect(model.identify_effect(), "backdoor.fiddle", **options)
    assert estimate.cate_estimates.shape == (400,)
    assert estimate.conditional_estimates.notna().any()


@pytest.mark.parametrize(
    ("options", "n_columns"), [("--treatment s,t --dose", 2), ("--treatment t --curve --exclude s", 4)]
)
def test_the_command_writes_each_rows_effects(options, n_columns, tmp_path):
    data = designs.two_doses_with_a_modifier(np.random.default_rng(0)).data
    columns = {
        "y": data["Y"],
        "t": data["T"][:, 0],
        "s": data["T"][:, 1],
        "x": data["X"][:, 0],
        "w": data["W"],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "study.csv", index=False)
    options = f"{options} --outcome y --modifiers x --effects".split()
    assert not main(["estimate", str(tmp_path / "study.csv"), *options, str(tmp_path / "effects.csv")])
    effects = pd.read_csv(tmp_path / "effects.csv", index_col="row")
    assert effects.shape == (800, n_columns)
    assert np.corrcoef(effects.iloc[:, -1], columns["x"])[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore::fiddle_econml.FiddleWarning")
@pytest.mark.parametrize("route", ["folds", "own models", "curve", "two doses"])
def test_a_dose_with_lost_outcomes(route):
    rng = np.random.default_rng(0)
    study = designs.dose_with_lost_outcomes(rng)
    options = {"folds": {"cv": 2}, "own models": REGRESSIONS, "curve": {"treatment_featurizer": "spline"}}
    data = study.data | {"groups": np.arange(1500) // 3, "X": study.data["W"][:, 1:2]}
    data["W"] = data["W"][:, ::2]
    arms = {"T0": 0, "T1": 1}
    if route == "two doses":
        data["T"] = np.column_stack([data["T"], rng.normal(size=1500)])
        arms = {"T0": [0, 0], "T1": [1, 0]}
    fit = FIDDLE(**study.parameters, **options.get(route, {})).fit(**data)
    effect = fit.average_effect(**arms)
    assert_within_four_errors(effect, 1)
    assert effect.stderr < 0.2
    assert np.diff(fit.effect([[0], [1]], **arms))[0] == pytest.approx(0.5, abs=0.4)
    low, high = fit.sensitivity_interval(arms["T1"], T0=arms["T0"], c_y=0, c_t=0)
    assert (low, high) == pytest.approx(effect.conf_int, abs=0.01)
    assert "Missing outcomes" in str(fit.summary())
