import json
import os
import random
from pathlib import Path

import numpy as np
import psutil
import pytest
import ray
from sklearn.linear_model import LinearRegression, LogisticRegression

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning
from fiddle_econml._ray import session as ray_runtime
from fiddle_econml._ray.cluster import fair_share, require_everywhere
from fiddle_econml.distributed import require_resources, session, train
from tests.on_ray.support import driver, wait_for
from tests.support import python

EMBEDDED = """
import json, os, psutil, pytest, ray
from fiddle_econml import FASTNNRegressor
from fiddle_econml.distributed import session, train
from ray._raylet import AuthenticationMode, get_authentication_mode

before = dict(os.environ)
with session(num_cpus=2):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [socket for process in processes for socket in process.net_connections()]
    hosts = {end.ip.removeprefix("::ffff:") for s in sockets for end in (s.laddr, s.raddr) if end}
    token = get_authentication_mode() == AuthenticationMode.TOKEN
    errors = []
    for request in ({"num_workers": 3}, {"use_gpu": True}):
        with pytest.raises(ValueError) as error:
            train(FASTNNRegressor(), [[1.0]] * 40, [1.0] * 40, **request)
        errors.append(str(error.value))
print(json.dumps([sorted(hosts), token, errors, ray.is_initialized(), os.environ == before]))
"""


@pytest.mark.slow
@pytest.mark.xdist_group("embedded")
def test_embedded_ray_is_private_and_refuses_what_it_cannot_do():
    hosts, token, errors, running, unchanged = json.loads(python("-c", EMBEDDED).splitlines()[-1])
    assert "127.0.0.1" in hosts
    assert set(hosts) <= {"127.0.0.1", "::1"}
    assert (token, running, unchanged) == (True, False, True)
    assert "never run 3 workers with 1 CPU and 0 GPU each; the cluster has 2 CPU" in errors[0]
    assert "1 GPU each; the cluster has 2 CPU and 0 GPU" in errors[1]


@pytest.mark.slow
@pytest.mark.xdist_group("embedded")
def test_embedded_ray_brings_its_own_privacy_settings(tmp_path, monkeypatch):
    """Without the fixtures' settings, a fault here would reach outside, so Ray is not really started."""
    names = [
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER",
        "RAY_USAGE_STATS_ENABLED",
        "RAY_USAGE_STATS_REPORT_URL",
        "GLOO_SOCKET_IFNAME",
    ]
    expected, seen = [os.environ[name] for name in names], []
    for name in names:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))

    def record(*args, **kwargs):
        seen.extend([*map(os.environ.get, names), (Path.home() / "ray_bootstrap_config.yaml").read_text()])

    monkeypatch.setattr(ray, "init", record)
    monkeypatch.setattr(ray_runtime, "ensure_token_if_auth_enabled", lambda: None)
    with session():
        assert seen == [*expected, "{}\n"]
    assert not set(names) & set(os.environ)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_a_joined_cluster_and_a_callers_connection_are_left_running(cluster, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    with session():
        with session():
            assert len(ray.nodes()) == 2
        assert ray.is_initialized()
    assert not ray.is_initialized()
    assert cluster.remaining_processes_alive()


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_a_cluster_that_is_too_small_is_waited_for_and_may_grow(connected):
    with pytest.warns(
        FiddleWarning, match="Waiting .* 6 workers with 1 CPU and 1 GPU each; the cluster has 2 CPU"
    ):
        require_resources(6, gpus=1)
    with pytest.warns(FiddleWarning, match="needs 1e\\+03 GB"):
        require_resources(1, memory=1e12)
    with pytest.raises(ValueError, match="may run on several machines, so storage_path"):
        train(FASTNNRegressor(), [[1.0]] * 40, [1.0] * 40, num_workers=3)


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_a_path_is_looked_for_from_the_nodes(connected, tmp_path):
    require_everywhere(str(tmp_path), "data")
    with pytest.raises(ValueError, match=r"data must be .* cannot see"):
        require_everywhere(str(tmp_path / "absent"), "data")


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_a_session_does_not_rewind_the_callers_random_numbers(cluster):
    draws = []
    for _ in range(2):
        with session(cluster.address):
            draws.append((np.random.rand(), random.random()))  # noqa: NPY002
    assert all(first != second for first, second in zip(*draws, strict=True))


@pytest.mark.parametrize(
    ("hosts", "count", "gpus", "expected"),
    [
        ([(64, 0)] * 2, 2, 0, 64),
        ([(64, 0)] * 2, 3, 0, 32),
        ([(64, 8)], 2, 1, 8),
        ([(0, 0), (1, 0)], 3, 0, 0.33),
    ],
)
def test_a_workers_fair_share_of_the_cpus(hosts, count, gpus, expected, monkeypatch):
    nodes = [
        {"NodeID": k, "Alive": True, "Resources": {"CPU": c, "GPU": g}} for k, (c, g) in enumerate(hosts)
    ]
    monkeypatch.setattr(ray, "nodes", lambda: nodes)
    monkeypatch.setattr(ray, "available_resources", lambda: {"CPU": sum(cpus for cpus, _ in hosts)})
    assert fair_share(count, gpus, memory=0) == expected


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_a_task_takes_only_a_gpu_that_it_reserved(connected):
    def device():
        from unittest import mock

        from fiddle_econml._fastnn.network import resolve_device

        with mock.patch("torch.cuda.is_available", return_value=True):  # the nodes' GPUs are only logical
            return resolve_device("auto").type

    tasks = [ray.remote(num_gpus=gpus, max_calls=0)(device).remote() for gpus in (0, 1)]
    assert ray.get(tasks) == ["cpu", "cuda"]


@pytest.mark.slow
@pytest.mark.xdist_group("embedded")
def test_no_process_outlives_a_killed_driver(tmp_path):
    code = (
        "import pathlib, sys, time, ray\n"
        "from fiddle_econml.distributed import session\n"
        "with session(num_cpus=1):\n"
        "    ray.get(ray.remote(lambda: time.sleep(2)).remote()); pathlib.Path(sys.argv[1]).touch(); "
        "time.sleep(200)"
    )
    with driver("-c", code, tmp_path / "ready") as process:
        wait_for((tmp_path / "ready").exists, process)
        started = psutil.Process(process.pid).children(recursive=True)
    assert len(started) > 3

    def is_gone(child):
        try:
            return not child.is_running() or child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, started)), limit=60)


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_use_ray_gives_the_local_answer(connected, study):
    local, spread = (
        FIDDLE(cv=2, mc_iters=2, use_ray=flag).fit(study.Y, study.T, W=study.covariates)
        for flag in (False, True)
    )
    np.testing.assert_array_equal(spread.outcomes_, local.outcomes_)
    assert spread.ate_interval() == local.ate_interval()


@pytest.mark.slow
def test_a_nuisance_with_its_own_cuda_device_reserves_a_gpu(connected, study):
    class OnDevice(LinearRegression):
        def __init__(self, device="cuda:1"):
            super().__init__()
            self.device = device

        def fit(self, X, y, sample_weight=None):
            assert (self.device, len(ray.get_gpu_ids())) == ("cuda", 1)
            return super().fit(X, y, sample_weight)

    def fit(model, **options):
        estimator = FIDDLE(model_regression=model, model_propensity=LogisticRegression(), cv=2, **options)
        return estimator.fit(study.Y, study.T, W=study.covariates).ate()

    given = OnDevice()
    assert fit(given, use_ray=True) == pytest.approx(fit(LinearRegression()))
    assert given.device == "cuda:1"
