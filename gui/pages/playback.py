"""The bench as a link emulator: the experiment's fades in real time, for a modem of the lab's."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QCheckBox, QHeaderView, QTreeWidget, QTreeWidgetItem, QWidget

from ...core.output.chart import Chart
from ...errors import FsoharqError, InputError, Stopped
from ...testbed.operations.monitoring import amount
from ...testbed.records import Event
from ...testbed.running.emulation.emulator import CampaignStarted
from ...testbed.running.start import default_path
from ...testbed.settings import units
from ...testbed.settings.experiment import parse_experiment
from ..control.runner import Queued, Runner
from ..control.session import Session
from ..forms.drafts import Draft
from ..forms.entries import Entry
from ..jobs import playing
from ..jobs.playing import PlaybackRequest
from ..notices import Notice, ending, sentence
from ..widgets.chart_view import ChartView
from ..widgets.dialogs import choose_output
from ..widgets.form import Form
from ..widgets.layout import GAP, column, row, sidebar, splitter, tabs
from ..widgets.parts import button, clock_text, label
from .experiment import ExperimentPage
from .live import ValueDisplay, ValuesCard

T = TypeVar("T")
_POWER = Entry("power", "Laser power", "It stays steady.", unit="mW, dBm", default="10 mW")
_DURATION = Entry("duration", "Play for", "Such as 30 s.", unit="s, min", default="until stopped")
_IPERF3 = Entry(
    "iperf3",
    "iperf3 server",
    "For a campaign: HOST or HOST:PORT, beyond the modem. Its datagrams are counted.",
    "text",
    default="none",
)
_WHAT = (
    "Playback makes the bench a link emulator. The laser gives steady light, and the attenuator "
    "plays the channel of the Experiment tab at its true speed, over and over, for a modem of your "
    "own.\n\nIt needs a voltage-driven attenuator. An oscilloscope as the detector checks what "
    "arrives.\n\nWith received powers under the experiment's Playback campaign, it plays each of "
    "them into a run file."
)
_BLANK = Chart(playing.FADES, blank="Press Play, and the fades are drawn here.")


class PlaybackPage(QWidget):
    """It plays the channel of `experiment`, and `fit` is offered each recording."""

    def __init__(
        self,
        session: Session,
        runner: Runner,
        experiment: ExperimentPage,
        fit: Callable[[Path], None],
    ) -> None:
        super().__init__()
        self._session, self._experiment, self._fit = session, experiment, fit
        self._runner, self._name = runner, ""
        self._campaign: Path | None = None  # its run file, once that exists
        self.form, self.keep = Form(self, Draft()), QCheckBox("Keep what arrives in a file")
        self.play = button("Play…", self._ask, "A real bench asks before light.", "primary")
        self.time = ValueDisplay("Played for")
        self.error = ValueDisplay("Error, arrived against wanted")
        self.floor = ValueDisplay("Valid down to an outage of")
        self.card = ValuesCard(self.time, self.error, self.floor)
        self.chart, self.table = ChartView(_BLANK), QTreeWidget()
        self.table.setHeaderLabels(("", "Wanted", "Arrived"))
        self.table.setRootIsDecorated(False)
        if header := self.table.header():
            header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.views = tabs({"Fades": self.chart, "Statistics": self.table})
        self.warnings = label(look="caution", wrap=True)
        side = sidebar(
            self.form.section("Playback", (_POWER, _DURATION, _IPERF3)),
            self.keep,
            row(self.play, None),
            self.form.remarks,
            self.warnings,
            label(_WHAT, "quiet", wrap=True),
            least_width=320,
        )
        right = column(self.card, (self.views, 1))
        self.setLayout(column(splitter("playback", (side, 350), (right, 980)), margin=GAP))
        self.form.edited.connect(self._settings)
        session.changed.connect(lambda: self.play.setEnabled(session.idle))
        session.updates.connect(self._on_update)
        self._clear("Nothing is playing.")

    def showEvent(self, _: QShowEvent | None) -> None:
        """A campaign has its own durations and powers, and a transmitter sets its own power."""
        campaign = self._experiment.form.draft.get("playback.received") is not None
        defaults = {"power": "as the points need"} if campaign else {}
        if self._session.has_transmitter:
            defaults["power"] = "the transmitter's"
        self.form.show_default(defaults)
        self.form.hide_fields(["duration" if campaign else "iperf3"])
        self.keep.setHidden(campaign)
        self.floor.setHidden(campaign)

    def _clear(self, words: str) -> None:
        for each in (self.time, self.error, self.floor):
            each.set_text("—")
        self.card.sentence.set_text(words)
        self.card.name.set_text(self._name)
        self.card.simulated.hide()
        self.chart.draw(_BLANK)
        self.views.setTabVisible(1, False)
        self.warnings.clear()

    def _settings(self) -> tuple[float | None, float | None] | None:
        """The power and the duration, or None with a field marked."""
        found, problems = {}, {}
        for key, limits in (("power", ("W", 1e-9, 1000.0)), ("duration", ("s", 1e-3, 1e7))):
            try:
                if (text := self.form.draft.get(key)) is not None:
                    found[key] = amount(str(text), *limits)
            except InputError as error:
                problems[key] = str(error)
        self.form.mark(problems)
        return None if problems else (found.get("power"), found.get("duration"))

    def _ask(self) -> None:
        if not ((settings := self._settings()) and (experiment := self._experiment.validated())):
            return
        power_w, duration_s = settings
        if parse_experiment(experiment.text, experiment.folder).tables.playback.received_w:
            self._begin_campaign(experiment, power_w)
            return
        if not self._session.has_transmitter:
            power_w = power_w or units.parse(_POWER.default, "W")
        begin = partial(self._begin_playback, experiment, power_w, duration_s)
        if self.keep.isChecked():
            start = Path.cwd() / time.strftime("played-%Y%m%d-%H%M%S.csv")
            kinds = "Tables (*.csv)"
            choose_output(self, self._session, "Keep what arrives", start, kinds, begin)
        else:
            begin(None)

    def _begin_playback(
        self, experiment: Queued, power_w: float | None, duration_s: float | None, out: Path | None
    ) -> None:
        request = PlaybackRequest(experiment.text, experiment.folder, power_w, duration_s, out)
        self._begin(playing.playback, request, _title(experiment, power_w), self._ended)

    def _begin_campaign(self, experiment: Queued, power_w: float | None) -> None:
        iperf3, out = self.form.draft.shown(_IPERF3) or None, default_path(self._runner.folder)
        request = PlaybackRequest(experiment.text, experiment.folder, power_w, None, out, iperf3)
        began = self._begin(playing.campaign, request, _title(experiment, power_w), self._completed)
        if began and not iperf3:
            self.warnings.setText("With no iperf3 server, no frames are counted.")

    def resume(self, path: Path, name: str, bench_path: str | None) -> None:
        """Play the points that a campaign has left."""
        if self._runner.use_bench_of_run(False, bench_path):
            self._begin(playing.resume_campaign, path, name, self._completed)

    def _begin(
        self, job: Callable[..., T], request: object, name: str, done: Callable[[T], None]
    ) -> bool:
        if began := self._session.begin("playback", job, request, done=done, failed=self._failed):
            self._name, self._campaign = name, None
            self._clear("Preparing the fades…")
        return began

    def _on_update(self, update: object) -> None:
        if self._session.job != "playback":
            return
        if isinstance(update, playing.PlaybackReady):
            self.card.simulated.setVisible(update.simulated)
            self.chart.simulated = update.simulated
            self.card.sentence.set_text(update.words)
            self.floor.set_text(*update.floor)
            if update.chart:
                self.chart.draw(update.chart)
        elif isinstance(update, playing.PlaybackProgress):
            until = f"of {units.duration(update.duration_s)}" if update.duration_s else "until Stop"
            self.time.set_text(clock_text(update.seconds), until)
            if math.isfinite(update.rms_error_db):
                self.error.set_text(f"{update.rms_error_db:.2f} dB", "rms, within the range")
            elif self.error.value.text() == "—":
                self.error.set_text("—", "Nothing is recorded.")
            if update.chart:
                self.chart.draw(update.chart)
        elif isinstance(update, CampaignStarted):
            self._campaign = update.path
        elif isinstance(update, Event):
            line = sentence(update.text)
            if update.kind == "warning":
                line = f"⚠ {line}"
            self.warnings.setText(f"{self.warnings.text()}\n{line}".strip())

    def _ended(self, ended: playing.PlaybackEnded) -> None:
        self.time.set_text(clock_text(ended.seconds), "It has ended.")
        self.table.clear()
        self.table.addTopLevelItems(QTreeWidgetItem(each) for each in ended.rows)
        self.views.setTabVisible(1, bool(ended.rows))
        fit = (("Fit it", partial(self._fit, ended.recording)),) if ended.recording else ()
        self._session.log(ended.words)
        self._session.notify(Notice(sentence(ended.words), "good", fit))

    def _completed(self, _: None) -> None:
        words = "The campaign is complete. The Runs tab has its table."
        self.time.set_text(self.time.value.text(), "It has ended.")
        self.card.sentence.set_text(words)
        if self._campaign:
            self._runner.stored.emit(self._campaign)
        self._session.log(words)
        self._session.notify(Notice(words, "good"))

    def _failed(self, error: FsoharqError) -> None:
        session = self._session
        self._clear("Nothing is playing.")
        notice = ending("playback", error, lambda fix: self._experiment.apply(fix, self._ask))
        if path := self._campaign:
            self._runner.stored.emit(path)
            notice = replace(notice, text=f"{notice.text} Its finished points are stored.")
            if bench := session.bench:
                resume = partial(self.resume, path, self._name, str(bench.path))
                notice = replace(notice, actions=(("Resume run", resume),))
        if isinstance(error, Stopped) or not session.laser.alarm:
            session.notify(notice)


def _title(experiment: Queued, power_w: float | None) -> str:
    return f"{experiment.name}  ·  {units.show(power_w, 'W')}" if power_w else experiment.name
