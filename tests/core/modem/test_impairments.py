"""Fades, hum and the like within a frame: what they cost, and that none counts as noise."""

import numpy as np
import pytest
from waveforms import IMPAIRMENTS, capture, noisy

from fsoharq.core.modem import Code, Receiver, add_noise, transmit
from fsoharq.core.modem.equaliser import equalise
from fsoharq.core.modem.inspection import bandwidth, inspect
from fsoharq.core.modem.receiver import Combiner
from fsoharq.core.modem.timing import read_versions

FORM = Code().format(2)
HALF_DECODE_DB = 16.9  # for that format, from an independent decoder


def impaired(form, name, rng, version=0, **link):
    payload = rng.integers(0, 2, form.payload_bits)
    samples, interval = capture(form, transmit(form, payload, version), rng, bits=0, **link)
    times_s = interval * np.arange(len(samples))
    return payload, IMPAIRMENTS[name](samples - 0.3, times_s, form, rng), interval


def shown(name, snr_db=30, count=6, per_symbol=65.3, **link):
    """The noise as a share of the true one, and the rms of each impairment."""
    rng, rows = np.random.default_rng(1), []
    for version in np.arange(count) % 4:
        _, light, interval = impaired(FORM, name, rng, version, per_symbol=per_symbol, **link)
        made = add_noise(FORM, noisy(FORM, light, interval, snr_db, rng), interval, 1.0, rng)
        rows.append([made.own * 10 ** (snr_db / 20), *made.impairments])
    noise, *rest = np.sqrt(np.mean(np.square(rows), axis=0))
    return noise, type(made.impairments)(*rest)


@pytest.mark.parametrize("name", ["fade", "hum", "inverted"])
def test_the_loss_is_small_and_not_negative(name):
    def acks(snr_db):
        rng, count = np.random.default_rng(0), 0
        for _ in range(12):
            payload, light, interval = impaired(FORM, name, rng)
            if name == "fade":  # The SNR is that of the frame that is heard.
                clean = Receiver(FORM).receive(noisy(FORM, light, interval, 20, rng), interval)
                light = light * 10 ** ((20 - clean.snr_db) / 20)
            samples = add_noise(FORM, light, interval, 10 ** (-snr_db / 20), rng).samples
            heard = Receiver(FORM).receive(samples, interval)
            count += heard.ack and np.array_equal(heard.payload, payload)
        return count

    assert acks(HALF_DECODE_DB - 0.3) < 6 < acks(HALF_DECODE_DB + 0.7)


def test_inverted_versions_combine_and_are_named_as_sent():
    rng, receiver = np.random.default_rng(2), Receiver(FORM)
    payload = rng.integers(0, 2, FORM.payload_bits)
    for version in (0, 2, 3, 1):
        samples, interval = capture(FORM, transmit(FORM, payload, version), rng)
        heard = receiver.receive(-noisy(FORM, samples, interval, 6.8, rng), interval)
    assert (heard.ack, heard.inverted, heard.version) == (True, True, 1)
    assert np.array_equal(heard.payload, payload)


def test_hum_far_above_the_signal_hides_neither_a_long_frame_nor_its_data():
    form, rng = Code(4096).format(0.5), np.random.default_rng(3)
    _, light, interval = impaired(form, "none", rng)
    light += 10 * np.sin(2 * np.pi * 60 * interval * np.arange(len(light)))
    samples = noisy(form, light, interval, 1.5, rng)
    assert Receiver(form).receive(samples, interval).ack
    assert not Receiver(form, follow=False).receive(samples, interval).ack


@pytest.mark.parametrize(
    ("name", "link", "field", "size"),
    [
        ("none", {}, "signal", 1.0),
        ("fade", {}, "fade_db", 2.0),
        ("hum", {}, "hum", 2 * np.pi * 50 * 1.04e-3 / 24**0.5),  # the rms slope, over a frame
        ("tone", {}, "hum", 0.3 / 2**0.5),
        ("echo", {}, "echo", 0.1),
        # Of x − x³/10 on the eight levels, once the best straight line is taken away.
        ("none", {"bend": 0.1}, "distortion", 0.0335),
    ],
)
def test_each_is_measured_and_none_counts_as_noise(name, link, field, size):
    noise, seen = shown(name, count=12 if name == "hum" else 4, **link)
    assert noise == pytest.approx(1, abs=0.07)
    assert getattr(seen, field) == pytest.approx(size, rel=0.3 if name == "hum" else 0.08)
    others = {"echo", "distortion", "hum", "fade_db"} - {field}
    assert max(getattr(seen, other) for other in others) < 0.01


@pytest.mark.parametrize(("pole", "per_symbol"), [(0.3, 65.3), (1, 8.3), (3, 16.3), (1, 4.3)])
def test_the_bandwidth_is_that_of_the_pole(pole, per_symbol):
    spill = shown("none", count=3, bandwidth=pole, per_symbol=per_symbol)[1].spill
    assert bandwidth(1e6, spill) == pytest.approx(pole * 1e6, rel=0.1)


def test_hum_with_no_frame_is_no_noise():
    rng = np.random.default_rng(4)
    hum = 5 * np.sin(2 * np.pi * 50 * np.arange(34_000) / 16e6)
    made = add_noise(FORM, noisy(FORM, hum, 1 / 16e6, 40, rng), 1 / 16e6, 1.0, rng)
    assert (made.own, made.impairments) == (pytest.approx(0.01, rel=0.12), None)


def test_a_batch_of_frames_at_known_places():
    rng, sent = np.random.default_rng(5), np.array([0, 2, 0, 3, 1, 0])
    payloads = rng.integers(0, 2, (6, FORM.payload_bits))
    frames = np.array([transmit(FORM, *each) for each in zip(payloads, sent, strict=True)])
    gains = np.array([[2.0], [1], [0.3], [1], [1], [0]])
    filtered = gains * frames + rng.normal(0, 0.1, frames.shape)
    versions, found = read_versions(FORM, filtered)
    assert found.tolist() == [True] * 5 + [False]
    assert np.array_equal(versions[:5], sent[:5])
    assert inspect(FORM, filtered, versions)[0] == pytest.approx(0.1, rel=0.12)
    equalised = equalise(FORM, filtered, versions)
    assert equalised.snr[:5] == pytest.approx(100 * gains[:5, 0] ** 2, rel=0.25)


def test_packets_side_by_side_combine_only_with_their_own_rounds():
    rng, combiner = np.random.default_rng(6), Combiner(FORM, 4)
    payloads = rng.integers(0, 2, (4, FORM.payload_bits))

    def receive(packets, version, gains):
        frames = np.array([transmit(FORM, payloads[packet], version) for packet in packets])
        filtered = np.array(gains)[:, None] * frames + rng.normal(size=frames.shape)
        return combiner.receive(packets, filtered)

    # One round decodes from a gain of 7.0, and two from 3.4.
    first = receive([0, 1, 2, 3], 0, [4, 0, 9, -4])
    assert [each.ack for each in first] == [False, False, True, False]
    assert [each.found for each in first] == [True, False, True, True]
    second = receive([3, 1, 0], 2, [-4, 4, 4])
    assert [(each.ack, each.inverted) for each in second] == [(1, 1), (0, 0), (1, 0)]
    assert np.array_equal([second[0].payload, second[2].payload], payloads[[3, 0]])
