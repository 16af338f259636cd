"""Join or start Ray, and leave the process as it was."""

from __future__ import annotations

import logging
import os
import random
import signal
import site
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import ray
from ray._private import ray_constants
from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled

_BOOTSTRAP = "ray_bootstrap_config.yaml"  # if it exists, Ray skips its cloud metadata look-ups
_EMBEDDED = "FIDDLE_EMBEDDED_RAY"
_LOCAL_ONLY = {
    _EMBEDDED: "1",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # bind to loopback, and ask no DNS server for an address
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


@contextmanager
def session(address: str | None = None, *, num_cpus: int | None = None) -> Iterator[None]:
    """Have Ray for the length of a `with` block, and leave things as they were afterwards.

    If this process is connected to Ray, that connection is used and left open. Otherwise `address`
    or `RAY_ADDRESS` is joined. With neither, an embedded Ray is started, with `num_cpus` CPUs. It
    listens on loopback, keeps token authentication, and contacts nothing outside.

    Parameters
    ----------
    address : str, optional
        Of a cluster to join. "local" starts an embedded Ray even if `RAY_ADDRESS` is set.
    num_cpus : int, optional
        Of an embedded Ray. By default it has all of the machine's.
    """
    with _process_state_restored():
        with _random_state_kept():
            connection = _connect(address, num_cpus)
        try:
            yield
        finally:
            with _random_state_kept():
                connection.close()


@contextmanager
def own_session(address: str | None = None) -> Iterator[None]:
    """A session for our own use of Ray, whose libraries draw from the global random generators."""
    with _random_state_kept(), session(address):
        yield


def _connect(address: str | None, num_cpus: int | None) -> ExitStack:
    """Join or start Ray, and return what undoes that."""
    with ExitStack() as stack:
        if ray.is_initialized():
            current = None if address in (None, "auto") else ray.get_runtime_context().gcs_address
            if current not in (None, address):
                raise ValueError(
                    f"address={address!r}, but this process is connected to Ray at {current}. "
                    "Leave address out, or call ray.shutdown() first."
                )
        else:
            address = address or os.environ.get("RAY_ADDRESS") or "local"
            if address == "local":
                _start_embedded(stack, num_cpus)
            else:
                stack.callback(ray.shutdown)
                ray.init(address, logging_level=logging.WARNING, log_to_driver=False)
        return stack.pop_all()


def is_embedded() -> bool:
    """True also in the workers of an embedded Ray, which inherit its environment."""
    return _EMBEDDED in os.environ


def _start_embedded(stack: ExitStack, num_cpus: int | None) -> None:
    """Ray's processes get a home folder that mirrors the user's, plus an empty cluster file."""
    home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fiddle-ray-")))
    real = Path.home()
    if os.access(real, os.R_OK | os.W_OK):
        ensure_token_if_auth_enabled()  # Ray caches its token, so it must outlive the private home
        for entry in real.iterdir():
            if entry.name != _BOOTSTRAP:
                (home / entry.name).symlink_to(entry)
    (home / _BOOTSTRAP).write_text("{}\n")
    stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False  # read from the environment when Ray was imported
    os.environ.update(_LOCAL_ONLY, PYTHONUSERBASE=site.getuserbase(), HOME=str(home))
    stack.callback(ray.shutdown)
    try:
        ray.init(
            "local",
            num_cpus=num_cpus,
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
        )
    finally:
        os.environ["HOME"] = str(real)
    node = ray._private.worker.global_worker.node
    roots = [str(info.process.pid) for infos in node.all_processes.values() for info in infos] if node else []
    command = [sys.executable, "-P", str(Path(__file__).with_name("watchdog.py")), *roots]
    watchdog = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    stack.callback(watchdog.wait)
    stack.callback(watchdog.kill)


@contextmanager
def _process_state_restored() -> Iterator[None]:
    """Ray and its libraries set variables, hooks and log levels."""
    environment = dict(os.environ)
    hook = sys.excepthook
    logger = logging.getLogger("ray")
    level = logger.level
    handlers = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)
        sys.excepthook = hook
        logger.setLevel(level)
        for kind, handler in handlers.items():  # Ray Train's would start a new Ray at the next Ctrl-C
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(kind, handler)


@contextmanager
def _random_state_kept() -> Iterator[None]:
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
