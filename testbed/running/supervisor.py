"""Taking a run file's points to their end on an open rig: packets, references and pauses."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial

from ...core.estimation.estimates import disorder, packets_at, precise
from ...core.heartbeat import on_heartbeat
from ...drivers.rig import Rig
from ...drivers.safety.stopping import Stop
from ..planning.forecast import Forecast
from ..planning.own import monotone
from ..planning.points import label
from ..records import Counts, Packet, Progress
from ..results.point import outage_factors
from ..results.run import Run
from ..results.stored import result_text
from ..settings.experiment import parse_experiment
from ..storage.runfile import Writer
from ..storage.schema import Header
from .loop import Sent
from .session import BenchSession
from .timing import Links, WatchedLink

_PROGRESS_S = 0.2
_FORECAST_S = 2.0
_REFERENCE_PACKETS = 50  # the least between two references that unexpected readings call for
_OWN_PACKETS = 20_000  # between reference readings on a simulated bench of the run's own
_TALLY_PACKETS = 1000
_DRIFT_MATTERS = 0.05  # as a share of the outage
_CLIPPED = (
    "a packet got through at the deepest fade that the attenuator plays, so the outage may be too "
    "low. Has the bench more gain than its calibration says? Calibrate again."
)
_CLIPPED_HIGH = (
    "a packet was lost at the strongest fade that the attenuator plays, so the outage may be too "
    "high. Give the bench more headroom, or your receiver a `theory` that is closer to it."
)


class Control(Stop):
    """A handle on a run from another thread. `request(reason)` stops the run.

    Attributes
    ----------
    paused
        While this is true, the light is off and the run waits.
    """

    paused = False


def finished(counts: Counts, header: Header) -> bool:
    if counts.tally.packets >= header.packets:
        return True
    return header.precision is not None and precise(counts.tally, header.precision)


def packets_left(
    forecasts: Sequence[Forecast], counts: Sequence[Counts], header: Header
) -> list[int]:
    """For each point, how many more packets it should need."""
    points = zip(forecasts, counts, strict=True)
    return [_left(expected.packets, each, header) for expected, each in points]


def _left(expected: int, counts: Counts, header: Header) -> int:
    """Once a point has outlasted its forecast, its own intervals are the better guide."""
    if finished(counts, header):
        return 0
    if header.precision and counts.tally.packets >= max(expected, 1):
        expected = packets_at(counts.tally, header.precision, header.packets)
    return max(expected - counts.tally.packets, 1)


class Measurement:
    """Every record goes to the run file first, and to the listener after.

    The guard's ceiling and the controller's own limit follow `launch_w`, which was consented to.
    """

    def __init__(
        self,
        run: Run,
        launch_w: float,
        writer: Writer,
        session: BenchSession,
        forecasts: Sequence[Forecast],
    ) -> None:
        self._run, self._launch_w, self._writer = run, launch_w, writer
        self._session, self._listen, self._forecasts = session, session.listen, forecasts
        self._left = packets_left(forecasts, run.counts, run.header)
        self._keep_bytes = parse_experiment(run.header.experiment).tables.run.keep_bytes or 0.0
        self._drifts_db = [run.drifts_db(point) for point in range(len(run.stages))]
        self._done = sum(counts.tally.packets for counts in run.counts)
        self._sent, self._busy_s = 0, 0.0
        self._drift_told_db = 0.0

    def measure(self, rig: Rig, links: Links) -> None:
        for point, counts in enumerate(self._run.counts):
            if not finished(counts, self._run.header):
                self._session.point, self._drift_told_db = point, 0.0
                # The watchdog must not take drawing a block of fades for a hang.
                with on_heartbeat(lambda: rig.laser.wait(0)):
                    self._measure_point(rig, links, point)
            if point not in self._run.stored:
                result = self._run.result(point, counts, self._drifts_db[point])
                self._writer.result(point, result_text(result))

    def _measure_point(self, rig: Rig, links: Links, point: int) -> None:
        header, counts = self._run.header, self._run.counts[point]
        while not finished(counts, header):
            while self._session.paused:
                rig.laser.off()
                self._progress(point)
                rig.laser.wait(_PROGRESS_S)
            if not rig.laser.lit:
                links.before_light(point)
                rig.laser.on(self._run.calibration.laser, self._launch_w)
            reference = partial(self._reference, point=point)
            with links.open(point, self._forecasts[point].sampler, reference) as (link, packets):
                reference(link)
                self._send(rig, link, self._stored(packets, point), point)
        self._save(point)
        self._progress(point)

    def _stored(self, packets: Iterator[Sent], point: int) -> Iterator[Packet]:
        """Commit, count and report each packet."""
        header, counts = self._run.header, self._run.counts[point]
        plan, coherence_s = self._run.stages[point].plan, header.coherence_s
        process = plan.scenario.process
        room_bytes = self._keep_bytes / len(self._run.stages) - self._writer.kept_bytes(point)
        for packet, drawn, decoded in packets:
            fades = process.later_fades(drawn)
            room_bytes -= self._writer.packet(packet, fades, decoded, room_bytes)
            counts.add_packet(packet, plan, coherence_s)
            acked = packet.rounds[-1].ack
            self._listen(packet)
            if decoded:
                self._listen(decoded)
            if acked and packet.clipped < 0 and not fades:
                self._warn_once(point, _CLIPPED)
            if not acked and packet.clipped > 0 and not fades and not monotone(plan):
                self._warn_once(point, _CLIPPED_HIGH)
            if counts.tally.packets % _TALLY_PACKETS == 0:
                self._save(point)
            yield packet

    def _save(self, point: int) -> None:
        counts, plan = self._run.counts[point], self._run.stages[point].plan
        self._writer.counts(point, counts)
        if monotone(plan) and (text := disorder(counts.tally, plan.scenario.channel)):
            self._warn_once(point, text)

    def _warn_once(self, point: int, text: str) -> None:
        """Its first words tell one warning from another, whatever its figures."""
        name = label(self._run.stages[point].plan)
        self._session.warn(f"{name}: {text}", key=(point, text[:20]))

    def _send(self, rig: Rig, link: WatchedLink, sent: Iterator[Packet], point: int) -> None:
        """Send packets until the point is finished or paused."""
        header, counts = self._run.header, self._run.counts[point]
        monitor = rig.monitor
        progress_at = last = time.monotonic()
        reference_at, referenced = last + link.reference_s, -math.inf
        for packet in sent:
            now = time.monotonic()
            self._done += 1
            self._sent += 1
            self._busy_s, last = self._busy_s + now - last, now
            if finished(counts, header):
                self._reference(link, point)
                return
            if self._session.paused:
                return
            if now >= progress_at:
                progress_at = now + _PROGRESS_S
                self._progress(point)
            unexpected = monitor.gain_changed and packet.number >= referenced + _REFERENCE_PACKETS
            # A run's own simulator must repeat by its seed, which a clock would spoil.
            due = (
                (packet.number + 1) % _OWN_PACKETS == 0 if header.simulator else now >= reference_at
            )
            if unexpected or due or link.reference_due:
                reference_at, referenced = now + link.reference_s, packet.number
                self._reference(link, point)

    def _progress(self, point: int) -> None:
        counts, paused = self._run.counts[point].copy(), self._session.paused
        self._left[point] = _left(self._forecasts[point].packets, counts, self._run.header)
        left = sum(self._left)
        # The forecast counts for a few seconds, since a long record's packets come all at once.
        forecast = _FORECAST_S / self._forecasts[point].packet_s
        packet_s = (self._busy_s + _FORECAST_S) / (self._sent + forecast)
        seconds_left = left * packet_s if self._sent else math.nan
        self._listen(Progress(point, counts, self._done, self._done + left, seconds_left, paused))

    def _reference(self, link: WatchedLink, point: int) -> None:
        if (drift_db := link.reference_db()) is None:
            return
        self._drifts_db[point].append(drift_db)
        try:
            link.require_within_limits()
        finally:  # The laser goes off first, but the packets before it still need this reading.
            self._session.log("reference", "", drift_db=drift_db)
        # Told again only once it has doubled, so that a steady drift does not flood the log.
        if abs(drift_db) <= max(2 * self._drift_told_db, self._run.calibration.uncertainty_db):
            return
        plan = self._run.stages[point].plan
        change = outage_factors(plan, drift_db)[-1] - 1
        if abs(change) > _DRIFT_MATTERS:
            self._drift_told_db = abs(drift_db)
            text = (
                f"{label(plan)}: the path's gain has drifted {drift_db:+.2f} dB from the "
                f"calibration, which moves the outage by {change:+.0%}. The ACKs are not "
                "corrected for it; calibrate again."
            )
            self._session.log("warning", text)
