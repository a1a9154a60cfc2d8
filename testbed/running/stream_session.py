"""Real timing's sessions: the stream and the fades in their generators, a link and a receiver."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ...core import Plan
from ...core.estimation.design import Sampler
from ...core.modem import Reception, versions
from ...core.modem.ldpc.graph import Bits
from ...core.modem.payloads import Payloads
from ...core.modem.stream.record import Batch
from ...core.modem.stream.schedule import Schedule
from ...core.own import Observation
from ...drivers.rig import Rig
from ...drivers.roles import LongRecorder
from ..planning.playback import upload
from ..planning.streams import PAYLOADS, played_fades
from ..planning.vertical import vertical
from ..records import Decoded, Packet
from ..results.run import Run
from ..settings.bench import Bench
from . import samplers
from .sending import compared
from .session import Session, Sessions
from .streaming import StreamLink


class RecordReceiver:
    """`DecodingReceiver`, but it decodes a batch of packets ahead, and then answers for each."""

    def __init__(self, combine: bool) -> None:
        self._combine = combine
        self._packets: deque[list[Reception]] = deque()
        self.heard: list[Reception] = []

    def read_ahead(self, batch: Batch) -> None:
        self._packets.extend(batch.decode(combine=self._combine))

    def start(self) -> None:
        self.heard = self._packets.popleft()
        self._rounds = iter(self.heard)

    def accepts(self, observation: Observation) -> bool:
        return next(self._rounds).ack


def _payloads(plan: Plan, schedule: Schedule, seed: int) -> Bits:
    """One for each of the stream's packets, in sets that use the levels evenly."""
    sent = {each for each in versions(plan.scenario.scheme, plan.powers_w) if each is not None}
    sets = Payloads(schedule.form, tuple(sorted(sent)), seed)
    count = schedule.lanes * schedule.cycles
    drawn = np.concatenate([sets.draw(number) for number in range(PAYLOADS // sets.size)])
    return np.resize(drawn, (count, drawn.shape[1]))


class StreamSessions(Sessions):
    def __init__(self, run: Run, bench: Bench, rig: Rig) -> None:
        super().__init__(run, bench, rig)
        self._fades = played_fades(run.stages[0], bench, run.calibration)
        limits = cast(LongRecorder, rig.detector).record_limits()
        self._verticals = [
            vertical(stage, bench, run.calibration, limits, run.header.packets)
            for stage in run.stages
        ]

    def before_light(self) -> None:
        """The fades begin at a new place each time, or every point would meet the same ones."""
        if fades := self._fades:
            done = sum(counts.tally.packets for counts in self._run.counts)
            start = np.random.default_rng([self._run.seed, done]).integers(fades.volts.size)
            shifted = replace(fades, volts=np.roll(fades.volts, start))
            upload(self._rig, self._run.calibration, shifted)

    @contextmanager
    def open(self, point: int, sampler: Sampler) -> Iterator[Session]:
        run, rig, stage = self._run, self._rig, self._run.stages[point]
        assert stage.stream is not None
        assert run.calibration.modulator is not None
        assert rig.modulator is not None
        plan, schedule, tally = stage.plan, stage.stream.schedule, run.counts[point].tally
        form, generator = schedule.form, rig.modulator.generator
        random = np.random.default_rng([run.seed, point, tally.packets])
        payloads = _payloads(plan, schedule, int(random.integers(1 << 32)))
        levels = schedule.levels(plan.scenario.scheme, plan.powers_w, payloads)
        volts = run.calibration.modulator.drive_v(levels)
        rig.laser.retry(generator, partial(generator.load, [volts], form.symbol_rate))

        receiver = RecordReceiver(plan.scenario.combining.remembers)
        ahead = (lambda _: None) if plan.scenario.own_receiver else receiver.read_ahead
        link = StreamLink(
            *(rig, self._bench, run.calibration, stage, self._fades, self._verticals[point]),
            *(float(levels.mean()), random, ahead, run.header.packets - tally.packets),
        )

        def metrics(packet: Packet) -> Decoded:
            heard = receiver.heard
            # What a frame too faint to find seems to show is noise.
            seen = [
                (each, noisy if got.found else replace(noisy, impairments=None))
                for got, (each, noisy) in zip(heard, link.seen, strict=True)
            ]
            return compared(form, payloads[link.place], packet, heard, seen)

        yield Session(link, receiver, samplers.external(tally), metrics)
        if self._fades:  # So that the next point has fades of its own.
            rig.laser.off()
