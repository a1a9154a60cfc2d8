"""The form shows what will be run."""

import tomllib

import numpy as np
import pytest
from operating import pick, plotted, wait
from reference_values import numbers, rows

from fsoharq.gui.forms.drafts import Draft
from fsoharq.testbed import load_experiment, parse_experiment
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


def reference(scheme):
    """The row for 50 mW in each round, at 60 dB."""
    return next(row for row in rows("outage") if row["scheme"] == scheme)


def test_the_form_previews_marks_and_saves(open_window, tmp_path):
    person = open_window('# mine\n[power]\nmethod = "equal"  # the baseline\n')
    page = person.window.experiment
    person.window.tabs.setCurrentWidget(page)
    wait(lambda: page.steps.items and page.methods.items and page.powers.items)
    chosen = page.methods.items["chosen"][1][0].opts["y1"]
    assert 10 ** chosen[0] == pytest.approx(numbers(reference("cc")["outage"])[-1])
    assert [name.split()[0] for name in page.methods.chart.x_names][:2] == ["sca", "exact"]
    assert (np.diff(plotted(page.steps, "steps")[1]) < 1e-9).all()
    assert page.powers.items["Pmax"][1][0].value() == 350

    person.fill(page.form, {"power.average": "400"})
    assert "with its unit" in page.form.fields["power.average"].problem.text()
    person.click("Start")
    assert "Average P0" in person.notice
    assert person.session.idle
    person.fill(page.form, {"power.average": "400 mW", "harq.rate": "0.1 to 0.3 step 0.1, 2"})
    assert page.form.fields["power.average"].problem.isHidden()
    wait(lambda: page.points.count() == 4 and "P0" in page.powers.items)
    wait(lambda: page.powers.items["P0"][1][0].value() == 400)
    assert page.powers.chart.traces[0].y == (100,) * 4

    person.click("Save", page)
    assert "# the baseline" in (tmp_path / "experiment.toml").read_text()
    assert load_experiment(tmp_path / "experiment.toml").tables.harq.rate == (0.1, 0.2, 0.3, 2)
    person.fill(page.form, {"run.packets": "77"})
    pick(page.presets, "Strong turbulence")
    assert page.form.fields["channel.beta"].line.text() == "1.342"
    person.click("Undo")
    assert page.form.fields["run.packets"].line.text() == "77"

    (tmp_path / "typo.toml").write_text("[harq]\nrat = 2")
    person.click("Open", page)
    person.choose_file(tmp_path / "typo.toml")
    assert "did you mean rate" in person.notice
    assert page.form.fields["run.packets"].line.text() == "77"
