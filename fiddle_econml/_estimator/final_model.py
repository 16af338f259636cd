"""The methods of `FIDDLE` that describe and judge its model of how the effect varies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from econml.inference import NormalInferenceResults

from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._estimator.coefficients import (
    INTERCEPT,
    SLOPES,
    coefficient_inference,
    coefficient_values,
    feature_names_of,
)
from fiddle_econml._estimator.explanations import explain
from fiddle_econml._estimator.new_rows import outcomes_again, score_rows
from fiddle_econml._estimator.outcome_axis import for_each_outcome
from fiddle_econml._utils.types import Array, Column, Table, Treatment


class FinalModel(FittedEstimator):
    """Several outcomes give each result a first axis."""

    missing_outcome: str

    @property
    def coef_(self) -> Any:
        """The slope of the effect on each of `cate_feature_names()`, as an array.

        Several arms get a first axis. Call it with an arm, as in `coef_(T)`, for that arm's slopes.
        """
        return coefficient_values([one._contrasts for one in self._by_outcome()], SLOPES)

    @property
    def intercept_(self) -> Any:
        """The effect where all those features are zero, or without `X` the average effect.

        It can be called too.
        """
        return coefficient_values([one._contrasts for one in self._by_outcome()], INTERCEPT)

    def coef__interval(self, T: Treatment = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `coef_`.

        Parameters
        ----------
        T : arm label, optional
            The arm that is compared with the control. Without it, several arms get a first axis.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : ndarray
            Each has the shape of `coef_`.
        """
        return self.coef__inference(T).conf_int(alpha)

    @for_each_outcome(axis=0)
    def coef__inference(self, T: Treatment = None) -> NormalInferenceResults:
        """Return EconML's inference results for `coef_`.

        Parameters
        ----------
        T : arm label, optional
            The arm that is compared with the control. Without it, several arms get a first axis.

        Returns
        -------
        results : econml.inference.NormalInferenceResults
            With `point_estimate`, `stderr`, `conf_int()`, `pvalue()` and `summary_frame()`.
        """
        return coefficient_inference(self._contrasts, T, SLOPES)

    def intercept__interval(
        self, T: Treatment = None, *, alpha: float = 0.05
    ) -> tuple[float | Array, float | Array]:
        """Return intervals for `intercept_`.

        Parameters
        ----------
        T : arm label, optional
            The arm that is compared with the control. Without it, several arms get a first axis.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : float or ndarray
            Each has the shape of `intercept_`.
        """
        return self.intercept__inference(T).conf_int(alpha)

    @for_each_outcome(axis=0)
    def intercept__inference(self, T: Treatment = None) -> NormalInferenceResults:
        """Return EconML's inference results for `intercept_`.

        Parameters
        ----------
        T : arm label, optional
            The arm that is compared with the control. Without it, several arms get a first axis.

        Returns
        -------
        results : econml.inference.NormalInferenceResults
            With `point_estimate`, `stderr`, `conf_int()`, `pvalue()` and `summary_frame()`.
        """
        return coefficient_inference(self._contrasts, T, INTERCEPT)

    def cate_feature_names(self, feature_names: Sequence[str] | None = None) -> list[str] | None:
        """Return the names of what the final model reads, which is X encoded and featurized.

        Parameters
        ----------
        feature_names : list of str, optional
            Names for the columns of X, in place of the fitted ones.

        Returns
        -------
        names : list of str
            None if there was no X.
        """
        result = self._whole
        if feature_names is None:
            return result.modifier_names or None
        return feature_names_of(result, feature_names)

    def shap_values(
        self,
        X: Table,
        *,
        feature_names: Sequence[str] | None = None,
        treatment_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Return SHAP's explanations of the effect at each row of `X`.

        Parameters
        ----------
        X : array-like or DataFrame
            Rows of effect modifiers.
        feature_names, treatment_names, output_names : list of str, optional
            Names in place of the fitted ones.
        background_samples : int or None, default=100
            The number of rows of `X` that stand for an absent column. None takes all.

        Returns
        -------
        explanations : dict
            By outcome and then by arm, a `shap.Explanation` with a value for each column of `X`. As in
            EconML, an outcome without a name is "Y0", and arm 1 of such a treatment "T0_1".
        """
        if not self._whole.further:
            return explain(
                self._contrasts, X, (feature_names, treatment_names, output_names), background_samples
            )
        estimators = self._by_outcome()
        outputs = output_names or [one._fitted.schema.outcome for one in estimators]
        explained: dict[str, dict[str, Any]] = {}
        for one, name in zip(estimators, outputs, strict=True):
            explained |= explain(
                one._contrasts, X, (feature_names, treatment_names, [name]), background_samples
            )
        return explained

    def score(
        self,
        Y: Column,
        T: Column,
        X: Table | None = None,
        W: Table | None = None,
        sample_weight: Column | None = None,
        *,
        propensity: float | Column | None = None,
    ) -> float:
        """Return the mean squared error of `effect(X)` against new rows' noisy effects. Lower is better.

        As in EconML, it is mostly noise that no model can remove. So compare it only between final models
        that have the same nuisances.

        Parameters
        ----------
        Y, T, X, W, sample_weight
            The new rows, as `fit` takes them.
        propensity : float or array-like, optional
            That of these rows, if it was known at fit.

        Returns
        -------
        loss : float
            With several outcomes, the mean of theirs.
        """
        may_lack = self.missing_outcome == "weight"
        results = self._whole.by_outcome
        columns = [Y] if len(results) == 1 else outcomes_again(results, Y)
        losses = [
            score_rows(result, column, T, X, W, sample_weight, propensity, may_lack)
            for result, column in zip(results, columns, strict=True)
        ]
        return float(np.mean(losses))
