"""The run in hand, against theory."""

import time
from functools import partial

from PyQt6.QtWidgets import QCheckBox, QComboBox, QWidget

from ...testbed.planning.points import label as point_label
from ...testbed.records import Event
from ...testbed.reporting.series import Quantity
from ...testbed.results.point import PointResult
from ..charts.chart import Chart
from ..charts.curves import results_chart
from ..charts.live import Opened, Snapshot
from ..charts.point import convergence_chart, fades_chart, headline
from ..control.notices import sentence
from ..control.runner import Runner
from ..control.session import Session
from ..plotting.chart_view import KEYED_HEIGHT, ChartView
from ..plotting.rounds_strip import RoundsStrip
from ..widgets.parts import GAP, Elided, column, panel, row, set_hint, splitter, tabs, text_box
from .side_panels import NoteField, QueuePanel

_LOG_LINES, _LOG_SHOWN = 500, 5
_PREFIXES = {"fault": "Fault, retried: ", "warning": "Warning: ", "note": "Note: ", "notice": ""}
_TITLES = ("Outage", "Convergence", "Fades", "Throughput", "Average power")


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
        self.outage, self.convergence, self.fades, self.throughput, self.power = self.charts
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
        self.side.addTab(self.log, "Log and notes")
        self.side.setCornerWidget(self.note)
        self.side.addTab(self.queue, "Queue")
        runner.changed.connect(lambda: self.side.setTabText(1, f"Queue ({len(runner.queue)})"))
        left = splitter("live-left", (self.outage, 400), (self.side, 110), upright=True)
        small = panel(column(row(self.convergence, self.fades), row(self.throughput, self.power)))
        body = splitter("live", (left, 600), (small, 740))
        enlarge = QCheckBox("Outage only")
        set_hint(enlarge, "Give the whole tab to the outage's chart.")
        for each in (small, self.side, self.strip):
            enlarge.toggled.connect(each.setHidden)
        heading = row(self.points, (self.headline, 1), enlarge)
        self.setLayout(column(heading, (body, 1), self.strip, margin=GAP))
        session.began.connect(self._began)
        session.news.connect(self._hear)
        session.changed.connect(lambda: None if self.run or session.job else self._invite())
        self._clear("")
        self._invite()

    def _began(self, job: str) -> None:
        if job == "run":
            self._clear("Preparing the run…")

    def _invite(self) -> None:
        self.outage.draw(Chart(_TITLES[0], blank="Press Start to run the experiment."))

    def _clear(self, words: str) -> None:
        self.run, self._results, self._snapshots, self._newest = None, [], {}, 0
        for view, title in zip(self.charts, _TITLES, strict=True):
            view.draw(Chart(title, blank=words if view is self.outage else ""))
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
            if self._point() == news.point:
                self._show_point()

    def _open(self, run: Opened) -> None:
        self.run, self._results = run, list(run.results)
        self.points.clear()
        self.points.addItems(["Newest point", *map(point_label, run.plans)])
        self.points.setVisible(len(run.plans) > 1)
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

    def _along(self, run: Opened, quantity: Quantity) -> Chart:
        measured = {at: each.measured for at, each in enumerate(self._results) if each.measured}
        chart = results_chart([(run.curves, measured)], run.axis, quantity)
        # The outage's key serves all three.
        return chart if quantity == "outage" else chart.keyless()

    def _show_results(self) -> None:
        if run := self.run:
            self.outage.draw(partial(self._along, run, "outage"))
            if run.axis:
                self.throughput.draw(partial(self._along, run, "throughput"))
                self.power.draw(partial(self._along, run, "power"))

    def _show_point(self) -> None:
        if (run := self.run) is None:
            return
        result, snapshot = self._results[self._point()], self._snapshots.get(self._point())
        named = "" if self.points.currentIndex() else f"{point_label(result.plan)}.  "
        self.headline.say("SIMULATED.  " * run.simulated + named + headline(result))
        self.convergence.draw(partial(convergence_chart, snapshot, "outage"))
        self.fades.draw(partial(fades_chart, snapshot))
        if run.axis is None:
            self.throughput.draw(partial(convergence_chart, snapshot, "throughput"))
            self.power.draw(partial(convergence_chart, snapshot, "power"))
        self.strip.set(snapshot.recent if snapshot else (), run.unit, result.plan.scenario.peak_w)
