"""Real timing, from the generators' twins to the oscilloscope's."""

import dataclasses
import json
import re
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from benches import served_directly

from fsoharq.core import Channel, Code, Scenario, allocate
from fsoharq.core.estimation.estimates import outage_interval
from fsoharq.core.outage.process import smooth_fades
from fsoharq.drivers.rig import Rig
from fsoharq.errors import InputError, InstrumentError, Refused, Stopped
from fsoharq.testbed import (
    Control,
    Packet,
    calibrate_bench,
    load_bench,
    load_experiment,
    open_run,
    play,
    replay,
    report,
    resume,
    run,
)
from fsoharq.testbed.planning.staging import Stage
from fsoharq.testbed.planning.streams import movement_loss_db, played_fades

SCOPE = {"generator": "keysight-33500b", "detector": "rigol-dho"}
EXTERNAL = SCOPE | {"attenuator": None, "coherence_s": 0.012}
PLAYED = SCOPE | {"attenuator": "keysight-33500b"}
SURE = 1e-5  # the chance that an interval misses: the fades follow the clock, and not a seed


def asked(packets, channel, wait="3 ms", levels=("100 mW", "200 mW"), scheme="cc", **more):
    return {
        "channel": {"snr_db": 30} | channel,
        "harq": {"receiver": "ldpc", "rate": 0.7, "round_interval": wait, "scheme": scheme},
        "code": {"bits": 128},
        "power": {"method": "fixed", "levels": levels},
        "run": {"timing": "real", "packets": packets, "seed": 7} | more,
    }


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Half a second of two slow waves, which repeats smoothly."""
    path, times_s = tmp_path_factory.mktemp("fades") / "fades.csv", np.arange(2500) * 2e-4
    waves = np.sin(2 * np.pi * np.outer([14, 34], times_s)).sum(axis=0)
    columns = np.column_stack([times_s, np.exp(0.7 * waves)])
    np.savetxt(path, columns, delimiter=",", header="time (s),power (W)", comments="")
    return {"trace": path}


def bench_of(folder, options):
    with served_directly(folder, **options) as (sim, path):
        sim.set_fading(options["attenuator"] is None)

        def measure(experiment, name="run", arm=True, **more):
            return run(experiment, path, out=folder / f"{name}.sqlite", arm=arm, **more)

        yield SimpleNamespace(sim=sim, path=path, run=measure, out=folder / "run.sqlite")


@pytest.fixture
def external(tmp_path):
    yield from bench_of(tmp_path, EXTERNAL)


@pytest.fixture
def played(tmp_path):
    yield from bench_of(tmp_path, PLAYED)


def test_close_rounds_share_one_fade_and_distant_ones_have_their_own(external, recording):
    waits = ["1.2 ms", "72 ms"]  # a tenth of the path's coherence time, and six of them
    done = external.run(asked(700, recording, waits, ["100 mW"] * 2))
    random, size = np.random.default_rng(0), (2, 200_000)
    z = random.gamma(2.296, 1 / 2.296, size) * random.gamma(1.822, 1 / 1.822, size)
    z *= random.uniform(size=size) ** (1 / 16)
    needed = done.stages[0].plan.lookup.deciding_fades[0] ** 2
    first = np.mean(z[0] ** 2 < needed)
    cases = np.mean(2 * z[0] ** 2 < needed), np.mean((z**2).sum(axis=0) < needed)
    for point, counts, (own, other) in zip(
        done.points, done.counts, (cases, cases[::-1]), strict=True
    ):
        _, low, high = outage_interval(counts.tally, SURE)
        assert (low < [first, own]).all()
        assert (high > [first, own]).all()
        again = point.measured.outage[1] / point.measured.outage[0]  # steadier than either
        assert abs(again - own / first) < abs(again - other / first)
    assert not any("outlasted" in text for text in done.warnings)


def test_stretched_and_real_timing_agree_on_one_recording(played, recording):
    dim = recording | {"snr_db": 24}
    real = played.run(asked(600, dim, "8 ms"))
    lit_a = [each for each in played.sim.laser.setpoints_a if each]
    assert lit_a == sorted(lit_a)  # It ramps up to the highest power, and stays there.
    assert lit_a[-1] == pytest.approx(real.calibration.laser.current_a(0.2), rel=1e-4)
    assert not any("within a frame" in text for text in real.warnings)
    stretched = played.run(asked(60, dim, "8 ms", timing="stretched"), "stretched")
    theories = [each.points[0].plan.theory.expected for each in (real, stretched)]
    assert theories[0] == pytest.approx(theories[1], rel=0.02)
    rules = [each.points[0].plan.theory.outage for each in (real, stretched)]
    assert rules[0] == pytest.approx(rules[1], rel=0.02)  # though the peaks were clipped
    _, low, high = outage_interval(stretched.counts[0].tally, 1e-3)
    outage = np.array(real.points[0].measured.outage)
    assert ((low < outage) & (outage < high)).all()
    # The run goes through the whole recording several times, so it comes close to its replay.
    assert outage == pytest.approx(theories[0], rel=0.25)
    # Rounds after an ACK were on the light, but are neither stored nor charged.
    assert real.rounds()["power_w"].sum() / 600 == pytest.approx(0.1 + 0.2 * outage[0])
    assert real.points[0].measured.average_power_w == pytest.approx(0.1 + 0.2 * outage[0])


def test_an_unchanged_receiver_resumes_though_its_fades_are_clipped(played):
    class Modem:
        theory = None

        def accepts(self, observation):
            return bool(observation.snr > 100)

    def listen(record):
        if isinstance(record, Packet):
            control.request("enough")

    control = Control()
    deep = {"snr_db": [14, 58], "coherence_time": "10 ms", "alpha": 1.2, "beta": 0.7}
    with pytest.raises(Stopped):
        played.run(asked(20, deep), receiver=Modem(), control=control, listen=listen)
    assert any("clips" in text for text in open_run(played.out).warnings)
    assert resume(played.out, arm=True, receiver=Modem()).status == "complete"


def test_a_policy_with_feedback_gets_the_snr_of_the_power_that_it_asks_for(external, recording):
    def inverting(past):
        """A round far too weak to decode, and then one that aims at an SNR of 100."""
        return min(past[0].power_w * (100 / max(past[0].snr, 1e-9)) ** 0.5, 0.3) if past else 0.002

    external.sim.set_fading(False)
    done = external.run(asked(20, recording | {"snr_db": 46}), policy=inverting)
    rounds, heard = done.rounds(), done.receptions()
    assert rounds["ack"].tolist() == [False, True] * 20
    assert rounds["power_w"][1::2].mean() == pytest.approx(10 / 10 ** (46 / 20), rel=0.03)
    assert heard["snr_db"][1::2].mean() == pytest.approx(20, abs=0.5)
    lit_a = [each for each in external.sim.laser.setpoints_a if each]
    assert lit_a == sorted(lit_a)  # The laser made no step.
    assert any("in software" in text for text in done.texts("notice"))


def test_snr_feedback_in_real_timing_meets_the_theory_of_its_fades(played, recording):
    experiment = asked(500, recording | {"snr_db": 26}, "2 ms")
    experiment["harq"]["rounds"], experiment["power"] = (
        2,
        {"method": "feedback", "average": "120 mW"},
    )
    done = played.run(experiment)
    (point,), second_w = done.points, done.rounds()["power_w"][done.rounds()["round"] == 2]
    assert len(set(second_w)) > 10
    assert point.measured.outage == pytest.approx(point.plan.theory.expected, rel=0.3)
    assert point.measured.average_power_w == pytest.approx(
        point.plan.theory.average_power_w, rel=0.1
    )


def test_powers_that_the_clipped_fades_would_overspend_are_warned_of_before_light(played):
    """After a lost ACK, the policy sends more for a clipped fade than for the true one."""
    experiment, heard = asked(20, {"snr_db": 40, "coherence_time": "20 ms"}), []
    experiment["harq"] |= {"rounds": 2, "ack_loss": 0.5}
    experiment["power"] = {"method": "feedback"}
    with pytest.raises(Refused, match="not confirmed"):
        played.run(experiment, arm=False, listen=heard.append)
    assert any("over the budget" in getattr(each, "text", "") for each in heard)


def test_a_stopped_run_resumes_and_is_replayed_and_shown(played, recording, cli, tmp_path):
    control = Control()

    def listen(record):
        if isinstance(record, Packet) and record.number == 20:
            control.request("enough")

    levels = ["20 mW", "0 mW", "200 mW"]
    experiment = asked(100, recording | {"snr_db": 38}, "3 ms", levels, "ir", keep_captures="9 MB")
    with pytest.raises(Stopped):
        played.run(experiment, control=control, listen=listen)
    assert 20 < open_run(played.out).counts[0].tally.packets < 100
    done = resume(played.out, arm=True)
    packets, heard = done.packets(), done.receptions()
    assert packets["packet"].tolist() == list(range(100))
    assert set(packets["sent"]) == {1, 3}
    assert packets["duration_s"] == pytest.approx((packets["sent"] - 1) * 3e-3, rel=1e-3)
    assert set(heard["version"][heard["round"] == 3]) == {2}
    assert not heard["undetected"].any()
    again = replay(done)
    assert (again.packets, again.rounds, again.differing) == (100, len(heard), ())

    shown = json.loads(cli("show", played.out, "--json").out)
    measured = shown["points"][0]["measured"]
    assert (shown["timing"], measured["interleaved"], measured["clipped_rounds"]) == ("real", 2, 0)
    wanted = done.stages[0].plan.scenario.channel.samples
    top = 10 ** (done.stages[0].headroom_db / 10)
    assert measured["time_above_range"] == pytest.approx(np.mean(wanted > top), abs=1e-3)
    page = report(done, tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (page, " ".join(cli("show", played.out, "--verbose").out.split())):
        assert "rounds 3 ms apart, 2 packets interleaved" in text


def test_planning_for_a_bench_takes_the_timing_into_account(external, recording, cli, tmp_path):
    for timing, refused in (("real", False), ("stretched", True)):
        (tmp_path / "asked.toml").write_text(
            load_experiment(asked(9, recording, timing=timing)).text, encoding="utf-8"
        )
        done = cli("plan", "asked.toml", "--bench", "bench.toml")
        assert (bool(done.status), "needs an attenuator" in done.err) == (refused, refused)


def altered(monkeypatch, alter):
    """Have every long record pass through `alter`, which gives the fields to replace."""
    capture_on = Rig.capture_on

    def capture(rig, *arguments):
        record = capture_on(rig, *arguments)
        return dataclasses.replace(record, **alter(record))

    monkeypatch.setattr(Rig, "capture_on", capture)


def test_records_take_eight_samples_a_symbol_at_a_rate_that_the_scope_has(
    external, recording, monkeypatch
):
    rates_hz = []
    altered(monkeypatch, lambda record: rates_hz.append(1 / record.interval_s) or {})
    external.run(asked(5, recording))
    assert rates_hz == [pytest.approx(12.5e6)]  # A DHO has no rate between this and 6.25 MS/s.


def test_a_record_with_under_four_samples_a_symbol_is_refused(external, recording, monkeypatch):
    def thinned(record):
        return {"volts": record.volts[::5], "interval_s": 5 * record.interval_s}

    altered(monkeypatch, thinned)
    with pytest.raises(Refused, match=r"2\.5 samples a symbol"):
        external.run(asked(5, recording))


@pytest.mark.parametrize(("coherence_s", "loss_db"), [(0.04, 0.072), (0.02, 0.27), (0.01, 0.56)])
def test_the_loss_to_movement_within_a_frame_is_near_the_decoders(coherence_s, loss_db):
    """The losses were measured on the decoder, to about 8%."""
    scenario = Scenario(Channel(2.296, 1.822, 4), 44, 1, 1, code=Code())
    fades = smooth_fades(scenario.channel, coherence_s, 200_000, 1)
    predicted_db = movement_loss_db(allocate(scenario, "fixed", [0.1]), fades)
    assert predicted_db == pytest.approx(loss_db, rel=0.35)


def test_fades_too_slow_to_play_are_refused_before_they_fill_the_memory(tmp_path):
    with pytest.raises(Refused, match="coherence_time"):
        run(asked(100, {"coherence_time": "1e6 s"}), out=tmp_path / "run.sqlite")


def test_a_record_replaced_by_noise_gives_no_ack(external, recording, monkeypatch):
    def noise(record):
        values = np.random.default_rng(0).standard_normal(len(record.volts), np.float32)
        return {"volts": record.volts.mean() + values * record.volts.std()}

    altered(monkeypatch, noise)
    done = external.run(asked(100, recording | {"snr_db": 34}))
    assert not done.rounds()["ack"].any()
    assert done.points[0].measured.outage == (1, 1)


def test_clipped_rounds_are_counted_and_carried_into_the_interval(external, recording):
    external.sim.set_fading(False)
    # For a tenth of the time the path is far brighter than the experiment says, and never fades.
    external.sim.path.fade = lambda time_s: 150.0 if time_s % 0.1 < 0.01 else 1.0
    (point,) = external.run(asked(150, recording | {"snr_db": 56})).points
    assert 8 < point.streamed.clipped_rounds < 45
    assert point.measured.failures == (0, 0)
    assert point.measured.low == (0, 0)
    assert point.measured.high[1] > 0.1


def test_a_pulled_fibre_does_not_pass_for_a_played_fade(played, recording, monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.transport.retry.PAUSES_S", (0.0,))
    blocked = iter([False, True])  # after the first record, and after the second
    altered(monkeypatch, lambda _: setattr(played.sim.path, "blocked", next(blocked, True)) or {})
    with pytest.raises(InstrumentError, match=r"under 1%.*light"):
        played.run(asked(1000, recording))
    kept = open_run(played.out).points[0].measured
    assert 0 < kept.packets < 400
    assert kept.outage[1] < 0.5


def test_a_receiver_of_ones_own_is_shown_each_rounds_snr(external, recording):
    class Watching:
        theory, snrs = None, ()

        def accepts(self, observation):
            assert len(observation.samples) == Code(128).format(0.7).frame_symbols
            self.snrs += (observation.snr,)
            return False

    external.sim.set_fading(False)
    external.run(
        asked(5, recording | {"snr_db": 50}, levels=["4 mW", "200 mW"]),
        receiver=(own := Watching()),
    )
    assert np.array(own.snrs) == pytest.approx(
        1e5 * np.tile([0.004, 0.2], 5) ** 2, rel=0.1, abs=0.6
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"harq": {"round_interval": "0.5 ms"}},
            r"harq.round_interval.*1\.075 ms or more",
        ),
        ({"harq": {"round_interval": "0 ms"}}, "shorter than a frame"),
        ({"harq": {"receiver": "information"}, "code": {"bits": None}}, "real timing needs a code"),
    ],
)
def test_what_no_bench_could_send_is_refused_as_the_file_is_read(change, words):
    tables = asked(10, {"coherence_time": "10 ms"})
    with pytest.raises(InputError, match=words):
        load_experiment({key: table | change.get(key, {}) for key, table in tables.items()})


def unasked(launch_w):
    pytest.fail("Consent was asked for before a refusal that needs no light.")


def test_every_mode_refuses_what_needs_no_light_before_consent(
    played, recording, tmp_path, monkeypatch
):
    np.save(long := tmp_path / "long.npy", np.random.default_rng(0).gamma(4, 0.25, 60_000))
    too_long = {"trace": long, "sample_rate": "10 kHz"}
    stretched = asked(5, recording, timing="stretched")
    monkeypatch.setattr("fsoharq.drivers.sim.twins.keysight_33500b._MEMORY", 50_000)
    with pytest.raises(Refused, match="60,000 samples"):
        played.run(asked(5, too_long), arm=unasked)
    with pytest.raises(Refused, match="60,000 samples"):
        play({"channel": too_long}, played.path, power_w=0.01, arm=unasked)
    with pytest.raises(InputError, match="cannot be made"):
        played.run(stretched, "long.npy/run", arm=unasked)

    played.sim.laser.interlock_open = True
    for start in (
        partial(played.run, stretched),
        partial(play, {"channel": recording}, played.path, power_w=0.01),
        partial(calibrate_bench, played.path),
    ):
        with pytest.raises(InstrumentError, match="interlock"):
            start(arm=unasked)
    assert not played.sim.path.peak_launch_w


def test_what_the_bench_cannot_send_is_refused_before_consent_with_what_would_fit(
    external, recording
):
    def refusal(experiment, words, **more):
        with pytest.raises(Refused, match=words) as refused:
            external.run(experiment, arm=unasked, **more)
        assert not external.sim.path.peak_launch_w
        assert not external.out.exists()
        return re.search(words, str(refused.value))[1]

    skipping = asked(5, recording, scheme="ir")
    refusal(skipping, "(redundancy version)", policy=lambda past: 0.1 * len(past))
    least = refusal(
        asked(5, recording, levels=["0.3 mW", "200 mW"]), r"28\.2 dB.* of (\S+ .W) or more"
    )
    fast = asked(5, recording, "200 ms")
    fast["code"]["symbol_rate"] = "5 MHz"
    longest = refusal(fast, r"generator's memory.* up to (\S+ ms)")
    high = recording | {"snr_db": 80}
    over_db = refusal(asked(5000, high), r"12 bits cannot span.* about (\d+) dB lower")

    # Each is stopped once the run file exists, by when all refusals are past.
    fast["harq"]["round_interval"], fast["power"]["levels"] = longest, [least, "200 mW"]
    for number, experiment in enumerate([fast, asked(5000, high | {"snr_db": 80 - int(over_db)})]):
        control = Control()
        with pytest.raises(Stopped):
            external.run(
                experiment,
                f"fits{number}",
                control=control,
                listen=lambda record, stop=control: hasattr(record, "path") and stop.request("ok"),
            )


def test_the_range_attenuator_holds_its_share_as_the_light_comes_on(tmp_path):
    fades = smooth_fades(Channel(2.296, 1.822), 0.01, 2000, seed=1)
    stage = Stage(allocate(Scenario(fades), "equal"), headroom_db=20, range_db=15)
    with served_directly(
        tmp_path, attenuator="keysight-33500b", range_attenuator="keysight-8157x"
    ) as both:
        bench = load_bench(both[1])
        found = played_fades(stage, bench, bench.load_calibration())
    assert found.range_attenuator_db == 15
    assert "to +5.0 dB" in str(found)
