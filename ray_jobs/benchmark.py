"""Measure the default estimator's accuracy, coverage, speed and memory."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ray_jobs import study
from ray_jobs.benchmarks import (
    confounders,
    contests,
    coverage,
    questions,
    reading,
    real,
    scaling,
    speed,
    tuning,
)

STUDIES = ("wide", "wide-more", "accuracy", "stress")
ON_DATA = {
    "real": real.estimates,
    "designs": confounders.designs,
    "questions": questions.questions,
    "overlap": contests.overlap,
    "row-effects": contests.row_effects,
    "tuning": tuning.tuning,
}
TABLES = {
    "coverage": coverage.coverage,
    "missed": confounders.missed,
    "seeds": coverage.seeds,
    "speed": speed.speed,
    "slow-peers": speed.slow_peers,
    "memory": speed.memory,
    "sparse": speed.sparse_table,
    "reading": reading.reading,
    "sweep-speed": scaling.sweep_speed,
    "parquet": scaling.parquet,
}


def main(arguments: Sequence[str] | None = None) -> int:
    known = [*STUDIES, *ON_DATA, *TABLES]
    parser = argparse.ArgumentParser(prog="python -m ray_jobs.benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(known)} (default: all)")
    parser.add_argument("--data", type=Path, help="the folder of public data sets; see docs/benchmarks.md")
    parser.add_argument("--seed", type=int, default=1, help="of the studies; 0 was used in development")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, status = parser.parse_args(arguments), 0
    for part in set(options.parts) - set(known):
        parser.error(f"{part!r} is not one of {', '.join(known)}")
    if options.data is None and (needy := {*STUDIES[:3], *ON_DATA} & set(options.parts or known)):
        parser.error(f"--data is needed by {', '.join(sorted(needy))}")
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts or known:
        print(f"\n## {part}\n", flush=True)
        if part in STUDIES:
            data = ["--data", str(options.data)] if options.data else []
            status = max(
                status, study.main([part, "--seed", str(options.seed), "--out", str(options.out), *data])
            )
        else:
            table = ON_DATA[part](options.data) if part in ON_DATA else TABLES[part]()
            text = table.to_markdown(index=False, floatfmt=".4g")
            (options.out / f"{part}.md").write_text(text + "\n")
            print(text, flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
