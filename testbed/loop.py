"""The ARQ loop: hold a fade, send rounds until an ACK, and yield each packet as a record."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fsoharq.calibration import Calibration
from fsoharq.core.sampling import BLOCK, Sampling, draw
from fsoharq.drivers.rig import Rig
from fsoharq.errors import InstrumentError
from fsoharq.testbed.bench import Bench
from fsoharq.testbed.records import Packet, Round
from fsoharq.testbed.staging import HEADROOM_DB, Stage, reading_per_watt
from fsoharq.testbed.verdict import decoder

# Light this far below what was sent is a broken path, not an error of calibration.
_LOST = 0.01
_SURPRISE = 1.26  # 1 dB either way from the last reference


class _Spoilt(InstrumentError):
    """The packet's readings cannot be trusted, so the whole packet is sent again."""


class _Fade(NamedTuple):
    z: float | None
    weight: float = 1.0
    stratum: int = 0
    clipped: int = 0
    played: float = 0.0  # z, within the attenuator's range
    command_db: float = 0.0


class Sender:
    """One point's plan on an open rig whose laser is on."""

    def __init__(self, rig: Rig, bench: Bench, calibration: Calibration, stage: Stage) -> None:
        self._rig, self._calibration, self._stage = rig, calibration, stage
        tables = bench.tables
        self._scale, self._fading = tables.power_scale, tables.fading
        self._laser_settle_s = max(calibration.laser.settle_s, tables.laser.settle_s)
        self._least_move_s = tables.attenuator.settle_s if tables.attenuator else 0.0
        self._per_watt = reading_per_watt(bench, calibration, stage.headroom_db)
        self._power_w: float | None = None
        self._command_db: float | None = None
        self._settled_at = 0.0
        # Fainter light than this could be hidden by noise, or by a change in the dark level.
        self._visible = 3 * max(calibration.detector.min_signal, abs(calibration.detector.dark))
        self._reference_share = 1.0
        self.surprised = False  # whether the last packet's light suggests that the path has changed

    def _settling(self, seconds: float) -> None:
        # One deadline for all, so that the laser and the attenuator settle side by side.
        if seconds:
            self._settled_at = max(self._settled_at, time.perf_counter() + seconds)

    def _set_power(self, power_w: float) -> None:
        self._power_w = None
        if self._rig.laser.set_power(power_w * self._scale):
            self._settling(self._laser_settle_s)
        self._power_w = power_w

    def _attenuate(self, command_db: float) -> None:
        curve = self._calibration.attenuator
        if curve is None or command_db == self._command_db:
            return
        known = self._command_db is not None
        step_db = abs(command_db - (self._command_db or 0)) if known else curve.range_db
        self._command_db = None
        self._rig.set_attenuation(command_db)
        self._command_db = command_db
        self._settling(max(curve.settle_s(step_db), self._least_move_s))

    def _read(self) -> float:
        if (left_s := self._settled_at - time.perf_counter()) > 0:
            self._rig.laser.wait(left_s)
        return self._rig.read()

    def _fades(self, sampling: Sampling, seed: int, point: int, first: int) -> Iterator[_Fade]:
        curve = self._calibration.attenuator
        if curve is None:
            yield from itertools.repeat(_Fade(None))
            return
        for block in itertools.count(first // BLOCK):
            draws = draw(sampling, seed, point, block)
            z = self._stage.plan.scenario.channel.ppf(draws.u)
            wanted_db = self._stage.headroom_db - 10 * np.log10(np.maximum(z, 1e-300))
            extra_db = np.clip(wanted_db, 0, curve.range_db)
            columns = (
                z,
                draws.weight,
                draws.stratum,
                np.sign(extra_db - wanted_db).astype(int),
                10 ** ((self._stage.headroom_db - extra_db) / 10),
                np.asarray(curve.command_db(extra_db)),
            )
            fades = map(_Fade, *(column.tolist() for column in columns))
            yield from itertools.islice(fades, max(first - block * BLOCK, 0), None)

    def packets(self, sampling: Sampling, seed: int, point: int, first: int) -> Iterator[Packet]:
        """Packets from number `first` on, without end. The fades depend on the arguments alone."""
        for number, fade in enumerate(self._fades(sampling, seed, point, first), first):
            started_s, duration_s, rounds = self._send_whole(fade)
            yield Packet(
                point,
                number,
                fade.z,
                fade.weight,
                fade.stratum,
                fade.clipped,
                started_s,
                duration_s,
                rounds,
            )

    def _send_whole(self, fade: _Fade) -> tuple[float, float, tuple[Round, ...]]:
        return self._rig.laser.retry(self, lambda: self._send(fade), only=_Spoilt)

    def recover(self) -> None:
        """Start over after a spoilt packet, trusting no earlier setting of the attenuator."""
        self._command_db = None
        if (attenuator := self._rig.attenuator) is not None:
            retry = self._rig.laser.retry
            retry(None, attenuator.recover)

    def _send(self, fade: _Fade) -> tuple[float, float, tuple[Round, ...]]:
        scenario, powers_w = self._stage.plan.scenario, self._stage.plan.powers_w
        dark = self._calibration.detector.dark
        receive = decoder(scenario.scheme, scenario.snr_db, scenario.rate, dark, self._per_watt)
        if self._power_w != powers_w[0]:
            self._set_power(powers_w[0])
        self._attenuate(fade.command_db)
        if self._fading:
            self._settling(self._fading.idle_s)
        faults = self._rig.laser.retry.faults
        rounds: list[Round] = []
        first_s = last_s = started_s = 0.0
        for power_w, following_w in zip(powers_w, (*powers_w[1:], powers_w[0]), strict=True):
            reading = self._read()
            last_s = time.perf_counter()
            if not rounds:
                first_s, started_s = last_s, time.time()
            ack = receive(reading)
            rounds.append(Round(power_w, reading, ack))
            # This also proves that the laser was on for the reading, so a trip is never a fade.
            self._set_power(powers_w[0] if ack else following_w)
            if ack:
                break
        if self._fading and self._rig.laser.retry.faults != faults:
            raise _Spoilt("path", "a retry outlasted the fade, so the packet was sent again")
        self._confirm_path(fade, rounds)
        return started_s, last_s - first_s, tuple(rounds)

    def _confirm_path(self, fade: _Fade, rounds: list[Round]) -> None:
        """A closed shutter or a pulled fibre must not pass for a fade. Never changes a verdict."""
        if (attenuator := self._rig.attenuator) is None:
            return
        try:
            if not rounds[0].ack:
                attenuator.confirm()
        except InstrumentError as error:
            raise _Spoilt(error.instrument, error.problem) from error
        # The strongest round alone: a laser near its threshold may be far off without a fault.
        power_w, reading, _ = max(rounds)
        expected = power_w * fade.played * self._per_watt
        self.surprised = False
        if expected > self._visible:
            share = (reading - self._calibration.detector.dark) / expected
            if share < _LOST:
                raise self._no_light()
            self.surprised = not 1 / _SURPRISE < share / self._reference_share < _SURPRISE

    def _no_light(self) -> _Spoilt:
        return _Spoilt(
            self._rig.detector.connection.name,
            "the laser is on, but under 1% of its light arrives: is the path blocked or open?",
        )

    def reference_db(self) -> float | None:
        """The path's gain at z = 1 against the calibration's; None if it fades by itself."""
        curve, detector = self._calibration.attenuator, self._calibration.detector
        if curve is None:
            return None
        power_w = max(self._stage.plan.powers_w)
        extra_db = min(self._stage.headroom_db, HEADROOM_DB, curve.range_db)
        expected = power_w * self._per_watt * 10 ** ((self._stage.headroom_db - extra_db) / 10)

        def measure() -> float:
            self._attenuate(float(curve.command_db(np.array([extra_db]))[0]))
            self._set_power(power_w)
            share = (self._read() - detector.dark) / expected
            self._set_power(self._stage.plan.powers_w[0])
            if share < _LOST:
                raise self._no_light()
            self._reference_share = share
            return 10 * math.log10(share)

        return self._rig.laser.retry(self, measure, only=_Spoilt)
