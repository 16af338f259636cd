"""Tables for studies on real covariates, in units of the oracle's standard error."""

from __future__ import annotations

import numpy as np
import pandas as pd

_FAR = 3  # of a fit's own standard errors: a miss that it should have warned of


def tables(cells: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """`cells` holds finished cells whose scenarios are called MATRIX-KIND."""
    cells = cells.assign(**cells["scenario"].str.extract(r"(?P<matrix>\w+)-(?P<kind>\w+)"))
    error = cells["estimate"] - cells["truth"]
    unit = cells["oracle_stderr"]
    cells = cells.assign(
        error=error / unit,
        distance=(cells["estimate"] - cells["oracle"]) / unit,
        oracle_error=(cells["oracle"] - cells["truth"]) / unit,
        width=cells["stderr"] / unit,
        covers=error.abs() <= 1.959964 * cells["stderr"],
        far=error.abs() > _FAR * cells["stderr"],
        warned=[any("bias" in message for message in messages) for messages in cells["warnings"]],
    )
    own = cells[cells["method"] == "fiddle"]
    paired = {
        (method, who): _measures(group if who == method else group[["scenario", "replication"]].merge(own))
        for method, group in cells.groupby("method")
        for who in dict.fromkeys((method, "fiddle"))
    }
    return {
        "Each method, and the default on the same draws": pd.DataFrame(paired).T,
        "Each kind": pd.DataFrame(
            {key: _measures(group) for key, group in cells.groupby(["method", "kind"])}
        ).T,
        "Mean distance from the oracle": cells.pivot_table("distance", ["method", "matrix"], "kind"),
    }


def _measures(cells: pd.DataFrame) -> dict[str, float]:
    return {
        "fits": len(cells),
        "rmse": np.sqrt(np.square(cells["error"]).mean()),
        "oracle rmse": np.sqrt(np.square(cells["oracle_error"]).mean()),
        "covers": cells["covers"].mean(),
        "width": cells["width"].mean(),
        "worst cell": cells.groupby("scenario")["distance"].mean().abs().max(),
        "far misses": cells["far"].sum(),
        "of them warned": cells["warned"][cells["far"]].sum(),
        "hits warned": cells["warned"][cells["covers"]].mean(),
        "seconds": cells["seconds"].mean(),
    }
