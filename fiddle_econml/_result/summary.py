"""The summary: what a reviewer needs to judge an estimate."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, contrast, pvalue
from fiddle_econml._aipw.scores import trimming_bound
from fiddle_econml._aipw.sensitivity import e_values
from fiddle_econml._cate.linear import LinearEffects
from fiddle_econml._designs.time_to_event import RiskByTime
from fiddle_econml._designs.treatment import Facts
from fiddle_econml._result.diagnostics import BALANCED, Diagnostics
from fiddle_econml._result.heterogeneity import HeterogeneityTest, heterogeneity
from fiddle_econml._result.page import Page
from fiddle_econml._result.result import Result
from fiddle_econml._result.risk_curves import risk_curves
from fiddle_econml._result.tables import arm_table, effect_row, estimates
from fiddle_econml._utils.caching import Cached
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.rounding import pvalue_phrase
from fiddle_econml._utils.warning import FiddleWarning

_MAX_COEFFICIENTS = 24
_QUANTILES = 4
_NAMED = 3


class Findings:
    """The effects that were asked for, and those that are shown beside them."""

    def __init__(
        self, result: Result, comparisons: list[Comparison], target: Any, scale: str, alpha: float
    ) -> None:
        self.result = result
        self.schema = result.schema
        self.treatment = result.treatment
        self.outcome = result.outcome
        self.comparisons = comparisons
        self.target = target
        self.asked = [result.effect(target, c, scale, alpha) for c in comparisons]
        self.name = self.asked[0].target
        self._alpha = alpha
        self.overlap: list[Effect] = []
        self.unadjusted: list[Effect] = []
        self._look_beside(scale)

    def _look_beside(self, scale: str) -> None:
        result = self.result
        comparisons = self.comparisons
        target = self.target
        alpha = self._alpha
        pair = comparisons[0].pair
        self._key = "ate" if self.name == "subgroup" else result.key(self.name, pair)
        self.diagnostics = Diagnostics.of(result, self._key)
        self.population = result.find(target, pair)[0]
        poor = not all(result.has_support(target, c.pair) for c in comparisons)
        with suppress(ValueError):  # a ratio that only the effect asked for has, or an older fit
            if poor and self.name not in ("overlap", "subgroup") and "overlap" in self.treatment.targets:
                self.overlap = [result.effect("overlap", c, scale, alpha) for c in comparisons]
        with suppress(ValueError):
            if means := result.unadjusted:
                self.unadjusted = [
                    self.outcome.labelled(
                        contrast(means, c, self.outcome.is_binary, "unadjusted", scale, alpha)
                    )
                    for c in comparisons
                ]

    @property
    def title(self) -> str:
        return f"FIDDLE: the effect of {self.schema.treatment} on {self.schema.outcome}"

    def label(self, effect: Effect) -> str:
        return self.treatment.label(effect)

    @Cached
    def risk_curves(self) -> pd.DataFrame:
        return risk_curves(self.result, None, self.target, self.comparisons[0].pair, self._alpha)

    def e_values(self, comparison: Comparison) -> tuple[float, float] | None:
        """For a ratio of an outcome that is never negative. An odds ratio gets the risk ratio's."""
        if self.asked[0].scale == "difference" or self.population.negative:
            return None
        return e_values(self.result.effect(self.target, comparison, "ratio", self._alpha))

    def heterogeneity(self, comparison: Comparison) -> HeterogeneityTest | None:
        """None without X, or with too few rows; `heterogeneity_test` says which."""
        with suppress(ValueError), warnings.catch_warnings(action="ignore", category=FiddleWarning):
            return heterogeneity(self.result, comparison, _QUANTILES, self._alpha)
        return None

    def page(self, digits: int | None) -> Page:
        return Page(self.title, *self.contents(digits), self.diagnostics.warnings, digits)

    def contents(self, digits: int | None) -> tuple[Facts, dict[str, pd.DataFrame]]:
        """Return the facts and the tables of its page."""
        effects = self.asked + self.overlap + self.unadjusted
        heading = f"Average effect ({effects[0].measure}), with {100 * (1 - self._alpha):g}% interval"
        tables = {heading: pd.DataFrame(map(effect_row, effects), index=list(map(self.label, effects)))}
        facts = [
            *self._whom(),
            *self._rows(),
            ("Covariates", str(self.diagnostics.n_covariates)),
            *self.result.design,
            *self.diagnostics._facts(estimate="the estimate" if self.name == "ate" else "the ATE"),
        ]
        if self.comparisons[0].has_means:
            whom = "everyone" if self.name == "ate" else "this population"
            tables[f"{self.outcome.mean_name} had {whom} been in each arm"] = self._arm_means()
        if (timing := self.schema.timing) is not None and timing.at is None:
            by_horizon = RiskByTime(self.schema.outcome, timing=replace(timing, at=timing.horizon))
            tables[by_horizon.mean_name] = self._last_risks()
        if self.e_values(self.comparisons[0]):
            facts.append(("E-value", self._e_value_text()))
        self._add_variation(facts, tables)
        return facts, tables

    def _add_variation(self, facts: list[tuple[str, str]], tables: dict[str, pd.DataFrame]) -> None:
        """Say how the effects vary with X, if there is one."""
        tables |= self._coefficients()
        facts += self._baselines()
        for comparison in self.comparisons:
            if test := self.heterogeneity(comparison):
                of = self._of(comparison)
                finding = f"{pvalue_phrase(test.pvalue)} against a constant effect, on held-out rows"
                facts.append((f"Variation with X{of}", finding))
                if not isinstance(self.result.effects, LinearEffects):
                    tables[f"Effect{of} by quantile of its held-out prediction"] = test.effects

    def _of(self, comparison: Comparison) -> str:
        return f" ({comparison.labels[1]} vs {comparison.labels[0]})" if len(self.comparisons) > 1 else ""

    def _whom(self) -> list[tuple[str, str]]:
        facts = [("Population", self._describe(self.name))]
        facts += [("Overlap population", self._describe("overlap"))] if self.overlap else []
        return self.treatment.facts(facts, self.asked[0], self.result.row_predictions)

    def _describe(self, target: str) -> str:
        effect = self.asked[0]
        bound = trimming_bound(len(self.schema.arms))
        n = self.result.overlap.sizes.sum()
        if target == "att" and len(self.asked) > 1:
            return "for each effect, the rows of the arm that is compared with the control"
        whom = {
            "ate": "everyone",
            "att": f"those in arm {effect.T1!r}",
            "atc": f"those in arm {effect.T0!r}",
            "overlap": "rows weighted towards those that could have been in any arm",
            "trimmed": f"the {effect.n} of {n} rows whose propensities are all at least {bound:.2g}",
            "subgroup": f"a subgroup of {effect.n} of {n} rows; the facts below are of all rows",
        }[target]
        balance = (self.population if target == self.name else self.result.population(target)).balance
        if balance is None or balance.shift is None:
            return whom
        names = self.schema.features
        shift = balance.shift
        largest = [j for j in np.argsort(-np.abs(shift), kind="stable")[:_NAMED] if abs(shift[j]) > BALANCED]
        shifts = ", ".join(f"{names[j]!r} ({shift[j]:+.2f})" for j in largest)
        if not largest:
            return whom
        return f"{whom}. In standard deviations, they differ from everyone most in {shifts}"

    def _rows(self) -> list[tuple[str, str]]:
        compared = self.result.diagnosed.treatment
        population = self.result.population(self._key)
        observed = population.sizes if population.observed is None else population.observed
        return [
            ("Rows", compared.by_arm(population.sizes)),
            *self.outcome.facts(population.sizes, observed, population.events, compared),
            *compared.weighting_facts(self.diagnostics.overlap["effective_sample_size"]),
        ]

    def _arm_means(self) -> pd.DataFrame:
        labels = pd.Index(list(map(str, self.treatment.labels)))
        tables = []
        if self.name != "att" or len(self.comparisons) == 1:
            return arm_table(self.result.find(self.target, self.comparisons[0].pair)[1], labels, self._alpha)
        for comparison in self.comparisons:
            among = labels + f", among those in {comparison.labels[1]}"
            table = arm_table(self.result.find(self.target, comparison.pair)[1], among, self._alpha)
            tables.append(table.iloc[list(comparison.pair)])
        return pd.concat(tables)

    def _last_risks(self) -> pd.DataFrame:
        """Each arm's risk by the horizon, and their differences."""
        assert self.schema.timing is not None
        pair = self.comparisons[0].pair
        table = risk_curves(self.result, self.schema.timing.horizon, self.target, pair, self._alpha)
        return table.set_index("curve")[["estimate", "stderr", "ci_lower", "ci_upper"]]

    def _e_value_text(self) -> str:
        values = (
            "{:.2f}, and {:.2f} for the interval".format(*self.e_values(c) or ()) + self._of(c)
            for c in self.comparisons
        )
        return (
            f"{'; '.join(values)}. To explain the effect away, an unmeasured confounder would need a risk "
            "ratio that large with both treatment and outcome"
        )

    def _baselines(self) -> list[tuple[str, str]]:
        encoder = self.schema.modifiers
        model = self.result.effects
        if encoder is None or not isinstance(model, LinearEffects):
            return []
        facts = []
        for j, levels in encoder.levels.items():
            indicators = [f"{encoder.inputs[j]}={level}" for level in levels]
            base = [
                level
                for level, name in zip(levels, indicators, strict=True)
                if name in model.redundant_in(self.result.modifier_names)
            ]
            if base := encoder.others[j] + base:
                facts.append(
                    (f"Coefficients of {encoder.inputs[j]}", f"are differences from {listing(base)}")
                )
        return facts

    def _coefficients(self) -> dict[str, pd.DataFrame]:
        model = self.result.effects
        names = self.result.modifier_names
        tables = {}
        if not isinstance(model, LinearEffects) or len(names) >= _MAX_COEFFICIENTS:
            return {}
        by_effect, covariance = model.in_original_units()
        for comparison in self.treatment.comparisons():
            weights = comparison.weights(len(by_effect))
            values = weights @ by_effect
            stderr = np.sqrt(np.maximum(np.einsum("a,aibi,b->i", weights, covariance, weights), 0))
            table = estimates(values, stderr, model.dof, self._alpha, pd.Index(["intercept", *names]))
            table = table.assign(pvalue=pvalue(values, stderr, model.dof)).drop(model.redundant_in(names))
            of = self.treatment.phrase(comparison)
            tables[f"Best linear predictor of the effect of {of}"] = table
        return tables
