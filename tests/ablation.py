"""Switch off each mechanism of the default in turn, on the same draws, and report what it is worth.

    python -m tests.ablation --data DATA [MECHANISM ...]

It reaches into private modules, so it lives with the tests. Finished draws are kept under --out.
"""

import argparse
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from fiddle_econml import FIDDLE, datasets
from fiddle_econml._factors.ranks import Ranks
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.views import choose_views
from fiddle_econml._fastnn.calibration import Link
from ray_jobs.benchmarks import long_tables, textbook, varied
from ray_jobs.studies.cells import draw, matrix

SEED = 400  # the first of those used here
SCENARIOS = ["paper", "curved", "no_factor", "dense", "heavy_tails", "lognormal", "binary", "weak_factors"]
SPECIAL = [
    "signs",
    "triple",
    "step",
    "cross-fitted",
    ("returns", "size"),
    ("speech", "dozens"),
    ("words", "groups"),
    "signals",
]


def returning(target, value):
    return lambda: patch(f"fiddle_econml.{target}", lambda *_, **__: value)


def setting(target, value):
    return lambda: patch(f"fiddle_econml.{target}", value)


def without_view(shape):
    def others(*arguments):
        return [view for view in choose_views(*arguments) if view.shape != shape]

    return setting("_fastnn.background.features.choose_views", others)


def without_kernel(*arguments, of=Features.of):
    features = of(*arguments)
    splits = features._splits[: 1 + len(features._views)]
    return Features(arguments[1], arguments[3], splits, features._views, [])


SWITCHES = {
    "background": returning("_joint.thin.may_be_thin", False),
    "correction": lambda: patch(
        "fiddle_econml._joint.correction._corrections",
        lambda h, sums, shares: (np.empty((len(h.slab), 0)), np.empty((0, len(shares)))),
    ),
    "deep network": returning("_joint.networks.can_learn", False),
    "small network": returning("_fastnn.working_set._predicts", False),
    **{f"{shape} view": without_view(shape) for shape in ("count", "profile", "magnitude", "bend", "squash")},
    "slab": returning("_fastnn.background.mixed.Mixed._fit_slab", None),
    "kernel": lambda: patch.object(Features, "of", without_kernel),
    "kernel on counts": returning("_fastnn.background.features._is_most_of_a_table_of_counts", False),
    "rank copies": returning("_factors.ranks.Ranks.fit", Ranks.none()),
    "factor refinement": returning("_factors.refinement.Refinement.fit", None),
    "curve screen": returning("_fastnn.working_set.curved_columns", []),
    "pair screen": returning("_fastnn.working_set.interacting_pairs", []),
    "calibration curve": returning("_fastnn.working_set.fit_link", Link()),
    "second selection": setting("_fastnn.selection.greedy._MAX_ROUNDS_AGAIN", 0),
    "triple products": returning("_fastnn.selection.screening.Screen.cubes", []),
    "finer steps": returning("_fastnn.selection.screening.Screen.nudged", []),
    "arm precision": setting("_fastnn.working_set._by_arm_precision", lambda target, *_: target),
    "early exit": returning("_fastnn.working_set.WorkingSet._gain", 0.0),
    "correction's parts": lambda: patch.multiple(
        "fiddle_econml._joint.correction", _BY_FAMILY=0, _BY_SLAB=0, _UNSEEN=0, _BY_ARM=0
    ),
    "variance floor": setting("_joint.backgrounds._FLOOR", 0),
}


@cache
def _long(name, teacher, folder):
    table = long_tables.long_table(name, folder)
    return long_tables.confounded_by(
        table.X[:10_000], long_tables.taught_confounder(table, teacher, SEED)[:10_000], SEED
    )


def _from_oracle(study, **options):
    scores = study.oracle_scores()
    return (
        (FIDDLE(**options).fit(study.Y, study.T, W=study.X).ate() - scores.mean())
        / scores.std()
        * np.sqrt(len(scores))
    )


def simulations(folder, k):
    return _from_oracle(
        datasets.make_scenario(SCENARIOS[k % 8], n=3000, p=(300, 80)[k // 8], random_state=SEED + k)
    )


def acic(folder, k):
    """The ATT's error, over the standard error that noise of variance one would give in a trial."""
    study = draw("acic", 0, 0, k, 0, folder)
    error = FIDDLE().fit(study.Y, study.T, W=study.X).average_effect("att").value - study.truth
    return error * study.T.std() * np.sqrt(len(study.T))


def short(folder, k):
    return _from_oracle(varied.varied_design(folder, SEED + k)[0])


def long(folder, k):
    return _from_oracle(
        _long(("flights", "diamonds", "reviews")[k // 2], long_tables.TEACHERS[k % 2], folder)
    )


def grid(folder, k):
    return textbook.once(SEED + k)["bias"]


def special(folder, k):
    """Two draws each of confounders that one mechanism was made for."""
    kind, rng = SPECIAL[k // 2], np.random.default_rng(SEED + k)
    if isinstance(kind, tuple):
        return _from_oracle(datasets.simulate_on(matrix(kind[0], folder), kind[1], SEED + k))
    if kind == "signals":
        return _from_oracle(draw("acic2019_4", 0, 0, k, 0, folder).study, discrete_outcome=True)
    if kind == "cross-fitted":
        return _from_oracle(datasets.make_scenario("dense", n=3000, p=500, random_state=SEED + k), cv=2)
    X = rng.normal(size=(4000, 20 if kind == "triple" else 300))
    shapes = {
        "signs": np.sign(X[:, 1] * X[:, 2]),
        "triple": X[:, :3].prod(axis=1),
        "step": 4.0 * (X[:, 0] > 0.37) - 2,
    }
    c = shapes[kind]
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    T = rng.binomial(1, propensity)
    return _from_oracle(datasets.Study(c + T + rng.normal(0, 0.5, len(c)), T, X, propensity, c, c + 1, 1))


SUITES = {
    special: range(2 * len(SPECIAL)),
    simulations: range(16),
    acic: range(5),
    short: [k for k in range(24) if k % 8 not in (2, 4)],  # without the two widest tables
    long: range(5),
    grid: range(16),
}


def _suites_of(switch):
    """Those in which a mechanism has its work."""
    if switch in ("default", "background", "correction"):
        return [suite for suite in SUITES if suite is not special or switch == "default"]
    if switch in ("pair screen", "triple products", "finer steps"):
        return [simulations, acic, grid, special]
    if switch in ("kernel on counts", "magnitude view"):
        return [special]
    if switch in ("deep network", "profile view"):
        return [short, long]
    if switch.endswith("view") or switch in ("slab", "kernel", "correction's parts", "variance floor"):
        return [short, *[special] * (switch == "slab")]
    return [
        simulations,
        acic,
        grid,
        *[short] * (switch in ("small network", "rank copies", "calibration curve")),
    ]


def _errors(suite, switch, folder, out):
    path = out / f"{suite.__name__}, {switch}.json"
    if not path.exists():
        with (
            SWITCHES.get(switch, nullcontext)(),
            threadpool_limits(1),
            warnings.catch_warnings(action="ignore"),
        ):
            path.write_text(json.dumps([float(suite(folder, k)) for k in SUITES[suite]]))
    return np.array(json.loads(path.read_text()))


def _change(off, on):
    """Of the RMS error, with its Monte Carlo error."""
    sizes, squares = np.sqrt(np.square([off, on]).mean(axis=1)), off**2 - on**2
    if not squares.any():
        return "0"
    return f"{sizes[0] - sizes[1]:+.2f} ({squares.std(ddof=1) / np.sqrt(len(on)) / sizes.sum():.2f})"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.ablation", description=__doc__)
    parser.add_argument("switches", nargs="*", metavar="MECHANISM", help=f"of: {', '.join(SWITCHES)}")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("results/ablation"))
    options = parser.parse_args()
    for name in set(options.switches) - set(SWITCHES):
        parser.error(f"{name!r} is not one of: {', '.join(SWITCHES)}")
    options.out.mkdir(parents=True, exist_ok=True)
    switches = options.switches or list(SWITCHES)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = {
            (switch, suite): pool.submit(_errors, suite, switch, options.data, options.out)
            for switch in ["default", *switches]
            for suite in _suites_of(switch)
        }
        errors = {key: run.result() for key, run in runs.items()}
    rows = {
        "RMS error of the default": [f"{np.sqrt(np.square(errors['default', s]).mean()):.2f}" for s in SUITES]
    }
    rows |= {
        f"Without the {switch}": [
            _change(errors[switch, s], errors["default", s]) if (switch, s) in errors else "" for s in SUITES
        ]
        for switch in switches
    }
    columns = [f"{suite.__name__} [{len(draws)}]" for suite, draws in SUITES.items()]
    print(pd.DataFrame(rows, index=columns).T.to_markdown(disable_numparse=True))


if __name__ == "__main__":
    main()
