"""Designs that each need a mechanism of their own. Their intervals are about the textbook's."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.model_selection import KFold

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning, load
from ray_jobs.benchmarks import awkward_designs as designs
from tests.support import assert_within_four_errors, linear, on_threads

pytestmark = pytest.mark.filterwarnings("ignore::fiddle_econml.FiddleWarning")


def fact(fit, name):
    return dict(fit._result.design)[name]


@pytest.mark.parametrize("name", [name for name in designs.DESIGNS if name != "one strong gene"])
def test_the_interval_is_near_the_textbooks(name):
    widths = []
    for seed in range(3):
        study = designs.DESIGNS[name](np.random.default_rng(seed))
        effect = study.ask(study.fit())
        stderr = np.ptp(effect.conf_int) / 3.92
        assert abs(effect.value - study.truth) < 4 * stderr
        widths.append(stderr / study.textbook[1])
    assert 0.75 < np.median(widths) < 1.35


@pytest.mark.parametrize(
    "name", [name for name in designs.DESIGNS if not name.startswith(("one", "trimmed"))]
)
def test_two_workers_agree(name):
    study = designs.DESIGNS[name](np.random.default_rng(0))
    is_second = np.arange(len(study.data["Y"])) % 4 > 1

    def fit_half(rank):
        half = {role: values[is_second == rank] for role, values in study.data.items()}
        return FIDDLE(**study.parameters).fit(**half)

    first, second = map(study.ask, on_threads(fit_half))
    np.testing.assert_allclose(first.conf_int, second.conf_int)
    stderr = np.ptp(first.conf_int) / 3.92
    assert abs(first.value - study.truth) < 4 * stderr < 8 * study.textbook[1]


def test_the_trimmed_rows_as_a_mask_get_the_trimmed_effect():
    study = designs.trimmed_by_a_mask(np.random.default_rng(1))
    fit = study.fit()
    trimmed = fit.average_effect("trimmed")
    assert study.ask(fit).conf_int == pytest.approx(trimmed.conf_int)
    assert fit.average_effect(np.ones(1500, dtype=bool)).conf_int == pytest.approx(fit.ate_interval())
    assert fit.average_effect().stderr > trimmed.stderr


def test_levels_that_name_the_groups_are_left_out_and_that_is_said():
    study = designs.stores_treated_whole(np.random.default_rng(0))
    checks = study.fit().diagnostics()
    assert "60 levels that only name one of the groups were left out" in checks.readings["store"]
    assert checks.warnings == []
    table = study.data.pop("W")
    with pytest.warns(FiddleWarning, match="The levels of 'store' name groups"):
        FIDDLE().fit(**study.data, X=table)


def test_a_category_of_several_treated_groups_is_still_adjusted_for():
    rng = np.random.default_rng(0)
    store = np.repeat(np.arange(300), 4)
    region = store % 25
    level = rng.normal(size=25)[region]
    T = rng.random(300)[store] < expit(level)
    Y = 2 * level + T + 0.3 * rng.normal(size=300)[store] + rng.normal(size=1200)
    W = pd.DataFrame({"store": [f"s{k}" for k in store], "region": rng.permutation(900)[region]})
    effect = FIDDLE().fit(Y, T, W=W, groups=store).average_effect()
    assert_within_four_errors(effect, 1)
    assert effect.stderr < 0.15


def test_rows_that_are_entered_twice_count_once():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(400, 300))
    confounder = W @ rng.normal(size=300) / 17
    T = rng.random(400) < expit(confounder)
    Y = confounder + T + rng.normal(size=400)
    once = FIDDLE().fit(Y, T, W=W, groups=np.arange(400)).average_effect()
    row = np.tile(np.arange(400), 2)
    twice = FIDDLE().fit(Y[row], T[row], W=W[row], groups=row).average_effect()
    assert (twice.value, twice.stderr, twice.n) == pytest.approx((once.value, once.stderr, 800), rel=0.02)


def test_an_arms_mean_does_not_inherit_the_factor_of_a_model_that_fits_closely():
    """The arms' mean, by their sizes, is about the plain mean, and its error is that of any mean."""
    for seed in range(3):
        study = designs.one_strong_gene(np.random.default_rng(seed))
        fit = study.fit()
        treated = study.data["T"].mean()
        shares = np.array([1 - treated, treated])
        of_level = np.sqrt(shares @ fit._result.everyone.covariance @ shares)
        assert 0.5 < of_level / (study.data["Y"].std() / np.sqrt(200)) < 1.5
        assert fit.arm_means()["stderr"].max() < fit.average_effect().stderr


@pytest.mark.parametrize("route", ["default", "weights and groups", "folds", "lost outcomes", "three arms"])
def test_a_count_gets_a_log_link(route, tmp_path):
    rng = np.random.default_rng(0)
    data = designs.counts_over_years(rng).data
    options = {"folds": {"cv": 2}, "lost outcomes": {"missing_outcome": "weight"}}.get(route, {})
    if route == "weights and groups":
        data |= {"sample_weight": rng.uniform(1, 2, 1000), "groups": np.arange(1000) // 4}
    if route == "lost outcomes":
        data["Y"] = np.where(rng.random(1000) < 0.15, np.nan, data["Y"])
    if route == "three arms":
        data["T"] = data["T"] * rng.integers(1, 3, size=1000)
    fit = FIDDLE(**options).fit(**data)
    assert "a log link" in fact(fit, "Outcome model")
    effect = fit.average_effect(scale="ratio")
    assert_within_four_errors(effect, 0.7)
    assert effect.stderr < 0.1
    fit.save(tmp_path / "model")
    predicted = load(tmp_path / "model").predict_nuisances(W=data["W"])[0]
    expected = data["W"].years * np.exp(0.4 * data["W"].x)
    assert predicted.min() > 0
    assert np.median(np.abs(np.log(predicted[:, 0] / expected))) < 0.25


def test_the_link_does_not_depend_on_the_unit_and_serves_econml_too():
    data = designs.counts_over_years(np.random.default_rng(0)).data
    ratios = [FIDDLE().fit(**data | {"Y": k * data["Y"]}).average_effect(scale="ratio") for k in (1, 1024)]
    assert ratios[0].conf_int == pytest.approx(ratios[1].conf_int, rel=1e-3)
    table = np.column_stack([data["W"], data["T"]])
    assert FASTNNRegressor(random_state=0).fit(table, data["Y"]).predict(table).min() > 0


def test_a_skewed_outcome_that_is_additive_keeps_the_identity():
    rng = np.random.default_rng(0)
    W = rng.lognormal(size=(1000, 3))
    T = rng.random(1000) < expit(np.log(W[:, 0]))
    fit = FIDDLE().fit(W.sum(axis=1) + T + rng.random(1000), T, W=W)
    assert "log link" not in fact(fit, "Outcome model")


def test_covariates_that_give_an_event_away_together_are_named():
    rng = np.random.default_rng(0)
    W = pd.DataFrame(rng.normal(size=(3000, 6))).add_prefix("day")
    Y = W.iloc[:, :4].sum(axis=1) > 0
    with pytest.warns(FiddleWarning, match="determine the outcome 'Y' almost exactly.*Look first at 'day"):
        FIDDLE(discrete_outcome=True).fit(Y, rng.integers(2, size=3000), W=W)


def test_a_benchmark_of_the_weights_is_steady_and_has_an_error():
    """With normal log odds of variance s, the weights' second moment is 2 + 2 exp(s / 2)."""
    rng = np.random.default_rng(0)
    W = rng.normal(size=(3000, 3))
    T = rng.random(3000) < expit(W[:, 0] + 0.6 * W[:, 1])
    Y = W.sum(axis=1) + T + rng.normal(size=3000)
    found = pd.concat(
        FIDDLE(random_state=seed).fit(Y, T, W=W).sensitivity_benchmark("W1", Y, T, W=W, stderr=True)
        for seed in range(2)
    )
    truth = (2 + 2 * np.exp(1.36 / 2)) / (2 + 2 * np.exp(0.87 / 2)) - 1  # 0.87 is what a marginal logit keeps
    assert (np.abs(found.c_t - truth) < 4 * found.c_t_stderr).all()
    assert np.ptp(found.c_t) < 2 * found.c_t_stderr.min() < 0.1
    assert found.c_y_stderr.between(0.01, 0.1).all()


def test_a_generator_of_splits_serves_every_fit():
    data = designs.instrument_with_a_modifier(np.random.default_rng(0)).data
    splits = KFold(3).split(data["Y"])
    assert linear(cv=splits).fit(**data).ate() == linear(cv=KFold(3)).fit(**data).ate()
