"""A Ray cluster of two hosts on this machine, in namespaces of their own, with no route to anywhere else.

`python -m tests.on_ray.hosts FOLDER SCRIPT...` runs a Python script on the first host. Each host has one CPU,
its own address and name, and as on Debian, a name that means 127.0.1.1. Every process ends with the script.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

ADDRESSES = {"first": "10.213.0.1", "second": "10.213.0.2"}
RAY_ADDRESS = f"{ADDRESSES['first']}:6379"
ISOLATED = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
_BUT_ON_ONE_HOST = ("GLOO_SOCKET_IFNAME", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")


def why_not():
    """Return what keeps this machine from making the hosts, or None."""
    for program in ("unshare", "nsenter", "ip"):
        if not shutil.which(program):
            return f"several hosts need Linux's {program}"
    if subprocess.run([*ISOLATED, "ip", "link", "add", "type", "veth"], capture_output=True).returncode:
        return "several hosts need the right to make network namespaces, as root has"
    return None


def start_ray(host, folder, memory=4e9):
    """Start a host's Ray in a process group of its own, and note that group's number for `pull_the_plug`."""
    role = ["--head", "--include-dashboard=false"] if host == "first" else [f"--address={RAY_ADDRESS}"]
    sizes = ["--num-cpus=1", f"--memory={memory:.0f}", "--object-store-memory=200000000"]
    ray = [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", "--disable-usage-stats"]
    command = [*_on(host, folder), *ray, *role, *sizes, f"--node-ip-address={ADDRESSES[host]}"]
    with open(folder / f"{host}.log", "a") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    (folder / f"{host}.pid").write_text(str(process.pid))


def pull_the_plug(host, folder):
    os.killpg(int((folder / f"{host}.pid").read_text()), signal.SIGKILL)


def connect(n_hosts=2):
    """Join the cluster from the script, and wait for its hosts."""
    import ray

    ray.init(RAY_ADDRESS, _node_ip_address=ADDRESSES["first"], logging_level="ERROR", log_to_driver=False)
    while len(ray.nodes()) < n_hosts:
        time.sleep(0.2)


def _on(host, folder):
    """The first host is this process's own namespaces."""
    if host == "first":
        return []
    return ["nsenter", "--net", "--uts", "--target", (folder / "second.namespaces").read_text()]


def _make_hosts(folder):
    """The script's own process holds the first host's namespaces, and a sleeping one the second's."""
    holder = subprocess.Popen(["unshare", "--net", "--uts", "sleep", "infinity"])
    while os.readlink(f"/proc/{holder.pid}/ns/uts") == os.readlink("/proc/self/ns/uts"):
        time.sleep(0.01)
    (folder / "second.namespaces").write_text(str(holder.pid))
    (folder / "hosts").write_text("127.0.0.1 localhost\n127.0.1.1 first second\n")
    subprocess.run(["mount", "--bind", folder / "hosts", "/etc/hosts"], check=True)
    cable = f"ip link add lan type veth peer name lan netns {holder.pid}"
    subprocess.run(cable.split(), check=True)
    for host, address in ADDRESSES.items():
        for step in (
            f"hostname {host}",
            f"ip address add {address}/24 dev lan",
            "ip link set lan up",
            "ip link set lo up",
        ):
            subprocess.run([*_on(host, folder), *step.split()], check=True)


def main(folder, *script):
    if os.getpid() != 1:
        os.execvp("unshare", [*ISOLATED, sys.executable, "-m", __spec__.name, str(folder), *script])
    for name in _BUT_ON_ONE_HOST:
        os.environ.pop(name, None)
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=os.urandom(16).hex(), RES_OPTIONS="attempts:0")
    os.environ.update(RAY_health_check_period_ms="500", RAY_health_check_timeout_ms="2000")
    _make_hosts(folder)
    start_ray("first", folder)
    while "Ray runtime started" not in (folder / "first.log").read_text():
        time.sleep(0.2)
    start_ray("second", folder)
    return subprocess.run([sys.executable, *script]).returncode


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *sys.argv[2:]))
