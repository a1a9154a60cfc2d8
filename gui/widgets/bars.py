"""What is always in view: the laser's state, the off button, the controls, banners and progress."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from PyQt6.QtCore import QEvent, QObject, Qt
from PyQt6.QtGui import QKeySequence, QMouseEvent, QResizeEvent, QShortcut
from PyQt6.QtWidgets import (
    QApplication,
    QFrame,
    QLabel,
    QMessageBox,
    QProgressBar,
    QTabWidget,
    QWidget,
)

from ...calibration import Step
from ...drivers.safety import alarms
from ...testbed.operations.monitoring import IDLE_S, View
from ...testbed.records import Briefing, Planning
from ...testbed.settings import units
from ..charts.live import Opened, RunProgress
from ..control.runner import Runner
from ..control.session import Session
from ..jobs.bench import ConsentRequest
from ..jobs.playing import PlaybackProgress, PlaybackReady
from ..notices import Action, Notice, reworded
from ..qt import Child, one_shot, repeating, signal
from .layout import banner_row, column, delete_widgets, panel, row
from .parts import Elided, button, label, restyle, set_hint, truncated

OFF, OFF_KEYS = "SWITCH LASER OFF", ("F12", "Ctrl+L")
_POLL_MS = 100  # less than it takes to move the mouse from a menu to the button

_LONGEST_NOTICE = 700  # characters
_CLICK_DELAY_MS = 500
_PRESSES = QEvent.Type.MouseButtonPress, QEvent.Type.MouseButtonDblClick
_BAR_STEPS = 1000
_READY = "Ready. Start runs the experiment that is on the Experiment tab."
_INDICATOR_CHARACTERS = 30
_DOUBLE_CLICK_MS = 700
_NARROW, _LEAST_WIDTH = 1150, 860  # pixels


class Banner(QFrame):
    """One that is not `dismissable` stays until its owner clears it.

    Its buttons allow light or silence an alarm, and appear where other buttons just stood. So
    they ignore the mouse until they can have been seen.
    """

    posted = signal()

    def __init__(self, show_wire: Callable[[], None], *, dismissable: bool = False) -> None:
        super().__init__()
        self.text = label(wrap=True)
        self._show_wire, self._dismissable = show_wire, dismissable
        self._buttons = row()
        self.setLayout(banner_row(self.text, self._buttons))
        self.notice: Notice | None = None
        self.click_delay = one_shot(self)
        self.hide()

    def eventFilter(self, _: QObject | None, event: QEvent | None) -> bool:
        return event is not None and event.type() in _PRESSES and self.click_delay.isActive()

    def post(self, notice: Notice | None) -> None:
        if notice == self.notice:
            return
        self.notice = notice
        delete_widgets(self._buttons)
        self.setVisible(notice is not None)
        self.posted.emit()
        if notice is None:
            self.text.clear()
            return
        # An alarm or a question before light is never cut short.
        self.text.setText(
            truncated(notice.text, _LONGEST_NOTICE) if self._dismissable else notice.text
        )
        restyle(self, "tone", notice.level)
        if not self._dismissable:
            self.click_delay.start(_CLICK_DELAY_MS)
        for text, action in notice.actions:
            self._offer(text, action)
        for link in notice.links:
            self._add(*link)
        if notice.wire:
            self._add("Wire log", self._show_wire)
        if self._dismissable and not notice.final:
            self._offer("Dismiss", lambda: None)

    def _offer(self, text: str, action: Callable[[], object]) -> None:
        def act() -> None:
            if self._dismissable:
                self.post(None)
            action()

        self._add(text, act)

    def _add(self, text: str, action: Callable[[], object]) -> None:
        self._buttons.addWidget(made := button(text, action))
        QObject.installEventFilter(made, self)
        made.show()


class _StoredAlarm(Banner):
    """It is shown until that laser has been switched off, which clears the alarm's file."""

    def __init__(self, session: Session) -> None:
        super().__init__(lambda: None)
        self._session = session
        self._shown: dict[Path, str] = {}
        self._ours = False
        self._set_aside: set[Path] = set()
        session.changed.connect(self._poll)
        self._poll()

    def _poll(self) -> None:
        session = self._session
        if not session.idle:
            return
        own = alarms.standing(session.bench.source.connection) if session.bench else {}
        found = {} if session.laser.alarm else alarms.standing() | own
        found = {path: text for path, text in found.items() if path not in self._set_aside}
        if (found, bool(own)) == (self._shown, self._ours):
            return
        self._shown, self._ours = found, bool(own)
        words = " ".join(text.partition("\n")[0] for text in found.values())
        ways: list[Action] = [("I have checked it", self._hide)]
        if own:
            ways.insert(0, ("Switch it off now", session.laser_off))
        else:
            words += " To clear this, open that bench and switch its laser off."
        self.post(Notice(words, "danger", tuple(ways)) if found else None)

    def _hide(self) -> None:
        """Until the window is next opened."""
        self._set_aside |= self._shown.keys()
        self._shown = {}
        self.post(None)


class _OffButtonAccess(Child):
    """An open menu would consume the click, and Qt's own modal boxes would block the keys too."""

    def __init__(self, off_button: QWidget, laser_off: Callable[[], None]) -> None:
        super().__init__(off_button)
        self._button, self._laser_off = off_button, laser_off
        self._bind_keys(off_button, Qt.ShortcutContext.ApplicationShortcut)
        repeating(self, self._poll, _POLL_MS)

    def _bind_keys(self, widget: QWidget, context: Qt.ShortcutContext) -> None:
        shortcut = QShortcut(widget)
        shortcut.setKeys([QKeySequence(key) for key in OFF_KEYS])
        shortcut.setContext(context)
        shortcut.setAutoRepeat(False)
        shortcut.activated.connect(self._laser_off)

    def _poll(self) -> None:
        if not self._button.isVisible():
            return
        if popup := QApplication.activePopupWidget():
            cast(QObject, popup).installEventFilter(self)
        if (modal := QApplication.activeModalWidget()) and not modal.property("laser_off"):
            modal.setProperty("laser_off", True)
            self._bind_keys(modal, Qt.ShortcutContext.WindowShortcut)
            if isinstance(modal, QMessageBox):
                off = button(OFF, self._laser_off, look="emergency")
                modal.addButton(off, QMessageBox.ButtonRole.ActionRole)

    def eventFilter(self, popup: QObject | None, event: QEvent | None) -> bool:
        if isinstance(event, QMouseEvent) and event.type() == QEvent.Type.MouseButtonPress:
            at = event.globalPosition().toPoint()
            covered = isinstance(popup, QWidget) and popup.geometry().contains(at)
            if not covered and self._button.rect().contains(self._button.mapFromGlobal(at)):
                self._laser_off()
        return False


def _show(indicator: QLabel, text: str, tone: str, hint: str = "") -> None:
    indicator.setText(truncated(text, _INDICATOR_CHARACTERS))
    restyle(indicator, "tone", tone)
    set_hint(indicator, hint)


class SafetyBar(QWidget):
    """The laser's state comes first and is the largest. The off button is always enabled."""

    def __init__(self, session: Session, start: Callable[[], None]) -> None:
        super().__init__()
        self._session = session
        self.laser, self.bench, self.interlock = label(look="indicator"), label(), label()
        self.laser.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.start = button("Start", start, "Run the Experiment tab's experiment: F5.", "primary")
        self.pause = button("Pause", self._pause_or_resume, "The light goes off meanwhile: F6.")
        stop_hint = "End the job, with the light off. A run can be resumed later: Shift+F5."
        self.stop = button("Stop", lambda: session.stop("stopped by the operator"), stop_hint)
        off_hint = f"Switch off now, end the job and halt the queue: {' or '.join(OFF_KEYS)}."
        self.off = button(f"{OFF}\n{OFF_KEYS[0]}", lambda: None, off_hint, "emergency")
        self.off.pressed.connect(session.laser_off)  # not `clicked`, which waits for the release
        self.off.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        _OffButtonAccess(self.off, session.laser_off)
        self._just_paused = one_shot(self, self._refresh)
        states = column(row(self.bench, None), row(self.interlock, None), gap=2)
        for each in (self.bench, self.interlock):
            each.setMinimumWidth(1)
        for control in (self.start, self.pause, self.stop):
            control.setMinimumHeight(34)
        layout = row(self.laser, (states, 1), self.start, self.pause, self.stop, label(), self.off)
        self.setLayout(layout)
        self.setMinimumWidth(_LEAST_WIDTH)
        session.changed.connect(self._refresh)
        self._refresh()

    def _pause_or_resume(self) -> None:
        self._just_paused.start(_DOUBLE_CLICK_MS)  # or its second click would undo the first
        self._session.pause(not self._session.paused)

    def resizeEvent(self, _: QResizeEvent | None) -> None:
        narrow = self.width() < _NARROW
        for each in (self.start, self.pause, self.stop):
            each.setFixedWidth(72 if narrow else 92)
        restyle(self.laser, "narrow", narrow)
        self.laser.setMinimumWidth(250 if narrow else 330)

    def _refresh(self) -> None:
        session = self._session
        self.start.setEnabled(session.idle)
        busy = session.stopping or session.question or self._just_paused.isActive()
        self.pause.setEnabled(session.job == "run" and not busy)
        self.pause.setText("Resume" if session.paused else "Pause")
        self.stop.setEnabled(session.job is not None and not session.stopping)
        path = session.bench and session.bench.path
        if session.simulated:
            name = f"SIMULATED: {path.stem}" if path else "SIMULATED bench"
            _show(self.bench, name, "info", f"No real light. {path or 'Built in.'}")
        else:
            _show(self.bench, f"Bench: {path.stem if path else 'none'}", "warning", str(path or ""))
        self._show_laser()
        self._show_interlock()

    def _show_laser(self) -> None:
        session, laser = self._session, self._session.laser
        if laser.alarm:
            _show(self.laser, "⚠ Laser MAY BE ON", "hazard", laser.alarm)
        elif session.has_transmitter:
            hint = "fsoharq cannot switch it off. The off button darkens the attenuator."
            _show(self.laser, "⚠ Transmitter may be on", "warning", hint)
        elif laser.on:
            _show(self.laser, "⚠ Laser ON", "hazard")
        elif laser.switching:
            _show(self.laser, "Switching off…", "warning")
        elif laser.on is False:
            _show(self.laser, "Laser is off", "good", "As read back from the controller.")
        elif session.built_in:
            _show(self.laser, "Laser not in use", "plain", "The simulated one starts with a job.")
        else:
            _show(self.laser, "Laser state unknown", "warning", reworded(laser.unknown_reason))

    def _show_interlock(self) -> None:
        bench, laser = self._session.bench, self._session.laser
        table = bench.tables.laser if bench else None
        needs_tec = table is None or table.tec
        unmonitored = [part for part in laser.unmonitored or () if needs_tec or part != "TEC"]
        if laser.trips:
            trips = "; ".join(laser.trips)
            _show(self.interlock, f"⚠ {trips[0].upper()}{trips[1:]}", "warning", trips)
        elif laser.trips is None or laser.unmonitored is None:
            _show(self.interlock, "Interlock not read", "plain")
        elif unmonitored:
            text = f"{', '.join(unmonitored)} not monitored"
            hint = "The driver has no query for it. Check it by hand."
            _show(self.interlock, text[0].upper() + text[1:], "warning", hint)
        else:
            _show(self.interlock, "✓ Interlock closed", "plain", "No trip is reported.")


class Banners(QWidget):
    """The alarm, the question before light, and the window's own on opening and closing."""

    def __init__(self, session: Session, runner: Runner, show_wire: Callable[[], None]) -> None:
        super().__init__()
        self._session, self._runner = session, runner
        self.alarm, self.question = Banner(show_wire), Banner(show_wire)
        self.offer = Banner(show_wire, dismissable=True)
        self.stored = _StoredAlarm(session)
        for each in (self.offer, self.stored):
            each.posted.connect(self._refresh)
        self._job = session.job
        self.setLayout(column(self.alarm, self.stored, self.question, self.offer))
        self._briefing = ""
        self._asked: tuple[ConsentRequest | None, int] = (None, 0)
        session.updates.connect(self._on_update)
        session.changed.connect(self._refresh)
        runner.changed.connect(self._refresh)
        self._refresh()

    def _on_update(self, update: object) -> None:
        if isinstance(update, Briefing):
            time = units.duration(update.seconds)
            self._briefing = f" {update.packets:,} packets should take about {time}."
            if update.capped_points:
                where = f" at {update.capped_points} of its points" if update.points > 1 else ""
                self._briefing += f" “Max packets” is probably too low for the precision{where}."
            elif update.most_packets:
                self._briefing = (
                    f" The precision should take about {update.packets:,} packets and {time}, and "
                    f"may take up to {update.most_packets:,} packets."
                )
        elif isinstance(update, PlaybackReady):
            self._briefing = f" {update.words}"

    def _refresh(self) -> None:
        session, runner, laser = self._session, self._runner, self._session.laser
        ways = (
            ("Try again", session.laser_off),
            ("I have switched it off", laser.confirm_off_by_hand),
        )
        self.alarm.post(Notice(laser.alarm, "danger", ways, wire=True) if laser.alarm else None)
        waiting = len(runner.queue) if runner.queue_running and session.job == "run" else 0
        if ((asked := session.question), waiting) != self._asked:
            self._asked = asked, waiting
            self.question.post(self._ask(asked, waiting) if asked else None)
        if session.job != self._job:  # What was offered no longer applies.
            self._job = session.job
            self.offer.post(None)
        self.setHidden(all(each.isHidden() for each in self.findChildren(Banner)))

    def _ask(self, question: ConsentRequest, waiting: int) -> Notice:
        launch_w = question.launch_w
        session, power = self._session, units.show(launch_w, "W")
        text, yes = f"The laser will give up to {power}. ", f"Switch on, up to {power}"
        if session.has_transmitter:
            text, yes = f"The transmitter gives {power}. ", "Let its light through"
        if question.warning:
            text += f"{reworded(question.warning)} "
        if session.job == "alignment":
            text += (
                "A misaligned beam may leave the path unseen. It goes off when you leave this tab, "
                f"or after {units.duration(IDLE_S)} untouched. Is everyone protected?"
            )
        else:
            text += "Is the beam enclosed, and is everyone protected?"
        if session.job in ("run", "playback") and not session.paused:
            text += self._briefing

        def for_all() -> None:
            self._runner.allow_queue(launch_w)
            session.answer(True)

        actions: list[Action] = [(yes, lambda: session.answer(True))]
        if waiting:
            actions.append((f"Switch on for the {waiting} queued too", for_all))
        return Notice(text, "warning", (*actions, ("Cancel", lambda: session.answer(False))))


class StatusBar(QWidget):
    """The latest notice, on the `tabs` that it concerns, and the job's progress."""

    def __init__(self, session: Session, show_wire: Callable[[], None], tabs: QTabWidget) -> None:
        super().__init__()
        self._session, self._tabs, self._posted_on = session, tabs, 0
        self.text, self.bar = Elided(), QProgressBar()
        self.bar.setRange(0, _BAR_STEPS)
        self.bar.setFixedSize(300, 8)
        self.bar.setTextVisible(False)
        self.notice = Banner(show_wire, dismissable=True)
        self._progress = panel(row((self.text, 1), self.bar, margin=4))
        self.setLayout(column(self.notice, self._progress, gap=0))
        session.notified.connect(self._post)
        tabs.currentChanged.connect(lambda _: self._place(self.notice.notice))
        self.notice.posted.connect(self._refresh)
        self._points, self._doing = 1, ""
        session.began.connect(lambda job: self._advance(f"Preparing the {job}", 0, 1))
        session.updates.connect(self._on_update)
        session.changed.connect(self._refresh)
        self._refresh()

    def _post(self, notice: Notice | None) -> None:
        self._posted_on = self._tabs.currentIndex()
        self._place(notice)

    def _place(self, notice: Notice | None) -> None:
        """Show it if it concerns the tab in view. A warning leads to the others that it names."""
        tabs, here = self._tabs, self._tabs.currentIndex()
        if notice is None:
            self.notice.post(None)
            return
        titles = {at: tabs.tabText(at) for at in range(tabs.count())}
        named = [at for at, title in titles.items() if f"{title} tab" in notice.text]
        named += [at for at, title in titles.items() if title == notice.tab and at not in named]
        links = tuple(
            (f"Go to {titles[at]}", partial(tabs.setCurrentIndex, at))
            for at in named
            if at != here and notice.level == "warning"
        )
        self.notice.post(replace(notice, links=links))
        self.notice.setVisible(here in (self._posted_on, *named))
        self._refresh()

    def _on_update(self, update: object) -> None:
        match update:
            case Planning(done, total):
                self._advance(f"Planning point {done + 1} of {total}", done, total)
            case Briefing():
                self._advance("Preparing the run", 0, 1)
            case Step():
                self._advance(f"Calibrating: {update.stage}", update.done, update.total)
            case View(recorded=None):
                self._advance("Reading the detector", 0, 1)
            case View():
                self._advance(f"Recording: {update.recorded:,} readings", 0, 1)
            case PlaybackReady():
                self._advance("Loading the fades", 0, 1)
            case PlaybackProgress(seconds, duration_s):
                done = round(_BAR_STEPS * seconds / duration_s) if duration_s else 0
                self._advance("Playing fades", done, _BAR_STEPS)
            case Opened():
                self._points = len(update.plans)
                self._advance("Switching on", 0, 1)
            case RunProgress(point, done, total, left_s, paused):
                text = f"Point {point + 1} of {self._points}:  " if self._points > 1 else ""
                text += f"{done:,} of {total:,} packets"
                if math.isfinite(left_s):
                    text += f",  about {units.duration(left_s)} left"
                if paused:
                    text = f"Paused, with the light off.  {text}"
                self._advance(text, done, total)

    def _advance(self, doing: str, done: int, total: int) -> None:
        self.bar.setValue(_BAR_STEPS * done // max(total, 1))
        self._doing = doing
        self._refresh()

    def _refresh(self) -> None:
        session = self._session
        text = "Waiting for your answer above" if session.question else self._doing
        text = "Stopping" if session.stopping else text if session.job else _READY
        if session.laser.alarm:
            text = "The laser may be on, so nothing can start."
        if text != self.text.text():
            self.text.set_text(text)
        self.bar.setVisible(session.job not in (None, "alignment"))
        self._progress.setVisible(session.job is not None or self.notice.isHidden())
