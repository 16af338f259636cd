"""Join Ray Train's workers into one torch process group, on the network that Ray itself uses.

Left alone, gloo listens on whatever the host's own name resolves to. On Debian and Ubuntu that is 127.0.1.1,
which no other host can reach.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta

import psutil
import ray
import ray.train
import torch.distributed as dist
from ray.train.collective import broadcast_from_rank_zero

_PATIENCE = 10  # seconds, for another worker to accept a connection
_LONGEST_WAIT = timedelta(minutes=30)  # for the slowest worker to reach an exchange


class UnreachableError(ConnectionError):
    """A worker cannot connect to another, and trying again would not help."""


@contextmanager
def process_group(backend: str, chosen: Mapping[str, str]) -> Iterator[None]:
    """`chosen` holds the driver's GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME, which overrule the host's."""
    context = ray.train.get_context()
    rank = context.get_world_rank()
    size = context.get_world_size()
    node_address = ray.util.get_node_ip_address()
    os.environ.update(chosen)
    if interface := _interface_of(node_address):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
        os.environ.setdefault("NCCL_SOCKET_IFNAME", interface)
    address = _address_of(os.environ.get("GLOO_SOCKET_IFNAME"), node_address)

    with _listening(address) as own:
        store = _shared_store(rank, size, address)
        store.set(f"address of {rank}", "{} {}".format(*own.getsockname()[:2]))
        for other in range(size):
            host, port = store.get(f"address of {other}").decode().split()
            _check_reach(rank, address, other, (host, int(port)))
        store.set(f"{rank} has reached all", "")
        store.wait([f"{other} has reached all" for other in range(size)])
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=_LONGEST_WAIT)
    yield
    dist.destroy_process_group()  # after a failure that could wait for a lost worker, so Ray ends the process


def _shared_store(rank: int, size: int, address: str) -> dist.Store:
    """The first worker's store listens on its own address alone, where torch's would take every interface."""
    if rank == 0:
        listener = _listening(address)
        port = listener.getsockname()[1]
        store = dist.TCPStore(
            address,
            port,
            size,
            True,
            _LONGEST_WAIT,
            wait_for_workers=False,
            master_listen_fd=listener.detach(),
        )
        broadcast_from_rank_zero((address, port))
        return store
    first_address, port = broadcast_from_rank_zero(None)
    _check_reach(rank, address, 0, (first_address, port))
    return dist.TCPStore(first_address, port, size, False, _LONGEST_WAIT)


def _listening(address: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return socket.create_server((address, 0), family=family, backlog=socket.SOMAXCONN)


def _check_reach(rank: int, address: str, other: int, place: tuple[str, int]) -> None:
    try:
        socket.create_connection(place, _PATIENCE).close()
    except OSError as error:
        raise UnreachableError(
            f"Worker {rank} on {socket.gethostname()} ({address}) cannot reach worker {other} at {place[0]}, "
            f"port {place[1]}: {error}. Workers must reach each other on any port. Open the firewall between "
            "them, or set GLOO_SOCKET_IFNAME to an interface of the network that they share."
        ) from None


def _interface_of(address: str) -> str | None:
    interfaces = psutil.net_if_addrs()
    return next((name for name, own in interfaces.items() if address in [each.address for each in own]), None)


def _address_of(interfaces: str | None, node_address: str) -> str:
    """Return the address on which gloo will listen, which is that of the first of its `interfaces`."""
    if not interfaces:
        return node_address
    name = interfaces.split(",")[0]
    known = psutil.net_if_addrs()
    families = (socket.AF_INET, socket.AF_INET6)
    addresses = [each.address for family in families for each in known.get(name, ()) if each.family == family]
    if not addresses:
        raise UnreachableError(
            f"GLOO_SOCKET_IFNAME is {name!r}, but {socket.gethostname()} ({node_address}) has no address "
            f"on such an interface. It has {', '.join(known)}. Name one that every host has, or leave "
            "the variable out."
        )
    return node_address if node_address in addresses else addresses[0]
