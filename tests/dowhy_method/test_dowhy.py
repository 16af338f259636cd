"""Through DoWhy's real CausalModel."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from sklearn.linear_model import LinearRegression

from fiddle_econml import FIDDLE
from tests.support import linear, linear_models, pair, python

NAMES = ["backdoor.fiddle", "backdoor.fiddle_econml.FiddleEstimator"]


def identified(frame, modifiers=()):
    causes = ["w2", "age", "w0", "w1"]
    model = CausalModel(frame, "t", "y", common_causes=causes, effect_modifiers=list(modifiers))
    return model, model.identify_effect(optimize_backdoor=True)


def estimate(frame, modifiers=(), name=NAMES[0], params=None, **options):
    model, estimand = identified(frame, modifiers)
    return model.estimate_effect(estimand, name, method_params=linear_models() | (params or {}), **options)


def numbers(result):
    return result.value, result.get_standard_error()


@pytest.fixture(scope="module")
def native(study):
    return linear().fit(study.Y, study.T, X=study.X, W=study.W)


@pytest.mark.parametrize("name", NAMES)
def test_analytic_inference_from_one_fit(study, fitted, name, monkeypatch):
    fit, calls = FIDDLE.fit, []
    monkeypatch.setattr(FIDDLE, "fit", lambda *args, **kwargs: calls.append(1) or fit(*args, **kwargs))
    model, estimand = identified(study.frame)
    result = model.estimate_effect(
        estimand, name, confidence_intervals=True, test_significance=True, evaluate_effect_strength=True
    )
    expected = fitted.average_effect()
    assert numbers(result) == (expected.value, expected.stderr)
    assert tuple(result.get_confidence_intervals()) == pytest.approx(expected.conf_int)
    assert tuple(result.get_confidence_intervals(confidence_level=0.8)) == pytest.approx(
        fitted.ate_interval(alpha=0.2)
    )
    assert result.test_stat_significance()["p_value"] == expected.pvalue
    assert str(expected.value) in str(result)
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "name"), [("import dowhy, fiddle_econml", NAMES[0]), ("import dowhy", NAMES[1])]
)
def test_names_resolve_in_a_new_process(first, name):
    code = f"""{first}
import numpy as np, pandas as pd
w = np.linspace(0, 1, 100); t = np.arange(100) % 2
model = dowhy.CausalModel(pd.DataFrame(dict(w=w, t=t, y=w + 3 * t)), "t", "y", common_causes=["w"])
print(model.estimate_effect(model.identify_effect(), method_name={name!r}).value)"""
    assert float(python("-c", code)) == pytest.approx(3, abs=0.01)


def test_every_form_of_target_units(study, native):
    frame, older = study.frame, study.X.age > 0
    for units, target in (
        ("ate", "ate"),
        ("att", "att"),
        ("atc", "atc"),
        (lambda d: d.age > 0, older),
        (frame[older], older),
    ):
        assert numbers(estimate(frame, target_units=units)) == pytest.approx(pair(native, target))
    rows = pd.DataFrame({"age": [1.0, 2.0]})
    result = estimate(frame, ["age"], target_units=rows)
    assert result.value == pytest.approx(native.ate(rows))
    assert tuple(result.get_confidence_intervals()) == pytest.approx(native.ate_interval(rows))
    with pytest.raises(ValueError, match="Other rows need effect_modifiers"):
        estimate(frame, target_units=rows)


def test_effect_modifiers(study, native):
    result = estimate(study.frame, ["age"])
    np.testing.assert_allclose(result.cate_estimates, native.effect(study.X))
    expected = native.subgroup_effects(pd.qcut(study.X.age, 5))["estimate"]
    np.testing.assert_allclose(result.conditional_estimates, expected)
    assert len(result.estimate_conditional_effects(num_quantiles=3)) == 3


def test_treatment_and_control_values(study, native):
    assert estimate(study.frame, control_value=1, treatment_value=0).value == pytest.approx(-native.ate())
    labelled = study.frame.assign(t=study.T.map({0: "usual", 1: "new"}))
    result = estimate(labelled, control_value="usual", treatment_value="new", target_units="att")
    assert numbers(result) == pytest.approx(pair(native, "att"))
    assert estimate(study.frame.astype({"t": bool})).value == pytest.approx(native.ate())
    with pytest.raises(ValueError, match="treatment_value=5 is not a treatment arm"):
        estimate(study.frame, treatment_value=5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("nested", [False, True])
def test_flat_and_nested_parameters(study, name, nested):
    frame = study.frame.assign(weight=1 + study.Y.index % 3, site=study.Y.index % 40)
    init, fit = {"cv": 2, "random_state": 5}, {"sample_weight": "weight", "groups": frame.site.to_numpy()}
    result = estimate(
        frame, name=name, params={"init_params": init, "fit_params": fit} if nested else init | fit
    )
    expected = linear(**init).fit(
        study.Y, study.T, W=study.covariates, sample_weight=frame.weight, groups=frame.site
    )
    assert numbers(result) == pytest.approx(pair(expected))
    with pytest.raises(TypeError, match=r"'min_propensty'\. Did you mean 'min_propensity'"):
        estimate(frame, name=name, params={"min_propensty": 0.1})


def test_each_estimate_keeps_its_interval_when_the_estimator_is_reused(study, native):
    model, estimand = identified(study.frame)
    ate = model.estimate_effect(estimand, NAMES[0], method_params=linear_models())
    att = model.estimate_effect(estimand, NAMES[0], target_units="att", fit_estimator=False)
    assert att.estimator.fiddle is ate.estimator.fiddle
    assert tuple(ate.get_confidence_intervals()) == pytest.approx(native.ate_interval())
    assert tuple(att.get_confidence_intervals()) == pytest.approx(native.average_effect("att").conf_int)


def test_analysis_is_reachable_from_the_estimate(study, native):
    estimator = estimate(study.frame, target_units="att").estimator
    assert estimator.robustness_value() == pytest.approx(native.robustness_value(target="att"))
    assert "ATT: 1 vs 0" in str(estimator.summary())
    assert estimator.diagnostics().n_clipped == native.diagnostics().n_clipped
    assert estimator.do(1) - estimator.do(0) == pytest.approx(native.ate())

    binary = study.frame.assign(y=study.Y > 2, known=study.propensity)
    params = {"model_regression": "auto", "discrete_outcome": True, "scale": "ratio", "propensity": "known"}
    expected = FIDDLE(discrete_outcome=True).fit(
        binary.y, study.T, W=study.covariates, propensity=study.propensity
    )
    assert numbers(estimate(binary, params=params)) == pytest.approx(pair(expected, scale="ratio"))


@pytest.mark.parametrize("default_models", [False, True])
@pytest.mark.parametrize(
    ("refuter", "options", "expected"),
    [
        ("placebo_treatment_refuter", {"placebo_type": "permute"}, 0),
        ("random_common_cause", {}, 2),
        ("data_subset_refuter", {"subset_fraction": 0.8}, 2),
        ("bootstrap_refuter", {}, 2),
        ("dummy_outcome_refuter", {}, 0),
    ],
)
def test_refuters(study, refuter, options, expected, default_models):
    model, estimand = identified(study.frame.astype({"t": bool}), [] if default_models else ["age"])
    params = {} if default_models else linear_models() | {"sample_weight": 1 + np.arange(1500) % 2}
    result = model.estimate_effect(estimand, NAMES[0], method_params=params)
    before = numbers(result)
    refutation = model.refute_estimate(estimand, result, refuter, num_simulations=3, random_seed=0, **options)
    [refutation] = refutation if isinstance(refutation, list) else [refutation]
    assert refutation.new_effect == pytest.approx(expected, abs=0.3)
    assert refutation.new_effect != result.value
    assert numbers(result) == before


def test_refits_do_not_repeat_a_warning(study):
    model, estimand = identified(study.frame.assign(w2=study.W.w2.mask(study.W.w2 > 2)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = model.estimate_effect(estimand, NAMES[0], method_params=linear_models())
        model.refute_estimate(estimand, result, "data_subset_refuter", num_simulations=3)
    assert sum("Missing values" in str(warning.message) for warning in caught) == 1


def test_unobserved_cause_refuter(study):
    model, estimand = identified(study.frame)
    result = model.estimate_effect(estimand, NAMES[0])
    strengths = {"effect_strength_on_treatment": 0.3, "effect_strength_on_outcome": 0.02}
    refutation = model.refute_estimate(
        estimand, result, "add_unobserved_common_cause", random_seed=0, **strengths
    )
    assert refutation.new_effect < result.value - 0.4  # flipped treatments dilute the effect


def test_the_all_zero_placebo_names_its_remedy(study):
    model, estimand = identified(study.frame.astype({"t": float}))
    result = model.estimate_effect(estimand, NAMES[0], method_params=linear_models())
    with pytest.raises(ValueError, match='placebo_type="permute"'):
        model.refute_estimate(estimand, result, "placebo_treatment_refuter", num_simulations=2)


def test_the_dowhy_attribute(study, native):
    wrapper = linear(model_regression=LinearRegression()).dowhy.fit(study.Y, study.T, X=study.X, W=study.W)
    assert wrapper.estimate_.value == wrapper.ate() == pytest.approx(native.ate())
    np.testing.assert_allclose(wrapper.effect(study.X), native.effect(study.X))
    refutation = wrapper.refute_estimate(method_name="random_common_cause", num_simulations=2)
    assert refutation.new_effect == pytest.approx(native.ate(), abs=0.02)
