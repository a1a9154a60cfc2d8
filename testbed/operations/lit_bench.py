"""A bench whose light an operator sets by hand."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from statistics import fmean, pstdev

import numpy as np

from ...drivers.rig import Rig, open_rig
from ...drivers.roles import LaserStatus
from ...drivers.safety.stopping import Stop
from ...errors import Refused
from ..settings.bench import Bench, stored_calibration
from .manual_light import Allowance, Level, quantum_w_per_a
from .path_loss import Loss, loss_db, store_loss
from .sensor import Sensor

_DARK_READINGS, _FEWEST = 16, 8
_AVERAGE_S = 1.0
_COOLING_S = 2.0
_SURVEY = 17  # voltages


class Light:
    """A guarded laser that is on, at first at zero and with the attenuator at its least."""

    def __init__(self, bench: Bench, rig: Rig, allowed: Allowance) -> None:
        self._bench, self._rig, self.allowed = bench, rig, allowed
        self.level, self.attenuation_db = Level(0.0, allowed.top.unit), 0.0
        self._cooling_at = 0.0
        allowed.require_laser(rig.laser.identity)
        known = stored_calibration(bench)
        known = known if known and known.identities == rig.identities else None
        per_watt = known.detector.volts_per_watt if known else bench.tables.detector.volts_per_watt
        self.sensor = sensor = Sensor(rig.detector, rig.read, per_watt)
        # A voltage-driven attenuator has no scale in dB until it is calibrated.
        self._curve = known.attenuator if known else None
        self._dimmer = rig.ranging if rig.range_attenuator and not self._curve else rig
        in_db = None if self._dimmer.by_voltage else self._dimmer.setting_range
        least_db, most_db = in_db or (0.0, 0.0)
        self._least_db, self.range_db = least_db, most_db - least_db
        if self._curve:
            self.range_db = self._curve.range_db
        if rig.modulator and known and known.modulator:
            rig.modulator.open_v = known.modulator.open_v
        self._peak_known = rig.modulator is None or rig.modulator.open_v is not None
        rig.open_path()
        dark = [sensor.read() for _ in range(_DARK_READINGS + 1)][1:]  # The first finds its range.
        sensor.dark, self._noise = fmean(dark), pstdev(dark)
        cut_off = replace(bench.cut_off(known), dark=sensor.dark * sensor.scale)
        if sensor.unit == "W" and allowed.top.unit == "A" and allowed.launch_w < cut_off.most_w:
            name = "the most that the laser should give"
            cut_off = replace(cut_off, most_w=allowed.launch_w, name=name)
        rig.laser.cut_off = cut_off
        rig.laser.on(allowed.curve, allowed.guarded_w(allowed.top))

    def set(self, level: Level) -> None:
        self._rig.laser.set_power(self.allowed.guarded_w(level))
        self.level = Level(level.value, self.level.unit)
        if level.value and not self._peak_known:
            self._open_modulator()

    def _open_modulator(self) -> None:
        """Leave it at the voltage that passes the most light, which `path_loss` is stated for."""
        if (modulator := self._rig.modulator) is None:
            return

        def passed(volts: float) -> float:
            modulator.open_v = volts
            return self.sensor.read()

        self._rig.laser.wait(_AVERAGE_S / 10)
        low_v, high_v = modulator.generator.span_v
        for _ in range(2):
            volts = np.linspace(low_v, high_v, _SURVEY).tolist()
            best = int(np.argmax(list(map(passed, volts))))
            low_v, high_v = volts[max(best - 1, 0)], volts[min(best + 1, _SURVEY - 1)]
        modulator.open_v = volts[best]

    def attenuate(self, extra_db: float) -> None:
        """`extra_db` is beyond the attenuator's least, by its own scale if uncalibrated."""
        if not 0 <= extra_db <= self.range_db:
            span = f"The attenuation can be from 0 to {self.range_db:.4g} dB, not {extra_db:g} dB."
            raise Refused(span if self.range_db else "No attenuator here can be set in dB.")
        if self._curve:
            self._dimmer.set_attenuator(self._curve.setting(extra_db))
        elif self.range_db:
            self._dimmer.set_attenuator(self._least_db + extra_db)
        self.attenuation_db = extra_db

    def prove(self) -> None:
        """Raise unless the light has been on, as set, all along."""
        self._rig.laser.confirm()
        if time.monotonic() > self._cooling_at:
            self._cooling_at = time.monotonic() + _COOLING_S
            self._rig.laser.confirm_cooling()

    @property
    def lit(self) -> bool:
        return self._rig.laser.lit

    @property
    def put_out_from_outside(self) -> bool:
        """`fsoharq off` goes to the laser itself, before the guard hears of it."""
        return self._rig.laser.asked_to_stop

    def take_loss(self, launch_w: float) -> Loss:
        if self.sensor.unit != "W":
            raise Refused("The detector reads volts. The loss needs `detector.responsivity`.")
        if self.attenuation_db:
            raise Refused("`path_loss` is with the attenuator at its least. Set it to 0 dB first.")
        self._rig.laser.wait(_AVERAGE_S / 2)  # for the last change to settle
        self._open_modulator()
        readings: list[float] = []
        end = time.monotonic() + _AVERAGE_S
        while len(readings) < _FEWEST or time.monotonic() < end:
            readings.append(self.sensor.read())
            self._rig.laser.wait(0.005)
        self.prove()
        self._rig.laser.retry(None, self._rig.confirm)
        most_w = quantum_w_per_a(self._bench) * self._rig.laser.status.setpoint_a
        expected_w = self.level.value if self.level.unit == "W" else None
        found_db = loss_db(launch_w, readings, self._noise, most_w=most_w, expected_w=expected_w)
        return store_loss(self._bench, found_db)


@contextmanager
def lit_bench(
    bench: Bench, allowed: Allowance, stop: Stop, on_status: Callable[[LaserStatus], None]
) -> Iterator[Light]:
    limits, wavelength_m = bench.limits(allowed.calibration), bench.tables.laser.wavelength_m
    with open_rig(bench.connections, limits, wavelength_m, stop=stop, on_status=on_status) as rig:
        yield Light(bench, rig, allowed)
