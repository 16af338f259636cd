"""The methods of `FIDDLE` that help to choose whom to treat."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from fiddle_econml._data.survival import Time
from fiddle_econml._decisions.policy import Policy, Request, learn_policy
from fiddle_econml._decisions.ranking import Ranking, rank_effect
from fiddle_econml._decisions.rewards import arms_of
from fiddle_econml._decisions.value import PolicyValue, policy_value
from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._utils.checks import as_seed
from fiddle_econml._utils.types import Column, Seed, Table, Treatment


class Decisions(FittedEstimator):
    """All of them read the scores, so they need arms, and no further fit."""

    column_kinds: Mapping[str, str] | None
    random_state: Seed

    def scores(self, *, outcome: Hashable | None = None, at: Time | None = None) -> pd.DataFrame:
        """Return each row's AIPW score in each arm, which is a noisy guess of its outcome there.

        A column's mean, weighted by `sample_weight_`, is that arm's in `arm_means`. A standard error that you
        compute from them lacks our allowances for the models' fit in sample, and for bias.

        Parameters
        ----------
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        scores : DataFrame
            Rows by arms. It has the fitted data's index, or after `load` their positions.
        """
        result = self._of(outcome, at)
        arms = pd.Index(arms_of(result, "scores").arms, name=result.schema.treatment)
        return pd.DataFrame(result.predictions.scores().values, self._index, arms)

    def policy_value(
        self,
        actions: Treatment,
        cost: float | Column | Mapping[Any, float] = 0,
        *,
        maximize: bool = True,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
    ) -> PolicyValue:
        """Return the mean outcome, net of costs, had each fitted row got the arm that your rule gives it.

        The rule must read only what was known before treatment, and must not have been chosen on these rows.

        Parameters
        ----------
        actions : array-like of shape (n,), or one label
            Each row's arm.
        cost : float, array-like or dict, default=0
            In the outcome's units. A number, or one for each row, is the cost of any arm but the control. It
            may also be given for each arm, or as a table of rows by arms.
        maximize : bool, default=True
            False says that a lower outcome is better. Costs are then added to it.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        value : PolicyValue
            An `Effect`, with the rule's `gain` over the best single arm.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> x, T = rng.normal(size=4000), rng.integers(2, size=4000)
        >>> estimator = FIDDLE().fit(T * (1 + 5 * np.sign(x)) + rng.normal(size=4000), T, W=x)
        >>> rule = estimator.policy_value((x > 0).astype(int))
        >>> round(rule.value), rule.T0, round(rule.gain.value)
        (3, 1, 2)
        """
        return policy_value(self._of(outcome, at), actions, cost, maximize, self._pair[0], alpha)

    def learn_policy(
        self,
        max_depth: int = 2,
        cost: float | Column | Mapping[Any, float] = 0,
        budget: float | None = None,
        maximize: bool = True,
        *,
        X: Table | None = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
    ) -> Policy:
        """Find a short rule that says whom to give which arm, and measure its gain on held-out rows.

        The rule is a tree. It keeps only the splits that clearly earn something, and so may be a single arm.

        Parameters
        ----------
        max_depth : int, default=2
            The most questions that it asks about one row, up to five.
        cost, maximize
            As in `policy_value`.
        budget : float, optional
            The largest fraction of the rows that may get any arm but the control.
        X : array-like or DataFrame, optional
            The columns that the rule may read, for the fitted rows. By default they are the fit's own `X`.
            They must have been among the covariates, or else have no bearing on who was treated.
        alpha : float, default=0.05
            Intervals have the level 1 - `alpha`.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        rule : Policy
            Print it. It has `predict` and `gain`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame({"visits": rng.integers(6, size=4000), "age": rng.normal(40, 10, 4000)})
        >>> T = rng.integers(2, size=4000)
        >>> Y = 2 * T * (X["visits"] > 2) + rng.normal(size=4000)
        >>> rule = FIDDLE().fit(Y, T, X=X).learn_policy(cost=1)
        >>> rule.predict(pd.DataFrame({"visits": [2, 3], "age": 40})).tolist(), round(rule.gain.value, 1)
        ([0, 1], 0.5)
        """
        seed = as_seed(self.random_state)
        request = Request(max_depth, cost, budget, maximize, X, self.column_kinds, self._pair[0], alpha, seed)
        return learn_policy(self._of(outcome, at), request)

    def rank_effect(
        self,
        priority: Column | None = None,
        *,
        maximize: bool = True,
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
    ) -> Ranking:
        """Test whether the rows that a ranking puts first gain more from the treatment.

        Parameters
        ----------
        priority : array-like of shape (n,), optional
            The highest comes first. It must not have been chosen on these rows. By default it is the effect
            that `X` predicts, by models that have not seen the row; a fifth of the rows then only teach.
        maximize : bool, default=True
            False says that a lower outcome is better, so that a fall counts as a gain.
        T0, T1, alpha
            As in `average_effect`.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        ranking : Ranking
            With `autoc`, `qini`, `curve` and `plot`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> x, T = rng.normal(size=4000), rng.integers(2, size=4000)
        >>> estimator = FIDDLE().fit(T * x + rng.normal(size=4000), T, W=x)
        >>> round(estimator.rank_effect(x).autoc.value)
        1
        """
        result = self._of(outcome, at)
        arms_of(result, "rank_effect")
        return rank_effect(
            result, priority, self._compare(result, T0, T1), maximize, alpha, as_seed(self.random_state)
        )
