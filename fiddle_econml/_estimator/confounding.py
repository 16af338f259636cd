"""The methods of `FIDDLE` that ask what an unmeasured confounder could do."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import pandas as pd
from econml.utilities import Summary
from matplotlib.figure import Figure

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.scores import Key
from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.survival import Outcomes, Time
from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._estimator.benchmarks import benchmark
from fiddle_econml._estimator.econml_summary import sensitivity_tables
from fiddle_econml._result.contours import draw_contours
from fiddle_econml._result.result import Result
from fiddle_econml._utils.types import Column, Population, Table, Treatment


class Confounding(FittedEstimator):
    """All are about a difference in means."""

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
        outcome: Hashable | None = None,
        at: Time | None = None,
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
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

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
        return self._sensitivity(self._of(outcome, at), T0, T, target).bounds(
            c_y, c_t, rho, alpha, interval_type
        )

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
        outcome: Hashable | None = None,
        at: Time | None = None,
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
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        strength : float
            The smallest c_y = c_t at which `sensitivity_interval` reaches `null_hypothesis`.
        """
        return self._sensitivity(self._of(outcome, at), T0, T, target).robustness_value(
            null_hypothesis, rho, alpha, interval_type
        )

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
        outcome: Hashable | None = None,
        at: Time | None = None,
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
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        summary : econml.utilities.Summary
        """
        analysis = self._sensitivity(self._of(outcome, at), T0, T, target)
        return sensitivity_tables(analysis, null_hypothesis, alpha, c_y, c_t, rho, decimals)

    def sensitivity_benchmark(
        self,
        columns: Sequence[str] | str,
        Y: Outcomes,
        T: Column,
        X: Table | None = None,
        W: Table | None = None,
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        target: Population = "ate",
        stderr: bool = False,
        outcome: Hashable | None = None,
        at: Time | None = None,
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
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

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
        result = self._of(outcome, at)
        comparison = self._compare(result, T0, T1)
        key = _population_key(result, target, comparison)
        return benchmark(Parameters.of(self), result, columns, (Y, T, X, W), key, comparison, stderr)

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
        outcome: Hashable | None = None,
        at: Time | None = None,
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
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        analysis = self._sensitivity(self._of(outcome, at), T0, T1, target)
        return draw_contours(analysis, benchmarks, null_hypothesis, rho, alpha, interval_type)

    def _sensitivity(self, result: Result, T0: Treatment, T1: Treatment, target: Population) -> Sensitivity:
        comparison = self._compare(result, T0, T1)
        key = _population_key(result, target, comparison)
        return Sensitivity.estimate(result.predictions, key, comparison)


def _population_key(result: Result, target: Population, comparison: Comparison) -> Key:
    key = result.key(target, comparison.pair)
    result.find(target, comparison.pair)  # it raises an error if this population has no effect
    return key
