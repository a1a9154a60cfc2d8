"""These tests start no process and open no port, so that every mutant can be put to them."""

import pytest
from stand_ins import Clock

from fsoharq.drivers.safety import (
    alarms,
    guard,
    locks,
    monitor,
    shutdown,
    stopping,
    transmitter,
    watchdog,
    watching,
)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Locks and alarms of the test's own."""
    monkeypatch.setattr(locks, "_BASE", tmp_path)
    monkeypatch.setattr(alarms, "_reported", set())


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (guard, monitor, shutdown, stopping, transmitter, watchdog, watching):
        monkeypatch.setattr(module, "time", clock)
    return clock
