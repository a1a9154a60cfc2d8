"""The forms show what will be run, and keep what was typed."""

import tomllib

import pytest
from operating import wait
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QLineEdit, QPushButton

from fsoharq.gui.control.notices import Notice
from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.widgets.banner import Banner
from fsoharq.gui.widgets.parts import restyle
from fsoharq.testbed import parse_experiment
from fsoharq.testbed.planning.points import channel_of
from fsoharq.testbed.records import Briefing, Planning

FADES = """[link]
distance = "4 km"
wavelength = "1550 nm"
cn2 = 1.7e-14
wave = "spherical"
aperture = "2 cm"
beam_radius = "1 m"
jitter = "10 cm"
"""
SNR = 'visibility = "20 km"\nresponsivity = "0.9 A/W"\nnoise = "100 nA"\n'


def test_empty_fields_show_the_values_in_force(open_window):
    person = open_window(FADES)
    page = person.window.experiment
    fields = page.form.fields

    def grey(key):
        return fields[key].line.placeholderText()

    channel, _ = channel_of(parse_experiment(FADES))
    assert grey("channel.alpha") == f"{channel.alpha:.4g}, from the link"
    assert grey("channel.snr_db") == "60"

    page.use_channel({"alpha": 3})
    assert grey("channel.beta") == "1.822"
    person.click("Undo")
    assert fields["link.jitter"].line.text() == "10 cm"

    page.replace(Draft(), "")
    person.fill(page.form, {"channel.trace": "fades.csv"})
    assert grey("channel.xi") == "from the recording"
    ticked = [name for name, box in fields["power.method"].boxes.items() if box.isChecked()]
    assert ticked == list(parse_experiment(page.form.draft.text).tables.methods) == ["exact"]
    person.fill(page.form, {"power.method": "fixed", "power.levels": "1 mW, 2 mW"})
    assert grey("harq.rounds") == "2, from the levels"

    person.fill(page.form, {"harq.rate": "x"})
    person.click("Start")
    assert "Mend" in person.notice
    person.fill(page.form, {"harq.rate": "1"})
    assert not person.notice

    person.session.news.emit(Planning(1, 2))
    person.session.news.emit(object.__new__(Briefing))
    assert person.window.foot.bar.value() == 0


@pytest.mark.parametrize("link", [FADES, FADES + SNR], ids=["fades", "fades and SNR"])
@pytest.mark.parametrize("values", [{"alpha": 3, "beta": 2, "xi": 5}, {"trace": "fades.csv"}])
def test_a_recording_or_a_fit_replaces_a_links_fades_and_keeps_its_snr(link, values):
    draft = Draft(link)
    draft.use_channel(values)
    before, after = (parse_experiment(text).tables.link.derived() for text in (link, draft.text))
    assert tomllib.loads(draft.text)["channel"] == values
    assert after.get("snr_db") == before.get("snr_db")
    assert "alpha" not in after


def test_typing_outlives_a_window_that_is_never_closed(open_window, tmp_path, monkeypatch):
    monkeypatch.setattr("fsoharq.gui.window._REMEMBER_MS", 10)
    first = open_window()
    first.window.runner.folder = tmp_path
    first.fill(first.window.experiment.form, {"harq.rate": "3", "power.peak": "unfinished"})
    kept = tmp_path / "settings.ini"
    wait(lambda: kept.exists() and "unfinished" in kept.read_text(), 20)

    second = open_window()
    assert second.window.runner.folder == tmp_path
    assert second.window.experiment.handed_over()
    second.click("Bring it back")
    assert second.window.experiment.form.fields["harq.rate"].line.text() == "3"


def test_a_click_aimed_at_something_else_gives_no_light(qtbot):
    answers = []
    qtbot.addWidget(banner := Banner(lambda: None))
    banner.post(Notice("Light?", "warning", (("Switch on", lambda: answers.append(True)),)))
    QTest.mouseClick(banner.findChild(QPushButton), Qt.MouseButton.LeftButton)
    assert not answers
    wait(lambda: not banner.unseen.isActive())
    QTest.mouseClick(banner.findChild(QPushButton), Qt.MouseButton.LeftButton)
    assert answers == [True]


def test_a_mended_field_is_painted_again(qtbot):
    painted = []

    class Line(QLineEdit):
        def paintEvent(self, _):
            painted.append(self.property("bad"))

    qtbot.addWidget(line := Line())
    line.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # A blinking cursor would paint it anyway.
    line.setStyleSheet('[bad="true"] { border: 2px solid red; }')
    restyle(line, "bad", True)
    line.show()
    wait(lambda: painted)
    QTest.qWait(50)
    restyle(line, "bad", False)
    wait(lambda: painted[-1] is False, 10)
