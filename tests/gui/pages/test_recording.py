"""From a recording to a channel."""

import numpy as np
import pytest
from operating import plotted, wait
from reference_values import MODERATE


def test_a_fitted_recording_becomes_the_channel(open_window, tmp_path):
    np.save(tmp_path / "fades.npy", MODERATE.rvs(20_000, np.random.default_rng(1)))
    person = open_window('[channel]\nxi = 1\n[power]\nmethod = "sca"')
    page, draft = person.window.recording, person.window.experiment.form.draft
    person.click("Browse", page)
    person.window.tabs.setCurrentWidget(page)
    person.choose_file(tmp_path / "fades.npy")
    person.click("Fit")
    wait(lambda: "20,000 samples" in page.result.toPlainText())
    recorded, fitted = (plotted(page.tail, name)[1] for name in ("recorded, 95%", "fitted"))
    assert recorded[-5:] == pytest.approx(fitted[-5:], rel=0.15)

    person.click("Use the fit")
    assert 1.5 < draft.get("channel.beta") < 2.2
    assert draft.get("channel.xi") > 1
    person.click("Use the recording", page)
    assert draft.get("channel") == {"trace": str(tmp_path / "fades.npy")}
    assert draft.get("power.method") == "exact"
    assert person.window.experiment.handed_over()
