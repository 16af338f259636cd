import pytest
import ray
from ray.cluster_utils import Cluster

from fiddle_econml.distributed import session
from tests.support import PYTHONPATH


@pytest.fixture(scope="session")
def cluster(private_home):
    """Two nodes on this machine, each with one CPU and one logical GPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", PYTHONPATH)
        patch.setenv("RAY_TRAIN_HEALTH_CHECK_INTERVAL_S", "0.3")  # a checkpoint waits for the next poll
        nodes = Cluster()
        try:
            for _ in range(2):
                nodes.add_node(
                    num_cpus=1, num_gpus=1, object_store_memory=300 * 2**20, include_dashboard=False
                )
            yield nodes
        finally:
            ray.shutdown()
            nodes.shutdown()


@pytest.fixture
def connected(cluster):
    with session(cluster.address):
        yield cluster
