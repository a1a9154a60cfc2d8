"""Fades on the attenuator, which moves while the laser is set and the last packet is stored."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from ...calibration import AttenuatorCurve
from ...drivers.rig import Rig
from ...drivers.roles import setter_of
from ...errors import InstrumentError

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
