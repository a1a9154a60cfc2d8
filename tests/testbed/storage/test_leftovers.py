"""A run file that is parted from its -wal says so, and one that is not loses nothing."""

import shutil

from benches import experiment

from fsoharq.testbed import Packet, open_run, resume, run


def test_a_copy_without_its_wal_warns_until_the_wal_is_back_or_the_run_is_resumed(
    bench, tmp_path, monkeypatch
):
    monkeypatch.setattr("fsoharq.testbed.storage.runfile._SYNC_SHARE", 1e-12)
    monkeypatch.setattr("fsoharq.testbed.storage.runfile._SYNC_S", 1000)
    copy, other, log = (tmp_path / name for name in ("copy.sqlite", "other.sqlite", "kept"))

    def as_a_kill_leaves_it(record):
        if isinstance(record, Packet) and record.number == 19:
            shutil.copy(bench.out, copy)
            shutil.copy(bench.out, other)
            shutil.copy(f"{bench.out}-wal", log)

    whole = run(experiment(30), bench.path, out=bench.out, arm=True, listen=as_a_kill_leaves_it)
    assert whole.warnings == []

    parted = open_run(copy)
    assert len(parted.packets()) < 20
    assert f"without {bench.out}-wal" in parted.warnings[0]
    shutil.copy(log, f"{copy}-wal")
    assert (len(open_run(copy).packets()), open_run(copy).warnings) == (20, [])
    assert open_run(shutil.copy(copy, tmp_path / "folded.sqlite")).warnings == []

    finished = resume(other, arm=True)
    assert (finished.packets()["fade"] == whole.packets()["fade"]).all()
    assert finished.warnings == []
    assert "without the -wal" in finished.notes[0]
