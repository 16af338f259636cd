"""The bounds use the outcome's true noise, and a benchmark says what their parameters mean."""

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from fiddle_econml import FIDDLE
from tests.support import linear, simulate

STUDY = simulate(3000)
DATA = STUDY.Y, STUDY.T, None, STUDY.covariates


def test_the_noise_is_not_shrunk_by_the_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 600))
    confounder = X @ rng.normal(size=600) / 16
    T = rng.random(1200) < expit(confounder / 2)
    Y = confounder + T + rng.normal(size=1200)
    fit = FIDDLE().fit(Y, T, W=X)
    assert np.mean((Y - fit.outcomes_[np.arange(1200), T * 1]) ** 2) < 0.8
    assert fit._sensitivity(fit._fitted, None, None, "ate").sigma_squared == pytest.approx(1, abs=0.25)


def test_nor_by_a_supplied_model_that_overfits():
    fit = linear(model_regression=RandomForestRegressor(20)).fit(*DATA)
    assert fit._sensitivity(fit._fitted, None, None, "ate").sigma_squared > 0.9


def test_doubleml_agrees_on_a_benchmark():
    splits = list(KFold(3).split(STUDY.frame))
    ours = linear(cv=splits, per_arm=True, min_propensity=0.01).fit(*DATA).sensitivity_benchmark("w0", *DATA)
    data = DoubleMLData(STUDY.frame, "y", "t", list(STUDY.covariates))
    theirs = DoubleMLIRM(data, LinearRegression(), LogisticRegression(tol=1e-10), draw_sample_splitting=False)
    theirs.set_sample_splitting(splits)
    expected = theirs.fit().sensitivity_benchmark(["w0"])
    expected["cf_y"] = expected["cf_y"].clip(upper=0.999)
    np.testing.assert_allclose(ours, expected[["cf_y", "cf_d", "rho", "delta_theta"]], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["array", "weights and clusters", "dose", "curve", "treated"])
def test_a_benchmark_finds_the_strength_that_was_put_in(design):
    """The column W0 adds a fifth to the outcome's noise, and W2 is nothing to either model."""
    rng = np.random.default_rng(0)
    W = rng.normal(size=(4000, 3))
    has_dose = design in ("dose", "curve")
    T = W[:, 0] / 2 + rng.normal(size=4000) if has_dose else rng.random(4000) < expit(0.8 * W[:, 0])
    Y = W[:, 0] / 2 + W[:, 1] + T + rng.normal(size=4000)
    options = {
        "discrete_treatment": not has_dose,
        "treatment_featurizer": "spline" if design == "curve" else None,
    }
    by_row = {"sample_weight": rng.uniform(1, 2, 4000), "groups": np.arange(4000) // 4}
    fit = FIDDLE(**options).fit(Y, T, W=W, **by_row if design == "weights and clusters" else {})
    target = "att" if design == "treated" else "ate"
    like, unlike = (
        fit.sensitivity_benchmark([name], Y, T, W=W, target=target).iloc[0] for name in ("W0", "W2")
    )
    assert like.c_y == pytest.approx(0.21, abs=0.07)
    assert like.c_t > (
        0 if design == "curve" else 0.05
    )  # between two near doses, the weights depend little on W0
    assert like.change > 0.1
    assert unlike.c_y < 0.01


def test_a_benchmark_needs_the_fitted_data(fitted, study):
    data = study.Y, study.T, study.X, study.W
    for arguments, message in (
        ((["w9"], *data), "'w9', which is not a column"),
        (([], *data), "empty"),
        ((["w0"], study.Y + 1, *data[1:]), "differ from the fitted"),
        ((["w0"], *data[:2], None, study.W), "X was given at fit"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.sensitivity_benchmark(*arguments)
    assert fitted.sensitivity_benchmark(["age", "w2"], *data).index.tolist() == ["age, w2"]


def test_the_contour_plot_shows_the_benchmarks(fitted):
    points = pd.DataFrame({"c_y": [0.1], "c_t": [0.2]}, ["$income$"])
    [axes] = fitted.plot_sensitivity([points]).axes
    bound = fitted.sensitivity_interval(c_y=0.1, c_t=0.2)[0]
    assert f"like $income$: {bound:.4g}" in [text.get_text() for text in axes.texts]
    robustness = fitted.robustness_value()
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[robustness] * 2], [[0.2, 0.1]]]
    with pytest.raises(ValueError, match="what sensitivity_benchmark returns"):
        fitted.plot_sensitivity(["income"])


def test_each_effects_label_is_at_its_point(fitted):
    [axes] = [axes for axes in fitted.plot().axes if axes.get_title("left").startswith("Effects")]
    assert axes.texts[0].xy == (fitted.ate(), 0)
    assert axes.texts[0].xycoords == "data"
