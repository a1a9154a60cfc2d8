"""The monitor's rules, one by one, on a source in memory that launches 100 mW."""

import re
import threading
from contextlib import nullcontext

import pytest

from fsoharq.drivers.safety.monitor import (
    CutOff,
    InvalidReading,
    LightMonitor,
    Limits,
    slow_reaction,
)
from fsoharq.errors import InstrumentError, Refused


class Source:
    peak_w, lit, cooling_checks = 0.1, True, 0

    def __init__(self, max_power_w):
        self.limits = Limits(1.0, max_power_w, cut_off=CutOff(0.05))

    def confirm_cooling(self):
        self.cooling_checks += 1

    def off(self):
        self.lit = False


@pytest.fixture
def source():
    return Source(0.1)


@pytest.fixture
def monitor(source, clock):
    return LightMonitor(source)


def test_the_tec_is_asked_once_a_second_while_there_is_light(source, monitor, clock):
    assert monitor.unread_s == 0
    for _ in range(28):
        clock.now += 0.125
        monitor.check_reading(0.0)
    assert (source.cooling_checks, monitor.unread_s) == (3, 0)
    source.off()
    clock.now += 5
    monitor.check_cooling()
    assert (source.cooling_checks, monitor.unread_s) == (3, 5)


def test_the_run_file_is_tried_four_times_a_second_on_its_own_thread(source, monitor, clock):
    tries = []
    monitor.poll()
    monitor.watch_storage(lambda: tries.append(clock.now))
    (other := threading.Thread(target=monitor.poll)).start()
    other.join()
    assert not tries
    for _ in range(5):
        monitor.poll()
        clock.now += 0.125
    source.off()
    clock.now += 1
    monitor.poll()
    assert tries == [100, 100.25, 100.5]


@pytest.mark.parametrize(
    ("signal", "least", "most", "error", "suspect", "changed"),
    [
        (1.0, 1, 1, 0.0, False, False),
        (1.09, 1, 1, 0.0, False, False),
        (1.11, 1, 1, 0.0, True, False),
        (1.14, 1, 1, 0.05, False, False),  # Noise could explain it.
        (1.259, 1, 1, 0.07, True, False),  # 1 dB shows, with the most error that counts as a check
        (1.27, 1, 1, 0.0, True, True),
        (0.8, 1, 1, 0.0, False, False),
        (0.78, 1, 1, 0.0, False, True),
        (0.78, 1, 1, 0.02, False, False),
        (2.1, 0.5, 2, 0.0, False, False),  # The fades may have been high,
        (0.45, 0.5, 2, 0.0, False, False),  # or low.
        (2.3, 0.5, 2, 0.0, True, False),
        (0.05, 1, 1, 0.09, True, True),  # over 1% of the light, and yet perhaps none
        (0.0, 0.95, 0.95, 0.1, False, False),  # too faint to judge
        (0.0, 0.95, 2, 0.1, False, True),
        (0.95, 0.1, 0.1, 0.1, False, False),
        (1.05, 0.1, 0.1, 0.1, True, True),  # far more than a faint signal should be
    ],
)
def test_a_comparison_at_the_limit(monitor, signal, least, most, error, suspect, changed):
    assert (monitor.suspect, monitor.gain_changed) == (False, False)
    monitor.compare(20.0, 1, 1, 0.0)
    monitor.compare(3 * signal, 3 * least, 3 * most, 3 * error)
    assert (monitor.suspect, monitor.reference_due) == (suspect, suspect)
    assert monitor.gain_changed == changed


def test_a_rise_within_the_limits_or_one_that_a_reference_has_passed_is_not_suspect(clock):
    monitor = LightMonitor(Source(0.2))
    monitor.compare(2.1, 1, 1, 0.0)
    assert (monitor.suspect, monitor.gain_changed) == (False, True)
    monitor.compare(2.4, 1, 1, 0.0)
    assert monitor.note_reference(4.8, 2.0) == 2.4
    assert (monitor.suspect, monitor.gain_changed) == (False, False)
    for signal in (2.0, 2.5):
        monitor.compare(signal, 1, 1, 0.0)
        assert (monitor.suspect, monitor.gain_changed) == (False, False)


@pytest.mark.parametrize(
    ("gain", "error", "uncertainty_db", "ends"),
    [(1.03, 0, 0, True), (1.03, 0.02, 0, False), (1.28, 0, 1, False), (1.29, 0, 1, True)],
)
def test_a_reference_over_the_limit_ends_the_light(
    source, monitor, gain, error, uncertainty_db, ends
):
    monitor.note_reference(gain, 1.0)
    with pytest.raises(Refused, match="above the calibration") if ends else nullcontext():
        monitor.check_reference(error, uncertainty_db)
    assert source.lit != ends


def test_a_gain_may_be_that_of_a_launch_below_the_peak(source, monitor):
    monitor.check_gain(10.1, 0.01)
    with pytest.raises(Refused, match="10 mW acts as 103 mW"):
        monitor.check_gain(10.3, 0.01)
    assert not source.lit


@pytest.mark.parametrize(
    "measure",
    [lambda it, signal: it.compare(signal, 2, 9, 0.0), lambda it, s: it.note_reference(s, 2)],
)
def test_a_lost_beam_is_measured_again_for_half_a_second(source, monitor, clock, measure):
    for _ in range(2):  # It comes back after the first time.
        measure(monitor, 0.021)
        for _ in range(4):
            with pytest.raises(InvalidReading, match="blocked"):
                measure(monitor, 0.019)
            clock.now += 0.13
    assert source.lit
    with pytest.raises(InstrumentError, match=r"^detector: .*switched off") as raised:
        measure(monitor, 0.019)
    assert not source.lit
    assert not isinstance(raised.value, InvalidReading)


def test_faint_readings_call_for_references_that_take_up_to_a_quarter_of_the_time(monitor, clock):
    def due_after(seconds, error):
        clock.now += seconds
        monitor.compare(2, 2, 2, 2 * error)
        return monitor.reference_due

    assert [due_after(0.68, 0.08), due_after(0.04, 0.08), due_after(0, 0.06)] == [0, 1, 0]
    clock.now += 9
    monitor.note_reference(1, 1)  # One that was not asked for is not timed.
    assert [due_after(0.68, 0.08), due_after(0.04, 0.08)] == [0, 1]
    clock.now += 1
    monitor.note_reference(0.5, 1)
    assert [due_after(3.9, 0.04), due_after(0.2, 0.04)] == [0, 1]
    monitor.by_clock = False
    assert not monitor.reference_due


def test_only_a_reaction_of_over_two_seconds_earns_a_caution():
    assert not slow_reaction(2.0, "It is slow")
    assert re.search("It is slow.*stay on.* 3 s", slow_reaction(2.1, "It is slow")[0])
