"""Measure the default estimator, and write the tables and pictures of the manual.

The same command carries on after an interruption, and repeats no finished draw.
"""

from __future__ import annotations

import argparse
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ray_jobs.benchmarks import (
    cases,
    confounders,
    contests,
    coverage,
    decisions,
    doses,
    hosts,
    memory,
    on_real,
    overview,
    pages,
    prediction,
    questions,
    raw,
    reading,
    real,
    real_outcomes,
    routes,
    scaling,
    simulations,
    speed,
    survival,
    tasks,
    textbook,
    tuning,
)

Parts = dict[str, Callable[..., Any]]
"""Each returns a table or a figure. It gets the data `folder`, the `seed` and `out`, if it has such
parameters.
"""

IN_THE_MANUAL: Parts = {
    "headline": overview.headline,
    "beyond-the-default": overview.beyond_the_default,
    "error-and-cover": overview.error_and_cover,
    "further-seeds": overview.further_seeds,
    "long": on_real.long,
    "long-in-all": on_real.long_in_all,
    "wide": on_real.wide,
    "varied": on_real.varied,
    "folds": on_real.folds,
    "routes": routes.routes,
    "regression": routes.regression,
    "bias": on_real.bias,
    "real-outcomes": real_outcomes.real_outcomes,
    "wider-tables": real_outcomes.wider_tables,
    "raw": raw.raw,
    "raw-harmless": raw.harmless,
    "contest": contests.contest,
    "accuracy": simulations.accuracy,
    "accuracy-of-peers": simulations.accuracy_of_peers,
    "acic2019": simulations.acic_2019,
    "dimension": simulations.dimension,
    "sample-size": simulations.sample_size,
    "rmse-by-p": overview.rmse_by_p,
    "textbook": textbook.in_brief,
    "questions": questions.questions,
    "doses": doses.doses,
    "survival": survival.survival,
    "several-outcomes": survival.several_outcomes,
    "decisions": decisions.decisions,
    "overlap": contests.overlap,
    "row-effects": contests.row_effects,
    "prediction": prediction.prediction,
    "real": real.estimates,
    "curve": real.cigarettes,
    "speed": speed.speed,
    "survival-speed": survival.survival_speed,
    "threads": speed.threads,
    "raw-speed": raw.many_reviews,
    "memory": memory.memory,
    "sparse": memory.sparse_table,
    "parquet": scaling.parquet,
    "sweep-speed": scaling.sweep_speed,
    "tuning": tuning.tuning,
}
ON_A_CLUSTER: Parts = {"hosts": hosts.hosts}
"""These are in the manual too, but need two hosts, and so run only when they are named."""
ON_REQUEST: Parts = {
    "textbook-values": textbook.every_value,
    "textbook-pairs": textbook.every_pair,
    "awkward": textbook.awkward,
    "stress": simulations.stress,
    "wide-more": on_real.wide_more,
    "designs": confounders.designs,
    "missed": confounders.missed,
    "coverage": coverage.coverage,
    "seeds": coverage.seeds,
    "short-speed": speed.short_tables,
    "five-million": speed.five_million,
    "slow-peers": speed.slow_peers,
    "reading": reading.reading,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m ray_jobs.benchmark", description=__doc__)
    add = parser.add_argument
    parts = f"by default {', '.join(IN_THE_MANUAL)}; or {', '.join(ON_A_CLUSTER | ON_REQUEST)}"
    add("parts", nargs="*", metavar="PART", help=parts)
    add("--data", type=Path, help="the folder that python -m ray_jobs.data writes")
    add("--seed", type=int, default=cases.SEED, help="of the draws; lower ones were used in development")
    add("--out", type=Path, default=Path("results"), help="for the tables, the pictures and every draw")
    add("--docs", type=Path, help="a checkout's docs folder, to update with its README")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    known = IN_THE_MANUAL | ON_A_CLUSTER | ON_REQUEST
    options = parser.parse_args(arguments)
    for name in set(options.parts) - set(known):
        parser.error(f"{name!r} is not one of {', '.join(known)}")
    parameters = {name: inspect.signature(known[name]).parameters for name in options.parts or IN_THE_MANUAL}
    needy = [
        name for name, own in parameters.items() if "folder" in own and own["folder"].default is not None
    ]
    if needy and not (options.data and options.data.is_dir()):
        parser.error(f"--data must be the folder of data sets, which is needed by {', '.join(needy)}")
    if options.docs and not (options.docs / "benchmarks.md").is_file():
        parser.error(f"--docs must be the folder with benchmarks.md, and {options.docs} is not")
    given = {
        "folder": options.data and options.data.resolve(),
        "seed": options.seed,
        "out": options.out.resolve(),
    }
    status = 0
    with tasks.kept_in(options.out / "draws"):
        for name, own in parameters.items():
            print(f"\n## {name}\n", flush=True)
            try:
                result = known[name](**{key: given[key] for key in own})
            except FileNotFoundError as error:
                missing = getattr(error, "cause", error).filename  # Ray wraps the errors of its tasks
                print(f"{name} was not run, since {missing} is missing. See docs/data.md.", file=sys.stderr)
                status = 1
            else:
                _write(name, result, options.out, options.docs)
    return status


def _write(name: str, result: Any, out: Path, docs: Path | None) -> None:
    if isinstance(result, Figure):
        for folder in filter(None, (out, docs)):
            result.savefig(folder / f"{name}.png", dpi=100)
        print(out / f"{name}.png", flush=True)
        return
    text = pages.markdown(result)
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    if docs:
        pages.splice([*docs.glob("*.md"), *docs.resolve().parent.glob("README.md")], name, text)
    print(text, flush=True)


if __name__ == "__main__":
    sys.exit(main())
