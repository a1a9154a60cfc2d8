"""The bench in use, its laser's state and the one job on it. Every way of stopping is here."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from PyQt6.QtCore import QObject

from ...calibration import Step
from ...drivers.roles import LaserStatus
from ...errors import FsoharqError, InputError, LaserNotOff, Stopped
from ...testbed.operations.switching_off import off
from ...testbed.records import Event
from ...testbed.settings.bench import Bench, load_bench
from ..jobs import bench as bench_jobs
from ..jobs.bench import ConsentRequest, LaserReport
from ..jobs.worker import WireLogBuffer, as_fsoharq_error
from ..notices import Notice, ending, failure
from ..qt import Child, one_shot, repeating, signal
from .worker import Failed, Worker, WorkerDied


class LaserState(Child):
    """`on` and `trips` are None unless read back, and `unknown_reason` then says why.

    `alarm` is set by a failure to switch off, until the laser reads off or a person confirms it.
    """

    changed = signal()
    _switched = signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.on: bool | None = None
        self.trips: tuple[str, ...] | None = None
        self.unmonitored: tuple[str, ...] | None = None
        self.unknown_reason = self.alarm = ""
        self.switching = False
        self.wire_log = WireLogBuffer()
        self._switched.connect(self._after_switching)

    def read_back(self, status: LaserStatus) -> None:
        self.on, self.trips, self.unknown_reason = status.on, status.trips, ""
        self.unmonitored = status.unmonitored
        if not status.on:
            self.alarm = ""
        self.changed.emit()

    def unknown(self, unknown_reason: str) -> None:
        self.on, self.trips, self.unknown_reason = None, None, unknown_reason
        self.changed.emit()

    def not_off(self, message: str) -> None:
        self.alarm = message
        self.unknown(message)

    def confirm_off_by_hand(self) -> None:
        self.alarm = ""
        self.unknown("It was switched off by hand, and has not been read back.")

    def switch_off(self, bench: Bench | Path) -> None:
        """On a thread of this process, so that it works whatever has become of the worker."""
        if not self.switching:
            self.switching = True
            threading.Thread(target=self._off, args=(bench,), name="laser-off").start()
            self.changed.emit()

    def _off(self, bench: Bench | Path) -> None:
        failure = ""
        try:
            with self.wire_log.listening():
                off(bench)
        except LaserNotOff as error:
            failure = str(error)
        except Exception as error:
            failure = f"THE LASER WAS NOT REACHED. Use its key or its front panel. Cause: {error}"
        with suppress(RuntimeError):  # The window has been destroyed.
            self._switched.emit(failure)

    def _after_switching(self, failure: str) -> None:
        self.switching = False
        if failure:
            self.not_off(failure)
        else:
            self.on, self.unknown_reason, self.alarm = False, "", ""
            self.changed.emit()


Job = Literal["run", "calibration", "check", "alignment", "playback"]

_GUARD_MS = 500  # for a job's guard to switch off, before the window switches off directly
_NO_LASER = "No bench file is in use, so no real laser was reached. Use its key or its front panel."


class Session(Child):
    """`bench` is None for the built-in one. No job starts while `not_ready_reason` is set."""

    changed = signal()
    bench_changed = signal()
    began = signal(str)
    updates = signal(object)
    stopped = signal()
    notified = signal(object)  # a Notice, or None to clear it
    logged = signal(object)  # an Event that the operator caused

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.instruments = Worker(self, lambda _: None)  # A poll that fails is simply repeated.
        self.files = Worker(self, self.fail, low_priority=True)
        self.solver = Worker(self, self.fail, low_priority=True)
        self.laser = LaserState(self)
        self.bench: Bench | None = None
        self.simulated, self.not_ready_reason = True, ""
        self._invalid_file: Path | None = None
        self.job: Job | None = None
        self.question: ConsentRequest | None = None
        self.stopping = self.paused = False
        self._job_has_laser = self._off_pending = self._resuming = False
        self._last_question = ConsentRequest(0.0)
        self._guard_timeout = one_shot(self, self._switch_off_directly)
        self._poll_timer = repeating(self, self._poll, round(1e3 * bench_jobs.POLL_S))
        self.laser.changed.connect(self.changed)

    @property
    def idle(self) -> bool:
        return self.job is None and not self.laser.switching

    def notify(self, notice: Notice | None) -> None:
        self.notified.emit(notice)

    def log(
        self, text: str, kind: Literal["notice", "note", "warning", "fault"] = "notice"
    ) -> None:
        self.logged.emit(Event(time.time(), kind, text))

    def fail(self, error: FsoharqError) -> None:
        self.notify(failure(error))

    def warn(self, text: str) -> None:
        self.fail(InputError(text))

    @contextmanager
    def showing_errors(self) -> Iterator[None]:
        try:
            yield
        except FsoharqError as error:
            self.fail(error)

    def write(self, job: Callable[..., Sequence[Path]], what: object, out: Path) -> None:
        """Have `job(context, what, out)` write its files, and say which they were."""

        def wrote(paths: Sequence[Path]) -> None:
            self.notify(Notice(f"Wrote {' and '.join(map(str, paths))}.", "good"))

        self.notify(Notice(f"Writing {out.name}…"))
        self.files.submit(job, what, out, done=wrote)

    def use_bench(
        self, bench: Bench | None, not_ready_reason: str = "", invalid_file: Path | None = None
    ) -> None:
        """`invalid_file` is a bench file with mistakes, whose laser the off button still tries."""
        before, laser = (self.bench, self.built_in), self._which_laser()
        self.bench, self.not_ready_reason = bench, not_ready_reason
        self._invalid_file = invalid_file
        self.simulated = bench_jobs.known_simulated(bench) if bench else not not_ready_reason
        if self._which_laser() != laser:
            self.laser.unknown("It has not been read yet.")
        if (bench, self.built_in) != before:
            self.bench_changed.emit()
            self._poll()
        self.changed.emit()

    @property
    def built_in(self) -> bool:
        return self.bench is None and not self.not_ready_reason

    @property
    def has_transmitter(self) -> bool:
        """Whether the light is a transmitter's, which the window can neither set nor switch off."""
        return bool(self.bench and not self.bench.source.controlled)

    def _which_laser(self) -> object:
        return self.bench.source.connection if self.bench else self.built_in

    def _poll(self) -> None:
        """Through the jobs' own worker, so that a poll has closed its link before a job starts."""
        if (bench := self.bench) and self.idle and not self.instruments.busy:

            def seen(report: LaserReport) -> None:
                if bench == self.bench:
                    self._on_laser_report(report)

            self.instruments.submit(bench_jobs.poll_laser, bench, done=seen)

    def _on_laser_report(self, report: LaserReport) -> None:
        if self.laser.switching:
            return
        if report.status:
            self.laser.read_back(report.status)
        else:
            self.laser.unknown(report.unknown_reason)

    def _ready(self) -> bool:
        if self.laser.alarm and not self.not_ready_reason:
            text = "Nothing starts until the laser is known to be off."
            self.notify(Notice(text, "warning", of_alarm=True))
            return False
        try:
            if self.not_ready_reason:
                raise InputError(self.not_ready_reason)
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
        failed: Failed | None = None,
    ) -> bool:
        """Start `work(context, bench, *arguments)`, unless the bench is busy or not ready."""
        if not (self.idle and self._ready()):
            return False

        def succeeded(result: object) -> None:
            self._ended(None)
            done(result)

        def ended_in_error(error: FsoharqError) -> None:
            self._ended(error)
            if failed:
                failed(error)
            elif isinstance(error, Stopped) or not self.laser.alarm:
                self.notify(ending(job, error))

        self.instruments.submit(
            work,
            self.bench,
            *arguments,
            done=succeeded,
            failed=ended_in_error,
            updates=self._on_update,
        )
        self.job, self.stopping, self.paused, self._job_has_laser = job, False, False, False
        self.notify(None)
        self.began.emit(job)
        self.changed.emit()
        return True

    def _on_update(self, update: object) -> None:
        if isinstance(update, LaserStatus):
            self._job_has_laser = True
            self.laser.read_back(update)
        elif isinstance(update, LaserReport):
            self._on_laser_report(update)
        elif isinstance(update, ConsentRequest) and not self.stopping:
            self.question, self._resuming, self._last_question = update, False, update
            self.changed.emit()
        elif (
            self.built_in
            and not self._job_has_laser
            and isinstance(update, Step) != bool(self.laser.on)
        ):
            # Its own calibration reports only its steps, and ends with the laser confirmed off.
            if calibrating := isinstance(update, Step):
                self.log("The built-in bench is calibrating itself.")
            self.laser.read_back(LaserStatus(calibrating, 0.0))
        self.updates.emit(update)

    def _ended(self, error: FsoharqError | None) -> None:
        self.job, self.question, self.stopping, self.paused = None, None, False, False
        if isinstance(error, LaserNotOff) and self.bench:
            self.laser.not_off(str(error))
        elif isinstance(error, WorkerDied) or self.laser.on:
            self.laser.unknown("The job ended without reading it back.")
            self._off_pending |= self._job_has_laser or isinstance(error, WorkerDied)
        self._switch_off_directly()
        self.changed.emit()
        self._poll()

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
        """End the job. Its guard switches the laser off first."""
        self.instruments.order("stop", reason)
        self.stopping, self.question = self.job is not None, None
        self.stopped.emit()
        self.changed.emit()

    def laser_off(self) -> None:
        """The off button, or one of its keys."""
        self._switch_off("stopped by the off button")
        self.log("SWITCH LASER OFF was pressed.")
        if self.has_transmitter:
            self.log("fsoharq cannot switch the transmitter off. Do so at the modem.", "warning")

    def _switch_off(self, reason: str) -> None:
        """The guard is quickest. The window also switches off, in case the worker has hung."""
        self._off_pending = True
        if not (self.job and self._job_has_laser):
            self._switch_off_directly()
        elif not self._guard_timeout.isActive():
            self._guard_timeout.start(_GUARD_MS)
        self.stop(reason)
        if not (self.job or self.bench or self._invalid_file):
            self.notify(Notice(_NO_LASER, "warning"))

    def _switch_off_directly(self) -> None:
        self._guard_timeout.stop()
        pending, self._off_pending = self._off_pending, False
        if pending and (bench := self.bench or self._invalid_file):
            self.laser.switch_off(bench)

    def switch_off_if_lit(self, reason: str) -> None:
        """As `laser_off`, but a laser that is off, or is another program's, is left alone."""
        if self.laser.on or self.laser.alarm or (self.job and self._job_has_laser):
            self._switch_off(reason)
        else:
            self.stop(reason)

    def crashed(self, error: BaseException) -> None:
        try:
            self.switch_off_if_lit("stopped by an error in the window")
        finally:
            self.fail(as_fsoharq_error(error))

    def close(self) -> None:
        self._poll_timer.stop()
        for worker in (self.instruments, self.files, self.solver):
            worker.close()
