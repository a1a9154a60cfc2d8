"""Taking a run file's points to their end on an open rig: packets, references and pauses."""

import math
import time
from collections.abc import Callable

from ...core.estimation.estimates import precise
from ...drivers.rig import Rig
from ...drivers.safety.stopping import Stop
from ...errors import InstrumentError
from ..planning import forecast
from ..planning.points import label
from ..records import Counts, Event, Progress, Record
from ..results.point import outage_factors
from ..results.run import Run
from ..settings.bench import Bench
from ..storage.runfile import Writer
from ..storage.schema import Header
from . import samplers
from .link import OpticalLink
from .loop import packets
from .receivers import InformationReceiver

_PROGRESS_S = 0.2
_COOLING_S = 2.0
_REFERENCE_S = 30.0
_REFERENCE_PACKETS = 50  # the least between two references that odd readings call for
_TALLY_PACKETS = 1000
_DRIFT_MATTERS = 0.05  # as a share of the outage


class Control(Stop):
    """A handle on a run from another thread. While `paused` is true, the light is off."""

    paused = False


def finished(counts: Counts, header: Header) -> bool:
    if counts.tally.packets >= header.packets:
        return True
    return header.precision is not None and precise(counts.tally, header.precision)


def packets_left(run: Run) -> list[int]:
    """For each point, how many more packets it should need."""
    header = run.header
    return [
        0
        if finished(counts, header)
        else max(
            forecast.expected_packets(stage.plan, header.sampling, header.packets, header.precision)
            - counts.tally.packets,
            1,
        )
        for stage, counts in zip(run.stages, run.counts, strict=True)
    ]


class Measurement:
    """Every record goes to the run file first, and to `listen` after."""

    def __init__(
        self,
        run: Run,
        bench: Bench,
        writer: Writer,
        control: Control,
        listen: Callable[[Record], None],
    ) -> None:
        self._run, self._bench, self._writer = run, bench, writer
        self._control, self._listen = control, listen
        self._left = packets_left(run)
        self._done = sum(counts.tally.packets for counts in run.counts)
        self._point: int | None = None
        self._sent, self._busy_s = 0, 0.0
        self._drift_told_db = 0.0

    def event(self, event: Event) -> None:
        self._writer.event(event)
        self._listen(event)

    def fault(self, error: InstrumentError) -> None:
        self.event(Event(time.time(), "fault", str(error), self._point))

    def measure(self, rig: Rig) -> None:
        for point in range(len(self._run.stages)):
            if not finished(self._run.counts[point], self._run.header):
                self._point, self._drift_told_db = point, 0.0
                self._measure_point(rig, point)

    def _light(self, rig: Rig) -> None:
        peak_w = max(stage.plan.scenario.peak_w for stage in self._run.stages)
        rig.laser.on(self._run.calibration.laser, peak_w * self._bench.tables.power_scale)

    def _measure_point(self, rig: Rig, point: int) -> None:
        header, counts = self._run.header, self._run.counts[point]
        while not finished(counts, header):
            while self._control.paused:
                rig.laser.off()
                self._progress(point)
                rig.laser.wait(_PROGRESS_S)
            if not rig.laser.lit:
                self._light(rig)
            link = OpticalLink(rig, self._bench, self._run.calibration, self._run.stages[point])
            self._reference(link, point)
            self._send(rig, link, point)
        self._left[point] = 0
        self._writer.counts(point, counts)
        self._progress(point)

    def _send(self, rig: Rig, link: OpticalLink, point: int) -> None:
        """Send packets until the point is finished or paused."""
        header, counts = self._run.header, self._run.counts[point]
        coherence_s = header.coherence_s
        progress_at = last = time.monotonic()
        cooling_at, reference_at, referenced = last + _COOLING_S, last + _REFERENCE_S, -math.inf
        scenario, first = self._run.stages[point].plan.scenario, counts.tally.packets
        sampler = samplers.drawn(scenario, header.sampling, header.seed, point, first)
        if rig.attenuator is None:
            sampler = samplers.external(scenario)
        receiver = InformationReceiver(scenario, link.dark, link.per_watt)
        for packet in packets(link, receiver, sampler, point, first):
            self._writer.packet(packet)
            overran = coherence_s is not None and packet.duration_s > coherence_s
            sent, acked = len(packet.rounds), packet.rounds[-1].ack
            counts.add(packet.stratum, packet.weight, sent, acked, packet.clipped, overran)
            self._listen(packet)
            now = time.monotonic()
            self._done += 1
            self._sent += 1
            self._busy_s, last = self._busy_s + now - last, now
            self._left[point] = max(self._left[point] - 1, 1)
            if counts.tally.packets % _TALLY_PACKETS == 0:
                self._writer.counts(point, counts)
            if finished(counts, header):
                self._reference(link, point)
                return
            if self._control.paused:
                return
            if now >= progress_at:
                progress_at = now + _PROGRESS_S
                self._progress(point)
            if now >= cooling_at:
                cooling_at = now + _COOLING_S
                rig.laser.confirm_cooling()
            odd = link.surprised and packet.number >= referenced + _REFERENCE_PACKETS
            if odd or now >= reference_at:
                reference_at, referenced = now + _REFERENCE_S, packet.number
                self._reference(link, point)

    def _progress(self, point: int) -> None:
        left = sum(self._left)
        seconds_left = left * self._busy_s / self._sent if self._sent else math.nan
        counts, paused = self._run.counts[point].copy(), self._control.paused
        self._listen(Progress(point, counts, self._done, self._done + left, seconds_left, paused))

    def _reference(self, link: OpticalLink, point: int) -> None:
        if (drift_db := link.reference_db()) is None:
            return
        self.event(Event(time.time(), "reference", "", point, drift_db))
        plan = self._run.stages[point].plan
        change = outage_factors(plan, drift_db)[-1] - 1
        # Told again only once it has doubled, so that a steady drift does not flood the log.
        if abs(change) > _DRIFT_MATTERS and abs(drift_db) > 2 * self._drift_told_db:
            self._drift_told_db = abs(drift_db)
            text = (
                f"{label(plan)}: the path's gain has drifted {drift_db:+.2f} dB from the "
                f"calibration, which moves the outage by {change:+.0%}. The verdicts are not "
                "corrected for it; calibrate again."
            )
            self.event(Event(time.time(), "warning", text, point))
