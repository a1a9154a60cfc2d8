"""An attenuator as the fader: where a point lies in its range, and how it is moved."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from statistics import fmean
from typing import TYPE_CHECKING

from ...calibration import AttenuatorCurve, Calibration
from ...calibration.bench.attenuation import TYPICAL_STEP_DB
from ...drivers.rig import Rig
from ...drivers.roles import setter_of
from ...drivers.safety.monitor import InvalidReading
from ...errors import InstrumentError, Refused
from .faders import (
    HEADROOM_DB,
    LEAST_MARGIN_DB,
    MARGIN_DB,
    NEEDS_VOLTAGE_DRIVEN,
    FadeHolder,
    Fader,
    HeldFade,
    Placement,
    PointNeeds,
)

if TYPE_CHECKING:  # `off` loads this file, and must not wait for SciPy.
    from ...core import Plan

_SHORT_DB = 40.0  # An attenuator with less range is centred on the thresholds.
_WORTH_A_THREAD_S = 5e-4  # A quicker exchange is over before another thread has woken.


@dataclass(frozen=True)
class AttenuatorFader(Fader):
    """A motorised or a voltage-driven attenuator. `settle_s` is the least wait after a move."""

    max_input_w: float
    settle_s: float
    headroom_db: float | None

    def limits_w(self) -> dict[str, float]:
        return {"attenuator.max_input": self.max_input_w}

    def place(self, needs: PointNeeds, calibration: Calibration) -> Placement:
        above_db, below_db = _thresholds_db(needs)
        span_db, range_curve = _curve(calibration).range_db, calibration.range_attenuator
        ranging_db = range_curve.range_db if range_curve else 0.0
        least_db = above_db + MARGIN_DB
        most_db = span_db - below_db - needs.plan.scenario.process.margin_db
        centred_db = max((least_db + most_db) / 2, above_db + 2 * LEAST_MARGIN_DB)
        headroom_db = self.headroom_db
        if headroom_db is None and needs.snr_measured:
            headroom_db = HEADROOM_DB
        if headroom_db is None:
            short = span_db < _SHORT_DB
            most_db = min(
                (centred_db if short else most_db) + ranging_db, needs.noise.most_headroom_db
            )
            headroom_db = min(max(HEADROOM_DB, centred_db if short else least_db), most_db)
            if most_db < least_db and not (short and most_db >= centred_db):
                # Not both margins can be had: share what there is.
                headroom_db = max((least_db + most_db) / 2, above_db + 2 * LEAST_MARGIN_DB)
            if not short and needs.plan.lookup.closed_form:
                headroom_db = max(headroom_db, 0.0)
        if self.headroom_db is None:
            headroom_db = min(max(headroom_db, needs.noise.within_db[0]), needs.noise.within_db[1])
        range_db = min(max(headroom_db - centred_db, 0.0), ranging_db)
        warnings = needs.noise.check(headroom_db)
        warnings += _check_range(needs, headroom_db - range_db, span_db)
        return Placement(headroom_db, range_db, warnings)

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
            raise Refused(f"{NEEDS_VOLTAGE_DRIVEN} This bench's is too slow.")
        return _curve(calibration)

    def holder(
        self, rig: Rig, calibration: Calibration, plan: "Plan", headroom_db: float, range_db: float
    ) -> FadeHolder:
        calibration.set_range(rig, range_db)
        holder = _AttenuatorHolder(rig, _curve(calibration), headroom_db - range_db, self.settle_s)
        holder.reference_fade = 10 ** (max(headroom_db - HEADROOM_DB, 0) / 10)
        return holder


def _curve(calibration: Calibration) -> AttenuatorCurve:
    assert calibration.attenuator is not None  # `load_calibration` has compared the instruments.
    return calibration.attenuator


def _thresholds_db(needs: PointNeeds) -> tuple[float, float]:
    """How far above z = 1, and how far below, lie the fades that decide an ACK."""
    plan = needs.plan
    lowest, highest = plan.policy.fade_range(plan.scenario, plan.powers_w)
    return 10 * math.log10(highest), -10 * math.log10(lowest)


def _check_range(needs: PointNeeds, top_db: float, span_db: float) -> list[str]:
    """Warn of thresholds near the ends of the range, and refuse those beyond."""
    above_db, below_db = _thresholds_db(needs)
    over_db, under_db = top_db - above_db, span_db - top_db - below_db
    where = (
        f"the thresholds run from {-below_db:.1f} to {above_db:.1f} dB, and the attenuator "
        f"plays {top_db - span_db:.1f} to {top_db:.1f} dB"
    )
    margin_db = min(over_db, under_db + MARGIN_DB - needs.plan.scenario.process.margin_db)
    if margin_db < LEAST_MARGIN_DB:
        short_db = (MARGIN_DB - margin_db) * (-1 if margin_db == over_db else 1)
        raise Refused(
            f"a round's threshold lies outside the attenuator's calibrated range ({where}), "
            f"so its decisions would be wrong. {needs.noise.out_of_range(short_db)}"
        )
    if margin_db >= MARGIN_DB - 1e-6:
        return []
    return [
        f"{where}. If the bench is over {margin_db:.1f} dB off, clipped fades will bias the result."
    ]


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

    def end_packet(self, power_w: float, next_fade: float | None, *, confirm: bool) -> float:
        if next_fade is not None:
            self._begin_move(next_fade, confirm=confirm)
        elif confirm:
            self._confirming = self._start(self._rig.confirm)
        return power_w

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

    def _start(self, exchange: Callable[[], None]) -> "Future[None] | None":
        """Returns None if the exchange has succeeded already."""
        if self._thread:
            return self._thread.submit(exchange)
        try:
            exchange()
        except InstrumentError as error:
            failed: Future[None] = Future()
            failed.set_exception(error)
            return failed
        return None

    def _move(self, command: Callable[[float], None] | None = None) -> None:
        before, self._at, setting = self._at, None, self._wanted
        assert setting is not None
        (command or setter_of(self._attenuator))(setting)
        step = self._curve.range_db if before is None else setting - before
        wait_s = max(self._curve.settle_s(step), self._least_wait_s)
        self._at = setting
        self._settled_at = max(self._settled_at, time.perf_counter() + wait_s)
