"""A study's tables and figures."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ray_jobs.studies.cells import WIDE
from ray_jobs.studies.methods import METHODS
from ray_jobs.studies.store import Store
from ray_jobs.studies.wide import tables

_KEYS = ["scenario", "n", "p", "method"]
_MEASURES = ["rmse", "bias", "mae", "distance", "coverage", "oracle_rmse"]


def summarise(cells: pd.DataFrame) -> pd.DataFrame:
    """One row for each scenario, size and method. Each `_mc` column is a Monte Carlo standard error."""
    rows = [dict(zip(_KEYS, key, strict=True)) | _measures(group) for key, group in cells.groupby(_KEYS)]
    order = {method: position for position, method in enumerate(METHODS)}
    columns = [*_KEYS, "draws", "failed", *(m + end for m in _MEASURES for end in ("", "_mc")), "warned"]
    table = pd.DataFrame(rows, columns=columns)
    return table.sort_values(
        _KEYS, key=lambda c: c.map(order) if c.name == "method" else c, ignore_index=True
    )


def write_report(store: Store) -> str:
    """Write `summary.csv`, `report.md` and the figures into the study's folder; return the text."""
    cells = store.table()
    planned = len(store.manifest["cells"])
    if cells.empty:
        return f"None of the {planned} cells has finished."
    summary = summarise(cells)
    failed = cells[cells["status"] == "failed"]
    summary.to_csv(store.folder / "summary.csv", index=False)
    shown = summary[[*_KEYS, "draws", "failed"]].copy()
    for name in _MEASURES:
        digits = 2 if name == "coverage" else 4
        shown[name] = [
            _with_error(v, e, digits) for v, e in zip(summary[name], summary[f"{name}_mc"], strict=True)
        ]
    shown["warned"] = [_with_error(share, np.nan, 2) for share in summary["warned"]]
    parts = [
        f"{len(cells) - len(failed)} of {planned} cells finished, {len(failed)} failed, and "
        f"{planned - len(cells)} have not run. Monte Carlo errors are in brackets.",
        shown.to_markdown(index=False, disable_numparse=True),
    ]
    on_real = cells[cells["scenario"].isin(WIDE) & (cells["status"] == "ok")]
    if (on_real["method"] == "fiddle").any():
        for title, table in tables(on_real).items():
            parts += [f"{title}:", table.reset_index().to_markdown(index=False, floatfmt=".2f")]
    if len(failed):
        causes = failed.groupby([*_KEYS, "error"]).size().rename("cells").reset_index()
        parts += ["Failed cells, which the figures above leave out:", causes.to_markdown(index=False)]
    text = "\n\n".join(parts)
    (store.folder / "report.md").write_text(text + "\n", encoding="utf-8")
    _draw_figures(summary.dropna(subset="rmse"), store.folder)
    return text


def _measures(group: pd.DataFrame) -> dict[str, float]:
    done = group[group["status"] == "ok"]
    row: dict[str, float] = {"draws": len(done), "failed": len(group) - len(done)}
    if done.empty:
        return row
    error = done["estimate"] - done["truth"]
    stderr = done["stderr"].astype(float)
    oracle = done["oracle"].astype(float)
    covered = (error.abs() <= 1.959964 * stderr)[stderr.notna()].astype(float)
    for name, values in (("bias", error), ("mae", error.abs()), ("coverage", covered)):
        row[name] = values.mean()
        row[f"{name}_mc"] = values.sem()
    for name, values in (
        ("rmse", error),
        ("distance", done["estimate"] - oracle),
        ("oracle_rmse", oracle - done["truth"]),
    ):
        row[name] = np.sqrt((values**2).mean())
        row[f"{name}_mc"] = (values**2).sem() / (2 * row[name]) if row[name] else 0.0
    return row | {"warned": done["warnings"].map(bool).mean()}


def _with_error(value: float, error: float, digits: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" + ("" if np.isnan(error) else f" ({error:.{digits}f})")


def _draw_figures(summary: pd.DataFrame, folder: Path) -> None:
    for (scenario, n), rows in summary.groupby(["scenario", "n"]):
        if rows["p"].nunique() > 1 and (rows["method"].nunique() > 1 or summary["n"].nunique() == 1):
            _against_p(rows, f"{scenario}, n = {n}").savefig(
                folder / f"rmse-by-p-{scenario}-n{n}.png", dpi=110
            )
    for (scenario, method), rows in summary.groupby(["scenario", "method"]):
        table = rows.pivot(index="n", columns="p", values="rmse").dropna(axis=1)
        if min(table.shape) > 1:
            _heat_map(table, f"RMSE of {method} on {scenario}").savefig(
                folder / f"heat-map-{scenario}-{method}.png", dpi=110
            )


def _against_p(rows: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    for method in (name for name in METHODS if name in set(rows["method"])):
        line = rows[rows["method"] == method]
        style = "--" if method.startswith("oracle") else "-"
        axes.errorbar(
            line["p"], line["rmse"], line["rmse_mc"].fillna(0), marker="o", linestyle=style, label=method
        )
    axes.set(xscale="log", yscale="log", xlabel="Covariates p", ylabel="RMSE", title=title)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _heat_map(table: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(6.5, 4.8), layout="constrained")
    axes = figure.subplots()
    scale = LogNorm()
    figure.colorbar(axes.imshow(table, cmap="Blues", norm=scale, aspect="auto"), label="RMSE")
    for (i, j), value in np.ndenumerate(table):
        axes.text(
            j, i, f"{value:.3f}", ha="center", va="center", color="white" if scale(value) > 0.6 else "black"
        )
    axes.set_xticks(range(table.shape[1]), table.columns)
    axes.set_yticks(range(table.shape[0]), table.index)
    axes.set(xlabel="Covariates p", ylabel="Rows n", title=title)
    return figure
