"""The command line's options, exit codes and error messages. Nothing heavy is imported here."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from fiddle_econml import __version__
from fiddle_econml._io.limits import MAX_BYTES, MAX_CELLS

_EXAMPLE = f"""\
example:
  fiddle-econml estimate study.csv --treatment drug --outcome recovered --exclude patient_id

Tables may have up to {MAX_CELLS:,} cells and {MAX_BYTES // 2**30} GiB. For larger ones, use
fiddle_econml.distributed.train with Parquet on a Ray cluster.
"""
_TAKE_LABELS = ("--missing", "--control", "--treated", "--event", "--cause")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _line_numbers(text: str) -> list[int]:
    if not re.fullmatch(r" *\d+( *, *\d+)* *", text):
        raise argparse.ArgumentTypeError(f"{text!r} must be line numbers, such as 2,3")
    return [int(part) for part in text.split(",")]


def _with_values_attached(arguments: Sequence[str]) -> list[str]:
    """argparse takes a value such as -99,refused for an option, unless an = joins it to its own."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1] in _TAKE_LABELS and re.match(r"-(?!-[a-z])", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="fiddle-econml", description="Average treatment effects with FIDDLE.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    check = commands.add_parser(
        "check-gpu", help="run the same fits on the CPU and on a GPU, and compare them"
    )
    check.add_argument("--device", default="cuda", help="a torch device (default: cuda)")
    check.add_argument(
        "--rows", type=int, default=30_000, metavar="N", help="of the long table (default: 30000)"
    )
    command = commands.add_parser(
        "estimate",
        help="estimate a treatment's effect from a table",
        description="Estimate a treatment's average effect, adjusting for the covariates.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_argument(
        "data",
        type=Path,
        metavar="DATA",
        help="text, Parquet, Feather, Excel, Stata, SPSS or SAS; - for standard input",
    )

    add = command.add_argument_group("columns").add_argument
    add("--treatment", required=True, metavar="COL", help="with --dose, it may be several: A,B")
    add("--outcome", required=True, metavar="COL")
    add("--status", metavar="COL", help="the outcome is a time, and this says whether its event was seen")
    add("--covariates", action="append", metavar="A,B", help="default: all other columns")
    add("--exclude", action="append", metavar="A,B", help="identifiers, and all measured after treatment")
    add("--modifiers", action="append", metavar="A,B", help="covariates that the effect may vary with")
    add("--categorical", action="append", metavar="A,B", help="read these as labels, exactly as written")
    add(
        "--kinds",
        action="append",
        metavar="A=text,B=category",
        help="overrule how covariates are read: number, category, text, time, labels, parts or identifier",
    )
    add("--instrument", metavar="COLS", help="they move the treatment, and the outcome only through that")
    add("--weights", metavar="COL", help="sampling weights")
    add("--groups", metavar="COL", help="clusters, for cluster-robust intervals")
    add("--propensity", metavar="COL", help="the known probability of treatment: a column, or a number")

    add = command.add_argument_group("estimate").add_argument
    add("--target", choices=("ate", "att", "atc", "overlap", "trimmed"), type=str.lower, default="ate")
    add("--scale", choices=("difference", "ratio", "odds_ratio"), type=str.lower, default="difference")
    add("--dose", action="store_true", help="the treatment is a quantity; estimate the effect of one unit")
    add("--curve", action="store_true", help="the treatment is a quantity; estimate its dose-response curve")
    add(
        "--missing-outcome",
        choices=("error", "weight"),
        type=str.lower,
        default="error",
        help="weight: keep rows without an outcome, and weight for their loss",
    )
    add(
        "--model-final",
        choices=("auto", "flexible"),
        type=str.lower,
        default="auto",
        help="how the effect varies; auto is linear. Without --modifiers, flexible uses all covariates",
    )
    add("--control", metavar="LABEL", help="default: 0, No, control, placebo, or else the first in order")
    add("--treated", metavar="LABEL", help="the arm that heads the JSON; of two, the other is the control")
    add("--event", metavar="LABEL", help="the value of the outcome that counts as 1")
    add("--horizon", metavar="TIME", help="with --status, the arms are compared up to this time")
    add("--cause", metavar="LABEL", help="of several events in --status, the one of interest")
    add("--at", metavar="TIME", help="with --status, estimate the effect on the risk by this time")
    add("--alpha", type=float, default=0.05, help="default: 0.05, for 95%% intervals")
    add("--cv", type=int, default=1, metavar="N", help="folds for cross-fitting (default: 1, none)")
    add("--seed", type=int, default=0, metavar="N")
    add("--device", default="auto", help="a torch device (default: CUDA if present)")
    add("--tune", type=int, nargs="?", const=16, metavar="N", help="tune on Ray first, with N trials (16)")
    add("--workers", type=int, metavar="N", help="spread the rows over N workers of Ray Train")
    add("--address", help="the Ray cluster to tune or train on (default: RAY_ADDRESS, or an embedded Ray)")
    add(
        "--storage-path",
        metavar="DIR",
        help="where those runs are kept, so that they resume; all nodes reach it",
    )

    add = command.add_argument_group("whom to treat").add_argument
    add("--policy", action="store_true", help="learn a rule in the --modifiers, and test their ranking")
    add("--cost", type=float, default=0.0, help="of any arm but the control, in the outcome's units")
    add("--budget", type=float, metavar="FRACTION", help="the most rows that the rule may treat")
    add("--minimize", action="store_true", help="a lower outcome is better")

    add = command.add_argument_group("reading").add_argument
    add(
        "--drop-missing",
        action="store_true",
        help="leave out rows that lack an outcome, treatment, weight or group",
    )
    add("--missing", action="append", metavar="A,B", help="further values that mean missing")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if the file leaves it open")
    add(
        "--dates",
        choices=("dmy", "mdy"),
        type=str.lower,
        help="the order in 01/02/2024, if the file leaves it open",
    )
    add("--skip-lines", action="append", type=_line_numbers, metavar="2,3", help="lines that hold no data")
    add("--encoding", help="such as cp1251 (default: Unicode, or else cp1252)")
    add("--sheet", help="the sheet of a workbook")

    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--subgroups", action="append", metavar="A,B", help="add the effect in each level of these columns")
    add("--plot", type=Path, metavar="FILE", help="write the plot: .png, .svg or .pdf")
    add(
        "--panels",
        action="append",
        metavar="A,B",
        help="of the plot, such as balance or subgroups (default: all)",
    )
    add("--labels", action="append", metavar="A=Age", help="what the plot shows for columns, arms and levels")
    add("--balance", type=Path, metavar="FILE", help="write the whole balance table, as CSV")
    add("--effects", type=Path, metavar="FILE", help="write each row's predicted effect, as CSV")
    add("--save", type=Path, metavar="FILE", help="write the model, for fiddle_econml.load")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0, or 1 after an error; wrong usage exits with 2."""
    options = parser().parse_args(_with_values_attached(sys.argv[1:] if arguments is None else arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        import_module(f"fiddle_econml._cli.{options.command.replace('-', '_')}").run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has what it wanted
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        lead = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        message = " ".join(f"{lead}{error}".split())
        print("error:", "".join(c if c.isprintable() else "?" for c in message), file=sys.stderr)
        return 1
    return 0
