"""A table of outcomes has one propensity, and EconML's shapes."""

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from econml.dml import LinearDML
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

from fiddle_econml import FIDDLE, FiddleWarning, datasets, load
from tests.support import assert_within_four_errors, linear, pair, simulate, topics, with_dose, with_losses

STUDY = simulate(1200)
RNG = np.random.default_rng(1)
Y = pd.DataFrame(
    {
        "y": STUDY.Y,
        "event": np.where(STUDY.W.w0 + RNG.logistic(size=1200) > 0, "yes", "no"),
        "lost": with_losses(STUDY),
        "null": STUDY.X.age + RNG.normal(size=1200),
    }
)
NUMBERS = Y[["y", "null"]]


@pytest.fixture(scope="module")
def several():
    return FIDDLE(discrete_outcome=True, missing_outcome="weight").fit(Y, STUDY.T, X=STUDY.X, W=STUDY.W)


def test_each_is_as_it_is_alone(several):
    for name, truth in zip(Y, (2, 0, 2, 0), strict=True):
        alone = FIDDLE(discrete_outcome=name == "event", missing_outcome="weight")
        value, stderr = pair(alone.fit(Y[name], STUDY.T, X=STUDY.X, W=STUDY.W))
        effect = several.average_effect(outcome=name)
        assert effect.value == pytest.approx(value, abs=0.5 * stderr)
        assert effect.stderr == pytest.approx(stderr, rel=0.15)
        assert effect.binary == (name == "event")
        assert_within_four_errors(effect, truth)


def test_there_is_one_propensity_and_one_balance_table(several):
    scores = several.scores(outcome="null")
    weights = (scores[1] - several.outcomes_[:, 3, 1]) / (Y["null"] - several.outcomes_[:, 3, 1])
    assert weights.to_numpy() == pytest.approx((STUDY.T / several.propensity_[:, 1]).to_numpy())
    pd.testing.assert_frame_equal(several.balance_table(outcome="event"), several.balance_table())


def test_unlike_diffuse_outcomes_keep_their_corrections():
    X = topics()
    study = datasets.simulate_on(X, "diffuse", 0)
    noise = np.random.default_rng(2).normal(size=(1200, 2))
    table = np.column_stack([3 * X[:, 0] + noise[:, 0], noise[:, 1], study.Y])
    together = FIDDLE().fit(table, study.T, W=X).average_effect(outcome=2)
    value, stderr = pair(FIDDLE().fit(study.Y, study.T, W=X))
    assert together.value == pytest.approx(value, abs=0.75 * stderr)
    assert together.stderr == pytest.approx(stderr, rel=0.2)


def test_a_raw_column_is_kept_for_the_one_outcome_that_needs_it():
    rng = np.random.default_rng(0)
    store = rng.integers(100, size=3000)
    T = rng.integers(2, size=3000)
    table = np.column_stack([rng.normal(size=3000), 3 * rng.normal(size=100)[store] + rng.normal(size=3000)])
    estimator = FIDDLE().fit(table, T, W=pd.DataFrame({"number": store, "x": rng.normal(size=3000)}))
    assert estimator.column_kinds_["number"] == "category"
    assert estimator.average_effect(outcome=1).stderr < 0.06


@pytest.mark.parametrize("arms", [2, 3])
def test_shapes_are_econmls(arms):
    T = STUDY.T + (arms == 3) * (STUDY.W.w2 > 0.5) * STUDY.T
    ours = linear().fit(NUMBERS, T, X=STUDY.X, W=STUDY.W)
    models = {"model_y": LinearRegression(), "model_t": LogisticRegression()}
    theirs = LinearDML(**models, discrete_treatment=True, random_state=0).fit(
        NUMBERS, T, X=STUDY.X, W=STUDY.W
    )
    X = STUDY.X[:5]
    for name in (
        "effect",
        "ate",
        "const_marginal_effect",
        "const_marginal_ate",
        "marginal_effect",
        "marginal_ate",
    ):
        arguments = (T[:5], X) if name.startswith("marginal") else (X,)
        for method in (name, f"{name}_interval"):
            shapes = [np.shape(getattr(each, method)(*arguments)) for each in (ours, theirs)]
            assert shapes[0] == shapes[1], method
    frames = [each.const_marginal_effect_inference(X).summary_frame() for each in (ours, theirs)]
    assert frames[0].shape == frames[1].shape
    assert ours.coef_.size == theirs.coef_.size
    alone = linear().fit(NUMBERS["null"], T, X=STUDY.X, W=STUDY.W)
    assert np.array(ours.effect_interval(X))[..., 1] == pytest.approx(np.array(alone.effect_interval(X)))
    assert ours.ate_inference(X).pvalue()[1] == pytest.approx(alone.ate_inference(X).pvalue())
    assert ours.coef__interval()[0][1] == pytest.approx(alone.coef__interval()[0])
    assert list(ours.shap_values(X)) == ["y", "null"]


def test_simultaneous_intervals_follow_the_correlation():
    rng = np.random.default_rng(0)
    T = rng.integers(2, size=4000)
    noise = rng.normal(size=(4000, 5))
    sidak = stats.norm.isf((1 - 0.95**0.2) / 2)
    for table, z, n_tests in ((noise, sidak, 5), (noise[:, :1] + 0.01 * noise, 1.96, 1)):
        estimator = linear().fit(table, T)
        plain, joint = estimator.tidy(), estimator.tidy(simultaneous=True)
        assert list(plain) == ["outcome", "contrast", "estimate", "stderr", "ci_lower", "ci_upper", "pvalue"]
        assert ((joint.ci_upper - joint.estimate) / joint.stderr).to_numpy() == pytest.approx(z, abs=0.05)
        assert joint.pvalue.to_numpy() == pytest.approx(
            1 - (1 - plain.pvalue.to_numpy()) ** n_tests, abs=0.03
        )


@pytest.mark.parametrize("options", [{}, {"cv": 2}, {"treatment_featurizer": "spline"}], ids=str)
def test_with_a_dose(options):
    study = with_dose(800, lambda t, age: 2 * t)
    table = pd.DataFrame({"y": study.Y, "null": study.frame.w0 + RNG.normal(size=800)})
    estimator = FIDDLE(discrete_treatment=False, **options).fit(table, study.T, W=study.covariates)
    for name, truth in (("y", 2), ("null", 0)):
        assert_within_four_errors(estimator.average_effect(T0=10, T1=11, outcome=name), truth)
    assert estimator.tidy(simultaneous=True).stderr.max() < 0.15


def test_with_an_instrument_and_clusters():
    rng = np.random.default_rng(0)
    hidden, Z = rng.normal(size=3000), rng.integers(2, size=3000)
    T = (2 * Z + hidden > 1).astype(int)
    table = np.column_stack([T + hidden, -2 * T + hidden]) + rng.normal(size=(3000, 2))
    estimator = FIDDLE().fit(table, T, W=rng.normal(size=(3000, 2)), Z=Z, groups=np.arange(3000) // 10)
    joint = estimator.tidy(simultaneous=True)
    assert (joint.estimate - [1, -2]).abs().lt(4 * joint.stderr).all()
    assert (joint.ci_upper - joint.estimate).div(joint.stderr).between(2.1, 2.3).all()


def test_errors_and_warnings_name_the_outcome(several):
    with pytest.raises(ValueError, match="Choose one with outcome="):
        several.average_effect()
    with pytest.raises(ValueError, match="Did you mean 'event'"):
        several.average_effect(outcome="evnt")
    with pytest.raises(ValueError, match="For the outcome 'y': scale='odds_ratio' needs a binary"):
        several.tidy(scale="odds_ratio")
    with pytest.raises(ValueError, match=r"Y \('lost'\) is missing"):
        linear().fit(Y[["y", "lost"]], STUDY.T)
    with pytest.raises(ValueError, match="W contains 'null'"):
        linear().fit(NUMBERS, STUDY.T, W=Y[["null"]])
    with pytest.warns(FiddleWarning, match="For the outcome 'rare': Only"):
        linear().fit(NUMBERS.assign(rare=np.arange(1200) < 8), STUDY.T)


def test_reports_and_storage(several, tmp_path):
    several.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.tidy(simultaneous=True), several.tidy(simultaneous=True))
    assert loaded.predict_nuisances(STUDY.X[:3], STUDY.W[:3])[0].shape == (3, 4, 2)
    assert all(f"{name}, ATE: 1 vs 0" in loaded.summary().as_text() for name in Y)
    assert sum(axes.get_title("left").startswith("Effects") for axes in loaded.plot().axes) == 4
    new_rows = {"T": STUDY.T, "X": STUDY.X, "W": STUDY.W}
    assert loaded.score(Y.iloc[:, ::-1], **new_rows) == several.score(Y, **new_rows)


def test_dowhys_list_of_outcomes():
    frame = STUDY.frame.assign(null=Y["null"])
    model = CausalModel(
        frame, "t", ["y", "null"], common_causes=list(STUDY.covariates), effect_modifiers=["age"]
    )
    estimand = model.identify_effect()
    estimate = model.estimate_effect(
        estimand, "backdoor.fiddle", confidence_intervals=True, test_significance=True
    )
    native = FIDDLE().fit(NUMBERS, STUDY.T, X=STUDY.X, W=STUDY.W)
    assert estimate.value == pytest.approx(native.ate())
    assert np.array(estimate.get_confidence_intervals()) == pytest.approx(np.array(native.ate_interval()))
    assert list(estimate.conditional_estimates) == ["y", "null"]
    assert "Mean value" in str(estimate)
    with pytest.raises(ValueError, match="refuters take one outcome"):
        model.refute_estimate(estimand, estimate, "random_common_cause")
