"""FAST-NN alone as a classifier of the long tables' real labels, beside LightGBM and a plain network."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse
from sklearn.metrics import log_loss

from fiddle_econml import FASTNNClassifier
from ray_jobs.benchmarks.long_tables import TABLES, long_table
from ray_jobs.benchmarks.tasks import run

_FITTED = 12_000
_HELD_OUT = 5000


def _model(method: str) -> Any:
    from lightgbm import LGBMClassifier
    from sklearn.neural_network import MLPClassifier

    return {
        "FAST-NN": FASTNNClassifier(random_state=0),
        "LightGBM": LGBMClassifier(max_bin=63, n_jobs=1, verbose=-1, random_state=0),
        "MLP": MLPClassifier(early_stopping=True, n_iter_no_change=3, random_state=0),
    }[method]


def _loss(method: str, name: str, folder: Path) -> dict[str, Any]:
    """The MLP reads the table as the teachers do: scaled, and as tf-idf if it is text."""
    table = long_table(name, folder)
    X = table.view if method == "MLP" or isinstance(table.X, pd.DataFrame) else table.X
    X = X.tocsr() if sparse.issparse(X) else X
    model = _model(method).fit(X[:_FITTED], table.labels[:_FITTED])
    held_out = slice(_FITTED, _FITTED + _HELD_OUT)
    return {
        "Log loss": name,
        "method": method,
        "loss": log_loss(table.labels[held_out], model.predict_proba(X[held_out])),
    }


def prediction(folder: Path) -> pd.DataFrame:
    methods = ["FAST-NN", "LightGBM", "MLP"]
    losses = pd.DataFrame(run([(_loss, method, name, folder) for name in TABLES for method in methods]))
    return losses.pivot(index="Log loss", columns="method", values="loss")[methods].reset_index()
