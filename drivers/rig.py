"""A bench's instruments, open together, with the laser behind its guard."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..errors import FsoharqError, InstrumentError
from .base import Driver
from .generators.trueform import Trueform
from .registry import check_connection, open_instrument
from .roles import (
    Attenuator,
    Capture,
    Connection,
    Detector,
    Generator,
    Identity,
    Instrument,
    LaserStatus,
    LongRecorder,
    Record,
    Recorder,
    Role,
    setter_of,
)
from .safety.guard import Guard
from .safety.limits import Limits
from .safety.locks import Claim
from .safety.stopping import Stop
from .transport.sharing import sharing_links
from .transport.stream import idle

_MODULATOR_SETTLING_S = 0.002
_PEAK_SAMPLES = 16  # averaged, so that one sample's noise does not pass for too much light
_ABOVE_CUT_OFF, _SECOND_LOOK_S = 1.1, 0.05


@dataclass
class Modulator:
    """`open_v` is the voltage at which it passes the most light, which a calibration knows."""

    generator: Generator
    open_v: float | None = None


@dataclass(frozen=True)
class Rig:
    """Its methods retry passing faults. `attenuator` is None where the path fades by itself.

    Take all light through `read`, `capture` and `capture_on`, which switch the laser off if there
    is too much. An attenuator's settings are in its own unit: dB, or volts if `by_voltage`.
    """

    laser: Guard
    attenuator: Attenuator | None
    detector: Detector
    wavelength_m: float
    setting_range: tuple[float, float] | None
    modulator: Modulator | None = None
    range_attenuator: Attenuator | None = None
    range_attenuator_range: tuple[float, float] | None = None

    @property
    def identities(self) -> dict[Role, Identity]:
        others = {role: each.identity for role, each in self._path.items()}
        return {"laser": self.laser.identity, **others, "detector": self.detector.identity}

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
        self.laser.wait(0)
        if self.modulator is not None and self.laser.lit:
            self._hold_open(self.modulator)
        reading = self.laser.retry(self.detector, self.detector.read)
        self.laser.heed(reading)
        return reading

    def capture(self, duration_s: float, interval_s: float) -> Capture:
        """One record from a detector that is a `Recorder`. Its brightest part is heeded."""
        scope = cast(Recorder, self.detector)
        self.laser.wait(0)
        capture = self.laser.retry(self.detector, lambda: scope.capture(duration_s, interval_s))
        self._heed_peak(capture)
        return capture

    def capture_on(
        self,
        full_scale_v: float,
        duration_s: float,
        interval_s: float,
        heartbeat: Callable[[], None] = idle,
    ) -> Record:
        """One record on one range, from a `LongRecorder`. Its brightest part is heeded.

        Meanwhile the watchdog is kept informed, a stop ends it at once, and `heartbeat` is called.
        """
        record = self._record(full_scale_v, duration_s, interval_s, heartbeat)
        cut_off = self.laser.cut_off
        limit_v = _ABOVE_CUT_OFF * cut_off.most_w * cut_off.per_watt + cut_off.dark
        hidden = record.full_scale_v < limit_v < math.inf
        if self.laser.lit and hidden and record.clipped.sum() >= _PEAK_SAMPLES:
            # Clipping hides how bright it was, so look again on a range that shows the limit.
            self._record(limit_v, min(duration_s, _SECOND_LOOK_S), interval_s, heartbeat)
        return record

    def _record(
        self,
        full_scale_v: float,
        duration_s: float,
        interval_s: float,
        heartbeat: Callable[[], None],
    ) -> Record:
        scope = cast(LongRecorder, self.detector)

        def beat() -> None:
            self.laser.wait(0)
            heartbeat()

        self.laser.wait(0)
        record = self.laser.retry(
            self.detector, lambda: scope.capture_on(full_scale_v, duration_s, interval_s, beat)
        )
        self._heed_peak(record)
        return record

    def _heed_peak(self, capture: Capture) -> None:
        count = min(_PEAK_SAMPLES, len(capture.volts))
        blocks = capture.volts[: len(capture.volts) // count * count].reshape(-1, count)
        means_v = np.einsum("ij->i", blocks) / count  # several times as fast as `mean`
        noise_v = 0.0 if math.isnan(capture.noise_v) else capture.noise_v
        self.laser.heed(float(means_v.max()) - noise_v)

    def _hold_open(self, modulator: Modulator) -> None:
        generator, open_v = modulator.generator, modulator.open_v
        if open_v is None:
            raise FsoharqError("The modulator cannot be opened without the bench's calibration.")
        if generator.holding_v != round(open_v, 4):
            self.laser.retry(generator, lambda: generator.hold(open_v))
            self.laser.wait(_MODULATOR_SETTLING_S)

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
            self.laser.retry(None, each.recover)

    def set_attenuator(self, setting: float) -> None:
        attenuator = self.attenuator
        assert attenuator is not None
        self.laser.wait(0)
        self.laser.retry(attenuator, lambda: setter_of(attenuator)(setting))


@contextmanager
def open_rig(
    connections: Mapping[Role, Connection],
    limits: Limits,
    wavelength_m: float,
    *,
    stop: Stop | None = None,
    on_fault: Callable[[InstrumentError], None] = lambda _: None,
    on_status: Callable[[LaserStatus], None] = lambda _: None,
) -> Iterator[Rig]:
    """Open and prepare every instrument with the light off. The light is out again at the end."""
    for connection in connections.values():
        check_connection(connection)
    # The guard is the inner block: the light goes out before any other port is closed.
    with (
        ExitStack() as ports,
        sharing_links() as end_sharing,
        Guard(
            connections["laser"], limits, stop=stop, on_fault=on_fault, on_status=on_status
        ) as guard,
    ):

        def opened(role: Role) -> Instrument:
            instrument: Instrument = guard.retry(None, lambda: open_instrument(connections[role]))
            if isinstance(instrument, Driver):
                instrument.heartbeat = lambda: guard.wait(0)
            if isinstance(instrument, Trueform) and role != "generator":
                instrument.must_stay_on = lambda: guard.lit
            return ports.enter_context(closing(instrument))

        def attenuator(role: Role) -> tuple[Attenuator | None, tuple[float, float] | None]:
            if role not in connections:
                return None, None
            found = cast(Attenuator, opened(role))
            return found, guard.retry(found, lambda: found.prepare(wavelength_m))

        # `monitor` can hold a detector without the laser.
        where = connections["detector"]
        if (claim := Claim.of_address(where.address)) != Claim.of_address(guard.connection.address):
            ports.enter_context(claim.held(where.name, 1.0))
        detector = cast(Detector, opened("detector"))
        guard.retry(detector, lambda: detector.prepare(wavelength_m))
        modulator = None
        if "generator" in connections:
            modulator = Modulator(cast(Generator, opened("generator")))
            guard.follow(modulator.generator)
            guard.retry(modulator.generator, modulator.generator.prepare)
        fader, setting_range = attenuator("attenuator")
        ranger = attenuator("range_attenuator")
        end_sharing()
        yield Rig(guard, fader, detector, wavelength_m, setting_range, modulator, *ranger)
