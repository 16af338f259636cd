"""The table that a supplied model is given: the encoded array, or columns by their names."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.kinds.expansion import bounded_width
from fiddle_econml._data.schema import Named, Schema
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import Covariates, as_dense, beside, column_sums, nonzero_counts
from fiddle_econml._utils.shards import Array


@stored
@dataclass
class Feed:
    """Without `names`, the encoded covariates and then an indicator of each arm but the control."""

    names: list[str] | None = None
    treatment: dict[str, list[Any]] = field(default_factory=dict)  # a column's value in each arm
    encoded: dict[str, int] = field(default_factory=dict)  # a column's place among the encoded ones
    width: int | None = None  # a model that was fitted elsewhere knows only so many, the plain ones
    columns: Array | None = None  # of the encoded ones, if it is not given all
    dense: bool = False  # whether those are made an array

    @classmethod
    def bounded(cls, inputs: Inputs, plain_only: bool = False) -> Feed | None:
        """Cut a table that was encoded for FAST-NN down to what other learners take, or return None if it is.

        They get an array, unless the caller's own table was sparse, with the most frequent levels and words.
        """
        schema = inputs.schema
        X = inputs.covariates
        if schema.bounded or not (schema.blocks or schema.large_categories):
            return None
        counts = column_sums(X, lambda x, j: x == 1)[0]
        columns = []
        start = 0
        for encoder in schema.encoders:
            columns.append(start + encoder.frequent_outputs(counts[start:]))
            start += len(encoder.sources)
        limit = bounded_width(X.shape[0])
        for _, block in [] if plain_only else schema.blocks:
            filled = nonzero_counts(X[:, start : start + block.width])
            columns.append(start + np.sort(np.argsort(-filled, kind="stable")[:limit]))
            start += block.width
        chosen = np.concatenate(columns)
        dense = issparse(X) and not inputs.has_sparse_table
        is_whole = np.array_equal(chosen, np.arange(X.shape[1]))
        return None if is_whole and not dense else cls(columns=chosen, dense=dense)

    @classmethod
    def by_name(cls, schema: Schema, with_arms: bool) -> Feed:
        """The caller's columns, then the treatment as 0 and 1, or as indicators called TREATMENT_ARM."""
        indicators = _indicators(schema)
        names = [schema.treatment] if len(indicators) == 2 else list(indicators)[1:]
        treatment = dict(zip(names, list(indicators.values())[1:], strict=True)) if with_arms else {}
        return cls([*schema.input_names, *treatment], treatment)

    @classmethod
    def of_fitted(cls, model: Any, role: str, inputs: Inputs, with_arms: bool) -> Feed | None:
        """Find each column that a fitted model was trained on, if both it and the data have names."""
        schema = inputs.schema
        wanted = getattr(model, "feature_names_in_", None)
        if wanted is None or inputs.named is None:
            if with_arms:
                _check_coding(schema, role)
            plain = cls(width=schema.n_plain) if schema.blocks else None
            return cls.bounded(inputs, plain_only=True) or plain
        names = [str(name) for name in wanted]
        own = set(schema.input_names)
        forms = {**_indicators(schema), schema.treatment: schema.arms} if with_arms else {}
        treatment = {name: forms[name] for name in names if name in forms}
        dummies = {
            form: j for j, name in enumerate(schema.features) for form in (name, name.replace("=", "_", 1))
        }
        encoded = {name: dummies[name] for name in names if name in dummies and name not in own}
        unknown = [name for name in names if name not in {*own, *treatment, *encoded}]
        if with_arms and not treatment and unknown == names[1 - len(schema.arms) :]:
            _check_coding(schema, role)
            treatment = dict(zip(unknown, list(_indicators(schema).values())[1:], strict=True))
            unknown = []
        if unknown or (with_arms and not treatment):
            problem = (
                f"the columns {listing(unknown)}, which X and W lack" if unknown else "no treatment column"
            )
            raise ValueError(
                f"The frozen {role} was fitted on {problem}. Fit it on the same columns"
                + (f", followed by {schema.treatment!r}." if with_arms else ".")
            )
        if schema.treatment in treatment and not _reads(model, cls(names, treatment, encoded), inputs):
            treatment[schema.treatment] = list(range(len(schema.arms)))  # it knows the labels by their codes
        return cls(names, treatment, encoded)

    def table(self, X: Covariates, named: Named | None, t: Array | None = None, n_arms: int = 0) -> Any:
        if self.names is None or named is None:
            X = X if self.width is None else X[:, : self.width]
            X = X if self.columns is None else X[:, self.columns]
            X = as_dense(X) if self.dense else X
            return X if t is None else beside([X, np.eye(n_arms)[t, 1:]])
        extra = {name: as_dense(X[:, [j]])[:, 0] for name, j in self.encoded.items()}
        extra |= {name: np.array(values)[t] for name, values in self.treatment.items()}
        return named.frame().assign(**extra)[self.names]


def _indicators(schema: Schema) -> dict[str, list[int]]:
    rows = np.eye(len(schema.arms), dtype=int).tolist()
    return {f"{schema.treatment}_{arm}": row for arm, row in zip(schema.arms, rows, strict=True)}


def _reads(model: Any, feed: Feed, inputs: Inputs) -> bool:
    """Whether the model accepts the treatment's own labels."""
    head = inputs.take(np.arange(2))
    try:
        model.predict(feed.table(head.covariates, head.named, np.arange(2)))
    except (ValueError, TypeError):
        return False
    return True


def _check_coding(schema: Schema, role: str) -> None:
    if (
        pd.api.types.infer_dtype(schema.arms) != "string"
        and not pd.Index(schema.arms).is_monotonic_increasing
    ):
        raise ValueError(
            f"The arms are reordered as {listing(schema.arms)}, so it is unclear which the frozen {role} "
            "knows as the control. Leave them in order and use T0 and T1, or fit it on a DataFrame with "
            f"{schema.treatment!r}."
        )
