"""Powers that follow feedback, on a simulated bench."""

import math
import pickle
import re
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from reference_values import MODERATE
from waveforms import capture, noisy

from fsoharq.core import Channel, Scenario, allocate
from fsoharq.core.modem import Code, transmit
from fsoharq.core.own import Observation
from fsoharq.errors import FsoharqError, Refused
from fsoharq.testbed import load_bench, open_run, report, resume, run
from fsoharq.testbed.planning.staging import stage
from fsoharq.testbed.records import Started

NEEDED = 15 * 2 * math.pi * math.e


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def settings(packets, **run):
    return {"run": {"packets": packets, "seed": 3} | run}


def test_feedback_is_measured_as_planned_and_never_adaptively(bench):
    wanted = settings(1024, sampling="adaptive") | {"power": {"method": "feedback"}}
    result = run(wanted, bench.path, out=bench.out, arm=True)
    (point,) = result.points
    assert result.header.sampling == "stratified"
    assert any("cannot be checked" in text for text in result.texts("notice"))
    assert point.agreement.agrees
    assert point.measured.outage[-1] == pytest.approx(0.0109, rel=0.1)
    assert point.measured.average_power_w == pytest.approx(0.063, rel=0.03)
    assert not result.warnings


def test_feedback_on_a_tight_budget_has_margin_enough_for_the_bench(bench):
    wanted = settings(256) | {"power": {"method": "feedback", "average": "50 mW"}}
    result = run(wanted, bench.path, out=bench.out, arm=True)
    (point,) = result.points
    assert point.plan.powers_w[0] < 0.002
    assert point.measured.outage == pytest.approx(point.plan.theory.outage, rel=0.15)
    assert point.measured.average_power_w == pytest.approx(0.05, rel=0.04)
    assert not result.warnings
    assert "aims" not in result.summary()["points"][0]["policy"]


def test_a_probe_that_is_lost_in_the_detectors_noise_is_warned_of(bench):
    plan, loaded = allocate(Scenario(MODERATE, average_w=0.05), "feedback"), load_bench(bench.path)
    calibration = loaded.load_calibration()
    noisy_detector = replace(calibration.detector, noise=1000 * calibration.detector.noise)
    (warning,) = stage(plan, loaded, replace(calibration, detector=noisy_detector)).warnings
    assert "first round's signal" in warning


def test_a_policy_is_told_its_own_powers_and_what_the_detector_showed(bench):
    class Listening:
        highest_w = 0.2

        def __init__(self):
            self.told = []

        def power(self, past):
            self.told.append(past)
            return (0.04, 0, 0.2, 0.1)[len(past)]

    policy, asked_w = Listening(), []
    bench.sim.path.extra_loss_db = 3.0
    consent = lambda launch_w: asked_w.append(launch_w) or True  # noqa: E731
    result = run(settings(200), bench.path, policy=policy, out=bench.out, arm=consent)
    assert asked_w == [0.2]
    assert bench.sim.path.peak_launch_w < 0.201
    packets, seconds = result.packets(), [past for past in policy.told if len(past) == 2]
    assert len(policy.told) == packets["sent"].sum()
    assert {past[1] for past in seconds} == {(0, 0, False)}
    failed = packets[packets["sent"] > 1]
    clear = (failed["fade"] > 0.1) & (failed["clipped"] == 0)
    snrs = np.array([past[0].snr for past in seconds])
    assert clear.sum() > 10
    assert snrs[clear] == pytest.approx(1e6 * (0.04 * failed["fade"][clear] / 2) ** 2, rel=0.06)


@pytest.mark.usefixtures("unrendered")
def test_average_power_is_that_of_what_was_sent_and_warned_of_past_the_budget(bench, tmp_path):
    def greedy(past):
        return 0.35 if past and past[-1].snr < NEEDED / 4 else 0.03

    wanted = settings(300) | {"power": {"average": "100 mW"}}
    result = run(wanted, bench.path, policy=greedy, out=bench.out, arm=True)
    rounds, weights = result.rounds(), result.packets()["weight"]
    spent_w = np.average(np.bincount(rounds["packet"], rounds["power_w"]), weights=weights)
    assert result.points[0].measured.average_power_w == pytest.approx(spent_w)
    assert any("sent was" in text and "P0 = 100 mW" in text for text in result.warnings)
    # As after a kill, and on a PC without the policy.
    with closing(sqlite3.connect(bench.out)) as db, db:
        db.executescript("DELETE FROM tallies; DELETE FROM results")
    again = pickle.loads(pickle.dumps(open_run(bench.out)))
    assert again.points[0].measured.average_power_w == pytest.approx(spent_w)
    report(again, tmp_path / "report.html")
    assert "through the policy" in (tmp_path / "report.html").read_text("utf-8")


class Failing:
    def __init__(self, answer):
        self.answer, self.packets = answer, 0

    def power(self, past):
        self.packets += not past
        return self.answer() if self.packets > 40 else 0.05


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda: 0.351, "351 mW.*peak"),
        (lambda: math.nan, "NaN"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_bad_answer_ends_the_run_dark_with_its_packets_kept(bench, answer, cause):
    with pytest.raises(FsoharqError, match=cause):
        run(settings(60), bench.path, policy=Failing(answer), out=bench.out, arm=True)
    assert not bench.sim.laser.on
    assert bench.sim.path.peak_launch_w < 0.051
    kept = open_run(bench.out)
    assert (kept.status, len(kept.packets())) == ("failed", 40)
    assert re.search(cause, kept.reason)


def test_resuming_needs_the_policy_before_any_light(bench):
    with pytest.raises(Refused):
        run(settings(60), bench.path, policy=Failing(lambda: 1), out=bench.out, arm=True)
    heard = []
    with pytest.raises(FsoharqError, match="policy"):
        resume(bench.out, arm=True, listen=heard.append)
    assert not any(isinstance(record, Started) for record in heard)
    assert resume(bench.out, arm=True, policy=Failing(lambda: 1)).status == "complete"


def test_a_policy_may_send_nothing_of_a_packet(bench):
    class Skipping:
        calls = 0

        def power(self, past):
            self.calls += not past
            return 0.3 * (self.calls % 2)

    wanted = settings(40, sampling="plain")
    result = run(wanted, bench.path, policy=Skipping(), out=bench.out, arm=True)
    assert not result.packets()["acked"][1::2].any()
    assert result.packets()["acked"][::2].mean() > 0.8


def test_plain_arq_keeps_nothing_of_a_failed_round(bench):
    wanted = settings(300) | {"harq": {"scheme": "arq"}, "power": {"method": "constant"}}
    (point,) = run(wanted, bench.path, out=bench.out, arm=True).points
    assert point.agreement.agrees
    assert point.measured.outage[-1] == pytest.approx(point.measured.outage[0], rel=0.05)


@pytest.mark.parametrize("combines", [True, False])
def test_two_weak_frames_decode_only_if_they_are_combined(combines):
    form, rng = Code().format(2), np.random.default_rng(2)
    samples, interval_s = capture(form, transmit(form, np.zeros(form.payload_bits)), rng)
    scenario = Scenario(Channel(2, 2), 60, 2, 2, "cc" if combines else "arq", code=Code())
    receiver = scenario.receiver.start(1)
    weak = (Observation(0, noisy(form, samples, interval_s, 15, rng), interval_s) for _ in "12")
    assert [bool(receiver.accepts({0: each})) for each in weak] == [False, combines]
