"""From a recording to a channel."""

import re

import numpy as np
import pytest
import tomlkit
from operating import plotted, wait
from reference_values import MODERATE

from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.jobs.fitting import fit
from fsoharq.testbed import parse_experiment, plan


def test_a_fitted_recording_becomes_the_channel(open_window, tmp_path):
    np.save(tmp_path / "fades.npy", MODERATE.rvs(20_000, np.random.default_rng(1)))
    person = open_window('[channel]\nxi = 1\n[power]\nmethod = "sca"')
    page, draft = person.window.recording, person.window.experiment.form.draft
    page.fit_file(tmp_path / "absent.npy")
    assert person.session.files.busy
    page.form.fields["channel.trace"].enter("")
    invitation = page.support.text()
    wait(lambda: not person.session.files.busy)
    assert page.support.text() == invitation  # The failure of a file that was replaced is dropped.

    person.click("Browse", page)
    person.window.tabs.setCurrentWidget(page)
    person.choose_file(tmp_path / "fades.npy")
    person.click("Fit")
    wait(lambda: "20,000 samples" in page.details.toPlainText())
    depth_db = float(re.search(r"1% of the time.* is ([\d.]+) dB", page.support.text())[1])
    assert depth_db == pytest.approx(-10 * np.log10(MODERATE.ppf(0.01) / MODERATE.mean()), abs=0.5)
    assert page.support.text().count(". ") == 1
    hidden = {key for key, field in page.form.fields.items() if field.editor.isHidden()}
    assert hidden == {f"channel.{key}" for key in ("sheet", "decimal", "skip_lines", "encoding")}
    recorded, fitted = (
        plotted(page.tail, name)[1] for name in ("recorded, 95%", "gamma-gamma: use this")
    )
    assert recorded[-5:] == pytest.approx(fitted[-5:], rel=0.15)

    assert len({each.name for each in page.tail.chart.traces}) == len(page.tail.chart.traces) > 4
    person.click("Use gamma-gamma")
    assert 1.5 < draft.get("channel.beta") < 2.2
    assert draft.get("channel.xi") > 1
    person.click("Use the recording", page)
    assert draft.get("channel") == {"trace": str(tmp_path / "fades.npy")}
    assert draft.get("power.method") == "exact"
    assert person.window.experiment.validated()


def test_another_model_is_named_and_can_be_planned_with(tmp_path):
    z = np.random.default_rng(1).lognormal(0, 0.8, 20_000)
    np.save(tmp_path / "z.npy", z)
    fitted = fit(None, tomlkit.dumps({"channel": {"trace": str(tmp_path / "z.npy")}}))
    draft = Draft('[channel]\nalpha = 3\n[harq]\nrounds = 2\n[power]\nmethod = "sca"')
    draft.use_channel(fitted.keys)
    assert draft.get("channel.model") == "lognormal"
    assert draft.get("channel.sigma") == pytest.approx(0.8, abs=0.02)
    assert plan(parse_experiment(draft.text))[0].method == "exact"
