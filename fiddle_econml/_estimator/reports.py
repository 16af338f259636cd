"""The methods of `FIDDLE` that report a fit to people."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
from econml.utilities import Summary
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fiddle_econml._data.survival import Time
from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._estimator.coefficients import (
    coefficient_tables,
)
from fiddle_econml._estimator.contrasts import Contrasts
from fiddle_econml._estimator.econml_summary import Report, coefficient_report
from fiddle_econml._result.balance_table import balance_table
from fiddle_econml._result.diagnostics import Diagnostics
from fiddle_econml._result.findings import findings_by_outcome, page_of
from fiddle_econml._result.plot import draw
from fiddle_econml._result.subgroups import subgroup_table
from fiddle_econml._utils.types import Column, Population, Scale, Table, Treatment


class _Unasked(int):
    """A number of digits that the caller did not ask for, so that a standard error may overrule it."""


_USUAL_DECIMALS = _Unasked(4)


class Reports(FittedEstimator):
    """The summary, the diagnostics, and the table and the figures of a paper."""

    def summary(
        self,
        alpha: float = 0.05,
        *,
        target: Population = "ate",
        scale: Scale = "difference",
        decimals: int = _USUAL_DECIMALS,
        T: Treatment = None,
        value: float | None = None,
        feature_names: Sequence[str] | None = None,
        treatment_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        outcome: Hashable | None = None,
        at: Time | None = None,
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
            So many digits are shown. Unless it is given, an estimate is rounded by its standard error
            instead.
        T : arm label, optional
            The arm whose coefficients are shown. Without it, all arms' are.
        value : float, optional
            The null hypothesis of their p-values. By default it is zero.
        feature_names, treatment_names, output_names : list of str, optional
            Names in place of the fitted ones.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`.

        Returns
        -------
        summary : econml.utilities.Summary
            Print it, or show it in a notebook.
        """
        result = self._of_one_or_all(outcome, at)
        if all(each is None for each in (T, value, feature_names, treatment_names, output_names)):
            digits = None if isinstance(decimals, _Unasked) else decimals
            return Report(page_of(findings_by_outcome(result, target, scale, alpha, self._pair), digits))
        if (str(target), scale, at) != ("ate", "difference", None):
            raise ValueError(
                "The coefficients are differences among everyone. Leave out target, scale and at, or else T "
                "and EconML's other arguments."
            )
        options = {"alpha": alpha, "value": value or 0, "decimals": int(decimals)}
        names = {"treatment_names": treatment_names, "output_names": output_names}
        result = self._whole.of(outcome)
        tables = coefficient_tables(Contrasts(result, self._pair), T, feature_names, **options, **names)
        return coefficient_report(result, tables)

    def diagnostics(
        self,
        *,
        target: Population = "ate",
        outcome: Hashable | None = None,
    ) -> Diagnostics:
        """Return overlap, balance, held-out fit and the selected columns.

        Parameters
        ----------
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population under whose weights overlap and balance are measured.
        outcome : str or int, optional
            With several outcomes, the one whose model is described. By default it is the first that is
            never missing.

        Returns
        -------
        diagnostics : Diagnostics
        """
        result = self._whole.most_complete if outcome is None else self._whole.of(outcome)
        pair = self._compare(result, None, None).pair
        return Diagnostics.of(result.diagnosed, result.diagnosed.key(target, pair))

    def balance_table(
        self, target: Population = "ate", *, formatted: bool = False, outcome: Hashable | None = None
    ) -> pd.DataFrame:
        """Return the usual first table: the covariates in each arm, before and after weighting.

        Parameters
        ----------
        target : {"ate", "att", "atc", "overlap", "trimmed"}, default="ate"
            The population that the arms are weighted to. With more than two arms, not "att" or "atc".
        formatted : bool, default=False
            True gives text, with cells such as "120 (34.5%)" and "61.2 (16.9)".
        outcome : str or int, optional
            It matters only where some of several outcomes are missing, since the weights allow for that. By
            default it is the first that is never missing.

        Returns
        -------
        table : DataFrame
            A row for each column and level. A raw column shows its parts, and of words and codes the five
            that were least balanced. The columns are by `weighting` ("before" or "after"), `arm` and
            `statistic`: `count` and `percent` of a level, or `mean` and `sd` of a number; and against the
            control, the standardised difference `smd` and the `variance_ratio`. A weighted count is its
            percentage of the arm's rows.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> W = pd.DataFrame({"age": rng.normal(60, 10, 4000)})
        >>> T = rng.random(4000) < 1 / (1 + np.exp(6 - W["age"] / 10))
        >>> table = FIDDLE().fit(W["age"] + rng.normal(size=4000), T, W=W).balance_table()
        >>> table.xs("smd", axis=1, level="statistic").abs().round().values.tolist()
        [[1.0, 0.0]]
        """
        result = (self._whole.most_complete if outcome is None else self._whole.of(outcome)).diagnosed
        pair = self._compare(self._whole, None, None).pair
        result.find(target, pair)  # it raises an error if this population has no effect
        return balance_table(result, result.key(target, pair), pair[0], formatted)

    def plot(
        self,
        panels: Sequence[str] | str | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        by: Column | Table | None = None,
        target: Population = "ate",
        scale: Scale = "difference",
        T0: Treatment = None,
        T1: Treatment = None,
        alpha: float = 0.05,
        outcome: Hashable | None = None,
        at: Time | None = None,
    ) -> Figure:
        """Draw overlap, balance and the effects, and whatever else this fit has to show.

        Parameters
        ----------
        panels : list of str, optional
            By default all that the fit has, among "overlap" or "doses", "balance", "spectrum" and "effects";
            "variation" with `X`; "curve" for a dose's; and "risks" and "risk_differences" with `Survival`.
        labels : dict, optional
            What to show in place of the names of columns and arms, and of levels, as in `{"sex=1": "Male"}`.
        ax : matplotlib.axes.Axes or a list of them, optional
            Your own axes to draw on, one for each panel.
        by : array-like or DataFrame, optional
            Subgroups, as `subgroup_effects` takes them. Their forest plot is the panel "subgroups", which is
            then the default.
        target, scale, T0, T1, alpha
            As in `average_effect`.
        outcome, at : optional
            One of several outcomes, and the time of a risk, as in `average_effect`. By default each outcome
            gets a panel of its effects.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        result = self._of_one_or_all(outcome, at)
        pair = self._pair
        if T0 is not None or T1 is not None:
            pair = result.treatment.as_default(*self._compare(result, T0, T1).labels)
        findings = findings_by_outcome(result, target, scale, alpha, pair)
        subgroups = None
        if by is not None:
            subgroups = subgroup_table(result.of(None), by, findings[0].comparisons[0], scale, alpha)
        return draw(findings, panels, labels, ax, subgroups)
