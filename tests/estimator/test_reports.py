import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from econml.utilities import Summary
from sklearn.dummy import DummyClassifier

from fiddle_econml import FIDDLE, FiddleWarning, datasets
from tests.support import linear, simulate


def test_diagnostics_match_their_definitions(study, fitted):
    diagnostics, treated = fitted.diagnostics(), study.T == 1
    weight = 1 / fitted.propensity_[np.arange(1500), study.T]
    kish = weight[treated].sum() ** 2 / np.square(weight[treated]).sum()
    assert diagnostics.overlap.loc[1, "effective_sample_size"] == pytest.approx(kish)
    assert diagnostics.overlap["rows"].tolist() == np.bincount(study.T).tolist()

    age = study.X.age
    spread = np.sqrt((age[treated].var(ddof=0) + age[~treated].var(ddof=0)) / 2)
    before, after = (
        (np.average(age[treated], weights=w[treated]) - np.average(age[~treated], weights=w[~treated]))
        / spread
        for w in (np.ones(1500), weight)
    )
    assert diagnostics.balance.loc[(1, "age")].tolist() == pytest.approx([before, after])
    assert abs(after) < 0.1 < before
    assert diagnostics.nuisance_fit.loc["outcome", "held_out"] == pytest.approx(1, abs=0.1)  # the noise
    assert {"age", "w0"} <= set(diagnostics.selected_features["propensity"])
    assert "Least balanced covariates" in repr(diagnostics)


def test_summary_shows_the_estimate_and_warnings(study):
    estimator = linear(min_propensity=0.3).fit(study.Y, study.T, W=study.covariates)
    summary = estimator.summary()
    assert isinstance(summary, Summary)
    for text in (str(summary), repr(summary), summary._repr_html_(), summary.as_csv()):
        assert f"{estimator.ate():.4g}" in text
        assert "Poor overlap" in text


def test_users_text_stays_text(study):
    name = "=<script>$\\bad{$\x1b[2J"
    X = study.X.rename(columns={"age": name})
    estimator = linear().fit(study.Y.rename(name + "y"), study.T.map({0: "<b>", 1: name}), X=X, W=study.W)
    summary = estimator.summary()
    arms = np.where(study.W.w1 > 1, "<script>", study.T.map({0: "<b>", 1: "x,=1"}))
    several = linear().fit(study.Y, arms, X=X, W=study.W)
    pages = summary, estimator.diagnostics(), several.const_marginal_ate_inference()
    for page in (*(p._repr_html_() for p in pages), *(table.as_html() for table in summary.tables)):
        assert "&lt;script&gt;" in page
        assert "<script>" not in page
        assert "<b>" not in page
    assert "\x1b" not in str(summary)
    assert not any(
        cell.strip().startswith("=")
        for line in (summary.as_csv() + several.summary().as_csv()).splitlines()
        for cell in line.split(",")
    )
    assert estimator.plot()._repr_png_().startswith(b"\x89PNG")  # $\bad{$ would fail as mathematics


@pytest.mark.parametrize(("p", "arms"), [(10, 4), (10_000, 2)])
def test_plot_has_legible_panels(p, arms):
    study = datasets.make_scenario(n=400, p=p)
    figure = FIDDLE().fit(study.Y, study.T + (arms - 2) * (np.arange(400) % 2), W=study.X).plot()
    figure.savefig(io.BytesIO(), format="png")
    titles = [axes.get_title("left").split()[0] for axes in figure.axes]
    assert titles == ["Overlap", "Balance", *["Factor"] * (p > 10), "Effects,"]
    assert max(len(axes.get_xticklabels()) + len(axes.get_yticklabels()) for axes in figure.axes) < 35


def test_sensitivity_interval_reaches_zero_at_the_robustness_value(fitted):
    assert fitted.sensitivity_interval(c_y=0, c_t=0) == pytest.approx(fitted.ate_interval())
    strength = fitted.robustness_value()
    assert fitted.sensitivity_interval(c_y=strength, c_t=strength)[0] == pytest.approx(0, abs=1e-8)
    with pytest.raises(ValueError, match="c_t must be"):
        fitted.sensitivity_interval(c_t=1)


def words(page):
    return " ".join(str(page).split())


def test_a_binary_outcome_is_reported_as_risks(study):
    Y, T = (study.Y > 2).astype(float), study.T.astype(float)
    estimator = FIDDLE(discrete_outcome=True).fit(Y, T, W=study.covariates)
    text, risks = words(estimator.summary()), Y.groupby(T).mean()
    assert "(risk difference)" in text
    assert f"Events {Y[T == 0].sum():.0f} ({risks[0]:.1%}) in arm 0," in text
    stderr = np.sqrt((risks * (1 - risks) / T.value_counts()).sum())
    assert [float(v) for v in estimator.summary(decimals=4).tables[0].data[2][1:3]] == pytest.approx(
        [risks[1] - risks[0], stderr], rel=1e-3
    )
    assert not any(
        word in text for word in ("0.0 ", "1.0 ", "effectively", "model reads", "actors", "E-value")
    )

    ratio = estimator.average_effect(scale="ratio")
    values = [r + np.sqrt(r * (r - 1)) for r in (ratio.value, ratio.conf_int[0])]
    reverse = FIDDLE(discrete_outcome=True, categories=[1, 0]).fit(Y, T, W=study.covariates)
    for scale in ("ratio", "odds_ratio"):
        assert "E-value {:.2f}, and {:.2f} for".format(*values) in words(estimator.summary(scale=scale))
    assert float(words(reverse.summary(scale="ratio")).split("E-value ")[1][:4]) == pytest.approx(
        values[0], abs=0.1
    )


def test_the_summary_of_a_target_has_its_arm_means_and_balance(study, fitted):
    means = [float(row[1]) for row in fitted.summary(target="att", decimals=9).tables[1].data[1:]]
    assert means == pytest.approx(fitted.average_effect("att").arm_means)
    assert means[1] == pytest.approx(study.Y[study.T == 1].mean())
    odds, treated, age = fitted.propensity_[:, 1] / fitted.propensity_[:, 0], study.T == 1, study.X.age
    difference = age[treated].mean() - np.average(age[~treated], weights=odds[~treated])
    spread = np.sqrt((age[treated].var(ddof=0) + age[~treated].var(ddof=0)) / 2)
    assert fitted.diagnostics(target="att").balance.loc[(1, "age"), "after"] == pytest.approx(
        difference / spread, abs=1e-6
    )
    three = linear().fit(study.Y, study.T * (1 + np.arange(1500) % 2), W=study.covariates)
    assert "0, among those in 2" in str(three.summary(target="att"))


def test_an_imbalance_after_weighting_is_named(study):
    with pytest.warns(FiddleWarning, match="still differ by 0.\\d+ standard deviations in 'age'"):
        estimator = linear(model_propensity=DummyClassifier()).fit(study.Y, study.T, W=study.covariates)
    assert "in 'age', above the usual mark" in words(estimator.summary())


def test_a_missing_category_is_not_called_a_mean(study):
    W = study.W.assign(kind=["a", "b", None] * 500)
    [note] = linear().fit(study.Y, study.T, W=W).diagnostics().warnings
    assert "a category of their own" in note
    assert "mean" not in note


def test_the_plot_names_the_study_and_the_worst_covariate():
    """Twenty columns are out of balance before weighting. The model leaves them, and unbalances another."""
    rng = np.random.default_rng(0)
    W = pd.DataFrame(rng.normal(size=(3000, 20)) + rng.normal(size=(3000, 1))).add_prefix("x")
    T = pd.Series(rng.logistic(size=3000) < W.mean(axis=1), name="drug")
    W = W.assign(hidden=rng.normal(size=3000), kind=list("abcd") * 750)
    estimator = linear().fit(
        W.x0.rename("cost") + T.rename("cost"), T, W=W, propensity=1 / (1 + np.exp(-W.hidden))
    )
    figure = estimator.plot()
    assert figure.get_suptitle() == "The effect of drug on cost"
    assert estimator.diagnostics().balance["after"].abs().idxmax()[1] == "hidden"
    assert "hidden" in [label.get_text() for label in figure.axes[1].get_yticklabels()]
    assert "of 22 covariates" in figure.axes[1].get_title("left")
    assert "Covariates 22" in words(estimator.summary())


def test_the_sensitivity_summary_holds_the_bounds(fitted):
    bounds, values = (table.data[1] for table in fitted.sensitivity_summary(c_y=0.1, decimals=9).tables)
    outer, inner = (fitted.sensitivity_interval(c_y=0.1, interval_type=kind) for kind in ("ci", "theta"))
    assert bounds == pytest.approx([outer[0], inner[0], fitted.ate(), inner[1], outer[1]])
    assert values[1] == pytest.approx(fitted.robustness_value())


def test_a_control_character_leaves_a_picture_well_formed(tmp_path):
    study = simulate(300)
    T = pd.Series(np.where(study.T, "b\x01", "a\x0b"), name="t\x02")
    W = study.covariates.add_suffix("\x1b")
    estimator = linear().fit(pd.Series(np.asarray(study.Y), name="y\x00"), T, W=W)
    estimator.plot().savefig(tmp_path / "a.svg")
    estimator.plot_sensitivity().savefig(tmp_path / "b.svg")
    assert [ElementTree.parse(path).getroot().tag[-3:] for path in tmp_path.iterdir()] == ["svg"] * 2
