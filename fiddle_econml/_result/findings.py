"""Choose what a summary or a plot reports of a fit."""

from __future__ import annotations

from typing import Any

import pandas as pd

from fiddle_econml._designs.outcome import merged_warnings, naming_outcome
from fiddle_econml._result.instrument_summary import InstrumentFindings
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._result.page import Page
from fiddle_econml._result.result import Result
from fiddle_econml._result.summary import Findings
from fiddle_econml._result.tables import effect_row


def findings_of(
    result: Result, target: Any, scale: str, alpha: float, pair: tuple[Any, Any] = (0, 1)
) -> Findings:
    """Compare every arm with the first of the `pair`, and put the pair's own comparison first."""
    comparisons = sorted(
        result.treatment.comparisons(pair), key=lambda comparison: comparison.pair[1] != pair[1]
    )
    kind = InstrumentFindings if isinstance(result, Instrumented) else Findings
    return kind(result, comparisons, target, scale, alpha)


def findings_by_outcome(
    result: Result, target: Any, scale: str, alpha: float, pair: tuple[Any, Any]
) -> list[Findings]:
    found = []
    for one in result.by_outcome:
        with naming_outcome(one.schema.outcome if result.further else None):
            found.append(findings_of(one, target, scale, alpha, pair))
    return found


def page_of(by_outcome: list[Findings], digits: int | None) -> Page:
    """Several outcomes get one table of their effects, under the facts that they have in common."""
    first, *others = by_outcome
    if not others:
        return first.page(digits)
    of_first, *of_others = (findings.contents(digits)[0] for findings in by_outcome)
    facts = [fact for fact in of_first if all(fact in own for own in of_others)]
    facts.append(("Each outcome", "has more in summary(outcome=...). The intervals below hold one at a time"))
    lines = {
        (findings.schema.outcome, findings.label(effect)): {"measure": effect.measure, **effect_row(effect)}
        for findings in by_outcome
        for effect in findings.asked + findings.overlap
    }
    heading = f"Average effects, with {100 * (1 - first.asked[0].alpha):g}% intervals"
    table = pd.DataFrame(lines.values(), [f"{outcome}, {label}" for outcome, label in lines])
    warnings = merged_warnings(
        {findings.schema.outcome: findings.diagnostics.warnings for findings in by_outcome}
    )
    title = f"FIDDLE: the effect of {first.schema.treatment} on {len(by_outcome)} outcomes"
    return Page(title, facts, {heading: table}, warnings, digits)
