"""Join or start Ray, and check that it can meet a request. Ray's private names are used here only."""

from __future__ import annotations

import copy
import logging
import os
import random
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import ray
from ray._private import ray_constants, state
from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled

from fiddle_econml._base.warning import warn

_BOOTSTRAP = "ray_bootstrap_config.yaml"  # if it exists, Ray skips its cloud metadata look-ups
_LOCAL_ONLY = {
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
    """
    with _process_state_restored(), ExitStack() as stack:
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
        yield


def require_resources(count: int, *, cpus: float = 1, gpus: float = 0, purpose: str = "workers") -> None:
    """Check that `count` workers of this size fit on the cluster at once.

    Raises ValueError, with the numbers, if they never can. If an autoscaler can add the nodes, warns
    that the job will wait for them.
    """
    need = {name: amount for name, amount in (("CPU", cpus), ("GPU", gpus)) if amount}
    if not need:
        return

    def room(resources: Any) -> int:
        return min(int(resources.get(name, 0) / amount + 1e-9) for name, amount in need.items())

    nodes = {node["NodeID"]: dict(node["Resources"]) for node in ray.nodes() if node["Alive"]}
    totals = {name: sum(node.get(name, 0) for node in nodes.values()) for name in ("CPU", "GPU")}
    context, held = ray.get_runtime_context(), {}
    if getattr(context.worker, "mode", None) == ray.WORKER_MODE:  # a trial cannot lend what it holds
        held = context.get_assigned_resources()
        here = nodes[context.get_node_id()]
        here.update({name: here[name] - held[name] for name in set(held) & set(here)})
    if sum(map(room, nodes.values())) >= count:
        return
    request = (
        f"{count} {purpose} with {cpus:g} CPU and {gpus:g} GPU each; the cluster has {totals['CPU']:g} CPU "
        f"and {totals['GPU']:g} GPU on {len(nodes)} node{'s' * (len(nodes) > 1)}"
    ) + (f", of which this task holds {held['CPU']:g} CPU" if held.get("CPU") else "")
    if sum(room(resources) * limit for resources, limit in _scalable_groups()) < count:
        raise ValueError(f"Ray can never run {request}. Ask for less, or use a larger cluster.")
    warn(f"Waiting for the autoscaler to provide {request}.")


def map_tasks(
    function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[Any, ...]], *, gpu: bool
) -> list[Any]:
    """Run `function(shared, *task)` for each task, with `shared` put in the object store once."""
    with session():
        require_resources(1, gpus=int(gpu), purpose="task")
        remote, stored = ray.remote(num_cpus=1, num_gpus=int(gpu))(function), ray.put(shared)
        # Results may be views of the object store, which goes away with an embedded Ray.
        return copy.deepcopy(ray.get([remote.remote(stored, *task) for task in tasks]))


def host_count() -> int:
    return len({node["NodeManagerHostname"] for node in ray.nodes() if node["Alive"]})


def _scalable_groups() -> list[tuple[Any, int]]:
    """The resources and the greatest number of each kind of node that the autoscaler knows."""
    config = None if ray.util.client.ray.is_connected() else state.state.get_cluster_config()
    groups = [] if config is None else config.node_group_configs
    return [(group.resources, sys.maxsize if group.max_count < 0 else group.max_count) for group in groups]


def _start_embedded(stack: ExitStack, num_cpus: int | None) -> None:
    """Ray's processes get a home folder that mirrors the user's, plus an empty cluster file."""
    home, real = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fiddle-ray-"))), Path.home()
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


@contextmanager
def _process_state_restored() -> Iterator[None]:
    """Ray and its libraries set variables, hooks and log levels, and draw from global generators."""
    environment, hook, logger = dict(os.environ), sys.excepthook, logging.getLogger("ray")
    level, handler = logger.level, signal.getsignal(signal.SIGTERM)
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)
        sys.excepthook = hook
        logger.setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
