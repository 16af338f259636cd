"""The estimator's parameters, its fit, and the answers that need nothing from EconML."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.scores import clip_propensity
from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._base.checks import check_choice, check_integer, check_number
from fiddle_econml._base.shards import Array
from fiddle_econml._base.warning import warn
from fiddle_econml._data.inputs import Inputs, read_inputs
from fiddle_econml._data.schema import Comparison
from fiddle_econml._effects.supplied import check_final
from fiddle_econml._estimator.new_rows import predict_rows, score_rows
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._fastnn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._nuisances.recipe import ROLES, is_working_set
from fiddle_econml._result.diagnostics import Diagnostics
from fiddle_econml._result.heterogeneity import HeterogeneityTest, heterogeneity
from fiddle_econml._result.result import Result
from fiddle_econml._result.summary import Findings
from fiddle_econml._result.tables import arm_table, effect_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEED_ARMS = {
    "per_arm": (False, "a dose has no arms"),
    "categories": ("auto", "a dose has no arms"),
    "min_propensity": ("auto", "a dose has no propensity to clip"),
    "missing_outcome": (
        "error",
        "weights for the loss need an outcome model at every dose. Group it into arms",
    ),
}


class Core(BaseEstimator):
    """`FIDDLE` without EconML's methods. The command uses it, since importing EconML takes seconds."""

    _result: Result
    train_run_: dict[str, Any]  # only after `distributed.train`
    _pair: tuple[Any, Any] = (
        0,
        1,
    )  # the default arms' codes, or doses; a DoWhy estimate sets its own on a copy
    # For estimators stored before these parameters existed:
    model_final: Any = "auto"
    featurizer: Any = None
    discrete_treatment = True
    missing_outcome = "error"

    def __init__(
        self,
        *,
        model_regression: Any = "auto",
        model_propensity: Any = "auto",
        model_final: Any = "auto",
        featurizer: Any = None,
        per_arm: bool = False,
        cv: Any = 1,
        mc_iters: int | None = None,
        min_propensity: float | str = "auto",
        discrete_outcome: bool = False,
        discrete_treatment: bool = True,
        missing_outcome: str = "error",
        categories: Any = "auto",
        device: str = "auto",
        use_ray: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.model_regression = model_regression
        self.model_propensity = model_propensity
        self.model_final = model_final
        self.featurizer = featurizer
        self.per_arm = per_arm
        self.cv = cv
        self.mc_iters = mc_iters
        self.min_propensity = min_propensity
        self.discrete_outcome = discrete_outcome
        self.discrete_treatment = discrete_treatment
        self.missing_outcome = missing_outcome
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
            The outcome, and the treatment as booleans, numbers, text or categories; or as a dose.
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

    def _compare(self, T0: Any, T1: Any) -> Comparison:
        return self._fitted.schema.compare(T0, T1, self._pair)

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def _read(self, *arguments: Any) -> Inputs:
        """Validate `fit`'s arguments, from Y to propensity."""
        return read_inputs(
            *arguments,
            categories=self.categories,
            discrete_outcome=self.discrete_outcome,
            discrete_treatment=self.discrete_treatment,
            missing_outcome=self.missing_outcome,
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
        check_final(self.model_final, self.featurizer)
        for name, (usual, reason) in () if self.discrete_treatment else _NEED_ARMS.items():
            if not (np.isscalar(getattr(self, name)) and getattr(self, name) == usual):
                raise ValueError(f"With discrete_treatment=False, {name} must be {usual!r}: {reason}.")
        if not self.use_ray:  # with Ray, the device may exist only on the workers
            resolve_device(self.device)

    @property
    def categories_(self) -> list[Any]:
        """The arms, control first, in the order of the columns below. A dose has none."""
        return [] if self._fitted.schema.is_dose else list(self._fitted.schema.arms)

    @property
    def propensity_(self) -> Array:
        """The clipped (rows, arms) propensities, exactly as they enter the score; or expected doses."""
        return self._by_arm(self._fitted.per_row.propensity)

    @property
    def outcomes_(self) -> Array:
        """The (rows, arms) outcome predictions, exactly as they enter the score; with a dose, E[Y | X, W]."""
        return self._by_arm(self._fitted.per_row.outcomes)

    def _by_arm(self, values: Array) -> Array:
        return values[:, 0].copy() if self._fitted.schema.is_dose else values.copy()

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
        target : {"ate", "att", "atc", "overlap", "trimmed"} or boolean array of shape (n,)
            Everyone; the rows of `T1`; the rows of `T0`; all rows, weighted by pi (1 - pi); the rows with
            pi from 0.1 to 0.9; or a subgroup. Define a subgroup by what was known before treatment.
        scale : {"difference", "ratio", "odds_ratio"}
        T0, T1 : arm labels or doses, optional
            By default the control and the next arm, or one unit of a dose.
        alpha : float, default=0.05
        """
        return self._fitted.effect(target, self._compare(T0, T1), scale, alpha)

    def arm_means(self, *, target: Any = "ate", alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean outcome had everyone, or another target, been in each arm; with intervals."""
        schema = self._fitted.schema
        if schema.is_dose:
            raise ValueError("A dose has no arms, and its model gives only a slope. Use average_effect.")
        return arm_table(self._fitted.find(target, self._pair)[1], pd.Index(schema.arms, name="arm"), alpha)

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

    def heterogeneity_test(
        self, *, n_quantiles: int = 4, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> HeterogeneityTest:
        """Test whether the effect varies with `X`, by predictions for rows that the predictor had not seen.

        The result has a `pvalue`, and the average `effects` in each of `n_quantiles` of the prediction.
        """
        return heterogeneity(self._fitted, self._compare(T0, T1), n_quantiles, alpha)

    def predict_nuisances(self, X: Any = None, W: Any = None) -> tuple[Array, Array | None]:
        """Return what `outcomes_` and `propensity_` hold, for new rows.

        With folds or repeats they are averages. A propensity that was known comes back as None.
        """
        mean = predict_rows(self._fitted, X, W)
        if mean.propensity is None:
            return mean.outcomes, None
        return self._by_arm(mean.outcomes), self._by_arm(
            clip_propensity(mean.propensity, self._fitted.overlap.clip)
        )

    def score(
        self,
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        *,
        propensity: Any = None,
    ) -> float:
        """Return the mean squared error of `effect(X)` against new rows' own noisy effects. Lower is better.

        As in EconML, it is mostly noise that no model can remove, so compare it only between final
        models with the same nuisances. If the `propensity` was known at fit, give that of these rows.
        """
        return score_rows(
            self._fitted, Y, T, X, W, sample_weight, propensity, self.missing_outcome == "weight"
        )

    def _findings(self, target: Any, scale: str, alpha: float) -> Findings:
        comparisons = self._fitted.schema.comparisons(self._pair)
        return Findings(
            self._fitted, sorted(comparisons, key=lambda c: c.pair[1] != self._pair[1]), target, scale, alpha
        )

    def diagnostics(self, *, target: str = "ate") -> Diagnostics:
        """Return overlap, balance under the `target`'s weights, held-out fit and the selected columns."""
        return Diagnostics.of(self._fitted, self._fitted.key(target, self._compare(None, None).pair))

    def plot(self, *, target: str = "ate", scale: str = "difference", alpha: float = 0.05) -> Figure:
        """Return a Matplotlib figure of overlap, balance, the effects, and the factors if there are any."""
        from fiddle_econml._result.plot import draw

        return draw(self._findings(target, scale, alpha))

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

        Models that skops does not trust, such as trees, are refused. `learners=False` leaves
        out all but FAST-NNs; everything but predicting with them and refitting then still works.
        """
        from fiddle_econml._estimator.storage import write

        write(self.get_params(deep=False), self._fitted, path, learners)

    def _sensitivity(self, T0: Any, T1: Any, target: str) -> Sensitivity:
        result, comparison = self._fitted, self._compare(T0, T1)
        key = result.key(target, comparison.pair)
        result.find(target, comparison.pair)
        return Sensitivity.estimate(result.per_row, key, comparison)
