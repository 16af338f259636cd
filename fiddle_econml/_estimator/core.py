"""The estimator's parameters, and its fit."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from fiddle_econml._base.checks import check_choice, check_integer, check_number
from fiddle_econml._base.progress import showing_progress
from fiddle_econml._base.warning import warn
from fiddle_econml._data.columns import check_aligned
from fiddle_econml._data.inputs import Inputs, read_inputs
from fiddle_econml._data.instrument import stages
from fiddle_econml._data.kinds.guess import check_column_kinds
from fiddle_econml._effects.supplied import check_final
from fiddle_econml._estimator.answers import Answers
from fiddle_econml._estimator.instrument import estimate_with_instrument
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._fastnn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._nuisances.recipe import is_working_set

_NEED_ARMS = {
    "per_arm": (False, "a dose has no arms"),
    "categories": ("auto", "a dose has no arms"),
    "min_propensity": ("auto", "a dose has no propensity to clip"),
    "missing_outcome": (
        "error",
        "weights for the loss need an outcome model at every dose. Group it into arms",
    ),
}


class Core(Answers, BaseEstimator):
    """`FIDDLE` without EconML's methods. The command uses it, since importing EconML takes seconds."""

    train_run_: dict[str, Any]  # only after `distributed.train`
    # For estimators stored before these parameters existed:
    model_final: Any = "auto"
    featurizer: Any = None
    treatment_featurizer: Any = None
    column_kinds: Any = None
    discrete_treatment = True
    missing_outcome = "error"

    def __init__(
        self,
        *,
        model_regression: Any = "auto",
        model_propensity: Any = "auto",
        model_final: Any = "auto",
        featurizer: Any = None,
        treatment_featurizer: Any = None,
        per_arm: bool = False,
        cv: Any = 1,
        mc_iters: int | None = None,
        min_propensity: float | str = "auto",
        discrete_outcome: bool = False,
        discrete_treatment: bool = True,
        missing_outcome: str = "error",
        categories: Any = "auto",
        column_kinds: Mapping[str, str] | None = None,
        device: str = "auto",
        use_ray: bool = False,
        random_state: Any = 0,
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
    def paper(cls, random_state: Any = 0) -> Self:
        """Return the paper's recipe, with the four changes that its authors' code makes.

        Theta reads x less its regression on the factors, and has 10 columns; tau falls from 20
        times its final value; and the learning rate is 1e-4. See docs/method.md.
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
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        *,
        Z: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        inference: str | None = "auto",
        cache_values: bool = False,
    ) -> Self:
        """Estimate the effect of `T` on `Y`.

        Parameters
        ----------
        Y, T : array-like of shape (n,)
            The outcome, and the treatment as booleans, numbers, text or categories; or as a dose.
            Several doses are the columns of `T`.
        X, W : array-like or DataFrame, optional
            Effect modifiers, and other controls. Both are adjusted for. They may hold numbers,
            categories, free text, times, lists of labels and missing values.
            `W` may be a SciPy sparse matrix.
        Z : array-like of shape (n,), optional
            An instrument. If it and `T` each have two values, the effect is that among compliers.
        sample_weight : array-like of shape (n,), optional
            Sampling weights. Their scale does not matter.
        groups : array-like of shape (n,), optional
            Cluster labels, for cluster-robust inference and folds.
        propensity : float or array-like, optional
            The known chance of treatment, or of every arm with the control first; once, or by row.
            With an instrument, it is the instrument's.
        inference, cache_values : optional
            Accepted so that EconML calls carry over. Inference is always analytic.
        """
        for name in ("_result", "_pair", "train_run_"):
            self.__dict__.pop(name, None)
        self._check_parameters()
        if inference is not None:
            check_choice("inference", inference, ("auto", "statsmodels"))
        parameters = self.get_params(deep=False)
        inputs = self._read(Y, T, X, W, sample_weight, groups, propensity if Z is None else None, Z)
        with showing_progress():
            if Z is None:
                self._result = estimate(parameters, inputs)
            else:
                check_aligned(
                    Y=Y, T=T, W=W, Z=Z, propensity=propensity if hasattr(propensity, "iloc") else None
                )
                self._result = estimate_with_instrument(parameters, inputs, *stages(inputs, Z, W, propensity))
        for message in self._result.warnings:
            warn(message)
        return self

    def _read(self, *arguments: Any) -> Inputs:
        """Validate `fit`'s arguments, from Y to propensity, and then Z if there is one."""
        return read_inputs(
            *arguments,
            categories=self.categories,
            discrete_outcome=self.discrete_outcome,
            discrete_treatment=self.discrete_treatment,
            missing_outcome=self.missing_outcome,
            treatment_featurizer=self.treatment_featurizer,
            column_kinds=self.column_kinds,
            every_level=is_working_set(self.model_regression) and is_working_set(self.model_propensity),
        )

    def _check_parameters(self) -> None:
        for name in ("per_arm", "discrete_outcome", "discrete_treatment", "use_ray"):
            check_choice(name, getattr(self, name), (False, True))
        if isinstance(self.cv, str) or not (hasattr(self.cv, "split") or isinstance(self.cv, Iterable)):
            check_integer("cv", self.cv, 1)
        check_integer("mc_iters", self.mc_iters, 1, also=(None,))
        check_number("min_propensity", self.min_propensity, 0, 0.5, closed=True, also=("auto", "paper"))
        check_choice("missing_outcome", self.missing_outcome, ("error", "weight"))
        check_column_kinds(self.column_kinds)
        check_final(self.model_final, self.featurizer, self.treatment_featurizer)
        if self.treatment_featurizer is not None and self.discrete_treatment:
            raise ValueError("treatment_featurizer gives the curve of a dose. Set discrete_treatment=False.")
        for name, (usual, reason) in () if self.discrete_treatment else _NEED_ARMS.items():
            if not (np.isscalar(getattr(self, name)) and getattr(self, name) == usual):
                raise ValueError(f"With discrete_treatment=False, {name} must be {usual!r}: {reason}.")
        if not self.use_ray:  # with Ray, the device may exist only on the workers
            resolve_device(self.device)

    def save(self, path: str | os.PathLike[str], *, learners: bool = True) -> None:
        """Write the fitted estimator to one file, which `fiddle_econml.load` opens without running code.

        Models that skops does not trust, such as trees, are refused. `learners=False` leaves
        out all but FAST-NNs; everything but predicting with them and refitting then still works.
        """
        from fiddle_econml._estimator.storage import write

        write(self.get_params(deep=False), self._fitted, path, learners)
