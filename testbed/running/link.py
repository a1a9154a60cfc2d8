"""The bench as the loop sees it. Settling, read-backs, retries and timing are all here."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import NamedTuple, Self

from ...calibration import AttenuatorCurve, Calibration
from ...core.modem import Reception
from ...core.own import Observation
from ...drivers.rig import Rig
from ...drivers.roles import setter_of
from ...errors import FsoharqError, InstrumentError
from ..planning.detection import deciding_signal_w
from ..planning.staging import DARK_MATTERS, HEADROOM_DB, Stage, reading_per_watt, round_per_watt
from ..records import NO_LIGHT, Packet, Round
from ..settings.bench import Bench
from .loop import Loop, Outcome
from .samplers import Draw

_WORTH_A_THREAD_S = 5e-4  # A quicker exchange is over before another thread has woken.


class Played(NamedTuple):
    fade: float  # within the attenuator's range
    clipped: int  # 1 if the fade asked for was above that range, -1 if below


class Fader:
    """`play` and `check` return at once; `arrived` and `checked` wait for them.

    The second thread makes single exchanges and no more. Retries, the run file and the watchdog's
    heartbeat stay with the caller's thread.
    """

    def __init__(self, rig: Rig, curve: AttenuatorCurve, headroom_db: float, wait_s: float) -> None:
        assert rig.attenuator is not None
        self._rig, self._attenuator = rig, rig.attenuator
        self._curve, self._headroom_db, self._least_wait_s = curve, headroom_db, wait_s
        shared = getattr(rig.attenuator, "shares_link", False)  # which takes one exchange at a time
        worth = curve.move_s > _WORTH_A_THREAD_S and not shared
        self._thread = ThreadPoolExecutor(1) if worth else None
        self._moving: Future[None] | None = None
        self._checking: Future[None] | None = None
        self._wanted: float | None = None
        self._at: float | None = None
        self._settled_at = 0.0

    def play(self, fade: float, *, check: bool = False) -> Played:
        """With `check`, that comes first: a move would hide a fault in the setting before it."""
        asked_db = self._headroom_db - 10 * math.log10(max(fade, 1e-300))
        extra_db = min(max(asked_db, 0.0), self._curve.range_db)
        if (setting := self._curve.setting(extra_db)) != self._wanted:
            self.arrived()
            self._wanted = setting
            if check:
                self._checking = self._start(lambda: self._move(self._rig.confirm_and_set))
            else:
                self._moving = self._start(self._move)
        elif check:
            self.check()
        played = 10 ** ((self._headroom_db - extra_db) / 10)
        return Played(played, (extra_db > asked_db) - (extra_db < asked_db))

    def arrived(self) -> float:
        """Wait for the move, retrying a failed one. Returns the time at which the light settles."""
        if self._moving is not None:
            tries, self._moving = iter([self._moving.result]), None
            self._rig.laser.retry(self._attenuator, lambda: next(tries, self._move)())
        return self._settled_at

    def check(self) -> None:
        """Ask whether the path is still as it was set."""
        self._checking = self._start(self._rig.confirm)

    def checked(self) -> None:
        if self._checking is not None:
            check, self._checking = self._checking, None
            check.result()

    def recover(self) -> None:
        """Start over, trusting no earlier setting."""
        wait(filter(None, (self._checking, self._moving)))
        self._checking = self._moving = self._wanted = self._at = None
        self._rig.recover_path()

    def close(self, *, recover: bool) -> None:
        if self._thread:
            self._thread.shutdown()
        # No packet needs the last move, but its failure would leave the link out of step.
        if recover and self._moving and self._moving.exception():
            self.recover()

    def _start(self, exchange: Callable[[], None]) -> "Future[None]":
        if self._thread:
            return self._thread.submit(exchange)
        done: Future[None] = Future()
        try:
            exchange()
            done.set_result(None)
        except InstrumentError as error:
            done.set_exception(error)
        return done

    def _move(self, command: Callable[[float], None] | None = None) -> None:
        before, self._at, setting = self._at, None, self._wanted
        assert setting is not None
        (command or setter_of(self._attenuator))(setting)
        step = self._curve.range_db if before is None else setting - before
        wait_s = max(self._curve.settle_s(step), self._least_wait_s)
        self._at = setting
        self._settled_at = max(self._settled_at, time.perf_counter() + wait_s)


# Light this far below what was sent is a broken path, not an error of calibration.
LOST = 0.01
SURPRISE = 1.26  # 1 dB either way from the last reference


Observe = Callable[[int, int], Observation]
"""Sends and observes a round, given its packet's number and how many rounds went before it."""


def shown_snr(reading: float, dark: float, gain: float) -> float:
    """The γ that a reading shows. `gain` is γ for one unit over the dark level."""
    # Noise can take a reading below dark; squaring that would make information of it.
    return gain * max(reading - dark, 0.0) ** 2


class Invalid(InstrumentError):
    """The packet's readings cannot be trusted, so the whole packet is sent again."""


class OpticalLink:
    """One point's plan on an open rig whose laser is on. Use it in a `with` block.

    Between packets the laser rests at `rest_w`, or else at the first round's power.
    """

    reference_s = 30.0  # between reference readings

    def __init__(
        self,
        rig: Rig,
        bench: Bench,
        calibration: Calibration,
        stage: Stage,
        observe: Observe,
        rest_w: float | None = None,
    ) -> None:
        tables, self.powers_w = bench.tables, stage.plan.powers_w
        self._rig, self._observe = rig, observe
        self._first_sent = next(j for j, power_w in enumerate(self.powers_w) if power_w)
        self._rest_w = rest_w or self.powers_w[self._first_sent]
        self._scale, self._fading = tables.power_scale, tables.fading
        self._laser_settle_s = max(calibration.laser.settle_s, tables.laser.settle_s)
        self._steady_per_watt = reading_per_watt(bench, calibration, stage.headroom_db)
        self.per_watt = round_per_watt(bench, calibration, stage)
        self.dark = calibration.detector.dark
        self._snr_gain = 10 ** (stage.plan.scenario.snr_db / 10) / self.per_watt**2
        # Fainter light than this could be hidden by noise, or by a change in the dark level.
        tolerated = DARK_MATTERS * deciding_signal_w(stage.plan) * self.per_watt
        self._visible = 3 * max(calibration.detector.min_signal, abs(self.dark), tolerated)
        self._reference_fade = 10 ** (max(stage.headroom_db - HEADROOM_DB, 0) / 10)
        self._fails_open = rig.fails_open
        self._fader = None
        if calibration.attenuator and tables.attenuator:
            calibration.set_range(rig, stage.range_db)
            headroom_db = stage.headroom_db - stage.range_db
            self._fader = Fader(
                rig, calibration.attenuator, headroom_db, tables.attenuator.settle_s
            )
        self._power_w: float | None = None
        self._fade: float | None = None
        self._playing = Played(1.0, 0)
        self._played: list[Played] = []  # one for each reading of the packet so far
        self._settled_at = self._first_s = self._last_s = self._started_s = 0.0
        self._number = self._faults = 0
        self._reference_share = self._least_gain = 1.0
        self._noise, self._doubt_db = calibration.detector.noise, calibration.uncertainty_db
        self.surprised = False  # whether the last packet's light suggests that the path has changed
        self.too_bright = False  # and by so much that the plan would pass a limit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:  # The light must not wait for a stalled attenuator.
            with suppress(FsoharqError):  # The guard tries again as it closes, and raises.
                self._rig.laser.off()
        if self._fader:
            self._fader.close(recover=not failure)

    def set(self, power_w: float, fade: float | None) -> None:
        if self._fader and fade is not None and (fade != self._fade or not self._played):
            self._fade, self._playing = fade, self._fader.play(fade, check=bool(self._played))
        # A trip latches, so this also proves that the laser was on for the reading before it.
        if self._played or power_w != self._power_w:
            self._set_power(power_w)
        if self._fading and not self._played:
            self._faults = self._rig.laser.retry.faults
            self._settling(self._fading.idle_s)

    def observe(self) -> Observation:
        self._settle()
        reading, samples, interval_s, _ = self._observe(self._number, len(self._played))
        self._last_s = time.perf_counter()
        if not self._played:
            self._first_s, self._started_s = self._last_s, time.time()
        self._played.append(self._playing)
        snr = shown_snr(reading, self.dark, self._snr_gain)
        return Observation(reading, samples, interval_s, snr)

    def send_with_retry(self, loop: Loop, point: int, draw: Draw) -> tuple[Packet, list[Reception]]:
        """Send a packet, and again if need be, until its readings are shown to be of its light."""

        def transmit(j: int, powers_w: Mapping[int, float]) -> dict[int, Observation]:
            self.set(powers_w[0], draw.fades[j])
            return {0: self.observe()}

        def attempt() -> Outcome:
            self._number, self._played = draw.number, []
            (outcome,) = loop.send(transmit)
            self._prove(outcome.rounds, draw.following)
            return outcome

        rounds, receptions = self._rig.laser.retry(self, attempt, only=Invalid)
        if self._played:
            ends = [played.clipped for played in self._played]
            clipped, start_s = min(ends) or max(ends), self._started_s
            duration_s = self._last_s - self._first_s
        else:  # The policy sent nothing.
            clipped, start_s, duration_s = 0, time.time(), 0.0
        packet = Packet(
            point,
            draw.number,
            draw.fades[0],
            draw.weight,
            draw.stratum,
            clipped,
            start_s,
            duration_s,
            rounds,
        )
        return packet, receptions

    def reference_db(self) -> float | None:
        """The path's gain at z = 1 against the calibration's; None if it fades by itself."""
        if self._fader is None:
            return None
        power_w = max(self.powers_w)

        def measure() -> float:
            self._played = []
            self.set(power_w, self._reference_fade)
            self._settle()
            reading = self._rig.read()
            self._set_power(self._rest_w)
            expected = power_w * self._playing.fade * self._steady_per_watt
            self._reference_share = self._share(reading, expected)
            least = self._reference_share - 4 * self._noise / expected
            self._least_gain = least * 10 ** (-self._doubt_db / 10)
            return 10 * math.log10(self._reference_share)

        return self._rig.laser.retry(self, measure, only=Invalid)

    def require_within_limits(self) -> None:
        """Switch off and raise if the last reference shows that the plan would pass a limit."""
        self._rig.laser.heed_gain(self._least_gain)

    def recover(self) -> None:
        """Start over after an invalid packet, trusting no earlier setting."""
        if self._fader:
            self._fader.recover()

    def _settling(self, seconds: float) -> None:
        if seconds:
            self._settled_at = max(self._settled_at, time.perf_counter() + seconds)

    def _settle(self) -> None:
        # One deadline for all, so that the laser and the attenuator settle side by side.
        if self._fader:
            self._checked(self._fader)
            self._settled_at = max(self._settled_at, self._fader.arrived())
        if (left_s := self._settled_at - time.perf_counter()) > 0:
            self._rig.laser.wait(left_s)

    def _set_power(self, power_w: float) -> None:
        self._power_w = None
        if self._rig.laser.set_power(power_w * self._scale):
            self._settling(self._laser_settle_s)
        self._power_w = power_w

    def _prove(self, rounds: tuple[Round, ...], following: Sequence[float] | None) -> None:
        """A trip, a closed shutter or a pulled fibre must not pass for a fade."""
        if fader := self._fader:
            check = self._fails_open or len(self._played) > 1 or not rounds[-1].ack
            if following:
                fader.play(following[self._first_sent], check=check)
            elif check:
                fader.check()
        self._set_power(self._rest_w)
        if self._fading and self._rig.laser.retry.faults != self._faults:
            raise Invalid("path", "a retry outlasted the fade, so the packet was sent again")
        if fader is None:
            return
        self._checked(fader)
        if not self._played:
            return
        # The strongest round alone: a laser near its threshold may be far off without a fault.
        transmitted = (each for each in rounds if each.power_w)
        (power_w, reading, _), played = max(zip(transmitted, self._played, strict=True))
        expected = power_w * played.fade * self.per_watt
        share = self._reference_share
        if expected > self._visible:
            share = self._share(reading, expected)
        self.surprised = not 1 / SURPRISE < share / self._reference_share < SURPRISE
        self.too_bright = self.surprised and not self._rig.laser.allows_gain(share)

    def _checked(self, fader: Fader) -> None:
        try:
            fader.checked()
        except InstrumentError as error:
            raise Invalid(error.instrument, error.problem) from error

    def _share(self, reading: float, expected: float) -> float:
        if (share := (reading - self.dark) / expected) < LOST:
            name = self._rig.detector.connection.name
            raise Invalid(name, f"{NO_LIGHT}: is the path blocked or open?")
        return share
