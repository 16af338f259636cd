"""From arm means to an effect with its interval."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import stats

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.scores import Means
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import correlations, ratio_or_zero
from fiddle_econml._utils.checks import check_choice, check_number
from fiddle_econml._utils.rounding import pvalue_phrase, rounded
from fiddle_econml._utils.shards import Array

SCALES = ("difference", "ratio", "odds_ratio")
_BAND_DRAWS = 20_000
_FEWEST_DRAWS = 20  # beyond an estimate, for their fraction to be its p-value


@stored
@dataclass(frozen=True)
class Effect:
    """An average effect of arm or dose `T1` against `T0`.

    Attributes
    ----------
    value, stderr : float
        The estimate and its standard error, both on the chosen scale.
    conf_int : tuple of float
        The 1 - `alpha` interval. For ratios it is symmetric on the log scale.
    pvalue : float
        Two-sided, against no effect.
    arm_means : tuple of float
        The target population's mean outcome under `T0` and under `T1`; None for new rows and doses.
    n : int
        Rows in the target population.
    binary : bool
        Whether the outcome is an event, so that the means are risks.
    anderson_rubin : tuple of intervals
        With an instrument: the confidence set that holds however weak it is. Otherwise None.
    quantity : str
        With a `Survival` outcome: what is compared, such as "the event by time 90". Otherwise None.
    """

    value: float
    stderr: float
    conf_int: tuple[float, float]
    pvalue: float
    alpha: float
    target: str
    scale: str
    T0: Any
    T1: Any
    arm_means: tuple[float, float] | None
    n: int
    binary: bool = False
    anderson_rubin: tuple[tuple[float, float], ...] | None = None
    quantity: str | None = None

    @property
    def measure(self) -> str:
        """The scale in words, such as "risk difference"."""
        words = self.scale.replace("_", " ")
        if self.binary and self.scale != "odds_ratio":
            words = f"risk {words}"
        if self.quantity is None:
            return words
        link = "for" if self.binary else "in" if self.scale == "difference" else "of"
        return f"{words} {link} {self.quantity}"

    def __str__(self) -> str:
        value, low, high, stderr = (
            rounded(x, self.stderr) for x in (self.value, *self.conf_int, self.stderr)
        )
        return (
            f"{target_name(self.target)} of {self.T1!r} against {self.T0!r} ({self.measure}): "
            f"{value}, {100 * (1 - self.alpha):g}% interval {low} to {high}, "
            f"standard error {stderr}, {pvalue_phrase(self.pvalue)}"
        )


def target_name(target: str) -> str:
    names = {
        "overlap": "Overlap-weighted effect",
        "trimmed": "Trimmed effect",
        "unadjusted": "Unadjusted contrast",
        "instrumented": "Instrumented effect",
        "gain": "Gain",
        "qini": "Qini coefficient",
    }
    return names.get(target, target.upper())


def contrast(
    means: Means, comparison: Comparison, binary: bool, target: str, scale: str, alpha: float
) -> Effect:
    """Compare two arms or doses by the delta method. The means of a `binary` outcome are risks."""
    check_choice("scale", scale, SCALES)
    pair = comparison.pair
    if comparison.change is not None:
        rows = np.stack([np.zeros(len(means.values)), np.append(0, comparison.change)])
        dof = float(means.dof_of(comparison.change))
        means = Means(rows @ means.values, rows @ means.covariance @ rows.T, dof, means.n_rows)
    levels: Array = means.values[list(pair)]
    linked: Array
    slopes: Array
    if scale == "difference":
        linked = comparison.step * levels
        slopes = np.full(2, comparison.step)
    elif (levels <= 0).any() or (scale == "odds_ratio" and (levels >= 1).any()):
        raise ValueError(
            f"scale={scale!r} needs arm means {'above 0' if scale == 'ratio' else 'between 0 and 1'}, "
            f"but they are {levels[0]:.4g} and {levels[1]:.4g}. Use scale='difference'."
        )
    elif scale == "ratio":
        linked = np.log(levels)
        slopes = 1 / levels
    else:
        linked = np.log(levels / (1 - levels))
        slopes = 1 / (levels * (1 - levels))
    gradient = slopes * [-1, 1]
    value = float(linked[1] - linked[0])
    stderr = float(np.sqrt(max(gradient @ means.covariance[np.ix_(pair, pair)] @ gradient, 0)))
    low, high = interval(value, stderr, means.dof, alpha)
    p = float(pvalue(value, stderr, means.dof))
    if scale != "difference":
        value, low, high = np.exp([value, low, high]).tolist()
        stderr *= value
    arm_means = (float(levels[0]), float(levels[1])) if comparison.has_means else None
    bounds = (float(low), float(high))
    return Effect(
        value, stderr, bounds, p, alpha, target, scale, *comparison.labels, arm_means, means.n_rows, binary
    )


def interval(value: Any, stderr: Any, dof: Any, alpha: float) -> tuple[Any, Any]:
    check_number("alpha", alpha, 0, 1)
    margin = _reference(dof).isf(alpha / 2) * stderr
    return value - margin, value + margin


def z_score(value: Any, stderr: Any) -> Array:
    """Return value / stderr.

    Without any error, a value of zero has a score of zero, and any other an infinite one.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.equal(value, 0), 0.0, np.divide(value, stderr))[()]


def pvalue(value: Any, stderr: Any, dof: Any) -> Array:
    return 2 * _reference(dof).sf(np.abs(z_score(value, stderr)))


def _reference(dof: Any) -> Any:
    return stats.norm if np.isinf(dof).all() else stats.t(dof)


def band_widths(gradients: Array, covariance: Array, dofs: Array, alpha: float) -> Array:
    """The multiples of their standard errors within which all rows of `gradients` times the estimates fall.

    The band's is the quantile of their largest |t|, by simulation (the sup-t band of Montiel Olea and
    Plagborg-Moller 2019). It is returned for points with the degrees of freedom `dofs`, each at the same
    tail probability.
    """
    dof = dofs.max()
    tail = _reference(dof).sf(np.quantile(_largest_statistics(gradients, covariance, dof), 1 - alpha))
    return _reference(dofs).isf(min(tail, alpha / 2))


def familywise(pvalues: Array, covariance: Array, alpha: float) -> tuple[float, Array]:
    """Return the level at which the estimates' intervals all hold together, and their adjusted p-values.

    Both come from the largest |z| of normal estimates with this `covariance` (Westfall and Young's single
    step). They lie between the unadjusted ones and Bonferroni's, which stands in where the draws are too few.
    """
    check_number("alpha", alpha, 0, 1)
    n_tests = len(pvalues)
    least = 2 * stats.norm.sf(_largest_statistics(np.eye(n_tests), covariance, np.inf))
    adjusted = (least <= pvalues[:, None]).mean(axis=1)
    adjusted = np.where(adjusted * _BAND_DRAWS < _FEWEST_DRAWS, 1, adjusted)
    level = np.clip(np.quantile(least, alpha), alpha / n_tests, alpha)
    return float(level), np.clip(adjusted, pvalues, np.minimum(n_tests * pvalues, 1))


def _largest_statistics(gradients: Array, covariance: Array, dof: float) -> Array:
    """Draw the largest |t| among the rows of `gradients` times the estimates, when all are truly zero."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(correlations(covariance))
    roots = gradients * scale @ vectors * np.sqrt(np.maximum(values, 0))
    roots = ratio_or_zero(roots, np.linalg.norm(roots, axis=1, keepdims=True))
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((len(scale), _BAND_DRAWS))
    if np.isfinite(dof):
        draws /= np.sqrt(rng.chisquare(dof, _BAND_DRAWS) / dof)
    return reduce(np.maximum, (np.abs(root @ draws) for root in roots))
