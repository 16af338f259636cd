"""The average effect on real covariates, short and long, in units of the oracle's standard error."""

from __future__ import annotations

import time
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, datasets
from ray_jobs.benchmarks import long_tables, peers
from ray_jobs.benchmarks.pages import percent, rms
from ray_jobs.benchmarks.tasks import run
from ray_jobs.benchmarks.varied import varied_design
from ray_jobs.studies.cells import MATRICES, Cell, Draw, matrix
from ray_jobs.studies.methods import doubleml_lightgbm

DEFAULT = "FIDDLE"
NO_NETWORK = "FIDDLE, networks off"
FOLDS = "FIDDLE(cv=5)"
LIGHTGBM = "DoubleML, LightGBM"
_WIDE_DRAWS = 2
_VARIED_DRAWS = 96
_VARIED_WITHOUT = 24
_LONG_DRAWS = 3
# times the run's seed; lower seeds were used in development
_FIRST_VARIED = 1000
_FIRST_LONG = 10
_FAR = 3  # of a fit's own standard errors: a miss that it should have warned of


def estimator(method: str) -> FIDDLE:
    if method == DEFAULT:
        return FIDDLE()
    if method == FOLDS:
        return FIDDLE(cv=5)
    return FIDDLE(
        model_regression=FASTNNRegressor(max_epochs=0), model_propensity=FASTNNClassifier(max_epochs=0)
    )


def scored(method: str, study: datasets.Study, seed: int) -> dict[str, Any]:
    scores = study.oracle_scores()
    record = dict[str, Any](method=method)
    unit = scores.std(ddof=1) / np.sqrt(len(scores))
    started = time.perf_counter()
    if method == LIGHTGBM:
        X = study.X.astype(np.float32).toarray() if sparse.issparse(study.X) else study.X  # type: ignore[attr-defined]
        value, stderr = doubleml_lightgbm(Draw(study.Y, study.T, X, study.ate), seed)
        half = 1.959964 * (stderr or 0)
    else:
        fit = estimator(method).fit(study.Y, study.T, W=study.X)
        effect = fit.average_effect()
        checks = fit.diagnostics()
        value = effect.value
        stderr = effect.stderr
        half = np.ptp(effect.conf_int) / 2
        record |= {"left": checks.bias_left or 0, "warns": any("bias" in text for text in checks.warnings)}
    return record | {
        "seconds": time.perf_counter() - started,
        "error": (value - study.ate) / unit,
        "distance": (value - scores.mean()) / unit,
        "oracle": (scores.mean() - study.ate) / unit,
        "width": half / (1.959964 * unit),
        "covers": abs(value - study.ate) <= half,
        "far": abs(value - study.ate) > _FAR * (stderr or 0),
    }


def _wide(
    name: str, kind: str, replication: int, folder: Path, seed: int, method: str = DEFAULT
) -> dict[str, Any]:
    own = Cell(f"{name}-{kind}", *MATRICES[name], replication, "").seed(seed)
    study = datasets.simulate_on(matrix(name, folder), kind, own)
    return scored(method, study, own) | {"table": name, "kind": kind}


def _varied(method: str, folder: Path, seed: int) -> dict[str, Any]:
    study, knobs = varied_design(folder, seed)
    return scored(method, study, seed) | knobs | {"seed": seed}


@lru_cache(maxsize=1)
def long_study(name: str, teacher: str, folder: Path, seed: int) -> datasets.Study:
    table = long_tables.long_table(name, folder)
    return long_tables.confounded_by(table.X, long_tables.taught_confounder(table, teacher, seed), seed)


def _long(methods: list[str], name: str, teacher: str, folder: Path, seed: int) -> list[dict[str, Any]]:
    study = long_study(name, teacher, folder, seed)
    return [scored(method, study, seed) | {"table": name, "teacher": teacher} for method in methods]


def wide_draws(
    folder: Path, seed: int, kinds: Any = datasets.CONFOUNDINGS[:4], draws: int = _WIDE_DRAWS
) -> pd.DataFrame:
    cells = [(name, kind, k) for name in MATRICES for kind in kinds for k in range(draws)]
    return pd.DataFrame(run([(_wide, *cell, folder, seed) for cell in cells]))


def varied_draws(folder: Path, seed: int) -> pd.DataFrame:
    counts = {DEFAULT: _VARIED_DRAWS, NO_NETWORK: _VARIED_WITHOUT}
    tasks = [
        (_varied, m, folder, _FIRST_VARIED * seed + k) for m, count in counts.items() for k in range(count)
    ]
    return pd.DataFrame(run(tasks))


def long_draws(folder: Path, seed: int) -> pd.DataFrame:
    """Other methods see the first draw. DoubleML sees all three where it is quick, and no images."""
    tasks = []
    for name in long_tables.TABLES:
        later = [DEFAULT, *[LIGHTGBM] * (name in ("flights", "diamonds"))]
        first = [DEFAULT, NO_NETWORK, *[LIGHTGBM] * (name != "clothes")]
        tasks += [
            (_long, later if k else first, name, teacher, folder, _FIRST_LONG * seed + k)
            for k in range(_LONG_DRAWS)
            for teacher in long_tables.TEACHERS
        ]
    return pd.DataFrame([row for rows in run(tasks) for row in rows])


def _measures(label: str, draws: pd.DataFrame) -> dict[str, Any]:
    return {
        "": label,
        "Fits": len(draws),
        "RMSE": f"{rms(draws['error']):.2f}",
        "Oracle": f"{rms(draws['oracle']):.2f}",
        "Mean distance": f"{draws['distance'].abs().mean():.2f}",
        "Covers": percent(draws["covers"]),
        "Width": f"{draws['width'].mean():.2f}",
    }


def wide(folder: Path, seed: int) -> pd.DataFrame:
    draws = wide_draws(folder, seed)
    rows = [
        _measures(DEFAULT, draws),
        *(_measures(f"`{k}`", part) for k, part in draws.groupby("kind", sort=False)),
    ]
    rows += [
        {"": method, "Fits": fits, "RMSE": f"{error:.2f}", "Covers": f"{covers:.0%}", "Width": f"{width:.2f}"}
        for method, (fits, error, covers, width) in peers.ON_SHORT_TABLES.items()
    ]
    return pd.DataFrame(rows)


def folds(folder: Path, seed: int) -> pd.DataFrame:
    """Cross-fitting beside the default, on the first draw of each short table and kind."""
    cells = [(name, kind, 0) for name in MATRICES for kind in datasets.CONFOUNDINGS[:4]]
    crossed = pd.DataFrame(run([(_wide, *cell, folder, seed, FOLDS) for cell in cells]))
    return pd.DataFrame([_measures(DEFAULT, wide_draws(folder, seed, draws=1)), _measures(FOLDS, crossed)])


def wide_more(folder: Path, seed: int) -> pd.DataFrame:
    draws = wide_draws(folder, seed, datasets.CONFOUNDINGS[4:], 1)
    return pd.DataFrame([_measures(f"`{kind}`", part) for kind, part in draws.groupby("kind", sort=False)])


def varied(folder: Path, seed: int) -> pd.DataFrame:
    draws = varied_draws(folder, seed)
    own, without = (draws[draws["method"] == method] for method in (DEFAULT, NO_NETWORK))
    rows = [_measures(DEFAULT, own)]
    rows += [
        _measures("{}, {:,} × {:,}".format(name, *MATRICES[name]), part)  # noqa: RUF001
        for name, part in own.groupby("table", sort=False)
    ]
    same = own[own["seed"].isin(without["seed"])]
    return pd.DataFrame([*rows, _measures(NO_NETWORK, without), _measures("FIDDLE on those draws", same)])


def long(folder: Path, seed: int) -> pd.DataFrame:
    def distances(part: pd.DataFrame) -> str:
        return ", ".join(f"{distance:.1f}" for distance in part["distance"])

    draws = long_draws(folder, seed)
    rows = []
    for (name, teacher), cell in draws.groupby(["table", "teacher"], sort=False):
        own, without, peer = (cell[cell["method"] == method] for method in (DEFAULT, NO_NETWORK, LIGHTGBM))
        rows.append(
            {
                "Table, teacher": f"{name}, {teacher}",
                DEFAULT: distances(own),
                "Covers": f"{own['covers'].sum()} of {len(own)}",
                "Width": f"{own['width'].mean():.1f}",
                "Seconds": f"{own['seconds'].mean():.0f}",
                "Networks off": distances(without),
                LIGHTGBM: distances(peer) or "not run",
                "Its seconds": f"{peer['seconds'].mean():.0f}" * bool(len(peer)),
            }
        )
    return pd.DataFrame(rows)


def long_in_all(folder: Path, seed: int) -> pd.DataFrame:
    return pd.DataFrame(
        [_measures(m, part) for m, part in long_draws(folder, seed).groupby("method", sort=False)]
    )


def bias(folder: Path, seed: int) -> pd.DataFrame:
    """How well a fit knows its own bias, over the default's fits in the three parts above."""
    short = pd.concat([wide_draws(folder, seed), varied_draws(folder, seed)]).assign(length="Short tables")
    draws = pd.concat([short, long_draws(folder, seed).assign(length="Long tables")])
    draws = draws[draws["method"] == DEFAULT].astype({"warns": bool})
    return pd.DataFrame(
        {
            "": label,
            "Fits": len(part),
            "`bias_left` and the distance: r": f"{part['left'].corr(part['distance'].abs()):.2f}",
            "Far misses that warn": f"{part['warns'][part['far']].sum()} of {part['far'].sum()}",
            "Covering fits that warn of bias": percent(part["warns"][part["covers"]]),
        }
        for label, part in [*draws.groupby("length", sort=False), ("All", draws)]
    )
