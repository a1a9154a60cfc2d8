"""Starting and resuming runs, and the queue of experiments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ...errors import Fix, FsoharqError, InputError, LaserNotOff, Stopped
from ...testbed.records import Event
from ...testbed.running.start import default_path
from ...testbed.settings.bench import load_bench
from ..charts.live import Opened
from ..jobs import bench as bench_jobs
from ..jobs.bench import ConsentRequest
from ..notices import Notice, ending, sentence
from ..qt import Child, signal
from .session import Session


@dataclass(frozen=True, eq=False)
class Queued:
    """An experiment as it was when it was queued, and the bench file that it is for."""

    name: str
    text: str
    folder: Path
    bench: str = ""


class Runner(Child):
    """The queue moves on only after a run that completed. Any stop or failure halts it."""

    changed = signal()
    stored = signal(object)  # the path of a run that has begun or ended

    def __init__(self, session: Session, folder: Path, first_out: Path | None) -> None:
        super().__init__(session)
        self._session, self.folder, self._first_out = session, folder, first_out
        self.queue: list[Queued] = []
        self.queue_running = False
        self.path: Path | None = None  # of the current run, once its file is open
        self.unfinished: Path | None = None  # the last run, from its beginning until it is complete
        self._allowed: dict[Queued, float] = {}  # launch watts that were confirmed in advance
        self._allowed_w = 0.0
        self._dequeued: Queued | None = None  # It goes back into the queue if it never begins.
        self._logged: set[str] = set()  # the texts of the current run's events
        session.updates.connect(self._on_update)
        session.stopped.connect(self._halt)

    def start(self, experiment: Queued, apply: Callable[[Fix], object] | None = None) -> bool:
        """`apply` changes the experiment in a way that a refusal of it offers."""
        if not self._session.idle:
            return False
        if self._first_out and self._first_out.exists():
            self._first_out = None
        out = self._first_out or default_path(self.folder)
        self._allowed_w = self._allowed.pop(experiment, 0.0)
        return self._begin(bench_jobs.measure, experiment.text, experiment.folder, out, apply=apply)

    def resume(self, path: Path, own_bench: bool, bench_path: str | None) -> None:
        if self.use_bench_of_run(own_bench, bench_path):
            self._begin(bench_jobs.resume, path)

    def use_bench_of_run(self, own_bench: bool, bench_path: str | None) -> bool:
        """Change to a run's bench, or keep this one if that file has gone. False if refused."""
        session = self._session
        if not session.idle:
            return False
        try:
            bench = None if own_bench else session.bench
            if not own_bench and bench_path and Path(bench_path).exists():
                bench = load_bench(bench_path)
            if bench is None and not own_bench:
                raise InputError(f"The run's bench file {bench_path} is gone. Open it again first.")
            if bench != session.bench and (session.laser.on or session.laser.alarm):
                raise InputError("Switch this bench's laser off before going to another.")
        except InputError as error:
            session.fail(error)
            return False
        if bench != session.bench or own_bench:
            session.use_bench(bench)
        return True

    def _begin(
        self,
        work: Callable[..., list[str]],
        *arguments: object,
        apply: Callable[[Fix], object] | None = None,
    ) -> bool:
        failed = partial(self._failed, apply)
        if began := self._session.begin("run", work, *arguments, done=self._done, failed=failed):
            self.path = None
        else:
            self._allowed_w = 0.0
        return began

    def enqueue(self, experiment: Queued) -> None:
        session = self._session
        if not self.queue:
            self.queue_running = session.job == "run" and not session.stopping
        self.queue.append(replace(experiment, bench=self._bench_file()))
        self.changed.emit()

    def _bench_file(self) -> str:
        bench = self._session.bench
        return str(bench.path.resolve()) if bench and bench.path else ""

    def waiting(self) -> list[list[str]]:
        """The queue as text, with the one that has been taken from it but has no file yet."""
        queue = filter(None, (self._dequeued, *self.queue))
        return [[each.name, each.text, str(each.folder), each.bench] for each in queue]

    def restore(self, rows: list[list[str]]) -> None:
        """It comes back halted, and with no consent to light."""
        self.queue = [Queued(row[0], row[1], Path(row[2]), row[3]) for row in rows if len(row) == 4]
        self.changed.emit()

    def remove(self, index: int) -> None:
        del self.queue[index]
        self.changed.emit()

    def move_up(self, index: int) -> None:
        self.queue.insert(max(index - 1, 0), self.queue.pop(index))
        self.changed.emit()

    def run_queue(self) -> None:
        self.queue_running = bool(self.queue) and (self._session.job == "run" or self._next())
        self.changed.emit()

    def _next(self) -> bool:
        # The built-in bench must not use up a real bench's queue.
        if (wanted := self.queue[0].bench) not in ("", self._bench_file()):
            text = f"This was queued for the bench {wanted}. Choose that on the Bench tab first."
            self._session.fail(InputError(text))
            return False
        if began := self.start(self.queue[0]):
            self._dequeued = self.queue.pop(0)
        else:
            self._allowed.clear()
        return began

    def _halt(self) -> None:
        self.queue_running, self._allowed_w = False, 0.0
        self._allowed.clear()
        self.changed.emit()

    def allow_queue(self, launch_w: float) -> None:
        """Those that are waiting now may start unasked, if they need no more light than this."""
        self._allowed = dict.fromkeys(self.queue, launch_w)

    def _on_update(self, update: object) -> None:
        if isinstance(update, Opened):
            self.path = self.unfinished = update.path
            self._dequeued = None
            self._logged = {each.text for each in update.events}
            self.stored.emit(update.path)
        elif isinstance(update, Event):
            self._logged.add(update.text)
        elif isinstance(update, ConsentRequest) and update.launch_w <= self._allowed_w:
            self._session.answer(True)

    def _done(self, warnings: list[str]) -> None:
        self._allowed_w = 0.0
        if self.path:
            self.unfinished, text = None, "The run is complete."
            for each in warnings:
                if each not in self._logged:  # Some are found only once the run has ended.
                    self._session.log(each, "warning")
            self._session.log(text)
            if warnings:
                count = f"{len(warnings)} warnings; the last" if warnings[1:] else "a warning"
                text += f" It has {count}: {sentence(warnings[-1])}"
            self._session.notify(Notice(text, "warning" if warnings else "good", tab="Live"))
            self.stored.emit(self.path)
        if self.queue_running:
            self.run_queue()
        if not self.queue_running:
            self._halt()

    def _failed(self, apply: Callable[[Fix], object] | None, error: FsoharqError) -> None:
        if self._dequeued:
            self.queue.insert(0, self._dequeued)
        self._dequeued = None
        self._halt()
        notice = ending("run", error, apply)
        if isinstance(error, LaserNotOff) and self._session.laser.alarm:
            notice = Notice("The run has ended, as the laser did not answer.", "warning", wire=True)
        if isinstance(error, Stopped):
            self._session.log(notice.text)
        else:
            self._session.log(notice.text, "warning" if isinstance(error, InputError) else "fault")
        # What is refused before it begins is put right in the form, unless it names another place.
        refused = isinstance(error, InputError) and not self.path and " tab" not in notice.text
        if path := self.path:
            bench = self._session.bench
            resume = partial(self.resume, path, bench is None, str(bench.path) if bench else None)
            text = f"{notice.text} Its packets so far are stored."
            notice = replace(notice, text=text, actions=(("Resume run", resume),))
            self.stored.emit(path)
        self._session.notify(replace(notice, tab="Experiment" if refused else "Live"))
