"""Build the folder of public data sets that the benchmarks read, with their credits in CREDITS.md.

By default it builds those that come from packages, which are all that the README's headline needs.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ray_jobs.data.build import build
from ray_jobs.data.sources import SOURCES


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m ray_jobs.data", description=__doc__)
    parser.add_argument("folder", type=Path, help="to write to; give it to the benchmark as --data")
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument("--all", action="store_true", help="add those from repositories, which is untested")
    chosen.add_argument("--only", nargs="+", choices=list(SOURCES), metavar="NAME", help=", ".join(SOURCES))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """A source that fails does not stop the others, but makes the exit status 1."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        options.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{options.folder} cannot be made ({error.strerror}). Name another folder.")
    credits = "".join(f"- `{name}`: {source.credit}.\n" for name, source in SOURCES.items())
    (options.folder / "CREDITS.md").write_text(f"# Whose data these are\n\n{credits}", encoding="utf-8")

    status = 0
    for name in options.only or [name for name in SOURCES if options.all or SOURCES[name].is_tested]:
        try:
            is_same = build(SOURCES[name], options.folder)
        except (OSError, ValueError, KeyError) as error:
            print(f"{name}: not built. {error}", file=sys.stderr, flush=True)
            status = 1
            continue
        verdict = "it equals the manual's copy" if is_same else "it DIFFERS from the manual's copy"
        print(f"{name}: built, and {verdict}. {SOURCES[name].credit}.", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
