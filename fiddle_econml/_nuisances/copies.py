"""Rows that a cluster holds several times over, as a careless join leaves them.

A model would take a row's copies for repeated evidence, and so fit its noise exactly. So the models are
fitted to one of each, with the weight of all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from fiddle_econml._data.inputs import Inputs, rows_of_all
from fiddle_econml._sklearn.fitted_rows import row_digests
from fiddle_econml._utils.shards import Array, workers

_MOST_DISTINCT = 0.9  # of the rows; fewer copies do little harm


def without_copies(studies: list[Inputs]) -> tuple[list[Inputs], Array] | None:
    """Return the distinct rows, and each row's place among them; or None if there are few copies.

    Rows can also agree by chance. Then some that agree in their covariates and treatment have other outcomes.
    """
    inputs = studies[0]
    rows = inputs.rows
    if rows.clusters is None or workers().size > 1:
        return None
    most = _MOST_DISTINCT * len(rows.y)
    outcomes = [each for study in studies for each in (study.rows.y, study.rows.with_outcome.weight > 0)]
    outcomes += [] if rows.status is None else [rows.status]
    if _places([rows.clusters, *outcomes]).max() >= most:
        return None
    causes = [rows.clusters, row_digests(inputs.covariates), rows.t, *rows.doses.T]
    places = _places([*causes, *outcomes])
    if places.max() >= most or _places(causes).max() < places.max():
        return None
    distinct = rows_of_all(studies, np.unique(places, return_index=True)[1])
    weight = np.bincount(places, rows.weight)
    for study in distinct:
        study.rows = replace(study.rows, weight=weight / weight[weight > 0].mean())
    return distinct, places


def _places(columns: list[Array]) -> Array:
    """Number the distinct rows as they first appear."""
    table = pd.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table), sort=False).ngroup().to_numpy()
