"""SHAP values of the effect, through EconML's private helper."""

from __future__ import annotations

from typing import Any

import numpy as np
from econml._shap import _shap_explain_cme

from fiddle_econml._estimator.contrasts import Contrasts
from fiddle_econml._utils.types import Array, Table


def explain(
    contrasts: Contrasts, X: Table, names: tuple[Any, Any, Any], background_samples: int | None
) -> dict[str, dict[str, Any]]:
    """`names` are the caller's for the features, the treatments and the outputs, and each may be None.

    SHAP can mix only numbers, and a column of X may be text or be encoded as several. So SHAP is given a
    table in which each cell holds the number of the row that its value is to come from.
    """
    result = contrasts.result
    encoder = result.schema.modifiers
    encoded = contrasts.encoded(X)
    if encoded is None or encoder is None:
        raise ValueError("shap_values needs rows of effect modifiers as X.")

    def effects(row_numbers: Array) -> Array:
        source_rows = np.rint(row_numbers).astype(int)[:, encoder.sources]
        mixed = encoded[source_rows, np.arange(encoded.shape[1])]
        return contrasts.effects(result.features(mixed)) @ contrasts.of_all_arms.T

    row_numbers = np.repeat(np.arange(len(encoded), dtype=float)[:, None], len(encoder.inputs), axis=1)
    treatment_shape = contrasts.of_all_arms.shape[:-1]
    state = np.random.get_state()  # noqa: NPY002  (SHAP reseeds it)
    try:
        explained = _shap_explain_cme(
            effects, row_numbers, treatment_shape, (), *names, contrasts.names, background_samples
        )
    finally:
        np.random.set_state(state)  # noqa: NPY002
    for by_arm in explained.values():
        for explanation in by_arm.values():
            explanation.data = np.asarray(encoder.in_order(encoder.as_table(X)))
    return explained
