"""EconML's methods and result types for a fitted result. EconML's private base is imported here only."""

from __future__ import annotations

from typing import Any

import numpy as np
from econml._cate_estimator import LinearCateEstimator
from econml.inference import NormalInferenceResults, PopulationSummaryResults
from sklearn.exceptions import NotFittedError

from fiddle_econml._aipw.inference import interval, pvalue
from fiddle_econml._base.shards import Array
from fiddle_econml._data.table import as_table
from fiddle_econml._estimator.heterogeneity import LinearEffects, SelectedEffects
from fiddle_econml._estimator.result import Result
from fiddle_econml._stored import stored


@stored
class _MeanResults(PopulationSummaryResults):
    """EconML's result for a mean, with Student's t in place of the normal when there are clusters."""

    dof = np.inf

    def conf_int_mean(self, *, alpha: float | None = None) -> tuple[Any, Any]:
        return interval(self.mean_point, self.stderr_mean, self.dof, self.alpha if alpha is None else alpha)

    def pvalue(self, *, value: float | None = None) -> Any:
        return pvalue(self.mean_point - (self.value if value is None else value), self.stderr_mean, self.dof)


@stored
class _PointResults(NormalInferenceResults):
    """The same for effects at given rows."""

    dof = np.inf

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        return interval(self.point_estimate, self.stderr, self.dof, alpha)

    def pvalue(self, value: float = 0) -> Any:
        return pvalue(self.point_estimate - value, self.stderr, self.dof)

    def population_summary(self, *args: Any, **kwargs: Any) -> _MeanResults:
        fields = vars(super().population_summary(*args, **kwargs))
        summary = _MeanResults(**{name: value for name, value in fields.items() if name != "_d_t"})
        summary.dof = self.dof
        return summary


class EconMLMethods(LinearCateEstimator):
    """In every method, `T0` and `T1` are arm labels, by default the control and the next arm."""

    _result: Result

    @property
    def _fitted(self) -> Result:
        if "_result" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Array:
        """Return the effect at each row of `X`; without `X`, the ATE as an array of one."""
        effects = self._effects(self._encode(X))
        return (effects * self._contrasts(T0, T1)).sum(axis=1)

    def effect_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return pointwise intervals for the best linear predictor of the effect."""
        return self.effect_inference(X, T0=T0, T1=T1).conf_int(alpha)

    def effect_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `effect`."""
        return self._inference_for(self._encode(X), self._contrasts(T0, T1), pointwise=True)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> float:
        """Return the AIPW average treatment effect; with other rows as `X`, their mean effect."""
        return float((self._effects(self._population(X)) * self._contrasts(T0, T1)).sum(axis=1).mean())

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> tuple[float, float]:
        """Return the 1 - `alpha` confidence interval for `ate`."""
        low, high = self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)
        return float(low), float(high)

    def ate_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `ate`."""
        return self._inference_for(self._population(X), self._contrasts(T0, T1)).population_summary()

    def const_marginal_effect(self, X: Any = None) -> Array:
        """Return every arm's effect against the control, as (rows, arms - 1)."""
        return self._effects(self._encode(X))

    def const_marginal_effect_interval(self, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `const_marginal_effect`."""
        return self.const_marginal_effect_inference(X).conf_int(alpha)

    def const_marginal_effect_inference(self, X: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `const_marginal_effect`."""
        return self._inference_for_all_arms(self._encode(X), pointwise=True)

    def const_marginal_ate(self, X: Any = None) -> Array:
        """Return every arm's ATE against the control."""
        return self._effects(self._population(X)).mean(axis=0)

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `const_marginal_ate`."""
        return self.const_marginal_ate_inference(X).conf_int_mean(alpha=alpha)

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `const_marginal_ate`."""
        return self._inference_for_all_arms(self._population(X)).population_summary()

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """The same as `const_marginal_ate_interval`, since the treatment is discrete."""
        return self.const_marginal_ate_interval(X, alpha=alpha)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """The same as `const_marginal_ate_inference`, since the treatment is discrete."""
        return self.const_marginal_ate_inference(X)

    def _expand_treatments(self, X: Any = None, *Ts: Any, transform: bool = True) -> tuple[Any, ...]:
        return (X, *map(np.atleast_1d, Ts))

    @property
    def _input_names(self) -> dict[str, list[str] | None]:
        schema = self._fitted.schema
        return {
            "feature_names": schema.modifiers.inputs if schema.modifiers else None,
            "output_names": [schema.outcome],
            "treatment_names": [f"{schema.treatment}_{arm}" for arm in schema.arms[1:]],
        }

    @property
    def _d_y(self) -> tuple[int, ...]:
        return ()

    @property
    def _d_t(self) -> tuple[int, ...]:
        return (len(self._fitted.schema.arms) - 1,)

    def _encode(self, X: Any) -> Array | None:
        encoder = self._fitted.schema.modifiers
        if X is None:
            return None
        if encoder is None:
            raise ValueError(
                "X was None at fit, so the effect has no modifiers. Leave X out, or fit with it."
            )
        table = as_table(X, "X")
        if not len(table):
            raise ValueError("X has no rows.")
        return encoder.transform(table)

    def _population(self, X: Any) -> Array | None:
        """The fitted rows stand for their population, whose average effect is the AIPW estimate."""
        encoded, model = self._encode(X), self._fitted.effects
        return None if encoded is None or model is None or model.fitted.matches(encoded) else encoded

    def _contrasts(self, T0: Any, T1: Any) -> Array:
        """Return (1 or rows, arms - 1) coefficients on the effects against the control."""
        schema = self._fitted.schema
        starts, ends = np.broadcast_arrays(*(np.ravel(np.asarray(T, dtype=object)) for T in (T0, T1)))
        labels = list(zip(starts, ends, strict=True))
        codes = {pair: schema.pair(*pair) for pair in dict.fromkeys(labels)}
        arms = np.eye(len(schema.arms))[[codes[pair] for pair in labels], 1:]
        return arms[:, 1] - arms[:, 0]

    def _effects(self, X: Array | None) -> Array:
        result = self._fitted
        if X is None or result.effects is None:
            return (result.everyone.values[1:] - result.everyone.values[0])[None]
        return result.effects.predict(X)

    def _inference_for(self, X: Array | None, contrasts: Array, pointwise: bool = False) -> _PointResults:
        result, model = self._fitted, self._fitted.effects
        value = (self._effects(X) * contrasts).sum(axis=1)
        contrasts = np.broadcast_to(contrasts, (len(value), contrasts.shape[1]))
        if X is not None and isinstance(model, SelectedEffects):
            raise ValueError(model.refusal)
        if X is not None and isinstance(model, LinearEffects):
            basis, covariance = model.basis(X), model.covariance
            if pointwise:
                model.check_support(basis)
        else:
            against_control = np.eye(len(result.schema.arms))[1:] - np.eye(len(result.schema.arms))[0]
            basis = np.ones((1, 1))
            covariance = (against_control @ result.everyone.covariance @ against_control.T)[:, None, :, None]
        gradients = (contrasts[:, :, None] * basis[:, None, :]).reshape(len(value), -1)
        gradients = np.vstack([gradients, gradients.mean(axis=0)])
        flat = covariance.reshape(gradients.shape[1], -1)
        stderr = np.sqrt(np.maximum(np.einsum("ij,ij->i", gradients @ flat, gradients), 0))
        return self._results(None, value, stderr[:-1], stderr[-1])

    def _inference_for_all_arms(self, X: Array | None, pointwise: bool = False) -> _PointResults:
        parts = [self._inference_for(X, row[None], pointwise) for row in np.eye(self._d_t[0])]
        value, stderr = (
            np.column_stack([getattr(part, name) for part in parts]) for name in ("pred", "stderr")
        )
        return self._results(len(parts), value, stderr, np.array([part.mean_pred_stderr for part in parts]))

    def _results(self, d_t: int | None, value: Array, stderr: Array, mean_stderr: Any) -> _PointResults:
        results = _PointResults(d_t, 1, value, stderr, mean_stderr, "effect", **self._input_names)
        results.dof = self._fitted.everyone.dof
        return results
