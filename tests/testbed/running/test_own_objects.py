"""A user's own receiver, codec and channel, from arguments and from entry points."""

import math
import pickle
import random
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from benches import LEVELS_W, served_directly
from outages import assert_measures, editable_model, true_outages

from fsoharq.core import Channel, Ldpc, Lognormal, Scenario, predict
from fsoharq.errors import InputError, Refused, Stopped
from fsoharq.testbed import Control, Packet, export, open_run, plan, replay, report, resume, run

EXAMPLES = Path(__file__).parents[3] / "examples"
GAMMA = scipy.stats.gamma(2.5, scale=0.4)
PAPER = Channel(2.296, 1.822, 4)
FIXED = {"method": "fixed", "levels": [f"{power_w} W" for power_w in LEVELS_W]}
MOVING = {"channel": {"coherence_time": "10 ms"}, "harq": {"round_interval": "5 ms"}}
CODED = {
    "channel": {"snr_db": 45},
    "harq": {"receiver": "ldpc", "rate": 0.25},
    "code": {"bits": 64},
    "power": FIXED,
}


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def tables(packets=512, **more):
    return {"power": FIXED, "run": {"packets": packets, "seed": 7} | more}


class Threshold:
    def start(self):
        pass

    def accepts(self, observation):
        return observation.snr > 100


THRESHOLDS = 10 / (1e3 * np.array(LEVELS_W))  # the fades at which 60 dB·P²·z² is 100


class Chase:
    """The paper's rule, written from outside."""

    def __init__(self, scenario):
        self.needed = (4**scenario.rate - 1) * 2 * math.pi * math.e

    def start(self):
        self.held = 0.0

    def accepts(self, observation):
        self.held += observation.snr
        return self.held > self.needed


class Repetition:
    """Takes one word at a time."""

    def __init__(self, k, n):
        self.places = np.arange(n) % k

    def encode(self, bits, rv=0):
        return [bits[place] for place in self.places]

    def decode(self, llr):
        return np.bincount(self.places, llr) < 0


@pytest.mark.usefixtures("unrendered")
def test_a_receiver_and_a_channel_are_measured_against_theory_through_them(bench):
    result = run(tables(), bench.path, out=bench.out, arm=True, receiver=Threshold(), channel=GAMMA)
    (point,) = result.points
    assert point.plan.theory.outage == pytest.approx(GAMMA.cdf(THRESHOLDS), rel=1e-4)
    assert re.match(r"quadrature.*Threshold.*gamma\(2\.5, scale=0\.4\)", point.plan.theory.source)
    assert_measures(point, GAMMA.cdf(THRESHOLDS))
    assert point.agreement.agrees
    # The file alone gives the rest: it holds the names, and no code.
    reopened = open_run(bench.out)
    assert reopened.stages[0].plan.scenario.own_receiver.given is None
    assert reopened.summary() == result.summary()
    assert "Threshold" in report(reopened, bench.out.with_suffix(".html")).read_text("utf-8")
    settings = reopened.settings()
    for own, missing in ({}, "channel.model"), ({"channel": GAMMA}, "harq.receiver"):
        with pytest.raises(InputError, match=f'{missing} = "own"'):
            plan(settings, **own)
    assert plan(settings, receiver=Threshold, channel=GAMMA)[0].theory == point.plan.theory
    _, summary = export(reopened, bench.out.with_suffix(".csv"))
    assert summary.read_text("utf-8").count(point.plan.theory.source) == 1


def test_the_papers_rule_from_outside_has_the_papers_theory():
    (steady,) = plan(tables(), receiver=Chase)
    assert steady.theory.outage == pytest.approx(true_outages("cc", 60), rel=1e-5)
    (own,), (built_in,) = plan(tables() | MOVING, receiver=Chase), plan(tables() | MOVING)
    assert own.theory.outage == pytest.approx(built_in.theory.outage, rel=0.03)
    assert re.match("Monte Carlo.*receiver Chase", own.theory.source)


def test_a_receiver_that_chance_has_a_say_in():
    class Flaky(Threshold):
        chance = random.Random(1)

        def accepts(self, observation):
            return observation.snr > 100 and self.chance.random() > 0.2

    faded = PAPER.cdf(THRESHOLDS)
    first, second, _ = plan(tables(), receiver=Flaky())[0].theory.outage
    assert first == pytest.approx(faded[0] + 0.2 * (1 - faded[0]), rel=0.03)
    assert second == pytest.approx(
        faded[1] + 0.2 * (faded[0] - faded[1]) + 0.04 * (1 - faded[0]), rel=0.05
    )


def test_a_modem_is_hardly_asked_before_light_and_its_theory_is_not_made_up():
    asked = []

    class Modem(Threshold):
        def accepts(self, observation):
            asked.append(observation)
            return False

    (point,) = plan(tables(), receiver=Modem())
    assert len(asked) < 50
    assert "and not Modem's" in point.theory.source
    asked.clear()
    Modem.theory = Threshold()
    (point,) = plan(tables(), receiver=Modem())
    assert not asked
    assert point.theory.outage == pytest.approx(PAPER.cdf(THRESHOLDS), rel=1e-4)


def test_a_receiver_that_raises_ends_the_run_dark_and_it_resumes_only_with_that_receiver(bench):
    class Failing(Threshold):
        theory, left = Threshold(), 20

        def start(self):
            self.left -= 1
            if self.left < 0:
                raise OSError("the modem is gone")

    experiment = tables(64, sampling="adaptive")
    with pytest.raises(InputError, match=r"Failing.*OSError.*modem is gone"):
        run(experiment, bench.path, out=bench.out, arm=True, receiver=Failing())
    assert not bench.sim.laser.on
    failed = open_run(bench.out)
    assert (failed.status, failed.points[0].measured.packets) == ("failed", 20)
    assert failed.header.sampling == "stratified"
    assert any("cannot be checked" in text for text in failed.texts("notice"))
    with pytest.raises(Refused, match=r"resume\(path, receiver="):
        resume(bench.out, arm=True)
    with pytest.raises(Refused, match="Failing, and not Threshold"):
        resume(bench.out, arm=True, receiver=Threshold())
    edited = Failing()
    edited.theory = Chase
    with pytest.raises(Refused, match="Failing has changed"):
        resume(bench.out, arm=True, receiver=edited)
    Failing.left = 100
    assert resume(bench.out, arm=True, receiver=Failing()).points[0].measured.packets == 64


def test_a_policy_that_was_edited_does_not_resume_and_its_settings_do_not_run_without_it(bench):
    levels_w = [0.3]

    def policy(past):
        return levels_w[0]

    def stop_soon(record):
        if isinstance(record, Packet):
            raise Stopped("enough")

    law = Channel(3, 2)
    with pytest.raises(Stopped):
        run(
            tables(),
            bench.path,
            out=bench.out,
            arm=True,
            listen=stop_soon,
            policy=policy,
            channel=law,
        )
    settings = open_run(bench.out).settings()
    assert plan(settings, policy=policy)[0].scenario.channel == law
    with pytest.raises(InputError, match="as policy="):
        plan(settings)
    levels_w[0] = 0.01
    with pytest.raises(Refused, match="the policy policy has changed"):
        resume(bench.out, arm=True, policy=policy)


def test_a_run_on_a_channel_of_ones_own_resumes_without_it(bench):
    control = Control()

    def stop_soon(record):
        if isinstance(record, Packet):
            control.request("enough")

    options = {"out": bench.out, "arm": True, "control": control, "listen": stop_soon}
    with pytest.raises(Stopped):
        run(tables(), bench.path, channel=scipy.stats.uniform(0, 2), **options)
    packets = resume(bench.out, arm=True).packets()
    assert np.mean(packets["weight"] * (packets["fade"] < 0.5)) == pytest.approx(0.25, abs=0.03)


def test_a_codecs_theory_is_that_of_its_bit_errors():
    """64 bits, each sent four times on levels 0 and 2, are wrong with the chance Q(√(4γ))."""
    z = PAPER.ppf((np.arange(20_000) + 0.5) / 20_000)
    snrs = 10**4.5 * np.outer(np.cumsum(np.square(LEVELS_W)), z**2)
    expected = (1 - scipy.stats.norm.cdf(np.sqrt(4 * snrs)) ** 64).mean(axis=1)
    (point,) = plan(CODED, codec=Repetition)
    assert point.theory.coded == pytest.approx(expected, rel=0.04)
    assert re.match("Monte Carlo.*codec Repetition", point.theory.source)
    assert pickle.loads(pickle.dumps(point)).scenario.code.codec.make is None


@pytest.mark.usefixtures("unrendered")
def test_a_codec_and_a_receiver_of_captures_on_the_bench(tmp_path):
    seen = []

    class OfCaptures(Threshold):
        theory = Threshold()

        def accepts(self, observation):
            seen.append(observation.samples.size * observation.interval_s)
            return super().accepts(observation)

    with served_directly(
        tmp_path, generator="keysight-33500b", detector="keysight-infiniivision"
    ) as on:
        kept = CODED | {"run": {"packets": 8, "seed": 1, "keep_captures": "10 MB"}}
        coded = run(kept, on[1], out=tmp_path / "a.sqlite", arm=True, codec=Repetition)
        heard = CODED | {"run": {"packets": 8, "seed": 1}}
        own = run(heard, on[1], out=tmp_path / "b.sqlite", arm=True, receiver=OfCaptures())
    assert coded.packets()["acked"].any()
    assert not coded.receptions()["undetected"].any()
    assert "Repetition (256, 64)" in report(coded, tmp_path / "a.html").read_text("utf-8")
    assert not replay(coded, codec=Repetition).differing
    with pytest.raises(InputError, match="codec="):
        replay(coded)
    assert len(seen) == np.count_nonzero(own.rounds()["power_w"])
    assert min(seen) > 256e-6  # a whole frame
    assert report(own, tmp_path / "b.html").exists()


class Inverted(Repetition):
    def decode(self, llr):
        return ~super().decode(llr)


class Short(Repetition):
    def encode(self, bits, rv=0):
        return bits


class Silent(Threshold):
    def accepts(self, observation):
        pass


@pytest.mark.parametrize(
    ("experiment", "own", "words"),
    [
        (CODED, {"codec": Inverted}, "positive for a 0"),
        (CODED, {"codec": Short}, "256 zeros and ones"),
        (CODED, {"codec": Ldpc(64, 256)}, "is a class"),
        (CODED | {"harq": CODED["harq"] | {"scheme": "ir"}}, {"codec": Repetition}, "decode_vers"),
        ({}, {"codec": Repetition}, 'receiver = "ldpc"'),
        ({}, {"receiver": Silent()}, "answered None"),
        ({}, {"receiver": 3}, "needs a method accepts"),
        ({}, {"receiver": "ldpc"}, "harq.receiver"),
        ({}, {"channel": scipy.stats.norm(1, 0.5)}, "below 0"),
        ({}, {"channel": scipy.stats.gamma(-1)}, "not a probability"),
        ({}, {"channel": scipy.stats.gamma}, "raised TypeError"),
        ({}, {"channel": [1.0, 0.5]}, "needs a method cdf"),
        ({"channel": {"model": GAMMA}}, {}, "policy=.*channel="),
        ({"power": {"peak": 0.35}}, {}, "power.peak"),
        ({"harq": {"receiver": "os:system"}}, {}, "harq.receiver: expected"),
        ([], {}, "path or a dict"),
    ],
)
def test_what_cannot_serve_is_refused_with_its_cause(experiment, own, words):
    with pytest.raises(InputError, match=words):
        plan(experiment, **own)


def test_a_dict_takes_arrays():
    plans = plan(tables() | {"channel": {"snr_db": np.arange(50, 53), "xi": None}})
    assert [each.scenario.snr_db for each in plans] == [50, 51, 52]


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An installed package that offers one of each kind."""
    folder = tmp_path / "site"
    (info := folder / "lab-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        f"[fsoharq.policies]\nramp = {__name__}:ramp\n"
        f"[fsoharq.receivers]\nthreshold = {__name__}:Threshold\nbroken = no_such_module:X\n"
        f"[fsoharq.codecs]\nrepetition = {__name__}:Repetition\n"
        f"[fsoharq.channels]\nlab-gamma = {__name__}:GAMMA\n"
    )
    monkeypatch.syspath_prepend(folder)
    return folder


def ramp(past):
    return LEVELS_W[len(past)]


@pytest.mark.usefixtures("unrendered")
def test_an_experiment_names_a_packages_objects_and_its_run_opens_without_it(package, bench, cli):
    Path("named.toml").write_text(
        "channel.model = 'lab-gamma'\nharq.receiver = 'threshold'\nharq.rounds = 3\n"
        "power.method = ['ramp', 'equal']\nrun.packets = 32"
    )
    assert cli("run", "named.toml", "--bench", bench.path, "--arm", "--out", bench.out).status == 0
    ramped, equal = open_run(bench.out).points
    assert (ramped.plan.method, equal.plan.method) == ("ramp", "equal")
    assert ramped.plan.theory.outage == pytest.approx(GAMMA.cdf(THRESHOLDS), rel=2e-3)
    (coded,) = plan(CODED | {"code": {"bits": 64, "codec": "repetition"}})
    assert coded.theory.coded == plan(CODED, codec=Repetition)[0].theory.coded
    with pytest.raises(InputError, match=r"broken .* cannot be loaded: ModuleNotFound"):
        plan({"harq": {"receiver": "broken"}})

    sys.path.remove(str(package))
    assert "expected" in cli("plan", "named.toml").err
    assert re.search("policy ramp.*receiver threshold", cli("show", bench.out).out)
    assert cli("export", bench.out, "--out", "a.csv").status == 0
    assert cli("report", bench.out, "--out", "a.html").status == 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("convolutional_code", "through the codec Convolutional"),
        ("lab_modem", "not AskModem's"),
        ("power_policy", r"Theory 0\.0109,.*quadrature.*TopUp"),
    ],
)
def test_the_example_runs(name, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert re.search(words, capsys.readouterr().out)
    (result,) = map(open_run, tmp_path.glob("runs/*.sqlite"))
    (point,) = result.points
    assert result.status == "complete"
    assert 0 < point.measured.failures[-1] < point.measured.packets
    assert point.agreement.agrees or name == "lab_modem"


@pytest.mark.parametrize("kind", ["codec", "receiver", "policy", "channel"])
def test_an_edited_object_gets_the_theory_of_a_new_one(kind):
    class Edited:
        """All four kinds in one. Each does worse once `worth` is halved."""

        worth = 2

        def __init__(self, k=1, n=1):
            self.k, self.n = k, n

        def encode(self, bits, rv=0):
            return np.tile(bits, self.n // self.k)

        def decode(self, llr):
            return llr.reshape(*llr.shape[:-1], -1, self.k)[..., : self.worth, :].sum(axis=-2) < 0

        def accepts(self, observation):
            return observation.snr * self.worth > 500

        def power(self, past):
            return 0.05 * self.worth

        def cdf(self, z):
            return GAMMA.cdf(2 * z / self.worth)

    def outage(given):
        experiment = CODED if kind == "codec" else {"power": FIXED}
        return plan(experiment, **{kind: given})[0].theory.expected[-1]

    before = outage(Edited)
    Edited.worth = 1
    assert outage(Edited) == outage(type("New", (Edited,), {})) > 1.2 * before


def test_an_edited_channel_in_a_scenario_gets_the_theory_of_the_model_that_it_now_is():
    Edited = editable_model()

    def outage(channel):
        scenario = Scenario(channel, 45, rounds=3, coherence_time_s=1, round_interval_s=1)
        return predict(scenario, LEVELS_W).outage

    channel = Edited(0.4)
    outage(channel)
    Edited.factor = 2
    assert outage(channel) == pytest.approx(outage(Lognormal(0.8)), rel=1e-6)
