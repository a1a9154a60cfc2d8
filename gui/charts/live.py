"""A run's records, thousands a second, reduced to a few snapshots of bounded size."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from ...calibration import Calibration
from ...core import Plan
from ...core.estimation.estimates import Measured, estimate
from ...core.output.chart import Chart
from ...testbed.planning.detection import detection_of
from ...testbed.planning.staging import Stage, playable, round_per_watt
from ...testbed.records import Counts, Decoded, Event, Packet, Progress, Round, RunRecord, Started
from ...testbed.results.curves import TheoryCurve, curves_of
from ...testbed.results.decoding import read_decodings
from ...testbed.results.point import PointResult
from ...testbed.results.run import Run, as_run, reading
from ...testbed.results.series import SweepAxis, sweep_axis
from ...testbed.results.words import plan_lines, result_lines
from ...testbed.settings.bench import Bench, parse_bench
from ...testbed.storage.schema import CLIP_MASK, Header
from . import signal

_STEP_DB, _SPAN_DB = 2.0, (-60.0, 10.0)
_LEAST_SNR = 5
_NEWEST = 200  # packets


@dataclass(frozen=True)
class Fades:
    """The share of packets with z below each level, measured and by the model.

    Adaptive packets are no sample of the channel, so they have `placed` and no `measured`: the
    newest ones' z in dB, each with the share of the model's fades below the fade that was drawn.
    """

    packets: int
    level_db: tuple[float, ...]
    measured: tuple[float, ...]
    model: tuple[float, ...]
    placed: tuple[tuple[float, float], ...] | None = None


class FadeCounter:
    """z = (reading − dark)/(power × `per_watt`), from each packet's strongest round.

    Under correlated fading it is the first transmitted round, as a later one is sent only after a
    deep fade, which would bias it.
    Packets count by their sampling weight. The levels keep inside the attenuator's range and
    above the detector's noise, so that a fade beyond either is still on the right side of each.
    """

    def __init__(
        self,
        stage: Stage,
        calibration: Calibration,
        per_watt: float,
        *,
        adaptive: bool,
        by_laser: bool = False,
    ) -> None:
        self._dark, self._per_watt = calibration.detector.dark, per_watt
        self._channel, powers_w = stage.plan.scenario.channel, stage.plan.powers_w
        self._rounds = stage.plan.scenario.process.first_fade(powers_w)
        power_w = max(powers_w[self._rounds])
        self._least_signal = _LEAST_SNR * calibration.detector.noise
        noise_db, least_db, most_db = (
            10 * math.log10(max(z, 1e-300))
            for z in (self._least_signal / (per_watt * power_w), *playable(stage, calibration))
        )
        if by_laser:  # Above this, the strongest round is clipped at the laser's highest power.
            most_db = stage.headroom_db
        low_db, high_db = max(_SPAN_DB[0], noise_db, least_db + 1), min(_SPAN_DB[1], most_db - 1)
        self._level_db = _STEP_DB * np.arange(math.ceil(low_db / _STEP_DB), high_db / _STEP_DB)
        self._levels = 10 ** (self._level_db / 10)
        self._model = np.asarray(self._channel.cdf(self._levels))
        self._weights = np.zeros(self._levels.size + 1)
        self._placed: deque[tuple[float, float]] | None = (
            deque(maxlen=_NEWEST) if adaptive else None
        )
        self._packets = 0

    def add(self, packets: list[Packet]) -> None:
        # A policy of the user's own may have sent nothing in those rounds.
        packets = [p for p in packets if any(each.power_w for each in p.rounds[self._rounds])]
        strongest = [(max(p.rounds[self._rounds]), p.weight) for p in packets]
        rows = [(each.power_w, each.reading, weight) for each, weight in strongest]
        power_w, reading, weight = np.reshape(rows, (-1, 3)).T
        self._packets += weight.size
        z = (reading - self._dark) / (power_w * self._per_watt)
        self._weights += np.bincount(np.searchsorted(self._levels, z), weight, self._weights.size)
        if self._placed is not None:
            for packet, level, seen in zip(packets, reading - self._dark, z, strict=True):
                if packet.fade and not packet.clipped and level > self._least_signal:
                    self._placed.append((10 * math.log10(seen), packet.fade))

    def fades(self) -> Fades:
        level_db, model = tuple(self._level_db.tolist()), tuple(self._model.tolist())
        if self._placed is not None:
            seen_db, drawn = np.reshape(self._placed, (-1, 2)).T
            shares = np.asarray(self._channel.cdf(drawn)).tolist() if drawn.size else []
            placed = tuple(zip(seen_db.tolist(), shares, strict=True))
            return Fades(self._packets, level_db, (), model, placed)
        below = np.cumsum(self._weights)
        measured = below[:-1] / (below[-1] or 1.0)
        return Fades(self._packets, level_db, tuple(measured.tolist()), model)


_BATCH = 5000


def stored_packets(path: Path, point: int) -> Iterator[list[Packet]]:
    """In order, a few at a time."""
    where = "WHERE point = ? ORDER BY packet"
    columns = (
        f"point, packet, fade, weight, stratum, clipped, time_s, duration_s, sent, {CLIP_MASK}"
    )
    with reading(path) as db:
        packets = db.execute(f"SELECT {columns} FROM packets {where}", (point,))
        rounds = db.execute(f"SELECT power_w, reading, ack FROM rounds {where}, round", (point,))
        each_round = (
            Round(power_w, math.nan if read is None else read, bool(ack))
            for power_w, read, ack in rounds
        )
        while rows := packets.fetchmany(_BATCH):
            yield [
                Packet._make((*row, tuple(islice(each_round, sent)), mask))
                for *row, sent, mask in rows
            ]


_RECENT = 40  # packets
_FIRST_SNAPSHOT_S = 0.1  # On a fast bench, a point's first packet would only make the charts jump.
_FIRST_ESTIMATE, _ESTIMATE_RATIO = 32, 1.6  # Estimates are kept at rising counts, so few in all.
_ADAPTIVE_RATIO = 1.25  # Such a point may end at 50 packets.
_LONGEST_WAIT_S = 5.0
_NO_CAPTURE = "Drawn while this point is measured."
_WAIT_FACTOR = 8  # times as long as a snapshot took, before the next: the bench waits meanwhile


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
    header: Header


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
        """It is pickled without its plan, whose channel may be millions of samples."""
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


class _LivePoint:
    def __init__(self, run: Run, point: int, drifts_db: list[float]) -> None:
        """The caller adds to `drifts_db`, as the reference readings come."""
        self.number, self._run, self._drifts_db = point, run, drifts_db
        stage, calibration = run.stages[point], run.calibration
        self._plan = stage.plan
        self._counts = Counts(run.counts[point].tally.emptied())
        adaptive = self._counts.tally.sampling == "adaptive"
        per_watt = round_per_watt(parse_bench(run.header.bench), calibration, stage)
        self._fades = FadeCounter(
            stage, calibration, per_watt, adaptive=adaptive, by_laser=run.faded_by == "laser"
        )
        self._plan_lines = plan_lines(stage.plan)
        self._form = detection_of(stage.plan).form
        self._newest: Decoded | None = None
        # The best of the recent packets, since near a threshold every eye is closed.
        self._highest_snr: Decoded | None = None
        self._ratio = _ADAPTIVE_RATIO if adaptive else _ESTIMATE_RATIO
        self._estimate_at = _FIRST_ESTIMATE
        self._history: list[Measured] = []
        self.recent: deque[Packet] = deque(maxlen=_RECENT)
        self.uncounted: list[Packet] = []
        self.next_snapshot_at = time.monotonic() + _FIRST_SNAPSHOT_S

    def count_new(self) -> None:
        counts, tally, plan = self._counts, self._counts.tally, self._plan
        for packet in self.uncounted:
            counts.add_packet(packet, plan, self._run.header.coherence_s)
            if tally.packets >= self._estimate_at:
                self._estimate_at = round(tally.packets * self._ratio)
                rate, ack_loss = plan.scenario.rate, plan.scenario.ack_loss
                self._history.append(estimate(tally, plan.powers_w, rate, ack_loss))
        self._fades.add(self.uncounted)
        self.recent.extend(self.uncounted)
        self.uncounted.clear()

    def add_decoded(self, decoded: Decoded) -> None:
        self._newest, best = decoded, self._highest_snr
        stale = best is None or decoded.number - best.number >= _RECENT
        if stale or (best and signal.highest_snr(decoded)[0] >= signal.highest_snr(best)[0]):
            self._highest_snr = decoded

    def snapshot(self) -> Snapshot:
        began = time.monotonic()
        self.count_new()
        result = self._run.result(self.number, self._counts, self._drifts_db)
        charts: tuple[Chart, ...] = ()
        if self._form:
            charts = Chart(signal.EYE, blank=_NO_CAPTURE), Chart(signal.FRAME, blank=_NO_CAPTURE)
            if self._highest_snr and self._newest:
                eye = signal.eye_chart(self._form, self._highest_snr)
                charts = eye, signal.frame_chart(self._form, self._newest)
            with reading(self._run.path) as db:
                result = replace(result, decoding=read_decodings(db).get(self.number))
                errors = signal.stored_errors(db, self.number, self._form, "measured")
            charts = *charts, signal.errors_chart([errors])
        newest = result.measured
        history = (*(m for m in self._history if m != newest), newest) if newest else ()
        lines = (*result_lines(result), *self._plan_lines)
        fades, recent = self._fades.fades(), tuple(self.recent)
        now = time.monotonic()
        self.next_snapshot_at = now + min(_WAIT_FACTOR * (now - began), _LONGEST_WAIT_S)
        return Snapshot(self.number, result, history, fades, recent, lines, charts)


class Live:
    """A run's listener. Leaving its `with` block sends the last snapshot, however the run ended.

    While `behind()`, only each point's last snapshot is sent. A resumed run's stored packets are
    counted first, and `check` may raise to end that.
    """

    def __init__(
        self,
        send: Callable[[object], None],
        behind: Callable[[], bool],
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._send, self._behind, self._check = send, behind, check
        self._begun: dict[int, _LivePoint] = {}
        self._run: Run
        self._drifts_db: list[list[float]] = []  # by point
        self._point: _LivePoint | None = None
        self._unsent = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._flush()

    def _flush(self) -> None:
        if self._point and self._unsent:
            self._unsent = False
            self._send(self._point.snapshot())

    def _new(self, number: int) -> _LivePoint:
        return _LivePoint(self._run, number, self._drifts_db[number])

    def _load_stored(self, number: int) -> None:
        self._begun[number] = point = self._new(number)
        for point.uncounted in stored_packets(self._run.path, number):
            self._check()
            point.count_new()
        point.recent.clear()  # The strip shows only packets that are being sent now.
        self._send(point.snapshot())

    def __call__(self, record: RunRecord) -> None:
        if isinstance(record, Packet):
            if self._point is None or self._point.number != record.point:
                self._flush()
                self._point = self._begun.pop(record.point, None) or self._new(record.point)
            self._point.uncounted.append(record)
            self._unsent = True
        elif isinstance(record, Decoded):
            if self._point and record.captures:
                self._point.add_decoded(record)
        elif isinstance(record, Event) and record.drift_db is not None and record.point is not None:
            self._drifts_db[record.point].append(record.drift_db)
            self._unsent |= bool(self._point and self._point.number == record.point)
        elif isinstance(record, Progress):
            if not self._behind():
                if self._point and time.monotonic() > self._point.next_snapshot_at:
                    self._flush()
                left_s = record.seconds_left
                self._send(
                    RunProgress(record.point, record.done, record.total, left_s, record.paused)
                )
            elif self._point:
                self._point.count_new()
        elif isinstance(record, Started):
            self._run = run = as_run(record.path)
            # As stored, since the window must not load a plug-in's objects.
            plans, unit = tuple(stage.plan for stage in run.stages), run.calibration.detector.unit
            self._drifts_db = [run.drifts_db(point) for point in range(len(plans))]
            axis = sweep_axis(plans)
            opened = Opened(
                run.path,
                run.simulated,
                unit,
                plans,
                axis,
                curves_of(plans, axis),
                run.points,
                run.events,
                run.name,
                parse_bench(run.header.bench),
                run.header,
            )
            self._send(opened)
            for point, counts in enumerate(record.counts):
                if counts.tally.packets:
                    self._load_stored(point)
        else:
            self._send(record)
