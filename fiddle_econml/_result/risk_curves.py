"""Each arm's risk over time, and their differences, with intervals and bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from fiddle_econml._aipw.inference import band_widths, interval
from fiddle_econml._designs.time_to_event import RiskByTime
from fiddle_econml._designs.treatment import Pair
from fiddle_econml._result.result import Result
from fiddle_econml._result.risks import read_times, risk_table, timing_of, usual_times
from fiddle_econml._utils.shards import Array

_LEAST_ERROR = 1e-12


def risk_curves(result: Result, times: Any, target: Any, pair: Pair, alpha: float) -> pd.DataFrame:
    """A risk cannot fall, so each arm's is projected onto the rising curves (Westling et al. 2024)."""
    timing = timing_of(result, "risk_curves")
    outcome = RiskByTime(result.schema.outcome, timing=timing)
    times = usual_times(result) if times is None else np.unique(read_times(times, "times", timing))
    result.find(target, pair)  # it raises an error if this population has no effect
    table = risk_table(result, times, *result.rows_of(target, pair))
    risks = np.column_stack([isotonic_regression(by_time).x for by_time in table.risks.T]).clip(0, 1)
    covariances = np.array(
        [
            outcome.widened(table.means(k), table.events[k], table.effective_sizes).covariance
            for k in range(len(times))
        ]
    )
    _, pointwise = interval(0, 1, table.dof, alpha)

    def curve(name: str, measure: str, weights: Array) -> pd.DataFrame:
        values = risks @ weights
        stderr = np.sqrt(np.maximum(covariances @ weights @ weights, 0))
        joint = np.einsum("a,satb,b->st", weights, table.joint, weights)
        band = band_widths(np.eye(len(times)), joint, np.full(len(times), table.dof), alpha)
        is_one_arm = weights.min() == 0 and weights.any()
        ends = _of_a_risk if is_one_arm else _of_a_difference
        (low, high), (band_low, band_high) = ends(values, stderr, pointwise), ends(values, stderr, band)
        if is_one_arm:
            band_low = np.maximum.accumulate(band_low)
            band_high = np.minimum.accumulate(band_high[::-1])[::-1]
        return pd.DataFrame(
            {
                "curve": name,
                "measure": measure,
                "time": times,
                "estimate": values,
                "stderr": stderr,
                "ci_lower": low,
                "ci_upper": high,
                "band_lower": band_low,
                "band_upper": band_high,
                "at_risk": table.at_risk @ np.abs(weights).astype(np.int64),
            }
        )

    arms = np.eye(risks.shape[1])
    curves = [
        curve(str(label), "risk", arm) for label, arm in zip(result.treatment.labels, arms, strict=True)
    ]
    for comparison in result.treatment.comparisons(pair):
        t0, t1 = comparison.pair
        curves.append(
            curve(result.treatment.contrast_name(comparison), "risk difference", arms[t1] - arms[t0])
        )
    return pd.concat(curves, ignore_index=True)


def _of_a_difference(values: Array, stderr: Array, z: Array | float) -> tuple[Array, Array]:
    return np.maximum(values - z * stderr, -1), np.minimum(values + z * stderr, 1)


def _of_a_risk(values: Array, stderr: Array, z: Array | float) -> tuple[Array, Array]:
    """Wilson's interval, for the number of rows n at which a fraction would have this standard error."""
    stderr = np.clip(stderr, _LEAST_ERROR, 0.5)
    inner = np.clip(values, stderr, 1 - stderr)
    shrinkage = z**2 * stderr**2 / (inner * (1 - inner))  # z^2 / n
    center = (values + shrinkage / 2) / (1 + shrinkage)
    margin = np.sqrt(shrinkage * values * (1 - values) + shrinkage**2 / 4) / (1 + shrinkage)
    return np.clip(center - margin, 0, values), np.clip(center + margin, values, 1)
