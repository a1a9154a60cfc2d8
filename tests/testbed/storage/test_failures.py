"""A run file that is locked, displaced, damaged, full or on a Windows share is named as that."""

import errno
import json
import math
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest
from benches import experiment

from fsoharq.errors import InputError, StorageError
from fsoharq.testbed import Packet, export, open_run, report, resume, run
from fsoharq.testbed.storage import failures, runfile, schema

FINISHED = Path(__file__).parents[2] / "formats" / "2" / "moving.db"


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(runfile, "_LOCK_WAIT_S", 0.01)
    path = Path(shutil.copy(FINISHED, tmp_path / "run #1 100% é.sqlite"))
    runfile.add_note(path, "brought up to date")
    return path


@pytest.mark.parametrize("mode", ["NORMAL", "EXCLUSIVE"])
def test_a_locked_file_is_named_as_that_and_nothing_else(path, mode):
    with closing(sqlite3.connect(path, isolation_level=None)) as browser:
        browser.executescript(f"PRAGMA locking_mode = {mode}; BEGIN IMMEDIATE; DELETE FROM events")
        attempts = [lambda: runfile.add_note(path, "lost"), lambda: open_run(path)]
        for attempt in attempts[: 1 + (mode == "EXCLUSIVE")]:
            with pytest.raises((StorageError, InputError), match="another program has") as caught:
                attempt()
            words = str(caught.value).replace(str(path), "")
            assert not any(each in words for each in ("disk", "damaged", "made by"))
    assert open_run(path).status == "complete"


@pytest.mark.parametrize(("free", "full"), [(0, True), (10**9, False)])
def test_only_a_full_disk_is_called_full(path, monkeypatch, free, full):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    error = sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorcode = sqlite3.SQLITE_IOERR_SHMSIZE
    assert ("disk is full" in str(failures.unwritable(path, error))) == full
    assert "disk is full" in str(failures.unwritable(path, OSError(errno.ENOSPC, "No space")))
    assert "full" not in str(failures.unwritable(Path("x"), OSError(errno.EROFS, "Read-only")))


@pytest.mark.parametrize(
    ("name", "wanted", "shared"),
    [
        (r"\\lab\runs\a b.sqlite", "file:////lab/runs/a%20b.sqlite", True),
        (r"\\?\UNC\lab\runs\a.sqlite", "file:////lab/runs/a.sqlite", True),
        (r"C:\runs\#1.sqlite", "file:///C:/runs/%231.sqlite", False),
        (r"\\?\C:\runs\a.sqlite", "file:///C:/runs/a.sqlite", False),
    ],
)
def test_a_windows_path_becomes_a_uri_with_no_host(name, wanted, shared):
    assert runfile.uri(PureWindowsPath(name), "mode=ro") == f"{wanted}?mode=ro"
    assert failures.on_share(PureWindowsPath(name)) == shared


def test_a_run_on_a_share_is_read_and_left_untouched(path, monkeypatch):
    for module in (failures, runfile):
        monkeypatch.setattr(module, "on_share", lambda _: True)
    with closing(runfile.connect(path)) as db:
        assert db.execute("SELECT count(*) FROM packets").fetchone()[0] > 0
        assert list(path.parent.iterdir()) == [path]
    assert open_run(path).status == "complete"
    with pytest.raises(InputError, match="on a network share"):
        runfile.add_note(path, "refused")
    with pytest.raises(InputError, match="on a network share"):
        run(out=path.with_name("new.sqlite"))


def failing_run(bench, act, match, heard=lambda _: None):
    """Run until `act`, done after packet 19, stops it. Returns the error's text."""

    def listen(record):
        if isinstance(record, Packet) and record.number == 19:
            act()
        heard(record)

    with pytest.raises(StorageError, match=match) as caught:
        run(experiment(40), bench.path, out=bench.out, arm=True, listen=listen)
    assert not bench.sim.laser.on
    return str(caught.value)


@pytest.mark.parametrize("released", [True, False])
def test_a_lock_stops_the_run_and_leaves_no_false_note(bench, monkeypatch, released):
    monkeypatch.setattr(runfile, "_LIT_LOCK_WAIT_S", 0.01)
    monkeypatch.setattr(runfile, "_ENDING_LOCK_WAIT_S", 0.01)
    others, end = [], runfile.Writer.end

    def lock():
        others.append(sqlite3.connect(bench.out, isolation_level=None, check_same_thread=False))
        others[0].execute("BEGIN EXCLUSIVE")

    def end_in_the_dark(*arguments):
        assert not bench.sim.laser.on
        if released and arguments[1] == "failed":
            others[0].rollback()
        end(*arguments)

    monkeypatch.setattr(runfile.Writer, "end", end_in_the_dark)
    failing_run(bench, lock, "locked")
    others[0].close()
    left = open_run(bench.out)
    # The packet that met the lock is stored too, if the lock goes in time.
    assert (left.status, len(left.packets())) == (
        ("failed", 21) if released else ("interrupted", 20)
    )
    assert left.warnings == []
    finished = resume(bench.out, arm=True)
    assert (len(finished.packets()), finished.notes) == (40, [])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows keeps an open file in its place")
@pytest.mark.parametrize("how", ["renamed", "swapped", "deleted", "log deleted", "folder deleted"])
def test_a_displaced_file_stops_the_run_which_keeps_its_packets(bench, monkeypatch, how):
    monkeypatch.setattr(runfile, "_CHECK_S", 0.0)
    bench.out = bench.out.parent / "runs" / "run.sqlite"
    moved, earlier = bench.out.with_name("moved"), bench.out.with_name("earlier")
    acts = {
        "renamed": lambda: bench.out.rename(moved),
        "swapped": lambda: (bench.out.rename(moved), earlier.rename(bench.out)),
        "deleted": bench.out.unlink,
        "log deleted": Path(f"{bench.out}-wal").unlink,
        "folder deleted": lambda: shutil.rmtree(bench.out.parent),
    }

    def upload(record):
        if isinstance(record, Packet) and record.number == 5:
            # In another process, since closing a file here would drop SQLite's locks on it.
            subprocess.run(["cp", bench.out, earlier], check=True)

    said = failing_run(bench, acts[how], "moved, replaced or deleted", upload)
    kept = [re.search(r"is in (\S+),", said)[1], *([moved] if moved.exists() else [])]
    for each in map(open_run, kept):
        assert (each.status, each.warnings) == ("failed", [])
        assert len(each.packets()) in (20, 21)
    if how == "swapped":
        assert open_run(bench.out).missing
        assert len(resume(kept[0], arm=True).packets()) == 40


def spoil_a_page_of_rounds(path):
    with closing(sqlite3.connect(path)) as db:
        (root,) = db.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'rounds'").fetchone()
    with path.open("rb+") as file:
        file.seek((root - 1) * 1024)
        file.write(bytes(1024))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM packets WHERE packet = 500",
        "DELETE FROM rounds WHERE packet BETWEEN 302 AND 900",
        "DELETE FROM packets WHERE packet > 301; DELETE FROM rounds WHERE packet > 301",
        "DELETE FROM packets WHERE packet > 301; DELETE FROM rounds WHERE packet > 301; "
        "DELETE FROM tallies; DELETE FROM results",
        spoil_a_page_of_rounds,
    ],
)
def test_no_part_of_a_damaged_run_is_given_as_the_whole(finished, path, monkeypatch, damage, large):
    shutil.copy(finished.path, path)
    if callable(damage):
        damage(path)
    else:
        with closing(sqlite3.connect(path)) as db:
            db.executescript(damage)
    readers = [
        lambda: export(path, path.with_name("out.csv")),
        lambda: open_run(path).packets(),
        lambda: open_run(path).to_dataframe("rounds"),
    ]
    if large:
        monkeypatch.setattr(runfile, "_ALWAYS_SCANNED_BYTES", 0)
    else:
        readers += [lambda: resume(path), lambda: report(path, path.with_name("out.html"))]
    for read in readers:
        with pytest.raises(InputError, match="is a damaged run file"):
            read()
    assert not list(path.parent.glob("out*"))


def test_names_and_infinities_come_back_as_they_went_in(bench):
    class HInfinity:
        def power(self, past):
            return 0.2 if past else 0.0

    done = run({"run": {"packets": 5}}, bench.path, out=bench.out, arm=True, policy=HInfinity())
    assert done.own == {"policy": "HInfinity"}
    assert "HInfinity" in done.points[0].plan.theory.source
    value = ("Infinity", math.inf, -math.inf, 0.1)
    json.loads(text := schema.to_json(value), parse_constant=pytest.fail)
    assert schema.from_json(tuple[str, float, float | None, float], text) == value


def test_a_timing_typed_in_full_width_letters_is_run_and_read_back(bench):
    typed = experiment(2, run='timing = "Ｓｔｒｅｔｃｈｅｄ"')
    assert run(typed, bench.path, out=bench.out, arm=True).summary()["timing"] == "stretched"
