"""The window's parts that need no window."""

import math
import pickle
import sys
import tomllib

import pytest
from benches import experiment, served

from fsoharq.errors import FsoharqError, InputError, InstrumentError
from fsoharq.gui import launch
from fsoharq.gui.charts.live import Live, Snapshot
from fsoharq.gui.control.notices import failure, sentence
from fsoharq.gui.display import diagnosis
from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.forms.entries import entries_of, option_entries
from fsoharq.gui.jobs.bench import known_simulated
from fsoharq.gui.plotting.axes import Axis
from fsoharq.testbed import Packet, load_bench, parse_bench, parse_experiment, run
from fsoharq.testbed.settings.experiment import ExperimentTables
from fsoharq.testbed.settings.presets import PRESETS

ENTRIES = {
    entry.key: entry
    for name, field in ExperimentTables.model_fields.items()
    for entry in entries_of(field.annotation, name)
}


def test_every_key_has_a_field_with_a_tooltip():
    for name, field in ExperimentTables.model_fields.items():
        for key in field.annotation.file_keys():
            assert ENTRIES[f"{name}.{key}"].hint


@pytest.mark.parametrize("text", PRESETS.values(), ids=PRESETS)
def test_retyping_what_is_shown_changes_nothing(text):
    source, copy = Draft(text), Draft()
    for entry in ENTRIES.values():
        copy.type(entry, source.shown(entry))
    assert parse_experiment(copy.text).tables == parse_experiment(text).tables


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("power.peak", "1,5 W"),
        ("power.peak", "350"),
        ("channel.alpha", "nan"),
        ("channel.alpha", "2,3"),
        ("channel.snr_db", "70 to 40 step 5"),
        ("channel.snr_db", "0 to 300 step 0.0001"),
        ("channel.snr_db", "40 to 70 step 0"),
        ("harq.scheme", ","),
        ("run.packets", "9" * 5000),
        ("run.seed", '"]\n[x'),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_value_is_laid_at_its_field(key, text):
    draft = Draft()
    draft.type(ENTRIES[key], text)
    assert list(draft.problems(parse_experiment)) == [key]


def test_a_drivers_own_keys_keep_their_types():
    entries = {entry.key: entry for entry in option_entries("laser", "scpi")}
    typed = {"model": "6305", "baud": "19200", "chain": "false", "setup": '["*CLS", "A, B"]'}
    draft = Draft()
    for _ in range(2):
        for key, text in typed.items():
            draft.type(entries[f"laser.{key}"], text)
        expected = {"model": "6305", "baud": 19200, "chain": False, "setup": ["*CLS", "A, B"]}
        assert tomllib.loads(draft.text)["laser"] == expected
        typed = {key: draft.shown(entries[f"laser.{key}"]) for key in typed}


def test_saving_elsewhere_keeps_the_recording_in_reach(tmp_path):
    Draft('[channel]\ntrace = "z.csv"', tmp_path / "a/e.toml").save(tmp_path / "b/e.toml")
    assert Draft.load(tmp_path / "b/e.toml").get("channel.trace") == str(tmp_path / "a/z.csv")


def test_snapshots_stay_small_and_show_the_detectors_fades(tmp_path):
    records = []
    with served(tmp_path) as (_, path):
        run(experiment(256), path, out=tmp_path / "r.sqlite", arm=True, listen=records.append)
        bench = load_bench(path)
    assert known_simulated(bench)
    assert not known_simulated(parse_bench(bench.text.replace("127.0.0.1", "192.0.2.1"), path))

    def last_snapshot(repeats, change=lambda packet: packet):
        told = []
        with Live(told.append, lambda: True) as live:
            for record in records:
                for _ in range(repeats if isinstance(record, Packet) else 1):
                    live(change(record) if isinstance(record, Packet) else record)
        [snapshot] = [each for each in told if isinstance(each, Snapshot)]
        return snapshot

    few, many = last_snapshot(1), last_snapshot(100)
    assert many.result.measured.packets > 25_000
    assert len(pickle.dumps(many)) < 2 * len(pickle.dumps(few))

    def dimmed(packet):
        rounds = tuple(each._replace(reading=each.reading / 10) for each in packet.rounds)
        return packet._replace(rounds=rounds)

    dim, at = last_snapshot(1, dimmed).fades, few.fades.level_db.index
    assert dim.measured[at(-20)] == pytest.approx(few.fades.measured[at(-10)], rel=0.05)


@pytest.mark.parametrize("span", [(-9.3, 0.2), (-1.45, -1.03), (-3.8, -2.6), (1.4, 6.1), (-320, 0)])
def test_a_logarithmic_axis_names_its_ticks_truly(qapp, span):
    axis = Axis("left")
    axis.logarithmic = True
    [(_, ticks)] = axis.tickValues(*span, 150)
    assert 2 <= len(ticks) <= 8
    lowered = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
    for tick, text in zip(ticks, axis.tickStrings(ticks, 1, 1), strict=True):
        if text.translate(lowered) != text:
            times, _, power = (text if "×" in text else f"1×{text}").partition("×10")
            text = f"{times}e{power.translate(lowered)}"
        assert math.log10(float(text)) == pytest.approx(tick, abs=1e-6)


def test_messages_speak_of_the_window():
    assert sentence("give --sample-rate for a--b.csv") == "Give “Sample rate” for a--b.csv."
    notice = failure(InstrumentError("detector (x at y)", "no reply within 3 s"))
    assert notice.text.startswith("Detector (x at y): no reply within 3 s. Check its power")
    assert notice.wire


def test_the_missing_libraries_are_named_and_not_the_one_that_qt_blames():
    complaint = "From 6.5.0, xcb-cursor0 or libxcb-cursor0 is needed to load the Qt xcb plugin."
    linked = """
        libxcb-cursor.so.0 => /lib/libxcb-cursor.so.0 (0x00007f)
        libxcb-icccm.so.4 => not found
        libxcb-keysyms.so.1 => not found
        libxkbcommon-x11.so.0 => not found
    """
    words = diagnosis(complaint, linked)
    assert "apt install libxcb-icccm4 libxcb-keysyms1 libxkbcommon-x11-0`" in words
    assert "cursor" not in words
    assert "install libegl1`" in diagnosis("libEGL.so.1: cannot open shared object file", "")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
def test_launch_says_what_is_wrong_before_qt_can_abort(monkeypatch, tmp_path):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "bad.toml").write_text("[harq]\nrate = -1")
    with pytest.raises(InputError, match=r"harq\.rate"):
        launch(tmp_path / "bad.toml")
    with pytest.raises(InputError, match="never overwritten"):
        launch(out=tmp_path / "bad.toml")
    with pytest.raises(FsoharqError, match="no display"):
        launch()
    monkeypatch.setenv("QT_QPA_PLATFORM", "nonesuch")
    with pytest.raises(FsoharqError, match="other fsoharq command works"):
        launch()
