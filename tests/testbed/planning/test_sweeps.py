"""Lists in the channel and the link, lists in step, and a satellite's pass."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from benches import served_directly
from event_link import simulate_link

from fsoharq.core import Channel, Lognormal, advise
from fsoharq.errors import InputError
from fsoharq.testbed import export, load_experiment, open_run, plan, report, run
from fsoharq.testbed.reporting.comparison import chart_of
from fsoharq.testbed.results.series import passes_of
from fsoharq.testbed.results.table import point_json

FIXED = {"method": "fixed", "levels": ["100 mW", "200 mW"]}
SHAPES = {"alpha": [2.296, 4.2], "beta": [1.822, 3.1]}
IN_STEP = {"together": ["channel.alpha", "channel.beta"]}
PASS = {
    "link": {"altitude": "500 km", "elevation": [20, 30, 60, 90], "aperture": "5 cm"},
    "channel": {"snr_db": 54},
    "harq": {"frame_time": "1 ms", "frame_bits": 8192},
    "power": FIXED,
}


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def lines(chart):
    return {each.name: each for each in chart.traces if each.style == "solid"}


def test_lists_make_every_combination_unless_they_change_in_step():
    wanted = {"channel": SHAPES | {"snr_db": [50, 60]}, "power": FIXED}
    assert len(plan(wanted)) == 8
    found = [
        (each.scenario.channel, each.scenario.snr_db) for each in plan(wanted | {"run": IN_STEP})
    ]
    channels = Channel(2.296, 1.822, 4), Channel(4.2, 3.1, 4)
    assert found == [(channel, snr_db) for channel in channels for snr_db in (50, 60)]
    assert len(lines(chart_of(wanted | {"run": IN_STEP}, axis="alpha"))) == 2


def test_a_list_in_step_may_repeat_a_value():
    harq = {"scheme": ["ir", "cc", "ir"], "ack_loss": [1, 0, 0]}
    found = plan({"harq": harq, "power": FIXED, "run": {"together": [f"harq.{k}" for k in harq]}})
    pairs = [(each.scenario.scheme, each.scenario.ack_loss) for each in found]
    assert pairs == [("ir", 1), ("cc", 0), ("ir", 0)]


def test_each_of_several_models_takes_its_own_keys():
    found = plan(
        {"channel": {"model": ["gamma-gamma", "lognormal"], "sigma": 0.3, "alpha": [3, 4]}}
    )
    channels = [Channel(3, 1.822, 4), Channel(4, 1.822, 4), Lognormal(0.3)]
    assert [each.scenario.channel for each in found] == channels
    assert {each.method for each in found} == {"exact"}  # One of them has no asymptote.


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        ({"channel": {"alpha": [2, -1]}}, "channel.alpha.*-1"),
        ({"channel": {"alpha": []}}, "channel.alpha.*empty"),
        ({"channel": {"alpha": [2, 2]}}, "channel.alpha.*twice"),
        ({"channel": {"alpha": [[2, 3]]}}, "channel.alpha.*list of lists"),
        ({"channel": {"alpha": [2, 3], "beta": [2]}, "run": IN_STEP}, "together.*equally long"),
        ({"channel": {"alpha": [2, 3]}, "run": IN_STEP}, "together.*channel.beta"),
        ({"run": {"together": "channel.alpha"}}, "together.*two keys"),
        ({"run": {"together": [1, 2]}}, "together.*quotes"),
        ({"channel": {"alpha": range(1, 3000)}}, "channel.alpha.*2,000"),
        ({"channel": {"alpha": range(1, 50), "snr_db": range(50)}}, "2,450 points"),
        ({"link": {"altitude": "500 km"}}, "link.elevation.*missing"),
        ({"link": {"elevation": 30}}, "link.elevation.*altitude"),
        ({"link": PASS["link"] | {"elevation": 0}}, "link.elevation"),
        ({"link": PASS["link"] | {"distance": "4 km"}}, "link.distance.*horizontal"),
        ({"link": PASS["link"], "channel": {"alpha": 3}}, "channel.alpha.*altitude"),
    ],
)
def test_a_bad_list_or_path_is_refused_by_its_key(wanted, cause):
    with pytest.raises(InputError, match=cause):
        load_experiment(wanted)


def test_a_run_keeps_each_points_channel_and_can_be_repeated(bench, tmp_path):
    wanted = {"channel": SHAPES, "power": FIXED, "run": IN_STEP | {"packets": 256, "seed": 1}}
    result = open_run(run(wanted, bench.path, out=bench.out, arm=True).path)
    for point, alpha, beta in zip(result.points, *SHAPES.values(), strict=True):
        assert point.plan.scenario.channel == Channel(alpha, beta, 4)
        assert point.agreement.agrees
    assert result.points[0].measured.low[-1] > result.points[1].measured.high[-1]
    assert result.to_dataframe()["beta"].tolist() == [1.822, 1.822, 3.1, 3.1]
    (settings,) = export(result, tmp_path / "again.toml")
    assert [each.scenario for each in plan(settings)] == [s.plan.scenario for s in result.stages]


def test_a_run_keeps_each_of_several_recordings(bench, tmp_path):
    for name, sigma in (("calm", 0.3), ("rough", 0.9)):
        np.savetxt(tmp_path / f"{name}.csv", np.random.default_rng(1).lognormal(0, sigma, 4000))
    traces = [tmp_path / "calm.csv", tmp_path / "rough.csv"]
    wanted = {"channel": {"trace": traces, "unit": "W", "snr_db": [48, 50]}, "power": FIXED}
    result = run(wanted | {"run": {"packets": 8}}, bench.path, out=bench.out, arm=True)
    spreads = [np.log(s.plan.scenario.channel.samples).std() for s in open_run(bench.out).stages]
    assert spreads == pytest.approx([0.3, 0.3, 0.9, 0.9], rel=0.05)
    assert len(lines(chart_of(result))) == 2


def test_real_timing_plays_each_points_own_fades(tmp_path):
    wanted = {
        "channel": {"model": "lognormal", "sigma": [0.02, 0.6], "snr_db": 40},
        "harq": {"receiver": "ldpc", "rate": 0.7},
        "code": {"bits": 128},
        "power": {"method": "fixed", "levels": ["100 mW"]},
        "run": {"timing": "real", "packets": 150, "seed": 7},
    }
    wanted["channel"]["coherence_time"] = "5 ms"
    twins = {"generator": "keysight-33500b", "attenuator": "keysight-33500b"}
    with served_directly(tmp_path, detector="rigol-dho", **twins) as (_, path):
        path.write_text(path.read_text().replace("[attenuator]", '[attenuator]\nheadroom = "6 dB"'))
        result = run(wanted, path, out=tmp_path / "run.sqlite", arm=True)
    calm, rough = (np.log(result.rounds(point)["reading"]).std() for point in (0, 1))
    assert calm < 0.05 < 0.3 < rough
    assert [stage.law for stage in result.stages] == [Lognormal(0.02), Lognormal(0.6)]


def test_each_elevation_derives_its_own_link():
    low, _, _, overhead = plan(PASS)
    fields = point_json(low)
    assert fields["link"]["range_m"] == pytest.approx(1193e3, rel=1e-3)
    assert fields["snr_db"] == pytest.approx(54 - 40 * math.log10(1193 / 500), abs=0.01)
    assert fields["coherence_time_s"] == fields["link"]["coherence_time_s"]
    assert fields["round_interval_s"] == pytest.approx(7.96e-3 + 1e-3, rel=1e-3)
    assert overhead.scenario.snr_db == pytest.approx(54)
    # A frame of this length puts the rounds a whole number of slots apart.
    one_way_s = 1192.8e3 / 299_792_458
    frame_s = 2 * one_way_s / 7.999
    (point,) = plan(
        PASS | {"link": PASS["link"] | {"elevation": "20°"}, "channel": {"snr_db": 62}}
        | {"harq": {"frame_time": f"{frame_s} s", "frame_bits": 8192}}
    )  # fmt: skip
    channel = point.scenario.channel
    simulated = simulate_link(
        [0.1, 0.2],
        snr_db=point.scenario.snr_db,
        shapes=(channel.alpha, channel.beta, 4),
        independent=True,
        frame_s=frame_s,
        spacing=9,
        one_way_s=one_way_s,
    )
    for name in ("goodput_bps", "latency_s", "latency_p99_s", "mean_power_w"):
        assert point_json(point)["theory"][name] == pytest.approx(getattr(simulated, name), 0.02)


def test_a_links_noise_gives_the_snr_through_the_whole_slant():
    link = {"aperture": "2 cm", "beam_radius": "1 m", "responsivity": "1 A/W", "noise": "100 nA"}
    link |= {"altitude": "500 km", "elevation": 30, "zenith_extinction": "1 dB", "wind": "30 m/s"}
    (point,) = plan({"link": link, "power": FIXED})
    light_db = 10 * math.log10(2e-4 / 1e-7) - 20 * math.log10(909.4 / 500) - 2
    assert point.scenario.snr_db == pytest.approx(2 * light_db, abs=0.01)


def test_a_pass_delivers_its_goodput_over_its_time():
    (clear,) = passes_of(plan(PASS | {"channel": {"snr_db": 120}}))
    assert clear.duration_s == pytest.approx(2 * 148, abs=1)
    assert clear.theory_bits == pytest.approx(8192e3 * clear.duration_s, rel=1e-4)
    both = plan(PASS | {"channel": {"snr_db": [54, 60]}})
    assert 0 < passes_of(both)[0].theory_bits < passes_of(both)[1].theory_bits < clear.theory_bits
    chart = chart_of(both, "goodput", "elevation")
    assert [each.x for each in lines(chart).values()] == [(20, 30, 60, 90)] * 2
    assert "Elevation" in chart_of(PASS).x_title


def test_a_pass_is_measured_on_the_bench(bench, cli, tmp_path):
    wanted = PASS | {"link": PASS["link"] | {"elevation": [15, 90]}, "channel": {"snr_db": 62}}
    result = run(wanted | {"run": {"packets": 150, "seed": 1}}, bench.path, out=bench.out, arm=True)
    assert [text for text in result.warnings if "strained" in text and "15°" in text]
    assert not [text for text in result.warnings if "strained" in text and "90°" in text]
    (found,) = json.loads(cli("show", bench.out, "--json").out)["passes"]
    low, high = found["measured_interval_bits"]
    assert low < found["theory_bits"] < high < 1.3 * found["measured_bits"]
    assert "A pass between 15° and 90°" in cli("show", bench.out).out
    assert "A pass between" in report(result, tmp_path / "page.html").read_text("utf-8")
    assert result.settings()["link"]["cn2"] == 1.7e-14
    assert [each.scenario for each in plan(result.settings())] == [
        stage.plan.scenario for stage in result.stages
    ]


def test_rounds_closer_than_their_acks_are_warned_of():
    wanted = PASS | {"harq": {"round_interval": "5 ms"}}
    warned = [any("ACK is due" in one.text for one in advise(each)) for each in plan(wanted)]
    assert warned == [True, True, False, False]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("harq.ack_loss = [0, 0.5]", "ACK loss = 0 "),
        ("link.altitude = '35786 km'\nlink.elevation = 40", "rotation"),
        ("channel.coherence_time = '1 ms'\nharq.frame_time = '50 ms'", "50 coherence times"),
        ("playback.received = '-20 dBm'", "fsoharq play"),
        ("harq.rate = [1, 2]\nharq.frame_bits = 99\nharq.frame_time = '1 ms'", "same frame_bits"),
    ],
)
def test_a_plan_says_what_its_figures_would_hide(cli, tmp_path, text, said):
    (tmp_path / "it.toml").write_text(f"power.method = 'equal'\nharq.rounds = 1\n{text}")
    done = cli("plan", "it.toml")
    assert (done.status, said in done.out + done.err) == (0, True)


def test_a_horizontal_link_to_a_satellite_says_what_is_wrong(cli, tmp_path):
    link = 'distance = "900 km"\nwavelength = "1550 nm"\naperture = "40 cm"\ncn2 = 1e-16\n'
    budget = 'beam_radius = "9 m"\nresponsivity = "1 A/W"\nnoise = "100 nA"\nvisibility = "20 km"'
    for text, status in ((link + budget, 2), (link, 0)):
        (tmp_path / "far.toml").write_text(f"power.method = 'equal'\n[link]\n{text}")
        done = cli("plan", "far.toml")
        assert done.status == status
        assert "link.altitude" in done.err
        assert "snr_db" not in done.err


def test_a_long_horizontal_link_is_warned_of_its_round_trip_too():
    link = {"distance": "150 km", "wavelength": "1550 nm", "aperture": "20 cm", "cn2": 1e-17}
    wanted = {"link": link, "channel": {"coherence_time": "1 ms"}, "power": FIXED}
    plans = plan(wanted | {"harq": {"round_interval": ["0.5 ms", "1.5 ms"]}})  # light takes 1 ms
    warned = [any("ACK is due" in one.text for one in advise(each)) for each in plans]
    assert warned == [True, False]


def test_every_table_tells_apart_points_that_lose_no_ack(bench, tmp_path):
    link = {"altitude": "500 km", "elevation": [60, 90], "zenith_extinction": 1}  # in bare dB
    wanted = PASS | {"link": link, "harq": {"ack_loss": [0, 0.1]}, "run": {"packets": 4}}
    assert plan(wanted).to_dataframe()["ack_loss"].tolist() == [0, 0, 0.1, 0.1] * 2
    result = run(wanted, bench.path, out=bench.out, arm=True)
    for path in export(result, tmp_path / "run.csv"):
        table = pd.read_csv(path).drop_duplicates("point")
        assert table["ack loss"].tolist() == [0, 0.1] * 2
        assert table["link_elevation_deg"].tolist() == [60, 60, 90, 90]
    assert set(result.to_dataframe()["link_zenith_extinction_db"]) == {1}


def test_theory_is_not_filled_in_along_one_of_the_lists_that_change_in_step():
    wanted = {"channel": {"snr_db": [50, 60, 70]}, "harq": {"ack_loss": [0, 0.5, 1]}}
    wanted |= {"power": FIXED, "run": {"together": ["channel.snr_db", "harq.ack_loss"]}}
    (line,) = lines(chart_of(wanted, "throughput", "snr_db")).values()
    assert line.y == pytest.approx([each.theory.throughput for each in plan(wanted)])


def test_elevations_on_different_orbits_are_no_pass():
    link = {"altitude": ["500 km", "2000 km"], "elevation": [30, 60]}
    assert len(passes_of(plan(PASS | {"link": link}))) == 2
    in_step = {"together": ["link.altitude", "link.elevation"]}
    assert not passes_of(plan(PASS | {"link": link, "run": in_step}))
