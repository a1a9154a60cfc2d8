"""The controller's end of the watchdog, with a pipe in the place of the process."""

import dataclasses
import io
import json
import os
from types import SimpleNamespace
from unittest.mock import ANY, Mock

import psutil
import pytest
from stand_ins import GENERATOR, LASER

from fsoharq.drivers import Identity
from fsoharq.drivers.safety import watchdog
from fsoharq.errors import FsoharqError


@pytest.fixture
def it(monkeypatch, tmp_path, clock):
    """A killed process takes 50 ms to end."""
    it = SimpleNamespace(ends_at=1e9, orders=(tmp_path / "orders").open("wb"))

    def kill():
        it.ends_at = clock.now + 0.05

    def process(pid):
        if pid not in (7, None):  # To psutil, None is this very process.
            raise psutil.NoSuchProcess(pid)
        return SimpleNamespace(is_running=lambda: clock.now < it.ends_at, status=str, kill=kill)

    def start(reply=b"ready\n", pid=7, signal_fd=None):
        between = SimpleNamespace(stdin=it.orders, stdout=io.BytesIO(reply))
        it.start_detached = Mock(return_value=(between, pid))
        monkeypatch.setattr(watchdog, "start_detached", it.start_detached)
        return watchdog.Watchdog(LASER, 9.0, 5.0, signal_fd)

    monkeypatch.setattr(psutil, "Process", process)
    it.start, it.lines = start, lambda: (tmp_path / "orders").read_text().splitlines()
    with it.orders:
        yield it


@pytest.mark.parametrize(("signal_fd", "inherited"), [(None, ()), (12, (12,))])
def test_the_process_hears_all_that_it_needs(it, signal_fd, inherited):
    dog = it.start(signal_fd=signal_fd)
    it.start_detached.assert_called_once_with(ANY, inherited)
    dog.identify(Identity("ACME", "LD", "1"))
    dog.follow(GENERATOR)
    for _ in range(2):
        dog.arm()
        dog.disarm()
    first = {"laser": dataclasses.asdict(LASER), "hang_timeout_s": 9, "since_s": 5}
    assert list(map(json.loads, it.lines())) == [
        first | {"pid": os.getpid(), "signal_fd": signal_fd},
        {"simulated": False},
        {"follower": dataclasses.asdict(GENERATOR)},
        *[{"armed": True}, {"armed": False}] * 2,
    ]


def test_it_beats_ten_times_a_second_at_most(it, clock):
    dog = it.start()
    for _ in range(20):
        dog.beat()
        clock.sleep(0.051)
    assert it.lines()[1:] == [""] * 10


@pytest.mark.parametrize("start", [{"reply": b""}, {"pid": None}, {"pid": 8}, {}])
def test_one_that_did_not_start_or_has_died_cannot_be_armed(it, start):
    dog = it.start(**start)
    if not start:
        dog.wait_until_ready()
        it.ends_at = 0
    with pytest.raises(FsoharqError, match="stays off"):
        dog.arm()
    dog.close()
    dog.disarm()  # A closed pipe is no obstacle to switching off.


@pytest.mark.parametrize("steps", [[], ["arm"], ["arm", "disarm"]])
def test_closing_ends_it_unless_it_still_has_a_laser_to_put_out(it, clock, steps):
    dog = it.start()
    for step in steps:
        getattr(dog, step)()
    dog.close()
    assert (dog.alive, it.orders.closed) == (steps == ["arm"], True)
    assert clock.now < 100.06
