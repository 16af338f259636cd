"""Several doses, and the columns of one dose's curve, as one linear system."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dowhy import CausalModel
from econml.dml import LinearDML
from scipy.interpolate import CubicSpline
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from fiddle_econml import FIDDLE, FiddleWarning, datasets, load
from fiddle_econml._cli.main import main
from tests.support import on_threads, pair, topics, with_dose

CURVED = with_dose(response=lambda t, age: 2 * np.tanh(t))
LINES = {"model_regression": LinearRegression(), "model_propensity": LinearRegression()}
RNG = np.random.default_rng(1)
W = pd.DataFrame(RNG.normal(size=(1200, 3)), columns=["u", "v", "w"])
DOSES = pd.DataFrame({"price": W.u + RNG.normal(size=1200)})
DOSES["ads"] = 100 * (0.8 * DOSES.price + W.v**2 + RNG.normal(size=1200))
Y = -DOSES.price + 0.005 * DOSES.ads + W.u + W.v**2 + RNG.normal(size=1200)


def doses(**options):
    return FIDDLE(discrete_treatment=False, **options)


@pytest.fixture(scope="module")
def curve():
    return doses(treatment_featurizer="spline").fit(CURVED.Y, CURVED.T, W=CURVED.covariates)


@pytest.fixture(scope="module")
def both():
    return doses().fit(Y, DOSES, W=W)


def test_econml_agrees_on_a_featurized_dose():
    squares, at = PolynomialFeatures(2, include_bias=False), np.array([[9.0], [11.0]])
    ours = doses(treatment_featurizer=squares, **LINES).fit(CURVED.Y, CURVED.T, W=CURVED.covariates)
    theirs = LinearDML(
        model_y=LinearRegression(), model_t=LinearRegression(), treatment_featurizer=squares, cv=1
    )
    theirs.fit(CURVED.Y, CURVED.T.to_numpy()[:, None], W=CURVED.covariates)
    for ask in (
        lambda e: e.const_marginal_effect(),
        lambda e: e.effect_interval(T0=9, T1=11.5),
        lambda e: e.marginal_effect(at),
        lambda e: e.marginal_effect_interval(at),
    ):
        np.testing.assert_allclose(np.ravel(ask(ours)), np.ravel(ask(theirs)), rtol=1e-5)


def test_least_squares_agrees_with_weights_and_clusters():
    weight, groups = np.random.default_rng(0).uniform(0.5, 2, 1200), np.arange(1200) // 12
    ours = doses(**LINES).fit(Y, DOSES, W=W, sample_weight=weight, groups=groups)
    theirs = sm.WLS(Y, sm.add_constant(DOSES.join(W)), weight).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    for change in ([1, 0], [0, 1], [2, -100]):
        test = theirs.t_test([0, *change, 0, 0, 0])
        assert pair(ours, T0=[0, 0], T1=change) == pytest.approx((test.effect[0], test.sd[0, 0]), rel=3e-3)


def test_each_dose_is_held_fixed(both):
    low, high = both.const_marginal_effect_interval(alpha=1e-4)
    assert ((low < [-1, 0.005]) & (high > [-1, 0.005])).all()
    assert both.average_effect(T1={"ads": 0, "price": 1}) == both.average_effect(T0=[0, 0], T1=[1, 0])
    assert both.effect(T1=[[1, 0], [0, 1]]) == pytest.approx(both.const_marginal_effect()[0])
    assert "per unit of ads" in str(both.summary())
    assert both.diagnostics().overlap.index.tolist() == ["price", "ads"]
    np.testing.assert_allclose(both.predict_nuisances(W=W)[1], both.propensity_, atol=0.1)
    np.testing.assert_allclose(both.predict_nuisances(W=W)[0], both.outcomes_, atol=1e-3)
    assert both.sensitivity_interval([1, 0], c_y=0, c_t=0) == pytest.approx(
        both.ate_interval(T1=[1, 0]), abs=1e-3
    )
    assert both.subgroup_effects(W.w > 0, T1=[1, 0]).estimate.tolist() == pytest.approx([-1, -1], abs=0.2)
    assert len(both.plot().axes) == 3


def test_the_curve_and_its_band(curve):
    table = curve.dose_response([10, 8, 9, 11, 12])
    truth = 2 * np.tanh(table.index - 10)
    assert ((table.band_lower - 0.1 <= truth) & (truth <= table.band_upper + 0.1)).all()
    assert ((table.band_upper - table.estimate) / table.stderr).iloc[1:].between(2.2, 3.1).all()
    assert tuple(table.loc[12, ["estimate", "stderr"]]) == pytest.approx(pair(curve, T0=10, T1=12))
    assert curve.dose_response([12], T0=10).estimate[12] == pytest.approx(table.estimate[12])
    assert curve.diagnostics().warnings == []
    assert "Dose-response curve" in str(curve.summary())
    assert (
        curve.plot().axes[0].get_title("left")
        == f"Effect against a dose of {curve.dose_response().attrs['reference']:.3g}"
    )
    for ask in (lambda: curve.dose_response([10, 30]), lambda: curve.average_effect(T0=10, T1=30), curve.ate):
        with pytest.warns(FiddleWarning, match="outside that support"):
            ask()


def test_the_spline_is_natural_and_cubic(curve):
    knots = np.quantile(CURVED.T, [0.05, 0.275, 0.5, 0.725, 0.95])
    at = np.linspace(knots[0], knots[-1], 9)
    through = CubicSpline(knots, curve.dose_response(knots).estimate, bc_type="natural")
    np.testing.assert_allclose(curve.dose_response(at).estimate, through(at), atol=1e-9)


def test_a_basis_may_hold_a_constant_and_doses_may_be_heaped():
    heaped = np.maximum(CURVED.T - 10.5, 0)
    for featurizer in ("spline", SplineTransformer(n_knots=3), PolynomialFeatures(1)):
        fit = doses(treatment_featurizer=featurizer).fit(heaped + CURVED.W.w1, heaped, W=CURVED.covariates)
        assert fit.ate(T0=0, T1=2) == pytest.approx(2, abs=0.01)


def test_many_weak_confounders_are_corrected_for_each_dose():
    X, rng = topics(), np.random.default_rng(0)
    study = datasets.simulate_on(X, "diffuse")
    c = (study.mu1 - study.mu0 - 1) / 0.3
    T = np.outer(c, [0.7, -0.5]) + rng.normal(size=(len(c), 2))
    fit = doses().fit(c + T @ [1, 0.5] + rng.normal(size=len(c)), T, W=X)
    assert fit.const_marginal_effect()[0] == pytest.approx([1, 0.5], abs=0.1)
    assert fit.diagnostics().correction > 1


@pytest.mark.parametrize("options", [{"cv": 2}, {"mc_iters": 2}, LINES])
def test_they_are_saved_whole(options, tmp_path):
    for fit, arms in (
        (doses(**options).fit(Y, DOSES, W=W), {"T1": [1, 2]}),
        (doses(treatment_featurizer=SplineTransformer(), **options).fit(Y, DOSES.price, W=W), {"T1": 2}),
    ):
        fit.save(tmp_path / "model")
        assert load(tmp_path / "model").average_effect(**arms) == fit.average_effect(**arms)
        assert str(load(tmp_path / "model").summary()) == str(fit.summary())


def test_two_workers_agree(curve):
    def work(k):
        fit = doses(treatment_featurizer="spline").fit(
            CURVED.Y[k::2], CURVED.T[k::2], W=CURVED.covariates[k::2]
        )
        return pair(fit, T0=9, T1=11)

    first, second = on_threads(work)
    assert first == second == pytest.approx(pair(curve, T0=9, T1=11), abs=0.03)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"T": DOSES.assign(sum=DOSES.price + DOSES.ads)}, "'sum' is collinear with 'price', 'ads'"),
        ({}, {"T": DOSES.assign(net=DOSES.price - W.w)}, "the doses 'price', 'net' are collinear"),
        ({}, {"T": DOSES.assign(net=DOSES.price - np.abs(W.w))}, "the doses 'price', 'net' are collinear"),
        ({}, {"T": DOSES.assign(twice=2 * W.w)}, "determine the dose 'twice'"),
        ({"treatment_featurizer": "spline"}, {}, "the curve of one dose"),
        ({"treatment_featurizer": "cubic"}, {}, "must be None, 'spline' or"),
        ({"treatment_featurizer": "spline", "discrete_treatment": True}, {}, "Set discrete_treatment=False"),
    ],
)
def test_refusals(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        doses().set_params(**options).fit(**{"Y": Y, "T": DOSES, "W": W} | arguments)


def test_through_dowhy_and_the_command(both, curve, tmp_path, capsys):
    data = pd.concat([DOSES, W], axis=1).assign(y=Y)
    model = CausalModel(data, ["price", "ads"], "y", common_causes=list(W), effect_modifiers=[])
    estimate = model.estimate_effect(
        model.identify_effect(),
        "backdoor.fiddle",
        control_value=[0, 0],
        treatment_value=[1, 0],
        method_params={"discrete_treatment": False},
    )
    assert estimate.get_confidence_intervals() == pytest.approx(both.ate_interval(T1=[1, 0]))
    assert estimate.estimator.ate() == pytest.approx(estimate.value)
    model = CausalModel(CURVED.frame, "t", "y", common_causes=list(CURVED.covariates), effect_modifiers=[])
    options = {"discrete_treatment": False, "treatment_featurizer": "spline"}
    estimate = model.estimate_effect(model.identify_effect(), "backdoor.fiddle", 9, 11, method_params=options)
    assert estimate.value == pytest.approx(curve.ate(T0=9, T1=11))

    def run(table, *options):
        table.to_csv(tmp_path / "a.csv", index=False)
        assert main(["estimate", str(tmp_path / "a.csv"), "--outcome", "y", "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    effects = run(data, "--treatment", "price,ads", "--dose")["effects"]
    assert [effect["estimate"] for effect in effects] == pytest.approx(both.const_marginal_effect()[0])
    points = run(CURVED.frame, "--treatment", "t", "--curve")["curve"]
    assert [point["band_upper"] for point in points] == pytest.approx(
        curve.dose_response().band_upper.tolist()
    )
