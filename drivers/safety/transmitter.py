"""A transmitter's own light, which fsoharq cannot switch. It can only darken the attenuator."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Self, TypeVar

from ...errors import FsoharqError, InstrumentError, Refused
from ..attenuators.voltage_driven import VoltageDriven
from ..roles import Connection, Identity, Instrument
from ..transport.retry import Recoverable, Retry
from . import alarms
from .locks import Claim
from .monitor import Curve, LightMonitor, Limits
from .shutdown import Follower, not_off, switch_off
from .stopping import Stop, off_on_stop_thread, signal_fd
from .watchdog import Watchdog

T = TypeVar("T")

_DARKENING_TRIES, _RETRY_FOR_S = 4, 0.5


class _GuardedRetry(Retry):
    """A stop darkens the attenuator from another thread, so each use of it holds `mutex`."""

    attenuator: VoltageDriven | None = None
    mutex: threading.RLock

    def __call__(
        self,
        subject: Recoverable | None,
        action: Callable[[], T],
        only: type[InstrumentError] = InstrumentError,
    ) -> T:
        if subject is None or subject is not self.attenuator:
            return super().__call__(subject, action, only)
        with self.mutex:
            self.wait(0)  # Under the mutex, so that nothing follows a stop's darkening.
            return super().__call__(subject, action, only)


class TransmitterGuard:
    """Holds a transmitter's attenuator in a `with` block: locked, watched, and darkest at the end.

    It answers as `Guard` does. It is `lit` while light is let through on purpose. The attenuator
    also passes all of the light while its generator is set up or loaded.
    """

    def __init__(
        self,
        attenuator: Connection,
        power_w: float,
        limits: Limits,
        stop: Stop | None,
        on_fault: Callable[[InstrumentError], None],
    ) -> None:
        self.connection, self.peak_w, self.limits = attenuator, power_w, limits
        self.stop = stop or Stop()
        self.monitor = LightMonitor(self, "the attenuator was set to its darkest")
        self._retry = _GuardedRetry(self.wait, on_fault, in_the_dark=self._unlit)
        self.retry: Retry = self._retry
        self._mutex = self._retry.mutex = threading.RLock()
        self._claim = Claim.of_address(attenuator.address)
        self._darkening: int | None = None  # the thread that is doing so
        self.lit = self._armed = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.stop.on_signals())
            stack.enter_context(self._claim.held(self.connection.name, 1.0))
            self._claim.ignore_old_stops(before_s=self.stop.since_s)
            alarms.report(self.connection)
            watchdog = Watchdog(
                self.connection, self.limits.hang_timeout_s, self.stop.since_s, signal_fd(self.stop)
            )
            self._watchdog = stack.enter_context(closing(watchdog))
            stack.callback(self._end)
            stack.enter_context(off_on_stop_thread(self.stop, self._check_stop_causes, self.off))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _end(self) -> None:
        if self._retry.attenuator is not None:
            self.off()
        elif self._armed:  # A rehearsal has had it open.
            switch_off(self.connection, _RETRY_FOR_S, stop_holder=False)
        else:  # It was never opened, and the error tells why.
            with suppress(FsoharqError):
                switch_off(self.connection, 0.0, stop_holder=False)
            return
        alarms.clear(self.connection)
        self._watchdog.disarm()

    def _check_stop_causes(self) -> None:
        if self._claim.asked_to_stop():
            self.stop.request("stopped from outside, by `fsoharq off` or the watchdog")
        if self.lit and not self._watchdog.alive:
            self.stop.request("stopped because the watchdog process died")

    def arm(self, generator: Identity) -> None:
        """Call before the attenuator is set up, since that opens it."""
        self._watchdog.identify(generator)
        self._watchdog.arm()
        alarm = not_off(self.connection, "fsoharq and its watchdog both ended.")
        alarms.record(self.connection, alarm, simulated=generator.simulated)
        self._armed = True

    def note_opened(self, instrument: Instrument) -> None:
        """Of the instruments that a bench opens, take charge of the attenuator."""
        if isinstance(instrument, VoltageDriven) and instrument.connection == self.connection:
            self.arm(instrument.identity)
            self._retry.attenuator = instrument

    def wait(self, seconds: float) -> None:
        end_s = time.perf_counter() + seconds
        while True:
            self._watchdog.beat()
            if self._darkening == threading.get_ident():  # No stop may cut that short.
                return
            self.stop.check()
            self.monitor.poll()
            if (left_s := end_s - time.perf_counter()) <= 0:
                return
            self.stop.sleep(min(left_s, 0.1))

    @contextmanager
    def _unlit(self) -> Iterator[None]:
        """Let the generator be set up again after a fault, though the light cannot go off."""
        lit, self.lit = self.lit, False
        yield
        self.lit = lit

    def follow(self, instrument: Follower) -> None:
        raise Refused("A [transmitter] modulates its own light, so its bench has no [generator].")

    def require_ready(self) -> None:
        """It has no interlock to ask."""

    def confirm_cooling(self) -> None:
        """Nor a TEC."""

    def on(self, curve: Curve | None = None, peak_w: float = math.inf) -> None:
        with self._mutex:
            self.stop.check()
            self.lit = True

    def set_power(self, power_w: float) -> bool:
        if not math.isclose(power_w, self.peak_w):
            raise Refused("A transmitter's power cannot be set.")
        self.confirm()
        return False

    def confirm(self) -> None:
        self.stop.check()

    def off(self) -> None:
        """Darken the attenuator and read that back, or raise `LaserNotOff`. Any thread may call."""
        with self._mutex:
            self.lit = False
            if (attenuator := self._retry.attenuator) is None:
                return
            self._darkening = threading.get_ident()
            try:
                self._darken(attenuator)
            finally:
                self._darkening = None

    def _darken(self, attenuator: VoltageDriven) -> None:
        for attempt in range(_DARKENING_TRIES):
            self._watchdog.beat()
            try:
                if attempt:
                    attenuator.recover()
                attenuator.darken()
            except Exception as error:
                if attempt == _DARKENING_TRIES - 1:
                    raise not_off(self.connection, error) from error
                time.sleep(0.05 * attempt)
            else:
                return
