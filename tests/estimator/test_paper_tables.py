"""The tables and figures of a paper: balance, subgroups, panels and rounding."""

import io
import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from fiddle_econml import FIDDLE, FiddleWarning
from fiddle_econml._cli.main import main
from fiddle_econml._utils.rounding import pvalue_phrase, rounded, with_interval
from tests.support import linear, pair, with_dose


def patients(n=2000, arms=("usual", "new")):
    rng = np.random.default_rng(0)
    W = pd.DataFrame(
        {
            "age": np.where(rng.random(n) < 0.1, np.nan, rng.normal(60, 10, n)),
            "sex": rng.choice(["F", "M"], n),
            "smokes": rng.integers(2, size=n),
            "diagnosis": rng.choice(["heart", "lung", "=liver", None], n),
            "admitted": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(500, size=n), "D"),
        }
    )
    is_first = rng.random(n) < 0.3 + 0.3 * W.smokes
    T = pd.Series(pd.Categorical(np.where(is_first, arms[0], rng.choice(arms[1:], n)), arms), name="care")
    risk = 0.2 + 0.2 * W.smokes + 0.25 * (W.sex == "M") * (arms[0] != T)
    return pd.Series(rng.random(n) < risk, name="died"), T, W


Y, T, W = patients()


@pytest.fixture(scope="module")
def estimator():
    return FIDDLE().fit(Y, T, X=W[["sex"]], W=W.drop(columns="sex"))


def test_the_balance_table_is_what_pandas_would_give(estimator):
    table = estimator.balance_table()
    for stage, weight in (
        ("before", np.ones(2000)),
        ("after", 1 / estimator.propensity_[np.arange(2000), T.cat.codes]),
    ):
        moments = {}
        for arm in ("usual", "new"):
            own = table[stage][arm]
            known = (arm == T) & W.age.notna()
            mean = np.average(W.age[known], weights=weight[known])
            moments[arm] = mean, np.average((W.age[known] - mean) ** 2, weights=weight[known])
            assert own.loc[("age", ""), ["mean", "sd"]].tolist() == pytest.approx(
                [mean, moments[arm][1] ** 0.5], rel=1e-5
            )
            marks = {
                ("age", "(missing)"): W.age.isna(),
                ("sex", "F"): W.sex == "F",
                ("smokes", "1"): W.smokes,
                ("diagnosis", "lung"): W.diagnosis == "lung",
                ("diagnosis", "(missing)"): W.diagnosis.isna(),
            }
            for line, mark in marks.items():
                fraction = np.average(mark, weights=weight * (arm == T))
                assert own.loc[line, ["percent", "count"]].tolist() == pytest.approx(
                    [100 * fraction, fraction * (arm == T).sum()], rel=1e-5
                )
        pooled = np.sqrt(W.age.groupby(T, observed=True).var(ddof=0).mean())
        expected = [
            (moments["new"][0] - moments["usual"][0]) / pooled,
            moments["new"][1] / moments["usual"][1],
        ]
        assert table[stage]["new"].loc[("age", ""), ["smd", "variance_ratio"]].tolist() == pytest.approx(
            expected, abs=1e-5
        )
    smd = table.xs("smd", axis=1, level="statistic").loc[("smokes", "1")]
    assert smd.tolist() == pytest.approx(estimator.diagnostics().balance.loc[("new", "smokes")].tolist())


def test_the_balance_table_as_text_and_for_other_targets(estimator):
    text = estimator.balance_table(formatted=True)["before"]["new"]
    men = (W.sex == "M") & (T == "new")
    assert text["sex", "M"] == f"{men.sum()} ({men.sum() / (T == 'new').sum():.1%})"
    assert text["admitted", ""].startswith("2020-09-")
    treated = estimator.balance_table("att")
    pd.testing.assert_frame_equal(
        treated["after"]["new"].iloc[:, :4], treated["before"]["new"].iloc[:, :4], rtol=1e-5
    )
    with pytest.raises(ValueError, match="a dose has none"):
        FIDDLE(discrete_treatment=False).fit(with_dose().Y, with_dose().T, W=with_dose().W).balance_table()


def test_several_variables_with_counts_and_a_test(estimator):
    table = estimator.subgroup_effects(W[["sex", "diagnosis", "age"]])
    assert table.loc["diagnosis"].index.tolist() == ["=liver", "heart", "lung", "(missing)"]
    assert len(table.loc["age"]) == 5
    assert table.groupby(level="variable").n.sum().tolist() == [2000] * 3
    men = table.loc[("sex", "M")]
    assert (men.estimate, men.stderr) == pytest.approx(pair(estimator, W.sex == "M"))
    assert (men.n_new, men.events_new) == tuple(Y[(W.sex == "M") & (T == "new")].agg(["size", "sum"]))
    own = table.loc["diagnosis"]
    precision = own.stderr**-2
    cochran = precision @ (own.estimate - np.average(own.estimate, weights=precision)) ** 2
    assert own.pvalue_interaction.tolist() == pytest.approx([stats.chi2.sf(cochran, 3)] * 4)
    assert men.pvalue_interaction < 0.001


def test_the_test_of_interaction_knows_that_subgroups_share_clusters():
    rng = np.random.default_rng(0)
    groups = np.arange(3000) // 30
    treated = rng.integers(2, size=100)[groups]
    is_old = rng.random(3000) < 0.5
    outcome = 3 * rng.normal(size=100)[groups] + treated * is_old + rng.normal(size=3000)
    table = linear().fit(outcome, treated, groups=groups).subgroup_effects(is_old)
    assert np.ptp(table.estimate) < 2 * np.hypot(*table.stderr)
    assert table.pvalue_interaction.iloc[0] < 0.05


def test_a_subgroup_that_is_too_small_is_empty(estimator):
    diagnosis = W.diagnosis.mask(np.arange(2000) < 6, "colon cancer")
    with pytest.warns(FiddleWarning, match="no estimate.*'colon cancer'"):
        table = estimator.subgroup_effects(diagnosis)
    assert table.estimate.isna().tolist() == [False, True, False, False, False]
    assert table.loc["colon cancer", "n"] == 6
    assert "needs at least 5" in table.loc["colon cancer", "reason"]
    with pytest.raises(ValueError, match="scale must be"):
        estimator.subgroup_effects(diagnosis, "ration")


def test_panels_go_on_the_users_axes_with_their_labels(estimator):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    labels = {"smokes": "Smoker, $5 to $9", "usual": "Usual care", "sex=M": "Men", 1: "not a level"}
    assert estimator.plot(panels=["balance", "overlap"], labels=labels, ax=[left, right]) is figure
    assert "Smoker, $5 to $9" in [label.get_text() for label in left.get_yticklabels()]
    assert right.get_legend().get_texts()[0].get_text() == "Usual care"
    figure.savefig(io.BytesIO(), format="png")
    [forest] = estimator.plot(by=W[["sex", "smokes"]], labels=labels, scale="ratio").axes
    shown = [label.get_text() for label in forest.get_yticklabels()]
    assert shown == ["sex", "F", "Men", "Smoker, $5 to $9", "0", "1", "All rows"]
    assert estimator.plot("variation").axes[0].get_title("left").startswith("Variation with X")
    with pytest.raises(ValueError, match="Did you mean 'balance'"):
        estimator.plot(["balanse"])
    with pytest.raises(ValueError, match="1 axes for 2 panels"):
        estimator.plot(["balance", "overlap"], ax=left)


@pytest.mark.parametrize("n_arms", [2, 5])
def test_long_names_cross_nothing(n_arms):
    arms = [f"Regimen {k}: a long course of two drugs" for k in range(n_arms)]
    outcome, treatment, covariates = patients(1500, arms)
    figure = linear().fit(outcome, treatment, X=covariates[["sex"]], W=covariates[["age", "smokes"]]).plot()
    figure.draw_without_rendering()
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    overlap = figure.axes[0]
    assert [text.get_text() for text in overlap.get_legend().get_texts()] == arms
    assert overlap.get_legend().get_window_extent().y1 <= overlap.xaxis.label.get_window_extent().y0


def test_rounding_follows_the_standard_error(estimator):
    assert with_interval(0.03051, 0.001104, 0.05991, 0.015) == "0.031 (0.001 to 0.060)"
    cases = [(12345.6, 678), (-0.0004, 0.0996), (1.23456e-12, 2e-14), (np.inf, 1), (2.5, 0)]
    assert [rounded(*case) for case in cases] == ["12350", "0.00", "1.235e-12", "inf", "2.5"]
    assert [pvalue_phrase(p) for p in (0, 0.0421, 0.456)] == ["p < 0.001", "p = 0.042", "p = 0.46"]
    effect = estimator.average_effect()
    line = f"{effect.value:.3f} {effect.stderr:.3f} {effect.conf_int[0]:.3f} {effect.conf_int[1]:.3f} < 0.001"
    assert line in " ".join(estimator.summary().as_text().split())
    assert f"{effect.value:.6g}" in estimator.summary(decimals=6).as_text()
    assert estimator.tidy().estimate[0] == effect.value


def test_the_commands_report(tmp_path, capsys):
    W.assign(died=Y, care=T).to_csv(tmp_path / "study.csv", index=False)
    command = [
        *(
            "estimate",
            str(tmp_path / "study.csv"),
            "--treatment",
            "care",
            "--outcome",
            "died",
            "--control",
            "usual",
        ),
        *("--modifiers", "sex", "--subgroups", "sex,diagnosis", "--policy", "--cost", "0.12"),
    ]
    files = [
        "--plot",
        str(tmp_path / "plot.svg"),
        "--labels",
        "sex=Sex",
        "--balance",
        str(tmp_path / "table.csv"),
    ]
    assert main([*command, *files]) == 0
    text = capsys.readouterr().out
    for part in (
        "Covariates, before and after weighting",
        "by subgroup",
        "If sex is M:\n    give 'new'",
        "AUTOC",
    ):
        assert part in text
    assert "interaction: p &lt; 0.001" in (tmp_path / "plot.svg").read_text()
    assert "'=liver" in pd.read_csv(tmp_path / "table.csv").level.tolist()

    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [line["level"] for line in record["subgroups"]][:2] == ["F", "M"]
    assert record["policy"]["gain"]["ci_lower"] > 0
    smokers = [line["count"] for line in record["balance"] if line["covariate"] == "smokes"]
    assert smokers[:2] == pytest.approx(W.smokes.groupby(T, observed=True).sum().tolist())
