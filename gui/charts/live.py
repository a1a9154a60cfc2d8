"""A run's thousands of records a second, boiled down to a few snapshots of bounded size."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ...core import Plan
from ...core.estimation.estimates import Measured, Tally, estimate
from ...testbed.planning.staging import reading_per_watt
from ...testbed.records import Counts, Event, Packet, Progress, Record, Started
from ...testbed.reporting.series import Axis, sweep_axis
from ...testbed.results.point import PointResult, point_result
from ...testbed.results.run import Run, open_run
from ...testbed.settings.bench import parse_bench
from .curves import Curve, curves_of
from .fades import FadeCounter, Fades
from .stored import stored_packets

_RECENT = 40  # packets
_YOUNG_S = 0.1  # On a fast bench, a point's first packet would only make the charts jump.
_FIRST_MARK, _MARK_RATIO = 32, 1.6  # Estimates are kept at rising counts, so few in all.


@dataclass(frozen=True)
class Opened:
    """The run has begun. On a resume, `results` and `events` hold what its file had."""

    path: Path
    simulated: bool
    unit: str  # of a reading
    plans: tuple[Plan, ...]
    axis: Axis | None
    curves: tuple[Curve, ...]
    results: tuple[PointResult, ...]
    events: tuple[Event, ...]


@dataclass(frozen=True)
class Snapshot:
    """One point so far. `history` holds its estimates as its packets grew, the newest last."""

    point: int
    result: PointResult
    history: tuple[Measured, ...]
    fades: Fades
    recent: tuple[Packet, ...]


@dataclass(frozen=True)
class Pace:
    point: int
    done: int
    total: int
    seconds_left: float
    paused: bool


class _Point:
    def __init__(self, run: Run, point: int) -> None:
        self.number, self._run = point, run
        stage, calibration = run.stages[point], run.calibration
        per_watt = reading_per_watt(parse_bench(run.header.bench), calibration, stage.headroom_db)
        self._plan, self._fades = stage.plan, FadeCounter(stage, calibration, per_watt)
        self._counts = Counts(Tally(run.counts[point].tally.sampling, stage.plan.scenario.rounds))
        self._mark = _FIRST_MARK
        self._history: list[Measured] = []
        self.recent: deque[Packet] = deque(maxlen=_RECENT)
        self.fresh: list[Packet] = []
        self.worth_telling_at = time.monotonic() + _YOUNG_S

    def digest(self) -> None:
        counts, tally, plan = self._counts, self._counts.tally, self._plan
        coherence_s = self._run.header.coherence_s or math.inf
        for packet in self.fresh:
            ending = len(packet.rounds), packet.rounds[-1].ack
            overran = packet.duration_s > coherence_s
            counts.add(packet.stratum, packet.weight, *ending, packet.clipped, overran)
            if tally.packets >= self._mark:
                self._mark = round(tally.packets * _MARK_RATIO)
                self._history.append(estimate(tally, plan.powers_w, plan.scenario.rate))
        self._fades.add(self.fresh)
        self.recent.extend(self.fresh)
        self.fresh.clear()

    def snapshot(self) -> Snapshot:
        self.digest()
        uncertainty_db, points = self._run.calibration.uncertainty_db, len(self._run.stages)
        result = point_result(self._plan, self._counts, uncertainty_db, points)
        newest = result.measured
        history = (*(m for m in self._history if m != newest), newest) if newest else ()
        return Snapshot(self.number, result, history, self._fades.fades(), tuple(self.recent))


class Live:
    """A run's listener. Leaving its `with` block tells of the last packets, however the run ended.

    While `behind()`, only each point's last snapshot is told. A resumed run's stored packets are
    gone through first, and `check` may raise to end that.
    """

    def __init__(
        self,
        tell: Callable[[object], None],
        behind: Callable[[], bool],
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._tell, self._behind, self._check = tell, behind, check
        self._begun: dict[int, _Point] = {}
        self._run: Run
        self._point: _Point | None = None
        self._untold = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._flush()

    def _flush(self) -> None:
        if self._point and self._untold:
            self._untold = False
            self._tell(self._point.snapshot())

    def _recall(self, number: int) -> None:
        self._begun[number] = point = _Point(self._run, number)
        for point.fresh in stored_packets(self._run.path, number):
            self._check()
            point.digest()
        point.recent.clear()  # The strip is of what is being played.
        self._tell(point.snapshot())

    def __call__(self, record: Record) -> None:
        if isinstance(record, Packet):
            if self._point is None or self._point.number != record.point:
                self._flush()
                self._point = self._begun.pop(record.point, None) or _Point(self._run, record.point)
            self._point.fresh.append(record)
            self._untold = True
        elif isinstance(record, Progress):
            if not self._behind():
                if self._point and time.monotonic() > self._point.worth_telling_at:
                    self._flush()
                left_s = record.seconds_left
                self._tell(Pace(record.point, record.done, record.total, left_s, record.paused))
            elif self._point:
                self._point.digest()
        elif isinstance(record, Started):
            self._run = run = open_run(record.path)
            plans, unit = record.plans, run.calibration.detector.unit
            axis = sweep_axis(plans)
            curves = curves_of(plans, axis)
            self._tell(
                Opened(run.path, run.simulated, unit, plans, axis, curves, run.points, run.events)
            )
            for point, counts in enumerate(record.counts):
                if counts.tally.packets:
                    self._recall(point)
        else:
            self._tell(record)
