"""A playback campaign: each point is played, counted and stored, until all of them are."""

import dataclasses
import math
import re
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ....calibration import Calibration
from ....core.checks import Floats
from ....drivers.rig import Rig
from ....drivers.safety.stopping import Stop
from ....errors import InputError, InstrumentError, Refused
from ...operations.arming import Arm, check_before_consent, require_armed
from ...operations.relay import relayed
from ...planning.campaign import CampaignPlan, PlaybackPlan, plan_campaign, playback_of, unpack
from ...planning.playback import Playback, require_playable, upload
from ...records import Event
from ...results.campaign import Campaign, CampaignPoint, Count, count_of, read_fades
from ...results.run import as_stored
from ...settings import units
from ...settings.bench import Bench
from ...settings.experiment import Experiment
from ...settings.experiment_tables import PlaybackTable
from ...settings.toml import parse_toml, validate
from ...storage import runfile, schema
from ..setup import bench_warnings, new_header, with_identities
from .counters import Counter, CounterFailed, Counting, Iperf3, require_counter
from .emulator import CampaignBriefing, CampaignStarted, Emulator, PlayUpdate, PointPlayed, cautions

Listener = Callable[[PlayUpdate], None]

_MOST_FAILURES = 2  # of the counter, at points in a row
_PAUSE_S = 0.1
_TRIES = 2  # at a point whose fades were broken for more than this share of its time, and seconds
_BROKEN_SHARE, _BROKEN_S = 0.02, 0.1


@dataclass(frozen=True)
class Operator:
    """Who consents to the light, may stop the work, and is told of its progress."""

    arm: Arm
    stop: Stop
    listen: Listener


def counter_of(table: PlaybackTable, counter: Counter | None, iperf3: str | None) -> Counter | None:
    if counter is not None and iperf3 is not None:
        raise InputError("Give a counter or iperf3, and not both.")
    if iperf3 is not None:
        return Iperf3(iperf3, table.duration_s, table.bitrate_bps, round(table.datagram_bytes))
    if counter is not None:
        require_counter(counter)
    return counter


def _steady(counter: Counter | None) -> bool:
    return getattr(counter, "needs_steady_light", False) is True


def start_campaign(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration,
    launch_span_w: tuple[float, float],
    seed: int,
    path: Path,
    counter: Counter | None,
    operator: Operator,
) -> Campaign:
    """All that can refuse it comes before consent, and the file appears just before the light."""
    table, settings = experiment.tables.playback, experiment.tables.run
    if path.suffix.lower() in (".csv", ".txt", ".dat"):
        raise InputError(f"--out: a campaign goes into a run file, such as {path.stem}.sqlite.")
    runfile.refuse_existing(path)
    offset_s = 0.0 if _steady(counter) else table.settle_s
    planned = plan_campaign(
        experiment, bench, calibration, launch_span_w, seed, offset_s, operator.stop.check
    )
    plan = planned.plan
    if isinstance(counter, Iperf3):
        plan = dataclasses.replace(plan, counter="iperf3", iperf3=counter.address)
    elif counter is not None:
        plan = dataclasses.replace(plan, counter=type(counter).__name__)
    warnings = [*bench_warnings(bench, calibration), *planned.warnings]
    events = [Event(time.time(), "notice", text) for text in planned.notes]
    events += [Event(time.time(), "warning", text) for text in warnings]
    for event in events:
        operator.listen(event)
    if settings.notes:
        events.append(Event(time.time(), "note", settings.notes))

    def create(rig: Rig) -> None:
        header = with_identities(new_header(experiment, bench, calibration, seed), rig)
        runfile.create_campaign(path, header, plan, planned.fades, events)

    session = _CampaignSession(path, plan, table, bench, calibration, counter, operator)
    with runfile.claim(path).held(f"run {path}", 1.0):
        session.measure(
            range(len(plan.points)), lambda number: unpack(planned.fades[number]), create
        )
    return _opened(path)


def resume_campaign(
    before: Campaign, bench: Bench, counter: Counter | None, iperf3: str | None, operator: Operator
) -> Campaign:
    """Play the points that have no count. The caller holds the file's claim."""
    path, plan = before.path, before.plan
    given = parse_toml(before.header.experiment, str(path))["playback"]
    table = validate(PlaybackTable, given, str(path))
    if counter is None and iperf3 is None:
        iperf3 = plan.iperf3
    counter = counter_of(table, counter, iperf3)
    if counter is None and plan.counter:
        raise Refused(
            f"{path} was counted by a {plan.counter} of your own, which a file cannot hold. "
            "Finish it in Python, with resume(path, counter=..., arm=True)."
        )
    if counter is not None and not plan.counter:
        raise Refused(f"{path} was started with no counter, so it is finished with none.")
    left = [at for at, point in enumerate(before.points) if point.count is None]
    session = _CampaignSession(path, plan, table, bench, before.calibration, counter, operator)
    session.measure(left, partial(read_fades, path), lambda rig: None)
    return _opened(path)


def _opened(path: Path) -> Campaign:
    campaign = as_stored(path)
    assert isinstance(campaign, Campaign)
    return campaign


class _CampaignSession:
    """One session of a campaign, from its start or from a resume."""

    def __init__(
        self,
        path: Path,
        plan: CampaignPlan,
        table: PlaybackTable,
        bench: Bench,
        calibration: Calibration,
        counter: Counter | None,
        operator: Operator,
    ) -> None:
        self._path, self._plan, self._table = path, plan, table
        self._bench, self._calibration = bench, calibration
        self._counter, self._operator = counter, operator
        self._tell = operator.listen
        self._writer: runfile.Writer | None = None
        self._unstored: list[Event] = []
        self._point: int | None = None
        self._warned: set[str] = set()
        self._path_faults = 0

    def measure(
        self, left: Sequence[int], fades_of: Callable[[int], Floats], create: Callable[[Rig], None]
    ) -> None:
        """Check in the dark, ask for consent, and play the points that are `left`."""
        bench, calibration, operator = self._bench, self._calibration, self._operator
        points = [self._plan.points[at] for at in left]
        launch_w = max((point.launch_w for point in points), default=0.0)
        self._require_allowed(points, launch_w)
        channels = self._plan.channels
        longest = max(points, key=lambda point: channels[point.channel].samples, default=None)
        fastest = min(points, key=lambda point: channels[point.channel].interval_s, default=None)
        most_demanding = [
            self._playback(point, fades_of(point.channel)) for point in {longest, fastest} if point
        ]

        def check(rig: Rig) -> None:
            calibration.adopt(rig)
            for each in most_demanding:
                require_playable(rig, each)

        check_before_consent(operator.arm, bench, calibration, operator.stop, check)
        seconds = len(points) * (self._table.duration_s + self._table.settle_s)
        operator.listen(CampaignBriefing(len(points), seconds, launch_w, calibration.simulated))
        require_armed(operator.arm, launch_w, bench, cautions(bench))

        def work(tell: Listener) -> None:
            self._tell = tell
            with ExitStack() as files:  # The light is off before the file records the ending.
                try:
                    with bench.open(
                        calibration, operator.stop, on_fault=self._fault, on_status=tell
                    ) as rig:
                        check(rig)
                        rig.source.require_ready()
                        create(rig)
                        writer = files.enter_context(runfile.writing(self._path))
                        self._begin(rig, writer)
                        self._play_all(rig, writer, left, fades_of)
                except BaseException as error:
                    if self._writer is not None:
                        self._writer.end_with(error)
                    raise
                writer.end("complete", "")

        relayed(work, operator.listen, operator.stop)

    def _require_allowed(self, points: Sequence[PlaybackPlan], launch_w: float) -> None:
        limits = self._bench.limits(self._calibration)
        if launch_w > limits.max_power_w * (1 + 1e-9):
            raise Refused(
                f"The campaign needs a launch of {units.show(launch_w, 'W')}, and "
                f"{limits.max_power_name} now allows {units.show(limits.max_power_w, 'W')}."
            )
        dark = [point for point in points if point.top_w < (point.sensitivity_w or 0.0)]
        if dark and _steady(self._counter):
            raise Refused(
                f"playback.received: at {units.show_dbm(dark[0].received_w)} even the highest peak "
                "is under the sensitivity, so the counter could not begin. Leave that power out."
            )

    def _begin(self, rig: Rig, writer: runfile.Writer) -> None:
        self._writer = writer
        writer.begin(self._bench.text)
        for event in self._unstored:
            writer.event(event)
        rig.monitor.watch_storage(writer.require_writable)
        self._tell(CampaignStarted(self._path))

    def _fault(self, error: InstrumentError) -> None:
        detector = self._bench.connections.get("detector")
        if detector is None or error.instrument != detector.name:
            self._path_faults += 1
        self._record(Event(time.time(), "fault", str(error)))

    def _record(self, update: PlayUpdate) -> None:
        """Store events, and pass all on. A warning that differs only in its figures comes once."""
        if isinstance(update, Event):
            if update.kind == "warning":
                if (wording := re.sub(r"[-+]?[\d.]+", "", update.text)) in self._warned:
                    return
                self._warned.add(wording)
            update = dataclasses.replace(update, point=self._point)
            (self._writer.event if self._writer else self._unstored.append)(update)
        self._tell(update)

    def _play_all(
        self,
        rig: Rig,
        writer: runfile.Writer,
        left: Sequence[int],
        fades_of: Callable[[int], Floats],
    ) -> None:
        """One failure of a counter that has worked leaves a point out, and the rest go on."""
        failures: list[CounterFailed] = []
        in_a_row = _MOST_FAILURES - 1
        for done, at in enumerate(left, 1):
            while getattr(self._operator.stop, "paused", False):
                rig.source.wait(_PAUSE_S)
            self._point, plan = at, self._plan.points[at]
            point = CampaignPoint(plan, self._plan.channels[plan.channel])
            try:
                count = self._play_whole(rig, point, fades_of(plan.channel))
            except CounterFailed as error:
                failures.append(error)
                if (in_a_row := in_a_row + 1) >= _MOST_FAILURES:
                    raise
                self._record(Event(time.time(), "fault", f"{point.label} was left out. {error}"))
                continue
            in_a_row = 0
            writer.result(at, schema.to_json(count))
            self._tell(PointPlayed(dataclasses.replace(point, count=count), done, len(left)))
        if failures:
            raise CounterFailed(f"{len(failures)} of the points have no count. {failures[-1]}")

    def _playback(self, plan: PlaybackPlan, fades: Floats) -> Playback:
        interval_s = self._plan.channels[plan.channel].interval_s
        return playback_of(plan, fades, interval_s, self._bench, self._calibration)

    def _play_whole(self, rig: Rig, point: CampaignPoint, fades: Floats) -> Count:
        """A count is of no use if the fades were not playing for much of it."""
        for _ in range(_TRIES):
            count, broken_s = self._play(rig, point, fades)
            if broken_s <= _BROKEN_SHARE * point.plan.duration_s + _BROKEN_S:
                return count
            problem = f"The fades may not have played for {broken_s:.2g} s of the count"
            self._record(
                Event(time.time(), "fault", f"{point.label}: {problem}, so it was dropped.")
            )
        raise CounterFailed(
            f"{problem}, even at another try. Check the generator's connection, or lengthen "
            "playback.duration."
        )

    def _play(self, rig: Rig, point: CampaignPoint, fades: Floats) -> tuple[Count, float]:
        """Also returns the seconds of the count for which the fades may not have played."""
        plan, channel, table = point.plan, point.channel, self._table
        played = self._playback(plan, fades)
        emulator = Emulator(self._calibration, played, plan.launch_w, plan.duration_s)
        emulator.tell = self._record
        interruptions = _Interruptions(lambda: self._path_faults + emulator.pauses)
        upload(rig, self._calibration, played)
        with closing(Counting(self._counter, table.settle_s, plan.duration_s)) as counting:

            def begin(*steps: Callable[[], None]) -> Callable[[], bool]:
                since_s = counting.since_s
                return interruptions.timed(counting.begin(*steps), since_s)

            try:
                emulator.switch_on(rig)
                if _steady(self._counter):
                    emulator.hold_brightest(rig, counting.begin(counting.start))
                    emulator.play(rig, partial(begin, counting.wait))
                    emulator.hold_brightest(rig, counting.begin(counting.stop))
                else:
                    emulator.play(rig, partial(begin, counting.start, counting.wait, counting.stop))
            finally:
                rig.source.off()
        times_s = emulator.started_s, counting.start_s, counting.seconds
        error_db = emulator.arrival.rms_error_db
        count = dataclasses.replace(
            count_of(plan, channel, fades, times_s, counting.frames, table.relock_s),
            faults=interruptions.count,
            gain_db=emulator.gain_db,
            rms_error_db=None if math.isnan(error_db) else error_db,
        )
        return count, interruptions.seconds


class _Interruptions:
    """Adds up the time in which the fades may not have played. `so_far` counts what breaks them."""

    def __init__(self, so_far: Callable[[], int]) -> None:
        self._so_far = so_far
        self.count, self.seconds = 0, 0.0

    def timed(self, over: Callable[[], bool], counting_since_s: float) -> Callable[[], bool]:
        """Call as the fades begin. The time between two calls of `over` counts if it has a break.

        So does the time for which a counter has run already, if it has.
        """
        before, last_s = self._so_far(), time.monotonic()
        if counting_since_s < last_s:
            self.seconds += last_s - counting_since_s

        def timed_over() -> bool:
            nonlocal last_s
            now_s, count = time.monotonic(), self._so_far() - before
            if count > self.count:
                self.count, self.seconds = count, self.seconds + now_s - last_s
            last_s = now_s
            return over()

        return timed_over
