import itertools
import json
import signal

import numpy as np
import pandas as pd
import pytest
import ray.tune
from dowhy import CausalModel

from fiddle_econml import FIDDLE, FASTNNRegressor
from fiddle_econml._cli.main import main
from fiddle_econml.distributed import tune
from tests.on_ray.support import driver, wait_for
from tests.support import simulate

pytestmark = pytest.mark.xdist_group("ray")

SEARCH = """
import signal, sys
from fiddle_econml import FIDDLE
from fiddle_econml.distributed import tune
from tests.support import simulate
signal.signal(signal.SIGINT, signal.default_int_handler)
study = simulate()
tune(study.Y, study.T, W=study.covariates, num_samples=4, gpus_per_trial=0.5, name="search",
     estimator=FIDDLE(device="cpu"), storage_path=sys.argv[1], address=sys.argv[2])
"""


@pytest.mark.slow
def test_an_interrupted_search_resumes(cluster, study, tmp_path):
    with driver("-c", SEARCH, tmp_path, cluster.address) as first:
        wait_for(lambda: list(tmp_path.glob("search/propensity/experiment_state*.json")), first)
        first.send_signal(signal.SIGINT)
        assert first.wait(120) != 0
    interrupted = pd.Timestamp.now("UTC")

    options = {"gpus_per_trial": 0.5, "name": "search", "storage_path": tmp_path, "address": cluster.address}
    options["estimator"] = FIDDLE(device="cpu")  # the nodes' GPUs are only logical
    estimator, trials = tune(study.Y, study.T, W=study.covariates, num_samples=4, **options)
    outcome, propensity = (trials[trials["model"] == role] for role in ("outcome", "propensity"))
    assert (len(outcome), len(propensity)) == (4, 4)
    assert (outcome["ended_at"] < interrupted).all()
    assert (propensity["ended_at"] > interrupted).any()
    assert set(trials["status"]) == {"finished"}
    assert (trials["gpus"] == "0").all()
    assert (
        (outcome["width"] == 24) & (outcome["learning_rate"] == 0.01) & (outcome["status"] == "finished")
    ).any()

    [best] = outcome[outcome["best"]].itertuples()
    assert best.loss == pytest.approx(1, abs=0.2)
    assert outcome["gain"].max() < 2  # the truth is linear, so nothing beats the defaults but by luck
    assert (best.width, best.learning_rate) == (24, 0.01)
    assert isinstance(estimator, FIDDLE)
    assert estimator.ate() == FIDDLE().fit(study.Y, study.T, W=study.covariates).ate()
    with pytest.raises(ValueError, match="started with other settings"):
        tune(study.Y, study.T, W=study.covariates, num_samples=9, **options)


@pytest.mark.slow
def test_settings_that_are_clearly_better_are_adopted(connected, study):
    slow = FASTNNRegressor(
        solver="dense", depth=1, width=8, max_epochs=14, batch_size=256, learning_rate=1e-5
    )
    rates = itertools.cycle([3e-2, 1e-6, 1e-7])
    space = {"learning_rate": ray.tune.sample_from(lambda _: next(rates))}
    space["width"] = ray.tune.choice(np.array([8]))
    options = {"propensity": study.propensity, "search_space": space, "num_samples": 4, "refit": False}
    estimator, trials = tune(
        study.Y, study.T, W=study.covariates, estimator=FIDDLE(model_regression=slow), **options
    )
    assert estimator.model_regression.learning_rate == 3e-2
    assert trials["gain"].max() > 2
    assert "stopped" in set(trials["status"])  # by ASHA


@pytest.mark.slow
def test_tuning_and_training_from_the_command_line(cluster, tmp_path, capfd):
    simulate().frame.to_csv(tmp_path / "a.csv", index=False)
    options = (
        f"--treatment t --outcome y --propensity 0.5 --json --tune 2 --workers 2 --address {cluster.address}"
    )
    assert main(["estimate", str(tmp_path / "a.csv"), *options.split()]) == 0
    output = capfd.readouterr()
    assert json.loads(output.out)["estimate"] == pytest.approx(2, abs=0.2)
    assert "Failed to fetch metrics" not in output.err


def test_tuning_and_training_from_dowhy(connected, study):
    model = CausalModel(study.frame, "t", "y", common_causes=list(study.covariates), effect_modifiers=[])
    estimand = model.identify_effect()
    options = {
        "tune": {"num_samples": 1, "verbose": False},
        "train": {"num_workers": 2, "cpus_per_worker": 0.5},
    }
    estimate = model.estimate_effect(estimand, "backdoor.fiddle", method_params=options)
    assert [worker["cpus"] for worker in estimate.estimator.fiddle.train_run_["workers"]] == [0.5, 0.5]
    assert estimate.value == pytest.approx(2, abs=4 * estimate.get_standard_error())
    refit = estimate.estimator.get_new_estimator_object(estimand)
    assert list(refit._on_ray) == ["train"]
    with pytest.raises(TypeError, match="Did you mean 'num_workers'"):
        model.estimate_effect(estimand, "backdoor.fiddle", method_params={"train": {"num_worker": 2}})


def test_an_unknown_parameter_is_named(study):
    with pytest.raises(ValueError, match="Did you mean 'width'"):
        tune(study.Y, study.T, W=study.W, search_space={"widht": 3})
