"""A bench's instruments, open together. Every reading goes through the monitor of the light."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ..errors import FsoharqError, InstrumentError, InUse, Refused
from .attenuators.voltage_driven import VoltageDriven
from .base import sharing_links
from .generators.base import refuse_lasers_output
from .registry import check_connection, open_instrument
from .roles import (
    Attenuator,
    Capture,
    Connection,
    Detector,
    Generator,
    Identity,
    LaserStatus,
    LongRecorder,
    Record,
    Recorder,
    Role,
    setter_of,
)
from .safety.guard import Guard
from .safety.locks import Claim
from .safety.monitor import Curve, LightMonitor, Limits
from .safety.shutdown import Follower
from .safety.stopping import Stop
from .safety.transmitter import TransmitterGuard
from .transport.retry import Retry
from .transport.stream import idle

_Samples = TypeVar("_Samples", bound=Capture)

_MODULATOR_SETTLING_S = 0.002
_PEAK_SAMPLES = 16  # averaged, so that one sample's noise does not pass for too much light
_ABOVE_CUT_OFF, _SECOND_LOOK_S = 1.1, 0.05
_WATCH_S = 0.25  # between readings in a long wait


class LightSource(Protocol):
    """An open source of light. `Guard` is the one for a laser, and documents these."""

    monitor: LightMonitor
    retry: Retry

    @property
    def lit(self) -> bool: ...

    def wait(self, seconds: float) -> None: ...

    def follow(self, instrument: Follower) -> None: ...

    def require_ready(self) -> None: ...

    def on(self, curve: Curve | None = None, peak_w: float = math.inf) -> None: ...

    def set_power(self, power_w: float) -> bool: ...

    def confirm(self) -> None: ...

    def off(self) -> None: ...


@dataclass
class Modulator:
    """`open_v` is the voltage at which it passes the most light, which a calibration knows."""

    generator: Generator
    open_v: float | None = None


@dataclass(frozen=True)
class Rig:
    """Its methods retry transient faults. A bench may lack any part but the `source`.

    Take all light through `read`, `capture` and `capture_on`, which switch the laser off if there
    is too much. An attenuator's settings are in its own unit: dB, or volts if `by_voltage`.
    """

    source: LightSource
    attenuator: Attenuator | None
    sensor: Detector | None
    wavelength_m: float
    setting_range: tuple[float, float] | None
    modulator: Modulator | None = None
    range_attenuator: Attenuator | None = None
    range_attenuator_range: tuple[float, float] | None = None

    @cached_property
    def laser(self) -> Guard:
        """The source, for work that must set its power."""
        if not isinstance(self.source, Guard):
            raise Refused("This needs a [laser] whose power fsoharq can set.")
        return self.source

    @cached_property
    def detector(self) -> Detector:
        """The sensor, for work that cannot do without one."""
        if self.sensor is None:
            raise Refused("This needs a [detector], and the bench has none.")
        return self.sensor

    @cached_property
    def monitor(self) -> LightMonitor:
        return self.source.monitor

    @property
    def identities(self) -> dict[Role, Identity]:
        found: dict[Role, Identity] = {}
        if isinstance(self.source, Guard):
            found["laser"] = self.source.identity
        found |= {role: each.identity for role, each in self._path.items()}
        if self.sensor is not None:
            found["detector"] = self.sensor.identity
        return found

    @property
    def _path(self) -> dict[Role, Attenuator | Generator]:
        """What lies between the laser and the detector."""
        found: dict[Role, Attenuator | Generator | None] = {
            "generator": self.modulator.generator if self.modulator else None,
            "range_attenuator": self.range_attenuator,
            "attenuator": self.attenuator,
        }
        return {role: each for role, each in found.items() if each is not None}

    @property
    def ranging(self) -> "Rig":
        """The same bench, with the range attenuator as its attenuator."""
        assert self.range_attenuator is not None
        return replace(
            self,
            attenuator=self.range_attenuator,
            setting_range=self.range_attenuator_range,
            range_attenuator=None,
            range_attenuator_range=None,
        )

    @property
    def by_voltage(self) -> bool:
        """Whether the attenuator's settings are in volts, and not in dB."""
        return getattr(self.attenuator, "by_voltage", False)

    @property
    def fails_open(self) -> bool:
        """Whether a fault can brighten the light, so that an ACK needs `confirm` too."""
        return any(getattr(each, "by_voltage", False) for each in self._path.values())

    def read(self) -> float:
        """One reading of steady light in `detector.unit`, dark level included."""
        self.source.wait(0)
        if self.modulator is not None and self.source.lit:
            self._hold_open(self.modulator)
        reading = self.source.retry(self.detector, self.detector.read)
        self.monitor.check_reading(reading)
        return reading

    def wait(self, seconds: float) -> None:
        """Sleep. The detector is read during a long wait, so that too much light is still seen."""
        end_s = time.perf_counter() + seconds
        while seconds > 2 * _WATCH_S and self.sensor is not None and self.source.lit:
            self.source.wait(_WATCH_S)
            self.read()
            seconds = max(end_s - time.perf_counter(), 0.0)
        self.source.wait(seconds)

    def capture(self, duration_s: float, interval_s: float) -> Capture:
        """One record from a detector that is a `Recorder`. The monitor gets its brightest part."""
        scope = cast(Recorder, self.detector)
        return self._monitored(lambda: scope.capture(duration_s, interval_s))

    def capture_on(
        self,
        full_scale_v: float,
        duration_s: float,
        interval_s: float,
        heartbeat: Callable[[], None] = idle,
    ) -> Record:
        """One record on one range, from a `LongRecorder`. The monitor gets its brightest part.

        Meanwhile the watchdog is kept informed, a stop ends it at once, and `heartbeat` is called.
        """
        scope = cast(LongRecorder, self.detector)

        def beat() -> None:
            self.source.wait(0)
            heartbeat()

        def take(top_v: float, seconds: float) -> Record:
            return self._monitored(lambda: scope.capture_on(top_v, seconds, interval_s, beat))

        record, cut_off = take(full_scale_v, duration_s), self.monitor.cut_off
        limit_v = _ABOVE_CUT_OFF * cut_off.most_w * cut_off.per_watt + cut_off.dark
        hidden = record.full_scale_v < limit_v < math.inf
        if self.source.lit and hidden and record.clipped.sum() >= _PEAK_SAMPLES:
            # Clipping hides how bright it was, so look again on a range that shows the limit.
            take(limit_v, min(duration_s, _SECOND_LOOK_S))
        return record

    def _monitored(self, take: Callable[[], _Samples]) -> _Samples:
        self.source.wait(0)
        capture = self.source.retry(self.detector, take)
        count = min(_PEAK_SAMPLES, len(capture.volts))
        blocks = capture.volts[: len(capture.volts) // count * count].reshape(-1, count)
        means_v = np.einsum("ij->i", blocks) / count  # several times as fast as `mean`
        noise_v = 0.0 if math.isnan(capture.noise_v) else capture.noise_v
        self.monitor.check_reading(float(means_v.max()) - noise_v)
        return capture

    def _hold_open(self, modulator: Modulator) -> None:
        generator, open_v = modulator.generator, modulator.open_v
        if open_v is None:
            raise FsoharqError("The modulator cannot be opened without the bench's calibration.")
        if generator.holding_v != round(open_v, 4):
            self.source.retry(generator, lambda: generator.hold(open_v))
            self.source.wait(_MODULATOR_SETTLING_S)

    def open_path(self) -> None:
        """Set each attenuator to its least. A modulator whose peak is not known goes half way."""
        if self.modulator is not None and self.modulator.open_v is None:
            self.modulator.open_v = sum(self.modulator.generator.span_v) / 2
        if self.range_attenuator is not None:
            self.ranging.open_path()
        if self.setting_range is not None:
            self.set_attenuator(self.setting_range[0])

    def confirm(self) -> None:
        """Raise, with no retry, unless every part of the path is still as it was set."""
        for each in self._path.values():
            each.confirm()

    def confirm_and_set(self, setting: float) -> None:
        """`confirm`, and only then move the attenuator. With no retry."""
        assert self.attenuator is not None
        both = getattr(self.attenuator, "confirm_and_set", None)
        for each in self._path.values():
            if not (both and each is self.attenuator):
                each.confirm()
        (both or setter_of(self.attenuator))(setting)

    def recover_path(self) -> None:
        for each in self._path.values():
            self.source.retry(None, each.recover)

    def set_attenuator(self, setting: float) -> None:
        attenuator = self.attenuator
        assert attenuator is not None
        self.source.wait(0)
        self.source.retry(attenuator, lambda: setter_of(attenuator)(setting))


def open_rig(
    connections: Mapping[Role, Connection],
    limits: Limits,
    wavelength_m: float,
    *,
    stop: Stop | None = None,
    on_fault: Callable[[InstrumentError], None] = lambda _: None,
    on_status: Callable[[LaserStatus], None] = lambda _: None,
) -> AbstractContextManager[Rig]:
    """`open_around` the guard of a laser, for a caller that has no bench file."""
    guard = Guard(connections["laser"], limits, stop=stop, on_fault=on_fault, on_status=on_status)
    return open_around(guard, connections, wavelength_m)


@contextmanager
def open_around(
    unopened: AbstractContextManager[LightSource],
    connections: Mapping[Role, Connection],
    wavelength_m: float,
) -> Iterator[Rig]:
    """Open a source, then prepare the other instruments in the dark. It is off again at the end."""
    for connection in connections.values():
        check_connection(connection)
    # The source is the inner block: the light goes off before any other port is closed.
    with ExitStack() as ports, ExitStack() as light:
        with sharing_links():
            source = light.enter_context(unopened)
            rig = _prepare(source, connections, wavelength_m, ports)
        yield rig


def _prepare(
    source: LightSource,
    connections: Mapping[Role, Connection],
    wavelength_m: float,
    ports: ExitStack,
) -> Rig:
    def opened(role: Role) -> Any:
        where, laser = connections[role], connections.get("laser")
        claim = Claim.of_address(where.address)
        if role != "detector":
            # This keeps `check --address` off it. Another role or bench may hold it already.
            with suppress(InUse):
                ports.enter_context(claim.held(where.name, 0.0))
        elif laser is None or claim != Claim.of_address(laser.address):
            # `fsoharq monitor` can hold a detector without the laser.
            ports.enter_context(claim.held(where.name, 1.0))
        instrument = ports.enter_context(
            closing(source.retry(None, lambda: open_instrument(where)))
        )
        instrument.heartbeat = lambda: source.wait(0)
        if isinstance(instrument, VoltageDriven):
            instrument.must_stay_on = lambda: source.lit
        if isinstance(source, Guard):
            refuse_lasers_output(source.connection, source.identity, instrument)
        elif isinstance(source, TransmitterGuard):
            source.note_opened(instrument)
        return instrument

    def prepared(role: Role) -> tuple[Any, Any]:
        """The instrument and what its `prepare` returns, or None twice if the bench lacks it."""
        if role not in connections:
            return None, None
        instrument = opened(role)
        return instrument, source.retry(instrument, lambda: instrument.prepare(wavelength_m))

    sensor, _ = prepared("detector")
    if sensor is not None:
        source.monitor.detector_name = sensor.connection.name
    modulator = None
    if "generator" in connections:
        modulator = Modulator(generator := opened("generator"))
        source.follow(generator)
        source.retry(generator, generator.prepare)
    fader, setting_range = prepared("attenuator")
    second, second_range = prepared("range_attenuator")
    return Rig(source, fader, sensor, wavelength_m, setting_range, modulator, second, second_range)
