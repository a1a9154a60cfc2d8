"""The kinds of fader: the range of each, how long it takes, and how it holds a packet's fade."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar, NamedTuple

from ...calibration import AttenuatorCurve, Calibration
from ...calibration.bench.attenuation import TYPICAL_STEP_DB
from ...drivers.rig import Rig
from ...drivers.roles import setter_of
from ...drivers.safety.monitor import InvalidReading
from ...errors import InstrumentError, Refused

_WORTH_A_THREAD_S = 5e-4  # A quicker exchange is over before another thread has woken.
_NEEDS_VOLTAGE_DRIVEN = (
    "Playing fades in real time needs a voltage-driven attenuator on a waveform generator "
    '(attenuator.driver = "keysight-33500b").'
)


class HeldFade(NamedTuple):
    """How a round is sent: `power_w` from the laser, and `fade` on the path after it."""

    power_w: float
    fade: float
    clipped: int  # 1 if the fade asked for was above the fader's range, -1 if below


class FadeHolder(ABC):
    """A fader on an open rig, which holds one fade at a time. A command may end in the background.

    With `confirm`, the path is first confirmed to be as it was set, which a move would hide.
    """

    @abstractmethod
    def hold(self, power_w: float, fade: float | None, *, first: bool) -> HeldFade:
        """Begin to set the fade of a round, which may be a packet's `first`."""

    @abstractmethod
    def settled_at(self) -> float:
        """Wait for the command. Returns when the light settles, on `time.perf_counter`."""

    @abstractmethod
    def end_packet(self, next_fade: float | None, *, confirm: bool) -> None:
        """The packet's last reading has been taken. The next packet's fade may be known."""

    @abstractmethod
    def require_valid(self) -> None:
        """Raise `InvalidReading` unless the packet's fades were as they should have been."""

    @abstractmethod
    def recover(self) -> None:
        """Start over, trusting no earlier setting."""

    def close(self, *, recover: bool) -> None:  # noqa: B027
        """Wait for whatever is still in the background."""


class Fader(ABC):
    """`headroom_db` is the attenuation that stands for z = 1, if that is not ours to choose.

    A path whose fades are not drawn by fsoharq has a `coherence_s`, and `idle_s` between packets.
    """

    name: ClassVar[str]  # as messages call it
    headroom_db: float | None = None
    coherence_s: float | None = None
    idle_s: float = 0.0

    @property
    def controlled(self) -> bool:
        """Whether fsoharq draws the fades, and so knows what light should arrive."""
        return self.coherence_s is None

    def limits_w(self) -> dict[str, float]:
        """The launch power at which each of its limits is reached, by the key."""
        return {}

    def change_s(
        self, calibration: Calibration, steps_db: Sequence[float], exchange_s: float
    ) -> float:
        """The mean time from one fade to the next, over steps of these sizes."""
        return 0.0

    def playback_curve(self, calibration: Calibration) -> AttenuatorCurve:
        """The voltages by which a generator plays fades against the clock, or a refusal."""
        raise Refused(f"{_NEEDS_VOLTAGE_DRIVEN} This bench has no attenuator.")

    def cautions(self) -> list[str]:
        """What the operator must know before consenting to a run."""
        return []

    @abstractmethod
    def holder(
        self, rig: Rig, calibration: Calibration, headroom_db: float, range_db: float
    ) -> FadeHolder:
        """Set the path for a point. A range attenuator takes `range_db` of the headroom."""


@dataclass(frozen=True)
class AttenuatorFader(Fader):
    """A motorised or a voltage-driven attenuator. `settle_s` is the least wait after a move."""

    name: ClassVar = "attenuator"
    max_input_w: float
    settle_s: float
    headroom_db: float | None

    def limits_w(self) -> dict[str, float]:
        return {"attenuator.max_input": self.max_input_w}

    def change_s(
        self, calibration: Calibration, steps_db: Sequence[float], exchange_s: float
    ) -> float:
        curve = _curve(calibration)
        # A motor's command returns once it has arrived, so it lasts as long as the step is.
        travel_s = max(curve.move_s - exchange_s, 0) / TYPICAL_STEP_DB
        return fmean(
            exchange_s + max(curve.settle_s(step_db), self.settle_s) + travel_s * step_db
            for step_db in steps_db
        )

    def playback_curve(self, calibration: Calibration) -> AttenuatorCurve:
        if not _curve(calibration).by_voltage:
            raise Refused(f"{_NEEDS_VOLTAGE_DRIVEN} This bench's is too slow.")
        return _curve(calibration)

    def holder(
        self, rig: Rig, calibration: Calibration, headroom_db: float, range_db: float
    ) -> FadeHolder:
        calibration.set_range(rig, range_db)
        return _AttenuatorHolder(rig, _curve(calibration), headroom_db - range_db, self.settle_s)


def _curve(calibration: Calibration) -> AttenuatorCurve:
    assert calibration.attenuator is not None  # `load_calibration` has compared the instruments.
    return calibration.attenuator


class _AttenuatorHolder(FadeHolder):
    """A slow attenuator gets a second thread, which makes single exchanges and no more.

    Retries, the run file and the watchdog's heartbeat stay with the caller's thread.
    """

    def __init__(self, rig: Rig, curve: AttenuatorCurve, top_db: float, wait_s: float) -> None:
        assert rig.attenuator is not None
        self._rig, self._attenuator = rig, rig.attenuator
        self._curve, self._top_db, self._least_wait_s = curve, top_db, wait_s
        shared = getattr(rig.attenuator, "shares_link", False)  # which takes one exchange at a time
        worth = curve.move_s > _WORTH_A_THREAD_S and not shared
        self._thread = ThreadPoolExecutor(1) if worth else None
        self._moving: Future[None] | None = None
        self._confirming: Future[None] | None = None
        self._wanted: float | None = None
        self._at: float | None = None
        self._settled_at = 0.0
        self._asked: float | None = None
        self._held = 1.0, 0

    def hold(self, power_w: float, fade: float | None, *, first: bool) -> HeldFade:
        assert fade is not None
        if first or fade != self._asked:
            self._asked, self._held = fade, self._begin_move(fade, confirm=not first)
        held, clipped = self._held
        return HeldFade(power_w, held, clipped)

    def settled_at(self) -> float:
        self.require_valid()
        self._finish_move()
        return self._settled_at

    def end_packet(self, next_fade: float | None, *, confirm: bool) -> None:
        if next_fade is not None:
            self._begin_move(next_fade, confirm=confirm)
        elif confirm:
            self._confirming = self._start(self._rig.confirm)

    def require_valid(self) -> None:
        if self._confirming is not None:
            confirming, self._confirming = self._confirming, None
            try:
                confirming.result()
            except InstrumentError as error:
                raise InvalidReading(error.instrument, error.problem) from error

    def recover(self) -> None:
        wait(filter(None, (self._confirming, self._moving)))
        self._confirming = self._moving = self._wanted = self._at = None
        self._rig.recover_path()

    def close(self, *, recover: bool) -> None:
        if self._thread:
            self._thread.shutdown()
        # No packet needs the last move, but its failure would leave the link out of step.
        if recover and self._moving and self._moving.exception():
            self.recover()

    def _begin_move(self, fade: float, *, confirm: bool) -> tuple[float, int]:
        """Returns the fade within the attenuator's range, and the end at which it is clipped."""
        asked_db = self._top_db - 10 * math.log10(max(fade, 1e-300))
        extra_db = min(max(asked_db, 0.0), self._curve.range_db)
        if (setting := self._curve.setting(extra_db)) != self._wanted:
            self._finish_move()
            self._wanted = setting
            if confirm:
                self._confirming = self._start(lambda: self._move(self._rig.confirm_and_set))
            else:
                self._moving = self._start(self._move)
        elif confirm:
            self._confirming = self._start(self._rig.confirm)
        return 10 ** ((self._top_db - extra_db) / 10), (extra_db > asked_db) - (extra_db < asked_db)

    def _finish_move(self) -> None:
        """Wait for the move, and retry it if it failed."""
        if self._moving is not None:
            tries, self._moving = iter([self._moving.result]), None
            self._rig.source.retry(self._attenuator, lambda: next(tries, self._move)())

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


@dataclass(frozen=True)
class PathFader(Fader):
    """A turbulence chamber or a real link, which fades by itself."""

    name: ClassVar = "path"
    coherence_s: float | None
    idle_s: float
    headroom_db: float | None = 0.0

    def cautions(self) -> list[str]:
        return [
            "The path fades by itself, so a lost beam or a brighter laser looks like a fade, and "
            "will not switch the laser off. A reading over detector.max_input will."
        ]

    def holder(
        self, rig: Rig, calibration: Calibration, headroom_db: float, range_db: float
    ) -> FadeHolder:
        return _PathHolder(rig, self.idle_s)


class _PathHolder(FadeHolder):
    """It waits for a new fade before each packet, and no retry may delay a packet's rounds."""

    def __init__(self, rig: Rig, idle_s: float) -> None:
        self._retry, self._idle_s = rig.source.retry, idle_s
        self._faults, self._settled_at = 0, 0.0

    def hold(self, power_w: float, fade: float | None, *, first: bool) -> HeldFade:
        if first:
            self._faults, self._settled_at = self._retry.faults, time.perf_counter() + self._idle_s
        return HeldFade(power_w, 1.0, 0)

    def settled_at(self) -> float:
        return self._settled_at

    def end_packet(self, next_fade: float | None, *, confirm: bool) -> None:
        pass

    def require_valid(self) -> None:
        if self._retry.faults != self._faults:
            self._faults = self._retry.faults + 1  # This one is counted too.
            raise InvalidReading("path", "a retry outlasted the fade, so the packet was sent again")

    def recover(self) -> None:
        pass
