"""Goodput, latency and mean power, against a simulation that shares no code with them."""

import itertools

import numpy as np
import pytest
from event_link import simulate_link

from fsoharq.core import Channel, Code, Scenario, allocate
from fsoharq.core.estimation.estimates import mean_power_range
from fsoharq.errors import InputError
from fsoharq.testbed import open_run, plan, run
from fsoharq.testbed.results.table import last_row, point_json

FIGURES = ("average_power_w", "mean_power_w", "throughput", "goodput_bps", "latency_s")
FRAME = {"frame_time": "1 ms", "frame_bits": 8192}
LEVELS_W = (0.04, 0.0, 0.2, 0.35)
FIXED = {"method": "fixed", "levels": [f"{each} W" for each in LEVELS_W]}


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
