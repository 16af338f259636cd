import os

import tests.startup.sitecustomize  # noqa: F401

# These must be set before NumPy, torch and Ray are imported.
os.environ.update(
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="disabled",
    RAY_worker_niceness="0",  # or the other tests would starve Ray's workers
    GLOO_SOCKET_IFNAME="lo0" if os.uname().sysname == "Darwin" else "lo",
)
os.environ.pop("RAY_ADDRESS", None)

from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from fiddle_econml import FIDDLE
from tests.support import simulate

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=6, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--reseed",
        type=int,
        default=0,
        metavar="N",
        help="give every NumPy generator another stream, to check that statistical tests hold for any seed",
    )


def pytest_configure(config):
    """Tests draw some data as they are imported, so the generator is replaced before they are collected."""
    stream, default_rng = config.getoption("reseed"), np.random.default_rng

    def reseeded(seed=None):
        if isinstance(seed, int | np.integer | list):
            return default_rng([*np.ravel(seed).tolist(), 1_000_000 + stream])
        return default_rng(seed)

    if stream:
        np.random.default_rng = reseeded


@pytest.fixture(scope="session", autouse=True)
def private_home(tmp_path_factory):
    """With an empty cluster file in its home, Ray looks up no cloud metadata."""
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPLCONFIGDIR", str(tmp_path_factory.mktemp("matplotlib")))
        patch.setenv("HOME", str(home))
        yield home


@pytest.fixture(scope="session")
def data_file():
    """Find a public data set, or skip the test that asks for it."""

    def found(name):
        folder = os.environ.get("FIDDLE_DATA")
        if folder is None or not Path(folder, name).is_file():
            pytest.skip(f"set FIDDLE_DATA to a folder that has {name} (docs/data.md)")
        return Path(folder, name).resolve()

    return found


@pytest.fixture(scope="session")
def study():
    return simulate()


@pytest.fixture(scope="session")
def fitted(study):
    return FIDDLE().fit(study.Y, study.T, X=study.X, W=study.W)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "on_ray":
            item.add_marker(pytest.mark.ray)
