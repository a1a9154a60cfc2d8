"""The bench's optional instruments, in its form and on the Calibration tab."""

import tomllib

import pytest
from PyQt6.QtWidgets import QCheckBox

from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.pages.bench_form import PRESETS
from fsoharq.testbed import load_bench, parse_bench

TYPED = {
    "laser.driver": "arroyo",
    "laser.address": "socket://127.0.0.1:1",
    "laser.wavelength": "1550 nm",
    "laser.max_power": "380 mW",
    "laser.max_current": "950 mA",
    "laser.send_ending": "CR",
    "attenuator.driver": "keysight-33500b",
    "attenuator.address": "TCPIP::127.0.0.1::2::SOCKET",
    "attenuator.max_input": "2 W",
    "detector.driver": "keysight-infiniivision",
    "detector.address": "TCPIP::127.0.0.1::3::SOCKET",
    "detector.max_input": "500 mW",
    "generator.driver": "keysight-33500b",
    "generator.address": "TCPIP::127.0.0.1::2::SOCKET",
    "generator.max_voltage": "3 V",
    "range_attenuator.driver": "keysight-8157x",
    "range_attenuator.address": "TCPIP::127.0.0.1::4::SOCKET",
    "range_attenuator.max_input": "2 W",
}


def test_a_generator_and_two_attenuators_are_described(open_window, tmp_path):
    person = open_window()
    page, stages = person.window.bench, person.window.calibration.stages
    form = page.editor.form
    assert form.fields["attenuator.max_voltage"].editor.isHidden()
    assert stages["modulator"].isHidden()
    for text in ("My instruments", "A generator", "A range attenuator"):
        person.click(text, page)
    page._found(([], ["USB needs libusb."]))
    assert "⚠ USB needs libusb." in page.attached.text()
    person.fill(form, TYPED)
    assert form.fields["laser.baud"].line.placeholderText() == "38400"
    assert isinstance(form.fields["detector.inverted"].editor, QCheckBox)
    form.fields["detector.inverted"].editor.click()
    person.click("Save", page)
    assert not form.fields["attenuator.max_voltage"].editor.isHidden()
    assert "missing" in form.fields["attenuator.max_voltage"].problem
    person.fill(form, {"attenuator.max_voltage": "5 V"})
    assert "attenuator's too" in form.fields["generator.address"].problem
    person.fill(form, {"generator.channel": "2"})
    person.click("Save", page)
    person.choose_file(tmp_path / "lab")
    saved = load_bench(tmp_path / "lab.toml").connections
    assert saved["laser"].options == {"send_ending": "CR"}
    assert saved["detector"].options == {"inverted": True}
    assert saved["generator"].options == {"channel": 2, "max_voltage": 3}
    assert saved["attenuator"].options == {"max_voltage": 5}
    assert saved["range_attenuator"].driver == "keysight-8157x"
    assert [line.text() for line in stages.values() if not line.isHidden()][2:4] == [
        "3.  Modulator",
        "4.  Range attenuator",
    ]

    person.fill(form, {"attenuator.driver": "keysight-8157x"})
    assert "max_voltage" not in form.draft.get("attenuator")
    person.click("A generator", page)
    assert "generator" not in tomllib.loads(form.draft.text)
    person.click("A generator", page)
    assert form.draft.get("generator.max_voltage") == "3 V"


def test_the_preset_of_a_laser_and_a_detector_asks_for_nothing_else(open_window):
    person = open_window()
    page = person.window.bench
    [action] = [each for each in page.presets.actions() if "detector alone" in each.text()]
    action.trigger()
    fields = page.editor.form.fields
    assert fields["fading.coherence_time"].editor.isHidden()
    own = {key: text for key, text in TYPED.items() if key.startswith(("laser", "detector"))}
    person.fill(page.editor.form, own)
    assert parse_bench(page.draft.text).tables.fading.by == "laser"
    person.fill(page.editor.form, {"fading.by": "path"})
    assert not fields["fading.coherence_time"].editor.isHidden()


def test_the_presets_of_sources_with_no_limit_to_program_ask_for_the_hardwares(open_window):
    person = open_window()
    page = person.window.bench
    assert page.editor.form.fields["laser.external_limit"].editor.isHidden()
    given = {
        key: text
        for key, text in TYPED.items()
        if not key.startswith(("generator", "range")) and key != "laser.driver"
    }
    given |= {"attenuator.driver": "keysight-8157x", "laser.address": "GPIB0::24::INSTR"}
    scale = {"laser.amperes_per_volt": "0.02", "laser.external_limit": "105 mA"}
    for title, more in (("Keithley", {}), ("generator's voltage", scale)):
        page.editor.load(Draft(next(text for name, text in PRESETS.items() if title in name)))
        assert not page.editor.form.fields["laser.external_limit"].editor.isHidden()
        person.fill(page.editor.form, given | more)
        assert parse_bench(page.draft.text).limits().max_current_a == pytest.approx(0.105)


def test_a_modem_with_its_own_light_needs_only_the_attenuator_and_its_curve(open_window):
    person = open_window()
    person.window.go("Bench")
    editor = person.window.bench.editor
    [action] = [each for each in person.window.bench.presets.actions() if "modem" in each.text()]
    action.trigger()
    editor.has_detector.click()
    typed = {
        "transmitter.wavelength": "1550 nm",
        "transmitter.power": "1 mW",
        "attenuator.address": "TCPIP::127.0.0.1::1::SOCKET",
        "attenuator.max_input": "100 mW",
        "attenuator.max_voltage": "5 V",
        "attenuator.curve": "0, 0, 3, 3.2, 5, 23.5",
        "path_loss": "13 dB",
    }
    person.fill(editor.form, typed)
    bench = parse_bench(editor.form.draft.text)
    assert list(bench.connections) == ["attenuator"]
    assert bench.tables.attenuator.curve == ((0, 0), (3, 3.2), (5, 23.5))
