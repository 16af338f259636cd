"""Folders import only from those below them, and stored names do not depend on either."""

import ast
import pickle
import re
from graphlib import TopologicalSorter

import fiddle_econml
from fiddle_econml._stored import HOME_OF, find
from tests.support import ROOT

LAYERS = [
    *(
        "_stored",
        "_tuned",
        "_utils",
        "_ray",
        "_data",
        "_io",
        "_factors",
        "_fastnn",
        "_aipw",
        "_survival",
        "_designs",
        "_joint_fit",
        "_sklearn",
        "_nuisances",
        "_assumptions",
        "_cate",
        "_result",
        "_decisions",
        "_estimator",
    ),
    *("datasets", "distributed", "_dowhy", "_cli", "__main__"),
]


def imports(folder):
    """Each module's imports from the package, even those made inside a function."""
    graph = {}
    for path in (ROOT / folder).rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        graph[module] = {node.module for node in nodes if node.module.startswith("fiddle_econml.")}
    return graph


def test_there_is_no_import_circle():
    graph = imports("fiddle_econml")
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_folders_import_only_from_below():
    graph = imports("fiddle_econml")
    del graph["fiddle_econml"]
    for module, used in graph.items():
        height = LAYERS.index(module.split(".")[1])
        assert [name for name in used if LAYERS.index(name.split(".")[1]) > height] == [], module


def test_jobs_use_the_public_interface():
    assert [name for used in imports("ray_jobs").values() for name in used if "._" in name] == []


def test_pickles_do_not_say_where_a_class_lives(fitted):
    assert {name: find(name).__module__ for name in HOME_OF} == HOME_OF
    stored = [fitted, fitted.average_effect(), fitted.diagnostics(), fiddle_econml.FiddleWarning("Beware")]
    assert set(re.findall(rb"cfiddle_econml(\S*)\n", pickle.dumps(stored, protocol=2))) == {b"._stored"}
    assert pickle.loads(pickle.dumps(stored))[3].args == ("Beware",)


class Subclass(fiddle_econml.FIDDLE):
    pass


def test_a_subclass_is_pickled_as_itself():
    copied = pickle.loads(pickle.dumps(Subclass(cv=3)))
    assert (type(copied), copied.cv) == (Subclass, 3)
