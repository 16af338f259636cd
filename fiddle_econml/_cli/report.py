"""All that the command reports of a fit: the summary, the tables of a paper, and any decision."""

from __future__ import annotations

import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._cli.arguments import Study
from fiddle_econml._result.balance_table import balance_table
from fiddle_econml._result.findings import findings_of
from fiddle_econml._result.page import Page
from fiddle_econml._result.result import Result
from fiddle_econml._result.risks import at_time
from fiddle_econml._result.subgroups import subgroup_table
from fiddle_econml._result.summary import Findings
from fiddle_econml._utils.warning import FiddleWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fiddle_econml._decisions.policy import Policy
    from fiddle_econml._decisions.ranking import Ranking

_MOST_BALANCE_LINES = 30
_POLICY_DEPTH = 2


@dataclass
class Report:
    findings: Findings
    comparison: Comparison
    warnings: list[str]
    subgroups: pd.DataFrame | None = None
    policy: Policy | None = None
    ranking: Ranking | None = None

    @classmethod
    def of(cls, result: Result, study: Study, options: Namespace) -> Report:
        """With several arms, the subgroups and the ranking are about the one that --treated names."""
        result = at_time(result, options.at)
        findings = findings_of(result, options.target, options.scale, options.alpha)
        comparison = findings.comparisons[0]
        if study.treated is not None:
            comparison = result.treatment.compare(None, study.treated)
        report = cls(findings, comparison, list(findings.diagnostics.warnings))
        with warnings.catch_warnings(record=True, action="always", category=FiddleWarning) as caught:
            if study.subgroups is not None:
                report.subgroups = subgroup_table(
                    result, study.subgroups, comparison, options.scale, options.alpha
                )
            if options.policy:
                from fiddle_econml._decisions.policy import Request, learn_policy
                from fiddle_econml._decisions.ranking import rank_effect

                maximize = not options.minimize
                choices = _POLICY_DEPTH, options.cost, options.budget, maximize, study.arguments["X"]
                request = Request(*choices, study.column_kinds, 0, options.alpha, options.seed)
                report.policy = learn_policy(result, request)
                if options.at is None:  # a risk has no held-out predictions
                    report.ranking = rank_effect(
                        result, None, comparison, maximize, options.alpha, options.seed
                    )
        report.warnings += dict.fromkeys(
            str(each.message) for each in caught if each.category is FiddleWarning
        )
        return report

    def balance_table(self, formatted: bool = False) -> pd.DataFrame:
        findings = self.findings
        result = findings.result.diagnosed
        return balance_table(result, result.key(findings.target, (0, 1)), 0, formatted)

    def as_text(self) -> str:
        facts, tables = self.findings.contents(None)
        with suppress(ValueError):  # doses have none, and nor has a fit without covariates
            tables |= self._shortened_balance()
        if self.subgroups is not None:
            tables[f"Effect of {self.findings.treatment.phrase(self.comparison)}, by subgroup"] = (
                self.subgroups
            )
        parts = [Page(self.findings.title, facts, tables, []).as_text()]
        parts += [] if self.policy is None else [f"Whom to treat\n{self.policy!r}"]
        parts += [] if self.ranking is None else [repr(self.ranking)]
        parts.append(Page("", [], {}, self.warnings).as_text())
        return "\n\n".join(filter(None, parts))

    def plot(self, panels: list[str], labels: dict[str, str]) -> Figure:
        """By default it has the usual panels, and the forest plot of any subgroups."""
        from fiddle_econml._result.plot import draw, usual_panels

        findings = self.findings
        if self.comparison.pair != findings.comparisons[0].pair:
            first = findings.asked[0]
            findings = findings_of(
                findings.result, findings.target, first.scale, first.alpha, self.comparison.pair
            )
        panels = panels or usual_panels(findings) + ["subgroups"] * (self.subgroups is not None)
        if "subgroups" in panels and self.subgroups is None:
            raise ValueError("--panels subgroups needs --subgroups. Add that, or leave it out.")
        return draw([findings], panels, labels, None, self.subgroups if "subgroups" in panels else None)

    def _shortened_balance(self) -> dict[str, pd.DataFrame]:
        shown = self.balance_table(formatted=True)
        if len(shown) <= _MOST_BALANCE_LINES:
            return {"Covariates, before and after weighting": shown}
        sizes = self.balance_table().xs("smd", axis=1, level="statistic").abs().max(axis=1).to_numpy()
        worst = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_BALANCE_LINES])
        heading = (
            f"The {len(worst)} least balanced of {len(shown):,} covariates and levels; --balance writes all"
        )
        return {heading: shown.iloc[worst]}
