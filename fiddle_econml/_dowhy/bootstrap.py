"""DoWhy's bootstrap, with clusters kept whole, a seed, and each set of refits made once."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimator

from fiddle_econml._utils.checks import as_seed
from fiddle_econml._utils.shards import Array


class Bootstrap(CausalEstimator):
    _scale: str
    _refits: dict[tuple[int, float], Any]  # shared by an estimator and the copy that its last estimate holds

    def _refit(self, rows: Array, groups: Array | None) -> float:
        raise NotImplementedError

    def _generate_bootstrap_estimates(
        self, data: pd.DataFrame, num_bootstrap_simulations: int, sample_size_fraction: float
    ) -> Any:
        if self.fiddle._whole.further:
            raise ValueError(
                "DoWhy's bootstrap takes one outcome. Use the default intervals, or estimate each by itself."
            )
        key = num_bootstrap_simulations, sample_size_fraction
        if key not in self._refits:
            rng = np.random.default_rng(as_seed(self.fiddle.random_state))
            clusters = self.fiddle._fitted.predictions.rows.clusters
            units = list(
                pd.RangeIndex(len(data))
                .groupby(np.arange(len(data)) if clusters is None else clusters)
                .values()
            )
            values = []
            for _ in range(num_bootstrap_simulations):
                drawn = [
                    units[k] for k in rng.integers(len(units), size=int(sample_size_fraction * len(units)))
                ]
                groups = np.repeat(
                    np.arange(len(drawn)), list(map(len, drawn))
                )  # one drawn twice counts as two
                values.append(self._refit(np.concatenate(drawn), None if clusters is None else groups))
            settings = {"num_simulations": key[0], "sample_size_fraction": key[1]}
            self._refits[key] = self.BootstrapEstimates(np.array(values), settings)
        return self._refits[key]

    def _test_significance_with_bootstrap(
        self, data: pd.DataFrame, estimate_value: float, num_null_simulations: int | None = None
    ) -> dict[str, Any]:
        """DoWhy would shuffle the outcome, which ignores clusters, confounding, the arms and the scale."""
        count = num_null_simulations or self.num_null_simulations
        values = np.append(self._generate_bootstrap_estimates(data, count, 1).estimates, estimate_value)
        values = values if self._scale == "difference" else np.log(values)
        fraction = float(np.mean(np.abs(values[:-1] - values[-1]) >= abs(values[-1])))
        return {"p_value": fraction or (0, 1 / count)}
