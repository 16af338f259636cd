"""A whole study, validated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import Named, Schema
from fiddle_econml._utils.matrix import Covariates, as_dense
from fiddle_econml._utils.shards import Array

MIN_ARM_ROWS = 5


@dataclass
class Inputs:
    schema: Schema
    rows: Rows
    covariates: Covariates  # X, then W, then the blocks of their raw columns
    propensity: Array | None
    weighted: bool
    index: pd.Index | None
    notes: list[str]
    named: Named | None = None
    shared: dict[Any, Any] | None = None  # keeps the projection and features, if several fits read these rows
    curve_dose: Array | None = None  # the dose of which `rows` holds a curve's basis
    has_sparse_table: bool = False  # whether the caller's W was sparse
    is_auxiliary: bool = False  # whether its outcome only refines another's, and so needs a lighter fit

    @property
    def modifiers(self) -> Array | None:
        encoder = self.schema.modifiers
        return None if encoder is None else as_dense(self.covariates[:, : len(encoder.sources)])

    @property
    def with_outcome(self) -> Inputs:
        """The rows that have an outcome."""
        return self if self.rows.observed is None else self.take(np.flatnonzero(self.rows.observed))

    def take(self, index: Array, covariates: Covariates | None = None) -> Inputs:
        """`covariates` are those of these rows, if they have been taken already."""
        known = None if self.propensity is None else self.propensity[index]
        return replace(
            self,
            rows=self.rows.take(index),
            covariates=self.covariates[index] if covariates is None else covariates,
            propensity=known,
            named=self.named and self.named.take(index),
            shared=None,
            curve_dose=None if self.curve_dose is None else self.curve_dose[index],
        )


def rows_of_all(studies: list[Inputs], index: Array) -> list[Inputs]:
    """Take the same rows of several outcomes' studies, with one copy of their covariates."""
    covariates = studies[0].covariates[index]
    return [inputs.take(index, covariates) for inputs in studies]


def sharing_designs(studies: list[Inputs]) -> list[Inputs]:
    """Let all the models that are fitted to these rows make each design only once."""
    shared = {} if studies[0].shared is None else studies[0].shared
    return [replace(inputs, shared=shared) for inputs in studies]
