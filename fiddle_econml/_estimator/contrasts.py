"""Contrasts of a fit's effects at given rows, with their errors, in the shapes that EconML gives them.

A fit has one effect for each treated arm against the control, or for each column of its doses. Every answer
of EconML's methods is a contrast c of those. At a row x it is c'B b(x), for the final model's coefficients B
and basis b, and its variance follows by the delta method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiddle_econml._cate.linear import LinearEffects
from fiddle_econml._estimator.econml_results import _MeanResults, _PointResults
from fiddle_econml._result.result import Result
from fiddle_econml._utils.types import Array, Table, Treatment


@dataclass
class Contrasts:
    """Rows called `features` are X as the final model reads it, or None for the population's average."""

    result: Result
    pair: tuple[Any, Any]  # the default arms' codes, or doses

    def encoded(self, X: Table | None) -> Array | None:
        """Return X as numbers, before any featurizer."""
        encoder = self.result.schema.modifiers
        if X is None:
            return None
        if encoder is None:
            raise ValueError(
                "X was None at fit, so the effect has no modifiers. Leave X out, or fit with it."
            )
        table = encoder.as_table(X)
        if not len(table):
            raise ValueError("X has no rows.")
        return encoder.transform(table)

    def features(self, X: Table | None) -> Array | None:
        encoded = self.encoded(X)
        return None if encoded is None else self.result.features(encoded)

    def effects(self, features: Array | None) -> Array:
        """Return the (rows, effects) effects, or the average ones as a single row."""
        if features is None or self.result.effects is None:
            averages, _ = self.result.everyone.against_control()
            return averages[None]
        return self.result.effects.predict(features)

    def unless_everyone(self, features: Array | None, contrasts: Array) -> Array | None:
        """The fitted rows, under one contrast, stand for the population whose effect AIPW estimates."""
        model = self.result.effects
        if features is None or model is None or not self.result.treatment.ate_is_mean_effect:
            return features
        is_everyone = len(np.unique(contrasts, axis=0)) == 1 and model.fitted.matches(features)
        return None if is_everyone else features

    @property
    def of_all_arms(self) -> Array:
        """One contrast for each other arm, or column of doses."""
        return self.result.treatment.all_contrasts(self.pair)

    def between(self, T0: Treatment, T1: Treatment, features: Array | None) -> Array:
        """Return the (1 or rows, effects) contrasts of `T1` against `T0`."""
        return self.result.treatment.between(T0, T1, self.pair, None if features is None else len(features))

    def slopes(self, T: Any, features: Array | None) -> Array:
        """Return a curve's derivative at the doses `T`."""
        slopes = (self.effects(features) * self._of_slopes(T, features)).sum(axis=1)
        return slopes[:, None] if self.result.schema.dose_axis else slopes

    def _of_slopes(self, T: Any, features: Array | None) -> Array:
        contrasts = self.result.treatment.slopes_at(T)
        if features is not None and len({len(contrasts), len(features)} - {1}) > 1:
            raise ValueError(
                f"T has {len(contrasts)} values for {len(features)} rows. Give one, or one for each row."
            )
        return contrasts

    def slope_inference(self, T: Any, features: Array | None) -> _PointResults:
        """The same, with its standard error."""
        slopes = self.inference(features, self._of_slopes(T, features))
        if not self.result.schema.dose_axis:
            return slopes
        stderr_of_mean = np.array([slopes.mean_pred_stderr])
        results = self.results(
            1,
            slopes.pred[:, None],
            slopes.stderr[:, None],
            stderr_of_mean,
            "effect",
            self.names | {"treatment_names": [self.result.schema.treatment]},
        )
        results.dof = slopes.dof[:, None]
        results.dof_of_mean = slopes.dof_of_mean
        return results

    def inference(self, features: Array | None, contrasts: Array, pointwise: bool = False) -> _PointResults:
        """Return the contrast at each row, with its standard error and that of the rows' mean.

        If the intervals are to be read `pointwise`, rows that are far from the fitted ones raise a warning.
        """
        model = self.result.effects
        values = (self.effects(features) * contrasts).sum(axis=1)
        contrasts = np.broadcast_to(contrasts, (len(values), contrasts.shape[1]))
        if features is None or model is None:
            basis = np.ones((1, 1))
            _, covariance = self.result.everyone.against_control()
        elif isinstance(model, LinearEffects):
            basis = model.basis(features)
            covariance = model.covariance
            if pointwise:
                model.check_support(basis)
        else:
            raise ValueError(model.refusal)
        gradients = (contrasts[:, :, None] * basis[:, None, :]).reshape(len(values), -1)
        gradients = np.vstack([gradients, gradients.mean(axis=0)])
        covariance = covariance.reshape(gradients.shape[1], -1)
        stderr = np.sqrt(np.maximum(np.einsum("ij,ij->i", gradients @ covariance, gradients), 0))
        results = self.results(None, values, stderr[:-1], stderr[-1], "effect", self.names)
        if features is not None and model is not None:
            results.instrumented = None  # these are no multiples of the average effect
        results.dof = self.result.everyone.dof_of(contrasts)
        results.dof_of_mean = self.result.everyone.dof_of(contrasts.mean(axis=0))
        return results

    def inference_for_all_arms(self, features: Array | None, pointwise: bool = False) -> _PointResults:
        if self.of_all_arms.ndim == 1:
            return self.inference(features, self.of_all_arms[None], pointwise)
        parts = [self.inference(features, contrast[None], pointwise) for contrast in self.of_all_arms]
        values = np.column_stack([part.pred for part in parts])
        stderr = np.column_stack([part.stderr for part in parts])
        stderr_of_means = np.array([part.mean_pred_stderr for part in parts])
        results = self.results(len(parts), values, stderr, stderr_of_means, "effect", self.names)
        results.instrumented = parts[0].instrumented
        results.dof = self.result.everyone.dof_of(self.of_all_arms)
        return results

    def summary(self, features: Array | None, contrasts: Array | None) -> _MeanResults:
        """Summarise the effects at some rows, under `contrasts` or else for all arms."""
        infer: Callable[[Array | None], _PointResults] = (
            self.inference_for_all_arms if contrasts is None else lambda rows: self.inference(rows, contrasts)
        )
        rows = self.unless_everyone(features, self.of_all_arms[:1] if contrasts is None else contrasts)
        if rows is features:
            return infer(features).population_summary()

        # These are the fitted rows. Their spread is the final model's, and their mean is the AIPW estimate.
        overall = infer(None)
        if isinstance(self.result.effects, LinearEffects):
            summary = infer(features).population_summary()
        else:  # its rows have no standard errors
            summary = overall.population_summary()
            summary.pred = self.effects(features) @ (
                self.of_all_arms.T if contrasts is None else contrasts[0]
            )
            summary.pred_stderr = np.broadcast_to(overall.stderr[0], summary.pred.shape)
        summary.center = overall.pred[0]
        summary.instrumented = overall.instrumented
        summary.mean_pred_stderr = overall.mean_pred_stderr
        return summary

    def results(
        self,
        n_arms: int | None,
        values: Array,
        stderr: Array,
        stderr_of_mean: Any,
        kind: str,
        names: dict[str, Any],
    ) -> _PointResults:
        """Make EconML's result, with this fit's reference distribution."""
        results = _PointResults(n_arms, 1, values, stderr, stderr_of_mean, kind, **names)
        results.dof = self.result.everyone.dof
        results.instrumented = self.result.stages_of_everyone
        return results

    @property
    def names(self) -> dict[str, list[str] | None]:
        """The inputs' names, as EconML's results take them."""
        schema = self.result.schema
        return {
            "feature_names": schema.modifiers.inputs if schema.modifiers else None,
            "output_names": [schema.outcome],
            "treatment_names": self.result.treatment.contrast_names(self.pair),
        }
