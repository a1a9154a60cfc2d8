"""A live reading of the detector, to align a beam by and to record a path that fades."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from ...drivers.roles import LaserStatus
from ...drivers.safety.stopping import Stop
from ...errors import FsoharqError, InputError, Refused, Stopped, StorageError
from ..settings import units
from ..settings.bench import BenchSource, load_bench
from ..settings.toml import quantity
from .arming import Arm, check_before_consent, require_armed
from .lit_bench import DIMMING_S, Level, ManualLight, allowance
from .relay import no_listener, relayed
from .sensor import Loss, ScaledDetector, detector_alone
from .trace_file import MOST_ROWS, Recorded, TraceFile

IDLE_S, SAMPLE_RATE_HZ = 300.0, 1000.0
_VIEW_S, _CONFIRM_S = 0.1, 0.25
_UNRECORDED_HZ = 100.0
_MISALIGNED = "While the beam misses the detector, light over a limit cannot switch the laser off."


@dataclass(frozen=True)
class Attenuate:
    extra_db: float


@dataclass(frozen=True)
class TakeLoss:
    """`launch_w` is the power that the operator measured at the laser, at the present level."""

    launch_w: float


@dataclass(frozen=True)
class StartRecording:
    """One with a `duration_s` keeps the light on for that long, however idle the operator."""

    path: Path
    duration_s: float | None = None
    sample_rate_hz: float = SAMPLE_RATE_HZ
    overwrite: bool = False


@dataclass(frozen=True)
class EndRecording:
    pass


@dataclass(frozen=True)
class ResetPeak:
    pass


Order = Level | Attenuate | TakeLoss | StartRecording | EndRecording | ResetPeak | None
"""Any order shows that the operator is there. None does no more than that."""


@dataclass(frozen=True)
class View:
    """How things stand, ten times a second. `level` and `top` are None with no light of ours."""

    time_s: float
    reading: float  # the mean since the last view
    peak: float  # the highest reading at this setting
    unit: str
    simulated: bool
    recorded: int | None  # readings, while recording
    level: Level | None = None
    top: Level | None = None
    attenuation_db: float = 0.0
    range_db: float = 0.0
    off_in_s: float = math.inf


AlignmentUpdate = View | Recorded | Loss | LaserStatus | FsoharqError
"""An error among these is an order that was declined."""


def amount(text: str, unit: str, low: float, high: float) -> float:
    """A typed quantity. The units s, Hz and dB may be left out."""
    text = text.strip()
    if unit in ("s", "Hz", "dB") and text[-1:].isdigit():
        text += f" {unit}"
    try:
        return float(quantity(unit, low, high)(text))
    except ValueError as error:
        raise InputError(str(error)) from None


def shown(reading: float, unit: str) -> tuple[str, str]:
    """A reading for people, and its dBm if it has any."""
    dbm = f"{units.dbm(reading):.2f} dBm" if unit == "W" and reading > 0 else ""
    return units.show(reading, unit), dbm


def _require_times(**times_s: float | None) -> None:
    """No clock ever passes NaN, so the light would never end."""
    for name, time_s in times_s.items():
        if time_s is not None and not time_s >= 0:
            raise InputError(f"{name} must be zero or more seconds, not {time_s}.")


class _ReadingLoop:
    def __init__(
        self,
        sensor: ScaledDetector,
        light: ManualLight | None,
        stop: Stop,
        listen: Callable[[AlignmentUpdate], None],
    ) -> None:
        self._sensor, self._light, self._stop, self._listen = sensor, light, stop, listen
        self._file: TraceFile | None = None
        self._began_s = self._last_order_s = time.perf_counter()
        self._step_s, self._record_until_s = 1 / _UNRECORDED_HZ, math.inf
        self._peak, self._hold_from_s = -math.inf, 0.0

    def execute(self, order: Order) -> None:
        light = self._light
        if isinstance(order, EndRecording):
            self._end_recording()
        elif isinstance(order, ResetPeak):
            self._peak = -math.inf
        elif order is None:
            pass
        elif self._file:
            raise Refused("Nothing changes during a recording, as it would pass for a fade.")
        elif isinstance(order, StartRecording):
            self._record(order)
        elif light is None:
            raise Refused("That needs the laser, and only the detector is in use.")
        elif isinstance(order, Level):
            before = light.level.value
            light.set(order)
            self._changed(order.value - before)
        elif isinstance(order, Attenuate):
            before = light.attenuation_db
            light.attenuate(order.extra_db)
            self._changed(before - order.extra_db)
        else:
            self._listen(light.take_loss(order.launch_w))

    def _changed(self, brighter_by: float) -> None:
        """A peak at another setting says nothing of the alignment, nor does light that decays."""
        if brighter_by:
            self._peak = -math.inf
        if brighter_by < 0:
            self._hold_from_s = time.perf_counter() + DIMMING_S

    def _record(self, order: StartRecording) -> None:
        _require_times(duration_s=order.duration_s)
        sensor, notes = self._sensor, [f"Detector {self._sensor.name}"]
        if light := self._light:
            if not light.level.value:
                raise Refused("The laser is at zero, so there is nothing to record. Raise it.")
            notes.append(f"Laser at {light.level} with {light.attenuation_db:g} dB of attenuation")
            notes.append(f"A dark level of {units.show(sensor.dark, sensor.unit)} is taken off")
            self._stop.sleep(0.2)  # for the last change to settle
        self._file = TraceFile(order.path, sensor.unit, notes, overwrite=order.overwrite)
        self._step_s = 1 / order.sample_rate_hz
        self._record_until_s = time.perf_counter() + (order.duration_s or math.inf)

    def _confirm(self) -> None:
        if self._light:
            self._light.confirm()
        if self._file:
            self._file.confirm()

    def _end_recording(self) -> None:
        self._confirm()
        self.close_file(doubt=False)

    def close_file(self, *, doubt: bool) -> None:
        if file := self._file:
            self._file, self._step_s, self._record_until_s = None, 1 / _UNRECORDED_HZ, math.inf
            self._listen(file.close(doubt=doubt))

    def _execute_queued(self, orders: deque[Order]) -> None:
        while orders:
            self._last_order_s = time.perf_counter()
            try:
                self.execute(orders.popleft())
            except (InputError, StorageError) as error:
                if self._light and not self._light.lit:
                    raise
                self._listen(error)

    def _view(self, now_s: float, readings: list[float], off_in_s: float) -> View:
        sensor, count = self._sensor, self._file.samples if self._file else None
        reading = fmean(readings)
        self._peak = max(self._peak, reading) if now_s >= self._hold_from_s else reading
        view = View(
            now_s - self._began_s, reading, self._peak, sensor.unit, sensor.simulated, count
        )
        if (light := self._light) is None:
            return view
        return replace(
            view,
            level=light.level,
            top=light.allowed.top,
            attenuation_db=light.attenuation_db,
            range_db=light.range_db,
            off_in_s=off_in_s,
        )

    def watch(self, orders: deque[Order], duration_s: float | None, idle_s: float) -> bool:
        light, stop = self._light, self._stop
        due_s = view_s = confirm_s = self._last_order_s = time.perf_counter()
        end_s = math.inf if duration_s is None else due_s + duration_s
        readings: list[float] = []
        while True:
            self._execute_queued(orders)
            readings.append(reading := self._sensor.read())
            now_s = time.perf_counter()
            stop.check()  # The light may have been switched off during that reading.
            if self._file:
                self._file.add(now_s, reading)
            if now_s >= confirm_s:
                confirm_s = now_s + _CONFIRM_S
                self._confirm()
            if math.isfinite(self._record_until_s):
                self._last_order_s = now_s
            idle_end_s = self._last_order_s + idle_s if light and duration_s is None else math.inf
            if now_s >= view_s:
                view_s = now_s + _VIEW_S
                self._listen(self._view(now_s, readings, min(end_s, idle_end_s) - now_s))
                readings.clear()
            if now_s >= min(end_s, idle_end_s):
                self._confirm()
                return now_s < end_s
            if self._file and (now_s >= self._record_until_s or self._file.samples >= MOST_ROWS):
                self._end_recording()
            due_s = max(due_s + self._step_s, now_s - self._step_s)  # It skips missed readings.
            stop.sleep(min(due_s, end_s) - time.perf_counter())


def monitor(
    bench: BenchSource,
    *,
    arm: Arm = False,
    top: Level | None = None,
    first: Sequence[Order] = (),
    orders: deque[Order] | None = None,
    duration_s: float | None = None,
    idle_s: float = IDLE_S,
    stop: Stop | None = None,
    listen: Callable[[AlignmentUpdate], None] = no_listener,
) -> bool:
    """Read the detector until `stop`, or for `duration_s`. True if it ended for being left idle.

    With `arm` false no other instrument is opened. Otherwise the laser comes on at zero, and may
    be set up to `top`; with no `duration_s`, it goes off `idle_s` after the last order. Any thread
    may add to `orders`. Those in `first` come before them, and a refusal of one ends it all.
    """
    _require_times(duration_s=duration_s, idle_s=idle_s)
    stop, allowed = stop or Stop(), None
    if arm is not False:
        loaded = load_bench(bench)
        allowed = allowance(loaded, top)
        require_laser = allowed.require_laser
        check_before_consent(
            arm, loaded, allowed.calibration, stop, lambda rig: require_laser(rig.laser.identity)
        )
        require_armed(arm, allowed.launch_w, loaded, [_MISALIGNED])

    def work(notify: Callable[[AlignmentUpdate], None]) -> bool:
        doubt = False
        # The file is the outer block: the light does not wait for a slow disk.
        with ExitStack() as files, ExitStack() as instruments:
            light = None
            if allowed is None:
                sensor = instruments.enter_context(detector_alone(bench, stop))
            else:
                opening = loaded.open(allowed.calibration, stop, on_status=notify)
                light = ManualLight(loaded, instruments.enter_context(opening), allowed)
                sensor = light.sensor
            watcher = _ReadingLoop(sensor, light, stop, notify)
            files.callback(lambda: watcher.close_file(doubt=doubt))
            try:
                for order in first:
                    watcher.execute(order)
                return watcher.watch(deque() if orders is None else orders, duration_s, idle_s)
            except BaseException as error:
                asked = isinstance(error, Stopped)
                doubt = bool(light and (not asked or light.stopped_from_outside))
                raise

    return relayed(work, listen, stop)
