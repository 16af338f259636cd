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

from fiddle_econml._assumptions.overlap import warn_outside
from fiddle_econml._cate.linear import LinearEffects
from fiddle_econml._data.columns import as_column, read_dose
from fiddle_econml._data.doses import Doses
from fiddle_econml._estimator.econml_results import _MeanResults, _PointResults
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._result.result import Result
from fiddle_econml._utils.types import Array, Table, Treatment
from fiddle_econml._utils.warning import warn

_DERIVATIVE_STEP = 1e-5  # of the doses' range, for a central difference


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
        if features is None or model is None or self.result.schema.is_dose:
            return features
        is_everyone = len(np.unique(contrasts, axis=0)) == 1 and model.fitted.matches(features)
        return None if is_everyone else features

    @property
    def of_all_arms(self) -> Array:
        """One contrast for each other arm, or column of doses.

        A single dose that was given as a vector has no such axis, as in EconML.
        """
        schema = self.result.schema
        if schema.doses:
            return np.eye(len(schema.labels))
        if schema.is_dose:
            return np.eye(1) if schema.dose_axis else np.ones(1)
        arms = np.eye(len(schema.arms))[:, 1:]
        return arms[self._other_arms] - arms[self.pair[0]]

    def between(self, T0: Treatment, T1: Treatment, features: Array | None) -> Array:
        """Return the (1 or rows, effects) contrasts of `T1` against `T0`."""
        schema = self.result.schema
        if schema.doses:
            return self._between_doses(schema.doses, T0, T1)
        codes = []
        n_rows = None if features is None else len(features)
        for name, given, default in zip(("T0", "T1"), (T0, T1), self.pair, strict=True):
            column = as_column([given] if np.ndim(given) == 0 else given, name)  # type: ignore[arg-type]
            if len(column) != 1:
                n_rows = n_rows or len(column) or 1
                if len(column) != n_rows:
                    raise ValueError(
                        f"{name} has {len(column)} values for {n_rows} rows. Give one, or one for each row."
                    )
            if given is None:
                codes.append([default])
            elif schema.is_dose:
                codes.append(read_dose(column, name).tolist())
            else:
                codes.append(schema.codes(column, name).tolist())
        low, high = codes
        if (T0 is None) != (T1 is None) and low == high:
            both = low[0] if schema.is_dose else schema.labels[low[0]]
            warn(f"T0 and T1 are both {both!r}, one by default, so the effect is zero. Give both.")
        if schema.is_dose:
            return np.subtract(high, low, dtype=float)[:, None]
        arms = np.eye(len(schema.arms))[:, 1:]
        return arms[high] - arms[low]

    def of_slopes(self, T: Any) -> Array:
        """Return the (doses, effects) contrasts that give a curve's derivative at the doses `T`."""
        curve = self.result.schema.curve
        assert curve is not None
        doses = read_dose(as_column(np.atleast_1d(T), "T"))
        warn_outside(curve, doses)
        step = _DERIVATIVE_STEP * np.ptp(curve.percentiles)
        return (curve.basis(doses + step) - curve.basis(doses - step)) / (2 * step)

    def slope_inference(self, T: Any, features: Array | None) -> _PointResults:
        """Return a curve's derivative at the doses `T`, with its standard error."""
        slopes = self.inference(features, self.of_slopes(T))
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
        if self.result.schema.doses:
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
        if self.result.schema.doses:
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
        if isinstance(self.result, Instrumented):
            results.instrumented = self.result.joint()
        return results

    @property
    def names(self) -> dict[str, list[str] | None]:
        """The inputs' names, as EconML's results take them."""
        schema = self.result.schema
        if schema.doses:
            treatments = schema.labels
        elif schema.is_dose:
            treatments = [schema.treatment]
        else:
            treatments = [f"{schema.treatment}_{schema.arms[arm]}" for arm in self._other_arms]
        return {
            "feature_names": schema.modifiers.inputs if schema.modifiers else None,
            "output_names": [schema.outcome],
            "treatment_names": treatments,
        }

    @property
    def _other_arms(self) -> list[int]:
        return [comparison.pair[1] for comparison in self.result.schema.comparisons(self.pair)]

    def _between_doses(self, doses: Doses, T0: Any, T1: Any) -> Array:
        start = self.pair[0] if T0 is None else T0
        end = self.pair[1] if T1 is None else T1
        low = doses.columns(start, "T0")
        high = doses.columns(end, "T1")
        if len(low) != len(high) and 1 not in (len(low), len(high)):
            raise ValueError(f"T0 has {len(low)} rows, and T1 {len(high)}. Give one, or as many of each.")
        if doses.curve:
            warn_outside(doses.curve, np.concatenate([np.ravel(start), np.ravel(end)]).astype(float))
        return high - low
