"""An argument of the wrong type gets our own error, from every public function."""

import importlib
import inspect

import pytest

from fsoharq.core import Channel, Scenario, allocate
from fsoharq.errors import InputError, typed
from fsoharq.testbed import run

MODULES = [
    importlib.import_module(f"fsoharq.{name}") for name in ("core", "calibration", "testbed")
]
FUNCTIONS = [
    each
    for module in MODULES
    for each in (getattr(module, name) for name in module.__all__)
    if inspect.isfunction(each)
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
@pytest.mark.parametrize("wrong", [3.5, [1], object()], ids=["number", "list", "object"])
def test_every_public_function_refuses_in_our_words(function, wrong, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, *others = inspect.signature(function).parameters.values()
    needed = {each.name: wrong for each in others if each.default is each.empty}
    with pytest.raises(InputError):
        function(**{first.name: wrong}, **needed)


@pytest.mark.parametrize("name", ["bench", "out", "control", "listen"])
def test_the_error_names_the_argument(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"must be .*, not 3"):
        run(**{name: 3})
    with pytest.raises(InputError, match="scenario must be Scenario"):
        allocate(Channel(2, 2, 4), "equal")


def test_a_fault_with_right_arguments_is_not_laid_at_the_callers_door():
    @typed
    def faulty(scenario: Scenario, count: float) -> None:
        raise TypeError("ours")

    with pytest.raises(TypeError, match="ours"):
        faulty(Scenario(Channel(2, 2, 4)), 3)
