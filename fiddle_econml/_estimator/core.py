"""The estimator's parameters, its fit, and the answers that need nothing from EconML."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fiddle_econml._aipw.inference import SCALES, Effect, contrast
from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._base.checks import check_choice, check_integer, check_number
from fiddle_econml._base.shards import Array
from fiddle_econml._base.warning import warn
from fiddle_econml._data.inputs import Inputs, read_inputs
from fiddle_econml._estimator.report import Diagnostics, Page, arm_table, effect_row, summarise
from fiddle_econml._estimator.result import Result
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._fastnn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._nuisances.recipe import ROLES, is_working_set
from fiddle_econml._trust.overlap import clip_propensity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Core(BaseEstimator):
    """`FIDDLE` without EconML's methods. The command uses it, since importing EconML takes seconds."""

    _result: Result
    train_run_: dict[str, Any]  # only after `distributed.train`
    _pair = (0, 1)  # the default arms; a DoWhy estimate sets its own on a copy

    def __init__(
        self,
        *,
        model_regression: Any = "auto",
        model_propensity: Any = "auto",
        per_arm: bool = False,
        cv: Any = 1,
        mc_iters: int | None = None,
        min_propensity: float | str = "auto",
        discrete_outcome: bool = False,
        categories: Any = "auto",
        device: str = "auto",
        use_ray: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.model_regression = model_regression
        self.model_propensity = model_propensity
        self.per_arm = per_arm
        self.cv = cv
        self.mc_iters = mc_iters
        self.min_propensity = min_propensity
        self.discrete_outcome = discrete_outcome
        self.categories = categories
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
            The outcome, and the treatment as booleans, numbers, text or categories.
        X, W : array-like or DataFrame, optional
            Effect modifiers, and other controls. Both are adjusted for. They may hold text,
            categories and missing values. `W` may be a SciPy sparse matrix.
        sample_weight : array-like of shape (n,), optional
            Sampling weights. Their scale does not matter.
        groups : array-like of shape (n,), optional
            Cluster labels, for cluster-robust inference and folds.
        propensity : float or array-like, optional
            The known chance of treatment, or of every arm with the control first; once, or by row.
        inference, cache_values : optional
            Accepted so that EconML calls carry over. Inference is always analytic.
        """
        for name in ("_result", "_pair", "train_run_"):
            self.__dict__.pop(name, None)
        self._check_parameters()
        if inference is not None:
            check_choice("inference", inference, ("auto", "statsmodels"))
        inputs = self._read(Y, T, X, W, sample_weight, groups, propensity)
        self._result = estimate(self.get_params(deep=False), inputs)
        for message in self._result.warnings:
            warn(message)
        return self

    @property
    def _fitted(self) -> Result:
        if "_result" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _other_arms(self) -> list[int]:
        return [k for k in range(len(self._fitted.schema.arms)) if k != self._pair[0]]

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def _read(self, *arguments: Any) -> Inputs:
        """Validate `fit`'s arguments, from Y to propensity."""
        return read_inputs(
            *arguments,
            categories=self.categories,
            discrete_outcome=self.discrete_outcome,
            every_level=is_working_set(self.model_regression) and is_working_set(self.model_propensity),
        )

    def _check_parameters(self) -> None:
        for name in ("per_arm", "discrete_outcome", "use_ray"):
            check_choice(name, getattr(self, name), (False, True))
        if isinstance(self.cv, str) or not (hasattr(self.cv, "split") or isinstance(self.cv, Iterable)):
            check_integer("cv", self.cv, 1)
        check_integer("mc_iters", self.mc_iters, 1, also=(None,))
        check_number("min_propensity", self.min_propensity, 0, 0.5, closed=True, also=("auto", "paper"))
        if not self.use_ray:  # with Ray, the device may exist only on the workers
            resolve_device(self.device)

    @property
    def categories_(self) -> list[Any]:
        """The arms, control first, in the order of the columns below."""
        return list(self._fitted.schema.arms)

    @property
    def propensity_(self) -> Array:
        """The clipped (rows, arms) propensities, exactly as they enter the score."""
        return self._fitted.per_row.propensity.copy()

    @property
    def outcomes_(self) -> Array:
        """The (rows, arms) outcome predictions, exactly as they enter the score."""
        return self._fitted.per_row.outcomes.copy()

    @property
    def sample_weight_(self) -> Array:
        """Each row's weight in the score: zero for the paper's pretraining rows."""
        return self._fitted.per_row.rows.weight.copy()

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The columns that the "outcome" and "propensity" models read, besides the factors."""
        return {role: self._fitted.selected(role) for role in ROLES}

    def average_effect(
        self,
        target: Any = "ate",
        scale: str = "difference",
        *,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> Effect:
        """Return an average effect, with `value`, `stderr`, `conf_int` and `pvalue`.

        Parameters
        ----------
        target : {"ate", "att", "atc"} or boolean array of shape (n,)
            Everyone, the rows of `T1`, the rows of `T0`, or a subgroup. Define a subgroup by what
            was known before treatment.
        scale : {"difference", "ratio", "odds_ratio"}
        T0, T1 : arm labels, optional
            By default the control and the next arm.
        alpha : float, default=0.05
        """
        result = self._fitted
        pair = result.schema.pair(T0, T1, self._pair)
        if scale == "odds_ratio" and result.schema.event is None:
            raise ValueError("scale='odds_ratio' needs a binary outcome. Use 'difference' or 'ratio'.")
        means, name = result.means(target, pair)
        check_choice("scale", scale, SCALES)
        result.check_events(scale, pair, target if name == "subgroup" else None)
        return contrast(means, pair, result.schema.arms, name, scale, alpha)

    def arm_means(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean outcome had everyone been in each arm, with intervals."""
        return arm_table(self._fitted, alpha)

    def subgroup_effects(
        self, by: Any, scale: str = "difference", *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the average effect within each value of `by`, which has one label for each row."""
        column = self._fitted.per_row.aligned(by, "by")
        codes, labels = pd.factorize(column, sort=True)
        rows = []
        for code, label in enumerate(labels):
            try:
                effect = self.average_effect(codes == code, scale, T0=T0, T1=T1, alpha=alpha)
            except ValueError as error:
                raise ValueError(f"In subgroup {label!r}: {error}") from None
            rows.append({"n": effect.n, **effect_row(effect)})
        return pd.DataFrame(rows, index=pd.Index(labels, name=column.name))

    def predict_nuisances(self, X: Any = None, W: Any = None) -> tuple[Array, Array | None]:
        """Return (rows, arms) outcomes and clipped propensities for new rows.

        With folds or repeats they are averages. A propensity that was known comes back as None.
        """
        result = self._fitted
        covariates, named = result.schema.encode(X, W), result.schema.named(X, W)
        predictions = [models.predict(covariates, named, None) for models in result.models]
        outcomes = [part.outcomes for part in predictions]
        propensities = [part.propensity for part in predictions if part.propensity is not None]
        clipped = (
            clip_propensity(np.mean(propensities, axis=0), result.overlap.clip) if propensities else None
        )
        return np.mean(outcomes, axis=0), clipped

    def _page(self, alpha: float, target: str, scale: str, decimals: int = 4) -> Page:
        return summarise(self._fitted, self._all_effects(target, scale, alpha), decimals)

    def diagnostics(self) -> Diagnostics:
        """Return overlap, balance, held-out nuisance fit and the selected columns."""
        return Diagnostics.of(self._fitted)

    def plot(self, *, target: str = "ate", scale: str = "difference", alpha: float = 0.05) -> Figure:
        """Return a Matplotlib figure of overlap, balance, the factor spectrum and the effects."""
        from fiddle_econml._estimator.plot import draw

        targets = ["ate", "att", "atc"] if len(self.categories_) == 2 else [target]
        effects = [effect for name in targets for effect in self._all_effects(name, scale, alpha)]
        return draw(self.diagnostics(), effects)

    def sensitivity_interval(
        self,
        T: Any = None,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        interval_type: str = "ci",
        *,
        T0: Any = None,
        target: str = "ate",
    ) -> tuple[float, float]:
        """Bound the effect of arm `T` under an unmeasured confounder of a given strength.

        Parameters
        ----------
        c_y, c_t : float, default=0.05
            The shares that the confounder explains of the outcome's residual variance, and of the
            variance of the inverse-probability weights.
        rho : float, default=1.0
            The correlation of the two errors; 1 is the worst case.
        interval_type : {"ci", "theta"}
            "ci" adds two-sided 1 - `alpha` sampling error. "theta" bounds the estimate alone.
        """
        return self._sensitivity(T0, T, target).bounds(c_y, c_t, rho, alpha, interval_type)

    def robustness_value(
        self,
        T: Any = None,
        null_hypothesis: float = 0.0,
        alpha: float = 0.05,
        interval_type: str = "ci",
        *,
        rho: float = 1.0,
        T0: Any = None,
        target: str = "ate",
    ) -> float:
        """Return the smallest c_y = c_t at which `sensitivity_interval` reaches `null_hypothesis`."""
        return self._sensitivity(T0, T, target).robustness_value(null_hypothesis, rho, alpha, interval_type)

    def save(self, path: str | os.PathLike[str], *, learners: bool = True) -> None:
        """Write the fitted estimator to one file, which `fiddle_econml.load` opens without running code.

        Nuisance models that skops does not trust, such as trees, are refused. `learners=False` leaves
        out all but FAST-NNs; everything but `predict_nuisances` and refitting then still works.
        """
        from fiddle_econml._estimator.storage import write

        write(self.get_params(deep=False), self._fitted, path, learners)

    def _all_effects(self, target: str, scale: str, alpha: float) -> list[Effect]:
        arms, (control, first) = self.categories_, self._pair
        others = sorted(self._other_arms, key=lambda arm: arm != first)
        return [self.average_effect(target, scale, T0=arms[control], T1=arms[k], alpha=alpha) for k in others]

    def _sensitivity(self, T0: Any, T1: Any, target: str) -> Sensitivity:
        result = self._fitted
        pair, kept = result.schema.pair(T0, T1, self._pair), result.per_row
        return Sensitivity.estimate(
            kept.rows, kept.outcomes, kept.propensity, pair, result.among(target, pair)
        )
