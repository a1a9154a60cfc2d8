"""Calibrating step by step, with the curves drawn as they come."""

from functools import partial

from PyQt6.QtWidgets import QWidget

from ...calibration import Calibration, Step
from ...calibration.bench.meter import CalibrationStage
from ...calibration.bench.plot import STAGE_TITLES, stage_chart, steps_of
from ...core.output.chart import Chart
from ...drivers.registry import detector_unit, find_driver
from ...drivers.roles import Connection, Role
from ...errors import InputError
from ...testbed.operations.calibrating import describe
from ..control.session import Session
from ..forms.drafts import Draft, unused_reading_keys
from ..forms.entries import LI_TABLE
from ..jobs import bench as bench_jobs
from ..notices import Notice, sentence
from ..widgets.chart_view import ChartView
from ..widgets.form import Form
from ..widgets.layout import GAP, column, row, sidebar, splitter
from ..widgets.parts import button, label

_BUILT_IN = (
    "The built-in bench calibrates itself before each run. Calibrate it here to see the steps; "
    "nothing is saved."
)
_NOT_YET = (
    "This bench is not calibrated yet. Once the beam is aligned and the path loss is known, press "
    "Calibrate. It asks before it gives light."
)
_ROLES: dict[CalibrationStage, Role] = {
    "modulator": "generator",
    "attenuator": "attenuator",
    "range attenuator": "range_attenuator",
}


class CalibrationPage(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._steps: list[Step] = []
        self._made: Calibration | None = None
        self._working = False
        self.charts = {stage: ChartView(Chart(title)) for stage, title in STAGE_TITLES.items()}
        self.stages = {stage: label() for stage in STAGE_TITLES}
        self.summary = label(wrap=True)
        self.li = Form(self, Draft())
        self._start = button("Calibrate", self._calibrate, "This needs light.", "primary")
        side = sidebar(
            row(self._start, None),
            *self.stages.values(),
            self.li.section("Take the L-I curve from a table", LI_TABLE, folded=True),
            self.li.remarks,
            self.summary,
        )
        views = list(self.charts.values())
        charts = column(row(*views[:3]), row(*views[3:]))
        self.setLayout(column(splitter("calibration", (side, 380), (charts, 950)), margin=GAP))
        self.li.edited.connect(
            lambda: self.li.hide_fields(unused_reading_keys(self.li.draft, "path"))
        )
        session.bench_changed.connect(self._show_stored)
        session.changed.connect(self._follow)
        session.updates.connect(self._on_update)
        self._show_stored()

    def _follow(self) -> None:
        self._start.setEnabled(self._session.idle)
        if self._working and self._session.job is None:
            self._working = False
            self._list_stages()
            self.summary.setText("The calibration did not finish. Any earlier one still stands.")

    def _show_stored(self) -> None:
        bench = self._session.bench
        if bench and not bench.calibration_path.exists():
            self._show(None, _NOT_YET)
            return
        try:
            self._show(
                bench.load_calibration() if bench else None,
                self._session.not_ready_reason or _BUILT_IN,
            )
        except InputError as error:
            self._show(None, sentence(str(error)).replace(" it on the Calibration tab", " it now"))

    def _show(self, made: Calibration | None, otherwise: str = "") -> None:
        self._made, self._steps = made, steps_of(made) if made else []
        if made:
            lines = [f"{name}: {text}" for name, text in describe(made).items()]
            warnings = filter(None, (made.age_warning(), *made.warnings))
            otherwise = "\n\n".join([*lines, *(f"Warning: {sentence(w)}" for w in warnings)])
        self.summary.setText(otherwise)
        self._list_stages()
        for stage in STAGE_TITLES:
            self._draw(stage)

    def _instrument(self, stage: CalibrationStage) -> Connection | None:
        bench = self._session.bench
        return bench.connections.get(_ROLES[stage]) if bench and stage in _ROLES else None

    def _draw(self, stage: CalibrationStage) -> None:
        bench = self._session.bench
        detector = bench.connections.get("detector") if bench else None
        unit = detector_unit(detector) if detector else "W"
        where = self._instrument(stage)
        by_voltage = bool(where and getattr(find_driver(where), "by_voltage", False))
        view = self.charts[stage]
        view.simulated = self._session.simulated
        view.draw(partial(stage_chart, stage, self._steps, self._made, unit, by_voltage))

    def _list_stages(self) -> None:
        reached = {step.stage for step in self._steps}
        now = None if self._made or not self._steps else self._steps[-1].stage
        extras = ("modulator", "range attenuator")
        had = [stage for stage in STAGE_TITLES if stage not in extras or self._instrument(stage)]
        if self._session.has_transmitter:
            had.remove("laser")
        for stage in STAGE_TITLES:
            self.stages[stage].setHidden(stage not in had)
            self.charts[stage].setHidden(stage not in had)
        for number, stage in enumerate(had, 1):
            state = "  ✓" if stage in reached else ""
            if stage == now:
                state = "  ◂ measuring" if self._working else "  ✗ ended here"
            self.stages[stage].setText(f"{number}.  {STAGE_TITLES[stage]}{state}")

    def _calibrate(self) -> None:
        li = self.li.draft.get("")
        skip = li.get("skip_lines", 0)
        valid = isinstance(skip, int) and skip >= 0
        self.li.mark({} if valid else {"skip_lines": "expected a whole number"})
        if valid and self._session.begin("calibration", bench_jobs.calibrate, li, done=self._done):
            self._working = True
            self._show(None)

    def _on_update(self, update: object) -> None:
        if self._working and isinstance(update, Step) and update.stage in STAGE_TITLES:
            self._steps.append(update)
            self._list_stages()
            self._draw(update.stage)

    def _done(self, made: Calibration) -> None:
        session = self._session
        session.use_bench(session.bench)  # It may have turned out to be simulated.
        self._show(made)
        kept = f", and saved as {session.bench.calibration_path.name}" if session.bench else ""
        warned = " Read its warnings on the Calibration tab." if made.warnings else ""
        text = f"Calibrated to ±{made.uncertainty_db:.2g} dB{kept}.{warned}"
        session.notify(Notice(text, "warning" if warned else "good"))
