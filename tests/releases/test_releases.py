"""What earlier releases stored still opens, and what they offered is still offered."""

import json
import pickle
from functools import reduce
from importlib import import_module

import numpy as np
import pytest
from sklearn.base import clone

from fiddle_econml import load
from fiddle_econml._stored import HOME_OF, RENAMED_CLASSES, find
from tests.releases import pin
from tests.support import FIXTURES

RELEASES = sorted(FIXTURES.glob("release-*"))
STORED = [path for release in RELEASES for kind in ("pickle", "fiddle") for path in release.glob(f"*.{kind}")]
HEADINGS = {"dose": "Effect: per unit", "curve": "Dose-response curve", "instrument": "Among compliers"}
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def pinned(release):
    return json.loads((release / "pinned.json").read_text())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(STORED), ids=lambda path: f"{path.parent.name}/{path.name}")
def test_stored_estimators_give_the_same_numbers(path, tmp_path):
    estimator = load(path) if path.suffix == ".fiddle" else pickle.loads(path.read_bytes())
    copies = [estimator, pickle.loads(pickle.dumps(estimator))]
    if hasattr(estimator, "save"):
        estimator.save(tmp_path / "again")
        copies.append(load(tmp_path / "again"))
        assert HEADINGS.get(path.stem, "ATE: 1 vs 0") in str(estimator.summary())
    for copy in copies:
        np.testing.assert_allclose(
            pin.answers(path.stem, copy), pinned(path.parent)["answers"][path.stem], rtol=1e-6
        )
    assert repr(clone(estimator)) == repr(estimator)


@each_release
def test_pickled_results_find_their_classes(release):
    classes = pickle.loads((release / "result-classes.pkl").read_bytes())
    assert [cls.__name__ for cls in classes] == pinned(release)["result classes"]


@each_release
def test_public_names_and_signatures_stay(release):
    for path, before in pinned(release)["surface"].items():
        module, names = path.split(":")
        now = pin.parameters(reduce(getattr, names.split("."), import_module(module)))
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, path
        assert all(p in now for p in before), path
        required = [p for p in now if "_empty" in p[2] and not p[1].startswith("VAR")]
        assert all(p in before for p in required), path


@each_release
def test_fields_of_results_stay(release, fitted):
    for name, fields in pinned(release)["fields"].items():
        assert pin.record_fields(fitted)[name][: len(fields)] == fields


@each_release
def test_flags_and_json_keys_stay(release):
    now = pin.command()
    for part, names in pinned(release)["command"].items():
        assert set(names) <= set(now[part]), part


FIRST_RELEASE_NAMED = {
    "_diagnostics": "Overlap",
    "_dowhy": "FiddleEstimate FiddleEstimator",
    "_dowhy_rows": "FittedRows",
    "_dowhy_wrapper": "FiddleDoWhy",
    "_econml": "_MeanResults _PointResults",
    "_fastnn.calibration": "Link",
    "_fastnn.design": "Atom Term",
    "_fastnn.estimators": "FASTNNClassifier FASTNNRegressor",
    "_fastnn.glm": "GLM",
    "_fastnn.model": "Model",
    "_fastnn.network": "Architecture Network",
    "_fastnn.predictor": "Predictor",
    "_fastnn.projection": "Projection",
    "_fastnn.ranks": "Ranks",
    "_fastnn.refinement": "Refinement",
    "_fastnn.study": "OutcomeNetworks PropensityNetwork",
    "_fastnn.transformer": "DiversifiedProjection",
    "_fastnn.treatment_columns": "TreatmentColumns",
    "_fiddle": "FIDDLE",
    "_heterogeneity": "Fingerprint LinearEffects SelectedEffects",
    "_inference": "Effect",
    "_inputs": "Rows Schema",
    "_learners": "OutcomeLearners PropensityLearner",
    "_nuisances": "Nuisances",
    "_plot": "_Figure",
    "_report": "Diagnostics Report",
    "_result": "PerRow Result",
    "_scores": "Means",
    "_table": "Encoder",
    "_warnings": "FiddleWarning",
    "datasets": "Study",
    "distributed._tune": "TuneResult",
}
"""Every class of release f66b5ae whose instances users could hold, under the module that its pickles name."""


@pytest.mark.parametrize(("module", "names"), FIRST_RELEASE_NAMED.items())
def test_the_first_releases_pickles_find_every_class(module, names):
    for name in names.split():
        assert pickle.loads(f"cfiddle_econml.{module}\n{name}\n.".encode()) is find(name)


@pytest.mark.parametrize("name", [*HOME_OF, *RENAMED_CLASSES])
def test_later_releases_pickles_find_every_class(name):
    found = pickle.loads(f"cfiddle_econml._stored\n{name}\n.".encode())
    assert found.__name__ == RENAMED_CLASSES.get(name, name)
