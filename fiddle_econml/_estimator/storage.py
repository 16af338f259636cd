"""Save and load fitted estimators, without pickle.

A file is a safetensors container. Its arrays are the fit's arrays, and one more, "tree", holds JSON
that says how they fit together. Only the classes in `_RECORDS` and `_ESTIMATORS` can be rebuilt;
other scikit-learn objects go through skops. The tags and the fields of those classes are the format:
changing one needs a new `FORMAT_VERSION`, and for older files a default or a line in `_stored.py`.
"""

from __future__ import annotations

import copy
import datetime
import hashlib
import json
import os
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import safetensors
import safetensors.numpy
import torch
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import KFold

from fiddle_econml import __version__
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._result.result import Result
from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._stored import FORMER_MODULES, RENAMED_CLASSES, find, present_form
from fiddle_econml._utils.atomic import write_atomically
from fiddle_econml._utils.shards import Array

FORMAT = "fiddle-econml"
FORMAT_VERSION = 5

_RECORDS: dict[str, Any] = {
    name: find(name)
    for name in (
        *("Architecture", "Atom", "Encoder", "Fingerprint", "GLM", "LinearEffects", "Link", "Means", "Model"),
        *("Network", "Nuisances", "OutcomeLearners", "OutcomeNetworks", "Overlap"),
        *("NuisancePredictions", "Predictor"),
        *("Projection", "PropensityLearner", "PropensityNetwork", "Ranks", "Refinement", "Result", "Rows"),
        *("Schema", "SelectedEffects", "Term", "TreatmentColumns"),
        *("RandomEffects", "Feed", "Kernel", "BiasAssessment", "Basis"),
        *("Balance", "Featurizer", "FlexibleEffects", "Population", "RegressorEffects"),
        *("DeepInputs", "DeepNetwork", "GatedArchitecture", "Curve", "Doses", "Instrumented"),
        *("IndicatorBlock", "NumberBlock", "WordBlock", "DeclaredReader", "NumberTextReader"),
        *("IdentifierReader", "IntegerReader", "LabelsReader", "TextReader", "TimeReader", "Layout"),
        *("DoseTerm", "RowResponses", "CounterfactualShift", "Limits"),
        *("DateNotation", "LevelsReader", "Part", "PartsReader"),
        *("ArmPredictions", "DosePredictions", "FirstFormatResult", "OlderArmPredictions", "MixedEffects"),
        *("FollowUp", "Hazard", "RiskTable", "Timing"),
    )
}
_ESTIMATORS: dict[str, Any] = {
    "FrozenEstimator": FrozenEstimator,
    **{name: find(name) for name in ("FASTNNRegressor", "FASTNNClassifier", "DiversifiedProjection")},
}
_LEARNERS = (
    "model_regression",
    "model_propensity",
    "model_final",
    "featurizer",
    "treatment_featurizer",
    "cv",
)
_HOLD_LEARNERS: dict[str, dict[str, Any]] = {
    "OutcomeLearners": {"estimators": []},
    "PropensityLearner": {"estimator": None},
    "RegressorEffects": {"estimators": []},
    "Featurizer": {"transformer": None},
    "Curve": {"transformer": None},
}
"""The fields that `learners=False` empties, in writing and in reading."""
_PLAIN: dict[str, Any] = {
    "tuple": tuple,
    "dict": dict,
    "decimal": Decimal,
    "duration": pd.Timedelta,
    "labels": lambda labels: np.array(labels, dtype=object),
    "interval": lambda parts: pd.Interval(*parts),
}
_TRUSTED = [
    *(f"{cls.__module__}.{name}" for name, cls in (_RECORDS | _ESTIMATORS).items()),
    *(f"{KFold.__module__}.{kind}KFold" for kind in ("", "Stratified", "Group", "StratifiedGroup")),
    "scipy.interpolate._bsplines.BSpline",  # knots and coefficients, for SplineTransformer
    # What a search and metadata routing leave on a model. These hold settings, and run nothing as they load.
    *(f"sklearn.metrics._scorer.{name}" for name in ("_Scorer", "_PassthroughScorer", "_MultimetricScorer")),
    *(f"{f.__module__}.{f.__name__}" for f in (get_scorer(name)._score_func for name in get_scorer_names())),
    *(f"sklearn.utils._metadata_requests.{name}" for name in ("MetadataRequest", "MethodMetadataRequest")),
    *(  # as earlier releases named them
        f"{module}.{name}"
        for name in (*_RECORDS, *_ESTIMATORS, *RENAMED_CLASSES)
        for module in (*FORMER_MODULES, "fiddle_econml", "fiddle_econml._stored")
    ),
]


def write(given: Parameters, result: Result, path: str | os.PathLike[str], learners: bool) -> None:
    parameters = vars(given)
    if not learners:
        storable = (str, Integral, FASTNNRegressor, FASTNNClassifier, type(None))
        parameters = parameters | {
            k: type(parameters[k]).__name__ for k in _LEARNERS if not isinstance(parameters[k], storable)
        }
    writer = _Writer({} if learners else _HOLD_LEARNERS)
    tree = json.dumps({"parameters": writer.encode(parameters), "result": writer.encode(result)})
    arrays = writer.arrays | {"tree": np.frombuffer(tree.encode(), dtype=np.uint8)}
    header = {
        "format": FORMAT,
        "version": str(FORMAT_VERSION),
        "written_by": __version__,
        "sha256": _checksum(arrays),
    }
    write_atomically(path, safetensors.numpy.save(arrays, header))


def read(path: str | os.PathLike[str], learners: bool) -> tuple[dict[str, Any], Result]:
    """Return the parameters and the result that `write` was given."""
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise FileNotFoundError(f"There is no file {name!r} to load.")
    damaged = f"{name!r} is damaged, or is not a saved FIDDLE estimator"
    try:
        with safetensors.safe_open(name, framework="numpy") as file:
            header = file.metadata() or {}
            keys = file.keys()
            arrays = {key: file.get_tensor(key) for key in keys}
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{damaged} ({error}).") from None
    if header.get("format") != FORMAT or not header.get("version", "").isdecimal():
        raise ValueError(f"{damaged}.")
    if int(header["version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{name!r} has format version {header['version']}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade fiddle-econml."
        )
    if header.get("sha256") != _checksum(arrays):
        raise ValueError(f"{damaged}: its checksum does not match. Restore it from a copy, or fit again.")
    try:
        tree = json.loads(arrays["tree"].tobytes())
        for item in () if learners else tree["parameters"]["dict"]:
            if (
                item[0] in _LEARNERS
                and isinstance(item[1], dict)
                and {"skops", "FrozenEstimator"} & set(item[1])
            ):
                item[1] = "left out"
        emptied = {} if learners else _HOLD_LEARNERS
        return _decode(tree["parameters"], arrays, emptied), _decode(tree["result"], arrays, emptied)
    except _LearnerError as error:
        raise ValueError(
            f"{name!r} is intact, but holds a scikit-learn model that cannot be loaded here ({error}). "
            "Install the release that saved it, or keep the results without it: load(path, learners=False)."
        ) from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{damaged} ({type(error).__name__}: {error}).") from None


class _LearnerError(Exception):
    pass


def _checksum(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for key, array in sorted(arrays.items()):
        digest.update(f"{key} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


class _Writer:
    """Turns objects into JSON. Anything but a scalar or a list becomes {tag: content}."""

    def __init__(self, emptied: dict[str, dict[str, Any]]) -> None:
        self._emptied = emptied
        self.arrays: dict[str, Array] = {}
        self._seen: dict[int, tuple[str, Array]] = {}

    def encode(self, value: Any) -> Any:
        name = type(value).__name__
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return {"duration": str(pd.Timedelta(value))}
        if isinstance(value, np.generic):
            return self.encode(value.item())
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "biuf":
                return {"array": self._store(value)}
            return {"labels": self.encode(value.tolist())}
        if _RECORDS.get(name) is type(value):
            fields = value._asdict() if hasattr(value, "_asdict") else value.__getstate__()
            return {
                name: {key: self.encode(item) for key, item in (fields | self._emptied.get(name, {})).items()}
            }
        if _ESTIMATORS.get(name) is type(value):
            return {name: {key: self.encode(item) for key, item in vars(value).items()}}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": [self.encode(list(item)) for item in value.items()]}
        return self._encode_foreign(value)

    def _store(self, array: Array) -> str:
        """Store each array once, however many models share it."""
        if id(array) not in self._seen:
            key = str(len(self.arrays))
            self._seen[id(array)] = (key, array)
            self.arrays[key] = np.array(array, order="C")
        return self._seen[id(array)][0]

    def _encode_foreign(self, value: Any) -> Any:
        import skops.io

        if isinstance(value, Decimal):
            return {"decimal": str(value)}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if isinstance(value, pd.Index | pd.Series | range):
            return self.encode(list(value))
        if isinstance(value, torch.device):
            return str(value)
        try:
            content = skops.io.dumps(_without_owners(value))
            unsafe = sorted(set(skops.io.get_untrusted_types(data=content)) - set(_TRUSTED))
        except Exception as error:  # skops fails in many ways on objects that it does not know
            unsafe = [str(error)]
        if unsafe:
            raise TypeError(
                f"{type(value).__name__} cannot be stored safely, because loading it would need "
                f"{', '.join(unsafe)}. save(path, learners=False) keeps the results and leaves "
                "such models out."
            )
        return {"skops": self._store(np.frombuffer(content, dtype=np.uint8))}


def _without_owners(value: Any) -> Any:
    """A metadata request points back at its estimator, only to name it, and skops cannot store a cycle."""
    copies: dict[int, Any] = {}
    value = copy.deepcopy(value, copies)
    for item in copies.values():
        if type(item).__name__.endswith("MetadataRequest") and not isinstance(item.owner, str):
            item.owner = type(item.owner).__name__
    return value


def _decode(node: Any, arrays: dict[str, Array], emptied: dict[str, dict[str, Any]]) -> Any:
    if isinstance(node, list):
        return [_decode(item, arrays, emptied) for item in node]
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    if tag == "array":
        return arrays[content]
    if tag == "skops":
        import skops.io

        try:
            return skops.io.loads(arrays[content].tobytes(), trusted=_TRUSTED)
        except Exception as error:  # a class that has moved or changed can raise anything
            raise _LearnerError(f"{type(error).__name__}: {error}") from None
    if tag in _PLAIN:
        return _PLAIN[tag](_decode(content, arrays, emptied))
    if tag in RENAMED_CLASSES:
        tag = RENAMED_CLASSES[tag]
    fields = {key: _decode(item, arrays, emptied) for key, item in (content | emptied.get(tag, {})).items()}
    if tag in _RECORDS:
        tag, fields = present_form(tag, fields)
        return _RECORDS[tag](**fields)
    estimator = object.__new__(_ESTIMATORS[tag])
    vars(estimator).update(fields)
    return estimator
