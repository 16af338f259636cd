"""Placebo treatments on tables with real outcomes, where the effect is exactly zero."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ray_jobs.benchmarks import cases
from ray_jobs.benchmarks.fits import LASSO, LIGHTGBM, oracle_fits, own_fits, peer_fits
from ray_jobs.benchmarks.outcome_tables import DEVELOPED_ON, HELD_BACK
from ray_jobs.benchmarks.pages import percent, rms_with_error, with_error


def real_outcomes(folder: Path, seed: int) -> pd.DataFrame:
    """Errors and widths are in the oracle's standard errors."""
    own = own_fits(cases.placebos(seed), folder)
    cells = own.groupby(["table", "rows"], sort=False)
    rows = [_row(f"{name}, {n_rows:,}", part) for (name, n_rows), part in cells]
    rows.append(_row("Developed on", own[own["table"].isin(DEVELOPED_ON)]))
    rows.append(_row("Held back", own[own["table"].isin(HELD_BACK)]))
    return pd.DataFrame(rows)


def wider_tables(folder: Path, seed: int) -> pd.DataFrame:
    """The same on `delays` with further columns, which must not switch the second correction off."""
    own = own_fits(cases.wider(seed), folder)
    return pd.DataFrame(_own_row(name, part) for name, part in own.groupby("table", sort=False))


def _own_row(label: str, own: pd.DataFrame) -> dict[str, Any]:
    return {
        "Outcome, rows": label,
        "Draws": len(own),
        "Mean error": with_error(own["error"]),
        "RMSE": rms_with_error(own["error"], 2),
        "Covers": percent(own["covers"]),
        "Width": with_error(own["width"]),
        "The oracle covers": percent(oracle_fits(own)["covers"]),
    }


def _row(label: str, own: pd.DataFrame) -> dict[str, Any]:
    row = _own_row(label, own)
    for peer in (LIGHTGBM, LASSO):
        found = peer_fits(peer, own)
        heading = f"{peer}: RMSE; covers"
        row[heading] = "not run"
        if len(found) == len(own):
            row[heading] = f"{rms_with_error(found['error'], 2)}; {percent(found['covers'])}"
    return row
