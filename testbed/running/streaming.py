"""Real timing's link: a stream of frames on a steady laser, observed in long records."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from ...calibration import Calibration
from ...core.checks import Floats
from ...drivers import roles
from ...drivers.rig import Rig
from ...errors import InstrumentError
from ..planning.playback import Playback, keep_playing
from ..planning.staging import Stage, round_per_watt
from ..planning.streams import launched_w, leak_w, stream_of
from ..planning.vertical import Vertical
from ..records import NO_LIGHT
from ..settings.bench import Bench
from .link import LOST, SURPRISE, Invalid, OpticalLink
from .loop import Sent
from .sending import steady_light

_BEAT_S = 0.02
_ZERO_ERROR = 0.002  # of the range


class StreamLink:
    """One point on an open rig whose laser is on, and whose generator holds the point's stream."""

    # A reference reading starts the fades again, and would favour the first.
    reference_s = math.inf

    def __init__(
        self,
        rig: Rig,
        bench: Bench,
        calibration: Calibration,
        stage: Stage,
        fades: Playback | None,
        vertical: Vertical,
        mean_level: float,
    ) -> None:
        plan, self._schedule = stage.plan, stream_of(stage).schedule
        self._rig, self._bench, self._calibration, self._stage = rig, bench, calibration, stage
        self._playing, self._vertical = fades is not None, vertical
        self._highest_w, per_watt = max(launched_w(plan)), round_per_watt(bench, calibration, stage)
        unfaded_v = per_watt * (self._highest_w * mean_level + leak_w(plan, calibration))
        duration_s = vertical.size.duration_s
        self._means_v = unfaded_v * _extreme_means(fades, duration_s) if fades else None

        self._steady: OpticalLink | None = None
        self._ended_s, self._reference_share = 0.0, 1.0
        self.surprised = self.too_bright = False

    def reference_db(self) -> float | None:
        """As in stretched timing, with the played fades held still for a moment."""
        if not self._playing:
            return None
        where = self._rig, self._bench, self._calibration, self._stage
        with OpticalLink(*where, steady_light(self._rig), self._highest_w) as self._steady:
            drift_db = self._steady.reference_db()
        assert drift_db is not None
        self._reference_share = 10 ** (drift_db / 10)
        self.surprised = self.too_bright = False
        return drift_db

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
        guard, size, stream = self._rig.laser, self._vertical.size, self._schedule
        whole = (size.duration_s - stream.packet_s) / (stream.rounds * stream.slot_s)
        following = None
        while True:
            began_s, taken = following or self._next_record()
            thread = ThreadPoolExecutor(1)
            reading = thread.submit(read, began_s, taken)
            thread.shutdown(wait=False)  # After a fault, the light must not wait for it.
            following = self._next_record() if left > whole else None
            while not wait([reading], _BEAT_S).done:
                guard.wait(0)
            for sent in reading.result():
                left -= 1
                guard.wait(0)
                yield sent

    def _next_record(self) -> tuple[float, roles.Record]:
        # A simulated scope may hand a record over before its time is up.
        began_s = max(time.time(), self._ended_s)
        self._ended_s = began_s + self._vertical.size.duration_s
        return began_s, self._rig.laser.retry(self, self._capture, only=Invalid)

    def _capture(self) -> roles.Record:
        """A record, and then the proof that the laser and the generators kept on through it."""
        rig, guard, tables = self._rig, self._rig.laser, self._bench.tables
        assert rig.modulator is not None
        generator, size = rig.modulator.generator, self._vertical.size
        if guard.set_power(self._highest_w * tables.power_scale):
            guard.wait(max(self._calibration.laser.settle_s, tables.laser.settle_s))
        guard.retry(generator, lambda: generator.play(0))
        if self._playing:
            keep_playing(rig)
        taken = rig.capture_on(self._vertical.full_scale_v, size.duration_s, size.interval_s)
        guard.set_power(self._highest_w * tables.power_scale)  # A trip latches.
        try:
            rig.confirm()
        except InstrumentError as error:
            raise Invalid(error.instrument, error.problem) from error
        self._check_light(taken)
        return taken

    def _check_light(self, taken: roles.Record) -> None:
        """Played fades bound a record's mean, so a pulled fibre does not pass for one of them."""
        if self._means_v is None:
            return
        detector, (least_v, most_v) = self._calibration.detector, self._means_v
        seen_v = float(taken.volts[::7].mean(dtype=float)) - detector.dark
        unsure_v = max(detector.min_signal, _ZERO_ERROR * abs(taken.full_scale_v))
        if least_v > 10 * unsure_v and seen_v < max(LOST * least_v, unsure_v):
            name = self._rig.detector.connection.name
            raise Invalid(name, f"{NO_LIGHT}: is the path blocked or open?")
        dim = seen_v + unsure_v < least_v * self._reference_share / SURPRISE
        bright = seen_v - unsure_v > most_v * self._reference_share * SURPRISE
        self.surprised = bright or (dim and not taken.clipped.any())
        self.too_bright = bright and not self._rig.laser.allows_gain(seen_v / most_v)


def _extreme_means(fades: Playback, duration_s: float) -> Floats:
    """The least and the greatest mean fade that a record of this length can meet."""
    count = max(round(duration_s / fades.interval_s), 1)
    sums = np.resize(fades.played, fades.played.size + count).cumsum()
    means = (sums[count:] - sums[:-count]) / count
    return np.array([means.min(), means.max()])
