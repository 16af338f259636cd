"""Every refuter with every design: a sound estimate passes, and a confounded one fails where that can be
seen.
"""

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from sklearn.linear_model import LinearRegression

from fiddle_econml import FiddleWarning
from tests.kinds.hidden import study_of
from tests.support import linear_models

N = 3000
LINES = {"model_regression": LinearRegression(), "model_propensity": LinearRegression()}
DOSE = {"discrete_treatment": False, **LINES}


def table():
    """x modifies nothing, but confounds every design. The rows are a shuffled part of a longer table."""
    rng = np.random.default_rng(0)
    w, x, u, e, noise = rng.normal(size=(5, N))
    z = (x + rng.logistic(size=N) > 0).astype(float)
    judge = rng.integers(30, size=N)
    data = pd.DataFrame({"age": w, "x": x, "z": z, "judge": judge, "dose": w + x + e, "other": x + u})
    data["arm"] = (w + x + 2 * e > 0).astype(int)
    data["took"] = (2.5 * z + w / 2 + u > 1).astype(int)
    data["held"] = (judge / 6 + w / 2 + u > 2.5).astype(int)
    for name in ("arm", "dose", "took", "held"):
        data[f"y_{name}"] = 2 * data[name] + w + 2 * x + noise + u * (name in ("took", "held"))
    return data.set_axis(rng.permutation(2 * N)[:N])


DATA = table()
# The treatment, the instrument, the method's parameters, and the two doses.
DESIGNS = {
    "arms": ("arm", None, linear_models(), {}),
    "dose": ("dose", None, DOSE, {}),
    "curve": ("dose", None, DOSE | {"treatment_featurizer": "spline"}, {}),
    "two doses": (["dose", "other"], None, DOSE, {"control_value": [0, 0], "treatment_value": [1, 0]}),
    "instrument": ("took", "z", linear_models(), {}),
    "judges": ("held", "judge", LINES | {"column_kinds": {"judge": "category"}}, {}),
}
REFUTERS = {
    "random_common_cause": ({}, 2),
    "data_subset_refuter": ({}, 2),
    "bootstrap_refuter": ({"noise": 0.02}, 2),
    "placebo_treatment_refuter": ({"placebo_type": "permute"}, 0),
    "dummy_outcome_refuter": ({}, 0),
    "add_unobserved_common_cause": (
        {
            "confounders_effect_on_treatment": "binary_flip",
            "confounders_effect_on_outcome": "linear",
            "effect_strength_on_treatment": 1e-9,
            "effect_strength_on_outcome": 0.01,
        },
        2,
    ),
}


def estimated(design, data=DATA, modifiers=("x",), **extra):
    treatment, instrument, parameters, doses = DESIGNS[design]
    outcome = f"y_{np.ravel(treatment)[0]}"
    roles = {
        "common_causes": ["age"],
        "instruments": instrument and [instrument],
        "effect_modifiers": list(modifiers),
    }
    model = CausalModel(data, treatment, outcome, **roles)
    estimand = model.identify_effect()
    method = "iv.fiddle" if instrument else "backdoor.fiddle"
    return model, estimand, model.estimate_effect(estimand, method, method_params=parameters | extra, **doses)


@pytest.fixture(autouse=True)
def seeded_refuters():
    """Several of DoWhy's refuters draw from NumPy's global generator."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    yield
    np.random.set_state(state)  # noqa: NPY002


@pytest.mark.parametrize("refuter", REFUTERS)
@pytest.mark.parametrize("design", DESIGNS)
def test_a_sound_estimate_passes(design, refuter):
    model, estimand, estimate = estimated(design)
    options, expected = REFUTERS[refuter]
    if (design, refuter) == ("two doses", "placebo_treatment_refuter"):
        with pytest.raises(ValueError, match=r"replaces one treatment.*a model of its own"):
            model.refute_estimate(estimand, estimate, refuter, **options)
        return
    found = model.refute_estimate(estimand, estimate, refuter, num_simulations=4, **options)
    [found] = found if isinstance(found, list) else [found]
    assert found.new_effect == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("design", ["arms", "dose", "curve", "two doses", "instrument"])
def test_a_confounded_estimate_fails_a_dummy_outcome_that_its_confounder_makes(design):
    """The refuter's outcome is x and noise, on which the treatment has no effect. One model leaves x out."""
    options = {"transformation_list": [("noise", {"std_dev": 1})], "num_simulations": 2}
    data = DATA.assign(**dict.fromkeys(["y_arm", "y_dose", "y_took"], 3 * DATA.x))
    effects = []
    for modifiers in (["x"], []):
        model, estimand, estimate = estimated(design, data, modifiers)
        [found] = model.refute_estimate(estimand, estimate, "dummy_outcome_refuter", **options)
        effects.append(found.new_effect)
    assert abs(effects[0]) < 0.3 < 0.6 < effects[1]


@pytest.mark.parametrize("design", ["curve", "two doses", "instrument"])
def test_other_refits_keep_the_modifiers(design):
    _, _, estimate = estimated(design)
    low, high = np.ravel(estimate.get_confidence_intervals(method="bootstrap", num_simulations=4))
    assert 1.3 < low <= high < 2.7
    doses = DESIGNS[design][-1]
    assert estimate.estimator.estimate_effect(DATA[1:], **doses).value == pytest.approx(
        estimate.value, abs=0.1
    )


def test_the_bootstrap_leaves_a_binary_instrument_binary():
    model, estimand, estimate = estimated("instrument", propensity=1 / (1 + np.exp(-DATA.x)))
    found = model.refute_estimate(estimand, estimate, "bootstrap_refuter", num_simulations=2, noise=0.02)
    assert found.new_effect == pytest.approx(2, abs=0.5)


def test_what_dowhy_cannot_do_has_a_remedy():
    model, estimand, estimate = estimated("instrument", DATA.set_axis(np.arange(N) // 2))
    with pytest.raises(ValueError, match="reset_index"):
        model.refute_estimate(estimand, estimate, "placebo_treatment_refuter", placebo_type="permute")
    model, estimand, estimate = estimated("judges", DATA.astype({"judge": "category"}))
    with pytest.raises(ValueError, match="required_variables=False"):
        model.refute_estimate(estimand, estimate, "bootstrap_refuter")
    found = model.refute_estimate(
        estimand, estimate, "bootstrap_refuter", num_simulations=2, required_variables=False
    )
    assert found.new_effect == pytest.approx(2, abs=0.5)


def test_one_common_cause_may_be_a_string():
    assert estimated("instrument", common_causes="age")[2].value == estimated("instrument")[2].value


def test_an_instrument_that_is_valid_only_given_a_covariate():
    edges = "x->z; x->y_took; z->took; age->took; age->y_took; u->took; u->y_took; took->y_took"
    model = CausalModel(
        DATA[["x", "z", "age", "took", "y_took"]], "took", "y_took", graph=f"digraph {{{edges}}}"
    )
    estimand = model.identify_effect(proceed_when_unidentifiable=True)
    with pytest.raises(ValueError, match="iv_instrument_name"):
        model.estimate_effect(estimand, "iv.fiddle")
    options = linear_models() | {"iv_instrument_name": "z"}
    estimate = model.estimate_effect(estimand, "iv.fiddle", method_params=options)
    assert estimate.value == pytest.approx(estimated("instrument")[2].value)
    assert "instrumented by z" in str(estimate)
    placebo = model.refute_estimate(
        estimand, estimate, "placebo_treatment_refuter", placebo_type="permute", num_simulations=2
    )
    assert placebo.new_effect == pytest.approx(0, abs=0.5)
    with pytest.warns(FiddleWarning, match="'z' is no instrument given 'age'"):
        model.estimate_effect(estimand, "iv.fiddle", method_params=options | {"common_causes": "age"})


def estimate_of(data, **method_params):
    model = CausalModel(
        data, "t", "y", common_causes=list(data.drop(columns=["t", "y"])), effect_modifiers=[]
    )
    estimand = model.identify_effect(optimize_backdoor=True)
    return model, estimand, model.estimate_effect(estimand, "backdoor.fiddle", method_params=method_params)


def test_the_bootstrap_adds_no_noise_to_codes_that_are_floats():
    rng = np.random.default_rng(0)
    store = rng.integers(100, size=N)
    study = study_of(store.astype(float), rng.normal(size=100)[store], rng)
    data = study.X.assign(t=study.T, y=study.Y)
    model, estimand, estimate = estimate_of(data)
    refutation = model.refute_estimate(
        estimand, estimate, "bootstrap_refuter", num_simulations=2, random_state=0
    )
    assert refutation.new_effect == pytest.approx(estimate.value, abs=0.25)
    model, estimand, estimate = estimate_of(data.set_axis(data.index // 2))
    with pytest.raises(ValueError, match="noise to the codes in 'raw'"):
        model.refute_estimate(estimand, estimate, "bootstrap_refuter")


@pytest.mark.parametrize("on_outcome", ["linear", "binary_flip"])
def test_an_unobserved_cause_can_flip_booleans(on_outcome):
    """Flipping a tenth of the treatments takes about a fifth off the effect, or more with the outcomes."""
    data = pd.DataFrame({"t": DATA.arm == 1, "y": DATA.y_arm, "age": DATA.age, "x": DATA.x})
    is_binary = on_outcome == "binary_flip"
    model, estimand, estimate = estimate_of(data.assign(y=data.y > 1) if is_binary else data)
    refutation = model.refute_estimate(
        estimand,
        estimate,
        "add_unobserved_common_cause",
        confounders_effect_on_treatment="binary_flip",
        confounders_effect_on_outcome=on_outcome,
        effect_strength_on_treatment=0.1,
        effect_strength_on_outcome=0.01,
    )
    assert 0.4 < refutation.new_effect / estimate.value < 0.95
