"""Step 1 for a study: the designs of its covariates, each made once however many models read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._fastnn.design import Design
from fiddle_econml._fastnn.layout import Layout
from fiddle_econml._fastnn.limits import Limits, column_limits
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor, make_design
from fiddle_econml._fastnn.random_effects.features import Features
from fiddle_econml._utils.matrix import Covariates, compact
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array

SHARED_SETTINGS = ("solver", "n_factors", "n_pretrain", "truncation")
"""Two FAST-NNs share a design only if these agree."""

_Made = TypeVar("_Made")


class Designs:
    """A cache of functions of the covariates alone. It changes no result, only the time that a fit takes."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._made: dict[Any, Any] = {} if inputs.shared is None else inputs.shared

    @property
    def covariates(self) -> Covariates:
        """The covariates, stored sparse if they are mostly zeros."""
        return self._once("covariates", lambda: compact(self.inputs.covariates))

    def layout(self, settings: Settings) -> Layout | None:
        """Wide blocks stay out of the design only where they can have random effects in its place."""
        if settings.solver == "dense" or not settings.background:
            return None
        return self._once("layout", lambda: Layout.of(self.inputs.schema, self.inputs.covariates))

    def categories(self, settings: Settings) -> list[Array]:
        """The columns of each large category that the design reads."""
        categories = self.inputs.schema.large_categories
        layout = self.layout(settings)
        return categories if layout is None else layout.within_core(categories)

    def pooled(self, settings: Settings) -> tuple[Design, Array]:
        """Return the design with all rows in one arm, and a mask of the rows that pretraining left usable."""
        layout = self.layout(settings)

        @one_pool()
        def make() -> tuple[Design, Array]:
            stage("finding the factors")
            X = self.inputs.covariates if settings.solver == "dense" else self.covariates
            return make_design(layout.core_of(X) if layout else X, settings)

        return self._once((design_key(settings), layout is None), make)

    def with_arms(self, settings: Settings) -> tuple[Design, Array]:
        """The same, with each row in the arm that it received."""
        design, usable = self.pooled(settings)
        indicators = np.eye(len(self.inputs.schema.arms), dtype=np.float32)[self.inputs.rows.t]
        return replace(design, arms=indicators), usable

    def limited(self, predictor: Predictor, fitted: Array, settings: Settings) -> Predictor:
        """Give a predictor its limits for new rows. `fitted` holds its predictions for these ones."""

        def make() -> tuple[Array, Array]:
            return column_limits(predictor.core_of(self.covariates), predictor.projection)

        of_columns = self._once((design_key(settings), "limits", predictor.layout is None), make)
        return replace(predictor, limits=Limits.of(of_columns, fitted))

    def features(self, design: Design, weight: Array, settings: Settings) -> Features:
        """Return the features of the random effects."""
        categories = self.categories(settings)
        return self._once(
            (design_key(settings), "features", settings.seed),
            lambda: Features.of(
                self.covariates, design, categories, weight, settings.seed, self.layout(settings)
            ),
        )

    def _once(self, key: object, make: Callable[[], _Made]) -> _Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


def design_key(settings: Settings) -> tuple[object, ...]:
    """Settings that agree here can share a design. The seed matters only if it draws pretraining rows."""
    pretraining = (settings.n_pretrain, settings.seed) if settings.n_pretrain else None
    return settings.solver, settings.n_factors, pretraining, settings.truncation
