"""The form shows what will be run."""

import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from benches import served
from operating import pick, plotted, wait
from PyQt6.QtCore import QPoint
from PyQt6.QtTest import QTest
from reference_values import MODERATE, numbers, rows

from fsoharq.errors import Refused, Stopped
from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.jobs.previewing import preview
from fsoharq.testbed import Control, load_bench, load_experiment, parse_experiment, plan, run
from fsoharq.testbed.planning.detection import Captures
from fsoharq.testbed.planning.points import channel_of
from fsoharq.testbed.records import Briefing, Planning
from fsoharq.testbed.running.timing import Real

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
    assert fields["channel.xi"].editor.isHidden()
    assert fields["channel.model"].editor.currentText() == "recording"
    ticked = [name for name, box in fields["power.method"].boxes.items() if box.isChecked()]
    assert ticked == list(parse_experiment(page.form.draft.text).tables.methods) == ["exact"]
    person.fill(page.form, {"power.method": "fixed", "power.levels": "1 mW, 2 mW"})
    assert grey("harq.rounds") == "2, from the levels"

    person.fill(page.form, {"harq.rate": "x"})
    person.click("Start")
    assert "Correct “Rate R”" in person.notice
    person.fill(page.form, {"harq.rate": "1"})
    assert not person.notice

    person.session.updates.emit(Planning(1, 2))
    person.session.updates.emit(Briefing(1, 100, 5.0, 0.1, 1.0, True))
    assert person.window.status_bar.bar.value() == 0


def test_the_form_shows_only_the_keys_that_apply(open_window):
    person = open_window()
    page = person.window.experiment
    form = page.form

    def shown(table):
        keys = [key for key, field in form.fields.items() if field.editor.isVisibleTo(page)]
        return {key.removeprefix(table) for key in keys if key.startswith(table)}

    def tables():
        return parse_experiment(form.draft.text).tables

    assert shown("channel.") == {"alpha", "beta", "xi", "snr_db"}
    assert shown("harq.") == {"scheme", "rounds", "rate"}
    assert shown("power.") == {"method", "average", "peak", "levels", "target_outage"}
    assert shown("run.") == {
        "name",
        "packets",
        "sampling",
        "precision",
        "seed",
        "together",
        "notes",
    }
    assert form.fields["power.method"].boxes["coded"].isHidden()
    assert tables().run.sampling == "adaptive"
    every = {f"{name}.{key}" for name, table in tables() for key in table.file_keys()}
    assert form.fields.keys() == every

    person.fill(form, {"channel.alpha": "3", "channel.xi": "2", "channel.model": "lognormal"})
    assert shown("channel.") == {"sigma", "xi", "snr_db"}
    assert "Missing" in form.fields["channel.sigma"].problem
    person.fill(form, {"channel.sigma": "0.5"})
    assert form.draft.get("channel") == {"xi": 2, "model": "lognormal", "sigma": 0.5}

    person.fill(form, {"harq.round_interval": "1 ms, 4 ms"})
    assert "round_interval" in shown("harq.")
    person.fill(form, {"channel.coherence_time": "4 ms"})
    assert tables().harq.round_interval_s == (0.001, 0.004)

    person.fill(form, {"harq.receiver": "ldpc", "code.bits": "512", "run.keep_captures": "1 MB"})
    person.fill(form, {"power.method": "equal, coded"})
    assert (tables().code.bits, tables().methods) == (512, ("equal", "coded"))
    person.fill(form, {"harq.receiver": "information"})
    assert (tables().code.bits, tables().methods) == (1024, ("equal",))


def test_a_held_out_point_is_previewed_as_it_will_be_run(tmp_path):
    np.save(tmp_path / "z.npy", MODERATE.rvs(4000, np.random.default_rng(1)))
    text = '[channel]\ntrace = "z.npy"\nsample_rate = "1 kHz"\n'
    text += "[harq]\nrounds = 2\n[power]\nholdout = true"
    context = SimpleNamespace(control=Control(), send=lambda _: None)
    [held] = plan(parse_experiment(text, tmp_path))
    [whole] = plan(parse_experiment(text.replace("true", "false"), tmp_path))
    [outage] = preview(context, text, tmp_path, 0, None).methods.traces[0].y
    assert outage == held.theory.outage[-1] != whole.theory.outage[-1]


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


def test_a_pass_is_designed_and_run_from_the_form(open_window):
    person = open_window("channel.snr_db = 70\nharq.rounds = 2\nrun = { packets = 16, seed = 1 }")
    page, live = person.window.experiment, person.window.live
    person.window.tabs.setCurrentWidget(page)
    path = {"link.altitude": "500", "link.elevation": "30 to 90 step 60", "link.wind": "30"}
    frames = {"harq.frame_time": "1 ms", "harq.frame_bits": "8192", "harq.ack_loss": "0.1"}
    person.fill(page.form, path | frames | {"power.target_outage": "0.01"})
    assert "from the link" in page.form.fields["channel.alpha"].line.placeholderText()
    wait(lambda: "target outage" in page.points.itemText(1) and page.methods.chart.x_names)
    assert page.methods.chart.traces[0].y == pytest.approx([0.01], 0.02)
    person.session.solver.close()  # The other methods are not needed.
    person.click("Start")
    person.finish()
    assert "Elevation" in live.outage.chart.x_title
    live.views.setCurrentIndex(1)
    wait(lambda: "Goodput" in live.throughput.chart.y_title)
    assert [each.theory.outage[-1] for each in live.run.plans] == pytest.approx([0.01] * 2, 0.02)


def test_an_unreachable_target_offers_one_that_every_point_reaches():
    draft = Draft("channel.snr_db = [70, 60]\nharq.rounds = 2\npower.target_outage = [1e-9, 0.5]")
    with pytest.raises(Refused, match="No budget reaches") as refusal:
        plan(parse_experiment(draft.text))
    [fix] = refusal.value.fixes
    least, kept = fix.keys["power.target_outage"]
    draft.set("power.target_outage", least)
    outages = [each.theory.outage[-1] for each in plan(parse_experiment(draft.text))]
    assert outages == pytest.approx([least, least], rel=1e-3)
    assert kept == 0.5


def test_the_form_previews_marks_and_saves(open_window, tmp_path):
    person = open_window('# mine\n[power]\nmethod = "equal"  # the baseline\n')
    page = person.window.experiment
    person.window.tabs.setCurrentWidget(page)
    wait(lambda: len(page.methods.chart.x_names) == 6 and page.powers.items)
    chosen = page.methods.items["chosen"][1][0].opts["y1"]
    assert 10 ** chosen[0] == pytest.approx(numbers(reference("cc")["outage"])[-1])
    assert [name.split()[0] for name in page.methods.chart.x_names][:2] == ["sca", "exact"]
    assert (np.diff(plotted(page.steps, "steps")[1]) < 1e-9).all()
    assert page.powers.items["Pmax"][1][0].value() == 350

    person.fill(page.form, {"power.average": "400"})
    assert "with its unit" in page.form.fields["power.average"].problem
    person.click("Start")
    assert "Budget P0" in person.notice
    assert person.session.idle
    person.fill(page.form, {"power.average": "400 mW", "harq.rate": "0.1 to 0.3 step 0.1, 2"})
    assert not page.form.fields["power.average"].problem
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


def test_doubts_are_asked_below_the_fields_and_changes_are_announced(open_window):
    person = open_window()
    window, page = person.window, person.window.experiment
    form = page.form
    window.go("Experiment")
    window.session.solver.close()  # No preview is needed.
    rate = form.fields["harq.rate"].editor
    QTest.qWait(5)
    place = rate.mapTo(window, QPoint())
    for text, remark in (("40-60", "“to” and “step”"), ("40 to 60 step 5", "5 values")):
        person.fill(form, {"channel.snr_db": text})
        QTest.qWait(5)
        assert remark in form.remarks.text.text()
        assert rate.mapTo(window, QPoint()) == place
    assert form.fields["run.precision"].beside.text() == ""  # Its text is "5%".

    person.fill(form, {"power.average": "200 W"})
    assert page.validated() is None
    person.click("Use 200 mW")
    assert parse_experiment(page.validated().text).tables.power.average_w == 0.2
    person.fill(form, {"power.average": "200 W"})
    person.click("Keep it")
    assert parse_experiment(page.validated().text).tables.power.average_w == 200

    person.fill(form, {"power.method": "sca, equal"})
    page.use_channel({"model": "lognormal", "sigma": 0.5})
    assert re.search("“Method”.* equal,.* sca, equal", person.notice)
    window.go("Align")
    assert not window.status_bar.notice.isVisible()
    window.go("Experiment")
    person.click("Undo")
    person.fill(form, {"harq.receiver": "ldpc", "code.bits": "512"})
    person.fill(form, {"harq.receiver": "information"})
    assert "“Bits” (512)" in person.notice
    person.click("Undo")
    assert form.draft.get("code.bits") == 512


REAL = """
[channel]
snr_db = 45
[harq]
receiver = "ldpc"
rounds = 2
rate = 0.5
[code]
bits = 128
[power]
method = "equal"
[run]
timing = "real"
packets = 8
"""


def test_real_timing_has_one_prediction(open_window, tmp_path):
    page = open_window(REAL).window.experiment
    text, told = page.validated().text, []
    assert page.validated().text == text  # with the seed that the preview has

    def tell(early):
        told.append(early)
        context.control.request("the other methods are not needed")

    context = SimpleNamespace(control=Control(), send=lambda early: early.figures and tell(early))
    with served(tmp_path, **Captures.simulator | Real.simulator) as (_, path):
        with pytest.raises(Stopped):
            preview(context, text, tmp_path, 0, load_bench(path))
        done = run(parse_experiment(text), path, out=tmp_path / "r.sqlite", arm=True)
    [previewed], [planned] = told[0].methods.traces[0].y, plan(parse_experiment(text))
    assert previewed == pytest.approx(done.points[0].plan.theory.expected[-1], rel=1e-9)
    assert previewed != pytest.approx(planned.theory.expected[-1], rel=1e-3)
