"""Aligning and recording, judged by what the simulated laser did and what the file holds."""

import math
import os
import re
import time
from collections import deque
from contextlib import contextmanager

import pytest
from benches import served, without_sockets

from fsoharq.calibration import read_trace
from fsoharq.drivers.safety.stopping import Stop
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError, InUse, LaserTripped, Refused, Stopped
from fsoharq.testbed import check, load_bench, parse_bench
from fsoharq.testbed.operations.lit_bench import Level, allowance
from fsoharq.testbed.operations.monitoring import (
    Attenuate,
    ResetPeak,
    StartRecording,
    TakeLoss,
    View,
    monitor,
)
from fsoharq.testbed.operations.sensor import Loss, loss_db, store_loss
from fsoharq.testbed.operations.simulated import bench_text
from fsoharq.testbed.operations.trace_file import Recorded

QUANTUM_W_PER_A = 6.62607e-34 * 2.99792e8 / 1550e-9 / 1.602177e-19
LAB = """
[laser]
driver = "thorlabs-itc4000"
address = "TCPIP::127.0.0.1::1::SOCKET"
wavelength = "1550 nm"
max_power = "{}"
max_current = "950 mA"
{}
[fading]
coherence_time = "5 ms"
[detector]
driver = "thorlabs-pm100"
address = "TCPIP::127.0.0.1::2::SOCKET"
max_input = "{}"
"""


@contextmanager
def cold(folder, **options):
    """A bench that has never been calibrated."""
    config = SimConfig(serial=f"M{os.getpid()}", **options)
    with SimBench(config) as sim:
        (folder / "cold.toml").write_text(bench_text(sim.label, config), encoding="utf-8")
        yield sim, folder / "cold.toml"


def following(path, script, **options):
    """Monitor while a generator gives orders. After each it gets the news up to a fresh view."""
    orders, stop, heard = deque([next(script)]), Stop(), []

    def listen(news):
        heard.append(news)
        if not orders and sum(isinstance(each, View) for each in heard) > 1:
            try:
                orders.append(script.send(heard[:]))
            except StopIteration:
                stop.request("done")
            heard.clear()

    with pytest.raises(Stopped, match="done"):
        monitor(path, arm=True, orders=orders, stop=stop, listen=listen, **options)


def refusal(heard):
    [error] = [each for each in heard if isinstance(each, Refused)]
    return str(error)


@pytest.mark.parametrize(
    ("max_power", "threshold_ma", "max_input", "most_w"),
    [
        ("400 mW", 0, "500 mW", 0.076),
        ("5 mW", 0, "500 mW", 0.005),
        ("400 mW", 0, "2 mW", 0.002),
        ("400 mW", 47, "500 mW", 0.02),
        ("400 mW", 47, "2 mW", 0.002),
    ],
)
def test_even_a_perfect_diode_stays_low_with_no_calibration(
    max_power, threshold_ma, max_input, most_w, tmp_path
):
    threshold = f'threshold = "{threshold_ma} mA"' * bool(threshold_ma)
    text = 'path_loss = "30 dB"' + LAB.format(max_power, threshold, max_input)
    bench = parse_bench(text, tmp_path / "lab.toml")
    allowed = allowance(bench)
    perfect_w = QUANTUM_W_PER_A * (allowed.top.value - threshold_ma / 1e3)
    assert 0.6 * most_w < perfect_w <= min(most_w, allowed.launch_w * 1.0001)
    assert allowance(bench, Level.parse(str(allowed.top))) == allowed
    with pytest.raises(Refused, match="no higher"):
        allowance(bench, Level(1.02 * allowed.top.value, "A"))
    with pytest.raises(Refused, match="by current"):
        allowance(bench, Level(1e-3, "W"))


def test_a_mistyped_threshold_neither_gives_full_power_nor_hides_any(tmp_path):
    text = LAB.format("5 mW", 'threshold = "470 mA"', "500 mW")
    allowed = allowance(parse_bench(text, tmp_path / "lab.toml"))
    assert allowed.top.value <= 0.19
    assert allowed.launch_w == pytest.approx(QUANTUM_W_PER_A * allowed.top.value, rel=1e-4)


def test_aligning_a_cold_bench_and_taking_its_loss(tmp_path):
    with cold(tmp_path) as (sim, path):
        text = path.read_text().replace('"3.2 dB"', '"9 dB"  # from last week') + "# the end\n"
        path.write_text(text)
        with pytest.raises(Refused, match="not confirmed"):
            monitor(path, arm=lambda _: False)
        assert not any("OUTP 1" in message for message in sim.laser.received)

        def script():
            sim.path.blocked = True
            yield Level(0.06, "A")
            launch_w = sim.path.launch_w()
            for level in (Level(0.096, "A"), Level(0.001, "W"), Level(math.nan, "A")):
                assert "from 0 to the 95 mA" in refusal((yield level))
            assert sim.path.peak_launch_w == launch_w > 0
            sim.path.blocked, sim.path.extra_loss_db = False, 1.5
            view = (yield Attenuate(10))[-1]
            assert view.reading == pytest.approx(sim.path.received_w(), rel=0.01)
            assert "at its least" in refusal((yield TakeLoss(launch_w)))
            assert "from 0 to 60 dB" in refusal((yield Attenuate(61)))
            yield Attenuate(0)
            assert any(isinstance(each, Loss) for each in (yield TakeLoss(launch_w)))

        following(path, script())
        assert not sim.laser.on
        assert sim.laser.limit_a < 0.1
    assert path.read_text() == text.replace('"9 dB"', '"4.7 dB"')


def test_the_peak_holds_nothing_of_an_earlier_setting(tmp_path):
    with cold(tmp_path) as (sim, path):

        def script():
            bright = (yield Level(0.08, "A"))[-1].reading
            sim.path.setting.time_constant_s = 0.02  # The first view still has the old light.
            yield Attenuate(10)
            view = (yield None)[-1]
            assert view.peak == view.reading == pytest.approx(bright / 10, rel=0.1)
            while (held := (yield None)[-1]).time_s < view.time_s + 1:
                pass
            sim.path.extra_loss_db = 3
            view = (yield None)[-1]
            assert view.peak / view.reading == pytest.approx(2, rel=0.02)
            assert view.peak == pytest.approx(held.reading, rel=0.02)
            view = (yield ResetPeak())[-1]
            assert view.peak == pytest.approx(view.reading, rel=0.02)

        following(path, script())


def test_a_level_with_no_unit_is_asked_for_in_the_unit_in_use():
    with pytest.raises(InputError, match="mA"):
        Level.parse("80", "A")
    assert Level.parse("10 dBm", "A") == (0.01, "W")


def test_a_check_misses_an_oscilloscopes_responsivity(tmp_path):
    with cold(tmp_path, detector="keysight-infiniivision") as (_, path):
        assert "responsivity" not in [each.subject for each in check(path)]
        path.write_text(path.read_text().replace("responsivity =", "# responsivity ="))
        assert "responsivity" in [each.subject for each in check(path) if each.level == "warning"]


def test_the_loss_is_taken_with_a_modulator_open_and_every_attenuator_at_its_least(tmp_path):
    parts = {"attenuator": "keysight-33500b", "range_attenuator": "keysight-8157x"}
    parts |= {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
    with cold(tmp_path, **parts) as (sim, path):

        def script():
            clear = (yield Level(0.09, "A"))[-1].reading
            dimmed = (yield Attenuate(10))[-1].reading
            assert dimmed == pytest.approx(clear / 10, rel=0.15)
            yield Attenuate(0)
            yield TakeLoss(sim.path.launch_w())

        path.write_text(path.read_text().replace("path_loss", "# path_loss"))
        following(path, script())
        assert load_bench(path).tables.path_loss_db == pytest.approx(
            sim.label.path_loss_db, abs=0.1
        )


@pytest.mark.parametrize(
    ("launch_w", "readings_w", "cause"),
    [
        (0.01, [1e-9] * 8, "Too little light"),
        (0.01, [1e-3] * 4 + [1.1e-3] * 4, "moved"),
        (1e-5, [1e-3] * 8, "more than"),
        (10.0, [1e-3] * 8, "No diode"),
        (8.8e-3, [1e-4] * 8, "0.5 dB from the 10 mW set"),
        (11.3e-3, [1e-4] * 8, "0.5 dB from the 10 mW set"),
    ],
)
def test_a_loss_that_cannot_be_right_is_refused(launch_w, readings_w, cause):
    with pytest.raises(Refused, match=cause):
        loss_db(launch_w, readings_w, 1e-9, most_w=0.05, expected_w=0.01)


def test_a_new_loss_says_what_becomes_of_the_calibration(tmp_path):
    with served(tmp_path) as (_, path):
        bench = load_bench(path)
    assert "still stands" in store_loss(bench, 3.204).words
    assert re.search(r"3\.2 dB.*calibrate again", store_loss(bench, 4).words)
    assert allowance(load_bench(path)).top.unit == "A"
    path.write_text(bench.text.replace("path_loss", "# path_loss"))
    assert store_loss(bench, 5).bench.tables.path_loss_db == 5
    assert load_bench(path).tables.path_loss_db == 5


def test_a_calibrated_laser_is_set_by_power_and_goes_off_when_left_idle(tmp_path):
    asked, heard = [], []
    with served(tmp_path) as (sim, path):
        with pytest.raises(Refused, match="limit of 400 mW"):
            monitor(path, arm=True, top=Level(0.5, "W"))
        first = [Level(0.004, "W"), StartRecording(tmp_path / "a.csv", duration_s=0.8)]
        arm = lambda launch_w: asked.append(launch_w) or True  # noqa: E731
        assert monitor(path, arm=arm, first=first, idle_s=0.2, listen=heard.append)
        assert not sim.laser.on
        assert asked == [0.01]
        assert sim.path.peak_launch_w == pytest.approx(0.004, rel=0.02)
    [recorded] = [each for each in heard if isinstance(each, Recorded)]
    assert recorded.seconds > 0.4  # A recording of a stated length outlasts the idle time.
    assert read_trace(recorded.path).values.size == recorded.samples


def test_more_light_than_there_should_be_puts_it_out(tmp_path):
    with cold(tmp_path) as (sim, path):
        sim.path.truth.slope_w_per_a = 8  # a stack of diodes
        with pytest.raises(Refused, match="switched off"):
            monitor(path, arm=True, first=[Level(0.095, "A")], duration_s=30)
        assert not sim.laser.on


def test_darkness_after_a_trip_is_not_recorded_as_a_fade(tmp_path):
    with cold(tmp_path) as (sim, path):

        def trip(news):
            if isinstance(news, View) and news.recorded > 100:
                sim.laser.interlock_open = True

        first = [Level(0.06, "A"), StartRecording(tmp_path / "a.csv")]
        with pytest.raises(LaserTripped):
            monitor(path, arm=True, first=first, listen=trip)
    values = read_trace(tmp_path / "a.csv").values
    assert values.min() > 0.9 * values.max()
    assert "# light unproven" in (tmp_path / "a.csv").read_text()


@pytest.mark.parametrize("detector", ["thorlabs-pm100", "keysight-infiniivision"])
def test_without_arm_only_the_detector_is_needed(tmp_path, detector):
    with cold(tmp_path, detector=detector) as (sim, path), without_sockets(sim):
        own = path.read_text().partition("[detector]")[2]
        path.write_text(f"[detector]{own}")
        with pytest.raises(InputError, match=r"laser\.wavelength"):
            monitor(path)
        path.write_text(f'[laser]\nwavelength = "1550 nm"\n[detector]{own}')
        sim.path.received_w = lambda: 2e-3
        others = []

        def meddle(news):
            if not others:
                others.append(news)
                with pytest.raises(InUse):
                    monitor(path)

        began = time.monotonic()
        monitor(path, first=[StartRecording(tmp_path / "a.csv")], duration_s=2.0, listen=meddle)
        assert not sim.laser.received
        assert not sim.attenuator.received
    trace = read_trace(tmp_path / "a.csv")
    assert trace.unit == "W"
    assert trace.values == pytest.approx(2e-3, rel=0.05)
    assert 0.9e-3 < trace.interval_s < time.monotonic() - began
