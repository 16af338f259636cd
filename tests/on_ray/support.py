import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from tests.support import ROOT, environment


def wait_for(condition, driver=None, limit=240):
    deadline = time.monotonic() + limit
    while not (value := condition()):
        assert driver is None or driver.poll() is None, "the driver ended early"
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.05)
    return value


def own_workers(title):
    """The Ray workers with this title, among the processes that these tests started."""
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.cmdline()[:1] and process.cmdline()[0].startswith(f"ray::{title}"):
                found.append(process)
    return found


@contextmanager
def driver(*arguments):
    process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT, env=environment())
    try:
        yield process
    finally:
        process.kill()
        process.wait()
