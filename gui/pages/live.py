"""The current run: its result first, in large type, and the details on demand."""

import functools
import math
from functools import partial

from PyQt6.QtCore import QLineF, QRectF, Qt
from PyQt6.QtGui import QPainter, QPaintEvent, QResizeEvent
from PyQt6.QtWidgets import QComboBox, QFrame, QProgressBar, QWidget

from ...core.output.chart import Chart
from ...testbed.planning.detection import detection_of
from ...testbed.planning.points import label as point_label
from ...testbed.records import Packet, Round
from ...testbed.results.curves import results_chart
from ...testbed.results.point import PointResult
from ...testbed.results.run import misses_precision
from ...testbed.results.words import metric_lines
from ...testbed.settings import units
from ..charts import signal
from ..charts.live import Opened, RunProgress, Snapshot
from ..charts.point import (
    MARKS,
    WAITING,
    Outcome,
    convergence_chart,
    fades_chart,
    headline,
    informative,
    outcome_of,
)
from ..control.runner import Runner
from ..control.session import Session
from ..notices import sentence
from ..theme import series_colour, shade
from ..widgets.chart_view import ChartView, RedrawScheduler
from ..widgets.layout import GAP, column, panel, row, splitter, tabs
from ..widgets.parts import Elided, Readout, Wrapped, label, restyle, set_hint, text_box
from .side_panels import Log, NoteField, QueuePanel

_STRIP_ROWS = ("Power", "Reading", "Result")
_PAD = 6
_BAR_STEPS = 1000
_NARROW = 900  # pixels
_LOOKS = {"": "", "agrees": "fine", "differs": "caution"}
_CHART_TITLES = (
    "Outage",
    "Convergence",
    "Fades",
    "Throughput",
    "Power summed over rounds",
    "Delay",
)
_SIGNAL = (signal.EYE, signal.FRAME, signal.BIT_ERRORS)
_INVITATION = "Press Start to run the experiment that is on the Experiment tab."
_show = functools.lru_cache(256)(units.show)  # It is slow, and the same powers come again.


class _RoundsStrip(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("look", "card")
        self._rounds: list[tuple[Round, bool]] = []  # with whether it begins a packet
        self._unit, self._peak_w = "W", 1.0
        self._redraw = RedrawScheduler(self, self.update)
        self._line = self.fontMetrics().height() + 3
        self._cell = self.fontMetrics().horizontalAdvance("−88.8 mW") + 8
        self._left = self.fontMetrics().horizontalAdvance("Reading") + 22
        self.setFixedHeight(len(_STRIP_ROWS) * self._line + 2 * _PAD)
        set_hint(
            self,
            "The most recent rounds, the newest at the right. Lines part the packets. "
            "Deep fades are played often on purpose, so many NACKs are normal.",
        )

    def set(self, packets: tuple[Packet, ...], unit: str, peak_w: float) -> None:
        self._rounds = [(each, at == 0) for p in packets for at, each in enumerate(p.rounds)]
        self._unit, self._peak_w = unit, peak_w
        self._redraw.request()

    @property
    def shown(self) -> list[tuple[Round, bool]]:
        return self._rounds[-max((self.width() - self._left - _PAD) // self._cell, 1) :]

    def paintEvent(self, event: QPaintEvent | None) -> None:
        super().paintEvent(event)
        line, centred = self._line, Qt.AlignmentFlag.AlignCenter
        with QPainter(self) as painter:
            painter.setPen(shade("quiet"))
            for at, title in enumerate(_STRIP_ROWS):
                box = QRectF(10, _PAD + at * line, self._left, line)
                painter.drawText(box, Qt.AlignmentFlag.AlignVCenter, title)
            for at, ((power_w, reading, ack), first) in enumerate(self.shown):
                x = self._left + at * self._cell
                if first:
                    painter.setPen(shade("faint"))
                    painter.drawLine(QLineF(x, _PAD, x, self.height() - _PAD))
                power, read, decision = (
                    QRectF(x + 3, _PAD + row * line + 1, self._cell - 5, line - 2)
                    for row in range(len(_STRIP_ROWS))
                )
                share = QRectF(power)
                share.setWidth(power.width() * power_w / self._peak_w)
                painter.fillRect(share, shade("line"))
                painter.setPen(shade("text" if power_w else "quiet"))
                painter.drawText(power, centred, _show(power_w, "W", 3))
                if not power_w:
                    painter.drawText(decision, centred, "not sent")
                    continue
                tint = series_colour(0 if ack else 1)
                tint.setAlpha(50 if ack else 100)
                painter.fillRect(decision, tint)
                painter.drawText(read, centred, _show(reading, self._unit, 3))
                painter.drawText(decision, centred, "ACK" if ack else "NACK")


class ValueDisplay(QWidget):
    """A large value, with its title above and a line below."""

    def __init__(self, title: str, hint: str = "") -> None:
        super().__init__()
        self.title, self.value, self.below = Readout("quiet"), Readout(), Readout()
        self._hint = hint
        self.title.set_text(title)
        self.setLayout(column(self.title, self.value, self.below, gap=0))

    def set_text(self, value: str, below: str = "") -> None:
        self.value.set_text(value, self._hint)
        self.below.set_text(below, self._hint)


class ValuesCard(QFrame):
    """A name, figures side by side, and a sentence. Nothing but the name is ever cut short."""

    def __init__(self, *figures: ValueDisplay) -> None:
        super().__init__()
        self.setProperty("look", "card")
        self._figures = figures
        self.name, self.simulated, self.sentence = Elided("heading"), label("SIMULATED"), Wrapped()
        self.simulated.setProperty("tone", "info")
        self.heading = row(self.simulated, (self.name, 1))
        beside = row(*((each, 1) for each in figures), gap=24)
        self.setLayout(column(self.heading, beside, self.sentence, margin=(14, 7, 14, 8), gap=4))

    def resizeEvent(self, _: QResizeEvent | None) -> None:
        narrow = self.width() < _NARROW
        for each in self._figures:
            each.value.rescale(2.3 if narrow else 3.8)
            each.below.rescale(1.0 if narrow else 1.25)
        self.sentence.rescale(1.0 if narrow else 1.25)
        self.sentence.set_text(self.sentence.text())


class ResultCard(ValuesCard):
    def __init__(self) -> None:
        outage = ValueDisplay(
            "Outage",
            "The probability that a packet is lost for good. Its total interval holds the "
            "statistics, the calibration's error and the drift.",
        )
        ratio = ValueDisplay("Ratio to theory", "The measured outage, divided by theory's.")
        progress = ValueDisplay("Progress")
        super().__init__(outage, ratio, progress)
        self.outage, self.ratio, self.progress = outage, ratio, progress
        self.points, self.bar = QComboBox(), QProgressBar()
        self.points.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.points.setMaximumWidth(260)  # The name beside it says the same in full.
        set_hint(self.points, "The point of the sweep whose result and details are shown.")
        self.bar.setRange(0, _BAR_STEPS)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(8)
        for each in (self.points, self.bar):
            self.heading.addWidget(each)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self.bar.setFixedWidth((self.width() - 76) // (6 if self.width() < _NARROW else 3))

    def show_outcome(self, outcome: Outcome) -> None:
        mark, look = MARKS[outcome.agreement], _LOOKS[outcome.agreement]
        self.outage.title.set_text(outcome.title)
        self.outage.set_text(outcome.outage, outcome.interval)
        self.ratio.set_text(outcome.ratio + mark, outcome.theory)
        restyle(self.ratio.value, "look", look)
        self.sentence.set_text(outcome.sentence)

    def show_progress(self, progress: RunProgress) -> None:
        share = progress.done / max(progress.total, 1)
        words = f"{progress.done:,} of {progress.total:,} packets"
        if math.isfinite(progress.seconds_left):
            words = f"About {units.duration(progress.seconds_left)} left; {words}"
        self.show_state(
            "Paused" if progress.paused else f"{math.floor(100 * share)}%", words, share
        )

    def show_state(self, state: str, below: str = "", share: float | None = None) -> None:
        self.progress.set_text(state, below)
        if share is not None:
            self.bar.show()
            self.bar.setValue(round(_BAR_STEPS * share))


class LivePage(QWidget):
    def __init__(self, session: Session, runner: Runner) -> None:
        super().__init__()
        self._session, self._runner = session, runner
        self.run: Opened | None = None
        self._results: list[PointResult] = []
        self._snapshots: dict[int, Snapshot] = {}
        self._newest = 0
        self.charts = [ChartView(Chart(title)) for title in _CHART_TITLES]
        self.outage, self.convergence, self.fades, self.throughput, self.power, self.delay = (
            self.charts
        )
        self.signal = self.eye, self.frame, self.errors = [ChartView(Chart(t)) for t in _SIGNAL]
        self.card, self.strip = ResultCard(), _RoundsStrip()
        self.points = self.card.points
        self.points.activated.connect(self._show_point)
        self._signal = panel(column((row(self.eye, self.errors), 3), (self.frame, 2)))
        views = {
            "Outage": self.outage,
            "Throughput and power": panel(row(self.throughput, self.delay, self.power)),
            "Packets and fades": panel(column((row(self.convergence, self.fades), 1), self.strip)),
            "Signal": self._signal,
        }
        self.views = tabs(views)
        self.log, self.details = Log(session), text_box("A point's error budget appears here.")
        self.note = NoteField(session, lambda: self.run.path if self.run else None)
        self.queue, log = QueuePanel(session, runner), panel(column((self.log, 1), self.note))
        self.side = tabs({"Log": log, "Details": self.details, "Queue": self.queue})
        self.log.counted.connect(
            lambda count: self.side.setTabText(0, f"Log ({count})" if count else "Log")
        )
        self.side.setUsesScrollButtons(False)
        runner.changed.connect(lambda: self.side.setTabText(2, f"Queue ({len(runner.queue)})"))
        body = splitter("live-body", (self.views, 950), (self.side, 380))
        self.setLayout(column(self.card, (body, 1), margin=GAP))
        session.began.connect(self._began)
        session.updates.connect(self._on_update)
        session.changed.connect(self._follow)
        runner.stored.connect(self._follow)
        self._clear()

    def _offer_charts(self, run: Opened | None) -> None:
        """Offer the charts that this kind of run has."""
        frames = bool(run and detection_of(run.plans[0]).form)
        self.views.setTabVisible(self.views.indexOf(self._signal), frames)
        waits = bool(run and run.axis == "round_interval_s")
        self.throughput.setHidden(waits)
        self.delay.setHidden(not waits)
        self.card.simulated.setVisible(simulated := bool(run and run.simulated))
        for view in (*self.charts, *self.signal):
            view.simulated = simulated
        self.points.setVisible(bool(run and len(run.plans) > 1))
        self.note.setEnabled(run is not None)

    def _began(self, job: str) -> None:
        if job == "run":
            self._clear()

    def _follow(self) -> None:
        """Show the run's state before its first packet and after its last."""
        session, card, running = self._session, self.card, self._session.job == "run"
        if self.run is None:
            state = "Waiting" if session.question else "Preparing"
            words = "Answer the question above." if session.question else "Preparing the run…"
            card.show_state(state if running else "—", share=0)
            card.show_outcome(Outcome(sentence=words if running else _INVITATION))
        elif not running:
            self._show_results()
            self._show_point()
            packets = sum(each.measured.packets for each in self._results if each.measured)
            if self._runner.unfinished == self.run.path:
                card.show_state("Stopped", f"{packets:,} packets so far; it can be resumed")
                card.bar.hide()  # Its end was only an estimate.
            else:
                self._show_complete(packets, self.run.header.precision)

    def _show_complete(self, packets: int, precision: float | None) -> None:
        results, state, words = self._results, "Complete", f"{packets:,} packets"
        if precision and any(misses_precision(each, precision) for each in results):
            state, words = "Imprecise ⚠", f"{words}; the precision was not reached"
        elif len(results) > 1:
            tested = [found for each in results if (found := outcome_of(each).agreement)]
            if tested:
                words += f"; {tested.count('agrees')} of {len(tested)} points agree"
                if untested := len(results) - len(tested):
                    words += f"; {untested} cannot be tested"
            else:
                words += "; no point can be tested"
        self.card.show_state(state, words, 1)

    def _measuring(self, point: int) -> bool:
        return self._session.job == "run" and point >= self._newest

    def _clear(self) -> None:
        self.run, self._results, self._snapshots, self._newest = None, [], {}, 0
        for view in (*self.charts, *self.signal):
            view.draw(Chart(view.chart.title, blank="It is drawn as the packets are measured."))
        self._offer_charts(None)
        self.details.clear()
        self.card.name.set_text("")
        self.strip.set((), "W", 1.0)
        self._follow()

    def _on_update(self, update: object) -> None:
        if isinstance(update, Opened):
            self._open(update)
        elif isinstance(update, RunProgress):
            self.card.show_progress(update)
        elif isinstance(update, Snapshot) and self.run:
            update, self._newest = update.of(self.run), update.point
            self._snapshots[update.point], self._results[update.point] = update, update.result
            self._show_results()
            if self._point() == update.point:
                self._show_point()

    def _open(self, run: Opened) -> None:
        self.run, self._results = run, list(run.results)
        self.points.clear()
        self.points.addItems(["The newest point", *map(point_label, run.plans)])
        self._offer_charts(run)
        self._show_results()
        self._show_point()

    def _point(self) -> int:
        chosen = self.points.currentIndex()
        return chosen - 1 if chosen > 0 else self._newest

    def _along(self, run: Opened, quantity: str) -> Chart:
        results = {point: self._result_to_show(point) for point in range(len(self._results))}
        return results_chart(run.curves, results, run.axis, quantity)

    def _result_to_show(self, point: int) -> PointResult:
        """The point's result, less the first estimates of one that is being measured."""
        result = self._results[point]
        if result.measured and self._measuring(point) and not informative(result):
            return PointResult(result.plan, None, None)
        return result

    def _show_results(self) -> None:
        if run := self.run:
            self.outage.draw(partial(self._along, run, "outage"))
            if run.axis:
                scenario = run.plans[0].scenario
                carried = "goodput" if scenario.payload_bits else "throughput"
                waited = "latency" if scenario.slot_s else "delay"
                self.throughput.draw(partial(self._along, run, carried))
                self.power.draw(partial(self._along, run, "power"))
                self.delay.draw(partial(self._along, run, waited))

    def _write_details(self, text: str) -> None:
        if bar := self.details.verticalScrollBar():
            place = bar.value()
            self.details.setPlainText(text)
            bar.setValue(place)

    def _show_point(self) -> None:
        if (run := self.run) is None:
            return
        point = self._point()
        result, snapshot = self._results[point], self._snapshots.get(point)
        name = point_label(result.plan)
        among = f"Point {point + 1} of {len(run.plans)}: {name}  ·  {run.name}"
        self.card.name.set_text(among if len(run.plans) > 1 else f"{run.name}  ·  {name}")
        self.card.show_outcome(outcome_of(result, measuring=self._measuring(point)))
        first = f"{'SIMULATED. ' if run.simulated else ''}{name}. {headline(result)}"
        lines = [first, *metric_lines(result), *(snapshot.lines if snapshot else ())]
        if self._result_to_show(point) is not result:
            lines = [f"{name}. Its details follow once more packets have been measured"]
        self._write_details("\n\n".join(map(sentence, lines)))
        waiting = [Chart(title, blank=WAITING) for title in _SIGNAL]
        for view, chart in zip(self.signal, (snapshot and snapshot.signal) or waiting, strict=True):
            view.draw(chart)
        self.convergence.draw(partial(convergence_chart, snapshot, "outage"))
        self.fades.draw(partial(fades_chart, snapshot))
        if run.axis is None:
            self.throughput.draw(partial(convergence_chart, snapshot, "throughput"))
            self.power.draw(partial(convergence_chart, snapshot, "power"))
        self.strip.set(snapshot.recent if snapshot else (), run.unit, result.plan.scenario.peak_w)
