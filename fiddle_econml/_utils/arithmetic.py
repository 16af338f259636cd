"""Division where a denominator may be zero."""

from __future__ import annotations

from typing import Any

import numpy as np


def ratio_or_zero(numerator: Any, denominator: Any) -> Any:
    """Divide elementwise, and give zero wherever the denominator is not positive.

    It is for statistics whose denominator is a variance or a size. A column that does not vary, or a
    population without rows, then shows no evidence and has no weight.
    """
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    out = np.zeros(shape, dtype=np.result_type(numerator, denominator, 1.0))
    return np.divide(numerator, denominator, out=out, where=np.greater(denominator, 0))[()]


def correlations(covariance: Any) -> Any:
    """Return the correlations of a covariance matrix, with zeros for whatever does not vary."""
    spread = np.sqrt(np.diag(covariance))
    return ratio_or_zero(covariance, np.outer(spread, spread))
