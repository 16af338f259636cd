"""`help()` and an editor can read the whole public interface."""

import dataclasses
import inspect
import typing

import pytest

import fiddle_econml
from fiddle_econml import FIDDLE, datasets, distributed
from fiddle_econml._data.parameters import Parameters

PUBLIC = {
    name: getattr(module, name)
    for module in (fiddle_econml, datasets, distributed)
    for name in module.__all__
}


def functions_of(public):
    """A function itself, or the constructor and the public methods that a class has from this package."""
    if not inspect.isclass(public):
        return [public]
    members = [member for name, member in inspect.getmembers(public) if name == "__init__" or name[0] != "_"]
    members = [member.fget if isinstance(member, property) else member for member in members]
    return [
        m
        for m in members
        if inspect.isroutine(m) and str(getattr(m, "__module__", "")).startswith("fiddle_econml")
    ]


@pytest.mark.parametrize("name", [name for name, public in PUBLIC.items() if callable(public)])
def test_source_and_types_can_be_found(name):
    public = PUBLIC[name]
    assert f" {name}" in inspect.getsource(public)
    typing.get_type_hints(public)
    for function in functions_of(public):
        assert "return" in typing.get_type_hints(function), function


@pytest.mark.parametrize(
    "name", ["FIDDLE", "FASTNNRegressor", "FASTNNClassifier", "DiversifiedProjection", "load"]
)
def test_every_argument_is_described(name):
    for function in functions_of(PUBLIC[name]):
        text = inspect.getdoc(PUBLIC[name] if function.__name__ == "__init__" else function)
        headings = [line.split(" : ")[0] for line in text.splitlines() if not line.startswith(" ")]
        described = {word for heading in headings for word in heading.split(", ")}
        arguments = set(inspect.signature(function).parameters) - {"self"}
        assert arguments <= described, function


def test_the_record_of_parameters_has_the_estimators_defaults():
    assert dataclasses.asdict(Parameters()) == FIDDLE().get_params()


def test_the_types_that_users_are_handed_are_exported(fitted):
    assert type(fitted.average_effect()) is fiddle_econml.Effect
    assert type(fitted.diagnostics()) is fiddle_econml.Diagnostics
