"""The parts of a study that need no Ray."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

from ray_jobs import study
from ray_jobs.studies import networks
from ray_jobs.studies.cells import Cell, draw
from ray_jobs.studies.methods import METHODS
from ray_jobs.studies.report import summarise, write_report
from ray_jobs.studies.store import Store
from tests.support import FIXTURES, ROOT

FIXTURE = FIXTURES / "study-version1"


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"fiddle_paper", "ganite", "econml_default"}))
def test_each_method_estimates_the_effect(method):
    estimate, _ = METHODS[method](draw("paper", 200, 10, 0, 0, None), 0)
    assert estimate == pytest.approx(5.5, abs=2)  # most are confounded upwards


def test_ganite_learns_a_plain_effect():
    rng = np.random.default_rng(0)
    X, T = rng.normal(size=(400, 3)), rng.integers(2, size=400)
    assert networks.ganite_effects(X, T, X[:, 0] + 3 * T, seed=0, iterations=600).mean() == pytest.approx(
        3, abs=1
    )


def test_seeds_depend_on_the_cell_but_not_the_method():
    seed = Cell("paper", 100, 10, 0, "fiddle").seed(0)
    assert seed == Cell("paper", 100, 10, 0, "dml").seed(0)
    assert (
        len({seed, Cell("paper", 100, 10, 1, "fiddle").seed(0), Cell("paper", 100, 10, 0, "fiddle").seed(1)})
        == 3
    )


def test_measures():
    shared = {"scenario": "paper", "n": 1, "p": 1, "method": "fiddle", "truth": 5, "stderr": 1, "oracle": 5.5}
    cells = [shared | {"status": "ok", "estimate": value, "warnings": []} for value in (4, 8)]
    [row] = summarise(pd.DataFrame([*cells, shared | {"status": "failed"}])).itertuples()
    assert (row.draws, row.failed, row.bias, row.bias_mc, row.coverage) == (2, 1, 1, 2, 0.5)
    assert (row.rmse, row.distance) == pytest.approx((np.sqrt(5), np.sqrt(4.25)))


def test_version_1_study_opens_and_a_newer_one_is_refused(tmp_path):
    for path in FIXTURE.rglob("*.json"):
        (tmp_path / path.relative_to(FIXTURE)).parent.mkdir(exist_ok=True)
        (tmp_path / path.relative_to(FIXTURE)).write_text(path.read_text())
    assert "2 of 4 cells finished, 2 failed" in write_report(Store(tmp_path))
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="format version 99"):
        Store(tmp_path)


def test_the_kuberay_job_runs_a_valid_command_on_gpu_workers():
    _, job = yaml.safe_load_all((ROOT / "ray_jobs" / "cluster" / "rayjob.yaml").read_text())
    options, cluster = (
        study.parser().parse_args(shlex.split(job["spec"]["entrypoint"])[3:]),
        job["spec"]["rayClusterSpec"],
    )
    assert options.gpus_per_task > 0
    assert job["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    assert options.allow_failures  # or one failed cell would rebuild the cluster
    pods = [group["template"]["spec"] for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"])]
    groups = cluster["headGroupSpec"], *cluster["workerGroupSpecs"]
    assert [group["rayStartParams"].get("num-gpus") for group in groups] == ["0", None, "0"]
    assert [pod["restartPolicy"] for pod in pods] == ["Never"] * 3
    assert ["nvidia.com/gpu" in pod["containers"][0]["resources"]["limits"] for pod in pods] == [
        False,
        True,
        False,
    ]
