"""A run's thousands of records a second, boiled down to a few snapshots of bounded size."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, cast

from ...chart import Chart
from ...core import Plan
from ...core.estimation.estimates import Measured, estimate
from ...testbed.planning.detection import detection_of
from ...testbed.planning.staging import round_per_watt
from ...testbed.records import Counts, Decoded, Event, Packet, Progress, Record, Started
from ...testbed.results.curves import TheoryCurve, curves_of
from ...testbed.results.decoding import read_decodings
from ...testbed.results.point import PointResult
from ...testbed.results.run import Run, open_run, reading
from ...testbed.results.series import SweepAxis, sweep_axis
from ...testbed.results.words import plan_lines, result_lines
from ...testbed.settings.bench import Bench, parse_bench
from . import signal
from .fades import FadeCounter, Fades
from .stored import stored_packets

_RECENT = 40  # packets
_YOUNG_S = 0.1  # On a fast bench, a point's first packet would only make the charts jump.
_FIRST_MARK, _MARK_RATIO = 32, 1.6  # Estimates are kept at rising counts, so few in all.
_ADAPTIVE_RATIO = 1.25  # Such a point may end at 50 packets.
_LONGEST_S = 5.0
_UNSEEN = "Drawn while this point is measured."
_REST = 8  # times as long as a snapshot took, before the next: the bench waits meanwhile


@dataclass(frozen=True)
class Opened:
    """The run has begun. On a resume, `results` and `events` hold what its file had."""

    path: Path
    simulated: bool
    unit: str  # of a reading
    plans: tuple[Plan, ...]
    axis: SweepAxis | None
    curves: tuple[TheoryCurve, ...]
    results: tuple[PointResult, ...]
    events: tuple[Event, ...]
    name: str
    bench: Bench


@dataclass(frozen=True)
class Snapshot:
    """One point so far. `history` holds its estimates as its packets grew, the newest last.

    `lines` say more of the result. `signal` holds a coded point's eye, frame and bit errors.
    """

    point: int
    result: PointResult
    history: tuple[Measured, ...]
    fades: Fades
    recent: tuple[Packet, ...]
    lines: tuple[str, ...]
    signal: tuple[Chart, ...]

    def __getstate__(self) -> dict[str, Any]:
        """It travels without its plan, whose channel may be millions of samples."""
        return vars(self) | {"result": replace(self.result, plan=cast(Plan, None))}

    def of(self, run: Opened) -> "Snapshot":
        """With its plan again."""
        return replace(self, result=replace(self.result, plan=run.plans[self.point]))


@dataclass(frozen=True)
class RunProgress:
    point: int
    done: int
    total: int
    seconds_left: float
    paused: bool


class _Point:
    def __init__(self, run: Run, point: int, drifts_db: list[float]) -> None:
        """The caller adds to `drifts_db`, as the reference readings come."""
        self.number, self._run, self._drifts_db = point, run, drifts_db
        stage, calibration = run.stages[point], run.calibration
        self._plan = stage.plan
        self._counts = Counts(run.counts[point].tally.emptied())
        adaptive = self._counts.tally.sampling == "adaptive"
        per_watt = round_per_watt(parse_bench(run.header.bench), calibration, stage)
        self._fades = FadeCounter(stage, calibration, per_watt, adaptive=adaptive)
        self._plan_lines = plan_lines(stage.plan)
        self._form = detection_of(stage.plan).form
        self._newest: Decoded | None = None
        self._clearest: Decoded | None = None  # of late: near a threshold, every eye is closed
        self._ratio = _ADAPTIVE_RATIO if adaptive else _MARK_RATIO
        self._mark = _FIRST_MARK
        self._history: list[Measured] = []
        self.recent: deque[Packet] = deque(maxlen=_RECENT)
        self.fresh: list[Packet] = []
        self.worth_telling_at = time.monotonic() + _YOUNG_S

    def digest(self) -> None:
        counts, tally, plan = self._counts, self._counts.tally, self._plan
        for packet in self.fresh:
            counts.add_packet(packet, plan, self._run.header.coherence_s)
            if tally.packets >= self._mark:
                self._mark = round(tally.packets * self._ratio)
                self._history.append(estimate(tally, plan.powers_w, plan.scenario.rate))
        self._fades.add(self.fresh)
        self.recent.extend(self.fresh)
        self.fresh.clear()

    def hear(self, decoded: Decoded) -> None:
        self._newest, best = decoded, self._clearest
        stale = best is None or decoded.number - best.number >= _RECENT
        if stale or (best and signal.clearest(decoded)[0] >= signal.clearest(best)[0]):
            self._clearest = decoded

    def snapshot(self) -> Snapshot:
        began = time.monotonic()
        self.digest()
        result = self._run.result(self.number, self._counts, self._drifts_db)
        charts: tuple[Chart, ...] = ()
        if self._form:
            charts = Chart(signal.EYE, blank=_UNSEEN), Chart(signal.FRAME, blank=_UNSEEN)
            if self._clearest and self._newest:
                eye = signal.eye_chart(self._form, self._clearest)
                charts = eye, signal.frame_chart(self._form, self._newest)
            with reading(self._run.path) as db:
                result = replace(result, decoding=read_decodings(db).get(self.number))
                errors = signal.stored_errors(db, self.number, self._form, "measured")
            charts = *charts, signal.errors_chart([errors])
        newest = result.measured
        history = (*(m for m in self._history if m != newest), newest) if newest else ()
        lines = (*result_lines(result), *self._plan_lines)
        fades, recent = self._fades.fades(), tuple(self.recent)
        self.worth_telling_at = (now := time.monotonic()) + min(_REST * (now - began), _LONGEST_S)
        return Snapshot(self.number, result, history, fades, recent, lines, charts)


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
        self._drifts_db: list[list[float]] = []  # by point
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

    def _new(self, number: int) -> _Point:
        return _Point(self._run, number, self._drifts_db[number])

    def _recall(self, number: int) -> None:
        self._begun[number] = point = self._new(number)
        for point.fresh in stored_packets(self._run.path, number):
            self._check()
            point.digest()
        point.recent.clear()  # The strip is of what is being played.
        self._tell(point.snapshot())

    def __call__(self, record: Record) -> None:
        if isinstance(record, Packet):
            if self._point is None or self._point.number != record.point:
                self._flush()
                self._point = self._begun.pop(record.point, None) or self._new(record.point)
            self._point.fresh.append(record)
            self._untold = True
        elif isinstance(record, Decoded):
            if self._point and record.captures:
                self._point.hear(record)
        elif isinstance(record, Event) and record.drift_db is not None and record.point is not None:
            self._drifts_db[record.point].append(record.drift_db)
            self._untold |= bool(self._point and self._point.number == record.point)
        elif isinstance(record, Progress):
            if not self._behind():
                if self._point and time.monotonic() > self._point.worth_telling_at:
                    self._flush()
                left_s = record.seconds_left
                self._tell(
                    RunProgress(record.point, record.done, record.total, left_s, record.paused)
                )
            elif self._point:
                self._point.digest()
        elif isinstance(record, Started):
            self._run = run = open_run(record.path)
            # As stored, since the window must not load a plug-in's objects.
            plans, unit = tuple(stage.plan for stage in run.stages), run.calibration.detector.unit
            self._drifts_db = [run.drifts_db(point) for point in range(len(plans))]
            axis = sweep_axis(plans)
            curves = curves_of(plans, axis)
            stored = run.points, run.events, run.name, parse_bench(run.header.bench)
            self._tell(Opened(run.path, run.simulated, unit, plans, axis, curves, *stored))
            for point, counts in enumerate(record.counts):
                if counts.tally.packets:
                    self._recall(point)
        else:
            self._tell(record)
