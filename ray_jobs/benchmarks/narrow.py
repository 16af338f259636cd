"""A long narrow table with one large category, on which time and memory are compared with LightGBM's."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import datasets

_NUMBERS = 20
_STORES = 500


def narrow_study(n_rows: int, seed: int) -> datasets.Study:
    """The confounder is (x0 + |x1| + x2 x3 + the store's effect) / 1.8, and the effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_rows, _NUMBERS), dtype=np.float32)
    store = rng.integers(_STORES, size=n_rows)
    c = (x[:, 0] + np.abs(x[:, 1]) + x[:, 2] * x[:, 3] + rng.normal(size=_STORES)[store]) / 1.8
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    T = (rng.random(n_rows) < propensity).astype(int)
    table = pd.DataFrame(x, copy=False).add_prefix("x")
    table["store"] = pd.Categorical.from_codes(store, [f"s{k}" for k in range(_STORES)])
    return datasets.Study(c + T + rng.normal(size=n_rows), T, table, propensity, c, c + 1, 1.0)
