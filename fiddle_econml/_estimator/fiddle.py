"""The FIDDLE estimator: its whole public interface. The work is done in the modules that it calls."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from econml._cate_estimator import LinearCateEstimator
from econml.inference import NormalInferenceResults, PopulationSummaryResults
from econml.utilities import Summary
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.scores import Key, clip_propensity
from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator import storage
from fiddle_econml._estimator.benchmarks import benchmark
from fiddle_econml._estimator.coefficients import (
    INTERCEPT,
    SLOPES,
    coefficient_inference,
    coefficient_tables,
    coefficient_values,
    feature_names_of,
)
from fiddle_econml._estimator.contrasts import Contrasts
from fiddle_econml._estimator.econml_summary import Report, coefficient_report, sensitivity_tables
from fiddle_econml._estimator.explanations import explain
from fiddle_econml._estimator.fitting import check_inference, fit_study
from fiddle_econml._estimator.new_rows import predict_rows, score_rows
from fiddle_econml._estimator.refitting import with_new_final_model
from fiddle_econml._nuisances.recipe import ROLES
from fiddle_econml._result.contours import draw_contours
from fiddle_econml._result.curve import dose_response
from fiddle_econml._result.diagnostics import Diagnostics
from fiddle_econml._result.findings import findings_of
from fiddle_econml._result.heterogeneity import HeterogeneityTest, heterogeneity, warn_if_chosen_by_effect
from fiddle_econml._result.plot import draw
from fiddle_econml._result.result import Result
from fiddle_econml._result.tables import arm_table, effect_row
from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._stored import stored
from fiddle_econml._utils.types import Array, Column, Folds, Population, Scale, Seed, Table, Treatment
from fiddle_econml._utils.warning import FiddleWarning, warn


@stored
class FIDDLE(BaseEstimator, LinearCateEstimator):
    """Factor-informed double deep learning: AIPW with FAST-NN nuisance models.

    The average treatment effect is the mean over rows of the score

        mu1 - mu0 + T (Y - mu1) / pi - (1 - T) (Y - mu0) / (1 - pi).

    Its standard error starts from the scores' sandwich variance, by cluster if there are `groups`. Without
    cross-fitting, FAST-NN has fitted some of the noise in those very scores. So that variance is raised for
    the outcome model's leverage and shrinkage, and for any bias that the data show may be left. Step 8 of
    docs/method.md gives the formulas.

    Parameters
    ----------
    model_regression, model_propensity : "auto" or estimator, default="auto"
        "auto" is FAST-NN. Any scikit-learn estimator can take its place; wrap a fitted one in
        `FrozenEstimator` to use it as it is. With a dose, they regress Y and T on the covariates. The
        corrections run whenever the outcome model is a FAST-NN, or a search among them, with the default
        solver.
    model_final : "auto", "flexible" or regressor, default="auto"
        How `effect(X)` varies. "auto" is linear, with intervals, unless X is too wide. "flexible" starts
        from the outcome model's own contrasts. A scikit-learn regressor is fitted to the scores.
    featurizer : transformer or None, default=None
        Turns X into what `model_final` reads, as in EconML.
    treatment_featurizer : "spline", transformer or None, default=None
        Gives a dose a response curve, which is the mean of the rows' own; see `dose_response`. "spline" is a
        natural cubic spline, with the further terms that the data call for. A transformer makes the curve's
        columns, as in EconML.
    per_arm : bool, default=False
        False fits one outcome model on [X, W, T], as EconML does. True fits one for each arm. FAST-NN's
        default solver then gives each arm its own coefficients and correction, beside shared random effects.
    cv : int, splitter or list of splits, default=1
        1 means no cross-fitting. Use 5 with flexible models of your own.
    mc_iters : int or None, default=None
        Repeat the fit with other folds and seeds, and average the nuisance predictions.
    min_propensity : float, "auto" or "paper", default="auto"
        Propensities are clipped to [min_propensity, 1 - min_propensity]. "auto" is
        5 / (sqrt(n) log n), at most a fifth of the rarest arm's fraction of the rows. "paper" is 1 / log n.
    discrete_outcome : bool, default=False
        Model a two-valued outcome with a classifier. Its second value counts as the event.
    discrete_treatment : bool, default=True
        False takes T as a dose, or its columns as several, and estimates the effect of one unit.
    missing_outcome : {"error", "weight"}, default="error"
        "weight" keeps rows without an outcome, and weights the others by their probability of having one,
        given the covariates and the arm.
    categories : "auto" or list, default="auto"
        The arms, control first. "auto" follows a categorical's own order, and otherwise sorts.
    column_kinds : dict or None, default=None
        Overrules the guess of how a column of X, W or Z is read, as in `{"note": "text", "zip": "category"}`.
        The kinds are "number", "category", "text", "time", "labels", "parts" and "identifier".
    device : str, default="auto"
        The torch device for FAST-NN; "auto" is CUDA if present.
    use_ray : bool, default=False
        Fit folds and repeats as Ray tasks.
    random_state : int, RandomState or None, default=0
        Seeds the folds, and every nuisance model that has no seed of its own. None draws a seed
        from NumPy's global state, as in scikit-learn.

    Examples
    --------
    >>> from fiddle_econml import datasets
    >>> study = datasets.make_scenario("paper", n=2000, p=500)
    >>> round(FIDDLE().fit(study.Y, study.T, W=study.X).ate())
    5
    """

    train_run_: dict[str, Any]  # only after `distributed.train`
    _result: Result
    _pair: tuple[Any, Any] = (0, 1)  # the default arms' codes, or doses; a DoWhy estimate sets others
    _covariates: Any = None  # encoded, if `fit` was asked to cache them

    # For estimators that were pickled before these parameters existed:
    model_final: BaseEstimator | str = "auto"
    featurizer: BaseEstimator | None = None
    treatment_featurizer: BaseEstimator | str | None = None
    column_kinds: Mapping[str, str] | None = None
    discrete_treatment = True
    missing_outcome = "error"

    def __init__(
        self,
        *,
        model_regression: BaseEstimator | str = "auto",
        model_propensity: BaseEstimator | str = "auto",
        model_final: BaseEstimator | str = "auto",
        featurizer: BaseEstimator | None = None,
        treatment_featurizer: BaseEstimator | str | None = None,
        per_arm: bool = False,
        cv: Folds = 1,
        mc_iters: int | None = None,
        min_propensity: float | str = "auto",
        discrete_outcome: bool = False,
        discrete_treatment: bool = True,
        missing_outcome: str = "error",
        categories: Sequence[Hashable] | str = "auto",
        column_kinds: Mapping[str, str] | None = None,
        device: str = "auto",
        use_ray: bool = False,
        random_state: Seed = 0,
    ) -> None:
        self.model_regression = model_regression
        self.model_propensity = model_propensity
        self.model_final = model_final
        self.featurizer = featurizer
        self.treatment_featurizer = treatment_featurizer
        self.per_arm = per_arm
        self.cv = cv
        self.mc_iters = mc_iters
        self.min_propensity = min_propensity
        self.discrete_outcome = discrete_outcome
        self.discrete_treatment = discrete_treatment
        self.missing_outcome = missing_outcome
        self.categories = categories
        self.column_kinds = column_kinds
        self.device = device
        self.use_ray = use_ray
        self.random_state = random_state

    @classmethod
    def paper(cls, random_state: Seed = 0) -> Self:
        """Return an estimator with the paper's recipe, and the four changes that its authors' code makes.

        Theta reads x less its regression on the factors, and has 10 columns; tau falls from 20 times its
        final value; and the learning rate is 1e-4. See docs/method.md.

        Parameters
        ----------
        random_state : int, RandomState or None, default=0

        Returns
        -------
        estimator : FIDDLE
            It is not fitted yet.
        """
        recipe: dict[str, Any] = {"solver": "dense", "n_factors": 10, "n_pretrain": 50}
        return cls(
            model_regression=FASTNNRegressor(**recipe),
            model_propensity=FASTNNClassifier(**recipe),
            per_arm=True,
            min_propensity="paper",
            random_state=random_state,
        )

    def fit(
        self,
        Y: Column,
        T: Column,
        X: Table | None = None,
        W: Table | None = None,
        *,
        Z: Table | Column | None = None,
        sample_weight: Column | None = None,
        groups: Column | None = None,
        propensity: float | Column | None = None,
        inference: str | None = "auto",
        cache_values: bool = False,
    ) -> Self:
        """Estimate the effect of `T` on `Y`.

        Anything that may make the answer wrong raises a `FiddleWarning`, and is repeated by `summary`.

        Parameters
        ----------
        Y, T : array-like of shape (n,)
            The outcome, and the treatment as booleans, numbers, text or categories; or as a dose.
            Several doses are the columns of `T`.
        X, W : array-like or DataFrame, optional
            Effect modifiers, and other controls. Both are adjusted for. They may hold numbers, categories,
            free text, times, lists of labels and missing values. `W` may be a SciPy sparse matrix.
        Z : array-like of shape (n,) or (n, instruments), optional
            An instrument. If it and `T` each have two values, the effect is that among compliers. Several
            instruments, or a category such as a judge, are combined by a leave-out first stage.
        sample_weight : array-like of shape (n,), optional
            Sampling weights. Their scale does not matter.
        groups : array-like of shape (n,), optional
            Cluster labels, for cluster-robust inference and folds.
        propensity : float or array-like, optional
            The known probability of treatment, or of every arm with the control first; once, or by row.
            With an instrument, it is the instrument's.
        inference : optional
            Accepted so that EconML calls carry over. Inference is always analytic.
        cache_values : bool, default=False
            Keep a copy of the covariates, for `refit_final`.

        Returns
        -------
        self : FIDDLE

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 3))
        >>> T = rng.random(2000) < 1 / (1 + np.exp(-X[:, 0]))
        >>> Y = X[:, 0] + T * (2 + 3 * X[:, 1]) + rng.normal(size=2000)
        >>> round(FIDDLE().fit(Y, T, W=X).ate())
        2
        """
        for name in ("_result", "_pair", "_covariates", "train_run_"):
            self.__dict__.pop(name, None)
        self._result = fit_study(
            Parameters.of(self),
            Y,
            T,
            X,
            W,
            Z=Z,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
            inference=inference,
        )
        if cache_values:
            with warnings.catch_warnings(action="ignore", category=FiddleWarning):
                self._covariates = self._result.schema.encode(X, W).copy()
        for message in self._result.warnings:
            warn(message)
        return self

    def refit_final(self, *, inference: str | None = "auto") -> Self:
        """Fit the present `model_final` and `featurizer` to the scores, and keep the nuisance models.

        As in EconML, `fit` must have had `cache_values=True`, and changes to other parameters have no effect.

        Parameters
        ----------
        inference : optional
            As in `fit`.

        Returns
        -------
        self : FIDDLE
        """
        before = self._fitted
        check_inference(inference)
        if self._covariates is None:
            raise ValueError(
                "refit_final needs the covariates, which only fit(..., cache_values=True) keeps, and which "
                "neither save nor train does. Fit again with that."
            )
        self._result = with_new_final_model(Parameters.of(self), before, self._covariates)
        for message in self._result.warnings:
            if message not in before.warnings:
                warn(message)
        return self

    def save(self, path: str | os.PathLike[str], *, learners: bool = True) -> None:
        """Write the fitted estimator to one file, which `fiddle_econml.load` opens without running code.

        Parameters
        ----------
        path : str or path
        learners : bool, default=True
            Models that skops does not trust, such as trees, are refused. False leaves out all but FAST-NNs.
            Everything but predicting with them and refitting then still works.
        """
        storage.write(Parameters.of(self), self._fitted, path, learners)

    # Average effects

    def average_effect(
        self,
        target: Population | Column = "ate",
        scale: Scale = "difference",
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
    ) -> Effect:
        """Return an average effect with its interval.

        Parameters
        ----------
        target : {"ate", "att", "atc", "overlap", "trimmed"} or boolean array of shape (n,), default="ate"
            Everyone; the rows of `T1`; the rows of `T0`; all rows, weighted by pi (1 - pi); the rows with pi
            from 0.1 to 0.9; or a subgroup. Define a subgroup by what was known before treatment.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How the arms' mean outcomes are compared.
        T0, T1 : arm label or dose, optional
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        effect : Effect
            With `value`, `stderr`, `conf_int` and `pvalue`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 3))
        >>> T = rng.random(2000) < 1 / (1 + np.exp(-X[:, 0]))
        >>> Y = X[:, 0] + T * (2 + 3 * X[:, 1]) + rng.normal(size=2000)
        >>> estimator = FIDDLE().fit(Y, T, X=X)
        >>> round(estimator.average_effect("att").value)
        2
        >>> low, high = estimator.average_effect(X[:, 1] > 0).conf_int
        >>> 4 < low < high < 5
        True
        """
        return self._fitted.effect(target, self._compare(T0, T1), scale, alpha)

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
        """
        contrasts = self._contrasts
        features = contrasts.features(X)
        between = contrasts.between(T0, T1, features)
        effects = contrasts.effects(contrasts.unless_everyone(features, between))
        return float((effects * between).sum(axis=1).mean())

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

    def arm_means(self, *, target: Population | Column = "ate", alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean outcome had everyone, or another population, been in each arm.

        Parameters
        ----------
        target : str or boolean array of shape (n,), default="ate"
            The population, as in `average_effect`.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        means : DataFrame
            One row for each arm, with the mean, its standard error and its interval.
        """
        self._fitted.treatment.check_means()
        _, means, _ = self._fitted.find(target, self._pair)
        return arm_table(means, pd.Index(self.categories_, name="arm"), alpha)

    def dose_response(
        self, doses: float | Column | None = None, *, T0: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the effect of some doses against one. It needs a `treatment_featurizer`.

        Parameters
        ----------
        doses : array-like, optional
            By default they span the fitted doses, from the first percentile to the 99th.
        T0 : float, optional
            The dose that they are compared with. By default the first of `doses`, or else the fitted median.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        curve : DataFrame
            One row for each dose. `ci_lower` and `ci_upper` hold pointwise intervals, and `band_lower` and
            `band_upper` a band that covers the whole curve at once.
        """
        return dose_response(self._fitted, doses, T0, alpha)

    # Effects that vary

    def subgroup_effects(
        self,
        by: Column,
        scale: Scale = "difference",
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average effect within each subgroup.

        Parameters
        ----------
        by : array-like of shape (n,)
            Each fitted row's subgroup, by what was known before treatment.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How the arms' mean outcomes are compared.
        T0, T1 : arm label or dose, optional
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        effects : DataFrame
            One row for each subgroup, with its size, effect, standard error, interval and p-value.
        """
        column = self._fitted.predictions.aligned(by, "by")
        codes, labels = pd.factorize(column, sort=True)
        warn_if_chosen_by_effect(self._fitted, codes)
        rows = []
        for code, label in enumerate(labels):
            try:
                effect = self.average_effect(codes == code, scale, T0=T0, T1=T1, alpha=alpha)
            except ValueError as error:
                raise ValueError(f"In subgroup {label!r}: {error}") from None
            rows.append({"n": effect.n, **effect_row(effect)})
        return pd.DataFrame(rows, index=pd.Index(labels, name=column.name))

    def heterogeneity_test(
        self, *, n_quantiles: int = 4, T0: Treatment = None, T1: Treatment = None, alpha: float = 0.05
    ) -> HeterogeneityTest:
        """Test whether the effect varies with `X`, by predictions for rows that the predictor had not seen.

        Parameters
        ----------
        n_quantiles : int, default=4
            The number of groups, by predicted effect, whose average effects are reported.
        T0, T1 : arm label or dose, optional
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        test : HeterogeneityTest
            With a `pvalue`, and the groups' `effects`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 3))
        >>> T = rng.random(2000) < 1 / (1 + np.exp(-X[:, 0]))
        >>> Y = X[:, 0] + T * (2 + 3 * X[:, 1]) + rng.normal(size=2000)
        >>> estimator = FIDDLE().fit(Y, T, X=X)
        >>> estimator.heterogeneity_test().pvalue < 0.001
        True
        """
        return heterogeneity(self._fitted, self._compare(T0, T1), n_quantiles, alpha)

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
            Without `X`, the average effect as an array of one.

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

    @property
    def coef_(self) -> Any:
        """The slope of the effect on each of `cate_feature_names()`, as an array.

        Several arms get a first axis. Call it with an arm, as in `coef_(T)`, for that arm's slopes.
        """
        return coefficient_values(self._contrasts, SLOPES)

    @property
    def intercept_(self) -> Any:
        """The effect where all those features are zero, or without `X` the average effect.

        It can be called too.
        """
        return coefficient_values(self._contrasts, INTERCEPT)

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
        result = self._fitted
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
        names = feature_names, treatment_names, output_names
        return explain(self._contrasts, X, names, background_samples)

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
        """
        may_lack_outcomes = self.missing_outcome == "weight"
        return score_rows(self._fitted, Y, T, X, W, sample_weight, propensity, may_lack_outcomes)

    # EconML's marginal effects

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

    # Whether to trust the answer

    def summary(
        self,
        alpha: float = 0.05,
        *,
        target: Population = "ate",
        scale: Scale = "difference",
        decimals: int = 4,
        T: Treatment = None,
        value: float | None = None,
        feature_names: Sequence[str] | None = None,
        treatment_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> Summary:
        """Return the effects, what the fit did, the essential diagnostics and any warnings.

        With any of EconML's arguments, from `T` on, it returns EconML's tables of `coef_` and `intercept_`
        instead, and the warnings.

        Parameters
        ----------
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How the arms' mean outcomes are compared.
        decimals : int, default=4
        T : arm label, optional
            The arm whose coefficients are shown. Without it, all arms' are.
        value : float, optional
            The null hypothesis of their p-values. By default it is zero.
        feature_names, treatment_names, output_names : list of str, optional
            Names in place of the fitted ones.

        Returns
        -------
        summary : econml.utilities.Summary
            Print it, or show it in a notebook.
        """
        if all(each is None for each in (T, value, feature_names, treatment_names, output_names)):
            return Report(findings_of(self._fitted, target, scale, alpha, self._pair).page(decimals))
        if (str(target), scale) != ("ate", "difference"):
            raise ValueError(
                "The coefficients are differences among everyone. Leave out target and scale, or else T and "
                "EconML's other arguments."
            )
        options = {"alpha": alpha, "value": value or 0, "decimals": decimals}
        names = {"treatment_names": treatment_names, "output_names": output_names}
        tables = coefficient_tables(self._contrasts, T, feature_names, **options, **names)
        return coefficient_report(self._fitted, tables)

    def diagnostics(self, *, target: Population = "ate") -> Diagnostics:
        """Return overlap, balance, held-out fit and the selected columns.

        Parameters
        ----------
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population under whose weights overlap and balance are measured.

        Returns
        -------
        diagnostics : Diagnostics
        """
        result = self._fitted.diagnosed
        return Diagnostics.of(result, result.key(target, self._compare(None, None).pair))

    def plot(self, *, target: Population = "ate", scale: Scale = "difference", alpha: float = 0.05) -> Figure:
        """Draw overlap, balance, the effects, and the factors if there are any.

        Parameters
        ----------
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How the arms' mean outcomes are compared.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        return draw(findings_of(self._fitted, target, scale, alpha, self._pair))

    def sensitivity_interval(
        self,
        T: Treatment = None,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        interval_type: str = "ci",
        *,
        T0: Treatment = None,
        target: Population = "ate",
    ) -> tuple[float, float]:
        """Bound the effect under an unmeasured confounder of a given strength (Chernozhukov et al. 2022).

        Parameters
        ----------
        T : arm label or dose, optional
            The effect is that of `T` against `T0`. By default it is the arm after the control, or a dose of
            1.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        c_y, c_t : float, default=0.05
            The fractions that the confounder explains of the outcome's residual variance, and of the variance
            of the inverse-probability weights.
        rho : float, default=1.0
            The correlation between what it explains of the two. One is the worst case.
        interval_type : {"ci", "theta"}, default="ci"
            "ci" adds two-sided sampling error to the bounds. "theta" bounds the estimate alone.
        T0 : arm label or dose, optional
            By default the control, or a dose of 0.
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.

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
        >>> low, high = estimator.sensitivity_interval(c_y=0.1, c_t=0.1)
        >>> 1 < low < 2 < high < 3
        True
        """
        return self._sensitivity(T0, T, target).bounds(c_y, c_t, rho, alpha, interval_type)

    def robustness_value(
        self,
        T: Treatment = None,
        null_hypothesis: float = 0.0,
        alpha: float = 0.05,
        interval_type: str = "ci",
        *,
        rho: float = 1.0,
        T0: Treatment = None,
        target: Population = "ate",
    ) -> float:
        """Return how strong an unmeasured confounder must be to explain the effect away.

        Parameters
        ----------
        T : arm label or dose, optional
            The effect is that of `T` against `T0`. By default it is the arm after the control, or a dose of
            1.
        null_hypothesis : float, default=0.0
            The effect that the confounder would have to make plausible.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        interval_type : {"ci", "theta"}, default="ci"
            "ci" adds two-sided sampling error to the bounds. "theta" bounds the estimate alone.
        rho : float, default=1.0
            The correlation between what it explains of the two. One is the worst case.
        T0 : arm label or dose, optional
            By default the control, or a dose of 0.
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.

        Returns
        -------
        strength : float
            The smallest c_y = c_t at which `sensitivity_interval` reaches `null_hypothesis`.
        """
        return self._sensitivity(T0, T, target).robustness_value(null_hypothesis, rho, alpha, interval_type)

    def sensitivity_summary(
        self,
        T: Treatment = None,
        null_hypothesis: float = 0.0,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        decimals: int = 3,
        *,
        T0: Treatment = None,
        target: Population = "ate",
    ) -> Summary:
        """Return `sensitivity_interval` and `robustness_value` of both types, laid out as in EconML.

        Parameters
        ----------
        T : arm label or dose, optional
            The effect is that of `T` against `T0`. By default it is the arm after the control, or a dose of
            1.
        null_hypothesis : float, default=0.0
            The effect that the confounder would have to make plausible.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        c_y, c_t : float, default=0.05
            The fractions that the confounder explains of the outcome's residual variance, and of the variance
            of the inverse-probability weights.
        rho : float, default=1.0
            The correlation between what it explains of the two. One is the worst case.
        decimals : int, default=3
        T0 : arm label or dose, optional
            By default the control, or a dose of 0.
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.

        Returns
        -------
        summary : econml.utilities.Summary
        """
        analysis = self._sensitivity(T0, T, target)
        return sensitivity_tables(analysis, null_hypothesis, alpha, c_y, c_t, rho, decimals)

    def sensitivity_benchmark(
        self,
        columns: Sequence[str] | str,
        Y: Column,
        T: Column,
        X: Table | None = None,
        W: Table | None = None,
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        target: Population = "ate",
        stderr: bool = False,
    ) -> pd.DataFrame:
        """Return how strong an unmeasured confounder would be, if it were like the named `columns` together.

        The study is fitted again with and without them, and compared on held-out rows. That takes the fit's
        own weights, clusters and folds, or three folds if it had none.

        Parameters
        ----------
        columns : str or list of str
            Columns of `X` or `W`. Those of an array are called "W0", "W1" and so on.
        Y, T, X, W
            The data that `fit` was given.
        T0, T1 : arm label or dose, optional
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.
        stderr : bool, default=False
            Add the standard errors `c_y_stderr` and `c_t_stderr`, which `plot_sensitivity` draws.

        Returns
        -------
        strength : DataFrame
            One row. `c_y`, `c_t` and `rho` are as `sensitivity_interval` takes them. `change` is how far the
            estimate moves when the columns are left out.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> W = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["age", "income"])
        >>> T = rng.random(2000) < 1 / (1 + np.exp(-W["income"]))
        >>> Y = W["age"] + W["income"] / 2 + T + rng.normal(size=2000)
        >>> estimator = FIDDLE().fit(Y, T, W=W)
        >>> like = estimator.sensitivity_benchmark(["income"], Y, T, W=W)
        >>> like.round(1)[["c_y", "change"]].values.tolist()
        [[0.2, 0.4]]
        """
        comparison = self._compare(T0, T1)
        key = self._population_key(target, comparison)
        return benchmark(Parameters.of(self), self._fitted, columns, (Y, T, X, W), key, comparison, stderr)

    def plot_sensitivity(
        self,
        benchmarks: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        target: Population = "ate",
        null_hypothesis: float = 0.0,
        alpha: float = 0.05,
        rho: float = 1.0,
        interval_type: str = "ci",
    ) -> Figure:
        """Draw the contours of `sensitivity_interval`'s nearer bound, against `c_t` and `c_y`.

        Parameters
        ----------
        benchmarks : DataFrame or list of them, optional
            Results of `sensitivity_benchmark`, which are drawn as points.
        T0, T1 : arm label or dose, optional
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population, as in `average_effect`.
        null_hypothesis : float, default=0.0
            A thick line marks where the bound reaches it.
        alpha, rho, interval_type
            As in `sensitivity_interval`.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        analysis = self._sensitivity(T0, T1, target)
        return draw_contours(analysis, benchmarks, null_hypothesis, rho, alpha, interval_type)

    @property
    def dowhy(self) -> Any:
        """EconML's DoWhy wrapper, as in `estimator.dowhy.fit(Y, T, W=W).refute_estimate(...)`.

        It is an `econml.dowhy.DoWhyWrapper`. DoWhy is imported only here, since that takes seconds.
        """
        from fiddle_econml._estimator.dowhy_wrapper import FiddleDoWhy

        return FiddleDoWhy(self)

    # The nuisance models

    def predict_nuisances(self, X: Table | None = None, W: Table | None = None) -> tuple[Array, Array | None]:
        """Return what `outcomes_` and `propensity_` hold, for new rows.

        With folds or repeats they are averages. The second correction, and the walks under poor overlap,
        shift only the fitted rows' `outcomes_`, which then differ from these predictions for the same rows.

        Parameters
        ----------
        X, W : array-like or DataFrame, optional
            The new rows, with the columns that were fitted.

        Returns
        -------
        outcomes : ndarray of shape (rows, arms)
        propensity : ndarray of shape (rows, arms)
            None if it was known at fit.
        """
        predictions = predict_rows(self._fitted, X, W)
        if predictions.propensity is None:
            return predictions.outcomes, None
        propensity = clip_propensity(predictions.propensity, self._fitted.overlap.clip)
        return _by_arm(predictions.outcomes), _by_arm(propensity)

    @property
    def categories_(self) -> list[Any]:
        """The arms, control first, in the order of the columns of `outcomes_`. A dose has none."""
        return self._fitted.treatment.categories

    @property
    def column_kinds_(self) -> dict[str, str]:
        """The kind that each column was read as. Whole numbers whose levels matter are a category."""
        return self._fitted.schema.column_kinds

    @property
    def propensity_(self) -> Array:
        """The clipped (rows, arms) propensities, exactly as they enter the score; or the expected doses.

        With an instrument, these and `outcomes_` are by the instrument's values.
        """
        return _by_arm(self._fitted.predictions.propensity)

    @property
    def outcomes_(self) -> Array:
        """The (rows, arms) outcome predictions, exactly as they enter the score; with a dose, E[Y | X, W]."""
        return _by_arm(self._fitted.predictions.outcomes)

    @property
    def sample_weight_(self) -> Array:
        """Each row's weight in the score. It is zero for the paper's pretraining rows."""
        return self._fitted.predictions.rows.weight.copy()

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The columns that the "outcome" and "propensity" models read, besides the factors."""
        return {role: self._fitted.selected(role) for role in ROLES}

    # What the methods above share

    @property
    def _fitted(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _contrasts(self) -> Contrasts:
        return Contrasts(self._fitted, self._pair)

    def _compare(self, T0: Treatment, T1: Treatment) -> Comparison:
        return self._fitted.treatment.compare(T0, T1, self._pair)

    def _sensitivity(self, T0: Treatment, T1: Treatment, target: Population) -> Sensitivity:
        comparison = self._compare(T0, T1)
        key = self._population_key(target, comparison)
        return Sensitivity.estimate(self._fitted.predictions, key, comparison)

    def _population_key(self, target: Population, comparison: Comparison) -> Key:
        key = self._fitted.key(target, comparison.pair)
        self._fitted.find(target, comparison.pair)  # it raises an error if this population has no effect
        return key

    # What the base classes ask for

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def _expand_treatments(self, X: Any = None, *Ts: Any, transform: bool = True) -> tuple[Any, ...]:
        return (X, *map(np.atleast_1d, Ts))

    @property
    def _input_names(self) -> dict[str, list[str] | None]:
        return self._contrasts.names

    @property
    def _d_y(self) -> tuple[int, ...]:
        return ()

    @property
    def _d_t(self) -> tuple[int, ...]:
        return self._contrasts.of_all_arms.shape[:-1]


def load(path: str | os.PathLike[str], *, learners: bool = True) -> FIDDLE:
    """Open a file that `FIDDLE.save` wrote, in this release or an earlier one. No code in the file is run.

    Parameters
    ----------
    path : str or path
    learners : bool, default=True
        False leaves out models other than FAST-NNs, which another scikit-learn release may be unable to load.
        Everything but predicting with them and refitting then still works.

    Returns
    -------
    estimator : FIDDLE
        It is fitted.
    """
    parameters, result = storage.read(path, learners)
    estimator = FIDDLE(**parameters)
    estimator._result = result
    if result.train_run is not None:
        estimator.train_run_ = result.train_run
    return estimator


def _by_arm(values: Array) -> Array:
    """Copy (rows, arms) values. Those of a single dose become a vector."""
    return values[:, 0].copy() if values.shape[1] == 1 else values.copy()
