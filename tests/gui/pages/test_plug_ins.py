"""The window offers what an installed package does, and previews and runs it."""

import glob
import os
from pathlib import Path

import pytest
import scipy.stats
from operating import wait

from fsoharq.testbed import open_run

_MODULE = """
import scipy.stats
GAMMA = scipy.stats.gamma(2.5, scale=0.4)
def steady(past):
    return 0.05
class Threshold:
    def accepts(self, observation):
        return observation.snr > 100
"""


@pytest.mark.usefixtures("fresh_workers")
def test_a_packages_objects_are_chosen_previewed_and_run(open_window, tmp_path, monkeypatch):
    (info := tmp_path / "site" / "lab-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[fsoharq.policies]\nsteady = lab:steady\n[fsoharq.receivers]\nthreshold = lab:Threshold\n"
        "[fsoharq.channels]\nlab-gamma = lab:GAMMA\n"
    )
    (info.parent / "lab.py").write_text(_MODULE)
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.setenv("PYTHONPATH", str(info.parent), prepend=os.pathsep)
    person = open_window("power.method = 'steady'\nrun.packets = 32")
    page, outage = person.window.experiment, scipy.stats.gamma(2.5, scale=0.4).cdf(0.2)
    person.window.tabs.setCurrentWidget(page)
    person.fill(page.form, {"channel.model": "lab-gamma", "harq.receiver": "threshold"})

    def previewed():
        traces = page.methods.chart.traces
        return traces and traces[0].y[0] == pytest.approx(outage, rel=0.01)

    wait(previewed)
    person.click("Start")
    wait(lambda: glob.glob("**/*.sqlite", recursive=True))  # noqa: PTH207 - drafts come and go
    person.finish()
    (run,) = map(open_run, Path().rglob("*.sqlite"))
    assert (run.status, run.own["receiver"], run.own["policy"]) == (
        "complete",
        "threshold",
        "steady",
    )
