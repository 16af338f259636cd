"""The methods of `FIDDLE` that give average effects, as an `Effect` or as a table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import pandas as pd

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._data.survival import Time
from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._result.curve import dose_response
from fiddle_econml._result.heterogeneity import HeterogeneityTest, heterogeneity
from fiddle_econml._result.risk_curves import risk_curves
from fiddle_econml._result.subgroups import subgroup_table
from fiddle_econml._result.tables import arm_table
from fiddle_econml._result.tidy import tidy_table
from fiddle_econml._utils.checks import check_choice
from fiddle_econml._utils.types import Array, Column, Population, Scale, Table, Treatment


class Averages(FittedEstimator):
    """Each of these is a mean of the scores."""

    def average_effect(
        self,
        target: Population | Column = "ate",
        scale: Scale = "difference",
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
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
        outcome : str or int, optional
            With several outcomes, the name or the position of one.
        at : number or duration, optional
            With a `Survival` outcome, the effect is on the risk by this time. Without it, the effect is on
            the restricted mean survival time, or with a cause on the time lost to that.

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
        result = self._of(outcome, at)
        return result.effect(target, self._compare(result, T0, T1), scale, alpha)

    def tidy(
        self,
        simultaneous: bool = False,
        *,
        target: Population | Column = "ate",
        scale: Scale = "difference",
        at: Time | Sequence[Time] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average effects as a table, with a row for each outcome and contrast.

        Parameters
        ----------
        simultaneous : bool, default=False
            True widens the intervals so that they all hold at once, and adjusts the p-values likewise. It
            allows for the estimates' correlations, and so is less strict than Bonferroni's rule.
        target, scale, alpha
            As in `average_effect`.
        at : number, duration or list of them, optional
            With a `Survival` outcome, the effects are on the risk by each of these times.

        Returns
        -------
        effects : DataFrame
            Its columns are `outcome`, `contrast`, `estimate`, `stderr`, `ci_lower`, `ci_upper` and `pvalue`.
            A `Survival` outcome adds `measure`, which says what is compared.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> T = rng.integers(2, size=2000)
        >>> Y = pd.DataFrame({"cost": 3 * T, "days": 0}) + rng.normal(size=(2000, 2))
        >>> FIDDLE().fit(Y, T).tidy(simultaneous=True)["estimate"].abs().round().tolist()
        [3.0, 0.0]
        """
        check_choice("simultaneous", simultaneous, (False, True))
        return tidy_table(
            self._whole, self._pair, target, scale, self._at if at is None else at, alpha, simultaneous
        )

    def risk_curves(
        self,
        times: Time | Sequence[Time] | Array | None = None,
        *,
        target: Population | Column = "ate",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return each arm's adjusted risk over time, and its difference from the control's.

        It needs a `Survival` outcome. Without a cause, the survival is one less the risk. With one, the risk
        is its cumulative incidence.

        Parameters
        ----------
        times : list of numbers or durations, optional
            By default there are some sixty, from zero to the horizon.
        target, alpha
            As in `average_effect`.

        Returns
        -------
        curves : DataFrame
            A row for each `curve` and `time`. `measure` is "risk" or "risk difference". `ci_lower` and
            `ci_upper` hold pointwise intervals, and `band_lower` and `band_upper` a band that covers one
            curve at all these times. `at_risk` counts the rows that are still followed. A risk is kept from
            falling and within 0 and 1, so it can differ a little from that of `average_effect`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> T = rng.integers(2, size=4000)
        >>> death, leaving = rng.exponential(1 + T), rng.exponential(3, size=4000)
        >>> Y = Survival(np.minimum(death, leaving), death <= leaving)
        >>> FIDDLE(horizon=2).fit(Y, T).risk_curves([1])["estimate"].round(1).tolist()
        [0.6, 0.4, -0.2]
        """
        return risk_curves(self._whole, times, target, self._pair, alpha)

    def arm_means(
        self,
        *,
        target: Population | Column = "ate",
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
    ) -> pd.DataFrame:
        """Return the mean outcome had everyone, or another population, been in each arm.

        Parameters
        ----------
        target : str or boolean array of shape (n,), default="ate"
            The population, as in `average_effect`.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        means : DataFrame
            One row for each arm, with the mean, its standard error and its interval.
        """
        result = self._of(outcome, at)
        result.treatment.check_means()
        _, means, _ = result.find(target, self._pair)
        return arm_table(means, pd.Index(result.treatment.categories, name="arm"), alpha)

    def dose_response(
        self,
        doses: float | Column | None = None,
        *,
        T0: float | None = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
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
        outcome : str or int, optional
            With several outcomes, the name or the position of one.

        Returns
        -------
        curve : DataFrame
            One row for each dose. `ci_lower` and `ci_upper` hold pointwise intervals, and `band_lower` and
            `band_upper` a band that covers the whole curve at once.
        """
        return dose_response(self._whole.of(outcome), doses, T0, alpha)

    def subgroup_effects(
        self,
        by: Column | Table,
        scale: Scale = "difference",
        *,
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
    ) -> pd.DataFrame:
        """Return the average effect within each subgroup.

        Parameters
        ----------
        by : array-like of shape (n,), or DataFrame
            Each fitted row's subgroup, by what was known before treatment. Each column of a table is a
            variable of its own. A missing label is a subgroup too, and a measurement is cut at its quartiles.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How the arms' mean outcomes are compared.
        T0, T1 : arm label or dose, optional
            By default the control and the next arm, or 0 and 1 of a dose. Several doses take a list each.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        effects : DataFrame
            One row for each subgroup, with its size, effect, standard error, interval and p-value, and each
            arm's rows and events. `pvalue_interaction` tests that a variable's subgroups have the same
            effect. If some are too small for an effect, theirs is empty, and a column `reason` says why.
            `plot(by=...)` draws this table.
        """
        result = self._of(outcome, at)
        return subgroup_table(result, by, self._compare(result, T0, T1), scale, alpha)

    def heterogeneity_test(
        self,
        *,
        n_quantiles: int = 4,
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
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
        outcome : str or int, optional
            With several outcomes, the name or the position of one.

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
        result = self._whole.of(outcome)
        return heterogeneity(result, self._compare(result, T0, T1), n_quantiles, alpha)
