"""How long the command takes to read a file, and to start. Run these on an idle machine."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ray_jobs.benchmarks.memory import in_new_process
from ray_jobs.studies.cells import nhefs

_COLUMNS = ["--treatment", "t", "--outcome", "y"]


def _seconds(action: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _reading(path: Path, commas: bool, repeats: int) -> tuple[float, float]:
    """The command is asked for an arm that does not exist, which stops it once it has read the table."""
    from importlib.metadata import entry_points

    [command] = entry_points(group="console_scripts", name="fiddle-econml")
    main = command.load()
    arguments = ["estimate", str(path), *_COLUMNS, "--control", "none such"]
    options = {
        "parse_options": pyarrow.csv.ParseOptions(delimiter=";" if commas else ","),
        "convert_options": pyarrow.csv.ConvertOptions(decimal_point="," if commas else "."),
    }
    main([*arguments[:1], "no such file", *arguments[2:]])  # loads the libraries
    return _seconds(lambda: main(arguments), repeats), _seconds(
        lambda: pyarrow.csv.read_csv(path, **options), repeats
    )


def reading() -> pd.DataFrame:
    rows = []
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for p, repeats in ((2000, 5), (20_000, 1)):
            columns = {
                "t": np.arange(2000) % 2,
                **{f"x{j}" if j else "y": rng.normal(size=2000).round(4) for j in range(p)},
            }
            pyarrow.csv.write_csv(pa.table(columns), path)
            rows.append((f"2000 x {p}", *in_new_process(_reading, path, False, repeats)))
            path.write_bytes(path.read_bytes().translate(bytes.maketrans(b",.", b";,")))
            rows.append((f"2000 x {p}, decimal commas", *in_new_process(_reading, path, True, repeats)))

        def run(*arguments: str) -> float:
            return _seconds(
                lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 3
            )

        smokers = nhefs()
        smokers.X.assign(t=smokers.T, y=smokers.Y).to_csv(path, index=False)
        whole = run("-m", "fiddle_econml", "estimate", str(path), *_COLUMNS)
        rows.append(("NHEFS, whole command", whole, run("-c", "import torch, sklearn, pandas")))
    table = pd.DataFrame(rows, columns=["work", "seconds", "pyarrow, or the imports"])
    return table.assign(times=table["seconds"] / table["pyarrow, or the imports"])
