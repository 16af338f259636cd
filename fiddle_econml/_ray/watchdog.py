"""End an embedded Ray's processes if its driver is killed. Some of Ray's agents would live on.

Run as a script, with the ids of the processes that Ray started. The driver holds standard input open.
"""

import sys
import threading
from contextlib import suppress

import psutil

_INTERVAL = 1.0


def watch(roots: list[int]) -> None:
    driver = threading.Thread(target=sys.stdin.buffer.read, daemon=True)
    driver.start()
    known: set[psutil.Process] = set()  # each is told from a later process with its id by its start time
    for pid in roots:
        with suppress(psutil.Error):
            known.add(psutil.Process(pid))
    tops = list(known)
    while True:
        alive = driver.is_alive()
        for top in tops:
            with suppress(psutil.Error):
                known.update(top.children(recursive=True))
        if not alive:
            break
        known = {process for process in known if process.is_running()}
        driver.join(_INTERVAL)
    for process in known:
        with suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    watch([int(pid) for pid in sys.argv[1:]])
