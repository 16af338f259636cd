"""What a fitted estimator answers without EconML: effects, diagnostics and bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.exceptions import NotFittedError

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.scores import clip_propensity
from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._base.shards import Array
from fiddle_econml._data.schema import Comparison
from fiddle_econml._estimator.new_rows import predict_rows, score_rows
from fiddle_econml._nuisances.recipe import ROLES
from fiddle_econml._result.curve import dose_response
from fiddle_econml._result.diagnostics import Diagnostics
from fiddle_econml._result.heterogeneity import HeterogeneityTest, heterogeneity, warn_if_chosen_by_effect
from fiddle_econml._result.instrument_summary import InstrumentFindings
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._result.result import Result
from fiddle_econml._result.summary import Findings
from fiddle_econml._result.tables import arm_table, effect_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Answers:
    _result: Result
    _pair: tuple[Any, Any] = (0, 1)  # the default arms' codes, or doses; a DoWhy estimate sets its own
    missing_outcome: str

    @property
    def _fitted(self) -> Result:
        if "_result" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    def _compare(self, T0: Any, T1: Any) -> Comparison:
        return self._fitted.schema.compare(T0, T1, self._pair)

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    @property
    def categories_(self) -> list[Any]:
        """The arms, control first, in the order of the columns below. A dose has none."""
        return [] if self._fitted.schema.is_dose else list(self._fitted.schema.arms)

    @property
    def column_kinds_(self) -> dict[str, str]:
        """The kind that each column was read as. Whole numbers whose levels matter are a category."""
        return self._fitted.schema.column_kinds

    @property
    def propensity_(self) -> Array:
        """The clipped (rows, arms) propensities, exactly as they enter the score; or expected doses.

        With an instrument, these and `outcomes_` are by the instrument's values.
        """
        return self._by_arm(self._fitted.per_row.propensity)

    @property
    def outcomes_(self) -> Array:
        """The (rows, arms) outcome predictions, exactly as they enter the score; with a dose, E[Y | X, W]."""
        return self._by_arm(self._fitted.per_row.outcomes)

    def _by_arm(self, values: Array) -> Array:
        return values[:, 0].copy() if values.shape[1] == 1 else values.copy()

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
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        alpha : float, default=0.05
        """
        return self._fitted.effect(target, self._compare(T0, T1), scale, alpha)

    def dose_response(
        self, doses: Any = None, *, T0: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the effect of each of `doses` against the dose `T0`, which is by default the first of them.

        The columns `ci_lower` and `ci_upper` hold pointwise intervals, and `band_lower` and `band_upper` a
        band that covers the whole curve at once. Without `doses`, the rows span the fitted doses from the
        first percentile to the 99th, and `T0` is their median. It needs a `treatment_featurizer`.
        """
        return dose_response(self._fitted, doses, T0, alpha)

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
        return (InstrumentFindings if isinstance(self._fitted, Instrumented) else Findings)(
            self._fitted, sorted(comparisons, key=lambda c: c.pair[1] != self._pair[1]), target, scale, alpha
        )

    def diagnostics(self, *, target: str = "ate") -> Diagnostics:
        """Return overlap, balance under the `target`'s weights, held-out fit and the selected columns."""
        result = self._fitted.diagnosed
        return Diagnostics.of(result, result.key(target, self._compare(None, None).pair))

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

    def _sensitivity(self, T0: Any, T1: Any, target: str) -> Sensitivity:
        result, comparison = self._fitted, self._compare(T0, T1)
        key = result.key(target, comparison.pair)
        result.find(target, comparison.pair)
        return Sensitivity.estimate(result.per_row, key, comparison)
