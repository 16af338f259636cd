"""Figures of slow methods that no change to the default can move, so that they need not be run again.

They come from `python -m ray_jobs.study`: `wide` and `accuracy` with `--seed 1`, and `reproduction`.
The peers were DoubleML 0.11 and EconML 0.17.1. Each entry is (RMSE, its Monte Carlo error, draws).
"""

from __future__ import annotations

Measured = tuple[float, float | None, int]

ON_SHORT_TABLES = {"DoubleML, LightGBM": (29, 5.16, 0.45, 1.21), "DoubleML, lasso": (21, 7.91, 0.19, 1.18)}
"""Fits, RMSE, cover and width, on the first draw of as many of the 32 cells as they could finish."""

ACCURACY_METHODS = ("DoubleML, lasso", "DoubleML, LightGBM", "`LinearDRLearner()`")
ACCURACY: dict[str, tuple[Measured, Measured, Measured]] = {
    "`paper`": ((0.030, 0.010, 3), (0.343, 0.050, 3), (0.089, None, 1)),
    "`paper`, p = 10,000": ((0.090, None, 1), (0.438, None, 1), (0.058, None, 1)),
    "`paper`, n = 1000": ((0.080, 0.020, 5), (0.625, 0.031, 3), (0.116, None, 1)),
    "`curved`": ((1.260, 0.021, 3), (0.777, 0.032, 3), (0.890, None, 1)),
    "`no_factor`": ((0.491, 0.007, 3), (0.106, 0.022, 3), (0.347, None, 1)),
    "`dense`": ((0.073, 0.009, 3), (0.335, 0.025, 3), (0.111, None, 1)),
    "CIFAR-10": ((0.284, 0.098, 3), (0.102, None, 1), (0.096, None, 1)),
    "IHDP": ((0.128, 0.009, 100), (0.187, 0.017, 100), (0.144, 0.042, 10)),
    "ACIC 2016, ATT": ((0.425, 0.126, 5), (0.043, 0.019, 5), (0.103, 0.047, 2)),
}

AGAINST_P = {
    "FIDDLE.paper()": (0.077, 0.031),
    "Vanilla-NN": (0.070, 0.319),
    "GANITE": (0.286, 0.347),
    "DR": (1.055, 1.041),
    "DML": (0.836, 0.890),
    "CF": (1.077, 1.097),
    "Factor-CF": (1.035, 1.089),
}
"""RMSE on the paper's simulation at p = 100 and 1000, from three draws."""


def text(measured: Measured) -> str:
    value, error, draws = measured
    return f"{value:.3f}" + f" ({error or 0:.3f})" * (error is not None) + f" [{draws}]"
