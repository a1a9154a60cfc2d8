"""Goodput, latency and mean power, against a simulation that shares no code with them."""

import itertools
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from benches import served, without_sockets
from event_link import simulate_link

from fsoharq.core import Channel, Code, Scenario, allocate
from fsoharq.core.estimation.estimates import Tally, estimate, mean_power_range
from fsoharq.errors import InputError, Stopped
from fsoharq.testbed import Control, Packet, open_run, plan, replay, resume, run
from fsoharq.testbed.results.table import last_row, point_json

FIGURES = ("average_power_w", "mean_power_w", "throughput", "goodput_bps", "latency_s")
FRAME = {"frame_time": "1 ms", "frame_bits": 8192}
LEVELS_W = (0.04, 0.0, 0.2, 0.35)
FIXED = {"method": "fixed", "levels": [f"{each} W" for each in LEVELS_W]}


@pytest.fixture
def bench(bench):
    with without_sockets(bench.sim):
        yield bench


def hold(theory, simulated):
    for name in FIGURES:
        assert theory[name] == pytest.approx(getattr(simulated, name), rel=0.02), name
    assert theory["latency_p99_s"] == pytest.approx(simulated.latency_p99_s)


@pytest.mark.parametrize("scheme", ["cc", "ir", "arq"])
def test_theory_is_what_a_link_does_event_by_event(scheme):
    scenario = Scenario(
        Channel(2.296, 1.822, 4),
        scheme=scheme,
        frame_time_s=1e-3,
        frame_bits=8192,
        round_trip_s=4e-3,
    )
    theory = point_json(allocate(scenario, "fixed", LEVELS_W))["theory"]
    hold(theory, simulate_link(LEVELS_W, scheme=scheme, spacing=5, one_way_s=2e-3))


def test_rounds_lie_a_round_interval_apart():
    channel = {"coherence_time": "1 us", "snr_db": 62}
    harq = FRAME | {"round_interval": "7 ms"}
    (point,) = plan({"channel": channel, "harq": harq, "power": FIXED})
    simulated = simulate_link(LEVELS_W, snr_db=62, independent=True, spacing=7)
    hold(point_json(point)["theory"], simulated)


def test_a_code_brings_its_own_frame():
    scenario = Scenario(Channel(2.296, 1.822, 4), 200, 1, rounds=1, code=Code(1024))
    theory = point_json(allocate(scenario, "equal"))["theory"]
    frame_s = 1552e-6  # 1,024 symbols of data, 512 of preamble and 16 of guard
    assert theory["latency_s"] == theory["latency_p99_s"] == pytest.approx(frame_s)
    assert theory["goodput_bps"] == pytest.approx(1000 / frame_s, rel=1e-4)


def test_mean_power_needs_no_frame_and_equal_rounds_give_their_own():
    table = plan({"power": {"method": "fixed", "levels": ["200 mW"] * 32}}).to_dataframe()
    assert table["theory_mean_power_w"].tolist() == pytest.approx([0.2] * 32)
    assert table["theory_average_power_w"][0] > 0.2
    assert not {"theory_goodput_bps", "theory_latency_s", "packets"} & set(table)


def test_a_run_measures_what_its_packets_did(bench):
    wanted = {
        "harq": FRAME,
        "power": FIXED,
        "run": {"packets": 400, "seed": 1, "sampling": "plain"},
    }
    result = open_run(run(wanted, bench.path, out=bench.out, arm=True).path)
    packets, rounds = result.packets(), result.rounds()
    latencies_s = 1e-3 * packets["sent"][packets["acked"]]
    counted = {
        "mean_power_w": rounds["power_w"].mean(),
        "goodput_bps": 8192 * latencies_s.size / (1e-3 * rounds.size),
        "latency_s": latencies_s.mean(),
        "latency_p99_s": np.quantile(latencies_s, 0.99, method="inverted_cdf"),
    }
    (fields,) = result.summary()["points"]
    for name, value in counted.items():
        assert fields["measured"][name] == pytest.approx(value), name
        stem, _, unit = name.rpartition("_")
        low, high = fields["measured"][f"{stem}_interval_{unit}"]
        assert low <= fields["theory"][name] <= high < 1.5 * low, name


def test_no_latency_is_measured_where_no_packet_arrives(bench):
    wanted = {
        "channel": {"snr_db": 22},
        "harq": FRAME | {"rounds": 1},
        "power": {"method": "equal"},
    }
    wanted["run"] = {"packets": 3, "seed": 1, "sampling": "plain"}
    row = last_row(run(wanted, bench.path, out=bench.out, arm=True).points[0])
    assert row["goodput_bps"] == 0
    assert row["latency_s"] is row["latency_high_s"] is row["latency_p99_s"] is None


def test_the_interval_of_mean_power_holds_every_corner_of_outages_and_lost_acks():
    generator = np.random.default_rng(0)
    for _ in range(100):
        powers, means = generator.random(4), []
        outages = np.sort(generator.random(8))[::-1].reshape(4, 2).T[::-1]
        losses = np.sort(generator.random((2, 3)), axis=0)
        for corner in itertools.product(*outages.T[:3], *losses.T):
            chances = [1]
            for outage, loss in zip(corner[:3], corner[3:], strict=True):
                chances.append(outage + loss * (chances[-1] - outage))
            means.append(np.dot(powers, chances) / sum(chances))
        found = mean_power_range(powers, outages, losses)
        assert found == pytest.approx([min(means), max(means)])


@pytest.mark.parametrize(
    ("harq", "key"),
    [
        ({"frame_bits": 100}, "harq.frame_time"),
        ({"frame_time": "1 ms", "receiver": "ldpc"}, "harq.frame_time"),
        ({"frame_time": "2 ms", "round_interval": "1 ms"}, "harq.round_interval"),
    ],
)
def test_a_frame_that_cannot_be_is_refused(harq, key):
    with pytest.raises(InputError, match=key):
        plan({"harq": harq, "channel": {"coherence_time": "1 ms"}})


@pytest.mark.parametrize("ack_loss", [0.3, 1])
def test_theory_counts_the_rounds_after_a_lost_ack(ack_loss):
    (point,) = plan({"harq": FRAME | {"ack_loss": ack_loss}, "power": FIXED})
    hold(point_json(point)["theory"], simulate_link(LEVELS_W, ack_loss=ack_loss))


def lossy(ack_loss, packets, sampling="plain"):
    run_table = {"packets": packets, "seed": 1, "sampling": sampling}
    return {"harq": FRAME | {"ack_loss": ack_loss}, "power": FIXED, "run": run_table}


def hold_counts(result):
    """The measured figures are those of the rounds that were stored."""
    rounds, row = result.rounds(), last_row(result.points[0])
    assert row["average_power_w"] == pytest.approx(rounds["power_w"].sum() / row["packets"])
    assert row["mean_power_w"] == pytest.approx(rounds["power_w"].mean())
    delivered = result.packets()["acked"].sum()
    assert row["throughput"] == pytest.approx(row["rate"] * delivered / rounds.size)
    first_acks = [rounds[rounds["packet"] == each]["ack"] for each in range(row["packets"])]
    failures = [sum(not acks[: j + 1].any() for acks in first_acks) for j in range(row["rounds"])]
    assert list(result.points[0].measured.failures) == failures
    followed = rounds[:-1][rounds["ack"][:-1] & (np.diff(rounds["packet"]) == 0)]
    acks = rounds[rounds["ack"] & (rounds["round"] < row["rounds"])]
    return followed.size / acks.size


def test_the_loop_loses_acks_and_sends_the_needless_rounds(bench, tmp_path):
    clean = run(lossy(0, 300), bench.path, out=tmp_path / "clean.sqlite", arm=True)
    bench.sim.detector.received.clear()
    result = run(lossy(0.3, 300), bench.path, out=bench.out, arm=True)
    assert hold_counts(result) == pytest.approx(0.3, abs=0.07)
    assert result.points[0].measured.outage == pytest.approx(
        clean.points[0].measured.outage, abs=0.01
    )
    lit = result.rounds()["power_w"] > 0
    assert np.isfinite(result.rounds()["reading"][lit]).all()
    assert len(bench.sim.detector.received) >= lit.sum() > (clean.rounds()["power_w"] > 0).sum()
    row = last_row(result.points[0])
    for metric in row.metrics():
        assert row[metric.part("low")] <= row[metric.part("theory")] <= row[metric.part("high")]


def test_a_resumed_run_loses_the_same_acks(bench, tmp_path):
    whole, control = run(lossy(0.5, 40), bench.path, out=bench.out, arm=True), Control()

    def listen(record):
        if isinstance(record, Packet) and record.number == 9:
            control.request("the test")

    path = tmp_path / "parts.sqlite"
    with pytest.raises(Stopped):
        run(lossy(0.5, 40), bench.path, out=path, arm=True, listen=listen, control=control)
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM tallies")  # as after a kill, so that the rounds are counted again
    parts = resume(path, bench.path, arm=True)
    assert parts.packets()["sent"].tolist() == whole.packets()["sent"].tolist()
    assert parts.points[0].measured == whole.points[0].measured


@pytest.mark.parametrize("timing", ["stretched", "real"])
def test_coded_packets_are_decoded_once_in_either_timing(timing, tmp_path):
    wanted = {
        "channel": {"snr_db": 30, "coherence_time": "20 ms"},
        "harq": {"receiver": "ldpc", "rate": 0.7, "round_interval": "3 ms", "ack_loss": 0.5},
        "code": {"bits": 128},
        "power": {"method": "fixed", "levels": ["100 mW", "200 mW", "150 mW"]},
        "run": {"timing": timing, "packets": 30, "seed": 7, "sampling": "plain"},
    }
    wanted["run"]["keep_captures"] = "50 MB"
    twins = {"generator": "keysight-33500b", "attenuator": "keysight-33500b"}
    with served(tmp_path, detector="rigol-dho", **twins) as (sim, path), without_sockets(sim):
        result = run(wanted, path, out=tmp_path / "run.sqlite", arm=True)
    assert 0.25 < hold_counts(result) < 0.75
    assert result.receptions()["crc"].sum() == result.packets()["acked"].sum()
    assert not replay(result).differing


def test_the_intervals_allow_for_the_chance_in_lost_acks():
    """No packet fails here, so only the ACKs leave the figures in doubt."""
    generator, held = np.random.default_rng(0), 0
    for _ in range(200):
        tally = Tally("plain", 3)
        for needless in np.minimum(generator.geometric(0.7, 100) - 1, 2).tolist():
            tally.add(0, 1.0, 1 + needless, True, needless=needless)
        low, high = estimate(tally, [0.1] * 3, 2, 0.3).average_power_interval_w
        held += low <= 0.1 * (1 + 0.3 + 0.09) <= high
    assert held >= 190
