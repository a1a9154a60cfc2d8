"""The coded theory against the real decoder, and the powers made for it."""

from dataclasses import replace

import numpy as np
import pytest
from reference_values import MODERATE, rows

from fsoharq.core import Channel, Recording, Scenario, allocate, thresholds
from fsoharq.core.modem import Code, Receiver, transmit, versions
from fsoharq.core.modem.error_curve import decodes
from fsoharq.core.outage.coded import coded_outage, equivalent, half_fades, undecoded
from fsoharq.core.outage.theory import average_power
from fsoharq.errors import InputError

SHORT = Scenario(MODERATE, 45, 2, 4, "ir", code=Code(256))  # short, so that it is quick to measure


@pytest.mark.parametrize(
    "row", [row for row in rows("coded_thresholds") if row["scheme"] == "cc"], ids=str
)
def test_the_measured_threshold_is_the_references(row):
    scenario = Scenario(MODERATE, 0, float(row["rate"]), 1, code=Code(int(row["k"])))
    snr_db = 20 * np.log10(half_fades(scenario, [1.0])[0])
    assert snr_db == pytest.approx(float(row["snr_db"]), abs=0.2)


@pytest.mark.parametrize(
    "powers", [(1, 1, 1, 1), (0.3, 1, 0, 0), (0.3, 0.6, 1, 1), (1, 0.3, 0.6, 0), (0.2, 1, 0.2, 1)]
)
def test_the_curve_follows_the_decoder_at_unequal_powers(powers):
    powers, rng = np.array(powers), np.random.default_rng(0)
    fades = half_fades(SHORT, powers)[-1] * np.exp(np.linspace(-0.2, 0.2, 200))[:, None]
    snrs = 10**4.5 * (powers[powers > 0] * fades) ** 2
    failed = ~decodes(SHORT.code.format(2), snrs, rng)
    # The fades span 3.5 dB of SNR evenly, so this holds the threshold to 0.5 dB.
    assert failed.mean() == pytest.approx(undecoded(SHORT, powers, fades)[:, -1].mean(), abs=0.143)
    assert failed[:40].mean() - failed[-40:].mean() > 0.6


@pytest.mark.parametrize("scheme", ["cc", "ir"])
def test_the_receiver_agrees_across_silent_rounds_and_repeated_versions(scheme):
    powers = np.array([0, 0.1, 0, 0.2, 0.1, 0.1, 0.3])
    scenario, rng = replace(SHORT, scheme=scheme, rounds=7), np.random.default_rng(1)
    form, halves = scenario.code.format(2), half_fades(scenario, powers)
    assert (halves[0], halves[1]) == (np.inf, halves[2])

    def last_ack(rounds, fade):
        payload, receiver = rng.integers(0, 2, form.payload_bits), Receiver(form)
        for power, version in zip(powers[:rounds], versions(scheme, powers), strict=False):
            light = power * fade * np.repeat(transmit(form, payload, version or 0), 4)
            heard = receiver.receive(light + rng.normal(0, 2 / 10**2.25, len(light)), 0.25e-6)
        return heard.ack

    for rounds in (4, 7):
        assert not any(last_ack(rounds, halves[rounds - 1] / 1.2) for _ in range(2))
        assert all(last_ack(rounds, halves[rounds - 1] * 1.25) for _ in range(2))


@pytest.mark.parametrize("channel", [MODERATE, Channel(40, 30), Recording(MODERATE.rvs(9000, 0))])
def test_the_outage_is_the_mean_of_the_curve(channel):
    scenario, powers = replace(SHORT, channel=channel, snr_db=36), np.array([0.15, 0, 0.1, 0.05])
    edges = np.geomspace(1e-5, 30, 5000)
    mean = np.diff(channel.cdf(edges)) @ undecoded(
        scenario, powers, (edges[1:] * edges[:-1])[:, None] ** 0.5
    )
    assert coded_outage(scenario, powers) == pytest.approx(mean, rel=0.03)


def test_many_packets_at_once_have_the_chances_of_each_alone():
    powers = np.full(4, 0.1)
    fades = half_fades(SHORT, powers) * np.random.default_rng(0).lognormal(0, 0.3, (200, 4))
    alone = np.array([undecoded(SHORT, powers, each) for each in fades])
    assert undecoded(SHORT, powers, fades) == pytest.approx(alone, rel=1e-9)


def test_extreme_fades():
    fades = np.array([[0, 0, 0, 0], [np.inf, 0, 0, 0], [1e9, 1e9, 1e9, 1e9], [0, 1e9, 0, 0]])
    chances = undecoded(SHORT, np.array([0.1, 0.1, 0, 0.1]), fades)
    # At this rate version 2 holds parity alone, which cannot start the decoder.
    assert chances[:, -1] == pytest.approx([1, 0, 0, 1], abs=1e-9)
    assert coded_outage(SHORT, np.zeros(4)).tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize("strong", [(1,), (2,), (3,), (1, 2), (1, 3)])
def test_the_curve_knows_which_versions_can_start_the_decoder(strong):
    fades = np.where(np.isin(np.arange(4), strong), 100.0, 1e-4)
    decoded = decodes(SHORT.code.format(2), 10**4.5 * fades[None] ** 2, np.random.default_rng(0))
    assert undecoded(SHORT, np.ones(4), fades)[-1] == pytest.approx(1 - decoded[0], abs=0.01)


def test_the_equivalent_information_rule():
    chase, powers = replace(SHORT, scheme="cc"), [0.1, 0.3, 0, 0.2]
    assert thresholds(equivalent(chase), powers) == pytest.approx(half_fades(chase, powers))
    ends = thresholds(equivalent(SHORT), [0.1] * 4)[[0, 3]]
    assert ends == pytest.approx(half_fades(SHORT, [0.1] * 4)[[0, 3]])


@pytest.mark.parametrize("scheme", ["cc", "ir"])
@pytest.mark.parametrize("snr_db", [30, 45, 60])
def test_no_other_powers_within_the_limits_do_better(scheme, snr_db):
    scenario = replace(SHORT, scheme=scheme, snr_db=snr_db)
    plan = allocate(scenario, "coded")
    powers, outage = np.array(plan.powers_w), np.array(plan.theory.coded)
    assert powers.max() <= 0.35
    assert 0.1999 < average_power(powers, outage) <= 0.2
    plain = replace(scenario, code=None)
    others = np.vstack(
        [
            np.random.default_rng(2).uniform(0.02, [0.2, 0.35, 0.35, 0.35], (1000, 4)),
            np.minimum(powers * np.random.default_rng(3).uniform(0.9, 1.1, (200, 4)), 0.35),
            [allocate(plain, method).powers_w for method in ("exact", "equal", "constant")],
        ]
    )
    theirs = coded_outage(scenario, others)
    assert outage[-1] <= 1.001 * theirs[average_power(others, theirs) <= 0.2, -1].min()


def test_the_method_needs_a_code():
    with pytest.raises(InputError, match='receiver = "ldpc"'):
        allocate(Scenario(MODERATE), "coded")
