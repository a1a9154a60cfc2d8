"""Starting and ending the live reading, and telling the operator what happens."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtCore import QTimer

from ...errors import FsoharqError, Stopped
from ...testbed.operations.lit_bench import Level
from ...testbed.operations.monitoring import IDLE_S, Order, View
from ...testbed.operations.path_loss import Loss
from ...testbed.operations.trace_file import Recorded
from ...testbed.settings import units
from ..jobs import aligning
from ..qt import Child, signal
from .notices import Notice, failure, sentence
from .session import Session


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
        session.news.connect(self._hear)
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
        self._session.begin(
            "alignment",
            aligning.align,
            light,
            top,
            IDLE_S,
            done=self._timed_out,
            failed=self._ended,
        )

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

    def _hear(self, news: object) -> None:
        session = self._session
        if not self.active:
            return
        if isinstance(news, View):
            self.view = news
            self.changed.emit()
        elif isinstance(news, Recorded):
            fit = (("Fit it", lambda: self._fit(news.path)),)
            self._recorded = Notice(
                sentence(str(news)), "warning" if news.doubtful else "good", fit
            )
            session.tell(self._recorded)
        elif isinstance(news, Loss) and session.bench:
            session.use_bench(news.bench)
            session.tell(Notice(sentence(news.words), "good"))
        elif isinstance(news, Loss):
            text = f"The loss is {news.loss_db:g} dB. The built-in bench has no file to keep it in."
            session.tell(Notice(text, "good"))
        elif isinstance(news, FsoharqError):
            session.fail(news)

    def _finish(self, notice: Notice | None) -> None:
        self.view = None
        self.changed.emit()
        notice = None if self._next else notice
        if kept := self._recorded:
            text = f"{notice.text} {kept.text}" if notice else kept.text
            notice = Notice(text, (notice or kept).level, kept.actions)
        if notice:
            self._session.tell(notice)

    def _begin_next(self) -> None:
        """After the guard has switched off, the window does too, which delays the next job."""
        if self._next and self._session.idle:
            following, kept, self._next = self._next, self._recorded, None
            following()
            if kept:
                self._session.tell(kept)

    def _timed_out(self, _: bool) -> None:
        self._finish(Notice(f"The light went off, after {units.duration(IDLE_S)} untouched."))

    def _ended(self, error: FsoharqError) -> None:
        if not isinstance(error, Stopped):
            self._next = None
            self._finish(None if self._session.laser.alarm else failure(error))
        else:
            self._finish(Notice(sentence(f"the light was {error}")) if self.with_light else None)
