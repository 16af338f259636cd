"""Run a sweep of scenario x n x p x method x replication on Ray, and report it.

The same command carries on after an interruption, and repeats no finished cell.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from fiddle_econml import datasets
from fiddle_econml.distributed import session
from ray_jobs.studies.cells import FILES
from ray_jobs.studies.methods import METHODS
from ray_jobs.studies.presets import PRESETS, QUICK, grid
from ray_jobs.studies.report import write_report
from ray_jobs.studies.store import Store
from ray_jobs.studies.sweep import sweep


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m ray_jobs.study", description=__doc__)
    add = parser.add_argument
    add("preset", nargs="?", choices=list(PRESETS), help="a named sweep; or give --scenarios")
    add("--scenarios", nargs="+", choices=[*datasets.SCENARIOS, *FILES], metavar="NAME")
    add("--n", nargs="+", type=int, help="numbers of rows (default 5000)")
    add("--p", nargs="+", type=int, help="numbers of covariates (default 1000)")
    add("--methods", nargs="+", choices=list(METHODS), metavar="NAME", help=f"of {', '.join(METHODS)}")
    add("--draws", type=int, help="replications (default 10)")
    add("--seed", type=int, default=0, help="change it for other draws")
    add("--name", help="the study's folder under --out (default: the preset)")
    add("--out", type=Path, default=Path("results"))
    add("--data", type=Path, help="the folder with CIFAR-10, IHDP and ACIC, at one path on all nodes")
    add("--only", nargs="+", choices=list(METHODS), metavar="NAME", help="run just these methods for now")
    add("--retry-failed", action="store_true")
    add(
        "--allow-failures",
        action="store_true",
        help="exit with 0 if cells failed, unless all of a method's did",
    )
    add("--report", action="store_true", help="report what is stored, and run nothing")
    add("--address", help="a Ray cluster to join (default: RAY_ADDRESS, or an embedded Ray)")
    add("--cpus", type=int, help="CPUs of an embedded Ray")
    add("--gpus-per-task", type=float, default=0, help="for each cell of a method that can use one")
    return parser


def run(options: argparse.Namespace) -> Store:
    folder = options.out / (options.name or options.preset or "study")
    if options.report:
        return Store(folder)
    custom = [options.scenarios, options.n, options.p, options.methods, options.draws]
    if any(value is not None for value in custom) if options.preset else not options.scenarios:
        raise ValueError("Give either a preset, or --scenarios with --n, --p, --methods and --draws.")
    if options.draws is not None and options.draws < 1:
        raise ValueError("--draws must be at least 1.")
    cells = PRESETS.get(options.preset) or grid(
        options.scenarios,
        options.n or [5000],
        options.p or [1000],
        options.methods or QUICK[:2],
        options.draws or 10,
    )
    cells = list(dict.fromkeys(cells))
    data = options.data and options.data.resolve()
    store = Store.open(folder, cells, options.seed, data)
    unfinished = (None, "failed") if options.retry_failed else (None,)
    waiting = [c for c in cells if c.method in (options.only or METHODS) and store.status(c) in unfinished]
    print(f"Running {len(waiting)} of {len(cells)} cells into {folder}", file=sys.stderr)
    if waiting:
        with session(options.address, num_cpus=options.cpus):
            sweep(store, waiting, data, options.gpus_per_task)
    return store


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 1 if any cell failed, and with 2 if the study could not run."""
    try:
        options = parser().parse_args(arguments)
        store = run(options)
        print(write_report(store))
    except (ValueError, ConnectionError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    table = store.table()
    if "failed" not in set(table.get("status", ())):
        return 0
    # If every cell of a method has failed, as on a GPU that torch cannot use, the study is broken.
    is_broken = (table["status"] == "failed").groupby(table["method"]).all().any()
    return int(is_broken or not options.allow_failures)


if __name__ == "__main__":
    sys.exit(main())
