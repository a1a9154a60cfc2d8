"""What a program written against a release may use. Lines join surface.txt, and never leave it.

A line is a name with its parameters, `*` for keyword-only and `=` for optional, or a command
with its options.
"""

import inspect
import pkgutil
from pathlib import Path

import typer

from fsoharq.testbed.cli import app

LINES = Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()


def _still_takes(function, released):
    now = inspect.signature(function)
    names = [each.strip("*=") for each in released]
    positional = [each.strip("=") for each in released if not each.startswith("*")]
    assert list(now.parameters)[: len(positional)] == positional
    assert set(names) <= set(now.parameters)
    required = {each.strip("*") for each in released if not each.endswith("=")}
    assert required >= {
        name
        for name, each in now.parameters.items()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def test_every_released_name_takes_the_calls_that_it_took():
    for line in (line for line in LINES if not line.startswith("$")):
        name, bracket, parameters = line.removesuffix(")").partition("(")
        found = pkgutil.resolve_name(name)
        try:
            if bracket:
                _still_takes(found, parameters.split(", ") if parameters else [])
        except AssertionError as error:
            error.add_note(line)
            raise


def test_every_released_command_has_its_options():
    commands = typer.main.get_command(app).commands
    for _, name, *options in (line.split() for line in LINES if line.startswith("$")):
        assert set(options) <= {each for one in commands[name].params for each in one.opts}, name
