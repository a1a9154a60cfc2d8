"""The bench in use and the one job on it. Every way of stopping meets here."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from PyQt6.QtCore import QObject, QTimer

from ...calibration import Step
from ...drivers.roles import LaserStatus
from ...errors import FsoharqError, InputError, LaserNotOff, Stopped
from ...testbed.records import Event
from ...testbed.settings.bench import Bench, load_bench
from ..jobs import bench as bench_jobs
from ..jobs.bench import Question, Sighting
from ..jobs.worker import explained
from ..qt import Child, signal
from .laser import Laser
from .notices import Notice, failure
from .worker import Worker, WorkerDied

Job = Literal["run", "calibration", "check", "alignment", "playback"]

_GUARD_MS = 500  # for a job's guard to switch off, before the window goes to the laser itself
_NO_LASER = "No bench file is in use, so no real laser was reached. Use its key or its front panel."


class Session(Child):
    """`bench` is None for the built-in simulated one. While `unready` says why, no job starts."""

    changed = signal()
    bench_changed = signal()
    began = signal(str)
    news = signal(object)
    stopped = signal()
    told = signal(object)  # a Notice, or None to take it down
    logged = signal(object)  # an Event of the operator's doing

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.instruments, self.files = Worker(self), Worker(self, humble=True)
        self.solver = Worker(self, humble=True)
        self.laser = Laser(self)
        self.bench: Bench | None = None
        self.simulated, self.unready = True, ""
        self._broken: Path | None = None
        self.job: Job | None = None
        self.question: Question | None = None
        self.stopping = self.paused = False
        self._guarded = self._off_owed = self._resuming = False
        self._last_question = Question(0.0)
        self._grace = QTimer(self)
        self._grace.setSingleShot(True)
        self._grace.timeout.connect(self._go_to_laser)
        self._looks = QTimer(self)
        self._looks.timeout.connect(self._look)
        self._looks.start(round(1e3 * bench_jobs.LOOK_S))
        self.laser.changed.connect(self.changed)

    @property
    def idle(self) -> bool:
        return self.job is None and not self.laser.switching

    def tell(self, notice: Notice | None) -> None:
        self.told.emit(notice)

    def log(self, text: str, kind: Literal["notice", "note"] = "notice") -> None:
        self.logged.emit(Event(time.time(), kind, text))

    def fail(self, error: FsoharqError) -> None:
        self.tell(failure(error))

    def write(self, job: Callable[..., Sequence[Path]], what: object, out: Path) -> None:
        """Have `job(port, what, out)` write its files, and say which they were."""

        def wrote(paths: Sequence[Path]) -> None:
            self.tell(Notice(f"Wrote {' and '.join(map(str, paths))}.", "good"))

        self.tell(Notice(f"Writing {out.name}…"))
        self.files.submit(job, what, out, done=wrote, failed=self.fail)

    def use_bench(self, bench: Bench | None, unready: str = "", broken: Path | None = None) -> None:
        """`broken` is a bench file with mistakes in it, whose laser the off button still tries."""
        before, laser = (self.bench, self.built_in), self._which_laser()
        self.bench, self.unready, self._broken = bench, unready, broken
        self.simulated = bench_jobs.known_simulated(bench) if bench else not unready
        if self._which_laser() != laser:
            self.laser.unknown("It has not been read yet.")
        if (bench, self.built_in) != before:
            self.bench_changed.emit()
            self._look()
        self.changed.emit()

    @property
    def built_in(self) -> bool:
        return self.bench is None and not self.unready

    def _which_laser(self) -> object:
        return self.bench.connections["laser"] if self.bench else self.built_in

    def _look(self) -> None:
        """Through the jobs' own worker, so that a look has let go before a job takes the laser."""
        if (bench := self.bench) and self.idle and not self.instruments.busy:

            def seen(sighting: Sighting) -> None:
                if bench == self.bench:
                    self._sighted(sighting)

            self.instruments.submit(bench_jobs.look, bench, done=seen, failed=lambda _: None)

    def _sighted(self, sighting: Sighting) -> None:
        if self.laser.switching:
            return
        if sighting.status:
            self.laser.read_back(sighting.status)
        else:
            self.laser.unknown(sighting.doubt)

    def _ready(self) -> bool:
        try:
            if self.laser.alarm or self.unready:
                raise InputError(
                    self.unready or "Nothing starts until the laser is known to be off."
                )
            # Someone may have lowered a limit in the file since it was opened.
            if self.bench and self.bench.path:
                self.use_bench(load_bench(self.bench.path))
        except InputError as error:
            self.fail(error)
            return False
        return True

    def begin(
        self,
        job: Job,
        work: Callable[..., Any],
        *arguments: object,
        done: Callable[[Any], object],
        failed: Callable[[FsoharqError], object] | None = None,
    ) -> bool:
        """Start `work(port, bench, *arguments)`, unless something stands in the way."""
        if not (self.idle and self._ready()):
            return False

        def succeeded(result: object) -> None:
            self._ended(None)
            done(result)

        def did_not(error: FsoharqError) -> None:
            self._ended(error)
            if failed:
                failed(error)
            elif isinstance(error, Stopped):
                self.tell(Notice(f"The {job} was {error}."))
            elif not self.laser.alarm:
                self.fail(error)

        self.instruments.submit(
            work, self.bench, *arguments, done=succeeded, failed=did_not, news=self._hear
        )
        self.job, self.stopping, self.paused, self._guarded = job, False, False, False
        self.tell(None)
        self.began.emit(job)
        self.changed.emit()
        return True

    def _hear(self, news: object) -> None:
        if isinstance(news, LaserStatus):
            self._guarded = True
            self.laser.read_back(news)
        elif isinstance(news, Sighting):
            self._sighted(news)
        elif isinstance(news, Question) and not self.stopping:
            self.question, self._resuming, self._last_question = news, False, news
            self.changed.emit()
        elif self.built_in and not self._guarded and isinstance(news, Step) != bool(self.laser.on):
            # Its own calibration tells only of its steps, and ends with the laser confirmed off.
            if calibrating := isinstance(news, Step):
                self.log("The built-in bench is calibrating itself.")
            self.laser.read_back(LaserStatus(calibrating, 0.0))
        self.news.emit(news)

    def _ended(self, error: FsoharqError | None) -> None:
        self.job, self.question, self.stopping, self.paused = None, None, False, False
        if isinstance(error, LaserNotOff) and self.bench:
            self.laser.not_off(str(error))
        elif isinstance(error, WorkerDied) or self.laser.on:
            self.laser.unknown("The job ended without reading it back.")
            self._off_owed |= self._guarded or isinstance(error, WorkerDied)
        self._go_to_laser()
        self.changed.emit()
        self._look()

    def answer(self, allowed: bool) -> None:
        if self.question is None:
            return
        if self._resuming:
            self.question, self._resuming = None, False
            self._set_paused(not allowed)
        elif allowed:
            self.question = None
            self.instruments.order("answer", True)
            self.changed.emit()
        else:
            self.stop("stopped before any light")

    def pause(self, paused: bool) -> None:
        """A bench asks before the light comes back, as someone may have reached into the beam."""
        if self.question:
            return
        if paused or self.built_in:
            self._set_paused(paused)
        else:
            self.question, self._resuming = self._last_question, True
            self.changed.emit()

    def _set_paused(self, paused: bool) -> None:
        self.instruments.order("pause", paused)
        if paused != self.paused:
            self.log("Pause was pressed, so the light goes off." if paused else "The run resumes.")
        self.paused = paused
        self.changed.emit()

    def stop(self, reason: str) -> None:
        """End the job. Its guard puts the light out first of all."""
        self.instruments.order("stop", reason)
        self.stopping, self.question = self.job is not None, None
        self.stopped.emit()
        self.changed.emit()

    def laser_off(self) -> None:
        """The off button, or one of its keys."""
        self._switch_off("stopped by the off button")
        self.log("SWITCH LASER OFF was pressed.")

    def _switch_off(self, reason: str) -> None:
        """The guard is quickest. The window follows it up, in case the worker has hung."""
        self._off_owed = True
        if not (self.job and self._guarded):
            self._go_to_laser()
        elif not self._grace.isActive():
            self._grace.start(_GUARD_MS)
        self.stop(reason)
        if not (self.job or self.bench or self._broken):
            self.tell(Notice(_NO_LASER, "warning"))

    def _go_to_laser(self) -> None:
        self._grace.stop()
        owed, self._off_owed = self._off_owed, False
        if owed and (bench := self.bench or self._broken):
            self.laser.switch_off(bench)

    def put_out(self, reason: str) -> None:
        """As `laser_off`, but a laser that is dark, or is another program's, is left alone."""
        if self.laser.on or self.laser.alarm or (self.job and self._guarded):
            self._switch_off(reason)
        else:
            self.stop(reason)

    def crashed(self, error: BaseException) -> None:
        try:
            self.put_out("stopped by an error in the window")
        finally:
            self.fail(explained(error))

    def close(self) -> None:
        self._looks.stop()
        for worker in (self.instruments, self.files, self.solver):
            worker.close()
