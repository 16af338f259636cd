"""`FIDDLE().dowhy`. EconML's own wrapper can fit only EconML's classes."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd
from dowhy import CausalModel
from econml.dowhy import DoWhyWrapper

from fiddle_econml._data.columns import check_aligned, name_of
from fiddle_econml._data.kinds.declared import unexpanded_columns
from fiddle_econml._data.survival import Survival, as_survival
from fiddle_econml._data.table import as_table, column_names
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing


@stored
class FiddleDoWhy(DoWhyWrapper):
    def fit(
        self,
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        *,
        Z: Any = None,
        instrument_names: list[str] | None = None,
        outcome_names: list[str] | None = None,
        treatment_names: list[str] | None = None,
        feature_names: list[str] | None = None,
        confounder_names: list[str] | None = None,
        graph: Any = None,
        control_value: Any = 0,
        treatment_value: Any = 1,
        target_units: Any = "ate",
        **fit_params: Any,
    ) -> Self:
        """Build a `CausalModel`, identify the effect and estimate it; then refuters can run."""
        index = check_aligned(Y=Y, T=T, X=X, W=W, Z=Z)
        frames = {}
        of_survival = {}
        status = None
        if isinstance(Y := as_survival(Y), Survival):
            time, status = Y.columns
            status = status.rename(name_of(status, "status"))
            of_survival = {"status": status.name, "cause": Y.cause}
            Y = time.rename(name_of(time, "Y"))
        given = {
            "Y": (Y, outcome_names),
            "T": (T, treatment_names),
            "X": (X, feature_names),
            "W": (W, confounder_names),
            "Z": (Z, instrument_names),
            "status": (status, None),
        }
        for role, (values, names) in given.items():
            if values is not None:
                table = as_table(values, role, unexpanded_columns(self._cate_estimator.column_kinds))
                frame = pd.DataFrame(table).set_axis(names or column_names(table, role), axis=1)
                frames[role] = frame if index is None else frame.set_axis(index)
        data = pd.concat(frames.values(), axis=1)
        if data.columns.has_duplicates:
            raise ValueError(
                f"Y, T, X and W share column names: {listing(data.columns[data.columns.duplicated()])}."
            )
        outcome, treatment, modifiers, controls, instruments = (
            list(frames.get(role, ())) for role in "YTXWZ"
        )
        self.dowhy_ = CausalModel(
            data,
            treatment,
            outcome,
            graph,
            common_causes=modifiers + controls,
            instruments=instruments,
            effect_modifiers=modifiers,
        )
        self.identified_estimand_ = self.dowhy_.identify_effect(
            proceed_when_unidentifiable=True, optimize_backdoor=graph is None and bool(modifiers + controls)
        )
        self.estimate_ = self.dowhy_.estimate_effect(
            self.identified_estimand_,
            method_name="iv.fiddle" if instruments else "backdoor.fiddle",
            control_value=control_value,
            treatment_value=treatment_value,
            target_units=target_units,
            effect_modifiers=modifiers,
            method_params={"estimator": self._cate_estimator, "fit_params": fit_params, **of_survival},
        )
        return self
