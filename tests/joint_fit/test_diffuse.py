"""Confounding that is spread over many columns, on tables whose spectra have no cliff."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, FiddleWarning, datasets, load
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.random_effects.henderson import _step_size
from ray_jobs.benchmarks.questions import Setting
from tests.support import assert_within_four_errors, from_oracle, on_threads, pair, topics

pytestmark = pytest.mark.slow

COUNTS = topics()
DIFFUSE = datasets.simulate_on(COUNTS, "diffuse")


def fit(study, estimator=None, **options):
    return (estimator or FIDDLE()).fit(study.Y, study.T, W=study.X, **options)


@pytest.fixture(scope="module")
def corrected():
    return fit(DIFFUSE)


HARD_KINDS = ["network", "learned"]  # part of each cannot be learnt from so few rows


def rms_distance(kinds, seeds):
    distances = []
    for study in (datasets.simulate_on(COUNTS, kind, seed) for kind in kinds for seed in seeds):
        scores, estimator = study.oracle_scores(), fit(study)
        distances.append(from_oracle(estimator, study))
        of_sampling = pair(estimator)[1] * (1 - (estimator.diagnostics().bias_share or 0))
        assert 0.9 < of_sampling / scores.std() * np.sqrt(len(scores)) < 1.8
    return np.sqrt(np.mean(np.square(distances)))


def test_each_kind_that_can_be_learnt_is_removed():
    """The RMS distance is 1.0, give or take 0.3. Without random effects it is 6.5."""
    assert rms_distance([kind for kind in datasets.CONFOUNDINGS if kind not in HARD_KINDS], [1]) < 2


def test_the_bias_of_the_hard_kinds_is_only_lessened():
    """The RMS distance is 4, give or take 0.8, so these intervals miss. Without random effects it is 10.5."""
    assert rms_distance(HARD_KINDS, [1, 2]) < 7


@pytest.mark.parametrize(
    "options",
    [
        {"model_regression": FASTNNRegressor(background=False)},
        {"model_propensity": FASTNNClassifier(background=False)},
    ],
)
def test_without_the_correction_the_bias_stays_and_is_reported(options, corrected):
    with pytest.warns(FiddleWarning, match="spread over many covariates"):
        plain = fit(DIFFUSE, FIDDLE(**options))
    assert abs(from_oracle(corrected, DIFFUSE)) + 1 < from_oracle(plain, DIFFUSE)
    assert plain.diagnostics().correction == 0
    assert plain.diagnostics().bias_left > max(corrected.diagnostics().bias_left, 1)


def test_the_estimate_is_aipw_with_a_wider_interval(corrected):
    mu, pi = corrected.outcomes_, corrected.propensity_
    scores = datasets.Study(DIFFUSE.Y, DIFFUSE.T, None, pi[:, 1], *mu.T, np.nan).oracle_scores()
    assert corrected.ate() == pytest.approx(scores.mean())
    assert pair(corrected)[1] > 1.2 * scores.std() / np.sqrt(len(scores))
    assert corrected.sensitivity_interval(c_y=0, c_t=0) == pytest.approx(corrected.ate_interval())
    assert f"moved the estimate by {corrected.diagnostics().correction:.1f} standard" in str(
        corrected.summary()
    )
    assert corrected.diagnostics().correction > 1
    assert "moved the ATE by" in str(corrected.summary(target="att"))


def test_the_models_predict_and_are_stored_whole(corrected, tmp_path):
    corrected.save(tmp_path / "model")
    for copy in (corrected, load(tmp_path / "model"), pickle.loads(pickle.dumps(corrected))):
        nuisances = copy.predict_nuisances(W=COUNTS)
        np.testing.assert_allclose(nuisances, (corrected.outcomes_, corrected.propensity_), atol=2e-3)
        assert str(copy.summary()) == str(corrected.summary())
        assert pair(copy, COUNTS[:, 0] < 1) == pair(corrected, COUNTS[:, 0] < 1)


def test_units_and_column_order_do_not_matter(corrected):
    moved = FIDDLE().fit(1e4 * DIFFUSE.Y - 7, DIFFUSE.T, W=COUNTS[:, ::-1])
    value, stderr = pair(corrected)
    assert np.divide(pair(moved), 1e4) == pytest.approx((value, stderr), abs=stderr / 10)


def test_two_workers_agree_with_each_other_and_with_one(corrected):
    first, second = on_threads(lambda k: pair(FIDDLE().fit(DIFFUSE.Y[k::2], DIFFUSE.T[k::2], W=COUNTS[k::2])))
    assert first == second
    assert first == pytest.approx(pair(corrected), abs=pair(corrected)[1] / 2)


def test_three_arms_with_a_binary_outcome_weights_and_clusters():
    rng, c = np.random.default_rng(0), (DIFFUSE.mu1 - DIFFUSE.mu0 - 1) / 0.3
    T = (rng.random((len(c), 1)) > softmax(np.outer(c, [-0.7, 0, 0.7]), axis=1).cumsum(axis=1)).sum(axis=1)
    risks, weight = expit(1.5 * c[:, None] + [-0.5, 0, 0.5]), rng.uniform(0.5, 2, len(c))
    Y = rng.random(len(c)) < risks[np.arange(len(c)), T]
    estimator = FIDDLE(discrete_outcome=True).fit(
        Y, T, W=COUNTS, sample_weight=weight, groups=np.arange(len(c)) // 4
    )
    effect = estimator.average_effect(T1=2)
    assert_within_four_errors(effect, np.mean(risks[:, 2] - risks[:, 0]))
    assert effect.conf_int[1] < Y[T == 2].mean() - Y[T == 0].mean()
    np.testing.assert_allclose(
        estimator.predict_nuisances(W=COUNTS), (estimator.outcomes_, estimator.propensity_), atol=2e-3
    )


def test_noise_gets_no_correction_and_no_warning():
    """The test for random effects errs in one draw of twenty, and then moves the estimate by little."""
    corrections = []
    for rng in map(np.random.default_rng, range(4)):
        noise = FIDDLE().fit(rng.normal(size=len(COUNTS)), rng.integers(2, size=len(COUNTS)), W=COUNTS)
        assert noise.diagnostics().warnings == []
        corrections.append(noise.diagnostics().correction)
    assert np.count_nonzero(corrections) <= 2


def stores(levels, size, extra=0):
    rng = np.random.default_rng(0)
    g = rng.integers(levels, size=levels * size)
    a, W = rng.normal(size=levels)[g], pd.DataFrame(rng.normal(size=(len(g), 1 + extra))).add_prefix("x")
    T = rng.binomial(1, expit(a))
    return T + a + W.x0.to_numpy() + rng.normal(size=len(g)), T, W, g


@pytest.mark.parametrize(("levels", "size", "extra"), [(250, 12, 0), (40, 75, 200), (2600, 3, 5)])
def test_a_category_that_equals_the_groups_is_adjusted_for(levels, size, extra):
    Y, T, W, g = stores(levels, size, extra)
    W = W.assign(store=pd.Series(g, dtype="category").mask(W.index < 3))
    estimator = FIDDLE().fit(Y, T, W=W, groups=g)
    assert estimator.ate() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(estimator.predict_nuisances(W=W)[1], estimator.propensity_, atol=2e-3)
    shift = estimator.predict_nuisances(W=W)[0] - estimator.outcomes_  # the deep network's, for fitted rows
    assert shift.std() < 0.05


def test_a_selected_column_does_not_feed_its_own_variance():
    """In this draw the solver's error in x's sum, taken for an effect, would grow until it overflowed."""
    rng, g = np.random.default_rng([7000, 1]), np.repeat(np.arange(250), 12)
    level, x = rng.normal(size=250)[g], rng.normal(size=3000)
    T = rng.random(3000) < 1 / (1 + np.exp(-level))
    W = pd.DataFrame({"x": x, "store": pd.Categorical(g)})
    estimator = FIDDLE().fit(T + level + x + rng.normal(size=3000), T, W=W, groups=g)
    assert estimator.ate() == pytest.approx(1, abs=0.1)


def test_group_numbers_are_adjusted_for_as_levels():
    Y, T, W, g = stores(30, 20)
    as_number, as_category = (
        FIDDLE().fit(Y, T, W=W.assign(store=store), groups=g) for store in (100 + g, pd.Categorical(g))
    )
    assert as_number.column_kinds_["store"] == "category"
    assert as_number.ate() == pytest.approx(as_category.ate(), abs=0.2)  # as a quantity, 0.8 more


def test_columns_that_all_have_slopes_are_no_evidence():
    """The terms then span the linear family, whose statistics are only rounding error."""
    rng = np.random.default_rng(0)
    W = rng.normal(size=(2000, 40)) @ (np.eye(40) + rng.normal(size=(40, 40)) / np.arange(3, 43)[:, None])
    T = rng.logistic(size=2000) < W[:, 0]
    checks = FIDDLE().fit(W[:, :20].sum(axis=1) + T + rng.normal(size=2000), T, W=W).diagnostics()
    assert checks.correction == 0
    assert checks.bias_left < 0.5


def test_latent_groups_in_few_columns_get_a_background():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(1500, 20)) + rng.normal(size=(1500, 3)) @ rng.normal(0, 0.5, (3, 20))
    study = datasets.simulate_on(W, "groups", 0)
    assert FIDDLE().fit(study.Y, study.T, W=W).diagnostics().correction > 0


def test_only_targets_that_extrapolate_are_widened_for_it():
    """Few rows are treated, and most controls are like none of them."""
    study, rng = datasets.simulate_on(topics(), "components", 0), np.random.default_rng(0)
    c = (study.mu1 - study.mu0 - 1) / 0.3
    T = rng.logistic(size=len(c)) < 3 * c - 4
    widening = (
        FIDDLE()
        .fit(study.mu0 + T + rng.normal(size=len(c)), T, W=study.X)
        ._result.row_predictions.variance_factors
    )
    assert 1 <= max(widening["overlap"], widening[1]) < widening["ate"] / 1.5


def test_very_long_documents_do_not_derail_the_propensity(data_file):
    """Undamped, Newton's method diverges here, and the ATE is 13 standard errors off."""
    setting = Setting("words", data_file("wide/words.npz").parents[1], 6, seed=100)
    T = setting.draw(expit(3 * setting.c - 0.5))
    checks = FIDDLE().fit(setting.y0 + T * setting.effect, T, W=setting.W).diagnostics()
    assert checks.nuisance_fit.loc["propensity", "held_out"] < 0.62
    assert checks.correction > 4


def test_a_newton_step_that_raises_the_loss_is_cut():
    target, logit, zero = (
        Target(np.array([1.0, 0.0]), np.ones(2), None, 2),
        np.array([0.0, -20.0]),
        np.zeros((1, 1)),
    )
    assert _step_size(target, np.ones(1), logit, np.array([2.0, 5.0]), zero, zero) == 1
    assert _step_size(target, np.ones(1), logit, np.array([2.0, 200.0]), zero, zero) == 1 / 16
