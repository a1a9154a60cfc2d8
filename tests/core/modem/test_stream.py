"""The slots of a stream, and finding them again in a record."""

import numpy as np
import pytest

from fsoharq.core.modem import Code, Receiver, transmit, versions
from fsoharq.core.modem.receiver import Combiner
from fsoharq.core.modem.stream import Slots, SlotSchedule, StreamRecord, schedule
from fsoharq.errors import Refused

FORM = Code(512).format(1)
POWERS_W = (0.02, 0.0, 0.3)


@pytest.mark.parametrize(
    ("lanes", "rounds", "cycles"), [(1, 1, 3), (1, 4, 2), (6, 4, 1), (5, 3, 2)]
)
def test_each_packet_has_every_round_once_and_one_interval_apart(lanes, rounds, cycles):
    plan = SlotSchedule(FORM, rounds, lanes, 2000, cycles)
    slots = np.arange(plan.slots)
    firsts = slots[plan.round_of(slots) == 0]
    assert sorted(plan.packet_of(firsts)) == list(range(lanes * cycles))
    for j in range(rounds):
        later = (firsts + j * lanes) % plan.slots
        assert (plan.round_of(later) == j).all()
        assert (plan.packet_of(later) == plan.packet_of(firsts)).all()


def test_slots_are_padded_to_fill_the_interval():
    for interval_s in (1.138e-3, 2e-3, 8e-3, 0.1234):
        plan = schedule(FORM, 4, interval_s)
        assert plan.interval_s == pytest.approx(interval_s, rel=5e-4)
        assert plan.lanes == int(interval_s / 1.138e-3 + 1e-6)
    with pytest.raises(Refused, match=r"round_interval.* 1\.138 ms.*symbol_rate.* 1\.138 MHz"):
        schedule(FORM, 4, 1e-3)


def recorded(seed, gain, noise, slots=150):
    """A record that starts anywhere, on another clock; and what was sent in its whole slots."""
    random = np.random.default_rng(seed)
    plan = SlotSchedule(FORM, 3, 7, 1200, 2)
    payloads = random.integers(0, 2, (14, FORM.payload_bits), np.uint8)
    levels = plan.levels("ir", POWERS_W, payloads)
    start, ppm = random.uniform(0, len(levels)), random.uniform(-140, 140)
    symbols = start + (np.arange(slots * 1200 * 8) + 0.5) / 8 * (1 + ppm * 1e-6)
    samples = levels[symbols.astype(int) % len(levels)] * gain((symbols - start) / 1200)
    samples += 3 + random.normal(0, noise * 8**0.5, len(samples))
    found = Slots(plan, samples.astype(np.float32), 1.25e-7)
    return plan, payloads, found, int(start // 1200 + 1) % plan.slots, -start % 1200, ppm


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_each_frame_is_found_at_its_rounds_power(seed, sign):
    plan, payloads, found, first, _, ppm = recorded(seed, lambda _: sign, 1e-4, slots=40)
    assert (found.first, found.count) == (first, 39)
    assert found.clock_ppm == pytest.approx(ppm, abs=2)
    starts = found.packets()
    for j, version in ((0, 0), (2, 2)):
        frames = found.filtered(starts + j * plan.lanes) - 3 * sign
        for frame, packet in zip(frames, plan.packet_of(first + starts), strict=True):
            error = frame / (POWERS_W[j] / 0.3) - transmit(FORM, payloads[packet], version)
            assert np.sqrt(np.mean(error[1:-1] ** 2)) < 0.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("gain", "noise"),
    [
        (lambda slots: 1.0, 2.5),  # 8 dB under the noise, where only combined rounds decode
        (lambda slots: 10 ** (-2 - 2 * np.cos(slots / 15)), 0.05),  # mostly lost in it
    ],
)
def test_faint_frames_keep_their_places(seed, gain, noise):
    _, _, found, first, offset, ppm = recorded(seed, gain, noise)
    assert found.first == first
    slots = np.arange(found.count)
    true_s = (offset + 1200 * slots) * 1e-6 / (1 + ppm * 1e-6)
    assert np.abs(found.time_s(slots) - true_s).max() < 0.15e-6


@pytest.mark.parametrize("noise", [0, 1])
def test_a_record_without_light_holds_as_many_packets(noise):
    _, _, found, *_ = recorded(0, lambda _: 0.0, noise)
    assert len(found.packets()) == pytest.approx((149 - 14) / 3, abs=2)
    assert np.isfinite(found.filtered(found.packets())).all()


def batch_of(scheme, gain, noise, clipped_slots=()):
    """The first batch of a quiet record, to which `noise` is added; and the payloads sent."""
    plan, payloads, found, *_ = recorded(0, gain, 1e-4, slots=60)
    clipped = np.zeros(60 * 1200 * 8, bool)
    for span in found.spans(np.array(clipped_slots, int)):
        clipped[(span.start + span.stop) // 2] = True
    record = StreamRecord(
        found, clipped, versions(scheme, POWERS_W), noise, np.random.default_rng(0), 3
    )
    return next(record.batches()), payloads, found.packets(), plan.lanes


def received(batch, rounds, scale=1.0):
    """What a batch's packets decode to, after each of these rounds."""
    packets, combiner = np.arange(len(batch)), Combiner(FORM, len(batch))
    frames = [batch.frames(packets, j, scale) for j in rounds]
    captures = [[(frame.symbols, 1e-6) for frame in each] for each in frames]
    return frames, [combiner.receive_captures(packets, each) for each in captures]


@pytest.mark.parametrize(("noise", "acks"), [(0.003, [True, True]), (0.1, [False, True])])
def test_a_batch_decodes_as_a_single_receiver_would(noise, acks):
    batch, payloads, *_ = batch_of("ir", lambda _: -1.0, noise)
    frames, heard = received(batch, (0, 2))
    for packet, place in enumerate(batch.places):
        assert [each[packet].ack for each in heard] == acks
        assert (heard[-1][packet].payload == payloads[place]).all()
        single = Receiver(FORM)
        for sent, each in zip(frames, heard, strict=True):
            again, together = single.receive(sent[packet].symbols, 1e-6), each[packet]
            assert (again.ack, again.snr_db) == (together.ack, pytest.approx(together.snr_db))


@pytest.mark.parametrize(("j", "scale"), [(0, 1.0), (2, 0.05)])
def test_the_added_noise_gives_the_snr_of_the_power_that_was_asked_for(j, scale):
    batch, *_ = batch_of("ir", lambda _: 1.0, 0.02)
    (frames,), (heard,) = received(batch, [j], scale)
    level = scale * POWERS_W[j] / 0.3
    snr_db = np.mean([each.snr_db for each in heard])
    assert snr_db == pytest.approx(20 * np.log10(level / 0.02), abs=0.5)
    assert np.mean([each.mean for each in frames]) - 3 == pytest.approx(level, rel=0.02)


def test_only_the_frame_that_holds_a_clipped_sample_is_marked():
    _, _, firsts, lanes = batch_of("ir", lambda _: 1.0, 0.1)
    batch, *_ = batch_of("ir", lambda _: 1.0, 0.1, [firsts[3] + 2 * lanes])
    packets = np.arange(len(batch))
    marked = [
        (p, j) for j in (0, 2) for p, each in enumerate(batch.frames(packets, j)) if each.clipped
    ]
    assert marked == [(3, 2)]


def test_a_record_of_noise_gives_no_ack():
    _, _, found, *_ = recorded(1, lambda _: 0.0, 1.0)
    unclipped, sent = np.zeros(150 * 1200 * 8, bool), versions("ir", POWERS_W)
    (batch,) = StreamRecord(found, unclipped, sent, 0.1, np.random.default_rng(0)).batches()
    _, heard = received(batch, (0, 2))
    assert [[each.ack for each in packets] for packets in heard] == [[False] * len(batch)] * 2


def test_a_fade_that_turns_within_a_frame_is_followed_by_its_mean_level():
    form, random = Code().format(2), np.random.default_rng(0)
    sent = transmit(form, random.integers(0, 2, form.payload_bits))
    times = np.linspace(-1, 1, len(sent))
    gain = np.exp(0.3 * times - 0.6 * np.exp(-4 * times**2))  # deepest between the preambles
    frames = (sent * gain + random.normal(0, 0.04, (10, len(sent)))).astype(np.float32)
    assert all(Receiver(form).receive(frame, 1e-6).ack for frame in frames)
