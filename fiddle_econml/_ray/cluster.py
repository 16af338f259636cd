"""What the cluster can hold and reach, and plain tasks on it."""

from __future__ import annotations

import copy
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from fiddle_econml._ray.session import is_embedded, own_session
from fiddle_econml._utils.devices import in_ray_worker
from fiddle_econml._utils.warning import warn

_GB = 1e9
_DECLARED_DEAD = 90  # seconds


def require_resources(
    count: int, *, cpus: float = 1, gpus: float = 0, purpose: str = "workers", memory: float = 0
) -> None:
    """Check that `count` workers of this size, with `memory` in bytes, fit on the cluster at once.

    If they do not, an embedded Ray raises ValueError with the numbers. Any other cluster may yet grow,
    which Ray does not say, so a warning names what the job will wait for.

    Parameters
    ----------
    count : int
    cpus, gpus, memory : float
        What each of them needs.
    purpose : str, default="workers"
        What the message calls them.
    """
    if shortage := what_is_missing(count, {"CPU": cpus, "GPU": gpus, "memory": memory}, purpose):
        if is_embedded():
            raise ValueError(f"Ray can never run {shortage}. Ask for less, or use a larger cluster.")
        warn(
            f"Waiting for the autoscaler to provide {shortage}. If the cluster cannot grow, this will "
            "never start: interrupt it, and ask for less."
        )


def what_is_missing(count: int, need: dict[str, float], purpose: str) -> str | None:
    nodes = {node["NodeID"]: dict(node["Resources"]) for node in ray.nodes() if node["Alive"]}
    whole = {name: sum(node.get(name, 0) for node in nodes.values()) for name in ("CPU", "GPU", "memory")}
    held = {}
    if in_ray_worker():  # a trial cannot lend what it holds
        context = ray.get_runtime_context()
        held = context.get_assigned_resources()
        here = nodes[context.get_node_id()]
        here.update({name: here[name] - held[name] for name in set(held) & set(here)})
    amounts = [(name, amount) for name, amount in need.items() if amount]
    room = sum(
        min((int(node.get(name, 0) / amount + 1e-9) for name, amount in amounts), default=count)
        for node in nodes.values()
    )
    if room >= count:
        return None
    text = (
        f"{count} {purpose} with {need['CPU']:g} CPU and {need['GPU']:g} GPU each; the cluster has "
        f"{whole['CPU']:g} CPU and {whole['GPU']:g} GPU on {len(nodes)} node{'s' if len(nodes) > 1 else ''}"
    )
    text += f", of which this task holds {held['CPU']:g} CPU" if held.get("CPU") else ""
    if need.get("memory"):
        each = need["memory"] / _GB
        in_all = whole["memory"] / _GB
        text += f". Each also needs {each:.3g} GB, and the cluster has {in_all:.3g} GB"
    return text


def fair_share(count: int, gpus: float, memory: float) -> float:
    """Return the most CPUs with which each of `count` workers fits on the cluster, or a hundredth if none do.

    With GPUs a worker takes no more of a host's CPUs than of its GPUs. CPUs that other jobs hold are left
    out, down to one for each worker.
    """
    hosts = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    by_host = [
        host.get("CPU", 0) * (gpus / host["GPU"] if gpus else 1)
        for host in hosts
        if not gpus or host.get("GPU")
    ]
    free = ray.available_resources().get("CPU", 0)
    most = max(int(min(max(by_host, default=1), free / count)), 1)
    fractions = (math.floor(100 / sharing) / 100 for sharing in range(2, 101))
    for cpus in (*range(most, 0, -1), *fractions):
        if what_is_missing(count, {"CPU": cpus, "GPU": gpus, "memory": memory}, "") is None:
            break
    return cpus


def wait_until_hosts_are_known() -> None:
    """Return once every host has answered or has been declared dead, which takes Ray up to half a minute."""
    nodes = [node["NodeID"] for node in ray.nodes() if node["Alive"]]
    look = ray.remote(num_cpus=0, max_retries=0)(_exists)
    asked = {
        node: look.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote("")
        for node in nodes
    }
    deadline = time.monotonic() + _DECLARED_DEAD
    for node, answer in asked.items():
        try:
            ray.get(answer, timeout=max(deadline - time.monotonic(), 1))
        except ray.exceptions.RayError:
            while time.monotonic() < deadline and any(
                n["NodeID"] == node and n["Alive"] for n in ray.nodes()
            ):
                time.sleep(0.5)


def may_span_machines(count: int, cpus: float = 1, gpus: float = 0, memory: float = 0) -> bool:
    """Whether work may run elsewhere: the cluster has had another host, or must add one for this."""
    if is_embedded():
        return False
    hosts = {node["NodeManagerHostname"] for node in ray.nodes()}
    return (
        len(hosts) > 1 or what_is_missing(count, {"CPU": cpus, "GPU": gpus, "memory": memory}, "") is not None
    )


def require_everywhere(path: str, option: str) -> None:
    """Look for a local file from every node that is up and can work."""
    if is_embedded() or "://" in path:
        return
    nodes = [n for n in ray.nodes() if n["Alive"] and n["Resources"].get("CPU")]
    look = ray.remote(num_cpus=0)(_exists)
    asked = [
        look.options(scheduling_strategy=NodeAffinitySchedulingStrategy(n["NodeID"], soft=True)).remote(path)
        for n in nodes
    ]
    if blind := sorted(
        {n["NodeManagerHostname"] for n, seen in zip(nodes, ray.get(asked), strict=True) if not seen}
    ):
        raise ValueError(
            f"{option} must be a folder or bucket that every machine reaches, but {', '.join(blind)} "
            f"cannot see {path}."
        )


def map_tasks(
    function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[Any, ...]], *, gpus: float
) -> list[Any]:
    """Run `function(shared, *task)` for each task, with `shared` put in the object store once."""
    with own_session():
        require_resources(1, gpus=gpus, purpose="task")
        remote = ray.remote(num_cpus=1, num_gpus=gpus)(function)
        stored = ray.put(shared)
        # Results may be views of the object store, which goes away with an embedded Ray.
        return copy.deepcopy(ray.get([remote.remote(stored, *task) for task in tasks]))


def _exists(path: str) -> bool:
    return os.path.exists(path)
