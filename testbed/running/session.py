"""What a run, a playback and a campaign share: consent, opening the bench, the log, and the end."""

import json
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ... import __version__
from ...calibration import Calibration
from ...drivers.rig import Rig
from ...drivers.safety.stopping import Stop
from ...errors import InstrumentError
from ..operations.arming import Arm, check_before_consent, require_armed
from ..operations.findings import workaround_notices
from ..operations.relay import Relay, relayed
from ..parts.sources import limit_cautions
from ..provenance import stamped
from ..records import Event, EventKind
from ..settings.bench import Bench
from ..settings.experiment import Experiment
from ..storage import runfile
from ..storage.schema import Header


class BenchSession:
    """One call's operator and log. `point` is the one in hand, to which events belong.

    An event goes to the run file first, and to `listen` after. Until a file is open, it waits in
    `unstored`.
    """

    def __init__(self, arm: Arm, stop: Stop, listen: Callable[[Any], None]) -> None:
        self.arm, self.stop, self.listen = arm, stop, listen
        self.point: int | None = None
        self.unstored: list[Event] = []
        self._store: Callable[[Event], None] = self.unstored.append
        self._warned: set[Hashable] = set()

    @property
    def paused(self) -> bool:
        """Whether the work must wait in the dark, for the operator or for a slow listener."""
        backlogged = isinstance(self.listen, Relay) and self.listen.backlogged
        return backlogged or getattr(self.stop, "paused", False)

    def log(
        self, kind: EventKind, text: str, point: int | None = None, drift_db: float | None = None
    ) -> None:
        event = Event(time.time(), kind, text, self.point if point is None else point, drift_db)
        self._store(event)
        self.listen(event)

    def warn(self, text: str, point: int | None = None, key: Hashable = None) -> None:
        """Only once for each `key`, which by default is the text."""
        if (key := key or text) not in self._warned:
            self._warned.add(key)
            self.log("warning", text, point)

    def note(self, text: str) -> None:
        """For the run file alone."""
        if text:
            self._store(Event(time.time(), "note", text))

    def warn_of_bench(self, bench: Bench, calibration: Calibration) -> None:
        """Of what matters in any use of it."""
        laser = bench.connections.get("laser")
        for text in (
            *filter(None, [calibration.age_warning()]),
            *calibration.warnings,
            *(limit_cautions(laser) if laser else ()),
            *workaround_notices(*bench.connections.values()),
        ):
            self.warn(text)

    def take_unstored(self) -> list[Event]:
        events = self.unstored.copy()
        self.unstored.clear()
        return events

    @contextmanager
    def leg(self, path: Path, rig: Rig, bench: Bench) -> Iterator[runfile.Writer]:
        """Add to a run file, and record in it how the block ended."""
        with runfile.writing(path) as writer:
            try:
                writer.begin(bench.text)
                self._store = writer.event
                for event in self.take_unstored():
                    writer.event(event)
                rig.monitor.watch_storage(writer.require_writable)
                yield writer
            except BaseException as error:
                writer.end_with(error)
                raise
            writer.end("complete", "")


@dataclass
class BenchJob(ABC):
    """Work with light on a calibrated bench. Call `ask_consent`, and then `execute`."""

    session: BenchSession
    bench: Bench
    calibration: Calibration

    @abstractmethod
    def check(self, rig: Rig) -> list[str]:
        """Refuse, or give warnings of, what only the open instruments can tell. It is dark."""

    @abstractmethod
    def work(self, rig: Rig, files: ExitStack) -> None:
        """Whatever goes into `files` is closed after the light is off, which waits for no disk."""

    def fault(self, error: InstrumentError) -> None:
        """Is told of each fault that is retried."""
        self.session.log("fault", str(error))

    def ask_consent(self, briefing: object, launch_w: float, cautions: Sequence[str]) -> None:
        """Check the bench in the dark, say what is to come, and refuse unless it is armed."""
        session = self.session
        warnings: list[str] = []

        def check(rig: Rig) -> None:
            self.calibration.adopt(rig)
            warnings.extend(self.check(rig))

        check_before_consent(session.arm, self.bench, self.calibration, session.stop, check)
        for text in warnings:
            session.warn(text)
        session.listen(briefing)
        require_armed(session.arm, launch_w, self.bench, cautions)

    def execute(self) -> None:
        """Open the bench, check it again, do the work, and switch off."""
        relayed(self._execute, self.session.listen, self.session.stop)

    def _execute(self, relay: Relay[Any]) -> None:
        session = self.session
        session.listen = relay
        opened = self.bench.open(
            self.calibration, session.stop, on_fault=self.fault, on_status=relay
        )
        with ExitStack() as files, opened as rig:
            rig.source.require_ready()
            self.calibration.adopt(rig)
            for text in self.check(rig):
                session.warn(text)
            self.work(rig, files)


def seed_of(experiment: Experiment) -> int:
    seed = experiment.tables.run.seed
    return secrets.randbits(32) if seed is None else seed


def new_header(experiment: Experiment, bench: Bench, calibration: Calibration, seed: int) -> Header:
    """A run file's header, as yet with no packets to send and no instruments."""
    return Header(
        created_s=time.time(),
        software=stamped(__version__),
        experiment=experiment.text,
        bench=bench.text,
        bench_path=runfile.storable(bench.path) if bench.path else None,
        calibration=calibration.to_json(),
        identities="",
        simulated=calibration.simulated,
        simulator=None,
        seed=seed,
        sampling="plain",
        packets=0,
        precision=None,
        coherence_s=None,
        folder=runfile.storable(experiment.folder),
    )


def with_identities(header: Header, rig: Rig) -> Header:
    identities = {role: asdict(who) for role, who in rig.identities.items()}
    return replace(header, identities=json.dumps(identities))
