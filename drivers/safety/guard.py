"""The only way to the laser. It refuses, never clips, and switches off when it closes."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Self, TypeVar, cast

from ...errors import FsoharqError, InstrumentError, LaserTripped, Refused
from ..registry import check_connection, open_instrument, unmonitored
from ..roles import Connection, Identity, Laser, LaserStatus
from ..transport.retry import Retry
from . import alarms
from .locks import Claim
from .monitor import Curve, LightMonitor, Limits
from .shutdown import Follower, Followers, not_off
from .stopping import Stop, off_on_stop_thread, signal_fd
from .watchdog import Watchdog

T = TypeVar("T")

PROBE_STEP = 0.02  # of max_current_a: the furthest that `probe` goes beyond what it has measured
_RAMP_STEPS, _RAMP_PAUSE_S = 10, 0.005
_RELIGHT_SETTLING_S = 0.1  # at least; a calibrated laser may need longer
_LIMIT_MARGIN = 0.02  # A controller that sits exactly at its limit reports a trip.
_OFF_TRIES = 4
_REHEARSAL_A = 1.4545e-3
_SAME_SETPOINT = 1e-4  # relative, between two read-backs
_MOVED = "its current changed unasked: is someone at the front panel?"


class _StatusNotifier:
    """Cannot delay the guard, which calls `queue` under its mutex, and `notify` after it."""

    def __init__(self, listen: Callable[[LaserStatus], None]) -> None:
        self._listen = listen
        self._last: tuple[bool, tuple[str, ...]] | None = None
        self._pending: deque[LaserStatus] = deque()
        self._notifying = threading.Lock()

    def queue(self, status: LaserStatus) -> None:
        if self._last != (status.on, status.trips):
            self._last = (status.on, status.trips)
            self._pending.append(status)

    def notify(self) -> None:
        """If another thread is in the listener, that thread delivers the rest, in order."""
        while self._pending and self._notifying.acquire(blocking=False):
            try:
                with suppress(Exception):  # A display's failure must not get in the way of `off`.
                    self._listen(self._pending.popleft())
            finally:
                self._notifying.release()


class Guard:
    """Holds one laser inside a `with` block: locked, watched, and off at the end.

    Sleep with `wait`: the watchdog takes a long silence for a hang.

    Parameters
    ----------
    connection
        How to reach the laser.
    limits
        What its power and current may not pass.
    stop
        Its `request`, from any thread, switches off within about 10 ms, whatever the other
        instruments are doing. Every later request for light raises `Stopped`.
    on_fault
        Is called with each fault that is retried.
    on_status
        Is called when the output or a trip changes, perhaps on another thread.
    """

    identity: Identity
    status: LaserStatus  # as last read; any thread may look

    def __init__(
        self,
        connection: Connection,
        limits: Limits,
        *,
        stop: Stop | None = None,
        on_fault: Callable[[InstrumentError], None] = lambda _: None,
        on_status: Callable[[LaserStatus], None] = lambda _: None,
    ) -> None:
        check_connection(connection)
        self.connection, self.limits = connection, limits
        self.monitor = LightMonitor(self)
        self.stop = stop or Stop()
        self.retry = Retry(self.wait, on_fault, in_the_dark=self._in_the_dark)
        self.found_on = False
        self._notifier = _StatusNotifier(on_status)
        self._followers = Followers(on_fault)
        self._owns_stop = stop is None
        self._mutex = threading.RLock()
        self._busy = self._lit = self._may_be_on = self._ramped = False
        self._curve: Curve | None = None
        self._current_a: float | None = None
        self._held_a = 0.0  # the set-point as it read back when this guard last set it
        self._ceiling_w = self._limit_a = self._measured_a = 0.0

    def __enter__(self) -> Self:
        name = self.connection.name
        self._busy = True
        with ExitStack() as stack:
            stack.enter_context(self.stop.on_signals(lambda: self._owns_stop and not self._busy))
            claims = self._claims = [Claim.of_address(self.connection.address)]
            stack.enter_context(claims[0].held(name, 1.0))
            alarms.report(self.connection)
            stack.callback(self._notifier.notify)
            watchdog = Watchdog(
                self.connection, self.limits.hang_timeout_s, self.stop.since_s, signal_fd(self.stop)
            )
            self._watchdog = stack.enter_context(closing(watchdog))
            stack.callback(self._switch_off_followers)  # by then its port is free for `fsoharq off`
            opened = self.retry(None, lambda: open_instrument(self.connection))
            self._laser = stack.enter_context(closing(cast(Laser, opened)))
            self.identity = self._laser.identity
            self._unmonitored = unmonitored(self.connection, self.identity)
            self._watchdog.identify(self.identity)
            claims.append(Claim.of_identity(self.identity))
            stack.enter_context(claims[1].held(name, 1.0))
            for claim in claims:
                claim.ignore_old_stops(before_s=self.stop.since_s)
            stack.callback(self._laser_off)
            self.found_on = self.read_status().on
            self.off()
            alarms.clear(self.connection)
            self._check_stop_causes()
            self.stop.check()
            stack.enter_context(off_on_stop_thread(self.stop, self._check_stop_causes, self.off))
            self._stack = stack.pop_all()
        self._busy = False
        return self

    def __exit__(self, *_: object) -> None:
        self._busy = True
        self._stack.close()

    def follow(self, instrument: Follower) -> None:
        """Have this instrument's output go off after the laser's, however the light ends.

        It must stay open until the guard has closed. Not for one that passes light when off.

        Parameters
        ----------
        instrument
            An open generator, say.
        """
        self._watchdog.follow(instrument.connection)
        self._followers.add(instrument)

    def _switch_off_followers(self) -> None:
        if not self._may_be_on:  # or the watchdog takes over, and must not be kept waiting
            self._followers.switch_off(stopping=self.stop.cause is not None)

    @property
    def asked_to_stop(self) -> bool:
        """Whether `fsoharq off` or the watchdog has asked for a stop since this work began."""
        return any(claim.asked_to_stop() for claim in self._claims)

    def _check_stop_causes(self) -> None:
        if self.asked_to_stop:
            self.stop.request("stopped from outside, by `fsoharq off` or the watchdog")
        if self._lit and not self._watchdog.alive:
            self.stop.request("stopped because the laser's watchdog process died")

    def _exchange(self, action: Callable[[], T]) -> T:
        def once() -> T:
            with self._mutex:
                self.stop.check()  # Under the mutex, so that nothing follows a stop's `off`.
                return action()

        busy, self._busy = self._busy, True
        try:
            self._watchdog.beat()
            return self.retry(self, once)
        finally:
            self._busy = busy
            self._notifier.notify()

    def recover(self) -> None:
        """Resynchronise the link after a fault."""
        with self._mutex:
            self._laser.recover()

    def wait(self, seconds: float) -> None:
        """Sleep, and tell the watchdog that this is no hang.

        Parameters
        ----------
        seconds
            For how long.
        """
        if not seconds:  # The loop comes this way before every exchange.
            self._watchdog.beat()
            self.stop.check()
            self.monitor.poll()
            return
        if math.isnan(seconds):
            raise Refused("The time to wait is not a number.")
        end = time.perf_counter() + seconds
        while True:
            self._watchdog.beat()
            self.monitor.poll()
            left_s = end - time.perf_counter()
            self.stop.sleep(min(left_s, 0.1))
            if left_s <= 0.1:
                return

    def read_status(self) -> LaserStatus:
        """Ask the laser. A set-point that this guard did not set ends the light, and raises."""
        status = self._exchange(lambda: self._store_status(self._status()))
        if _MOVED in status.trips:
            self.off()
            raise self._tripped("it was switched off", status.trips)
        return status

    def _status(self) -> LaserStatus:
        status = self._laser.status()
        same = math.isclose(status.setpoint_a, self._held_a, rel_tol=_SAME_SETPOINT)
        if self._lit and status.on and not same:
            return replace(status, trips=(*status.trips, _MOVED))
        return status

    def _store_status(self, status: LaserStatus) -> LaserStatus:
        """Called under the mutex, so that an old "on" never overwrites a newer "off"."""
        trips = status.trips + status.tec_faults if self.limits.needs_tec else status.trips
        self.status = status = LaserStatus(
            status.on, status.setpoint_a, trips, status.tec_faults, self._unmonitored
        )
        self._may_be_on |= status.on
        self._notifier.queue(status)
        return status

    @property
    def lit(self) -> bool:
        """Whether this guard has the laser on."""
        return self._lit

    @property
    def peak_w(self) -> float:
        """The highest launch power that `set_power` now accepts, in watts."""
        return self._ceiling_w

    def _uncooled(self) -> tuple[str, ...]:
        if not self.limits.needs_tec:
            return ()
        on = self._exchange(self._laser.tec_on)
        if on is None and "TEC" not in self._unmonitored:  # A plug-in may tell only now.
            self._unmonitored += ("TEC",)
        return ("the TEC is off",) if on is False else ()

    def confirm_cooling(self) -> None:
        """Not every controller trips when its TEC goes off, so the monitor asks regularly."""
        if causes := self._uncooled():
            self.off()
            raise self._tripped("it was switched off", causes)

    def obstacles(self) -> tuple[str, ...]:
        """What keeps the laser from coming on, in plain words."""
        return self.read_status().trips + self._uncooled()

    def require_ready(self) -> None:
        """Raise if there are `obstacles`."""
        if obstacles := self.obstacles():
            raise self._tripped("it may not come on", obstacles)

    def program_limit(self, limit_a: float) -> None:
        """With the light off, set the controller's own current limit and read it back.

        Parameters
        ----------
        limit_a
            In amperes, at most the limits' current.
        """
        if not 0 < limit_a <= self.limits.max_current_a:
            raise Refused(f"A limit of {limit_a} A is outside 0 to {self.limits.max_current_a} A.")
        self.off()
        self._exchange(lambda: self._laser.prepare(limit_a))
        self._limit_a = limit_a

    def on(self, curve: Curve | None = None, peak_w: float = math.inf) -> None:
        """Enable the output at zero current, and wait out the switch-on delay.

        Parameters
        ----------
        curve
            The laser's calibration. Without one, only `probe` gives light.
        peak_w
            In watts. `set_power` works up to the least of this, the limits and the calibrated
            range.
        """
        if not peak_w > 0:
            raise Refused(f"The peak power must be positive, not {peak_w} W.")
        self.off()
        self._curve, self._ceiling_w = curve, min(peak_w, self.limits.max_power_w)
        limit_a = self.limits.max_current_a
        if curve is not None:
            self._ceiling_w = min(self._ceiling_w, curve.max_power_w)
            limit_a = min(limit_a, curve.current_a(self._ceiling_w) * (1 + _LIMIT_MARGIN) + 1e-3)
        self.require_ready()
        self.program_limit(limit_a)
        self._enable()

    @contextmanager
    def _in_the_dark(self) -> Iterator[None]:
        """Switch off for the block. If it succeeds, return to the same current."""
        self.confirm()  # A trip must not be undone.
        current_a = self._current_a or 0.0
        self._laser_off()
        self._notifier.notify()
        yield
        self.require_ready()
        self._enable()
        self._drive(current_a)
        self.wait(max(_RELIGHT_SETTLING_S, getattr(self._curve, "settle_s", 0.0)))

    def _enable(self) -> None:
        self._watchdog.wait_until_ready()
        alarm = not_off(self.connection, "fsoharq and its watchdog both ended after it came on.")

        def enable() -> float:
            self._held_a = self._laser.set_current(0.0).setpoint_a
            self._watchdog.arm()
            alarms.record(self.connection, alarm, simulated=self.identity.simulated)
            self._store_status(LaserStatus(True, 0.0))
            return self._laser.switch_on()

        self.wait(self._exchange(enable))
        self._lit, self._ramped, self._current_a = True, False, 0.0
        self.confirm()

    def set_power(self, power_w: float) -> bool:
        """Set the launch power, or if it is set already, confirm it.

        Either way a return confirms that the light has stayed on since `on`: a trip latches.

        Parameters
        ----------
        power_w
            In watts. One over the limit is refused, never clipped.

        Returns
        -------
        bool
            Whether it changed.
        """
        if self._curve is None:
            raise Refused("The laser has no calibration, so no power can be set.")
        if not 0 <= power_w <= self._ceiling_w:
            raise Refused(
                f"A launch power of {power_w * 1e3:.6g} mW is outside the permitted "
                f"0 to {self._ceiling_w * 1e3:.6g} mW."
            )
        return self._drive(self._curve.current_a(power_w) if power_w else 0.0)

    def probe(self, current_a: float, measure: Callable[[], float]) -> float:
        """For calibration: set a current, and measure its light.

        No curve says yet what a current gives, so it may rise only a small step beyond the
        highest that was measured within the limit, and a power over the limit ends the light.

        Parameters
        ----------
        current_a
            In amperes.
        measure
            Gives the launch power, in watts.

        Returns
        -------
        float
            What `measure` gave.
        """
        if self._curve is not None:
            raise Refused("With a calibration in force, the laser is set by power.")
        reach_a = self._measured_a + PROBE_STEP * self.limits.max_current_a * (1 + 1e-9)
        if current_a > reach_a:
            raise Refused(f"{current_a:.6g} A is too far above the highest current measured.")
        self._drive(current_a)
        power_w = measure()
        if not power_w <= self._ceiling_w:
            self.off()
            raise Refused(
                f"The laser gave {power_w * 1e3:.6g} mW at {current_a * 1e3:.6g} mA, over the "
                f"limit of {self._ceiling_w * 1e3:.6g} mW, and was switched off."
            )
        self.confirm()
        self._measured_a = max(self._measured_a, current_a)
        return power_w

    # Released names of what is now the monitor's.
    def heed(self, reading: float) -> None:
        self.monitor.check_reading(reading)

    def allows_gain(self, gain: float) -> bool:
        return self.monitor.allows_gain(gain)

    def heed_gain(self, gain: float) -> None:
        self.monitor.check_gain(gain)

    def _drive(self, current_a: float) -> bool:
        if not 0 <= current_a <= self._limit_a:
            raise Refused(
                f"A current of {current_a * 1e3:.6g} mA is outside the permitted "
                f"0 to {self._limit_a * 1e3:.6g} mA."
            )
        if current_a == self._current_a:
            self.confirm()
            return False
        if not self._ramped:
            self._ramped = True
            for step in range(1, _RAMP_STEPS):
                self._set(current_a * step / _RAMP_STEPS)
                self.wait(_RAMP_PAUSE_S)
        self._set(current_a)
        return True

    def _set(self, current_a: float) -> None:
        def set_and_hold() -> LaserStatus:
            status = self._laser.set_current(current_a)
            self._held_a = status.setpoint_a
            return status

        self._current_a = None
        self._expect_light(set_and_hold)
        self._current_a = current_a

    def confirm(self) -> None:
        """Raise `LaserTripped` unless the laser is still on at its last set-point."""
        self._expect_light(self._status)

    def _expect_light(self, action: Callable[[], LaserStatus]) -> None:
        self.stop.check()
        if not self._lit:
            raise FsoharqError("The laser is off: switch it on through the guard first.")
        status = self._exchange(lambda: self._store_status(action()))
        if status.trips or not status.on:
            self.off()
            self._check_stop_causes()
            self.stop.check()
            what = "it was switched off" if status.on else "it went off by itself"
            raise self._tripped(what, status.trips or ("no cause reported",))

    def _tripped(self, what: str, causes: tuple[str, ...]) -> LaserTripped:
        return LaserTripped(
            self.connection.name,
            f"{what} ({'; '.join(causes)}). Make the bench safe and clear the cause first.",
        )

    def off(self) -> None:
        """Switch off and read back, or raise `LaserNotOff`. Any thread may call this."""
        was_lit = self._lit
        self._laser_off()
        if was_lit:
            self._switch_off_followers()
        self._notifier.notify()

    def _laser_off(self) -> None:
        with self._mutex:
            self._lit, self._current_a = False, None
            if not self._may_be_on:  # Last seen off, but there is a front panel too.
                with suppress(Exception):
                    self._store_status(self._laser.status())
            for attempt in range(_OFF_TRIES if self._may_be_on else 0):
                self._watchdog.beat()
                if attempt:
                    with suppress(Exception):  # The command goes out even on a broken link.
                        self._laser.recover()
                try:
                    self._laser.switch_off()
                except Exception as error:
                    if attempt == _OFF_TRIES - 1:
                        with suppress(FsoharqError):
                            self._watchdog.arm()
                        raise not_off(self.connection, error) from error
                    time.sleep(0.05 * attempt)
                else:
                    self._may_be_on = False
                    alarms.clear(self.connection)
                    self._watchdog.disarm()
                    self._store_status(LaserStatus(False, 0.0, self.status.trips))
                    return


def try_set_point(laser: Laser, limit_a: float) -> None:
    """For a rehearsal: with the output confirmed off, set a current far below any threshold and
    read it back, which shows how the controller rounds. It ends at zero."""
    laser.prepare(limit_a)
    laser.set_current(min(_REHEARSAL_A, limit_a / 2))
    laser.switch_off()


def peek(connection: Connection) -> LaserStatus:
    """The status of a laser that no guard holds. Sends queries alone."""
    with (
        Claim.of_address(connection.address).held(connection.name, 0.0),
        closing(cast(Laser, open_instrument(connection))) as laser,
    ):
        return replace(laser.status(), unmonitored=unmonitored(connection, laser.identity))
