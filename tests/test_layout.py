"""Folders import only from those below them, and stored names do not depend on either."""

import ast
import doctest
import pickle
import re
from graphlib import TopologicalSorter

import pytest

import fiddle_econml
from fiddle_econml._stored import HOME_OF, find
from tests.support import ROOT

LAYERS = [
    *(
        "_stored",
        "_base",
        "_ray",
        "_data",
        "_files",
        "_factors",
        "_fastnn",
        "_aipw",
        "_joint",
        "_nuisances",
        "_trust",
        "_effects",
        "_result",
        "_estimator",
    ),
    *("datasets", "_dowhy", "distributed", "_cli", "__main__"),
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


def test_stored_names_do_not_say_where_a_class_lives(fitted):
    assert {find(name).__module__ for name in HOME_OF} == {"fiddle_econml", "fiddle_econml._stored"}
    modules = set(re.findall(rb"cfiddle_econml(\S*)\n", pickle.dumps(fitted, protocol=2)))
    assert modules == {b"", b"._stored"}


@pytest.mark.parametrize("name", ["FIDDLE", "DiversifiedProjection", "FASTNNRegressor"])
def test_examples_of_public_classes(name):
    """pytest's own search skips them, since they name the package as their module."""
    cls = getattr(fiddle_econml, name)
    examples = doctest.DocTestParser().get_doctest(cls.__doc__, {name: cls}, name, None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted
    assert not outcome.failed
