"""Numbers for people, with no more digits than their standard error supports."""

from __future__ import annotations

import numpy as np

_ERROR_DIGITS = 2
_USUAL_DIGITS = 4
_MOST_DECIMALS = 8  # beyond these, and beyond the next, an exponent is clearer
_LARGEST_PLAIN = 1e12
_LEAST_PVALUE = 0.001


def rounded(value: float, stderr: float) -> str:
    """Round at the standard error's second digit. Without a finite error above zero, keep four digits."""
    if not (np.isfinite(value) and 0 < stderr < np.inf):
        return in_figures(value)
    decimals = _ERROR_DIGITS - 1 - int(f"{stderr:.{_ERROR_DIGITS - 1}e}".partition("e")[2])
    value = round(float(value), decimals)
    if decimals <= _MOST_DECIMALS and abs(value) < _LARGEST_PLAIN:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = decimals + 1 + int(np.floor(np.log10(abs(value)))) if value else 1
    return f"{value:z.{min(max(digits, 1), _MOST_DECIMALS)}g}"


def with_interval(value: float, low: float, high: float, stderr: float) -> str:
    """As in "0.031 (0.001 to 0.060)"."""
    return f"{rounded(value, stderr)} ({rounded(low, stderr)} to {rounded(high, stderr)})"


def in_figures(value: float) -> str:
    """Four digits, or a whole amount in the thousands without an exponent."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.{_USUAL_DIGITS}g}"


def rounded_pvalue(p: float) -> str:
    """Three decimals near the usual levels, and otherwise two."""
    if p < _LEAST_PVALUE:
        return f"< {_LEAST_PVALUE}"
    return f"{p:.3f}" if p < 0.0995 else f"{p:.2f}"


def pvalue_phrase(p: float) -> str:
    """As in "p = 0.042" or "p < 0.001"."""
    return f"p {'' if p < _LEAST_PVALUE else '= '}{rounded_pvalue(p)}"
