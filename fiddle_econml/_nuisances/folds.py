"""The folds of cross-fitting."""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._utils.shards import Array, membership

Split = tuple[Array, Array]
"""The positions of the training rows, and of the held-out ones."""

_NESTED = 0.8  # of the rows, whose level is found in their own cluster alone


def make_splits(cv: Any, studies: list[Inputs], seed: int) -> list[Split] | list[None]:
    """Return the splits that `cv` asks for. A single None stands for no cross-fitting."""
    if isinstance(cv, Integral) and cv == 1:
        return [None]
    inputs = studies[0]
    rows = inputs.rows
    if has_levels_within_clusters(inputs):
        rows = replace(rows, clusters=None)
    if isinstance(cv, Integral):
        splits = stratified_splits(rows, int(cv), seed)
    else:
        given = cv.split(inputs.covariates, rows.t, inputs.rows.clusters) if hasattr(cv, "split") else cv
        splits = [(np.asarray(training), np.asarray(held_out)) for training, held_out in given]
    all_held_out = np.sort(np.concatenate([held_out for _, held_out in splits])) if splits else None
    if all_held_out is None or not np.array_equal(all_held_out, np.arange(len(rows.t))):
        raise ValueError("cv must hold out every row exactly once, as KFold does.")
    for number, (training, held_out) in enumerate(splits, 1):
        if (
            rows.clusters is not None
            and np.intersect1d(rows.clusters[training], rows.clusters[held_out]).size
        ):
            raise ValueError(
                "cv splits groups across folds. Use an integer, or a splitter such as GroupKFold."
            )
        subject = f"the training rows of fold {number}"
        remedy = "Use cv=1, other folds, or more data in that arm."
        for study in studies:
            treatment_of(study.schema).check_sizes(study.rows.take(training), subject, remedy)
    return splits


def stratified_splits(rows: Rows, n_folds: int, seed: int) -> list[Split]:
    """Folds that balance the arms and keep clusters whole."""
    units = len(rows.t) if rows.clusters is None else len(np.unique(rows.clusters))
    if n_folds > min(units, np.bincount(rows.t).max()):
        raise ValueError(f"cv={n_folds} is more folds than there are groups, or rows in an arm. Lower cv.")
    splitter = StratifiedKFold if rows.clusters is None else StratifiedGroupKFold
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")  # arm sizes are checked later
        splits = splitter(n_folds, shuffle=True, random_state=seed).split(rows.t, rows.t, rows.clusters)
        return [split for split in splits if len(split[1])]


def has_levels_within_clusters(inputs: Inputs) -> bool:
    """Whether some category's levels each lie within one cluster, as a panel's units do.

    No other cluster could teach a model the effect of such a level, and a held-out cluster would go
    unadjusted for it. So the folds must then cut across the clusters.
    """
    clusters = inputs.rows.clusters
    if clusters is None:
        return False
    members = membership(clusters)
    by_source = defaultdict(list)
    for position, source in enumerate(inputs.schema.feature_sources):
        by_source[source].append(position)
    for positions in (each for each in by_source.values() if len(each) > 2):
        present = sparse.csr_array(inputs.covariates[:, positions] != 0).astype(float)
        sizes = present.sum(axis=0)
        is_confined = ((members @ present).max(axis=0).toarray().ravel() == sizes) & (sizes > 1)
        by_row = present @ is_confined
        if np.mean(by_row == 1) >= _NESTED:
            return True
    return False
