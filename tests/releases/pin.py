"""Record what a release stores and promises. With that release first on the path, run

python tests/releases/pin.py tests/fixtures/release-COMMIT
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from econml.dml import LinearDML
from econml.dr import LinearDRLearner
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import fiddle_econml
from fiddle_econml import FIDDLE, DiversifiedProjection, FASTNNClassifier, FASTNNRegressor
from fiddle_econml._cli.main import main


def sample(n=240):
    rng = np.random.RandomState(0)  # its stream is fixed for good
    W = rng.normal(size=(n, 2)) @ rng.normal(size=(2, 36)) + rng.uniform(-1, 1, (n, 36))
    X = pd.DataFrame({"age": rng.normal(size=n), "kind": rng.choice(["a", "b", "c"], n)})
    T = (rng.logistic(size=n) < W[:, 0] / 2).astype(int)
    return W[:, 0] + np.abs(W[:, 1]) + T * (1 + X.age.to_numpy()) + rng.normal(size=n), T, X, W


def thin_sample(n=240):
    """Counts and long-tailed numbers that all confound a little, so that every view gets coefficients."""
    rng = np.random.RandomState(1)
    W = np.hstack([rng.poisson(0.5, (n, 40)), rng.standard_t(2, (n, 20))])
    X = pd.DataFrame({"age": rng.normal(size=n), "kind": rng.choice(["a", "b", "c"], n)})
    c = np.tanh(W) @ rng.normal(size=60) / 3
    T = (rng.logistic(size=n) < c - c.mean()).astype(int)
    return c + T + rng.normal(size=n) / 2, T, X, W


def raw_sample(n=240):
    """A table with dates, long notes, lists of codes and store numbers, among the controls and modifiers."""
    rng = np.random.RandomState(2)
    words = np.array("late broken refund happy quick order parcel again never thanks".split())  # noqa: SIM905
    notes = [" ".join(rng.choice(words, 30)) for _ in range(n // 2)]
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.randint(700 * 24, size=(2, n)).ravel(), "h")
    X = pd.DataFrame({"age": rng.normal(size=n), "joined": days[:n]})
    W = pd.DataFrame(
        {
            "size": rng.normal(size=n),
            "seen": days[n:].tz_localize("UTC").tz_convert("Asia/Tokyo"),
            "note": rng.choice(notes, n),
            "codes": [";".join(rng.choice(list("ABCD"), 2)) for _ in range(n)],
            "store": 10_000 + 37 * rng.randint(25, size=n),
        }
    )
    T = (rng.logistic(size=n) < W["size"]).astype(int).to_numpy()
    return W["size"].to_numpy() + T + rng.normal(size=n), T, X, W


def dose_of(T, W):
    return T + np.sin(W[:, 5] * 9)


def by_each_route(regressor, classifier):
    """Fits of `thin_sample` with one option changed, and the models that EconML's own estimators fit."""
    Y, T, X, W = thin_sample()
    changes = {
        "unequal": {"model_regression": clone(regressor).set_params(n_factors=3)},
        "logistic": {"model_propensity": LogisticRegression(C=0.01)},
        "per_arm": {"per_arm": True},
    }
    networks = {"model_regression": regressor, "model_propensity": classifier}
    fitted = {name: FIDDLE(**networks | change).fit(Y, T, X, W) for name, change in changes.items()}
    doubly_robust = LinearDRLearner(**networks, cv=1).fit(Y, T, W=W)
    partially_linear = LinearDML(
        model_y=regressor, model_t=classifier, discrete_treatment=True, random_state=0
    )
    partially_linear.fit(Y, T, W=W)
    return fitted | {
        "econml_regression": doubly_robust.models_regression[0][0],
        "econml_propensity": doubly_robust.models_propensity[0][0],
        "econml_y": partially_linear.models_y[0][0],
    }


def fits():
    Y, T, X, W = sample()
    small = {"width": 4, "random_state": 0}
    networks = {"model_regression": FASTNNRegressor(**small), "model_propensity": FASTNNClassifier(**small)}
    pipeline = make_pipeline(DiversifiedProjection(2), LinearRegression())
    nested = make_pipeline(FASTNNClassifier(**small))
    regressors = dict.fromkeys(networks, FASTNNRegressor(**small))
    lost = np.where(np.arange(len(Y)) % 5 < (X.age > 0), np.nan, Y)
    background = FIDDLE(**networks).fit(*thin_sample())
    assert background.diagnostics().correction > 0
    return {
        "background": background,
        "dose": FIDDLE(**regressors, discrete_treatment=False).fit(Y, dose_of(T, W), X, W),
        "raw": FIDDLE(**networks).fit(*raw_sample()),
        "curve": FIDDLE(**regressors, discrete_treatment=False, treatment_featurizer="spline").fit(
            Y, dose_of(T, W), W=W
        ),
        "instrument": FIDDLE(**networks).fit(Y, T * (np.arange(len(T)) % 4 > 0), W=W, Z=T),
        "missing": FIDDLE(**networks, missing_outcome="weight").fit(lost, T, X, W),
        "flexible": FIDDLE(**networks, model_final="flexible").fit(Y, T, X, W),
        "groups": FIDDLE(**networks).fit(Y, T, X, W, groups=np.arange(len(Y)) // 4),
        "folds": FIDDLE(**networks, cv=2).fit(Y, T, X, W, sample_weight=1 + np.arange(len(Y)) % 2),
        "pipeline": FIDDLE(model_regression=pipeline, model_propensity=nested).fit(Y, T, X, W),
        "regressor": FASTNNRegressor(**small).fit(np.column_stack([W, T]), Y),
        "classifier": FASTNNClassifier(**small).fit(np.column_stack([W, X.age]), T),
        **by_each_route(*networks.values()),
    }


def answers(name, estimator):
    is_thin = name in ("background", "unequal", "logistic", "per_arm") or name.startswith("econml")
    _, T, X, W = (thin_sample if is_thin else raw_sample if name == "raw" else sample)()
    if name.startswith("econml"):
        table = np.column_stack([W, T])[:5, : estimator.n_features_in_]
        return np.ravel(getattr(estimator, "predict_proba", estimator.predict)(table)).tolist()
    if isinstance(estimator, FASTNNRegressor):
        return estimator.predict(np.column_stack([W, T])[:5]).tolist()
    if isinstance(estimator, FASTNNClassifier):
        return estimator.predict_proba(np.column_stack([W, X.age])[:5]).ravel().tolist()
    checks, subgroup = estimator.diagnostics(), pd.DataFrame(W).iloc[:, 0].to_numpy() > 0
    if name in ("curve", "instrument"):
        parts = [
            *(estimator.average_effect(target).conf_int for target in ("ate", subgroup)),
            estimator.dose_response([0, 0.5, 1]) if name == "curve" else estimator.ate_interval(),
            *estimator.predict_nuisances(W=W[:3]),
            checks.overlap,
        ]
        return np.concatenate([np.ravel(part) for part in parts]).tolist()
    targets = ("ate", subgroup) if name == "dose" else ("ate", "att", "atc", subgroup)
    parts = [
        *(estimator.average_effect(target).conf_int for target in targets),
        [] if name == "dose" else estimator.arm_means(),
        estimator.effect(X[:3]) if name == "flexible" else estimator.effect_interval(X[:3]),
        estimator.sensitivity_interval(),
        estimator.predict_nuisances(X[:3], W[:3]),
        checks.overlap,
        checks.balance[:3],
        len(checks.warnings),
    ]
    if name in ("background", "dose", "missing", "flexible"):  # what the first release did not have
        parts += [estimator.heterogeneity_test().pvalue, checks.correction or 0, checks.bias_left or 0]
        parts += [estimator.average_effect(t).conf_int for t in ("overlap", "trimmed") if name != "dose"]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def surface():
    """Each public name, with its parameters as (name, kind, default)."""
    found = {}
    for module in (fiddle_econml, fiddle_econml.datasets, fiddle_econml.distributed):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = parameters(value)
            for owner in value.__mro__ if inspect.isclass(value) else ():
                for member in vars(owner) if owner.__module__.startswith("fiddle_econml") else ():
                    if not member.startswith("_"):
                        found[f"{path}.{member}"] = parameters(getattr(value, member))
    return found


def parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return []
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(value).parameters.values()]


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(["estimate", *arguments])
    return output.getvalue()


def command():
    Y, T, X, _ = sample()
    with tempfile.TemporaryDirectory() as folder:
        X.assign(y=Y, t=T).to_csv(f"{folder}/a.csv", index=False)
        record = json.loads(printed(f"{folder}/a.csv", "--treatment", "t", "--outcome", "y", "--json"))
    flags = sorted(set(re.findall(r"--[a-z][a-z-]+", printed("--help"))))
    return {"flags": flags, "keys": sorted(record), "effect keys": sorted(record["effects"][0])}


def record_fields(estimator):
    records = estimator.average_effect(), estimator.diagnostics()
    return {type(r).__name__: [field.name for field in dataclasses.fields(r)] for r in records}


if __name__ == "__main__":
    folder, estimators = Path(sys.argv[1]), fits()
    folder.mkdir()
    for name, estimator in estimators.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        if isinstance(estimator, FIDDLE):
            estimator.save(folder / f"{name}.fiddle")
    first = estimators["groups"]
    Y, T, X, W = sample()
    results = [
        first.average_effect(),
        first.diagnostics(),
        first.summary(),
        first.ate_inference(),
        first.effect_inference(X[:2]),
        fiddle_econml.FiddleWarning("text"),
        *(fiddle_econml.FiddleEstimator, import_module("fiddle_econml.distributed").TuneResult),
    ]
    classes = [result if inspect.isclass(result) else type(result) for result in results]
    (folder / "result-classes.pkl").write_bytes(pickle.dumps(classes))
    pinned = {
        "answers": {name: answers(name, estimator) for name, estimator in estimators.items()},
        "surface": surface(),
        "fields": record_fields(first),
        "command": command(),
        "result classes": [cls.__name__ for cls in classes],
    }
    (folder / "pinned.json").write_text(json.dumps(pinned) + "\n")
