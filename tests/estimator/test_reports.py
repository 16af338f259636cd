import io

import numpy as np
import pytest
from econml.utilities import Summary

from fiddle_econml import FIDDLE, datasets
from tests.support import linear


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
    for page in (summary._repr_html_(), estimator.diagnostics()._repr_html_()):
        assert "&lt;script&gt;" in page
        assert "<script>" not in page
        assert "<b>" not in page
    assert "\x1b" not in str(summary)
    assert not any(
        cell.strip().startswith("=") for line in summary.as_csv().splitlines() for cell in line.split(",")
    )
    assert estimator.plot()._repr_png_().startswith(b"\x89PNG")  # $\bad{$ would fail as mathematics


@pytest.mark.parametrize(("p", "arms"), [(10, 4), (10_000, 2)])
def test_plot_has_four_legible_panels(p, arms):
    study = datasets.make_scenario(n=400, p=p)
    figure = FIDDLE().fit(study.Y, study.T + (arms - 2) * (np.arange(400) % 2), W=study.X).plot()
    figure.savefig(io.BytesIO(), format="png")
    titles = [axes.get_title("left").split()[0] for axes in figure.axes]
    assert titles == ["Overlap", "Balance", "Factor", "Effects,"]
    assert max(len(axes.get_xticklabels()) + len(axes.get_yticklabels()) for axes in figure.axes) < 35


def test_sensitivity_interval_reaches_zero_at_the_robustness_value(fitted):
    assert fitted.sensitivity_interval(c_y=0, c_t=0) == pytest.approx(fitted.ate_interval())
    strength = fitted.robustness_value()
    assert fitted.sensitivity_interval(c_y=strength, c_t=strength)[0] == pytest.approx(0, abs=1e-8)
    with pytest.raises(ValueError, match="c_t must be"):
        fitted.sensitivity_interval(c_t=1)
