"""The run in hand, against theory."""

import time
from functools import partial

from PyQt6.QtWidgets import QCheckBox, QComboBox, QWidget

from ...testbed.planning.points import label as point_label
from ...testbed.records import Event
from ...testbed.results.point import PointResult
from ..charts import signal
from ..charts.chart import Chart
from ..charts.curves import Shown, results_chart
from ..charts.live import Opened, Snapshot
from ..charts.point import WAITING, convergence_chart, fades_chart, headline
from ..control.notices import sentence
from ..control.runner import Runner
from ..control.session import Session
from ..plotting.chart_view import KEYED_HEIGHT, ChartView
from ..plotting.rounds_strip import RoundsStrip
from ..widgets.parts import GAP, Elided, column, panel, row, set_hint, splitter, tabs, text_box
from .side_panels import NoteField, QueuePanel

_LOG_LINES, _LOG_SHOWN = 500, 5
_PREFIXES = {"fault": "Fault, retried: ", "warning": "Warning: ", "note": "Note: ", "notice": ""}
_TITLES = ("Outage", "Convergence", "Fades", "Throughput", "Average power", "Delay")
_SIGNAL = (signal.EYE, signal.FRAME, signal.BIT_ERRORS)


class LivePage(QWidget):
    def __init__(self, session: Session, runner: Runner) -> None:
        super().__init__()
        self.run: Opened | None = None
        self._results: list[PointResult] = []
        self._snapshots: dict[int, Snapshot] = {}
        self._newest = 0
        outage = ChartView(Chart(_TITLES[0]))
        outage.setMinimumHeight(KEYED_HEIGHT)
        self.charts = [outage, *(ChartView(Chart(title), outage) for title in _TITLES[1:])]
        self.outage, self.convergence, self.fades, self.throughput, self.power, self.delay = (
            self.charts
        )
        self.signal = self.eye, self.frame, self.errors = [ChartView(Chart(t)) for t in _SIGNAL]
        self.details = text_box("A point's error budget appears here.")
        self.points, self.headline, self.strip = QComboBox(), Elided(), RoundsStrip()
        self.points.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        set_hint(self.points, "The point whose convergence, fades and rounds are shown.")
        self.points.activated.connect(self._show_point)
        self.log = text_box("Warnings, faults and notes appear here.")
        self.log.setMaximumBlockCount(_LOG_LINES)
        self.log.setMinimumHeight(_LOG_SHOWN * self.fontMetrics().lineSpacing() + 12)
        self.note = NoteField(session, lambda: self.run.path if self.run else None)
        self.note.noted.connect(lambda _, text: self._log(Event(time.time(), "note", text)))
        self.queue, self.side = QueuePanel(session, runner), tabs()
        self.side.addTab(self.log, "Log")
        self.side.addTab(self.details, "Result")
        self.side.setCornerWidget(self.note)
        self.side.addTab(self.queue, "Queue")
        runner.changed.connect(lambda: self.side.setTabText(2, f"Queue ({len(runner.queue)})"))
        left = splitter("live-left", (self.outage, 400), (self.side, 110), upright=True)
        self._statistics = panel(
            column(row(self.convergence, self.fades), row(self.throughput, self.delay, self.power))
        )
        self._signal = panel(column((row(self.eye, self.errors), 3), (self.frame, 2)))
        small = panel(column(self._statistics, self._signal))
        body = splitter("live", (left, 600), (small, 740))
        self.show_signal, enlarge = QCheckBox("Signal"), QCheckBox("Outage only")
        set_hint(self.show_signal, "The eye, the frame and the bit errors, or else the statistics.")
        self.show_signal.toggled.connect(self._swap_charts)
        set_hint(enlarge, "Give the whole tab to the outage's chart.")
        for each in (small, self.side, self.strip):
            enlarge.toggled.connect(each.setHidden)
        heading = row(self.points, (self.headline, 1), self.show_signal, enlarge)
        self.setLayout(column(heading, (body, 1), self.strip, margin=GAP))
        session.began.connect(self._began)
        session.news.connect(self._hear)
        session.changed.connect(lambda: None if self.run or session.job else self._invite())
        self._clear("")
        self._invite()

    def _swap_charts(self, coded: bool) -> None:
        (self._statistics if coded else self._signal).hide()
        (self._signal if coded else self._statistics).show()

    def _suit(self, run: Opened | None) -> None:
        """Show the charts that this kind of run has."""
        coded = bool(run and run.plans[0].scenario.code)
        self.show_signal.setVisible(coded)
        self.show_signal.setChecked(coded)
        self._swap_charts(coded)
        waits = bool(run and run.axis == "round_interval_s")
        self.throughput.setHidden(waits)
        self.delay.setHidden(not waits)

    def _began(self, job: str) -> None:
        if job == "run":
            self._clear("Preparing the run…")

    def _invite(self) -> None:
        self.outage.draw(Chart(_TITLES[0], blank="Press Start to run the experiment."))

    def _clear(self, words: str) -> None:
        self.run, self._results, self._snapshots, self._newest = None, [], {}, 0
        for view, title in zip(self.charts, _TITLES, strict=True):
            view.draw(Chart(title, blank=words if view is self.outage else ""))
        self._suit(None)
        self.details.clear()
        self.points.hide()
        self.headline.say("")
        self.log.clear()
        self.note.setEnabled(False)
        self.strip.set((), "W", 1.0)

    def _hear(self, news: object) -> None:
        if isinstance(news, Event):
            self._log(news)
        elif isinstance(news, Opened):
            self._open(news)
        elif isinstance(news, Snapshot):
            self._newest = news.point
            self._snapshots[news.point], self._results[news.point] = news, news.result
            self._show_results()
            self.points.setItemText(0, f"Newest: {point_label(news.result.plan)}")
            if self._point() == news.point:
                self._show_point()

    def _open(self, run: Opened) -> None:
        self.run, self._results = run, list(run.results)
        self.points.clear()
        self.points.addItems(["Newest point", *map(point_label, run.plans)])
        self.points.setVisible(len(run.plans) > 1)
        self._suit(run)
        self.note.setEnabled(True)
        self.log.clear()
        for event in [each for each in run.events if each.kind in _PREFIXES][-_LOG_LINES:]:
            self._log(event)
        self._log(Event(time.time(), "notice", f"Storing the run in {run.path.name}"))
        self._show_results()
        self._show_point()

    def _log(self, event: Event) -> None:
        if event.kind in _PREFIXES:
            text = event.text if event.kind == "note" else sentence(event.text)
            clock = time.strftime("%H:%M:%S", time.localtime(event.time_s))
            self.log.appendPlainText(f"{clock}  {_PREFIXES[event.kind]}{text}")

    def _point(self) -> int:
        chosen = self.points.currentIndex()
        return chosen - 1 if chosen > 0 else self._newest

    def _along(self, run: Opened, quantity: Shown) -> Chart:
        chart = results_chart([(run.curves, dict(enumerate(self._results)))], run.axis, quantity)
        # The outage's key serves them all.
        return chart if quantity == "outage" else chart.keyless()

    def _show_results(self) -> None:
        if run := self.run:
            self.outage.draw(partial(self._along, run, "outage"))
            if run.axis:
                self.throughput.draw(partial(self._along, run, "throughput"))
                self.power.draw(partial(self._along, run, "power"))
                self.delay.draw(partial(self._along, run, "delay"))

    def _write_details(self, text: str) -> None:
        if bar := self.details.verticalScrollBar():
            place = bar.value()
            self.details.setPlainText(text)
            bar.setValue(place)

    def _show_point(self) -> None:
        if (run := self.run) is None:
            return
        result, snapshot = self._results[self._point()], self._snapshots.get(self._point())
        name, simulated = point_label(result.plan), "SIMULATED.  " * run.simulated
        self.headline.say(simulated + f"{name}.  " * (len(run.plans) == 1) + headline(result))
        lines = f"{simulated}{name}.  {headline(result)}", *(snapshot.lines if snapshot else ())
        self._write_details("\n".join(lines))
        waiting = [Chart(title, blank=WAITING) for title in _SIGNAL]
        for view, chart in zip(self.signal, (snapshot and snapshot.signal) or waiting, strict=True):
            view.draw(chart)
        self.convergence.draw(partial(convergence_chart, snapshot, "outage"))
        self.fades.draw(partial(fades_chart, snapshot))
        if run.axis is None:
            self.throughput.draw(partial(convergence_chart, snapshot, "throughput"))
            self.power.draw(partial(convergence_chart, snapshot, "power"))
        self.strip.set(snapshot.recent if snapshot else (), run.unit, result.plan.scenario.peak_w)
