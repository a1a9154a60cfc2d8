"""Aligning the beam by a live reading, measuring the path's loss, and recording its fades."""

import math
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QHideEvent, QShowEvent
from PyQt6.QtWidgets import QLineEdit, QWidget

from ...core.output.chart import Chart, key_of, trace
from ...errors import FsoharqError, InputError, Stopped
from ...testbed.operations import monitoring
from ...testbed.operations.lit_bench import Level, allowance
from ...testbed.operations.monitoring import IDLE_S, Order, View, amount, shown
from ...testbed.operations.sensor import Loss
from ...testbed.operations.trace_file import Recorded
from ...testbed.settings import units
from ..control.session import Session
from ..jobs import bench as bench_jobs
from ..jobs.bench import AtLaser
from ..notices import Notice, failure, sentence
from ..qt import Child, signal
from ..widgets.chart_view import ChartView
from ..widgets.dialogs import choose_output
from ..widgets.layout import GAP, column, panel, row, sidebar, splitter
from ..widgets.parts import Elided, Readout, SliderField, button, clock_text, label, set_hint

_TITLE = "Received light"
_SPAN_S = 30.0
_LEAST_DB, _LEAST_SHARE = 2.0, 0.4  # so that a steady beam looks steady
_DROPPED = "“{}” was not applied. Type it again, and press Enter."
_EXAMPLES = re.compile(r'"\d+ (mW|mA)"(, "[^"]*")? or "[^"]*"')  # which are far too bright here


class Alignment(Child):
    """`view` is the newest, while readings come. `fit` is offered each recording that ends."""

    changed = signal()

    def __init__(self, session: Session, fit: Callable[[Path], None]) -> None:
        super().__init__(session)
        self._session, self._fit = session, fit
        self.view: View | None = None
        self.with_light = False
        self._next: Callable[[], None] | None = None
        self._recorded: Notice | None = None  # of a recording that the job's end cut short
        session.updates.connect(self._on_update)
        session.stopped.connect(self._forget_next)
        session.changed.connect(
            lambda: QTimer.singleShot(0, self._begin_next) if self._next else None
        )

    @property
    def active(self) -> bool:
        return self._session.job == "alignment"

    @property
    def recording(self) -> bool:
        return self.view is not None and self.view.recorded is not None

    def _forget_next(self) -> None:
        self._next = None

    def begin(self, *, light: bool, top: Level | None = None) -> None:
        if self.active:
            self._end("stopped by the operator")
            self._next = lambda: self.begin(light=light, top=top)
            return
        self.with_light, self._recorded = light, None
        job = partial(bench_jobs.align, light=light, top=top)
        self._session.begin("alignment", job, done=self._timed_out, failed=self._ended)

    def order(self, order: Order) -> None:
        self._recorded = None
        self._session.instruments.order("order", order)

    def leave(self) -> None:
        """Only a recording with the laser off continues while the tab is hidden."""
        self._next = None
        if self.active and (self.with_light or not self.recording):
            self._end("stopped by leaving the Align tab")

    def _end(self, reason: str) -> None:
        (self._session.switch_off_if_lit if self.with_light else self._session.stop)(reason)

    def _on_update(self, update: object) -> None:
        session = self._session
        if not self.active:
            return
        if isinstance(update, View):
            self.view = update
            self.changed.emit()
        elif isinstance(update, Recorded):
            fit = (("Fit it", lambda: self._fit(update.path)),)
            self._recorded = Notice(
                sentence(str(update)), "warning" if update.doubtful else "good", fit
            )
            session.notify(self._recorded)
        elif isinstance(update, Loss) and session.bench:
            session.use_bench(update.bench)
            session.notify(Notice(sentence(update.words), "good"))
        elif isinstance(update, Loss):
            text = (
                f"The loss is {update.loss_db:g} dB. The built-in bench has no file to keep it in."
            )
            session.notify(Notice(text, "good"))
        elif isinstance(update, FsoharqError):
            session.fail(update)

    def _finish(self, notice: Notice | None) -> None:
        self.view = None
        self.changed.emit()
        notice = None if self._next else notice
        if kept := self._recorded:
            text = f"{notice.text} {kept.text}" if notice else kept.text
            notice = Notice(text, (notice or kept).level, kept.actions)
        if notice:
            self._session.notify(notice)

    def _begin_next(self) -> None:
        """After the guard has switched off, the window does too, which delays the next job."""
        if self._next and self._session.idle:
            following, kept, self._next = self._next, self._recorded, None
            following()
            if kept:
                self._session.notify(kept)

    def _timed_out(self, _: bool) -> None:
        self._finish(Notice(f"The light went off, after {units.duration(IDLE_S)} untouched."))

    def _ended(self, error: FsoharqError) -> None:
        if not isinstance(error, Stopped):
            self._next = None
            self._finish(None if self._session.laser.alarm else failure(error))
        else:
            self._finish(Notice(sentence(f"the light was {error}")) if self.with_light else None)


class Strip:
    """A strip chart of the detector's newest readings."""

    def __init__(self) -> None:
        self._views: deque[View] = deque()
        self._mixed = False  # The first view after a change holds readings from before it.

    def reset(self) -> None:
        self._views.clear()

    def add(self, view: View) -> None:
        last = self._views[-1] if self._views else view
        changed = (last.level, last.attenuation_db) != (view.level, view.attenuation_db)
        if changed or self._mixed:
            self.reset()
        self._mixed = changed
        self._views.append(view)
        # Light above the peak is left from the setting before, and would compress the scale.
        while (first := self._views[0]).reading > view.peak or view.time_s - first.time_s > _SPAN_S:
            self._views.popleft()

    def chart(self) -> Chart:
        if not self._views:
            return Chart(_TITLE, blank="Press Read detector, or Light on.")
        now = self._views[-1]

        def height(reading: float) -> float:
            if now.unit == "W" and reading <= 0:
                return math.nan
            return 10 * math.log10(reading / 1e-3) if now.unit == "W" else reading

        rows = [(view.time_s - now.time_s, height(view.reading)) for view in self._views]
        peak = [(at_s, height(now.peak)) for at_s in (-_SPAN_S, 0.0)]
        traces = trace("reading", "solid", 0, rows), trace("peak", "dashed", 1, peak)
        return Chart(
            _TITLE,
            "Time (s)",
            "dBm" if now.unit == "W" else "V",
            traces,
            key_of(traces),
            blank="No light.",
            about="The detector's last 30 s. Move the optics until the reading is at its highest.",
            least_span=_LEAST_DB if now.unit == "W" else _LEAST_SHARE * abs(now.peak),
        )


def _line(name: str, empty: str, hint: str) -> QLineEdit:
    line = QLineEdit()
    line.setAccessibleName(name)
    line.setPlaceholderText(empty)
    set_hint(line, hint)
    return line


class AlignPage(QWidget):
    def __init__(self, session: Session, fit: Callable[[Path], None]) -> None:
        super().__init__()
        self._session, self.alignment, self._strip = session, Alignment(session, fit), Strip()
        self.chart = ChartView(self._strip.chart())
        self.linear, self.dbm = Readout(scale=3.8), Readout(scale=3.8)
        self.peak, self.state = Elided(scale=1.3), Elided("quiet")
        self.top = _line("Up to", "", "The highest power (20 mW) or current (60 mA) to allow.")
        self.at_laser = _line("At the laser", "such as 8.2 mW", "Measured at this same setting.")
        self.span = _line("Record for", "until ended", "Such as 30 s or 5 min.")
        self.meter = Readout(scale=1.3)
        self.meter.hide()
        self._bound = label(look="quiet", wrap=True)
        self.level, self.attenuation = SliderField("Laser"), SliderField("Attenuation")
        self.level.chosen.connect(self._set_level)
        self.attenuation.chosen.connect(self._attenuate)
        for slider in (self.level, self.attenuation):
            slider.dropped.connect(
                lambda text: session.notify(Notice(_DROPPED.format(text), "warning"))
            )
        begin = self.alignment.begin
        self._read = button("Read detector", lambda: begin(light=False), "With no light of ours.")
        self._on = button("Light on…", self._light_on, "It comes on at zero.", "primary")
        self._stay = button("Keep on", lambda: self.alignment.order(None), "Start the time again.")
        self._loss = button("Take path loss", self._take_loss, "Write it to the bench file.")
        self._record = button("Record…", self._record_or_end, "Keep every reading, for a fit.")
        self._arrange()
        self.alignment.changed.connect(self._show)
        session.changed.connect(self._enable)
        session.began.connect(self._began)
        session.updates.connect(self._on_update)
        session.bench_changed.connect(self._describe_bound)
        session.notified.connect(self._describe_bound)  # A calibration may just have been made.
        session.began.connect(self._describe_bound)
        self._show()

    def _arrange(self) -> None:
        def named(title: str, line: QLineEdit, beside: QWidget) -> QWidget:
            (name := label(title)).setMinimumWidth(self.level.title_width)
            return panel(row(name, (line, 1), beside))

        side = sidebar(
            row(label("Light", "heading"), None, self._read),
            named("Up to", self.top, self._on),
            self._bound,
            self.level,
            self.attenuation,
            row((self.state, 1), self._stay),
            label(),
            label("Path loss", "heading"),
            label("Once aligned, measure the power at the laser, and type it.", "quiet", wrap=True),
            self.meter,
            named("At the laser", self.at_laser, self._loss),
            label(),
            label("Fades", "heading"),
            named("Record for", self.span, self._record),
            least_width=350,
        )
        held = row((self.peak, 1), button("Reset peak", self._reset_peak))
        reading = column(row((self.linear, 1), (self.dbm, 1)), held, margin=GAP + 4)
        right = column(panel(reading, "card"), (self.chart, 1))
        self.setLayout(column(splitter("align", (side, 420), (right, 900)), margin=GAP))

    def hideEvent(self, _: QHideEvent | None) -> None:
        self.alignment.leave()

    def showEvent(self, _: QShowEvent | None) -> None:
        self._describe_bound()

    def _describe_bound(self) -> None:
        if not self.isVisible() or ((view := self.alignment.view) and view.level):
            return  # The bound that was confirmed holds until the light goes off.
        if self._session.has_transmitter:
            self.top.setPlaceholderText("")
            self._bound.setText("The transmitter gives its own light, so press Read detector.")
            return
        top = allowance(bench).top if (bench := self._session.bench) else None
        self.top.setPlaceholderText(str(top or "a low current"))
        self._bound.setText(
            "Calibrated, so it is set by power."
            if top and top.unit == "W"
            else "With no calibration it is set by current, and kept low."
        )

    def _began(self, job: str) -> None:
        if job == "alignment":
            self._strip.reset()

    def _on_update(self, update: object) -> None:
        if isinstance(update, AtLaser) and self.alignment.view:
            self.meter.set_text(
                f"Practice meter at the laser: {units.show(update.power_w, 'W', 4)}"
            )
            self.meter.show()

    def _reset_peak(self) -> None:
        self._strip.reset()
        self.alignment.order(monitoring.ResetPeak())
        self.chart.draw(self._strip.chart)

    def _enable(self) -> None:
        session, alignment = self._session, self.alignment
        view = None if session.stopping else alignment.view
        lit, free = bool(view and view.level), bool(view) and not alignment.recording
        self._read.setEnabled(session.idle or lit)
        for each in (self._on, self.top):
            each.setEnabled((session.idle or free) and not session.has_transmitter)
        self.level.setEnabled(lit and free)
        self.attenuation.setEnabled(bool(lit and free and view and view.range_db))
        self._stay.setEnabled(lit)
        self._loss.setEnabled(lit and free)
        self._read.setText("Light off" if lit else "Read detector")
        self._on.setText("Change…" if lit else "Light on…")
        self._record.setEnabled(bool(view))
        self._record.setText("End recording" if alignment.recording else "Record…")

    def _show(self) -> None:
        view, state = self.alignment.view, ""
        linear, dbm = shown(view.reading, view.unit) if view else ("—", "")
        self.linear.set_text(linear)
        self.dbm.set_text(dbm)
        self._enable()
        if view:
            self._strip.add(view)
            self.chart.simulated = view.simulated
            peak = view.peak
            words = f"Peak {', '.join(filter(None, shown(peak, view.unit)))}"
            if 0 < view.reading <= peak:
                words += f"; now {10 * math.log10(peak / view.reading):.2f} dB below it"
            if view.level and not view.level.value:
                words = "The laser is on at zero. Raise “Laser”, at the left."
            self.peak.set_text(f"SIMULATED.  {words}" if view.simulated else words)
            state = "Only the detector is in use."
        else:
            self.peak.set_text("")
            self.meter.hide()
        if view and view.level and view.top:
            self.level.show_value(view.level.value, view.top.value, view.top.unit)
            self.attenuation.show_value(view.attenuation_db, view.range_db, "dB")
            state = f"Off in {clock_text(view.off_in_s)} if untouched."
        else:
            self.level.clear()
            self.attenuation.clear()
        self.state.set_text(state)
        self.chart.draw(self._strip.chart)

    @contextmanager
    def _errors_of(self, title: str) -> Iterator[None]:
        """Show an error in what was typed, under the title of its field."""
        try:
            yield
        except InputError as error:
            text = _EXAMPLES.sub(r'"5 \1"', sentence(str(error)))
            self._session.fail(InputError(f"“{title}”: {text}"))

    def _light_on(self) -> None:
        with self._errors_of("Up to"):
            top = Level.parse(text) if (text := self.top.text().strip()) else None
            if bench := self._session.bench:
                allowance(bench, top)  # so that a typing error does not end the alignment
            self.alignment.begin(light=True, top=top)

    def _set_level(self, text: str) -> None:
        self.at_laser.clear()  # A power measured at another level would give a wrong loss.
        unit = view.top.unit if (view := self.alignment.view) and view.top else "W"
        with self._errors_of("Laser"):
            self.alignment.order(Level.parse(text, unit))

    def _attenuate(self, text: str) -> None:
        with self._errors_of("Attenuation"):
            self.alignment.order(monitoring.Attenuate(amount(text, "dB", 0, 200)))

    def _take_loss(self) -> None:
        with self._errors_of("At the laser"):
            self.alignment.order(monitoring.TakeLoss(units.parse(self.at_laser.text(), "W")))

    def _record_or_end(self) -> None:
        def record(span_s: float | None, path: Path) -> None:
            if self.alignment.view is None:
                raise InputError("Nothing was recorded, as the detector is no longer being read.")
            self.alignment.order(monitoring.StartRecording(path, span_s, overwrite=True))

        if self.alignment.recording:
            self.alignment.order(monitoring.EndRecording())
            return
        with self._errors_of("Record for"):
            text = self.span.text().strip()
            write = partial(record, amount(text, "s", 0.1, 18_000) if text else None)
            start = Path.cwd() / time.strftime("fades-%Y%m%d-%H%M%S.csv")
            choose_output(self, self._session, "Record the fades", start, "Tables (*.csv)", write)
