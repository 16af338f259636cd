"""The FIDDLE estimator, as users get it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from econml.utilities import Summary

from fiddle_econml._estimator.coefficients import Coefficients
from fiddle_econml._estimator.econml_summary import Report
from fiddle_econml._stored import public

if TYPE_CHECKING:
    from fiddle_econml._estimator.dowhy_wrapper import FiddleDoWhy


@public
class FIDDLE(Coefficients):
    """Factor-informed double deep learning: AIPW with FAST-NN nuisance models.

    The average treatment effect is the mean over rows of

        mu1 - mu0 + T (Y - mu1) / pi - (1 - T) (Y - mu0) / (1 - pi),

    and its standard error is their standard deviation over sqrt(n).

    Parameters
    ----------
    model_regression, model_propensity : "auto" or estimator, default="auto"
        "auto" is FAST-NN. Any scikit-learn estimator can take its place; wrap a fitted one in
        `FrozenEstimator` to use it as it is. With a dose, they regress Y and T on the covariates.
    model_final : "auto", "flexible" or regressor, default="auto"
        How `effect(X)` varies. "auto" is linear, with intervals, unless X is too wide. "flexible" starts
        from the outcome model's own contrasts. A scikit-learn regressor is fitted to the scores.
    featurizer : transformer or None, default=None
        Turns X into what `model_final` reads, as in EconML.
    treatment_featurizer : "spline", transformer or None, default=None
        Gives a dose a response curve, with one shape for everyone; see `dose_response`. "spline" is a
        natural cubic spline with five knots. A transformer makes the curve's columns, as in EconML.
    per_arm : bool, default=False
        False fits one outcome model on [X, W, T], as EconML does. True fits one for each arm.
    cv : int, splitter or list of splits, default=1
        1 means no cross-fitting. Use 5 with flexible models of your own.
    mc_iters : int or None, default=None
        Repeat the fit with other folds and seeds, and average the nuisance predictions.
    min_propensity : float, "auto" or "paper", default="auto"
        Propensities are clipped to [min_propensity, 1 - min_propensity]. "auto" is
        5 / (sqrt(n) log n), at most a fifth of the rarest arm's share. "paper" is 1 / log n.
    discrete_outcome : bool, default=False
        Model a two-valued outcome with a classifier. Its second value counts as the event.
    discrete_treatment : bool, default=True
        False takes T as a dose, or its columns as several, and estimates the effect of one unit.
    missing_outcome : {"error", "weight"}, default="error"
        "weight" keeps rows without an outcome, and weights the others by their chance of having one, given
        the covariates and the arm.
    categories : "auto" or list, default="auto"
        The arms, control first. "auto" follows a categorical's own order, and otherwise sorts.
    column_kinds : dict or None, default=None
        Overrules the guess of how a column of X or W is read, as in `{"note": "text", "zip": "category"}`.
        The kinds are "number", "category", "text", "time", "labels" and "identifier".
    device : str, default="auto"
        The torch device for FAST-NN; "auto" is CUDA if present.
    use_ray : bool, default=False
        Fit folds and repeats as Ray tasks.
    random_state : int, RandomState or None, default=0
        Seeds the folds, and every nuisance model that has no seed of its own. None draws a seed
        from NumPy's global state, as in scikit-learn.

    Examples
    --------
    >>> from fiddle_econml import datasets
    >>> study = datasets.make_scenario("paper", n=2000, p=500)
    >>> round(FIDDLE().fit(study.Y, study.T, W=study.X).ate())
    5
    """

    def summary(
        self, alpha: float = 0.05, *, target: str = "ate", scale: str = "difference", decimals: int = 4
    ) -> Report:
        """Return the effects, the essential diagnostics and any warnings, as an EconML `Summary`."""
        return Report(self._findings(target, scale, alpha).page(decimals))

    def sensitivity_summary(
        self,
        T: Any = None,
        null_hypothesis: float = 0.0,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        decimals: int = 3,
        *,
        T0: Any = None,
        target: str = "ate",
    ) -> Summary:
        """Return `sensitivity_interval` and `robustness_value` of both types, laid out as in EconML."""
        analysis, summary = self._sensitivity(T0, T, target), Summary()
        outer, inner = (analysis.bounds(c_y, c_t, rho, alpha, kind) for kind in ("ci", "theta"))
        bounds = outer[0], inner[0], analysis.effect, inner[1], outer[1]
        values = [analysis.robustness_value(null_hypothesis, rho, alpha, kind) for kind in ("theta", "ci")]
        headers = ["CI Lower", "Theta Lower", "Theta", "Theta Upper", "CI Upper"]
        summary.add_table(np.round([bounds], decimals), headers, [], f"Bounds at {c_y=}, {c_t=}, {rho=}")
        headers = ["Robustness Value (Theta)", "Robustness Value (CI)"]
        summary.add_table(
            np.round([values], decimals), headers, [], f"Strength needed to reach {null_hypothesis}"
        )
        return summary

    @property
    def dowhy(self) -> FiddleDoWhy:
        """EconML's DoWhy wrapper: `est.dowhy.fit(Y, T, W=W).refute_estimate(...)`."""
        from fiddle_econml._estimator.dowhy_wrapper import FiddleDoWhy

        return FiddleDoWhy(self)


def load(path: str | os.PathLike[str], *, learners: bool = True) -> FIDDLE:
    """Open a file written by `FIDDLE.save`. No code in the file is run.

    `learners=False` leaves out models other than FAST-NNs, which another scikit-learn release may
    be unable to load. Everything but predicting with them and refitting then still works.
    """
    from fiddle_econml._estimator.storage import read

    parameters, result = read(path, learners)
    estimator = FIDDLE(**parameters)
    estimator._result = result
    if result.train_run is not None:
        estimator.train_run_ = result.train_run
    return estimator
