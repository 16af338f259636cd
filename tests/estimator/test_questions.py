"""Each question gets one answer from Python, DoWhy, the command, a saved file and two workers."""

import json

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel

from fiddle_econml import FIDDLE, load
from fiddle_econml._cli.main import main
from tests.support import on_threads, pair, simulate, with_dose, with_losses

STUDY, COVARIATES = simulate(600), ["age", "w0", "w1"]
DESIGN = {"weight": 1.0 + np.arange(600) % 3, "site": np.arange(600) // 5}
QUESTIONS = {
    "overlap": (STUDY.frame, {}, "overlap", ""),
    "trimmed": (STUDY.frame, {}, "trimmed", ""),
    "missing": (
        STUDY.frame.assign(y=with_losses(STUDY)),
        {"missing_outcome": "weight"},
        "att",
        "--missing-outcome weight",
    ),
    "dose": (with_dose(600).frame, {"discrete_treatment": False}, "ate", "--dose"),
    "flexible": (STUDY.frame, {"model_final": "flexible"}, "ate", "--model-final flexible"),
}


def fit(frame, options):
    design = {"sample_weight": frame.weight, "groups": frame.site}
    return FIDDLE(**options).fit(frame.y, frame.t, frame[["age"]], frame[["w0", "w1"]], **design)


@pytest.fixture(scope="module", params=QUESTIONS)
def question(request):
    frame, options, target, flags = QUESTIONS[request.param]
    frame = frame[["y", "t", *COVARIATES]].assign(**DESIGN)
    return frame, options, target, flags, fit(frame, options)


def test_saving(question, tmp_path):
    frame, _, target, _, estimator = question
    estimator.save(tmp_path / "model")
    copy, new = load(tmp_path / "model"), (frame.y, frame.t, frame[["age"]], frame[["w0", "w1"]])
    assert str(copy.summary(target=target)) == str(estimator.summary(target=target))
    assert copy.score(*new) == estimator.score(*new)
    assert copy.robustness_value(target=target) == estimator.robustness_value(target=target) > 0
    assert np.isfinite(copy.average_effect(target).conf_int).all()


def test_dowhy(question):
    frame, options, target, _, estimator = question
    model = CausalModel(frame, "t", "y", common_causes=COVARIATES, effect_modifiers=["age"])
    estimand, settings = model.identify_effect(), options | {"sample_weight": "weight", "groups": "site"}
    values = {"control_value": 9, "treatment_value": 11.5} if "discrete_treatment" in options else {}
    estimate = model.estimate_effect(
        estimand,
        "backdoor.fiddle",
        target_units=target,
        method_params=settings,
        evaluate_effect_strength=True,
        **values,
    )
    expected = estimator.average_effect(
        target, T0=values.get("control_value"), T1=values.get("treatment_value")
    )
    assert (estimate.value, *estimate.get_confidence_intervals()) == pytest.approx(
        (expected.value, *expected.conf_int)
    )
    by_fifth = estimate.conditional_estimates / (2.5 if values else 1)
    assert by_fifth.iloc[-1] - by_fifth.iloc[0] > 1  # 2.8, give or take 0.45
    assert by_fifth.mean() == pytest.approx(2, rel=0.3)
    assert f"{expected.value:.4g}" in str(estimate.estimator.summary(decimals=4))
    assert estimate.estimator.sensitivity_summary().tables[0].data[1][2] == round(expected.value, 3)
    assert estimate.estimator.heterogeneity_test().statistic == pytest.approx(
        estimator.heterogeneity_test().statistic
    )
    placebo = model.refute_estimate(
        estimand,
        estimate,
        "placebo_treatment_refuter",
        placebo_type="permute",
        num_simulations=1,
        random_seed=0,
    )
    assert abs(placebo.new_effect) < expected.value / 3


def test_the_command(question, tmp_path, capsys):
    frame, _, target, flags, estimator = question
    frame.to_parquet(tmp_path / "a.parquet")
    options = "--treatment t --outcome y --weights weight --groups site --modifiers age --json"
    options += f" --target {target} {flags}"
    outputs = ["--effects", str(tmp_path / "effects.csv"), "--plot", str(tmp_path / "plot.svg")]
    assert main(["estimate", str(tmp_path / "a.parquet"), *options.split(), *outputs]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["estimate"], record["stderr"]) == pytest.approx(pair(estimator, target))
    assert (record["n"], record["n_missing_outcome"]) == (600, frame.y.isna().sum())
    assert record["heterogeneity_pvalue"] == pytest.approx(estimator.heterogeneity_test().pvalue)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "effects.csv").effect, estimator.effect(frame), rtol=1e-5
    )


def test_two_workers(question):
    frame, options, target, _, estimator = question
    first, second = on_threads(lambda k: fit(frame[k::2], options))
    value, stderr = pair(estimator, target)
    assert pair(first, target) == pair(second, target)
    assert pair(first, target) == pytest.approx((value, stderr), abs=stderr / 3)
    np.testing.assert_allclose(first.effect(frame[:9]), estimator.effect(frame[:9]), atol=0.2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --dose"),
        ("--dose --target att", "--target att needs arms"),
        ("--dose --effects e.csv", "--effects needs an effect that varies"),
        ("--dose --modifiers y", "--modifiers has 'y'"),
    ],
)
def test_the_command_refuses_with_the_reason(flags, message, tmp_path, capsys):
    with_dose(100).frame.to_csv(tmp_path / "a.csv", index=False)
    assert (
        main(["estimate", str(tmp_path / "a.csv"), "--treatment", "t", "--outcome", "y", *flags.split()]) == 1
    )
    assert message in capsys.readouterr().err
