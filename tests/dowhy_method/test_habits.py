"""Graphs, scales, the bootstrap and the refuters: where DoWhy's habits could give a wrong number."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from dowhy.causal_identifier import EstimandType, identify_effect_auto
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from fiddle_econml import FIDDLE, FiddleEstimator, FiddleWarning
from tests.dowhy_method.test_dowhy import estimate, identified
from tests.support import linear, linear_models, simulate

FRAME = simulate(600).frame
GRAPH = nx.DiGraph(["ac", "bc", "at", "by", "ct", "cy", "ty"])
RATIO = {"model_regression": LogisticRegression(), "discrete_outcome": True, "scale": "ratio"}
BINARY = FRAME.assign(y=(FRAME.y > 1).astype(int))


def with_a_collider():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 2000))
    c = a + b + noise
    t = rng.random(2000) < expit((a + c) / 2)
    return pd.DataFrame({"a": a, "b": b, "c": c, "t": t, "y": t + b + c + rng.normal(size=2000)})


def test_an_invalid_adjustment_set_is_pointed_out():
    model = CausalModel(with_a_collider(), "t", "y", graph=GRAPH)
    with pytest.warns(FiddleWarning, match="is not valid in the model's graph"):
        model.estimate_effect(
            model.identify_effect(optimize_backdoor=True), "backdoor.fiddle", method_params=linear_models()
        )
    for name in ("backdoor.fiddle", "backdoor1.fiddle"):
        result = model.estimate_effect(model.identify_effect(), name, method_params=linear_models())
        assert result.value == pytest.approx(1, abs=0.2)
        assert result.estimator.diagnostics().warnings == []
    assert estimate(FRAME, ["age"]).estimator.diagnostics().warnings == []


def test_the_functional_interface():
    data = with_a_collider()
    estimand = identify_effect_auto(GRAPH, ["t"], ["y"], list(data), EstimandType.NONPARAMETRIC_ATE)
    estimator = FiddleEstimator(estimand, graph=GRAPH, **linear_models()).fit(data)
    first = estimator.estimate_effect(data).value
    assert first == pytest.approx(1, abs=0.2)
    assert estimator.estimate_effect(data.assign(y=data.y + 5 * data.t)).value == pytest.approx(first + 5)
    assert estimator.estimate_effect().value == first
    with pytest.raises(TypeError, match=r"'sample_weights'\. Did you mean 'sample_weight'"):
        estimator.fit(data, sample_weights="a")


def test_everything_reached_through_the_estimate_uses_its_arms():
    t = FRAME.t * (1 + FRAME.index % 2)
    result = estimate(
        FRAME.assign(t=t, y=FRAME.y + 4 * (t == 2)), ["age"], control_value=1, treatment_value=2
    )
    estimator, value = result.estimator, pytest.approx(result.value)
    assert result.value == pytest.approx(4, abs=0.5)
    assert estimator.effect(FRAME).mean() == value
    assert [estimator.ate(), estimator.average_effect().value, estimator.const_marginal_ate()[1]] == [
        value
    ] * 3
    assert np.mean(estimator.sensitivity_interval(c_y=0)) == value
    assert "ATE: 2 vs 1" in str(estimator.summary())
    assert "arm 2 against arm 1" in str(result)
    assert estimator.fiddle.ate() == pytest.approx(2, abs=0.5)


def test_a_ratio_stays_a_ratio(capsys):
    model, estimand = identified(BINARY, ["age"])
    result = model.estimate_effect(
        estimand, "backdoor.fiddle", evaluate_effect_strength=True, method_params=linear_models() | RATIO
    )
    cells = result.estimator.subgroup_effects(pd.qcut(BINARY.age, 2), "ratio")["estimate"]
    np.testing.assert_allclose(result.estimate_conditional_effects(num_quantiles=2), cells)
    control, treated = BINARY.groupby("t").y.mean()
    assert result.effect_strength["fraction-effect"] == pytest.approx(
        np.log(result.value) / np.log(treated / control)
    )
    result.interpret()
    assert f"multiplies the mean of y by {result.value:.5g}" in capsys.readouterr().out
    with pytest.warns(FiddleWarning, match="a difference and not a ratio"):
        placebo = model.refute_estimate(
            estimand,
            result,
            "placebo_treatment_refuter",
            num_simulations=10,
            placebo_type="permute",
            random_state=0,
        )
    assert placebo.refutation_result["p_value"] > 0.05


def test_the_bootstrap_keeps_clusters_whole_and_runs_once(monkeypatch):
    site, rng = FRAME.index // 20, np.random.default_rng(0)
    frame = FRAME.assign(site=site, y=FRAME.y + FRAME.t * rng.normal(0, 3, 30)[site])
    fit, calls = FIDDLE.fit, []
    monkeypatch.setattr(FIDDLE, "fit", lambda *args, **kwargs: calls.append(1) or fit(*args, **kwargs))
    params = {"groups": "site", "num_simulations": 30, "num_null_simulations": 30}
    result = estimate(frame, params=params, confidence_intervals="bootstrap", test_significance="bootstrap")
    assert "confidence interval" in str(result)
    assert result.get_standard_error() == pytest.approx(result.get_standard_error(method="default"), rel=0.3)
    assert len(calls) == 31


def test_arrays_follow_rows_that_a_refuter_relabels():
    model, estimand = identified(FRAME.astype({"t": bool}).assign(weight=1 + FRAME.index % 7))
    result = model.estimate_effect(
        estimand, "backdoor.fiddle", method_params=linear_models() | {"sample_weight": 1 + np.arange(600) % 7}
    )
    seen, fit = [], FIDDLE.fit

    def record(self, Y, T, X, W, sample_weight):
        seen.append(W.assign(given=np.ravel(sample_weight)).merge(model._data))
        return fit(self, Y, T, X, W, sample_weight=sample_weight)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FIDDLE, "fit", record)
        model.refute_estimate(
            estimand,
            result,
            "dummy_outcome_refuter",
            num_simulations=2,
            transformation_list=[("linear_regression", {}), ("noise", {"std_dev": 1})],
        )
    assert len(seen) == 4
    assert all(len(rows) and (rows.given == rows.weight).all() for rows in seen)


def test_a_frame_of_modifiers_alone_means_new_rows():
    frame = FRAME.assign(age=(FRAME.age > 0).astype(int)).sort_values(
        "age", ascending=False, ignore_index=True
    )
    rows = pd.DataFrame({"age": [1] * 30})
    expected = linear().fit(frame.y, frame.t, X=frame[["age"]], W=frame[["w0", "w1", "w2"]]).ate(rows)
    assert estimate(frame, ["age"], target_units=rows).value == pytest.approx(expected)


def test_the_non_parametric_sensitivity_refuter():
    model, estimand = identified(FRAME[:300])
    result = model.estimate_effect(estimand, "backdoor.fiddle", method_params=linear_models())
    analysis = model.refute_estimate(
        estimand,
        result,
        "add_unobserved_common_cause",
        simulation_method="non-parametric-partial-R2",
        partial_r2_confounder_treatment=0.1,
        partial_r2_confounder_outcome=0.1,
        g_s_estimator_list=[LinearRegression()],
        g_s_estimator_param_list=[{}],
        alpha_s_estimator_list=[LogisticRegression()],
        alpha_s_estimator_param_list=[{}],
        plugin_reisz=True,
        plot_estimate=False,
    )
    assert pytest.approx(result.estimator.robustness_value(interval_type="theta"), abs=0.1) == analysis.RV


@pytest.mark.parametrize(
    ("refuter", "options", "same"),
    [
        ("dummy_outcome_refuter", {}, False),
        (
            "add_unobserved_common_cause",
            {"effect_strength_on_treatment": 0.01, "effect_strength_on_outcome": 0.01},
            True,
        ),
    ],
)
def test_refuters_that_make_a_binary_outcome_continuous(refuter, options, same):
    model, estimand = identified(BINARY)
    result = model.estimate_effect(estimand, "backdoor.fiddle", method_params={"discrete_outcome": True})
    refutation = np.ravel(
        model.refute_estimate(estimand, result, refuter, num_simulations=3, random_seed=0, **options)
    )[0]
    assert refutation.new_effect == pytest.approx(result.value * same, abs=0.15)


@pytest.mark.parametrize(
    "refuter",
    [
        "placebo_treatment_refuter",
        "random_common_cause",
        "data_subset_refuter",
        "bootstrap_refuter",
        "dummy_outcome_refuter",
    ],
)
def test_refuters_with_a_text_treatment(refuter):
    model, estimand = identified(
        FRAME.assign(t=pd.Categorical(FRAME.t.map({0: "usual", 1: "new"}), ["usual", "new"]))
    )
    result = model.estimate_effect(estimand, "backdoor.fiddle", method_params=linear_models())
    refutation = np.ravel(model.refute_estimate(estimand, result, refuter, num_simulations=3, random_seed=0))[
        0
    ]
    assert refutation.new_effect == pytest.approx(
        0 if refuter[0] == "p" or "dummy" in refuter else result.value, abs=0.3
    )
