"""Run a peer on the benchmark's own draws, and store each result for `python -m ray_jobs.benchmark`.

Draws that are stored already are not repeated. The headline's draws come first, and then the others. In each,
the tables take turns, so that a run that is cut short has seen some draws of each. A fit has one thread, so
run two peers side by side to use two cores.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ray_jobs.benchmarks import cases, fits, overview, stored_peers, survival
from ray_jobs.benchmarks.cases import Case
from ray_jobs.studies.methods import METHODS


def plan(seed: int) -> list[Case]:
    rows = overview.headline_cases(seed).values()
    headline = sorted((case for row in rows for case in row), key=lambda case: case.replication)
    scenarios = [case for block in cases.SCENARIOS.values() for case in cases.scenario(seed, *block)]
    others = [*cases.short(seed), *cases.placebos(seed), *cases.poor_overlap(), *scenarios]
    return list(dict.fromkeys([*headline, *sorted(others, key=lambda case: case.replication)]))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m ray_jobs.peers", description=__doc__)
    add = parser.add_argument
    add(
        "peer",
        choices=[*fits.PEERS.values(), *fits.UNTUNED_PEERS.values(), survival.GRF],
        help="grf, for the survival part, needs Rscript",
    )
    add("--data", type=Path, required=True, help="the folder that python -m ray_jobs.data writes")
    add(
        "--tables", nargs="+", metavar="NAME", help="only these tables or scenarios, such as flights or paper"
    )
    add("--draws", type=int, help="only the first so many draws of each design")
    add("--minutes", type=float, default=60, help="no fit starts after this time (default: 60)")
    add("--seed", type=int, default=cases.SEED, help="as for the benchmark")
    add("--out", type=Path, default=stored_peers.FOLDER, help="an empty folder makes it repeat every draw")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    chosen = survival.short_cases(options.seed) if options.peer == survival.GRF else plan(options.seed)
    tables = sorted({case.table for case in chosen})
    for name in set(options.tables or ()) - set(tables):
        parser.error(f"--tables has {name!r}, which is not one of {tables}")
    if options.tables:
        chosen = [case for case in chosen if case.table in options.tables]
    if options.draws is not None:
        chosen = [case for case in chosen if case.replication < options.draws]

    stored = set(stored_peers.read(options.peer, options.out)["case"])
    deadline = time.monotonic() + 60 * options.minutes
    status = 0
    for case in chosen:
        if repr(case) in stored or time.monotonic() > deadline:
            continue
        try:
            _fit_and_store(options.peer, case, options.data, options.out)
        except FileNotFoundError as error:
            print(f"{case!r} was not run, since {error.filename} is missing.", file=sys.stderr)
            status = 1
    return status


def _fit_and_store(peer: str, case: Case, folder: Path, out: Path) -> None:
    fit = survival.fit_grf(case, folder) if peer == survival.GRF else _fit(peer, case, folder)
    stored_peers.add(peer, {"case": repr(case), **fit}, out)
    print(f"{case!r}: {fit['seconds']:.1f} seconds", flush=True)


def _fit(peer: str, case: Case, folder: Path) -> dict[str, Any]:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        draw = cases.make(case, folder)
        started = time.process_time()  # with one thread, this is the time that an idle machine would take
        estimate, stderr = METHODS[peer](draw, case.seed)
        seconds = time.process_time() - started
    return {"estimate": estimate, "stderr": stderr, "seconds": seconds} | fits.describe(draw)


if __name__ == "__main__":
    sys.exit(main())
