"""The FIDDLE estimator: its parameters, its fit and its nuisances. Its other methods are in its bases."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from fiddle_econml._aipw.scores import clip_propensity
from fiddle_econml._data.columns import check_aligned
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.survival import Outcomes, Time
from fiddle_econml._estimator import storage
from fiddle_econml._estimator.averages import Averages
from fiddle_econml._estimator.confounding import Confounding
from fiddle_econml._estimator.decisions import Decisions
from fiddle_econml._estimator.econml_effects import EconMLEffects
from fiddle_econml._estimator.final_model import FinalModel
from fiddle_econml._estimator.fitting import check_inference, fit_study
from fiddle_econml._estimator.new_rows import predict_rows
from fiddle_econml._estimator.outcome_axis import for_each_outcome
from fiddle_econml._estimator.refitting import with_new_final_model
from fiddle_econml._estimator.reports import Reports
from fiddle_econml._nuisances.recipe import ROLES
from fiddle_econml._result.result import Result
from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._stored import stored
from fiddle_econml._utils.types import Array, Column, Folds, Seed, Table
from fiddle_econml._utils.warning import FiddleWarning, warn


@stored
class FIDDLE(Averages, EconMLEffects, FinalModel, Decisions, Reports, Confounding):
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
        Model a two-valued outcome with a classifier. Its second value counts as the event. In a table of
        outcomes, this is about those that have two values.
    discrete_treatment : bool, default=True
        False takes T as a dose, or its columns as several, and estimates the effect of one unit.
    missing_outcome : {"error", "weight"}, default="error"
        "weight" keeps rows without an outcome, and weights the others by their probability of having one,
        given the covariates and the arm.
    horizon : number or duration, optional
        A `Survival` outcome needs it. The arms are compared up to this time.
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
    _covariates: Any = None  # encoded, if `fit` was asked to cache them

    # For estimators that were pickled before these parameters existed:
    model_final: BaseEstimator | str = "auto"
    featurizer: BaseEstimator | None = None
    treatment_featurizer: BaseEstimator | str | None = None
    column_kinds: Mapping[str, str] | None = None
    discrete_treatment = True
    missing_outcome = "error"
    horizon: Time | None = None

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
        horizon: Time | None = None,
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
        self.horizon = horizon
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
        Y: Outcomes,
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
        Y : array-like of shape (n,) or (n, outcomes), or Survival
            The outcome: a number, an event, a table of several, or a censored time.
        T : array-like of shape (n,)
            The treatment as booleans, numbers, text or categories; or as a dose. Several doses are its
            columns.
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
        for name in ("_result", "_pair", "_at", "_index", "_covariates", "train_run_"):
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
        self._index = check_aligned(Y=Y, T=T, X=X, W=W)
        if cache_values:
            with warnings.catch_warnings(action="ignore", category=FiddleWarning):
                self._covariates = self._result.schema.encode(X, W).copy()
        for message in self._result.all_warnings:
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
        before = self._whole
        check_inference(inference)
        if self._covariates is None:
            raise ValueError(
                "refit_final needs the covariates, which only fit(..., cache_values=True) keeps, and which "
                "neither save nor train does. Fit again with that."
            )
        parameters = Parameters.of(self)
        refitted = [with_new_final_model(parameters, one, self._covariates) for one in before.by_outcome]
        self._result = Result.of_outcomes(refitted)
        for message in self._result.all_warnings:
            if message not in before.all_warnings:
                warn(message)
        return self

    def save(self, path: str | os.PathLike[str], *, learners: bool = True) -> None:
        """Write the fitted estimator to one file, which `fiddle_econml.load` opens without running code.

        It holds each row's outcome, arm, predictions and effect modifiers `X`, but not `W`.

        Parameters
        ----------
        path : str or path
        learners : bool, default=True
            Models that skops does not trust, such as trees, are refused. False leaves out all but FAST-NNs.
            Everything but predicting with them and refitting then still works.
        """
        storage.write(Parameters.of(self), self._whole, path, learners)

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
        outcomes : ndarray of shape (rows, arms) or (rows, outcomes, arms)
        propensity : ndarray of shape (rows, arms)
            None if it was known at fit.
        """
        by_outcome = [predict_rows(result, X, W) for result in self._whole.by_outcome]
        outcomes = [_by_arm(predictions.outcomes) for predictions in by_outcome]
        propensity = by_outcome[0].propensity
        if propensity is not None:
            propensity = _by_arm(clip_propensity(propensity, self._whole.overlap.clip))
        return np.stack(outcomes, axis=1) if len(outcomes) > 1 else outcomes[0], propensity

    @property
    def categories_(self) -> list[Any]:
        """The arms, control first, in the order of the columns of `outcomes_`. A dose has none."""
        return self._whole.treatment.categories

    @property
    def column_kinds_(self) -> dict[str, str]:
        """The kind that each column was read as. Whole numbers whose levels matter are a category."""
        return self._whole.schema.column_kinds

    @property
    def propensity_(self) -> Array:
        """The clipped (rows, arms) propensities, exactly as they enter the score; or the expected doses.

        With an instrument, these and `outcomes_` are by the instrument's values.
        """
        return _by_arm(self._whole.predictions.propensity)

    @property
    @for_each_outcome(axis=1)
    def outcomes_(self) -> Array:
        """The (rows, arms) outcome predictions, exactly as they enter the score; with a dose, E[Y | X, W].

        Several outcomes have the shape (rows, outcomes, arms).
        """
        return _by_arm(self._fitted.predictions.outcomes)

    @property
    def sample_weight_(self) -> Array:
        """Each row's weight in the score. It is zero for the paper's pretraining rows."""
        return self._whole.predictions.rows.weight.copy()

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The columns that the "outcome" and "propensity" models read, besides the factors."""
        results = self._whole.by_outcome
        return {
            role: list(dict.fromkeys(name for one in results for name in one.selected(role)))
            for role in ROLES
        }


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
