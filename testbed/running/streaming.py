"""Real timing: a stream of frames on a steady laser, observed in long records."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import scipy

from ...calibration import Calibration
from ...calibration.bench.modulator import modulator_of
from ...core import Plan
from ...core.checks import Floats
from ...core.estimation.design import Sampler
from ...core.modem import Reception, versions
from ...core.modem.frame import Payloads
from ...core.modem.ldpc import Bits, Indices
from ...core.modem.stream import Frame, RecordBatch, Slots, SlotSchedule, StreamRecord
from ...core.own import Observation
from ...drivers import roles
from ...drivers.rig import Rig
from ...drivers.safety.monitor import UNCHECKED_S, InvalidReading
from ...errors import InstrumentError, Refused
from ..planning.detection import wanted_noise
from ..planning.long_records import Vertical, vertical
from ..planning.playback import Playback, upload
from ..planning.staging import Stage, round_per_watt, stream_of, stream_powers_w
from ..planning.streams import PAYLOADS, SKIPPED_ROUND, leak_w, played_fades
from ..records import Decoded, Packet
from ..results.run import Run
from ..settings.bench import Bench
from .link import OpticalLink, shown_snr, steady_light
from .loop import Loop, PacketOutcome, Sent, compare_with_sent
from .moving_fades import MovingFades, StreamEnvelope, short_record_s

_BEAT_S = 0.02


class StreamLink:
    """One point on an open rig whose laser is on, and whose generator holds the point's stream."""

    # A reference reading starts the fades again, and would favour the first.
    reference_s, reference_due = math.inf, False

    def __init__(
        self,
        rig: Rig,
        bench: Bench,
        calibration: Calibration,
        stage: Stage,
        fades: Playback | None,
        vertical: Vertical,
        levels: Floats,
        reference: Callable[["StreamLink"], None],
    ) -> None:
        plan, self._schedule = stage.plan, stream_of(stage).schedule
        self._rig, self._bench, self._calibration, self._stage = rig, bench, calibration, stage
        self._vertical, self._period_s = vertical, self._schedule.rounds * self._schedule.interval_s
        self._highest_w, per_watt = (
            max(stream_powers_w(plan)),
            round_per_watt(bench, calibration, stage),
        )
        unfaded_v = per_watt * (self._highest_w * levels + leak_w(plan, calibration))
        half_slot, mean_v = self._schedule.slot_symbols // 2, float(unfaded_v.mean())
        peak_v = float(scipy.ndimage.uniform_filter1d(unfaded_v, half_slot, mode="wrap").max())
        peak_s = half_slot / self._schedule.form.symbol_rate
        modulation = StreamEnvelope(self._period_s, peak_s, peak_v / mean_v)
        self._fades = fades and MovingFades(
            rig, calibration, fades, lambda: reference(self), mean_v, modulation
        )
        self._steady: OpticalLink | None = None
        self._ended_s = 0.0

    def reference_db(self) -> float | None:
        """As in stretched timing, with the played fades held still for a moment."""
        if not self._fades:
            return None
        observe = steady_light(self._rig)
        self._steady = OpticalLink(
            self._rig, self._bench, self._calibration, self._stage, observe, self._highest_w
        )
        with self._steady:
            return self._steady.reference_db()

    def require_within_limits(self) -> None:
        assert self._steady is not None
        self._steady.require_within_limits()

    def recover(self) -> None:
        self._rig.recover_path()

    def packets(
        self, read: Callable[[float, roles.Record], Iterable[Sent]], left: int
    ) -> Iterator[Sent]:
        """The packets of record after record. `read` is given each, after its Unix time.

        A second thread reads one record while this one takes the next, unless the `left` packets
        that the point may still need should be in hand already.
        """
        whole, following = self._vertical.size.whole_packets(self._schedule), None
        while True:
            began_s, taken = following or self._next_record()
            thread = ThreadPoolExecutor(1)
            reading = thread.submit(read, began_s, taken)
            thread.shutdown(wait=False)  # After a fault, the light must not wait for it.
            following = self._next_record() if left > whole else None
            while not wait([reading], _BEAT_S).done:
                self._keep_watching()
            for sent in reading.result():
                left -= 1
                self._keep_watching()
                yield sent

    def _next_record(self) -> tuple[float, roles.Record]:
        # A simulated scope may hand a record over before its time is up.
        began_s = max(time.time(), self._ended_s)
        self._ended_s = began_s + self._vertical.size.duration_s
        return began_s, self._record(self._vertical.size.duration_s)

    def _keep_watching(self) -> None:
        """A short record now and then, so that slow decoding leaves no light unwatched."""
        self._rig.laser.wait(0)
        if self._rig.monitor.unread_s > UNCHECKED_S:
            short_s = short_record_s(self._period_s)
            self._record(min(short_s, self._vertical.size.duration_s))

    def _record(self, duration_s: float) -> roles.Record:
        return self._rig.laser.retry(self, lambda: self._capture(duration_s), only=InvalidReading)

    def _capture(self, duration_s: float) -> roles.Record:
        """A record, and then confirmation that the laser and the generators kept on through it."""
        rig, guard, tables = self._rig, self._rig.laser, self._bench.tables
        assert rig.modulator is not None
        generator, size = rig.modulator.generator, self._vertical.size
        if guard.set_power(self._highest_w * tables.power_scale):
            guard.wait(max(self._calibration.laser.settle_s, self._bench.source.settle_s))
        guard.retry(generator, lambda: generator.play(0))
        if self._fades:
            self._fades.keep_playing()
        capture = self._fades.record if self._fades else rig.capture_on
        taken = capture(self._vertical.full_scale_v, duration_s, size.interval_s)
        guard.set_power(self._highest_w * tables.power_scale)  # A trip latches.
        try:
            rig.confirm()
        except InstrumentError as error:
            raise InvalidReading(error.instrument, error.problem) from error
        return taken


_Seen = dict[int, tuple[Observation, Frame]]  # of one packet, by the round


class RecordReader:
    """Takes a point's records through the loop.

    Every round was sent before the loop asks for it, and those that it never asks for are dropped.
    """

    def __init__(
        self, run: Run, bench: Bench, point: int, payloads: Bits, random: np.random.Generator
    ) -> None:
        self._point, self._payloads, self._random = point, payloads, random
        stage = run.stages[point]
        plan, self._schedule = stage.plan, stream_of(stage).schedule
        self._loop, self._launched_w = Loop(plan, run.seed, point), stream_powers_w(plan)
        self._numbers = itertools.count(run.counts[point].tally.packets)
        self._versions = versions(plan.scenario.scheme, self._launched_w)
        self._must_not_skip = stage.power_step_in_software and plan.scenario.combining.incremental
        per_watt = round_per_watt(bench, run.calibration, stage)
        self._noise, self._dark = wanted_noise(plan, per_watt), run.calibration.detector.dark
        self._snr_gain = 10 ** (plan.scenario.snr_db / 10) / per_watt**2
        self._leak_w = leak_w(plan, run.calibration)

    def read(self, began_s: float, taken: roles.Record) -> Iterable[Sent]:
        """A user's objects are asked only as each packet is taken, and on the taker's thread."""
        slots = Slots(self._schedule, taken.volts, taken.interval_s)
        (random,) = self._random.spawn(1)
        record = StreamRecord(slots, taken.clipped, self._versions, self._noise, random, self._dark)
        batches = [(batch, np.arange(len(batch))) for batch in record.batches()]
        if self._loop.batches:
            return [
                sent for batch, packets in batches for sent in self._send(began_s, batch, packets)
            ]
        singly = [(batch, one) for batch, packets in batches for one in packets[:, None]]
        return (sent for batch, one in singly for sent in self._send(began_s, batch, one))

    def _send(self, began_s: float, batch: RecordBatch, packets: Indices) -> Iterator[Sent]:
        seen: list[_Seen] = [{} for _ in packets]

        def transmit(j: int, powers_w: Mapping[int, float]) -> dict[int, Observation]:
            if self._must_not_skip and any(len(seen[i]) < j for i in powers_w):
                raise Refused(f"In round {j + 1}, {SKIPPED_ROUND}")
            scales = np.array(list(powers_w.values())) / self._launched_w[j]
            frames = batch.frames(packets[list(powers_w)], j, scales)
            for i, frame in zip(powers_w, frames, strict=True):
                seen[i][j] = self._observation(frame, j), frame
            return {i: seen[i][j][0] for i in powers_w}

        numbers = list(itertools.islice(self._numbers, len(packets)))
        outcomes = self._loop.send(transmit, len(packets), min(numbers, default=0))
        for number, index, outcome, rounds in zip(numbers, packets, outcomes, seen, strict=True):
            packet = self._packet(number, began_s + float(batch.times_s[index]), outcome, rounds)
            decoded = None
            if outcome.receptions:
                decoded = self._decoded(packet, batch, index, outcome.receptions, rounds)
            yield Sent(packet, (None,) * self._schedule.rounds, decoded)

    def _observation(self, frame: Frame, j: int) -> Observation:
        signal_share = self._launched_w[j] / (self._launched_w[j] + self._leak_w)
        snr = shown_snr(frame.mean, self._dark, self._snr_gain * signal_share**2)
        return Observation(frame.mean, frame.symbols, 1 / self._schedule.form.symbol_rate, snr)

    def _packet(self, number: int, time_s: float, outcome: PacketOutcome, seen: _Seen) -> Packet:
        first, last = min(seen, default=0), max(seen, default=0)
        return Packet(
            self._point,
            number,
            fade=None,
            weight=1.0,
            stratum=0,
            clipped=0,
            time_s=time_s + first * self._schedule.interval_s,
            duration_s=(last - first) * self._schedule.interval_s,
            rounds=outcome.rounds,
            clip_mask=sum(frame.clipped << j for j, (_, frame) in seen.items()),
        )

    def _decoded(
        self,
        packet: Packet,
        batch: RecordBatch,
        index: int,
        receptions: list[Reception],
        seen: _Seen,
    ) -> Decoded:
        received, rounds = [], []
        for reception, (observation, frame) in zip(receptions, seen.values(), strict=False):
            if reception.found:
                received.append(replace(reception, clock_ppm=batch.clock_ppm))
                rounds.append((observation, frame.noisy))
            else:  # What a frame too faint to find seems to show is noise.
                received.append(reception)
                rounds.append((observation, replace(frame.noisy, impairments=None)))
        payload = self._payloads[batch.places[index]]
        return compare_with_sent(self._schedule.form, payload, packet, received, rounds)


def _payloads(plan: Plan, schedule: SlotSchedule, seed: int) -> Bits:
    """One for each of the stream's packets, in sets that use the levels evenly."""
    sent = {
        each for each in versions(plan.scenario.scheme, stream_powers_w(plan)) if each is not None
    }
    sets = Payloads(schedule.form, tuple(sorted(sent)), seed)
    count = schedule.lanes * schedule.cycles
    drawn = np.concatenate([sets.draw(number) for number in range(PAYLOADS // sets.size)])
    return np.resize(drawn, (count, drawn.shape[1]))


class StreamLinks:
    def __init__(self, run: Run, bench: Bench, rig: Rig) -> None:
        self._run, self._bench, self._rig = run, bench, rig
        self._fades: Playback | None = None
        limits = cast(roles.LongRecorder, rig.detector).record_limits()
        self._verticals = [
            vertical(stage, bench, run.calibration, limits, run.header.packets)
            for stage in run.stages
        ]

    def before_light(self, point: int) -> None:
        """The fades begin at a new place each time, or every point would meet the same ones."""
        self._fades = played_fades(self._run.stages[point], self._bench, self._run.calibration)
        if fades := self._fades:
            done = sum(counts.tally.packets for counts in self._run.counts)
            start = np.random.default_rng([self._run.seed, done]).integers(fades.volts.size)
            wanted, played, volts = np.roll(
                [fades.wanted, fades.played, fades.volts], start, axis=1
            )
            self._fades = replace(fades, wanted=wanted, played=played, volts=volts)
            upload(self._rig, self._run.calibration, self._fades)

    @contextmanager
    def open(
        self, point: int, sampler: Sampler, reference: Callable[[StreamLink], None]
    ) -> Iterator[tuple[StreamLink, Iterator[Sent]]]:
        run, rig, stage = self._run, self._rig, self._run.stages[point]
        assert rig.modulator is not None
        plan, schedule, tally = stage.plan, stream_of(stage).schedule, run.counts[point].tally
        form, generator = schedule.form, rig.modulator.generator
        random = np.random.default_rng([run.seed, point, tally.packets])
        payloads = _payloads(plan, schedule, int(random.integers(1 << 32)))
        levels = schedule.levels(plan.scenario.scheme, stream_powers_w(plan), payloads)
        volts = modulator_of(run.calibration).drive_v(levels)
        rig.laser.retry(generator, partial(generator.load, [volts], form.symbol_rate))

        reader = RecordReader(run, self._bench, point, payloads, random)
        vertical = self._verticals[point]
        link = StreamLink(
            rig, self._bench, run.calibration, stage, self._fades, vertical, levels, reference
        )
        yield link, link.packets(reader.read, run.header.packets - tally.packets)
        if self._fades:  # So that the next point has fades of its own.
            rig.laser.off()
