"""A stored laser alarm, as the next start tells it."""

import re

import pytest
from stand_ins import LASER
from typer.testing import CliRunner

from fsoharq.drivers.safety import alarms, locks
from fsoharq.testbed import load_bench, off
from fsoharq.testbed.cli import app


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_BASE", tmp_path)


def test_any_command_tells_a_real_lasers_alarm_and_still_works(tmp_path):
    alarms.record(LASER, "THE LASER MAY STILL BE ON.", simulated=False)
    result = CliRunner().invoke(app, ["show", str(tmp_path / "none.sqlite")])
    assert "THE LASER MAY STILL BE ON" in result.stderr
    assert "none.sqlite" in str(result.exception)
    assert alarms.standing()


def test_off_tells_it_and_clears_it(bench):
    laser, told = load_bench(bench.path).connections["laser"], []
    alarms.record(laser, "THE LASER MAY STILL BE ON.", simulated=True)
    off(bench.path, warn=told.append)
    assert re.search("STILL BE ON.*cleared", told[0])
    assert not alarms.standing(laser)
