"""Named sweeps. Each is a list of blocks: scenarios x n x p x methods x replications."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

from fiddle_econml.datasets import CONFOUNDINGS
from ray_jobs.studies.cells import MATRICES, Cell

QUICK = ("oracle_aipw", "fiddle", "oracle_ipw")
SLOW = ("fiddle_paper", "vanilla_nn", "ganite", "dr", "dml", "cf", "factor_cf")
DIMENSIONS = (10, 50, 100, 500, 1000, 5000, 10000)
STRESS = (
    "heavy_tails",
    "skewed",
    "lognormal",
    "binary",
    "instrument",
    "rare_treatment",
    "weak_factors",
    "many_factors",
    "no_effect",
)


def grid(
    scenarios: Sequence[str], n: Sequence[int], p: Sequence[int], methods: Sequence[str], draws: int
) -> list[Cell]:
    return [Cell(*values) for values in product(scenarios, n, p, range(draws), methods)]


def _accuracy() -> list[Cell]:
    # scenario, n, p, and the draws for FIDDLE, DoubleML with lasso, with LightGBM, and EconML
    rows = [
        ("paper", 5000, 1000, 100, 3, 3, 1),
        ("paper", 5000, 10000, 15, 1, 1, 1),
        ("paper", 1000, 1000, 100, 5, 3, 1),
        ("curved", 5000, 1000, 50, 3, 3, 1),
        ("no_factor", 5000, 1000, 50, 3, 3, 1),
        ("dense", 5000, 1000, 100, 3, 3, 1),
        ("images", 5000, 3072, 15, 3, 1, 1),
        ("ihdp", 747, 25, 100, 100, 100, 10),
        ("acic", 4802, 58, 5, 5, 5, 2),
        ("acic2019_2", 1500, 178, 30, 0, 0, 0),
        ("acic2019_4", 2000, 178, 30, 0, 0, 0),
    ]
    methods = ("fiddle", "doubleml_lasso", "doubleml_lightgbm", "econml_default")
    return [
        cell
        for scenario, n, p, *draws in rows
        for method, count in zip(methods, draws, strict=True)
        for cell in grid([scenario], [n], [p], [method], count)
    ]


def _on_real(kinds: Sequence[str], draws: dict[str, int]) -> list[Cell]:
    return [
        cell
        for name, (n, p) in MATRICES.items()
        for method, count in draws.items()
        for cell in grid([f"{name}-{kind}" for kind in kinds], [n], [p], [method], count)
    ]


_BESIDE_THE_DEFAULT = {
    "fiddle_no_network": 1,
    "fiddle_no_background": 1,
    "doubleml_lasso": 1,
    "doubleml_lightgbm": 1,
}
PRESETS = {
    "wide": _on_real(CONFOUNDINGS[:4], {"fiddle": 10, **_BESIDE_THE_DEFAULT}),
    "wide-more": _on_real(CONFOUNDINGS[4:], {"fiddle": 1}),
    "accuracy": _accuracy(),
    "stress": grid(STRESS, [5000], [1000], ["fiddle"], 10)
    + grid(["paper", "dense"], [300], [5000], ["fiddle"], 30),
    "dimension": grid(["paper"], [5000], DIMENSIONS, QUICK + SLOW, 100),
    "dimension-smoke": grid(["paper"], [200], [10, 100], (*QUICK, "dr", "factor_cf"), 2),
    "sample-size": grid(
        ["paper"],
        range(1000, 10001, 1000),
        (10, 100, 200, 500, 1000, 2000, 5000),
        ("fiddle", "fiddle_paper"),
        100,
    ),
    "sample-size-smoke": grid(["paper"], [300, 600], [10, 100], ["fiddle"], 2),
    "cifar": grid(["images"], [5000], [3072], QUICK + SLOW, 100),
    "cifar-smoke": grid(["images"], [500], [3072], (*QUICK, "factor_cf"), 2),
    "reproduction": [
        *grid(["paper"], [5000], DIMENSIONS, QUICK, 100),
        *grid(["paper"], [1000, 2000, 10000], [100, 1000, 5000], ["fiddle"], 30),
        *grid(["paper"], [5000], [100, 1000], SLOW, 3),
        *grid(["images"], [5000], [3072], QUICK, 30),
        *grid(["images"], [5000], [3072], SLOW, 3),
    ],
}
