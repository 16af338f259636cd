import json
import os
from pathlib import Path

import numpy as np
import pytest
import ray
from ray._raylet import GCS_AUTOSCALER_CLUSTER_CONFIG_KEY, GCS_AUTOSCALER_STATE_NAMESPACE
from ray.core.generated.autoscaler_pb2 import ClusterConfig, NodeGroupConfig
from ray.experimental import internal_kv

from fiddle_econml import FIDDLE, FiddleWarning
from fiddle_econml._base import ray_runtime
from fiddle_econml.distributed import require_resources, session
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


@pytest.mark.xdist_group("embedded")
def test_embedded_ray_is_private_and_refuses_what_it_cannot_do():
    hosts, token, errors, running, unchanged = json.loads(python("-c", EMBEDDED).splitlines()[-1])
    assert "127.0.0.1" in hosts
    assert set(hosts) <= {"127.0.0.1", "::1"}
    assert (token, running, unchanged) == (True, False, True)
    assert "never run 3 workers with 1 CPU and 0 GPU each; the cluster has 2 CPU" in errors[0]
    assert "1 GPU each; the cluster has 2 CPU and 0 GPU" in errors[1]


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


@pytest.mark.xdist_group("ray")
def test_a_joined_cluster_and_a_callers_connection_are_left_running(cluster, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    with session():
        with session():
            assert len(ray.nodes()) == 2
        assert ray.is_initialized()
    assert not ray.is_initialized()
    assert cluster.remaining_processes_alive()


@pytest.mark.xdist_group("ray")
def test_an_autoscaling_cluster_waits_and_says_for_what(connected):
    """The autoscaler publishes the nodes that it may add; here the test does so in its place."""
    config = ClusterConfig(node_group_configs=[NodeGroupConfig(resources={"CPU": 4, "GPU": 4}, max_count=2)])
    key, namespace = GCS_AUTOSCALER_CLUSTER_CONFIG_KEY.encode(), GCS_AUTOSCALER_STATE_NAMESPACE.encode()
    internal_kv._internal_kv_put(key, config.SerializeToString(), namespace=namespace)
    try:
        with pytest.warns(FiddleWarning, match="Waiting for the autoscaler to provide 6 workers"):
            require_resources(6, gpus=1)
        with pytest.raises(ValueError, match="never run 20 workers"):
            require_resources(20, gpus=1)
    finally:
        internal_kv._internal_kv_del(key, namespace=namespace)


@pytest.mark.xdist_group("ray")
def test_use_ray_gives_the_local_answer(connected, study):
    local, spread = (
        FIDDLE(cv=2, mc_iters=2, use_ray=flag).fit(study.Y, study.T, W=study.covariates)
        for flag in (False, True)
    )
    np.testing.assert_array_equal(spread.outcomes_, local.outcomes_)
    assert spread.ate_interval() == local.ate_interval()
