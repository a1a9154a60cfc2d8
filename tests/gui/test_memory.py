"""What outlives the window."""

import pytest
from operating import wait
from PyQt6.QtWidgets import QSplitter

from fsoharq.testbed import parse_experiment


def test_a_window_that_is_killed_comes_back_as_it_was(on_bench, open_window, tmp_path):
    first, _ = on_bench
    page, splitter = first.window.experiment, first.window.findChild(QSplitter, "live-body")
    first.window.runner.folder = tmp_path
    first.window.themes.actions()[2].trigger()
    splitter.setSizes([700, 600])
    share = splitter.sizes()[0] / sum(splitter.sizes())
    for rate in ("1", "3"):
        first.fill(page.form, {"harq.rate": rate})
        first.click("Add to queue", page)
    first.fill(page.form, {"power.peak": "half-typed"})
    wait(lambda: "half-typed" in (tmp_path / "settings.ini").read_text())

    second = open_window()  # The first is never closed.
    window, runner = second.window, second.window.runner
    assert (window.session.bench.path.name, runner.folder) == ("bench.toml", tmp_path)
    assert window.palette().window().color().lightness() < 100
    sizes = window.findChild(QSplitter, "live-body").sizes()
    assert sizes[0] / sum(sizes) == pytest.approx(share, abs=0.03)
    assert window.minimumSizeHint().width() <= 910  # 1366×768 at 150%
    assert window.minimumSizeHint().height() <= 470
    assert window.bench.minimumSizeHint().width() <= 890
    assert window.experiment.validated()  # What cannot run is only offered.
    second.click("Bring it back")
    assert window.experiment.name.text() == "experiment.toml (changed)"
    assert window.experiment.form.fields["harq.rate"].line.text() == "3"

    assert [parse_experiment(each.text).tables.harq.rate for each in runner.queue] == [(1,), (3,)]
    assert (window.live.queue.list.count(), second.session.idle, runner.queue_running) == (
        2,
        True,
        False,
    )
    second.click("Built-in simulator", window.bench)
    runner.run_queue()  # The simulator must not use up a real bench's queue.
    assert f"queued for the bench {tmp_path.resolve() / 'bench.toml'}" in second.notice
    assert (second.session.idle, len(runner.queue)) == (True, 2)
