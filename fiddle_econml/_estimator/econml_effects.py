"""The methods of `FIDDLE` that every EconML estimator has, with EconML's shapes."""

from __future__ import annotations

import numpy as np
from econml.inference import NormalInferenceResults, PopulationSummaryResults

from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._estimator.outcome_axis import for_each_outcome
from fiddle_econml._utils.types import Array, Table, Treatment


class EconMLEffects(FittedEstimator):
    """Several outcomes give each result a further axis, which follows that of the rows."""

    @for_each_outcome(axis=0)
    def ate(self, X: Table | None = None, *, T0: Treatment = None, T1: Treatment = None) -> float:
        """Return the AIPW average treatment effect, or the mean of `effect` at other rows.

        As in EconML, `ate(X[T == 1])` averages a linear predictor over the treated, and so is not the ATT.
        For that, and for subgroups, use `average_effect`. With a dose, any `X` gives the mean of `effect`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        T0, T1 : arm label or dose, once or for each row, optional
            The effect is that of `T1` against `T0`. By default they are the control and the next arm, or 0
            and 1.

        Returns
        -------
        ate : float
            With several outcomes, an array of one for each.
        """
        contrasts = self._contrasts
        features = contrasts.features(X)
        between = contrasts.between(T0, T1, features)
        effects = contrasts.effects(contrasts.unless_everyone(features, between))
        return float((effects * between).sum(axis=1).mean())

    @for_each_outcome(axis=0)
    def ate_interval(
        self, X: Table | None = None, *, T0: Treatment = None, T1: Treatment = None, alpha: float = 0.05
    ) -> tuple[float, float]:
        """Return the confidence interval for `ate`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        T0, T1 : arm label or dose, once or for each row, optional
            The effect is that of `T1` against `T0`. By default they are the control and the next arm, or 0
            and 1.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 3))
        >>> T = rng.random(2000) < 1 / (1 + np.exp(-X[:, 0]))
        >>> Y = X[:, 0] + T * (2 + 3 * X[:, 1]) + rng.normal(size=2000)
        >>> estimator = FIDDLE().fit(Y, T, X=X)
        >>> low, high = estimator.ate_interval()
        >>> low < 2 < high
        True
        """
        low, high = self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)
        return float(low), float(high)

    @for_each_outcome(axis=0)
    def ate_inference(
        self, X: Table | None = None, *, T0: Treatment = None, T1: Treatment = None
    ) -> PopulationSummaryResults:
        """Return EconML's inference results for `ate`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        T0, T1 : arm label or dose, once or for each row, optional
            The effect is that of `T1` against `T0`. By default they are the control and the next arm, or 0
            and 1.

        Returns
        -------
        results : econml.inference.PopulationSummaryResults
            With `mean_point`, `stderr_mean`, `conf_int_mean()` and `pvalue()`.
        """
        contrasts = self._contrasts
        features = contrasts.features(X)
        return contrasts.summary(features, contrasts.between(T0, T1, features))

    @for_each_outcome(axis=1)
    def effect(self, X: Table | None = None, *, T0: Treatment = None, T1: Treatment = None) -> Array:
        """Return the conditional average effect at each row of `X`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        T0, T1 : arm label or dose, once or for each row, optional
            The effect is that of `T1` against `T0`. By default they are the control and the next arm, or 0
            and 1.

        Returns
        -------
        effects : ndarray of shape (rows,)
            Without `X`, the average effect as an array of one. Several outcomes have a column each.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 3))
        >>> T = rng.random(2000) < 1 / (1 + np.exp(-X[:, 0]))
        >>> Y = X[:, 0] + T * (2 + 3 * X[:, 1]) + rng.normal(size=2000)
        >>> estimator = FIDDLE().fit(Y, T, X=X)
        >>> estimator.effect([[0, 0, 0], [0, 1, 0]]).round()
        array([2., 5.])
        """
        contrasts = self._contrasts
        features = contrasts.features(X)
        return (contrasts.effects(features) * contrasts.between(T0, T1, features)).sum(axis=1)

    def effect_interval(
        self, X: Table | None = None, *, T0: Treatment = None, T1: Treatment = None, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return pointwise intervals for the best linear predictor of the effect.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        T0, T1 : arm label or dose, once or for each row, optional
            The effect is that of `T1` against `T0`. By default they are the control and the next arm, or 0
            and 1.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : ndarray
            Each has the shape of `effect`.
        """
        return self.effect_inference(X, T0=T0, T1=T1).conf_int(alpha)

    @for_each_outcome(axis=1)
    def effect_inference(
        self, X: Table | None = None, *, T0: Treatment = None, T1: Treatment = None
    ) -> NormalInferenceResults:
        """Return EconML's inference results for `effect`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        T0, T1 : arm label or dose, once or for each row, optional
            The effect is that of `T1` against `T0`. By default they are the control and the next arm, or 0
            and 1.

        Returns
        -------
        results : econml.inference.NormalInferenceResults
            With `point_estimate`, `stderr`, `conf_int()`, `pvalue()` and `summary_frame()`.
        """
        contrasts = self._contrasts
        features = contrasts.features(X)
        return contrasts.inference(features, contrasts.between(T0, T1, features), pointwise=True)

    @for_each_outcome(axis=1)
    def const_marginal_effect(self, X: Table | None = None) -> Array:
        """Return every arm's effect against the control, or the effect of one unit of each dose.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        effects : ndarray of shape (rows, arms - 1) or (rows, doses)
            A single dose that was given as a vector has the shape (rows,).
        """
        contrasts = self._contrasts
        return contrasts.effects(contrasts.features(X)) @ contrasts.of_all_arms.T

    def const_marginal_effect_interval(
        self, X: Table | None = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return pointwise intervals for `const_marginal_effect`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : ndarray
            Each has the shape of `const_marginal_effect`.
        """
        return self.const_marginal_effect_inference(X).conf_int(alpha)

    @for_each_outcome(axis=1)
    def const_marginal_effect_inference(self, X: Table | None = None) -> NormalInferenceResults:
        """Return EconML's inference results for `const_marginal_effect`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        results : econml.inference.NormalInferenceResults
            With `point_estimate`, `stderr`, `conf_int()`, `pvalue()` and `summary_frame()`.
        """
        contrasts = self._contrasts
        return contrasts.inference_for_all_arms(contrasts.features(X), pointwise=True)

    @for_each_outcome(axis=0)
    def const_marginal_ate(self, X: Table | None = None) -> float | Array:
        """Return `ate` for every arm against the control, or for one unit of each dose.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        effects : ndarray of shape (arms - 1,) or (doses,)
            A single dose that was given as a vector gives a number.
        """
        contrasts = self._contrasts
        features = contrasts.unless_everyone(contrasts.features(X), contrasts.of_all_arms[:1])
        return contrasts.effects(features).mean(axis=0) @ contrasts.of_all_arms.T

    def const_marginal_ate_interval(
        self, X: Table | None = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return intervals for `const_marginal_ate`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : ndarray
            Each has the shape of `const_marginal_ate`.
        """
        return self.const_marginal_ate_inference(X).conf_int_mean(alpha=alpha)

    @for_each_outcome(axis=0)
    def const_marginal_ate_inference(self, X: Table | None = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `const_marginal_ate`.

        Parameters
        ----------
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        results : econml.inference.PopulationSummaryResults
            With `mean_point`, `stderr_mean`, `conf_int_mean()` and `pvalue()`.
        """
        contrasts = self._contrasts
        return contrasts.summary(contrasts.features(X), None)

    @for_each_outcome(axis=1)
    def marginal_effect(self, T: Treatment, X: Table | None = None) -> Array:
        """Return the slope of the effect at each treatment in `T`.

        Parameters
        ----------
        T : array-like
            The treatments at which the slope is taken. They matter only to a curve.
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        slopes : ndarray
            A curve's derivative at each dose. Otherwise `const_marginal_effect`, with a row for each of `T`.
        """
        if self._fitted.treatment.has_constant_slopes:
            return super().marginal_effect(T, X)
        contrasts = self._contrasts
        return contrasts.slopes(T, contrasts.features(X))

    def marginal_effect_interval(
        self, T: Treatment, X: Table | None = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return pointwise intervals for `marginal_effect`.

        Parameters
        ----------
        T : array-like
            The treatments at which the slope is taken. They matter only to a curve.
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : ndarray
            Each has the shape of `marginal_effect`.
        """
        return self.marginal_effect_inference(T, X).conf_int(alpha)

    @for_each_outcome(axis=1)
    def marginal_effect_inference(self, T: Treatment, X: Table | None = None) -> NormalInferenceResults:
        """Return EconML's inference results for `marginal_effect`.

        Parameters
        ----------
        T : array-like
            The treatments at which the slope is taken. They matter only to a curve.
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        results : econml.inference.NormalInferenceResults
            With `point_estimate`, `stderr`, `conf_int()`, `pvalue()` and `summary_frame()`.
        """
        if not self._fitted.treatment.has_constant_slopes:
            contrasts = self._contrasts
            return contrasts.slope_inference(T, contrasts.features(X))
        inference = self.const_marginal_effect_inference(X)
        if X is None:
            return inference._expand_outputs(len(np.atleast_1d(np.asarray(T))))
        return inference

    @for_each_outcome(axis=0)
    def marginal_ate(self, T: Treatment, X: Table | None = None) -> float | Array:
        """Return the mean of `marginal_effect`.

        Parameters
        ----------
        T : array-like
            The treatments at which the slope is taken. They matter only to a curve.
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        slope : float or ndarray
            Without a curve, it is `const_marginal_ate`.
        """
        if not self._fitted.treatment.has_constant_slopes:
            return self.marginal_effect(T, X).mean(axis=0)
        return self.const_marginal_ate(X)

    def marginal_ate_interval(
        self, T: Treatment, X: Table | None = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return intervals for `marginal_ate`.

        Parameters
        ----------
        T : array-like
            The treatments at which the slope is taken. They matter only to a curve.
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        lower, upper : ndarray
            Each has the shape of `marginal_ate`.
        """
        return self.marginal_ate_inference(T, X).conf_int_mean(alpha=alpha)

    @for_each_outcome(axis=0)
    def marginal_ate_inference(self, T: Treatment, X: Table | None = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `marginal_ate`.

        Parameters
        ----------
        T : array-like
            The treatments at which the slope is taken. They matter only to a curve.
        X : array-like or DataFrame, optional
            Rows of effect modifiers, with the columns that were fitted. Without it, the effect is the
            average.

        Returns
        -------
        results : econml.inference.PopulationSummaryResults
            With `mean_point`, `stderr_mean`, `conf_int_mean()` and `pvalue()`.
        """
        if not self._fitted.treatment.has_constant_slopes:
            return self.marginal_effect_inference(T, X).population_summary()
        return self.const_marginal_ate_inference(X)
