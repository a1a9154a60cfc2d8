"""The files that several processes, and several accounts, share."""

import os
import runpy
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from stand_ins import GENERATOR, LASER

from fsoharq.drivers.safety import alarms, locks
from fsoharq.drivers.safety.locks import Claim
from fsoharq.errors import InUse, StorageError


def deny(*_, **__):
    raise PermissionError


@pytest.fixture
def another_account(monkeypatch):
    """Call it, and the files so far can be neither deleted nor touched, as under ProgramData."""

    def switch():
        theirs, touch = set(locks.shared_folder().rglob("*")), Path.touch
        monkeypatch.setattr(Path, "unlink", deny)
        monkeypatch.setattr(Path, "touch", lambda path: deny() if path in theirs else touch(path))

    return switch


def test_an_instrument_is_locked_by_its_address():
    with locks.locked(LASER):
        assert Claim.of_address(LASER.address).taken()


def test_a_lock_holds_under_every_spelling_until_its_block_ends(tmp_path):
    spellings = [("TCPIP0::host::INSTR", "tcpip::HOST::instr")]
    if os.name != "nt":
        (tmp_path / "link").symlink_to(tmp_path / "port")
        spellings.append((str(tmp_path / "link"), str(tmp_path / "port")))
    for one, other in spellings:
        with Claim.of_address(one).held("laser", 0):
            assert Claim.of_address(other).taken()
            assert not Claim.of_address(other).taken("watch")
            assert not Claim("something else").taken()
            with pytest.raises(InUse), Claim.of_address(other).held("laser", 0.01):
                pass
        assert not Claim.of_address(other).taken()


@pytest.mark.skipif(os.name == "nt", reason="POSIX modes")
def test_every_account_may_use_the_files():
    with Claim("a").held("laser", 0):
        modes = {path.stat().st_mode & 0o777 for path in locks.shared_folder().iterdir()}
    assert (modes, locks.shared_folder("alarms").stat().st_mode & 0o777) == ({0o666}, 0o777)


def test_on_windows_the_folder_is_opened_to_every_account_once(monkeypatch):
    calls = Mock(SubprocessError=ValueError, **{"run.side_effect": [ValueError, None]})
    monkeypatch.setattr(locks, "subprocess", calls)
    monkeypatch.setattr(locks, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(locks, "_open_to_all_accounts", locks._open_to_all_accounts.__wrapped__)
    for _ in range(3):
        assert not Claim("a").taken()
    assert calls.run.call_count == 2
    command = ["icacls", locks.shared_folder(), "/grant", "*S-1-5-32-545:(OI)(CI)M"]
    assert calls.run.call_args.args == (command,)
    assert calls.run.call_args.kwargs["check"]
    assert calls.run.call_args.kwargs["timeout"] <= 10


@pytest.mark.parametrize(("platform", "base"), [("linux", "/tmp"), ("win32", "D:/Data")])
def test_the_folder_does_not_depend_on_the_account(monkeypatch, platform, base):
    with monkeypatch.context() as briefly:
        briefly.setenv("PROGRAMDATA", "D:/Data")
        briefly.setattr(sys, "platform", platform)
        fresh = runpy.run_path(locks.__file__, run_name=locks.__name__)
    assert fresh["_BASE"] == Path(base)


def test_with_no_disk_nothing_is_held_but_nothing_stands_in_the_way_of_off(monkeypatch):
    monkeypatch.setattr(Path, "mkdir", deny)
    claim = Claim("a")
    with pytest.raises(StorageError), claim.held("laser", 0):
        pass
    claim.ask_to_stop()
    alarms.record(LASER, "words", simulated=False)
    alarms.clear(LASER)
    assert (claim.asked_to_stop(), claim.taken(), alarms.standing()) == (False, False, {})


def test_an_alarm_that_cannot_be_cleared_raises_nothing_and_stands(monkeypatch):
    alarms.record(LASER, "words", simulated=False)
    monkeypatch.setattr(Path, "unlink", deny)
    monkeypatch.setattr(Path, "touch", deny)
    alarms.clear(LASER)
    assert alarms.standing()


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize(
    ("age_s", "counts"), [(31, False), (30, True), (0, True), (-1, True), (-9, False)]
)
def test_a_note_is_judged_by_its_time(another_account, foreign, age_s, counts):
    Claim("a").ask_to_stop()
    (note,) = locks.shared_folder().iterdir()
    os.utime(note, (then := (now := int(time.time())) - age_s, then))
    if foreign:
        another_account()
    (claim := Claim("a")).ignore_old_stops(before_s=now - 30)
    assert claim.asked_to_stop() == counts
    Claim("a").ask_to_stop()
    assert claim.asked_to_stop()
    assert not Claim("b").asked_to_stop()


def test_a_damaged_alarm_is_told_as_far_as_it_can_be():
    folder = locks.shared_folder("alarms")
    (folder / "a.real.txt").write_bytes(b"COM3\nSTILL ON \xff")
    (folder / "b.real.txt").mkdir()
    (folder / "c.real.txt").touch()
    assert [text[:8] for text in alarms.standing().values()] == ["STILL ON"]


@pytest.mark.parametrize("foreign", [False, True])
def test_an_alarm_stands_until_its_own_laser_is_off(another_account, foreign):
    alarms.record(LASER, "first", simulated=False)
    if foreign:
        another_account()
    alarms.record(LASER, "second", simulated=False)
    alarms.record(GENERATOR, "simulated", simulated=True)
    with Claim.of_address(LASER.address).held("laser", 0, "watch"):
        assert not alarms.standing()
    told = []
    for laser in (None, None, GENERATOR):
        alarms.report(laser, told.append)
    assert [text.splitlines()[0].split(", ")[1] for text in told] == [
        "from a real bench: second",
        "from a simulated bench: simulated",
    ]
    alarms.clear(GENERATOR)
    assert (len(alarms.standing()), alarms.standing(GENERATOR)) == (1, {})
    alarms.clear(LASER)
    assert not alarms.standing()
