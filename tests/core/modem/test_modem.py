"""Frames through a waveform link, against reference thresholds and the laws of PAM."""

import numpy as np
import pytest
from reference_values import rows
from scipy.signal import lfilter
from scipy.special import ndtr
from waveforms import capture, noisy

from fsoharq.core.modem import Code, Receiver, add_noise, bit_errors, own_noise, transmit, versions
from fsoharq.core.modem.frame import modulate
from fsoharq.errors import InputError, Refused


def send(form, scheme, snrs_db, rng, **link):
    """A random payload, and its rounds' receptions."""
    payload, receiver, heard = rng.integers(0, 2, form.payload_bits), Receiver(form), []
    for version, snr_db in zip(versions(scheme, np.ones(len(snrs_db))), snrs_db, strict=True):
        samples, interval = capture(form, transmit(form, payload, version), rng, **link)
        heard.append(receiver.receive(noisy(form, samples, interval, snr_db, rng), interval))
        assert not heard[-1].ack or np.array_equal(heard[-1].payload, payload)
    return payload, heard


def acks(count, *arguments, **link):
    rng = np.random.default_rng(0)
    return sum(send(*arguments, rng, **link)[1][-1].ack for _ in range(count))


@pytest.mark.parametrize("row", rows("coded_thresholds"), ids=lambda row: "-".join(row.values()))
def test_the_reference_thresholds_are_met_within_half_a_decibel(row):
    form = Code(int(row["k"])).format(float(row["rate"]))
    assert form.modulation == row["modulation"]
    snrs_db = np.full(int(row["rounds"]), float(row["snr_db"]))
    assert acks(3, form, row["scheme"], snrs_db - 0.5) <= 1
    assert acks(9, form, row["scheme"], snrs_db + 0.5) >= 5


def test_chase_combining_adds_unequal_snrs():
    form, shares_db = Code().format(2), 10 * np.log10([0.1, 0.6, 0.05, 0.25])
    assert acks(4, form, "cc", 16.9 - 0.7 + shares_db) == 0
    assert acks(4, form, "cc", 16.9 + 1.0 + shares_db) == 4


@pytest.mark.parametrize(
    ("code", "rate", "snrs_db", "link"),
    [
        (Code(), 3, [26.3], {"bandwidth": 1.0}),  # the pulse loses 0.75 dB of its energy
        (Code(), 3, [25.7], {"bend": 0.1}),
        (Code(), 3, [25.0], {"per_symbol": 32, "ppm": 0}),
        (Code(), 0.5, [2.2], {"per_symbol": 4}),
        (Code(8448), 0.5, [1.0], {"ppm": 100}),  # the frame slips by nearly two symbols
        (Code(8448), 3, [24.5], {"ppm": -100}),
        (Code(256), 0.05, [-13.5] * 4, {"ppm": 100}),
        (Code(40), 0.75, [12.0], {}),
    ],
)
def test_hard_links(code, rate, snrs_db, link):
    assert acks(4, code.format(rate), "cc", snrs_db, **link) >= 3


def test_the_evidence():
    form, rng = Code(4096, "pam4").format(1), np.random.default_rng(1)
    payload, (heard,) = send(form, "cc", [14.0], rng, ppm=70)
    assert heard.snr_db == pytest.approx(14, abs=0.7)
    assert heard.clock_ppm == pytest.approx(70, abs=10)
    assert 1 <= heard.iterations < 8
    gray_pam4 = 0.75 * ndtr(-(10**0.7) / 3)
    assert 1 < bit_errors(form, payload, heard) / form.n / gray_pam4 < 1.35
    sent = transmit(form, payload)[8 + form.preamble_symbols // 2 :][: form.data_symbols]
    assert np.std(heard.symbols - sent) == pytest.approx(10**-0.7, rel=0.06)


def test_noise_is_a_nack_and_leaves_the_other_rounds_their_worth():
    form, rng = Code().format(2), np.random.default_rng(2)
    payload, receiver = np.zeros(form.payload_bits), Receiver(form)
    samples, interval = capture(form, transmit(form, payload), rng)
    assert not receiver.receive(noisy(form, samples, interval, 15, rng), interval).ack
    white = [rng.normal(size=len(samples)) for _ in range(30)]
    for junk in (*white, white[0].cumsum(), np.full(len(samples), 0.1), np.zeros(len(samples))):
        heard = receiver.receive(junk, interval)
        assert (heard.ack, heard.found, bit_errors(form, payload, heard)) == (False, False, None)
    assert receiver.receive(1e-40 * noisy(form, samples, interval, 15, rng), interval).ack
    receiver.start()
    assert not receiver.receive(noisy(form, samples, interval, 15, rng), interval).ack


@pytest.mark.parametrize(("rate", "threshold_db"), [(0.1, -7.5), (0.5, 0.7), (1, 8.3), (3, 24)])
def test_a_round_far_too_faint_to_decode_is_still_found(rate, threshold_db):
    _, heard = send(Code(256).format(rate), "ir", [threshold_db - 12] * 4, np.random.default_rng(3))
    assert [one.version for one in heard] == [0, 2, 3, 1]


def test_a_preamble_around_no_data_is_a_nack():
    form = Code().format(0.5)
    for level in (0, 1, 2):
        frame = transmit(form, np.zeros(form.payload_bits))
        frame[8 + form.preamble_symbols // 2 :][: form.data_symbols] = level
        heard = Receiver(form).receive(np.repeat(frame, 8), 1 / 8e6)
        assert (heard.found, heard.ack) == (True, False)


def test_a_silent_round_uses_up_no_version_and_the_frame_names_its_own():
    assert versions("ir", [0, 1, 1, 0, 1, 1, 1]) == (None, 0, 2, None, 3, 1, 0)
    assert versions("cc", [1, 0, 1]) == (0, None, 0)
    form = Code().format(1)
    for version in range(4):
        frame = transmit(form, np.ones(form.payload_bits), version)
        assert frame.mean() == pytest.approx(1, abs=0.05)
        assert Receiver(form).receive(np.repeat(frame, 5), 2e-7).version == version


def test_the_interleaver_and_gray_labels():
    # Three runs of two bits: the symbols are labelled 110 and 011, Gray for 4 and 2.
    assert modulate(np.array([1, 0, 1, 1, 0, 1]), 8) == pytest.approx([8 / 7, 4 / 7])


@pytest.mark.parametrize("level", [0, 0.3, 5])
@pytest.mark.parametrize("pole", [0, 0.9])
def test_own_noise_is_what_a_symbols_mean_sees(level, pole):
    form, rng = Code().format(1), np.random.default_rng(4)
    frame = transmit(form, rng.integers(0, 2, form.payload_bits))
    light, interval = capture(form, frame, rng, per_symbol=20, bandwidth=0.7, bits=0, bend=0.1)
    noise = lfilter([1 - pole], [1, -pole], rng.normal(size=len(light)))
    seen = noise.reshape(-1, 20).mean(axis=1).std()
    assert own_noise(form, level * light + noise, interval) == pytest.approx(seen, rel=0.1)


def test_added_noise_makes_up_the_rest():
    form, rng = Code().format(0.5), np.random.default_rng(5)
    light, interval = capture(form, transmit(form, np.ones(form.payload_bits)), rng, 10, bits=0)
    samples = noisy(form, light, interval, 20, rng)
    made, again = (add_noise(form, samples, interval, 0.15, np.random.default_rng(6)) for _ in "12")
    assert np.array_equal(made.samples, again.samples)
    assert made.own**2 + made.added**2 == pytest.approx(0.15**2)
    assert (made.samples - light).reshape(-1, 10).mean(axis=1).std() == pytest.approx(
        0.15, rel=0.04
    )
    too_noisy = add_noise(form, samples, interval, 0.05, rng)
    assert too_noisy.added == 0
    assert np.array_equal(too_noisy.samples, samples)


def test_auto_takes_the_fewest_levels():
    forms = [Code().format(rate) for rate in (0.75, 0.76, 1.5, 2.25, 2.26, 3)]
    assert [form.order for form in forms] == [2, 4, 4, 8, 16, 16]
    assert (forms[-1].data_symbols, forms[-1].n) == (342, 1368)


@pytest.mark.parametrize(
    ("code", "rate", "fits"),
    [
        (Code(), 3.5, 'up to 3 .* use modulation "pam16"'),
        (Code(), 4, r"any modulation.* 3\.79"),
        (Code(modulation="ook"), 2, 'up to 0.94 .* use modulation "pam8"'),
        (Code(40, "pam4"), 1.95, "up to 1.81"),
        (Code(8448), 0.2, "at most 3840 bits"),
        (Code(), 0.01, "0.05 or more"),
    ],
)
def test_a_refusal_says_what_would_fit(code, rate, fits):
    with pytest.raises(Refused, match=fits):
        code.format(rate)


def test_the_highest_rates_offered_decode():
    for code, rate in ((Code(modulation="pam16"), 3.79), (Code(40, "pam4"), 1.81)):
        assert acks(2, code.format(rate), "cc", [40]) == 2


@pytest.mark.parametrize(
    ("samples", "interval", "cause"),
    [
        (np.zeros(5000), 1e-7, "too few.* 1,040"),
        (np.zeros(5000), 5e-7, "2 samples a symbol"),
        (np.full(20000, np.nan), 1e-7, "finite"),
        (np.zeros(20000), 0, "interval_s"),
    ],
)
def test_an_unusable_capture_is_an_error_and_no_nack(samples, interval, cause):
    with pytest.raises(InputError, match=cause):
        Receiver(Code().format(2)).receive(samples, interval)
