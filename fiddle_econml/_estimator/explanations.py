"""SHAP values of the effect, through EconML's private helper."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from econml._shap import _shap_explain_cme

from fiddle_econml._data.schema import Schema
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
    return _with_econml_keys(explained, result.schema, has_own_names=[name is not None for name in names[1:]])


class _WithFormerKeys(dict[str, Any]):
    """A dictionary that also answers to the keys that releases up to 0.4.0 gave its items."""

    def __init__(self, by_former_key: dict[str, Any], rename: Callable[[str], str]) -> None:
        super().__init__({rename(key): value for key, value in by_former_key.items()})
        self._by_former_key = by_former_key

    def __missing__(self, key: str) -> Any:
        return self._by_former_key[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self._by_former_key

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __reduce__(self) -> Any:
        return dict, (self._by_former_key | self,)


def _with_econml_keys(
    explained: dict[str, dict[str, Any]], schema: Schema, has_own_names: list[bool]
) -> dict[str, dict[str, Any]]:
    """EconML calls an outcome that has no name "Y0" and such a treatment "T0", where we say "Y" and "T"."""
    unnamed = schema.unnamed or []
    has_treatment_names, has_output_names = has_own_names

    def numbered(key: str) -> str:
        return f"{key[0]}0{key[1:]}"

    if "T" in unnamed and not has_treatment_names and not schema.doses:
        explained = {outcome: _WithFormerKeys(by_arm, numbered) for outcome, by_arm in explained.items()}
    return _WithFormerKeys(explained, numbered) if "Y" in unnamed and not has_output_names else explained
