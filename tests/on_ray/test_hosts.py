"""Training on two hosts that are set up as Debian's are, and the loss of one."""

import json

import pytest

from fiddle_econml import FIDDLE
from tests.on_ray import hosts
from tests.on_ray.across_hosts import STUDY
from tests.support import pair, python

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    if reason := hosts.why_not():
        pytest.skip(reason)
    folder = tmp_path_factory.mktemp("hosts")
    output = python("-m", "tests.on_ray.hosts", folder, "-m", "tests.on_ray.across_hosts", folder)
    return json.loads(output.splitlines()[-1])


def test_two_hosts_agree_with_a_local_fit(found):
    value, stderr = pair(FIDDLE().fit(STUDY.Y, STUDY.T, W=STUDY.X))
    assert found["healthy"]["estimate"] == pytest.approx(value, abs=stderr / 2)
    assert len({worker["node"] for worker in found["healthy"]["workers"]}) == 2


def test_the_drivers_interface_is_used_and_one_that_leads_nowhere_is_named(found):
    assert "on second (127.0.0.1) cannot reach worker 0" in found["loopback"]["message"].replace(
        "first", "second"
    )
    assert "GLOO_SOCKET_IFNAME" in found["loopback"]["message"]


def test_the_other_host_finishes_with_the_same_result(found):
    lost = found["lost"]
    assert lost["estimate"] == pytest.approx(found["healthy"]["estimate"], abs=1e-6)
    assert lost["resumed_steps"] > 0
    assert len({worker["node"] for worker in lost["workers"]}) == 1
    assert [worker["cpus"] for worker in lost["workers"]] == [0.5, 0.5]
    assert any("go on with 0.5 each" in text for text in lost["warnings"])


def test_without_enough_memory_it_says_what_it_waits_for_and_resumes(found):
    waiting = found["waiting"]
    assert waiting["estimate"] == pytest.approx(found["healthy"]["estimate"], abs=1e-6)
    assert waiting["resumed_steps"] > 0
    assert any(
        "waiting for a host" in text and "Each also needs 3 GB" in text for text in waiting["warnings"]
    )


def test_a_study_loses_no_cell_with_its_host(found):
    assert found["study"] == {"statuses": ["ok"] * 16, "hosts": 1}
