"""Choose what a summary or a plot reports of a fit."""

from __future__ import annotations

from typing import Any

from fiddle_econml._result.instrument_summary import InstrumentFindings
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._result.result import Result
from fiddle_econml._result.summary import Findings


def findings_of(
    result: Result, target: Any, scale: str, alpha: float, pair: tuple[Any, Any] = (0, 1)
) -> Findings:
    """Compare every arm with the first of the `pair`, and put the pair's own comparison first."""
    comparisons = sorted(
        result.treatment.comparisons(pair), key=lambda comparison: comparison.pair[1] != pair[1]
    )
    kind = InstrumentFindings if isinstance(result, Instrumented) else Findings
    return kind(result, comparisons, target, scale, alpha)
