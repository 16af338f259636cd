"""EconML's methods and result types for a fitted result. EconML's private parts are used here only."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from econml._cate_estimator import LinearCateEstimator
from econml._shap import _shap_explain_cme
from econml.inference import NormalInferenceResults, PopulationSummaryResults

from fiddle_econml._base.shards import Array
from fiddle_econml._base.warning import warn
from fiddle_econml._data.columns import as_column, read_dose
from fiddle_econml._effects.linear import LinearEffects
from fiddle_econml._estimator.core import Core
from fiddle_econml._estimator.econml_results import _MeanResults, _PointResults
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._trust.overlap import warn_outside


class EconMLMethods(Core, LinearCateEstimator):
    """In every method, `T0` and `T1` are arm labels or doses, once or for each row.

    As in EconML they default to the control and the next arm, or to 0 and 1, each whatever the other is.
    """

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Array:
        """Return the effect at each row of `X`; without `X`, the ATE as an array of one."""
        encoded = self._encode(X)
        return (self._effects(encoded) * self._contrasts(T0, T1, encoded)).sum(axis=1)

    def effect_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return pointwise intervals for the best linear predictor of the effect."""
        return self.effect_inference(X, T0=T0, T1=T1).conf_int(alpha)

    def effect_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `effect`."""
        encoded = self._encode(X)
        return self._inference_for(encoded, self._contrasts(T0, T1, encoded), pointwise=True)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> float:
        """Return the AIPW average treatment effect; with other rows as `X`, the mean of `effect` at them.

        As in EconML, `ate(X[T == 1])` averages a linear predictor over the treated, and so is not the ATT.
        For that, and for subgroups, use `average_effect`. With a dose, any `X` gives the mean of `effect`.
        """
        encoded = self._encode(X)
        contrasts = self._contrasts(T0, T1, encoded)
        rows = None if self._is_everyone(encoded, contrasts) else encoded
        return float((self._effects(rows) * contrasts).sum(axis=1).mean())

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> tuple[float, float]:
        """Return the 1 - `alpha` confidence interval for `ate`."""
        low, high = self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)
        return float(low), float(high)

    def ate_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `ate`."""
        encoded = self._encode(X)
        contrasts = self._contrasts(T0, T1, encoded)
        return self._summary(encoded, contrasts, lambda rows: self._inference_for(rows, contrasts))

    def const_marginal_effect(self, X: Any = None) -> Array:
        """Return every arm's effect against the control, as (rows, arms - 1); or a unit of dose's, by row."""
        return self._effects(self._encode(X)) @ self._all_contrasts.T

    def const_marginal_effect_interval(self, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `const_marginal_effect`."""
        return self.const_marginal_effect_inference(X).conf_int(alpha)

    def const_marginal_effect_inference(self, X: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `const_marginal_effect`."""
        return self._inference_for_all_arms(self._encode(X), pointwise=True)

    def const_marginal_ate(self, X: Any = None) -> Any:
        """Return every arm's ATE against the control."""
        encoded = self._encode(X)
        rows = None if self._is_everyone(encoded, self._all_contrasts[:1]) else encoded
        return self._effects(rows).mean(axis=0) @ self._all_contrasts.T

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `const_marginal_ate`."""
        return self.const_marginal_ate_inference(X).conf_int_mean(alpha=alpha)

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `const_marginal_ate`."""
        return self._summary(self._encode(X), None, self._inference_for_all_arms)

    def marginal_effect(self, T: Any, X: Any = None) -> Array:
        """Return the slope of the effect at each treatment in `T`."""
        if not self._fitted.schema.curve:
            return super().marginal_effect(T, X)
        return self.marginal_effect_inference(T, X).point_estimate

    def marginal_effect_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `marginal_effect`."""
        return self.marginal_effect_inference(T, X).conf_int(alpha)

    def marginal_effect_inference(self, T: Any, X: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `marginal_effect`."""
        if not (curve := self._fitted.schema.curve):
            inference = self.const_marginal_effect_inference(X)
            return inference._expand_outputs(len(np.atleast_1d(T))) if X is None else inference
        doses, step = read_dose(as_column(np.atleast_1d(T), "T")), 1e-5 * np.ptp(curve.percentiles)
        warn_outside(curve, doses)
        return self._inference_for(
            self._encode(X), (curve.basis(doses + step) - curve.basis(doses - step)) / (2 * step)
        )

    def marginal_ate(self, T: Any, X: Any = None) -> Array:
        """The mean of `marginal_effect`. Without a curve, that is `const_marginal_ate`."""
        return self.marginal_effect(T, X).mean() if self._fitted.schema.curve else self.const_marginal_ate(X)

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `marginal_ate`."""
        return self.marginal_ate_inference(T, X).conf_int_mean(alpha=alpha)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """Return EconML's inference results for `marginal_ate`."""
        if self._fitted.schema.curve:
            return self.marginal_effect_inference(T, X).population_summary()
        return self.const_marginal_ate_inference(X)

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: Any = None,
        treatment_names: Any = None,
        output_names: Any = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Return SHAP's explanations by outcome and arm, with a value for each column of `X`."""
        encoded, encoder = self._encode(X, featurize=False), self._fitted.schema.modifiers
        if encoded is None or encoder is None:
            raise ValueError("shap_values needs rows of effect modifiers as X.")

        def effects(rows: Array) -> Array:
            """SHAP can mix only numbers, so each cell holds the number of the row that its value is from."""
            mixed = encoded[np.rint(rows).astype(int)[:, encoder.sources], np.arange(encoded.shape[1])]
            return self._effects(self._fitted.features(mixed)) @ self._all_contrasts.T

        numbers = np.repeat(np.arange(len(encoded), dtype=float)[:, None], len(encoder.inputs), axis=1)
        names = feature_names, treatment_names, output_names, self._input_names
        state = np.random.get_state()  # noqa: NPY002  (SHAP reseeds it)
        try:
            explained = _shap_explain_cme(effects, numbers, self._d_t, self._d_y, *names, background_samples)
        finally:
            np.random.set_state(state)  # noqa: NPY002
        for explanation in (e for by_arm in explained.values() for e in by_arm.values()):
            explanation.data = np.asarray(encoder.in_order(encoder.as_table(X)))
        return explained

    def _expand_treatments(self, X: Any = None, *Ts: Any, transform: bool = True) -> tuple[Any, ...]:
        return (X, *map(np.atleast_1d, Ts))

    @property
    def _input_names(self) -> dict[str, list[str] | None]:
        schema = self._fitted.schema
        return {
            "feature_names": schema.modifiers.inputs if schema.modifiers else None,
            "output_names": [schema.outcome],
            "treatment_names": schema.labels
            if schema.doses
            else [schema.treatment + f"_{schema.arms[k]}" * (not schema.is_dose) for k in self._other_arms],
        }

    @property
    def _d_y(self) -> tuple[int, ...]:
        return ()

    @property
    def _d_t(self) -> tuple[int, ...]:
        return self._all_contrasts.shape[:-1]

    @property
    def _other_arms(self) -> list[int]:
        schema = self._fitted.schema
        return (
            [0] if schema.is_dose else [comparison.pair[1] for comparison in schema.comparisons(self._pair)]
        )

    def _encode(self, X: Any, featurize: bool = True) -> Array | None:
        encoder = self._fitted.schema.modifiers
        if X is None:
            return None
        if encoder is None:
            raise ValueError(
                "X was None at fit, so the effect has no modifiers. Leave X out, or fit with it."
            )
        table = encoder.as_table(X)
        if not len(table):
            raise ValueError("X has no rows.")
        encoded = encoder.transform(table)
        return self._fitted.features(encoded) if featurize else encoded

    def _is_everyone(self, X: Array | None, contrasts: Array) -> bool:
        """The fitted rows, under one contrast, stand for the population whose effect AIPW estimates."""
        model = self._fitted.effects
        return (
            X is not None
            and model is not None
            and not self._fitted.schema.is_dose
            and len(np.unique(contrasts, axis=0)) == 1
            and model.fitted.matches(X)
        )

    def _summary(
        self, X: Array | None, contrasts: Array | None, infer: Callable[[Array | None], _PointResults]
    ) -> _MeanResults:
        """Summarise the effects at rows `X`, under `contrasts` or for all arms."""
        if not self._is_everyone(X, self._all_contrasts[:1] if contrasts is None else contrasts):
            return infer(X).population_summary()
        overall = infer(None)
        if isinstance(self._fitted.effects, LinearEffects):
            summary = infer(X).population_summary()
        else:  # its rows have no errors of their own
            summary, effects = overall.population_summary(), self._effects(X)
            summary.pred = effects @ (self._all_contrasts.T if contrasts is None else contrasts[0])
            summary.pred_stderr = np.broadcast_to(overall.stderr[0], summary.pred.shape)
        summary.center, summary.mean_pred_stderr = overall.pred[0], overall.mean_pred_stderr
        return summary

    @property
    def _all_contrasts(self) -> Array:
        """One row for each other arm, or column of doses. A single dose has no such axis, as in EconML."""
        if self._fitted.schema.doses:
            return np.eye(len(self._fitted.schema.labels))
        if self._fitted.schema.is_dose:
            return np.ones(1)
        arms = np.eye(len(self._fitted.schema.arms))[:, 1:]
        return arms[self._other_arms] - arms[self._pair[0]]

    def _contrasts(self, T0: Any, T1: Any, X: Array | None) -> Array:
        """Return (1 or rows, effects) coefficients on the effects against the first arm, or on a dose's."""
        schema, codes, n_rows = self._fitted.schema, [], None if X is None else len(X)
        if doses := schema.doses:
            ends = [
                default if given is None else given
                for given, default in zip((T0, T1), self._pair, strict=True)
            ]
            low, high = (doses.columns(end, name) for end, name in zip(ends, ("T0", "T1"), strict=True))
            if len(low) != len(high) and 1 not in (len(low), len(high)):
                raise ValueError(f"T0 has {len(low)} rows, and T1 {len(high)}. Give one, or as many of each.")
            if doses.curve:
                warn_outside(doses.curve, np.concatenate([np.ravel(end) for end in ends]).astype(float))
            return high - low
        for name, given, default in zip(("T0", "T1"), (T0, T1), self._pair, strict=True):
            column = as_column([given] if np.ndim(given) == 0 else given, name)
            if len(column) != 1 and len(column) != (n_rows := n_rows or len(column) or 1):
                raise ValueError(
                    f"{name} has {len(column)} values for {n_rows} rows. Give one, or one for each row."
                )
            if given is None:
                codes.append([default])
            elif schema.is_dose:
                codes.append(read_dose(column, name).tolist())
            else:
                codes.append(schema.codes(column, name).tolist())
        if (T0 is None) != (T1 is None) and codes[0] == codes[1]:
            both = codes[0][0] if schema.is_dose else schema.labels[codes[0][0]]
            warn(f"T0 and T1 are both {both!r}, one by default, so the effect is zero. Give both.")
        if schema.is_dose:
            return np.subtract(codes[1], codes[0], dtype=float)[:, None]
        arms = np.eye(len(schema.arms))[:, 1:]
        return arms[codes[1]] - arms[codes[0]]

    def _effects(self, X: Array | None) -> Array:
        result = self._fitted
        if X is None or result.effects is None:
            return result.everyone.against_control()[0][None]
        return result.effects.predict(X)

    def _inference_for(self, X: Array | None, contrasts: Array, pointwise: bool = False) -> _PointResults:
        result, model = self._fitted, self._fitted.effects
        value = (self._effects(X) * contrasts).sum(axis=1)
        contrasts = np.broadcast_to(contrasts, (len(value), contrasts.shape[1]))
        if X is not None and model is not None and not isinstance(model, LinearEffects):
            raise ValueError(model.refusal)
        if X is not None and isinstance(model, LinearEffects):
            basis, covariance = model.basis(X), model.covariance
            if pointwise:
                model.check_support(basis)
        else:
            basis, covariance = np.ones((1, 1)), result.everyone.against_control()[1]
        gradients = (contrasts[:, :, None] * basis[:, None, :]).reshape(len(value), -1)
        gradients = np.vstack([gradients, gradients.mean(axis=0)])
        flat = covariance.reshape(gradients.shape[1], -1)
        stderr = np.sqrt(np.maximum(np.einsum("ij,ij->i", gradients @ flat, gradients), 0))
        return self._results(None, value, stderr[:-1], stderr[-1])

    def _inference_for_all_arms(self, X: Array | None, pointwise: bool = False) -> _PointResults:
        if self._all_contrasts.ndim == 1:
            return self._inference_for(X, self._all_contrasts[None], pointwise)
        parts = [self._inference_for(X, row[None], pointwise) for row in self._all_contrasts]
        value, stderr = (
            np.column_stack([getattr(part, name) for part in parts]) for name in ("pred", "stderr")
        )
        return self._results(len(parts), value, stderr, np.array([part.mean_pred_stderr for part in parts]))

    def _results(self, d_t: int | None, value: Array, stderr: Array, mean_stderr: Any) -> _PointResults:
        results = _PointResults(d_t, 1, value, stderr, mean_stderr, "effect", **self._input_names)
        return self._with_reference(results)

    def _with_reference(self, results: _PointResults) -> _PointResults:
        results.dof = self._fitted.everyone.dof
        if isinstance(self._fitted, Instrumented):
            results.instrumented = self._fitted.joint()
        return results
